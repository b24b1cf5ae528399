# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One JSON line for each write, flushed at once: progress while a task runs, and an audit trail after it."""

from __future__ import annotations

import json
from typing import Any

from .._model.problems import TASK, Findings, refusal
from .._planning.plan import Plan
from .backup import timestamp
from .schedule import Write

FORMAT_VERSION = 1


class WriteLog:
    def __init__(self, path: str, plan: Plan, findings: Findings) -> None:
        self._path = path
        self._findings = findings
        ref = plan.listener.ref
        self._common = {"load_balancer": ref.balancer.id, "listener": ref.id, "plan_id": plan.id}
        self._written = 0
        self._total = 0
        try:
            self._append("")
        except OSError as error:
            raise refusal("log_file", f"{path} cannot be written: {error.strerror}. Give another path.") from None

    def expect(self, more_writes: int) -> None:
        self._total = self._written + more_writes

    def record(self, write: Write, **facts: Any) -> None:
        self._written += 1
        line = {
            "version": FORMAT_VERSION,
            "time": timestamp(),
            "n": self._written,
            "of": max(self._total, self._written),
            "action": write.call.action,
            "rules": [key.view() for key in write.keys],
            **facts,
            **self._common,
        }
        try:
            self._append(json.dumps(line) + "\n")
        except OSError as error:
            # Stopping half-way would do more harm than a gap in the log.
            self._findings.warn(TASK, "log_file", f"{self._path} is incomplete: {error.strerror}.")

    def _append(self, text: str) -> None:
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(text)
