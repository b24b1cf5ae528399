# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Whether a plan fits the service's quotas, at its end and on the way there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from .._model.dialect import BACKENDS_QUOTA, Dialect, Quota
from .._model.problems import TASK, Findings, counted, listing
from .._model.rules import Key, Listener
from .plan import CREATE, DELETE, Change, Plan


def backends_limit(dialect: Dialect, listener: Listener) -> int:
    return listener.limits.get(BACKENDS_QUOTA, dialect.most_backends)


def check_quotas(dialect: Dialect, plan: Plan, findings: Findings) -> None:
    """Report what cannot fit, and mark the deletes that must come first."""
    (_check_pool if dialect.pooled else _check_backends)(dialect, plan, findings)
    creates = [change for change in plan.changes if change.action == CREATE]
    for quota in dialect.quotas if creates else ():
        _check(dialect, quota, plan, creates, findings)


def _check_pool(dialect: Dialect, plan: Plan, findings: Findings) -> None:
    listener = plan.listener
    new = {a: change for change in plan.changes if change.after for a in change.backends if a not in listener.pool}
    count = len(listener.pool) + len(new) + listener.used_elsewhere.get(BACKENDS_QUOTA, 0)
    if new and count > (limit := backends_limit(dialect, listener)):
        message = f"the load balancer would have {count} targets, and the quota is {limit}. Remove unused ones first."
        findings.waivable(list(new.values())[-1].place, "backends", message)


def _check_backends(dialect: Dialect, plan: Plan, findings: Findings) -> None:
    limit = backends_limit(dialect, plan.listener)
    for change in plan.changes:
        if change.after is None or not change.backends:
            continue
        count, bound = len(change.after.backends), len(change.before.backends if change.before else ())
        if count > max(limit, bound):
            message = f"{change.key} would have {counted(count, 'backend')}, and the quota is {limit} a rule."
            findings.waivable(change.place, "backends", f"{message} Use fewer.")
        elif count <= limit < count + len(change.unbound):
            message = (
                f"the quota of {limit} backends forces some of {change.key} to be unbound before others are bound."
            )
            findings.warn(change.place, "backends", message)


def _units(dialect: Dialect, quota: Quota, keys: Iterable[Key]) -> dict[str, set[Key]]:
    """What counts against a quota, for each place in which it is counted. A domain is a key without a url."""
    units: dict[str, set[Key]] = defaultdict(set)
    for key in keys:
        if not dialect.is_permanent(key):
            units[scope_of(quota, key)].add(unit_of(quota, key))
    return units


def scope_of(quota: Quota, key: Key) -> str:
    return key.domain if quota.scope == "domain" else ""


def unit_of(quota: Quota, key: Key) -> Key:
    return key if quota.unit == "rule" else Key(key.domain, "")


def _check(dialect: Dialect, quota: Quota, plan: Plan, creates: list[Change], findings: Findings) -> None:
    listener = plan.listener
    limit = listener.limits.get(quota.name, quota.limit)
    elsewhere = listener.used_elsewhere.get(quota.name, 0)
    empty = listener.empty_domains.difference(plan.dropped_domains) if quota.unit == "domain" else set()
    staying = [Key(domain, "") for domain in empty] + list(plan.outcome)
    deletes = [change for change in plan.changes if change.action == DELETE and change.key not in plan.deleted_first]
    final, going = _units(dialect, quota, staying), _units(dialect, quota, (change.key for change in deletes))
    now = _units(dialect, quota, [*listener.rules, *(Key(domain, "") for domain in empty)])
    last_new = {scope_of(quota, c.key): c for c in creates if unit_of(quota, c.key) not in now[scope_of(quota, c.key)]}
    for scope, change in last_new.items():
        count = len(final[scope]) + elsewhere
        if count > limit:
            subject = scope or f"the {quota.scope}"
            message = f"{subject} would have {count} {quota.name}, and the quota is {limit}. Remove {count - limit}."
            findings.waivable(change.place, "domain" if quota.unit == "domain" else "url", message)
        elif (excess := count + len(going[scope] - final[scope]) - limit) > 0:
            serving = {unit_of(quota, change.key) for change in deletes if dialect.serves(change.rule)}
            first = set(sorted(going[scope] - final[scope], key=lambda unit: (unit in serving, unit))[:excess])
            plan.deleted_first.update(change.key for change in deletes if unit_of(quota, change.key) in first)
            message = (
                f"the quota of {limit} {quota.name} leaves no room to create first, so {listing(sorted(first))} "
                "will be deleted first. Those requests may fail until the new rules serve."
            )
            findings.warn(TASK, (), message)
