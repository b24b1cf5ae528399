# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Holds the locks and notes through which the runs on one machine know of each other, whoever starts them."""

from __future__ import annotations

import errno
import fcntl
import hashlib
import json
import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .._http import clock
from .._http.errors import CloudError, ErrorKind, Explanation

_DEFAULT_FOLDER = "/tmp"
_MAX_BYTES = 16 * 1024 * 1024
FOLDER_VARIABLE = "L7LB_LOCK_DIR"


def shared_path(subject: str, extension: str) -> str:
    """Return the path of a subject's lock or note, which is the same for every run on this machine."""
    digest = hashlib.sha256(subject.encode(errors="backslashreplace")).hexdigest()[:24]
    return os.path.join(os.environ.get(FOLDER_VARIABLE) or _DEFAULT_FOLDER, f"l7lb-{digest}.{extension}")


def open_shared(path: str, access: int, create: bool = True) -> int:
    """Open a file in a folder that other users write to, never through a link that one of them has put there."""
    flags = access | os.O_NOFOLLOW | os.O_NONBLOCK
    if create:
        with suppress(FileExistsError):
            file = os.open(path, flags | os.O_CREAT | os.O_EXCL)
            os.fchmod(file, 0o666)
            return file
    # Without O_CREAT, which Linux refuses on another user's file in a shared folder.
    file = os.open(path, flags)
    status = os.fstat(file)
    if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
        os.close(file)
        raise OSError(errno.EINVAL, "it is not a plain file")
    return file


def unusable(path: str, error: OSError) -> str:
    """Say why a shared file cannot be used, and what to do about it."""
    return f"{path} cannot be used: {error.strerror}. Remove it, or set {FOLDER_VARIABLE} to a folder for all runs."


class SharedNote:
    """A JSON object that a run leaves beside the lock for later runs. Write it only while holding that lock.

    It is a hint: one that is missing or damaged reads as empty, and its readers must check the types of its values.
    """

    def __init__(self, subject: str, topic: str) -> None:
        self._path = shared_path(subject, topic)

    def read(self) -> dict[str, Any]:
        try:
            with open(open_shared(self._path, os.O_RDONLY, create=False), "rb") as file:
                content = json.loads(file.readline(_MAX_BYTES))
        except (OSError, ValueError, RecursionError):
            return {}
        return content if isinstance(content, dict) else {}

    def write(self, content: Mapping[str, Any]) -> None:
        # In place, since another user's file cannot be replaced. Only the first line counts, so a kill tears nothing.
        try:
            with open(open_shared(self._path, os.O_WRONLY), "wb") as file:
                file.write(json.dumps(content).encode() + b"\n")
                file.truncate()
        except OSError as error:
            explanation = Explanation(ErrorKind.DENIED, unusable(self._path, error), "Locked")
            raise CloudError("leaving a note for other runs", explanation) from None


class Lock:
    """An exclusive hold on a subject, as a context manager."""

    def __init__(self, subject: str, seconds: float) -> None:
        self._subject = subject
        self._seconds = seconds
        self._path = shared_path(subject, "lock")
        self._file: int | None = None
        self.was_contested = False

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_exception: object) -> None:
        self.release()

    @property
    def is_held(self) -> bool:
        return self._file is not None

    def acquire(self) -> None:
        if self._file is not None:
            return
        try:
            file = open_shared(self._path, os.O_RDONLY)
        except OSError as error:
            raise self._error(unusable(self._path, error)) from None
        for _attempt in clock.attempts(self._seconds, first_pause=0.02, longest_pause=0.25):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.was_contested = True
                continue
            except OSError as error:  # a network mount may have no such locks
                os.close(file)
                raise self._error(unusable(self._path, error)) from None
            self._file = file
            return
        os.close(file)
        raise self._error("another task on this machine is still at work on it. Run again, or raise wait_timeout.")

    def release(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _error(self, text: str) -> CloudError:
        return CloudError(f"locking {self._subject}", Explanation(ErrorKind.DENIED, text, "Locked"))
