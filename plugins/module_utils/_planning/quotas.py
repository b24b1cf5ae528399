# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks that a plan fits the service's quotas, at its end and on the way there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .._model.dialect import Dialect, Quota
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, counted, listing
from .._model.rules import Key
from .._plan.plan import ListenerPlan
from .._plan.rule_changes import RuleChange
from .changes import CREATE, DELETE


class _Use(NamedTuple):
    """How full a quota will be, in one place where it is counted."""

    quota: Quota
    limit: int
    used: int
    # The last change that adds to the count.
    change: RuleChange
    # The rules or domains that must go before the new ones fit.
    go_first: set[Key]


def limit_of(quota: Quota, listener: Listener) -> int:
    """Return a quota's limit for this listener: its account's own, or else the service's default."""
    return listener.limits.get(quota.name, quota.limit)


def must_go_first(dialect: Dialect, plan: ListenerPlan) -> frozenset[Key]:
    """Return the rules that must be deleted before anything is created."""
    deletes = [change.key for change in plan.rule_changes if change.action == DELETE]
    uses = _uses(dialect, plan) if deletes else []
    return frozenset(key for use in uses if use.go_first for key in deletes if unit_of(use.quota, key) in use.go_first)


def check_quotas(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """Refuse a plan that ends above a quota, and warn where a full one changes the order of writes."""
    if dialect.backends_quota.scope == "rule":
        _check_backends(dialect.backends_quota, plan, findings)
    else:
        _check_targets(dialect.backends_quota, plan, findings)
    for quota, limit, count, change, go_first in _uses(dialect, plan):
        if count > limit:
            subject = scope_of(quota, change.key) or f"the {quota.scope}"
            message = f"{subject} would have {count} {quota.name}, and the quota is {limit}. Remove {count - limit}."
            findings.error_if_strict(change.place, "domain" if quota.unit == "domain" else "url", message)
        elif go_first:
            message = (
                f"the quota of {limit} {quota.name} leaves no room to create first, so {listing(sorted(go_first))} "
                "will be deleted first. Those requests may fail until the new rules serve."
            )
            findings.warn(TASK, (), message)


def _check_targets(quota: Quota, plan: ListenerPlan, findings: Findings) -> None:
    listener, limit = plan.listener, limit_of(quota, plan.listener)
    new = {
        address: change
        for change in plan.rule_changes
        for address in change.backends
        if address not in listener.targets
    }
    count = len(listener.targets) + len(new) + listener.used_elsewhere.get(quota.name, 0)
    if new and count > limit:
        message = f"the load balancer would have {count} targets, and the quota is {limit}. Remove unused ones first."
        findings.error_if_strict(list(new.values())[-1].place, "backends", message)


def _check_backends(quota: Quota, plan: ListenerPlan, findings: Findings) -> None:
    limit = limit_of(quota, plan.listener)
    for change in plan.rule_changes:
        count = len(change.rule.backends)
        if count > max(limit, len(change.old_backends)):
            message = f"{change} would have {counted(count, 'backend')}, and the quota is {limit} a rule. Use fewer."
            findings.error_if_strict(change.place, "backends", message)
        elif change.backends and count <= limit < count + len(change.leaving):
            message = f"the quota of {limit} backends forces some of {change} to be unbound before others are bound."
            findings.warn(change.place, "backends", message)


def _units(dialect: Dialect, quota: Quota, keys: Iterable[Key]) -> dict[str, set[Key]]:
    """Return what counts against a quota, for each place in which it is counted. A domain is a key without a url."""
    units: dict[str, set[Key]] = defaultdict(set)
    for key in keys:
        if not dialect.is_permanent(key):
            units[scope_of(quota, key)].add(unit_of(quota, key))
    return units


def scope_of(quota: Quota, key: Key) -> str:
    """Return the domain in which a rule counts against a quota; empty unless the quota is per domain."""
    return key.domain if quota.scope == "domain" else ""


def unit_of(quota: Quota, key: Key) -> Key:
    """Return what a rule counts as: itself, or its domain."""
    return key if quota.unit == "rule" else Key(key.domain, "")


def _uses(dialect: Dialect, plan: ListenerPlan) -> Iterator[_Use]:
    """Yield each quota of rules or domains, wherever the plan adds to it."""
    creates = [change for change in plan.rule_changes if change.action == CREATE]
    deletes = [change for change in plan.rule_changes if change.action == DELETE]
    if not creates:
        return
    for quota in dialect.quotas:
        limit, elsewhere = limit_of(quota, plan.listener), plan.listener.used_elsewhere.get(quota.name, 0)
        empty_domains = plan.listener.empty_domains - plan.dropped_domains
        empty = [Key(domain, "") for domain in empty_domains if quota.unit == "domain"]
        now, final = (_units(dialect, quota, [*empty, *rules]) for rules in (plan.listener.rules, plan.outcome))
        going = _units(dialect, quota, (change.key for change in deletes))
        serving = {unit_of(quota, change.key) for change in deletes if dialect.serves(change.rule)}
        adding = [change for change in creates if unit_of(quota, change.key) not in now[scope_of(quota, change.key)]]
        for scope, last in {scope_of(quota, change.key): change for change in adding}.items():
            count = len(final[scope]) + elsewhere
            idle_first = sorted(going[scope] - final[scope], key=lambda unit: (unit in serving, unit))
            excess = max(0, count + len(idle_first) - limit) if count <= limit else 0
            yield _Use(quota, limit, count, last, set(idle_first[:excess]))
            # What goes first for one quota makes room under the next too.
            deletes = [change for change in deletes if unit_of(quota, change.key) not in idle_first[:excess]]
