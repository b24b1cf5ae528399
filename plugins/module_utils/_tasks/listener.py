# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Creates, changes or deletes one listener, and renews its certificates."""

from __future__ import annotations

from collections.abc import Sequence

from .._apply.job import Job
from .._config.listeners import listener_settings, read_listener
from .._config.scope import Policy, policy_settings
from .._config.values import Record
from .._model.listeners import ListenerRef, Live
from .._model.problems import TASK, Findings
from .._model.rules import Settings
from .._model.settings import Setting
from .._plan.declaration import Declaration
from .._plan.diff import diff_text
from .._plan.plan import Plan
from .._plan.planner import plan_listener
from .._site.jobs import wanted_ref
from .._store.origin import LISTENER, Origin
from .operation import REASON, RECORDS, WEIGHTS_FILE, Operation
from .results import Result, certificates_result, listener_view, run_result

_FILES = tuple(setting for setting in RECORDS if setting is not WEIGHTS_FILE)


class ListenerOperation(Operation):
    """The job of the *_listener modules."""

    selector_names = ("load_balancer",)

    def settings(self) -> Sequence[Setting]:
        return (*listener_settings(self.dialect), *policy_settings("expect_plan", "strict", "allow"), *_FILES, REASON)

    def _run(self, where: Settings, check_mode: bool) -> Result:
        dialect, findings = self.dialect, self.findings
        policy, records = self.read_policy(), self.read_files(_FILES)
        own = Record(*listener_settings(dialect))
        declared = read_listener(
            dialect, {name: value for name, value in self.params.items() if own.knows(name)}, TASK, findings
        )
        declaration = Declaration([], listener=declared)

        with self.connected(where) as (adapter, balancer, _refs):
            ref = wanted_ref(ListenerRef(balancer, "", "", 0, ""), declaration)
            ref = ref._replace(wanted=ref.wanted._replace(exact_chains=True))

            def make_plan(live: Live, policy: Policy, found: Findings) -> Plan:
                return Plan((plan_listener(dialect, live[ref.key], declaration, policy, found),))

            job = Job(
                balancer,
                [ref],
                make_plan,
                policy,
                Origin(LISTENER, self.read_reason(), subject=str(ref.port)),
                **records,
            )
            _outcome, run = self.carry_out(self.site_job(adapter, job), check_mode)

        live = run.live[ref.key]
        planned = check_mode and not run.failure
        result: Result = run_result(run) | {"load_balancer_id": balancer.id, "listener_id": live.ref.id or None}
        del result["summary"]
        result |= certificates_result(run, ref.wanted.certificates, planned)
        result["listener"] = listener_view(dialect, live) if live.exists else None
        result["diff"] = {"prepared": diff_text(result["changes"], [])}
        return result
