# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns the records of a run into a job for each listener, which takes that run back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from .._apply.adapter import Adapter
from .._apply.job import Job
from .._config.rules import Validator, read_expectations
from .._config.scope import Policy, check_inside, read_owns
from .._config.site import Site
from .._model.listeners import Live
from .._model.problems import TASK, Findings, listing
from .._plan.declaration import Declaration
from .._plan.plan import ListenerPlan, Plan
from .._store import origin as kinds
from .._store.origin import Origin
from .._undo.record import RunRecord
from .._undo.rollback import Rollback
from .jobs import RulesOptions, SiteJob, wanted_ref
from .resolve import Target


class UndoJobs:
    """Makes the jobs that take back a run. Its records say all that is to change, so purge and settings have no part."""

    def __init__(
        self, options: RulesOptions, records: list[RunRecord], findings: Findings, secrets: Sequence[str] = ()
    ) -> None:
        self._options = options
        validator = Validator(options.dialect, findings)
        self._expectations = read_expectations(validator, options.params.get("expect"), TASK.at("expect"))
        self._owned = read_owns(validator, options.params.get("owns"), TASK.at("owns"))
        if options.params.get("shift") is not None:
            findings.error(TASK, "shift", "cannot go with an undo file. Leave it out, or give rules files.")
        self._rollbacks = [
            Rollback(one, validator, secrets) for one in records if one.get("provider") == options.dialect.name
        ]

    def job(self, target: Target, adapter: Adapter, findings: Findings) -> SiteJob:
        """Make a listener's job. One of which the run has no record has nothing to do."""
        options, ref = self._options, target.ref
        on_balancer = [one for one in self._rollbacks if one.record.get("load_balancer") == ref.balancer.id]
        own = [one for one in on_balancer if one.record.port == ref.port]
        if len(own) > 1:
            paths = listing(one.record.place.file for one in own)
            findings.error(
                TASK, "src", f"has several undo files that fit: {paths}. Name a listener, and give one file for it."
            )
        foreseen = own[0].foreseen if own else Declaration([])
        foreseen.neighbours = {one.record.port: one.foreseen for one in on_balancer if one not in own}
        declared = [one.listener for one in foreseen.neighbours.values() if one.listener]
        foreseen.site_listeners = {one.port: one.protocol for one in declared if one.protocol}
        if self._owned:
            check_inside(self._owned, foreseen.rules, findings)
        ref = wanted_ref(ref, foreseen)
        # The certificates that may come back are read too, so that the plan can check them.
        earlier = wanted_ref(ref, Declaration(own[0].old_rules if own else [])).wanted.certificate_ids
        wanted = ref.wanted._replace(
            certificate_ids=ref.wanted.certificate_ids | earlier, listener=ref.wanted.listener or not ref.id
        )
        if options.dialect.rules_redirect and any(one.record.header.get("blocked") for one in own):
            wanted = wanted._replace(neighbours=frozenset(one.port for one in target.on.refs))
        ref = ref._replace(wanted=wanted)

        def make_plan(live: Live, policy: Policy, found: Findings) -> Plan:
            listener = live[ref.key]
            plan = (
                own[0].plan(listener, foreseen, options.force, policy, found)
                if own
                else ListenerPlan.no_change(listener)
            )
            return Plan((plan,))

        policy = replace(options.policy, purge=False, keep_weights=False)
        run_id = own[0].record.get("run_id") if own else ""
        origin = Origin(
            kinds.ROLLBACK, options.reason, region=target.selector.region, subject=run_id, takes_back=run_id
        )
        job = Job(ref.balancer, [ref], make_plan, policy, origin, self._expectations, **options.records)
        return SiteJob(target.selector, adapter, job, findings)


def site_of_records(records: list[RunRecord]) -> Site:
    """Present records as files that declare their listeners, so that the resolver can place them."""
    headers = [
        ({"provider": provider, "load_balancer": balancer, "listener": {"port": port}} | region, record.place)
        for record in records
        for provider, balancer, port in [record.where]
        for region in [{"region": record.get("region")} if record.get("region") else {}]
    ]
    return Site(headers, Findings())
