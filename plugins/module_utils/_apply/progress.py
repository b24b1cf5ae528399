# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tells how far a run has come: on the screen once it has taken long, and in the log file after each write."""

from __future__ import annotations

from collections import Counter

from .._http import clock, journal
from .._http.errors import CloudError, ErrorKind
from .._model.problems import Findings, listing
from .._plan.plan import Plan
from .._store.log import LogFile
from .adapter import Receipt
from .schedules.base import Schedule
from .steps import Wait, Write

# Before the first line, and between lines.
_QUIET_SECONDS = 5


class Progress:
    """The writes that were made and are still expected. The total can change, since each read may change the course."""

    def __init__(self) -> None:
        self.written = 0
        self._left: Counter[Schedule] = Counter()
        self._last_line = clock.now()
        self._began = self._last_line
        self._waiting_since: float | None = None

    @property
    def total(self) -> int:
        return self.written + self._left.total()

    def start(self) -> None:
        """Start the clock for the estimate. Locking, reading and planning say nothing of how long a write takes."""
        self._last_line = self._began = clock.now()

    def expect(self, schedule: Schedule, writes: int) -> None:
        self._left[schedule] = writes

    def count(self, schedule: Schedule) -> None:
        self._left[schedule] = max(0, self._left[schedule] - 1)
        self.written += 1

    def writing(self, write: Write) -> None:
        if self._waiting_since is not None:
            self._began += clock.now() - self._waiting_since  # nor does a wait
            self._waiting_since = None
        total = max(self.total, self.written + 1)
        line = f"write {self.written + 1} of {total}: {write.call.action} for {listing(write.changes, 3)}"
        journal.trace(f"next is {line}")
        if self.written:
            seconds = (clock.now() - self._began) / self.written * (total - self.written)
            line += f"; about {_duration(seconds)} left"
        self._show(line)

    def waiting(self, wait: Wait, max_seconds: float) -> None:
        reasons = [f"{change}: {reason}" for change, reason in wait.reasons.items()]
        self.waiting_for("health" if wait.for_health else "the service", reasons, max_seconds)

    def waiting_for(self, what: str, reasons: list[str], max_seconds: float) -> None:
        if self._waiting_since is None:
            self._waiting_since = clock.now()
        line = f"waiting for {what}, {_duration(max_seconds)} at most: {listing(reasons, 3)}"
        journal.trace(line)
        self._show(f"{self.written} of {self.total} writes made; {line}")

    def _show(self, line: str) -> None:
        if clock.now() - self._last_line >= _QUIET_SECONDS:
            self._last_line = clock.now()
            journal.say(journal.PROGRESS, line)


def _duration(seconds: float) -> str:
    return f"{max(1, round(seconds))} s" if seconds < 120 else f"{round(seconds / 60)} min"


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
