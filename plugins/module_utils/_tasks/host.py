# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Binds, unbinds, drains or restores one host, on every listener that the task selects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._apply.job import Job
from .._config.host import PRESENT, SERVING, DeclaredHost, host_settings, read_host
from .._config.scope import Policy, policy_settings
from .._model.listeners import Live
from .._model.problems import Findings
from .._model.rules import Settings
from .._model.settings import Setting
from .._plan.diff import diff_text
from .._plan.export import backend_view
from .._plan.host_planner import lacks_rule, plan_host
from .._plan.plan import Plan
from .._site.resolve import select_listeners
from .._store.origin import HOST, Origin
from .operation import REASON, RECORDS, Operation
from .results import Result, run_result


class HostOperation(Operation):
    """The job of the *_backend modules."""

    def settings(self) -> Sequence[Setting]:
        policy = policy_settings("min_serving", "expect_plan", "strict", "allow", "wait_healthy")
        return (*host_settings(self.dialect), *policy, *RECORDS, REASON)

    def _run(self, where: Settings, check_mode: bool) -> Result:
        dialect, findings = self.dialect, self.findings
        policy, files = self.read_policy(), self.read_files()
        host = read_host(dialect, self.read(host_settings(dialect)), "listener" in where, findings)
        if host.state not in (PRESENT, SERVING):
            policy = replace(policy, wait_healthy=False)

        with self.connected(where) as (adapter, balancer, every_ref):
            refs = select_listeners(balancer, every_ref, where.get("listener"))

            def make_plan(live: Live, _policy: Policy, found: Findings) -> Plan:
                return plan_host(dialect, host, live, found, check_mode=check_mode)

            origin = Origin(HOST, self.read_reason(), subject=f"{host} {host.state}")
            job = Job(balancer, refs, make_plan, policy, origin, **files)
            _outcome, run = self.carry_out(self.site_job(adapter, job), check_mode)

        if check_mode and host.state == PRESENT and not run.failure and lacks_rule(host, run.live):
            # An earlier task may create the rule, which it has not done in check mode.
            run.changed = True
        result = run_result(run, with_listener_ids=True) | {"backends": list(self._bindings(host, run.live))}
        result["diff"] = {"prepared": diff_text(result["changes"], [])}
        return result | {"backup_files": run.backup_files} if run.backup_files else result

    def _bindings(self, host: DeclaredHost, live: Live) -> Iterator[Settings]:
        host = host.with_aliases(rule.backends for listener in live.values() for rule in listener.rules.values())
        for listener in live.values():
            for rule in sorted(filter(host.selects, listener.every_rule()), key=lambda rule: rule.key):
                where = {"listener_id": listener.ref.id} | rule.key.view()
                for address, backend in sorted(host.among(rule.backends).items()):
                    yield where | backend_view(self.dialect, address, backend)
