# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes files whole or not at all."""

from __future__ import annotations

import errno
import json
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count

from .._model.problems import RefusalError, refusal
from .._model.rules import Settings

# How file systems say that they have no hard links.
_NO_HARD_LINKS = (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


@contextmanager
def _staged(path: str, text: str) -> Iterator[str]:
    """A temporary file beside the path, with the text safely on disk."""
    folder, name = os.path.split(os.path.abspath(path))
    temporary = os.path.join(folder, f".{name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def unwritable(option: str, path: str, error: OSError) -> RefusalError:
    return refusal(option, f"{path} cannot be written: {error.strerror}. Give another path.")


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


def require_writable(option: str, path: str) -> None:
    """Refuse an option whose file could not be written."""
    try:
        check_writable(path)
    except OSError as error:
        raise unwritable(option, path, error) from None


def rules_json(header: Settings, rules: Iterable[Settings]) -> str:
    """JSON with a line for each field of the header and for each rule, so that grep and diff work on it."""
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in header.items()]
    lines.append('"rules": [\n' + ",\n".join(f"  {json.dumps(rule)}" for rule in rules) + "\n]")
    return "{" + ",\n ".join(lines) + "}\n"


def replace_file(path: str, text: str) -> None:
    with _staged(path, text) as temporary:
        with suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(path).st_mode & 0o777)
        os.replace(temporary, path)


def write_new_file(path: str, text: str) -> str:
    """Write under the path, or under the first free numbered sibling, and return the name used."""
    stem, extension = os.path.splitext(path)
    names = (f"{stem}.{number}{extension}" if number else path for number in count())
    with _staged(path, text) as temporary:
        return next(name for name in names if _claim(temporary, name))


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
