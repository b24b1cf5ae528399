# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says what each write was and how it went, for the log file."""

from __future__ import annotations

from .._http.errors import CloudError, ErrorKind
from .._model.problems import Findings
from .._plan.plan import Plan
from .._store.log import LogFile
from .adapter import Receipt
from .progress import Progress
from .schedules.base import Schedule
from .steps import Write


class WriteLog:
    """Puts a line for each write of a plan into a task's log_file."""

    def __init__(self, path: str, plan: Plan, findings: Findings) -> None:
        self._file = LogFile(path, findings)
        self._plan_id = plan.id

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
        self._file.append(line)
