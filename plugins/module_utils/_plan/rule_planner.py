# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Compares a listener's declared rules with its live ones, and lists the changes that make them equal."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from .._config.scope import Policy
from .._model.dialect import Dialect, PathKind
from .._model.holds import is_among
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import (
    EXPECTED,
    Address,
    Backends,
    DeclaredRule,
    Key,
    PoolBackends,
    Redirect,
    Rule,
    is_parked,
    is_parked_domain,
    parked,
    parked_domain,
    usable,
)
from .._model.secret_values import HEADERS, has_digest, secrets_in, with_secrets
from .._shift.weights import ShiftedBackends, ShiftPlanner, members_in
from .backend_planner import drained_new_targets, plan_backends
from .changes import Change, DomainChange, SavedWeightChange
from .guards import must_go_first
from .plan import ListenerPlan
from .regex_order import with_regexes_in_order
from .rule_changes import RedirectChange, RuleChange, planned_redirect
from .traffic import outranked_by_order


class _Draft(NamedTuple):
    """A present rule, with the live rule or else the parked leftover that it starts from."""

    declared: DeclaredRule
    before: Rule | None
    leftover: Rule | None
    shifted_to: frozenset[Address]
    undeclared: frozenset[Address]


def plan_rules(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], policy: Policy, findings: Findings
) -> ListenerPlan:
    """Compare the declared rules with the listener's, and return the changes that make them equal."""
    resumed, discarded = _sort_parked_domains(dialect, listener, declared)
    leftovers = _leftovers(listener, declared) | resumed
    # The live rules that a declared rule accounts for.
    named: dict[Key, Collection[Address]] = {rule.renamed_from or rule.key: () for rule in declared}
    claimed = {rule.key for rule in declared}.union(named, discarded, (rule.key for rule in leftovers.values()))

    # What each declared rule will be.
    outcome: dict[Key, Rule] = {}
    drafts: list[_Draft] = []
    idle: set[tuple[Key, Address]] = set()
    shifts = ShiftPlanner(dialect, listener, findings)
    for rule in declared:
        if not rule.present:
            continue
        before, leftover = usable(listener.rules.get(rule.renamed_from or rule.key)), None
        if before is None and usable(leftovers.get(rule.key)):
            leftover = leftovers.pop(rule.key)
        start = before or leftover
        bound = start.backends if start else {}
        if has_digest(rule.settings.get(HEADERS)):
            rule = _with_live_secrets(rule, listener, findings)
        keep_weights, shifted_to = policy.keep_weights, frozenset[Address]()
        undeclared = _undeclared_backends(listener, rule, before, findings)
        if isinstance(rule.backends, ShiftedBackends):
            keep_weights, shifted_to = False, members_in(rule.backends.target, bound, listener.targets)
            rule = replace(rule, backends=shifts.split_for(rule, rule.backends, start))
        backends, meant_to_serve = plan_backends(dialect, listener, rule, bound, keep_weights, findings)
        if leftover and dialect.shape(replace(leftover, key=rule.key)).path.kind is PathKind.REGEX:
            rule = _with_settings_of(leftover, rule, dialect)
        all_backends = backends | undeclared if undeclared else backends
        outcome[rule.key] = _declared_rule(
            dialect, rule, before, all_backends, planned_redirect(rule, before, leftover)
        )
        named[rule.key] = meant_to_serve
        if rule.backends and len(meant_to_serve) < len(backends):
            # A shift also leaves at 0 what it finds so, which is no wish of the user's.
            at_zero = (
                one for one, backend in backends.items() if not backend.weight and (backend.drain or not shifted_to)
            )
            idle.update((rule.key, address) for address in at_zero if address not in meant_to_serve)
        drafts.append(_Draft(rule, before, leftover, shifted_to, frozenset(undeclared)))
    shifted = [outcome[draft.declared.key] for draft in drafts if draft.shifted_to]
    shifts.warn_of_skew(shifted)
    if not policy.has_shift_checks:
        shifts.refuse_unchecked(shifted)

    # What becomes of the others.
    domains = {key.domain for key in outcome}
    in_scope = [key for key in listener.rules if policy.purges(key, domains) and not dialect.is_permanent(key)]
    purged = sorted(set(in_scope) - claimed)
    staying = sorted(listener.rules.keys() - claimed - set(purged))
    if not outcome and all(is_parked_domain(key.domain) for key in staying):
        # Left alone on the listener, a parked domain would become the default one.
        discarded, staying = discarded + staying, []
    outcome |= {key: listener.rules[key] for key in staying}
    dialect.add_service_effects(listener, declared, outcome, findings)

    # What differs.
    changes: list[Change] = []
    for draft in drafts:
        if outcome[draft.declared.key] is not draft.before:
            changes += _differences(dialect, listener, draft, outcome[draft.declared.key], named[draft.declared.key])
    absent = {rule.key: rule.place for rule in declared if not rule.present}
    going = {key: place for key, place in absent.items() if key in listener.rules}
    going |= dict.fromkeys([*(rule.key for rule in leftovers.values()), *discarded, *purged], TASK)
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
    plan = replace(plan, closed=frozenset(rule.key for rule in declared if rule.present and rule.closed))
    restored = (rule.key for rule in declared if rule.present and rule.restores)
    plan = replace(plan, restored=frozenset(key for key in restored if dialect.counts_as_closed(outcome[key], True)))
    plan = with_regexes_in_order(dialect, plan, declared, findings)
    return replace(_with_order(dialect, plan), targets=drained_new_targets(plan), idle=frozenset(idle))


