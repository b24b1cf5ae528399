# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Judges a plan on a later read: whether its backends are healthy enough, what is left, and what takes it back."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from .._config.scope import Policy
from .._config.values import amount_of
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import Findings, listing
from .._model.rules import (
    EXPECTED,
    NO_RULE,
    UNCHECKED,
    UNHEALTHY,
    Address,
    Backend,
    Backends,
    DeclaredRule,
    Key,
    Rule,
    Settings,
    count_serving,
)
from .._routing.classes import ProofState
from .changes import CREATE, Change, TargetChange
from .diff import value_text
from .plan import ListenerPlan
from .rule_changes import RedirectChange, RuleChange
from .traffic import Traffic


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


# Changes, each with the live rule that it is at work on.
ChangeRulePairs = list[tuple[RuleChange, Rule]]

_GONE = Backend(0)


def remaining_plan(
    dialect: Dialect, plan: ListenerPlan, live: Listener, located: ChangeRulePairs, due: Collection[Change]
) -> ListenerPlan:
    """Plan the unfinished changes anew, on the listener as others have left it, for the guards to judge.

    New backends count as healthy, since the run will wait for them, except in the changes that are 'due' now.
    """
    rules, outcome = dict(live.rules), dict(live.rules)
    found = dict(located)
    links = {link.key: link for link in plan.of_kind(RedirectChange)}
    changes = []
    for change in plan.rule_changes:
        rule = found.get(change)
        if change.replaces:
            # The gap was accepted with the plan, so what is left is judged as if the old rule still served.
            rules.setdefault(change.key, change.replaces)
        if rule is None and change.action == CREATE:
            changes.append(_as_it_would_create(change, live))
            outcome[change.key] = changes[-1].rule
        if rule is None:
            continue
        if change.after is not None and change.is_done(live):
            if change.before is None or not dialect.may_serve(change.before):
                # Requests that only this run has begun to serve are not among those that it must keep serving.
                idle = {address: backend._replace(health=UNHEALTHY) for address, backend in rule.backends.items()}
                rules[rule.key] = replace(rule, backends=idle)
            continue
        rules.pop(rule.key, None)
        outcome.pop(rule.key, None)
        before = _without_change(change, rule)
        after = _with_change(change, rule, live, real_health=change in due)
        if link := links.get(change.key):
            before = before and replace(before, redirect=link.before)
            after = after and replace(after, redirect=link.after)
        if before:
            rules[before.key] = before
        if after:
            outcome[after.key] = after
        changes.append(replace(change, before=before, after=after, leftover=None))
    for change in also_switched_off(dialect, plan, live):
        outcome[change.key] = change.rule
        changes.append(change)
    listener = replace(live, rules=rules)
    if changes:
        declared = [DeclaredRule(one.place, one.key, one.settings, present=one.after is not None) for one in changes]
        dialect.add_service_effects(listener, declared, outcome, Findings())
    return replace(plan, listener=listener, changes=tuple(changes), outcome=outcome)


def also_switched_off(dialect: Dialect, plan: ListenerPlan, live: Listener) -> list[RuleChange]:
    """Return what disabling or removing a plan's targets does to rules that have come to name them since."""
    going = {change.address for change in plan.of_kind(TargetChange) if not change.enabled}
    going.update(address for change in plan.rule_changes for address, enabled in change.switched.items() if not enabled)
    going = {address for address in going if plan.listener.targets.get(address, _GONE).in_rotation}
    if not going:
        return []
    planned = {change.key: change.backends.keys() | change.leaving for change in plan.rule_changes}
    changes = []
    for key, rule in live.rules.items():
        unforeseen = going.intersection(rule.backends).difference(planned.get(key, ()))
        if unforeseen:
            before, after = (_switched(rule, going, enabled) for enabled in (True, False))
            changes.append(RuleChange(live, key, dialect, before, after))
    return changes


def _switched(rule: Rule, addresses: set[Address], enabled: bool) -> Rule:
    switched = {
        address: rule.backends[address]._replace(enabled=enabled) for address in addresses & rule.backends.keys()
    }
    return replace(rule, backends=rule.backends | switched)


def _as_it_would_create(change: RuleChange, live: Listener) -> RuleChange:
    """Return a create with its targets' real state.

    Someone may have left one disabled that has joined the listener since the plan was made.
    """
    joined = [address for address in change.joining if address not in change.listener.targets]
    disabled = {address for address in joined if address in live.targets and not live.targets[address].enabled}
    if not disabled:
        return change
    return replace(change, after=_switched(change.rule, disabled, enabled=False))


