# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Asynchronous writes, finished lazily against the clock, one at a time per balancer."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Literal

from .options import Options
from .refusals import Refused

Status = Literal["succeeded", "failed", "running"]
# immediate: done before the reply. delayed: done later, but there is no task to ask about.
Timing = Literal["task", "immediate", "delayed"]
FIRST_TASK = 7001


@dataclass
class Change:
    """A write that passed validation. Its callables must not fail; their argument is the clock's time."""

    balancer_id: str
    apply: Callable[[float], None]
    timing: Timing = "task"
    on_success: Callable[[], None] | None = None
    on_failure: Callable[[float], None] | None = None
    on_abandon: Callable[[float], None] | None = None  # for a stuck task, when it is ended from outside
    fails: bool = False  # without an injected fault


@dataclass
class _Task:
    """A change that is running. A doomed one will fail."""

    number: int
    change: Change
    ends: float
    doomed: bool
    applied: bool = False


class Tasks:
    """The running task of each balancer, and the status of every task."""

    def __init__(self, options: Options, clock: Callable[[], float], changed: Callable[[], None]) -> None:
        self._options = options
        self._clock = clock
        self._changed = changed
        self._running: dict[str, _Task] = {}
        self._statuses: dict[int, Status] = {}
        self._numbers = itertools.count(FIRST_TASK)

    def require_idle(self, balancer_id: str) -> None:
        if balancer_id in self._running:
            raise Refused("busy", f"another write to {balancer_id} is still running")

    def status(self, number: int) -> Status | None:
        return self._statuses.get(number)

    def forget_finished(self) -> None:
        self.finish()
        self._statuses = {task.number: "running" for task in self._running.values()}

    def submit(self, change: Change, fault: str | None) -> int:
        """Start a change and return its task number, or 0 if nothing was left running."""
        now = self._clock()
        doomed = change.fails or fault in ("failed_task", "stuck_task")
        if doomed and change.timing != "task":
            return 0
        if change.timing == "immediate":
            self._succeed(change, now)
            return 0
        ends = inf if fault == "stuck_task" else now + self._options["task_seconds"]
        task = _Task(next(self._numbers), change, ends, doomed)
        self._running[change.balancer_id] = task
        self._statuses[task.number] = "running"
        if self._options["visible"] == "at_once" and change.timing == "task" and not doomed:
            change.apply(now)
            task.applied = True
            # Set afterwards: the observer may read the state, which would end a zero-second task under our feet.
            task.ends = inf
            try:
                self._changed()
            finally:
                task.ends = ends
        return task.number

    def finish(self, everything: bool = False) -> None:
        """End the tasks that are due, or all of them."""
        now = self._clock()
        # Looked up afresh each round, because the observer may come back here.
        while due := [task for task in self._running.values() if everything or task.ends <= now]:
            self._end(min(due, key=lambda task: task.ends), now)

    def _end(self, task: _Task, now: float) -> None:
        change = task.change
        del self._running[change.balancer_id]
        self._statuses[task.number] = "failed" if task.doomed else "succeeded"
        if task.doomed:
            was_stuck = task.ends == inf
            clean_up = change.on_abandon if was_stuck else change.on_failure
            if clean_up:
                clean_up(min(task.ends, now))
                self._changed()
        elif not task.applied:
            self._succeed(change, min(task.ends, now))
        elif change.on_success:
            change.on_success()

    def _succeed(self, change: Change, when: float) -> None:
        change.apply(when)
        if change.on_success:
            change.on_success()
        self._changed()
