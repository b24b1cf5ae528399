# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Measures a shift: the share that the new pool has in each rule, and whether that pool is healthy enough to go on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .._http import clock
from .._model.problems import listing
from .._model.rules import UNCHECKED, Key, Settings
from .._plan.export import first_keys
from .._plan.replanning import healthy_needed
from .._shift.weights import ShiftedBackends, members_in, share_of
from .jobs import SiteJob
from .plan import Outcome, SiteRun, plan_site

_SECONDS_BETWEEN_LOOKS = 5


class ShiftedRule(NamedTuple):
    """A rule of a shift: the new pool's share in percent, and that pool's health as last read."""

    key: Key
    pool: str
    before: float
    after: float
    serving: int
    not_serving: list[str]
    health_check: bool

    def view(self) -> Settings:
        return self.key.view() | {name: getattr(self, name) for name in self._fields[2:]}


def shifted_rules(outcome: Outcome, as_planned: bool) -> list[ShiftedRule]:
    """Measure each shifted rule of a listener. One with several domains is listed once, under its first."""
    if outcome.run is None:
        return []
    plan, declared = outcome.plan, outcome.job.declaration.rules
    live = outcome.run.live[plan.listener.ref.key].rules
    repeats, found = first_keys(plan.listener, declared), []
    for rule in declared:
        if not isinstance(rule.backends, ShiftedBackends) or rule.key in repeats:
            continue
        pool = rule.backends.target
        before, after = (
            round(float(share_of(pool, rules[rule.key])), 1) if rule.key in rules else 0.0
            for rules in (plan.listener.rules, plan.outcome if as_planned else live)
        )
        bound = live[rule.key].backends if rule.key in live else {}
        members = sorted(members_in(pool, bound) & bound.keys())
        in_rotation = {address: bound[address] for address in members if bound[address].in_rotation}
        idle = [f"{address} ({one.health})" for address, one in in_rotation.items() if not one.serving]
        is_checked = not any(backend.health == UNCHECKED for backend in in_rotation.values())
        found.append(ShiftedRule(rule.key, pool.label, before, after, len(in_rotation) - len(idle), idle, is_checked))
    return found


def watch_new_pool(jobs: Sequence[SiteJob], seconds: float) -> tuple[SiteRun, str]:
    """Look at the new pool until the time is up or it is not healthy. Returns the last look, and the trouble if any."""
    end = clock.now() + seconds
    while True:
        look = plan_site(jobs)
        trouble = "" if look.failed else next(filter(None, map(_trouble, look.outcomes)), "")
        if look.failed or trouble or clock.now() >= end:
            return look, trouble
        clock.sleep(min(_SECONDS_BETWEEN_LOOKS, max(0, end - clock.now())))


def _trouble(outcome: Outcome) -> str:
    least, texts = outcome.job.job.policy.min_healthy, []
    for rule in shifted_rules(outcome, as_planned=True):
        bound = rule.serving + len(rule.not_serving)
        if rule.serving < max(1, bound if least is None else healthy_needed(least, bound)):
            texts.append(f"in {rule.key}, {rule.pool} has {listing(rule.not_serving) or 'no backend in rotation'}")
    return f"{outcome.job.selector}: {listing(texts, 5)}." if texts else ""
