# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Refuses a plan that would do harm: before the first write, and again on each later read that a write rests on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._config.rules import Expectation
from .._config.scope import Policy
from .._config.values import amount_of
from .._model.dialect import Dialect, Quota
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, counted, listing
from .._model.rules import Key, count_serving, is_parked
from .._routing.proofs import routes_under
from .._routing.router import Route, Router
from .changes import CREATE, DELETE
from .client_cas import check_client_certificates
from .export import describe_duplicates
from .plan import ListenerPlan, Plan
from .regex_guards import check_regexes
from .request_guards import check_requests
from .rule_changes import RuleChange
from .traffic import Traffic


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
    for quota, limit, count, change, _go_first in _uses(dialect, plan):
        if count > limit:
            subject = scope_of(quota, change.key) or f"the {quota.scope}"
            message = f"{subject} would have {count} {quota.name}, and the quota is {limit}. Remove {count - limit}."
            findings.risk("quota", change.place, "domain" if quota.unit == "domain" else "url", message)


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
        findings.risk("quota", list(new.values())[-1].place, "backends", message)


def _check_backends(quota: Quota, plan: ListenerPlan, findings: Findings) -> None:
    limit = limit_of(quota, plan.listener)
    for change in plan.rule_changes:
        count = len(change.rule.backends)
        if count > max(limit, len(change.old_backends)):
            message = f"{change} would have {counted(count, 'backend')}, and the quota is {limit} a rule. Use fewer."
            findings.risk("quota", change.place, "backends", message)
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
        serving = {
            unit_of(quota, change.key)
            for change in deletes
            if dialect.serves(change.rule) and not is_parked(change.key)
        }
        adding = [change for change in creates if unit_of(quota, change.key) not in now[scope_of(quota, change.key)]]
        for scope, last in {scope_of(quota, change.key): change for change in adding}.items():
            count = len(final[scope]) + elsewhere
            idle_first = sorted(going[scope] - final[scope], key=lambda unit: (unit in serving, unit))
            excess = max(0, count + len(idle_first) - limit) if count <= limit else 0
            yield _Use(quota, limit, count, last, set(idle_first[:excess]))
            # What goes first for one quota makes room under the next too.
            deletes = [change for change in deletes if unit_of(quota, change.key) not in idle_first[:excess]]


def check_expectations(expectations: Sequence[Expectation], router: Router, findings: Findings) -> None:
    """Refuse each expectation that the router does not surely meet."""
    for expectation in expectations:
        place, option, url, request, key = expectation
        fault = (
            _fault_under(expectation, router) if option == "prefix" else _route_fault(url, router.route(request), key)
        )
        if fault:
            findings.error(place, option, f"{fault} Change the rules, or this expectation.")


def _route_fault(subject: str, route: Route, key: Key | None) -> str:
    """Return what is wrong with one request's route; empty if nothing is."""
    if route.certain and route.key == key:
        return ""
    servers = " or ".join(str(candidate or "no rule") for candidate in route.keys)
    if key not in route.keys:
        instead = f"not by {key}" if key else "and is expected to be unserved"
        return f"{subject} would be served by {servers}, {instead}. {route.explain()}"
    wanted = f"served by {key}" if key else "unserved"
    return f"cannot tell whether {subject} would be {wanted}; it may go to {servers}. {route.explain()}"


def _fault_under(expectation: Expectation, router: Router) -> str:
    """Return a counter-example under a prefix, a sure one if there is any; or why nothing is proven."""
    key = expectation.key
    routes, undecided = routes_under(router, expectation.request)
    for url, route in sorted(routes, key=lambda found: (key in found[1].keys, not found[1].certain, len(found[0]))):
        if fault := _route_fault(f"{url}, which is under {expectation.url},", route, key):
            return fault
    if undecided:
        wanted = f"served by {key}" if key else "unserved"
        reasons = "; ".join(map(str, undecided))
        return f"cannot tell whether every request under {expectation.url} would be {wanted}. Undecided: {reasons}."
    return ""