def _undeclared_backends(listener: Listener, rule: DeclaredRule, before: Rule | None, findings: Findings) -> Backends:
    """Return the backends that stay only because of purge_backends: false. Those of a shift's pools are not such."""
    if rule.purge_backends or rule.backends is None or before is None:
        return {}
    shift = rule.backends if isinstance(rule.backends, ShiftedBackends) else None
    declared = members_in([*shift.source, *shift.target] if shift else rule.backends, before.backends, listener.targets)
    held = {host for one in listener.shifts if one.key == rule.key for host in (*one.files_hosts, *one.other_hosts)}
    others = {
        address: backend
        for address, backend in before.backends.items()
        if address not in declared and not is_among(address, backend, held)
    }
    if shift and others:
        message = f"keeps {listing(others, 5)} in {rule.key}, so a shift cannot set its shares. Add them to a pool, or unbind them."
        findings.error(rule.place, "purge_backends", message)
    return others


def _with_settings_of(leftover: Rule, rule: DeclaredRule, dialect: Dialect) -> DeclaredRule:
    """Fill in a regex rule from its parked leftover, which may be a copy, and all that is left of its settings."""
    own = {name: value for name, value in dialect.as_input(leftover).items() if not dialect.setting[name].per_domain}
    return replace(rule, settings=own | rule.settings)


def _with_live_secrets(rule: DeclaredRule, listener: Listener, findings: Findings) -> DeclaredRule:
    """Give a rule from a git store the secret values that it has only as digests."""
    settings = with_secrets(rule.settings, secrets_in([live.settings for live in listener.rules.values()]))
    if has_digest(settings):
        message = "has a secret value that the git store keeps only as a digest, and no live rule or rules file has it."
        findings.error(rule.place, HEADERS, f"{message} Put the value back into the files, and apply those.")
    return replace(rule, settings=settings)


def _differences(
    dialect: Dialect, listener: Listener, draft: _Draft, after: Rule, meant_to_serve: Collection[Address]
) -> Iterator[Change]:
    rule, before, leftover, shifted_to, undeclared = draft
    declares_backends = rule.backends is not None
    change = RuleChange(
        listener, rule.key, dialect, before, after, rule.place, leftover, declares_backends, tuple(meant_to_serve)
    )
    if before is None or change.renames or change.settings or change.backends or change.leaving:
        if isinstance(rule.backends, PoolBackends) and rule.backends.label:
            change = replace(change, pool=rule.backends.label, shifted_to=shifted_to if before else frozenset())
        yield replace(change, undeclared=undeclared) if undeclared else change
    link = RedirectChange(listener, rule.key, before or leftover, after.redirect, rule.place)
    if link.before != link.after:
        yield link
    for address, old in change.old_backends.items():
        saved = after.backends.get(address, old).saved_weight
        if saved is not None and saved != old.saved_weight and not old.in_rotation:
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


def _sort_parked_domains(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule]
) -> tuple[dict[Key, Rule], list[Key]]:
    """Sort what earlier runs left parked of the declared domains: the rules to go on with, and those to delete.

    A parked domain is renamed whole, so it is taken up whole or not at all.
    """
    by_domain: dict[str, list[Rule]] = {}
    for key, rule in listener.rules.items():
        if is_parked_domain(key.domain):
            by_domain.setdefault(key.domain, []).append(rule)
    resumed: dict[Key, Rule] = {}
    discarded: list[Key] = []
    for domain in dict.fromkeys(rule.key.domain for rule in declared) if by_domain else ():
        if not (left := by_domain.get(parked_domain(domain))):
            continue
        wanted = {rule.key for rule in declared if rule.present and rule.key.domain == domain}
        found = {Key(domain, rule.key.url): rule for rule in left}
        exists = any(key.domain == domain for key in listener.rules)
        # Regexes rank in the order of their creation, which no read shows.
        regexes = [key for key in wanted if dialect.shape(Rule(key, {}, {})).path.kind is PathKind.REGEX]
        if exists or len(regexes) > 1 or not found.keys() <= wanted:
            discarded += [rule.key for rule in left]
        else:
            resumed |= found
    return resumed, discarded


def _declared_rule(
    dialect: Dialect, rule: DeclaredRule, before: Rule | None, backends: Backends, redirect: Redirect | None
) -> Rule:
    """Return the rule as it will be: the very object 'before' if nothing differs, which spares comparisons."""
    unstated = dialect.settings_of_closed(rule.key) if rule.closed and before is None else {}
    settings = dialect.merge(rule.key, before, unstated | rule.settings)
    if before is None:
        expected = {address: backend._replace(health=EXPECTED) for address, backend in backends.items()}
        return Rule(rule.key, settings, expected, redirect=redirect)
    same_answer = backends == before.backends and redirect is before.redirect
    if rule.key == before.key and settings is before.settings and same_answer:
        return before
    return replace(before, key=rule.key, settings=settings, backends=backends, redirect=redirect)
