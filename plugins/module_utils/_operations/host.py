# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A task on one host, across listeners: every listener passes the guards before any is written to."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass

from .._apply import verify
from .._apply.adapter import Adapter
from .._apply.execution import Execution, balancer_lock, execute, not_executed
from .._apply.lock import Lock
from .._apply.schedule import StoppedError, stopped
from .._apply.weights_file import Binding, WeightsFile
from .._client import clock
from .._client.errors import CloudError
from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import UNCHECKED, Address, Listener, ListenerRef, Rule
from .._planning import guards
from .._planning.host_planner import ABSENT, DRAINED, PRESENT, SERVING, HostWish, plan_host
from .._planning.plan import Plan
from .._planning.quotas import check_quotas


@dataclass
class HostTask:
    wish: HostWish
    policy: Policy
    findings: Findings
    check_mode: bool
    weights_path: str | None = None

    def run(self, adapter: Adapter, refs: list[ListenerRef]) -> tuple[list[Execution], StoppedError | None]:
        dialect = adapter.dialect
        lock = balancer_lock(adapter, refs[0].balancer.id if refs else "")
        with nullcontext() if self.check_mode else lock:
            listeners = adapter.read(refs)
            weights = None
            if self.weights_path and not dialect.pooled:
                weights = WeightsFile(self.weights_path, dialect, adapter.client.wait_timeout)
            plans = self._plan(dialect, listeners, weights)
            if self.check_mode:
                return [not_executed(plan, verify.PLANNED) for plan in plans], None
            if weights and self.wish.state == DRAINED and any(plans):
                weights.save(self._bindings(listeners))
            executions = self._execute(adapter, plans, lock)
            if stop := next((execution.stop for execution in executions if execution.stop), None):
                return executions, stop
            if weights and self.wish.state != DRAINED:
                self._forget(weights, listeners, [execution.live for execution in executions])
        waits = self.wish.wait_healthy and self.wish.state in (PRESENT, SERVING)
        return executions, self._await_health(adapter, executions) if waits else None

    def _bindings(self, listeners: list[Listener]) -> list[Binding]:
        return [(one, rule, address) for one in listeners for rule, address, _backend in self.wish.bindings(one)]

    def _plan(self, dialect: Dialect, listeners: list[Listener], weights: WeightsFile | None) -> list[Plan]:
        def saved(listener: Listener, rule: Rule, address: Address) -> int | None:
            return weights.weight(listener, rule, address) if weights else None

        wish, findings = self.wish, self.findings
        plans = [plan_host(dialect, listener, wish, saved, findings) for listener in listeners]
        for plan in plans:
            guards.check_twins(dialect, plan, {rule.key for rule, *_rest in wish.bindings(plan.listener)}, findings)
            check_quotas(dialect, plan, findings)
            for change in plan.changes:
                dialect.check_written(change.before, change.rule, TASK, findings)
                guards.check_serving(dialect, change, self.policy, findings)
        if any(wish.selector) and not any(wish.selects(rule) for one in listeners for rule in one.rules.values()):
            findings.error(TASK, "domain" if wish.selector.domain else "url", f"no rule is {wish.selector}. Check it.")
        elif wish.state != ABSENT and not any(plan or plan.unchanged for plan in plans):
            findings.warn(TASK, (), f"{wish.name} is bound to none of the selected rules. Check its name and port.")
        findings.raise_errors()
        self._warn_of_weights(dialect, plans, weights)
        return plans

    def _warn_of_weights(self, dialect: Dialect, plans: list[Plan], weights: WeightsFile | None) -> None:
        wish = self.wish
        if wish.state == DRAINED and any(plans) and not (weights or dialect.pooled):
            self.findings.warn(TASK, "weights_file", "is not given, so state: serving will need a weight.")
        rules = (rule for plan in plans for rule in plan.outcome.values() if wish.selects(rule))
        idle = [rule.key for rule in rules if any(not b.weight for b in wish.among(rule.backends).values())]
        if wish.state == SERVING and idle:
            self.findings.warn(TASK, (), f"{wish.name} had weight 0 in {listing(idle)} before the drain, and keeps it.")

    def _execute(self, adapter: Adapter, plans: list[Plan], lock: Lock) -> list[Execution]:
        executions: list[Execution] = []
        for plan in plans:
            if not plan or any(execution.stop for execution in executions):
                executions.append(not_executed(plan, verify.PENDING))
            else:
                executions.append(execute(adapter, plan, self.policy, lock, self.findings))
        return executions

    def _forget(self, weights: WeightsFile, before: list[Listener], after: list[Listener]) -> None:
        """A saved 0 stays while the weight is 0, so that a second restore knows it is no drain's work."""
        spent = self._bindings(before if self.wish.state == ABSENT else after)
        try:
            weights.forget([one for one in spent if self.wish.state == ABSENT or one[1].backends[one[2]].weight])
        except (RefusalError, CloudError) as error:
            self.findings.warn(TASK, (), f"the change is made, but its saved weights stay: {error}")

    def _await_health(self, adapter: Adapter, executions: list[Execution]) -> StoppedError | None:
        watched = [execution for execution in executions if self._bindings([execution.live])]
        bound = [(r.key, a, b) for one in watched for r, a, b in self.wish.bindings(one.live) if b.wanted]
        if unchecked := dict.fromkeys(key for key, _address, backend in bound if backend.health == UNCHECKED):
            message = f"the health check is off on {listing(unchecked)}, so there is no health to wait for there."
            self.findings.warn(TASK, "wait_healthy", message)
        idle = []
        for attempt in clock.attempts(adapter.client.wait_timeout, first_pause=0.5):
            try:
                fresh = adapter.read([one.live.ref for one in watched]) if attempt > 1 else []
            except CloudError as error:
                return StoppedError(error, ())
            for execution, listener in zip(watched, fresh, strict=False):
                execution.live = listener
            bound = [(r.key, a, b) for one in watched for r, a, b in self.wish.bindings(one.live) if b.wanted]
            idle = [f"{address} in {key} ({backend.health})" for key, address, backend in bound if not backend.serving]
            if not idle:
                return None
        text = (
            f"not healthy after {adapter.client.wait_timeout:g} s: {listing(idle, 10)}. It has its weight, and gets "
            "requests once it is healthy. Fix the host or the health check, or raise wait_timeout."
        )
        return stopped("waiting for health", "BackendsNotServing", text, ())
