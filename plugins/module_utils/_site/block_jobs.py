# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns a URL prefix into a job for each listener, which blocks or unblocks it."""

from __future__ import annotations

from dataclasses import replace

from .._apply.adapter import Adapter
from .._apply.job import Job
from .._config.scope import Policy
from .._holds.blocks import block_for
from .._model.listeners import Live, ReadOptions
from .._model.problems import Findings
from .._model.rules import PoolBackends
from .._plan.plan import ListenerPlan, Plan
from .._routing.request import ParsedRequest
from .._store import origin as kinds
from .._store.origin import Origin
from .jobs import RulesOptions, SiteJob
from .resolve import Target


class BlockJobs:
    """Makes the jobs that lay or lift the block of one URL prefix."""

    def __init__(
        self, options: RulesOptions, prefix: ParsedRequest, lifts: bool, pool: PoolBackends | None = None
    ) -> None:
        self._options, self._prefix, self._lifts, self._pool = options, prefix, lifts, pool

    def job(self, target: Target, adapter: Adapter, findings: Findings) -> SiteJob:
        options, ref = self._options, target.ref
        if options.dialect.rules_redirect:
            ref = ref._replace(wanted=ReadOptions(neighbours=frozenset(one.port for one in target.on.refs)))

        def make_plan(live: Live, _policy: Policy, found: Findings) -> Plan:
            listener = live[ref.key]
            plan, block = (
                ListenerPlan.no_change(listener),
                block_for(options.dialect, listener, self._prefix, found),
            )
            if block and self._lifts:
                plan = replace(plan, lifts=tuple(filter(block.is_at, listener.blocks)))
            elif block and self._pool:
                backends = [{one.option: one.host, "port": one.port, **own} for one, own in self._pool.items()]
                plan = replace(plan, lays=(replace(block, pool=self._pool.label, backends=backends),))
            elif block:
                plan = replace(plan, lays=(block,))
            return Plan((plan,))

        origin = Origin(
            kinds.BLOCK,
            options.reason,
            region=target.selector.region,
            subject=f"{self._lifts} {self._prefix.host}{self._prefix.path}",
        )
        job = Job(ref.balancer, [ref], make_plan, replace(options.policy, purge=False), origin, **options.records)
        return SiteJob(target.selector, adapter, job, findings)
