# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads text files as people save them, and writes files whole or not at all."""

from __future__ import annotations

import errno
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

OWNER_ONLY = 0o600

# How file systems say that they have no hard links.
_NO_HARD_LINKS = (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


class FileTooLargeError(OSError):
    """A file is larger than its reader allows."""


def read_text(path: str, max_bytes: int | None = None, errors: str = "strict") -> str:
    """Read a file in UTF-8 or UTF-16, without its byte order mark. Line ends stay as they are.

    Raises OSError, and UnicodeDecodeError unless 'errors' is "replace".
    """
    with open(path, "rb") as file:
        raw = file.read() if max_bytes is None else file.read(max_bytes + 1)
    if max_bytes is not None and len(raw) > max_bytes:
        raise FileTooLargeError(errno.EFBIG, f"it is larger than {max_bytes:,} bytes")
    return decode_text(raw, errors)


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """Decode a file's content, in the encoding that its first bytes show."""
    return raw.decode(json.detect_encoding(raw), errors)


def write_atomically(path: str, text: str, is_secret: bool = False) -> None:
    """Create or replace a file as UTF-8, so that a killed run leaves no half of it. Raises OSError.

    A link is followed. An existing file keeps its mode; a new one gets what the umask allows.
    A secret text is for the owner only, whatever the file was before.
    """
    path = os.path.realpath(path)
    check_regular(path)
    mode = None
    with suppress(FileNotFoundError):
        mode = os.stat(path).st_mode & 0o777
    with _staged(path, text, OWNER_ONLY if is_secret else mode) as temporary:
        os.replace(temporary, path)


def write_new_file(path: str, text: str, is_secret: bool = False) -> str:
    """Write under the path, or under the first free numbered sibling, and return the name used."""
    stem, extension = os.path.splitext(path)
    names = (f"{stem}.{number}{extension}" if number else path for number in count())
    with _staged(path, text, OWNER_ONLY if is_secret else None) as temporary:
        return next(name for name in names if _claim(temporary, name))


def check_regular(path: str) -> None:
    """Raise OSError if the path holds a folder, a device or a pipe."""
    with suppress(FileNotFoundError):
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            raise OSError(errno.EINVAL, "it is a folder" if stat.S_ISDIR(mode) else "it is not a regular file")


def check_writable(path: str) -> None:
    """Raise the OSError that writing a whole file here would, and leave nothing behind."""
    check_regular(path)
    if not os.path.basename(path):
        raise OSError(errno.EISDIR, "it names a folder")
    with _staged(path, ""):
        pass


@contextmanager
def _staged(path: str, text: str, mode: int | None = None) -> Iterator[str]:
    """Yield a temporary file beside the path, with the text safely on disk."""
    folder, name = os.path.split(os.path.abspath(path))
    temporary = os.path.join(folder, f".{name[:50]}.{secrets.token_hex(4)}.tmp")
    # It never has a wider mode than it will keep, since the text may be a private key.
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if mode is None else mode)
    try:
        with open(descriptor, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            if mode is not None:
                os.fchmod(descriptor, mode)  # the umask may have narrowed it
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        yield temporary
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def _claim(temporary: str, name: str) -> bool:
    """Give the temporary file this name, unless it is taken."""
    try:
        try:
            os.link(temporary, name)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            # Reserve the name, then move into it.
            os.close(os.open(name, os.O_CREAT | os.O_EXCL))
            os.replace(temporary, name)
    except FileExistsError:
        return False
    return True