def run_guards(
    dialect: Dialect, plan: Plan, policy: Policy, expectations: Sequence[Expectation], findings: Findings
) -> None:
    """Run every guard on a plan, and add its refusals to the findings. Every job goes through here."""
    if plan.changes and policy.expect_plan is not None and policy.expect_plan != plan.id:
        message = (
            f"the plan is now {plan.id}, not the reviewed '{policy.expect_plan}': the listener or the rules have "
            "changed since. Run in check mode again, review, and pass the new plan_id."
        )
        findings.error(TASK, "expect_plan", message)
    for part in plan.listeners:
        traffic = Traffic(dialect, part)
        if part.changes:
            dialect.check_owner(part.listener, findings)
        _check_duplicates(dialect, part, findings)
        _check_purge_size(part, policy, findings)
        check_quotas(dialect, part, findings)
        for change in part.rule_changes:
            _check_rule(dialect, change, findings)
            if change.key not in part.closed and change.key not in part.restored:
                _check_serving(dialect, change, policy, findings)
        judged = _without_restored(part)
        check_requests(dialect, judged, traffic if judged is part else Traffic(dialect, judged), expectations, findings)
        check_client_certificates(dialect, part, findings)
        check_regexes(dialect, part, findings)
        if expectations:
            check_expectations(expectations, traffic.after_in_order, findings)


def _without_restored(plan: ListenerPlan) -> ListenerPlan:
    """Leave out the changes that put a rule back as closed or empty. Rolling back asks for its requests to end."""
    keys = plan.restored & {change.key for change in plan.rule_changes}
    if not keys:
        return plan
    changes = tuple(change for change in plan.changes if change.key not in keys)
    return replace(plan, changes=changes, closed=plan.closed | keys)


def _check_rule(dialect: Dialect, change: RuleChange, findings: Findings) -> None:
    if change.after is not None:
        dialect.check_written(change.before, change.after, change.place, findings)
        for address, backend in change.backends.items():
            if address not in change.bound_before and (fault := dialect.binding_fault(change.listener, backend)):
                findings.error(change.place, "backends", f"{address} {fault}")
    elif change.rule.undeletable_reason or dialect.is_permanent(change.key):
        reason = change.rule.undeletable_reason or "the service keeps it on every listener. Remove the entry."
        findings.error(change.place, (), f"{change} cannot be deleted: {reason}")


def _check_duplicates(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """Refuse work on rules that share a key, since a job may not pick among them. Others get a warning."""
    changed = {change.key for change in plan.rule_changes}
    for key, duplicates in plan.listener.duplicates.items():
        message = describe_duplicates(dialect, key, duplicates)
        if key in plan.declared or key in changed:
            findings.error(TASK, (), f"{message} Remove all but one in the console; this task will not pick.")
        else:
            findings.warn(TASK, (), message)


def _check_serving(dialect: Dialect, change: RuleChange, policy: Policy, findings: Findings) -> None:
    """Refuse to leave a rule with too few backends that surely serve.

    It keeps min_serving of them, or as many as may be serving now.
    """
    if change.replaces:
        change = replace(change, before=change.replaces, leftover=None)
    before, after = change.before, change.rule
    if before is None or change.after is None or is_parked(before.key) or dialect.answers_itself(after):
        return
    if not change.taken_from(before) and not dialect.answers_itself(before):
        return
    had = max(sum(backend.may_be_serving for backend in before.backends.values()), 1)
    left = count_serving(after.backends)
    if left >= min(policy.min_serving, had):
        return
    idle = [
        f"{address} is {one.health}" for address, one in after.backends.items() if one.in_rotation and not one.serving
    ]
    # A rule that answers by itself counts as one backend.
    surely_had = max(count_serving(before.backends), int(dialect.answers_itself(before)))
    unsure = ", counting those of unknown health," if had > surely_had else ""
    why = f" ({listing(idle)})" if idle else ""
    message = (
        f"{change} would go from {counted(had, 'serving backend')}{unsure} to {left}{why}, "
        f"and min_serving is {policy.min_serving}. Bring another backend into service first, or lower min_serving."
    )
    if left:
        findings.error(change.place, "min_serving", message)
    else:
        findings.risk("unserved", change.place, "min_serving", message)


def _check_purge_size(plan: ListenerPlan, policy: Policy, findings: Findings) -> None:
    purged = plan.purged
    covered = sum(not is_parked(key) for key in plan.in_purge_scope)
    if len(purged) > amount_of(policy.max_purge, covered):
        of_all = f" of the {covered} that it covers" if isinstance(policy.max_purge, str) else ""
        message = (
            f"purge would delete {counted(len(purged), 'rule')}{of_all}, and max_purge is {policy.max_purge}: "
            f"{listing(purged, 100)}. Declare those that should stay, or set max_purge: {len(purged)}."
        )
        findings.error(TASK, "max_purge", message)
