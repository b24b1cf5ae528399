# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says when a rule's declared backends are healthy enough for the change to go on. A retry meets the same gate."""

from __future__ import annotations

import math
from collections import defaultdict

from .._config.values import amount_of
from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.problems import listing
from .._model.rules import Address, Backend, Backends, Key, Rule
from .._plan.plan import ListenerPlan
from .._plan.rule_changes import RuleChange
from .._plan.traffic import Traffic
from .._routing.classes import ProofState


def missing_health(change: RuleChange, live: Rule, backends: Backends, at_risk: bool, policy: Policy) -> str:
    """Name the backends that the change has to wait for. The text is empty if it may go on.

    'backends' are those that the rule will have, with their health. 'at_risk' says that requests which are served
    today are about to depend on the new ones.
    """
    declared = [address for address in change.meant_to_serve if address in backends]
    idle = [address for address in declared if not backends[address].serving]
    serving, going = len(declared) - len(idle), len(change.taken_from(live))
    new_and_idle = never_served(change, backends) if at_risk else []
    if policy.min_healthy is None:
        ready = not new_and_idle and (not idle or serving >= going)
    else:
        needed = min(healthy_needed(policy.min_healthy, len(change.meant_to_serve)), len(declared))
        ready = serving >= needed or not (new_and_idle or going)
    if ready:
        return ""
    return listing(f"{address} ({health_text(backends[address])})" for address in dict.fromkeys(new_and_idle + idle))


def healthy_needed(min_healthy: int | str, backends: int) -> int:
    """Return how many of so many backends must serve."""
    return min(math.ceil(amount_of(min_healthy, backends)), backends)


def waits_for_successors(policy: Policy) -> bool:
    """Return whether requests are handed on, by a delete or a change of redirect, only once what gets them serves."""
    asks_for_none = policy.min_healthy is not None and healthy_needed(policy.min_healthy, 1) == 0
    return policy.min_serving > 0 and not asks_for_none


def never_served(change: RuleChange, backends: Backends) -> list[Address]:
    """Return the change's new backends that are in rotation and do not serve."""
    bound = [address for address in change.joining if address in backends]
    return [address for address in bound if backends[address].in_rotation and not backends[address].serving]


def health_text(backend: Backend) -> str:
    """Say why a backend does not serve: its health, or that it is drained."""
    return backend.health if backend.in_rotation else "drained"


def idle_successors(dialect: Dialect, plan: ListenerPlan) -> dict[RuleChange, set[Key]]:
    """Map each serving rule that goes to the declared rules that get its requests and do not serve yet."""
    deletes = [change for change in plan.rule_changes if change.after is None and dialect.serves(change.rule)]
    if not deletes:
        return {}
    idle = {key for key, backends in plan.declared.items() if backends and not dialect.serves(plan.outcome[key])}
    if not idle:
        return {}
    traffic = Traffic(dialect, plan)
    successors: dict[RuleChange, set[Key]] = defaultdict(set)
    for change in deletes:
        inquiry = ProofState()
        for move in traffic.of(change, inquiry):
            successors[change].update(idle.intersection(move.after.keys))
        if inquiry.undecided:
            # Any rule of its own domain may inherit, and so may one that could not be compared with it.
            domains = {change.key.domain, *(key.domain for key, _reason in inquiry.undecided if key)}
            successors[change].update(key for key in idle if key.domain in domains)
    return successors
