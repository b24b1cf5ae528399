# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Compares declared rules with a listener's, and says what differs. Nothing here judges whether that is wise."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.parking import is_parked, parked
from .._model.problems import TASK, Findings, listing
from .._model.rules import CREATE_FAILED, EXPECTED, Address, Backend, Backends, DeclaredRule, Key, Rule, Settings
from .changes import Change, DomainChange, RuleChange
from .plan import ListenerPlan
from .quotas import must_go_first


def plan_rules(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], policy: Policy, findings: Findings
) -> ListenerPlan:
    present = [rule for rule in declared if rule.present]
    leftovers = _leftovers(listener, declared)
    # The live rules that a declared rule accounts for.
    named: dict[Key, Collection[Address]] = {rule.renamed_from or rule.key: () for rule in declared}
    claimed = {rule.key for rule in declared}.union(named, (rule.key for rule in leftovers.values()))

    outcome: dict[Key, Rule] = {}
    starts: dict[Key, tuple[Rule | None, Rule | None]] = {}
    for rule in present:
        before, leftover = _usable(listener.rules.get(rule.renamed_from or rule.key)), None
        if before is None and _usable(leftovers.get(rule.key)):
            leftover = leftovers.pop(rule.key)
        start = before or leftover
        backends = _declared_backends(dialect, listener, rule, start.backends if start else {}, policy, findings)
        outcome[rule.key] = _declared_rule(dialect, rule, before, backends)
        starts[rule.key] = before, leftover
        named[rule.key] = backends if rule.backends else ()

    domains = {rule.key.domain for rule in present}
    purged, unmanaged = [], []
    for key in sorted(listener.rules.keys() - claimed):
        if policy.purges(key, domains) and not dialect.is_permanent(key):
            purged.append(key)
            continue
        outcome[key] = listener.rules[key]
        if not is_parked(key):
            unmanaged.append(key)
    dialect.add_service_effects(listener, declared, outcome, findings)

    changes: list[Change] = []
    for rule in present:
        (before, leftover), after = starts[rule.key], outcome[rule.key]
        if after is not before:
            change = RuleChange(
                listener, rule.key, dialect, before, after, rule.place, leftover, rule.backends is not None
            )
            if before is None or change.renames or change.settings or change.backends or change.leaving:
                changes.append(change)

    absent = {rule.key: rule.place for rule in declared if not rule.present}
    going = {key: place for key, place in absent.items() if key in listener.rules}
    going |= dict.fromkeys([*(rule.key for rule in leftovers.values()), *purged], TASK)
    staying = {key.domain for key in outcome}
    for key, place in going.items():
        why = {"purged": key not in claimed, "ends_domain": key.domain not in staying}
        changes.append(RuleChange(listener, key, dialect, listener.rules[key], None, place, None, **why))
    unchanged = len({rule.key for rule in declared} - {change.key for change in changes})
    for domain in sorted(listener.empty_domains & {key.domain for key in absent} - domains):
        changes.append(DomainChange(listener, Key(domain, "")))

    plan = ListenerPlan(listener, tuple(changes), outcome, named, unchanged, tuple(unmanaged))
    return replace(plan, deleted_first=must_go_first(dialect, plan))


def _usable(rule: Rule | None) -> Rule | None:
    """A rule that the service failed to create is as good as none."""
    return None if rule is None or rule.status == CREATE_FAILED else rule


def _leftovers(listener: Listener, declared: list[DeclaredRule]) -> dict[Key, Rule]:
    """The parked rules that belong to declared rules, by the key that they wait for."""
    if not any(map(is_parked, listener.rules)):
        return {}
    undeclared = listener.rules.keys() - {rule.key for rule in declared}
    return {rule.key: listener.rules[parked(rule.key)] for rule in declared if parked(rule.key) in undeclared}


def _declared_rule(dialect: Dialect, rule: DeclaredRule, before: Rule | None, backends: Backends) -> Rule:
    """The rule as it will be: the very object 'before' if nothing differs, which spares thousands of comparisons."""
    settings = dialect.merge(rule.key, before, rule.settings)
    if before is None:
        expected = {address: backend._replace(health=EXPECTED) for address, backend in backends.items()}
        return Rule(rule.key, settings, expected)
    if rule.key == before.key and settings is before.settings and backends == before.backends:
        return before
    return replace(before, key=rule.key, settings=settings, backends=backends)


def _declared_backends(
    dialect: Dialect, listener: Listener, rule: DeclaredRule, bound: Backends, policy: Policy, findings: Findings
) -> Backends:
    """The backends that a rule will have, given those that are bound."""
    if rule.backends is None:
        return bound
    backends: Backends = {}
    with_weight = []
    for written, options in rule.backends.items():
        address = written if written in bound else known_as(written, bound, listener.targets)
        if address in backends:
            findings.error(rule.place, "backends", f"{listing([written, address])} are one backend. List it once.")
        if "weight" in options:
            with_weight.append(address)
        current = bound.get(address)
        if current is None:
            backends[address] = new_backend(dialect, listener, address, options)
        elif policy.keep_weights or options.get("weight", current.weight) == current.weight:
            backends[address] = current
        else:
            backends[address] = current._replace(weight=options["weight"])
    backends, no_effect_reason = dialect.effective_weights(listener, rule.key, backends, with_weight)
    if no_effect_reason:
        findings.warn(rule.place, "backends", f"the weights of {rule.key} have no effect: {no_effect_reason}")
    return backends


def known_as(address: Address, *known: Backends) -> Address:
    """A host that is bound by its id may be declared by its IP address."""
    for backends in known:
        if address in backends or address.option != "ip":
            break
        for other, backend in backends.items():
            if (backend.ip, other.port) == (address.host, address.port):
                return other
    return address


def new_backend(dialect: Dialect, listener: Listener, address: Address, options: Settings) -> Backend:
    weight = options.get("weight", dialect.default_weight)
    if address in listener.targets:
        return listener.targets[address]._replace(weight=weight, health=EXPECTED)
    return Backend(weight, details={name: value for name, value in options.items() if name != "weight"})