def _without_change(change: RuleChange, live: Rule) -> Rule | None:
    """Return a live rule without what the run has added to it so far."""
    if change.before is None:
        return None
    backends = dict(live.backends)
    for address in change.backends.keys() & backends.keys():
        old = change.old_backends.get(address)
        if old is None:
            del backends[address]
        elif not old.in_rotation:
            backends[address] = backends[address]._replace(weight=old.weight, enabled=old.enabled)
    # New backends that stand in for ones which have failed since the plan count as what the rule had.
    failed = count_serving(change.old_backends) - sum(one.may_be_serving for one in backends.values())
    stand_ins = [address for address in change.joining if live.backends.get(address, _GONE).serving]
    backends |= {address: live.backends[address] for address in stand_ins[: max(0, failed)]}
    if change.listener.rules.get(change.before.key, change.before).undeletable_reason:
        # The plan knew of the obstacle, and may remove it first.
        live = replace(live, undeletable_reason=change.before.undeletable_reason)
    return replace(live, key=change.before.key, backends=backends)


def _with_change(change: RuleChange, live: Rule, listener: Listener, real_health: bool) -> Rule | None:
    if change.after is None:
        return None
    backends = change.wanted_backends(live)
    for address in change.joining:
        # The state of a listener's target is known before any rule names it.
        known = listener.targets.get(address, backends[address])
        health = known.health if real_health else EXPECTED
        backends[address] = backends[address]._replace(health=health, enabled=known.enabled)
    return replace(live, key=change.key, settings=change.wanted_settings(live), backends=backends)


def plan_taking_back(was: ChangeRulePairs, live: Listener) -> ListenerPlan:
    """Plan to give rules back the backends and the probe that they had before a write."""
    changes = []
    for change, old in was:
        if rule := live.rules.get(old.key):
            lost = [address for address in change.taken_from(old) if not rule.backends.get(address, _GONE).in_rotation]
            backends = rule.backends | {address: old.backends[address] for address in lost}
            changes.append(_correction(change, live, rule, backends, old))
    return _plan_of(live, changes)


def plan_without_dead_backends(
    plan: ListenerPlan,
    waiting: list[RuleChange],
    rules: Mapping[RuleChange, Rule],
    live: Listener,
    bound: Mapping[Change, set[Address]],
    unbind: bool,
) -> ListenerPlan:
    """Plan to put back a probe that was changed for new backends, and to unbind those that never served.

    'bound' has the backends that the run has bound. One that another writer bound since the plan was made stays.
    """
    corrections = []
    for change in waiting:
        if rule := rules.get(change):
            ours = bound.get(change, set()).union(change.bound_before)
            dead = ours.intersection(never_served(change, rule.backends) if unbind else ())
            backends = {address: backend for address, backend in rule.backends.items() if address not in dead}
            corrections.append(_correction(change, live, rule, backends, change.before or rule))
    dead_targets = {address for change in waiting for address in never_served(change, live.targets) if unbind}
    named = {address for rule in live.every_rule() for address in rule.backends}
    added = sorted(dead_targets - plan.listener.targets.keys() - named)
    return _plan_of(live, corrections, [TargetChange(live, NO_RULE, address, None) for address in added])


def plan_old_redirects(links: Sequence[RedirectChange], live: Listener) -> ListenerPlan:
    """Plan to put back the links that were removed for new ones which never came."""
    changes = [RedirectChange(live, one.key, one.source_in(live), one.before) for one in links if one.is_open(live)]
    return _plan_of(live, [], changes)


def changed_probe(change: RuleChange, old: Rule) -> Settings:
    """Return the old values of the settings by which the change makes a health check that was on probe another way."""
    if all(backend.health == UNCHECKED for backend in old.backends.values()):
        return {}
    valid = change.dialect.valid_settings(old)
    return {name: valid[name] for name in change.settings if name in change.dialect.probe_settings and name in valid}


def _correction(change: RuleChange, live: Listener, rule: Rule, backends: Backends, old: Rule) -> RuleChange:
    after = replace(rule, backends=backends, settings=rule.settings | changed_probe(change, old))
    return RuleChange(live, rule.key, change.dialect, rule, after, change.place)


def _plan_of(live: Listener, rules: list[RuleChange], targets: Sequence[Change] = ()) -> ListenerPlan:
    rules = [change for change in rules if change.settings or change.backends or change.leaving]
    return ListenerPlan(live, (*rules, *targets), live.rules | {change.key: change.rule for change in rules}, {})


def summary_of(correction: Change) -> str:
    """Say in a few words what a change of a way back does."""
    if isinstance(correction, RedirectChange):
        return f"{correction.key} redirects to {correction.after} again"
    if not isinstance(correction, RuleChange):
        return f"{correction} is removed"
    parts = [f"{name} is {value_text(value)} again" for name, value in correction.settings.items()]
    if correction.backends:
        parts.append(f"{listing(correction.backends)} back in service")
    if correction.leaving:
        parts.append(f"{listing(correction.leaving)} unbound")
    return f"in {correction}, {' and '.join(parts)}"
