# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Appends JSON lines to a task's log_file, each flushed at once, so that it can be followed while the task runs."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._model.files import check_writable
from .._model.problems import TASK, Findings
from .files import timestamp, unwritable

FORMAT_VERSION = 1


def check_log_file(path: str) -> None:
    """Refuse a log that cannot be appended to, without creating it. A device or a pipe will do."""
    try:
        if not os.path.exists(path):
            check_writable(os.path.realpath(path) if os.path.islink(path) else path)
        elif not (Path(path).is_fifo() and os.access(path, os.W_OK)):  # closing a pipe would end its reader
            os.close(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK))
    except OSError as error:
        raise unwritable("log_file", path, error) from None


class LogFile:
    """A task's log_file."""

    def __init__(self, path: str, findings: Findings) -> None:
        self._path = path
        self._findings = findings
        try:
            self._write("")
        except OSError as error:
            raise unwritable("log_file", path, error) from None

    def append(self, entry: Mapping[str, Any]) -> None:
        """Add a line with the format's version and the time. A failure is only a warning."""
        line = {"version": FORMAT_VERSION, "time": timestamp(), **entry}
        try:
            self._write(("\n" if self._ends_mid_line() else "") + json.dumps(line) + "\n")
        except OSError as error:
            # Stopping half-way would do more harm than a gap in the log.
            self._findings.warn(TASK, "log_file", f"{self._path} is incomplete: {error.strerror}.")

    def _ends_mid_line(self) -> bool:
        """Return whether a run that was killed, or a full disk, has left half a line."""
        if os.path.isfile(self._path):
            # An empty log has no last byte, and one may be open to writing only.
            with suppress(OSError), open(self._path, "rb") as file:
                file.seek(-1, os.SEEK_END)
                return file.read(1) != b"\n"
        return False

    def _write(self, text: str) -> None:
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(text)
