# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A task on one listener's rules, from the lock to the report: read, plan, guard, back up, apply."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

from .._client import clock
from .._input.expectations import Expectation, check_expectations
from .._input.policy import Policy
from .._model.problems import Findings, RefusalError, listing, refusal
from .._model.rules import CREATING, DELETING, Declared, Listener, ListenerRef
from .._planning import guards
from .._planning.moves import Move, Traffic
from .._planning.planner import make_plan
from . import verify
from .adapter import Adapter
from .backup import write_backup
from .execution import Execution, balancer_lock, execute, not_executed
from .write_log import WriteLog


@dataclass
class Report:
    execution: Execution
    declared: list[Declared]
    moves: list[Move]
    more_moves: bool
    backup_file: str | None = None
    # Why the plan was not carried out.
    refusal: RefusalError | None = None


@dataclass
class RulesTask:
    # Declared rules may depend on the live ones, as when a path is named by its id.
    declare: Callable[[Listener], list[Declared]]
    policy: Policy
    findings: Findings
    check_mode: bool
    expectations: list[Expectation] = field(default_factory=list)
    backup_file: str | None = None
    log_file: str | None = None

    def run(self, adapter: Adapter, ref: ListenerRef) -> Report:
        dialect, findings = adapter.dialect, self.findings
        lock = balancer_lock(adapter, ref.balancer.id)
        with nullcontext() if self.check_mode else lock:
            listener, declared = self._read_settled(adapter, ref)
            plan = make_plan(dialect, listener, declared, self.policy, findings)
            traffic = Traffic(dialect, plan)
            guards.check_reviewed(plan, self.policy, findings)
            guards.check_twins(dialect, plan, {rule.key for rule in declared}, findings)
            guards.check_plan(dialect, plan, traffic, self.policy, findings)
            if self.expectations:
                check_expectations(self.expectations, traffic.after, findings)
            report = Report(not_executed(plan, verify.PLANNED), declared, *traffic.moves())
            try:
                findings.raise_errors()
                if self.check_mode or not plan:
                    return report
                log = WriteLog(self.log_file, plan, findings) if self.log_file else None
                if self.backup_file:
                    report.backup_file = write_backup(self.backup_file, dialect, listener, findings)
            except RefusalError as refused:
                report.refusal, report.execution.changed = refused, False
                return report
            report.execution = execute(adapter, plan, self.policy, lock, findings, log)
            return report

    def _read_settled(self, adapter: Adapter, ref: ListenerRef) -> tuple[Listener, list[Declared]]:
        """A rule that the service is still creating or deleting is no ground for a plan."""
        in_flux = []
        for _attempt in clock.attempts(adapter.client.wait_timeout):
            listener = adapter.read([ref])[0]
            declared = self.declare(listener)
            rules = (listener.rules.get(rule.renamed_from or rule.key) for rule in declared)
            in_flux = [f"{rule.key} ({rule.status})" for rule in rules if rule and rule.status in (CREATING, DELETING)]
            if not in_flux:
                return listener, declared
        raise refusal("wait_timeout", f"passed while the service was still at work on {listing(in_flux)}. Run again.")
