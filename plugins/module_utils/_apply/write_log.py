# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One JSON line for each write, flushed at once: progress while a task runs, and an audit trail after it."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path

from .._client.errors import CloudError, ErrorKind
from .._model.files import check_writable
from .._model.problems import TASK, Findings
from .._planning.plan import Plan
from .adapter import Receipt
from .progress import Progress
from .schedule import Schedule
from .steps import Write
from .storage import timestamp, unwritable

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


class WriteLog:
    """A task's log_file."""

    def __init__(self, path: str, plan: Plan, findings: Findings) -> None:
        self._path = path
        self._findings = findings
        self._plan_id = plan.id
        try:
            self._append("")
        except OSError as error:
            raise unwritable("log_file", path, error) from None

    def record(
        self,
        schedule: Schedule,
        listener_id: str,
        write: Write,
        receipt: Receipt,
        error: CloudError | None,
        progress: Progress,
    ) -> None:
        outcome = "done"
        if error:
            outcome = "unknown" if error.kind is ErrorKind.UNKNOWN else "failed"
        line = {
            "version": FORMAT_VERSION,
            "time": timestamp(),
            "n": progress.written,
            "of": progress.total,
            "action": write.call.action,
            "rules": [change.key.view() for change in write.changes if any(change.key)],
            "request_id": receipt.request_id or None,
            "task_id": receipt.task_id or None,
            "outcome": outcome,
            # A cloud task that fails has no code.
            "error": (error.code or error.name) if error and not receipt.task_id else None,
            "load_balancer": schedule.ref.balancer.id,
            "listener": listener_id or None,
            "plan_id": self._plan_id,
        }
        try:
            self._append(("\n" if self._ends_mid_line() else "") + json.dumps(line) + "\n")
        except OSError as error:
            # Stopping half-way would do more harm than a gap in the log.
            self._findings.warn(TASK, "log_file", f"{self._path} is incomplete: {error.strerror}.")

    def _ends_mid_line(self) -> bool:
        """Whether a run that was killed, or a full disk, has left half a line."""
        if os.path.isfile(self._path):
            # An empty log has no last byte, and one may be open to writing only.
            with suppress(OSError), open(self._path, "rb") as file:
                file.seek(-1, os.SEEK_END)
                return file.read(1) != b"\n"
        return False

    def _append(self, text: str) -> None:
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(text)
