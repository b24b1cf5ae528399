# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Locks and new files on file systems that lack something, as network mounts do."""

from __future__ import annotations

import errno
import fcntl
import os

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.files import write_new_file
from ansible_collections.l7lb.cloud.plugins.module_utils._store.locks import open_shared


def failing_with(number):
    def fail(*_arguments):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_folder_that_has_no_locks_is_named_with_the_way_out(bmlb, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOLCK))
    result = bmlb.refused(rules=[bmlb.rule("a.com", "/", [1])])
    assert result["error"]["name"] == "Locked"
    assert os.strerror(errno.ENOLCK) in result["msg"] and "L7LB_LOCK_DIR" in result["msg"]


@pytest.mark.parametrize("number", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS])
def test_new_files_need_no_hard_links(tmp_path, monkeypatch, number):
    monkeypatch.setattr(os, "link", failing_with(number))
    for text in ("first", "second"):
        write_new_file(str(tmp_path / "backup.json"), text)
    written = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert written == {"backup.json": "first", "backup.1.json": "second"}


def test_a_shared_file_with_a_second_name_is_not_opened(tmp_path):
    (tmp_path / "other").touch()
    os.link(tmp_path / "other", tmp_path / "lock")
    with pytest.raises(OSError, match="it is not a plain file"):
        open_shared(str(tmp_path / "lock"), os.O_RDWR)
