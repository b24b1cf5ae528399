# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The one reader of text and the one atomic writer."""

from __future__ import annotations

import errno
import os

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.files import (
    FileTooLargeError,
    read_text,
    write_atomically,
)


@pytest.fixture
def path(tmp_path):
    earlier = os.umask(0o027)
    yield tmp_path / "file"
    os.umask(earlier)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_text_is_read_as_editors_save_it(path, encoding, mark):
    path.write_bytes(f"{mark}caf\u00e9\r\n".encode(encoding))
    assert read_text(str(path)) == "caf\u00e9\r\n"


def test_another_encoding_is_an_error_unless_it_may_be_replaced(path):
    path.write_bytes(b"caf\xe9!")
    with pytest.raises(UnicodeDecodeError):
        read_text(str(path))
    assert read_text(str(path), errors="replace") == "caf\ufffd!"


def test_a_file_may_reach_its_limit_and_not_pass_it(path):
    path.write_text("12345")
    assert read_text(str(path), max_bytes=5) == "12345"
    with pytest.raises(FileTooLargeError):
        read_text(str(path), max_bytes=4)


@pytest.mark.parametrize(("is_secret", "expected"), [(False, 0o640), (True, 0o600)])
def test_a_new_file_follows_the_umask_unless_it_is_secret(path, is_secret, expected):
    write_atomically(str(path), "new", is_secret)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", expected)


def test_a_link_is_followed_and_its_file_keeps_its_mode(path):
    path.write_text("old")
    path.chmod(0o604)
    link = path.with_name("link")
    link.symlink_to(path)
    write_atomically(str(link), "new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o604)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full_disk(_descriptor):
        raise OSError(errno.ENOSPC, "full")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="full"):
        write_atomically(str(path), "new")
    assert {file.name: file.read_text() for file in path.parent.iterdir()} == {"file": "old"}


def test_a_pipe_is_not_replaced(path):
    os.mkfifo(path)
    with pytest.raises(OSError, match="not a regular file"):
        write_atomically(str(path), "new")
