# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Compares declared rules with a listener's, and says what differs. Nothing here judges whether that is wise."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from .._input.policy import Policy
from .._input.shift import ShiftedBackends
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.parking import is_parked, parked
from .._model.problems import TASK, Findings
from .._model.rules import EXPECTED, Address, Backends, DeclaredRule, Key, PoolBackends, Redirect, Rule, usable
from .._planning.backends import drained_new_targets, plan_backends
from .._planning.changes import Change, DomainChange, SavedWeightChange
from .._planning.overlaps import outranked_by_order
from .._planning.quotas import must_go_first
from .._planning.redirect_change import RedirectChange, planned_redirect
from .._shift.weights import ShiftPlanner, members_in
from .plan import ListenerPlan
from .rule_changes import RuleChange


class _Draft(NamedTuple):
    """A present rule, with the live rule or else the parked leftover that it starts from."""

    declared: DeclaredRule
    before: Rule | None
    leftover: Rule | None
    shifted_to: frozenset[Address]


def plan_rules(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], policy: Policy, findings: Findings
) -> ListenerPlan:
    """Compare the declared rules with the listener's, and return the changes that make them equal."""
    leftovers = _leftovers(listener, declared)
    # The live rules that a declared rule accounts for.
    named: dict[Key, Collection[Address]] = {rule.renamed_from or rule.key: () for rule in declared}
    claimed = {rule.key for rule in declared}.union(named, (rule.key for rule in leftovers.values()))

    # What each declared rule will be.
    outcome: dict[Key, Rule] = {}
    drafts: list[_Draft] = []
    shifts = ShiftPlanner(dialect, listener, findings)
    for rule in declared:
        if not rule.present:
            continue
        before, leftover = usable(listener.rules.get(rule.renamed_from or rule.key)), None
        if before is None and usable(leftovers.get(rule.key)):
            leftover = leftovers.pop(rule.key)
        start = before or leftover
        bound = start.backends if start else {}
        keep_weights, shifted_to = policy.keep_weights, frozenset[Address]()
        if isinstance(rule.backends, ShiftedBackends):
            keep_weights, shifted_to = False, members_in(rule.backends.target, bound, listener.targets)
            rule = replace(rule, backends=shifts.split_for(rule, rule.backends, start))
        backends, meant_to_serve = plan_backends(dialect, listener, rule, bound, keep_weights, findings)
        outcome[rule.key] = _declared_rule(dialect, rule, before, backends, planned_redirect(rule, before, leftover))
        named[rule.key] = meant_to_serve
        drafts.append(_Draft(rule, before, leftover, shifted_to))
    shifts.warn_of_skew(outcome[draft.declared.key] for draft in drafts if draft.shifted_to)

    # What becomes of the others.
    domains = {key.domain for key in outcome}
    in_scope = [key for key in listener.rules if policy.purges(key, domains) and not dialect.is_permanent(key)]
    purged = sorted(set(in_scope) - claimed)
    staying = sorted(listener.rules.keys() - claimed - set(purged))
    outcome |= {key: listener.rules[key] for key in staying}
    dialect.add_service_effects(listener, declared, outcome, findings)

    # What differs.
    changes: list[Change] = []
    for draft in drafts:
        if outcome[draft.declared.key] is not draft.before:
            changes += _differences(dialect, listener, draft, outcome[draft.declared.key], named[draft.declared.key])
    absent = {rule.key: rule.place for rule in declared if not rule.present}
    going = {key: place for key, place in absent.items() if key in listener.rules}
    going |= dict.fromkeys([*(rule.key for rule in leftovers.values()), *purged], TASK)
    remaining_domains = {key.domain for key in outcome}
    for key, place in going.items():
        if listener.rules[key].redirect:
            changes.append(RedirectChange(listener, key, listener.rules[key], None, place))
        delete = RuleChange(listener, key, dialect, listener.rules[key], None, place)
        changes.append(replace(delete, purged=key not in claimed, ends_domain=key.domain not in remaining_domains))
    unchanged = len({rule.key for rule in declared} - {change.key for change in changes})
    for domain in sorted(listener.empty_domains & {key.domain for key in absent} - domains):
        changes.append(DomainChange(listener, Key(domain, "")))

    unmanaged = tuple(key for key in staying if not is_parked(key) and not policy.scope.ignored.covering(key))
    plan = ListenerPlan(listener, tuple(changes), outcome, named, unchanged, unmanaged, tuple(in_scope))
    return replace(_with_order(dialect, plan), targets=drained_new_targets(plan))


def _differences(
    dialect: Dialect, listener: Listener, draft: _Draft, after: Rule, meant_to_serve: Collection[Address]
) -> Iterator[Change]:
    rule, before, leftover, shifted_to = draft
    declares_backends = rule.backends is not None
    change = RuleChange(
        listener, rule.key, dialect, before, after, rule.place, leftover, declares_backends, tuple(meant_to_serve)
    )
    if before is None or change.renames or change.settings or change.backends or change.leaving:
        if isinstance(rule.backends, PoolBackends) and rule.backends.label:
            change = replace(change, pool=rule.backends.label, shifted_to=shifted_to if before else frozenset())
        yield change
    link = RedirectChange(listener, rule.key, before or leftover, after.redirect, rule.place)
    if link.before != link.after:
        yield link
    for address, old in change.old_backends.items():
        saved = after.backends.get(address, old).saved_weight
        if saved is not None and saved != old.saved_weight:
            yield SavedWeightChange(listener, rule.key, address, old.saved_weight, saved)


def _with_order(dialect: Dialect, plan: ListenerPlan) -> ListenerPlan:
    """Make the order of writes part of the changes, where it shapes the result or opens a gap."""
    first = must_go_first(dialect, plan)
    arriving = {change.key: dialect.shape(change.rule) for change in plan.rule_changes if change.arrives}
    outranked = outranked_by_order(arriving)
    changes = list(plan.changes)
    for index, change in enumerate(changes):
        if isinstance(change, RuleChange) and (change.key in first or change.key in outranked):
            changes[index] = replace(change, goes_first=change.key in first, outranks=outranked.get(change.key, ()))
    created = tuple(change.key for change in plan.rule_changes if change.before is None)
    return replace(plan, changes=tuple(changes), created=created)


def _leftovers(listener: Listener, declared: list[DeclaredRule]) -> dict[Key, Rule]:
    """Return the parked rules that belong to declared rules, by the key that they wait for."""
    if not any(map(is_parked, listener.rules)):
        return {}
    undeclared = listener.rules.keys() - {rule.key for rule in declared}
    return {rule.key: listener.rules[parked(rule.key)] for rule in declared if parked(rule.key) in undeclared}


def _declared_rule(
    dialect: Dialect, rule: DeclaredRule, before: Rule | None, backends: Backends, redirect: Redirect | None
) -> Rule:
    """Return the rule as it will be: the very object 'before' if nothing differs, which spares comparisons."""
    settings = dialect.merge(rule.key, before, rule.settings)
    if before is None:
        expected = {address: backend._replace(health=EXPECTED) for address, backend in backends.items()}
        return Rule(rule.key, settings, expected, redirect=redirect)
    same_answer = backends == before.backends and redirect is before.redirect
    if rule.key == before.key and settings is before.settings and same_answer:
        return before
    return replace(before, key=rule.key, settings=settings, backends=backends, redirect=redirect)
