# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Compares declared rules with a listener's, and says what differs. Nothing here judges whether that is wise."""

from __future__ import annotations

from dataclasses import replace

from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.parking import is_parked, parked
from .._model.problems import TASK, Findings, listing
from .._model.rules import CREATE_FAILED, EXPECTED, Address, Backend, Backends, Declared, Key, Listener, Rule, Settings
from .plan import Change, Plan


def make_plan(
    dialect: Dialect, listener: Listener, declared: list[Declared], policy: Policy, findings: Findings
) -> Plan:
    live = listener.rules
    present = [rule for rule in declared if rule.present]
    claimed = {key for rule in declared for key in (rule.key, rule.renamed_from) if key}
    leftovers = _leftovers(listener, declared)
    outcome: dict[Key, Rule] = {}
    changes: list[Change] = []
    for rule in present:
        before = live.get(rule.renamed_from or rule.key)
        if before is not None and before.status == CREATE_FAILED:
            before = None
        leftover = leftovers.get(rule.key) if before is None else None
        if leftover is not None and leftover.status != CREATE_FAILED:
            claimed.add(leftovers.pop(rule.key).key)
        else:
            leftover = None
        after = outcome[rule.key] = _declared_rule(dialect, listener, rule, before, leftover, policy, findings)
        changes.append(Change(rule.key, before, after, rule.place, False, leftover, rule.backends is not None))

    doomed = [Change(rule.key, live[rule.key], None, rule.place) for rule in declared if _is_doomed(rule, live)]
    doomed += [Change(rule.key, rule, None, TASK) for rule in leftovers.values()]
    claimed.update(rule.key for rule in leftovers.values())
    domains = {rule.key.domain for rule in present}
    plan = Plan(listener, outcome=outcome)
    for key in sorted(live.keys() - claimed):
        if policy.purges(key, domains) and not dialect.is_permanent(key):
            doomed.append(Change(key, live[key], None, TASK, purged=True))
        else:
            outcome[key] = live[key]
            if not is_parked(key):
                plan.unmanaged.append(key)

    dialect.adjust(listener, declared, outcome, findings)
    for change in changes:
        change.after = outcome[change.key]
    plan.changes = [change for change in changes if _differs(change)] + doomed
    plan.unchanged = len(declared) - len({change.key for change in plan.changes} & {rule.key for rule in declared})
    named = {rule.key.domain for rule in declared if not rule.present}
    plan.dropped_domains = sorted(listener.empty_domains & named - domains)
    return plan


def _is_doomed(rule: Declared, live: dict[Key, Rule]) -> bool:
    return not rule.present and rule.key in live


def _differs(change: Change) -> bool:
    if change.after is change.before:
        return False
    return change.before is None or change.renames or bool(change.settings or change.backends or change.unbound)


def _leftovers(listener: Listener, declared: list[Declared]) -> dict[Key, Rule]:
    """The parked rules that belong to declared rules, by the key that they wait for."""
    if not any(map(is_parked, listener.rules)):
        return {}
    named = {rule.key for rule in declared}
    found = ((rule.key, listener.rules.get(parked(rule.key))) for rule in declared)
    return {key: rule for key, rule in found if rule and rule.key not in named}


def _declared_rule(
    dialect: Dialect,
    listener: Listener,
    rule: Declared,
    before: Rule | None,
    leftover: Rule | None,
    policy: Policy,
    findings: Findings,
) -> Rule:
    start = before or leftover
    backends = start.backends if start else {}
    if rule.backends is not None:
        backends = _declared_backends(dialect, listener, rule, backends, policy, findings)
    settings = dialect.merge(rule.key, before, rule.settings)
    if before is None:
        expected = {address: backend._replace(health=EXPECTED) for address, backend in backends.items()}
        return Rule(rule.key, settings, expected)
    if rule.key == before.key and settings is before.settings and backends == before.backends:
        return before
    return replace(before, key=rule.key, settings=settings, backends=backends)


def _declared_backends(
    dialect: Dialect, listener: Listener, rule: Declared, bound: Backends, policy: Policy, findings: Findings
) -> Backends:
    backends: Backends = {}
    weighted = []
    for named, options in (rule.backends or {}).items():
        address = named if named in bound else known_as(named, bound, listener.pool)
        if address in backends:
            findings.error(rule.place, "backends", f"{listing([named, address])} are one backend. List it once.")
        weighted += [address] if "weight" in options else []
        current = bound.get(address)
        if current is None:
            backends[address] = new_backend(dialect, listener, address, options)
        elif policy.keep_weights or options.get("weight", current.weight) == current.weight:
            backends[address] = current
        else:
            backends[address] = current._replace(weight=options["weight"])
    backends, in_vain = dialect.weighed(listener, rule.key, backends, weighted)
    if in_vain:
        findings.warn(rule.place, "backends", f"the weights of {rule.key} have no effect: {in_vain}")
    return backends


def known_as(address: Address, *known: Backends) -> Address:
    """A host that is bound by its id may be declared by its IP address."""
    for backends in known:
        if address in backends:
            break
        for other, backend in backends.items() if address.option == "ip" else ():
            if (backend.ip, other.port) == (address.host, address.port):
                return other
    return address


def new_backend(dialect: Dialect, listener: Listener, address: Address, options: Settings) -> Backend:
    weight = options.get("weight", dialect.default_weight)
    if address in listener.pool:
        return listener.pool[address]._replace(weight=weight, health=EXPECTED)
    return Backend(weight, details={name: value for name, value in options.items() if name != "weight"})
