# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lets one writer at a time work on this machine. The kernel drops the lock when its process ends, however it ends."""

from __future__ import annotations

import fcntl
import os

from .._http import clock
from .._http.errors import CloudError, ErrorKind, Explanation
from .._store.locks import open_shared, shared_path, unusable


class Lock:
    """An exclusive hold on a subject, as a context manager."""

    def __init__(self, subject: str, seconds: float) -> None:
        self._subject = subject
        self._seconds = seconds
        self._path = shared_path(subject, "lock")
        self._file: int | None = None

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_exception: object) -> None:
        self.release()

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
