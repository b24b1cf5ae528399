# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Judges a plan before the first write: what refuses it, and what the user should know of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from .._input.expectations import Expectation
from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.parking import is_parked
from .._model.problems import TASK, Findings, counted, listing
from .._model.rules import CREATE_FAILED, DELETE_FAILED, count_serving
from .._routing.router import Router
from .changes import CREATE, DELETE, RuleChange
from .export import describe_duplicates
from .moves import Traffic
from .overlaps import warn_of_overlaps
from .plan import ListenerPlan, Plan
from .quotas import check_quotas


def run_guards(
    dialect: Dialect, plan: Plan, policy: Policy, expectations: Sequence[Expectation], findings: Findings
) -> None:
    """Every guard, for every job."""
    if plan.changes and policy.expect_plan not in (None, plan.id):
        message = (
            f"the plan is now {plan.id}, not the reviewed '{policy.expect_plan}': the listener or the rules have "
            "changed since. Run in check mode again, review, and pass the new plan_id."
        )
        findings.error(TASK, "expect_plan", message)
    for part in plan.listeners:
        traffic = Traffic(dialect, part)
        _check_duplicates(dialect, part, findings)
        _check_purge_size(part, policy, findings)
        check_quotas(dialect, part, findings)
        for change in part.rule_changes:
            _check_rule(dialect, change, policy, findings)
        if any(map(dialect.serves, part.listener.rules.values())):
            _check_takeovers(dialect, part, traffic, policy, findings)
            _warn_of_deletes(dialect, part, traffic, findings)
        arriving = {
            change.key: change.place for change in part.rule_changes if change.action == CREATE or change.renames
        }
        if any(dialect.shape(part.outcome[key]).ordered for key in arriving):
            warn_of_overlaps(traffic.after, arriving, findings)
        _warn_of_leftovers(part, findings)
        if expectations:
            check_expectations(expectations, traffic.after, findings)


def _check_rule(dialect: Dialect, change: RuleChange, policy: Policy, findings: Findings) -> None:
    if change.after is not None:
        dialect.check_written(change.before, change.after, change.place, findings)
        _check_serving(dialect, change, policy, findings)
    elif change.rule.undeletable_reason or dialect.is_permanent(change.key):
        reason = change.rule.undeletable_reason or "the service keeps it on every listener. Remove the entry."
        findings.error(change.place, (), f"{change} cannot be deleted: {reason}")


def _check_duplicates(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """A job may not pick among rules that share a key."""
    changed = {change.key for change in plan.rule_changes}
    for key, duplicates in plan.listener.duplicates.items():
        message = describe_duplicates(dialect, key, duplicates)
        if key in plan.declared or key in changed:
            findings.error(TASK, (), f"{message} Remove all but one in the console; this task will not pick.")
        else:
            findings.warn(TASK, (), message)


def _check_serving(dialect: Dialect, change: RuleChange, policy: Policy, findings: Findings) -> None:
    before, after = change.before, change.rule
    if before is None or dialect.answers_itself(after):
        return
    had, left = max(count_serving(before.backends), dialect.answers_itself(before)), count_serving(after.backends)
    if policy.too_few(had, left):
        idle = [f"{address} is {b.health}" for address, b in after.backends.items() if b.in_rotation and not b.serving]
        message = (
            f"{change.key} would go from {counted(had, 'serving backend')} to {left}"
            f"{f' ({listing(idle)})' if idle else ''}, and min_serving is {policy.min_serving}. "
            "Bring another backend into service first, or lower min_serving."
        )
        findings.error(change.place, "min_serving", message)


def _check_purge_size(plan: ListenerPlan, policy: Policy, findings: Findings) -> None:
    purged = [change.key for change in plan.rule_changes if change.purged and not is_parked(change.key)]
    if len(purged) > policy.max_purge:
        message = (
            f"purge would delete {counted(len(purged), 'rule')}, and max_purge is {policy.max_purge}: "
            f"{listing(purged, 100)}. Declare those that should stay, or set max_purge: {len(purged)}."
        )
        findings.error(TASK, "max_purge", message)


def _check_takeovers(
    dialect: Dialect, plan: ListenerPlan, traffic: Traffic, policy: Policy, findings: Findings
) -> None:
    """A rule that arrives takes requests from others: can it serve them, and can it be made ready first?"""
    known_domains = {key.domain for key in plan.listener.rules} | plan.listener.empty_domains
    for change in plan.rule_changes:
        if change.after is None or not traffic.reroutes(change):
            continue
        if change.key.domain not in known_domains:
            known_domains.add(change.key.domain)
            _warn_of_new_domain(change, traffic, findings)
        if dialect.serves(change.after) or not dialect.takes_requests(change.after):
            continue
        move = traffic.taken_by(change)
        if move is None:
            continue
        loser = traffic.was_served(move.before)[0]
        message = f"{change.key} has no serving backend, yet takes requests such as {move.request} from {loser}."
        if policy.min_serving and (change.declares_backends or change.before):
            findings.error(change.place, "backends", f"{message} Give it a backend, or set min_serving: 0.")
        else:
            findings.warn(change.place, "backends", f"{message} They fail until it has one.")


def _warn_of_new_domain(change: RuleChange, traffic: Traffic, findings: Findings) -> None:
    for move in traffic.of(change):
        if losers := [key for key in traffic.was_served(move.before) if key.domain != change.key.domain]:
            takes = "takes" if move.before.certain else "may take"
            message = (
                f"the new domain {change.key.domain} {takes} over requests such as {move.request} from {losers[0]}. "
                "The service switches all its paths with its first rule, so they may fail until its rules serve."
            )
            findings.warn(change.place, "domain", message)
            return


def _warn_of_deletes(dialect: Dialect, plan: ListenerPlan, traffic: Traffic, findings: Findings) -> None:
    """Where do a deleted rule's requests go, and are they served on the way?"""
    deletes = [change for change in plan.rule_changes if change.action == DELETE]
    if not deletes or not plan.outcome:
        return
    staying = {key.domain for key in plan.outcome}
    going = Counter(change.key.domain for change in deletes if change.key.domain not in staying)
    some_are_idle = not all(map(dialect.serves, plan.outcome.values()))
    for change in deletes:
        leaves_gap = going[change.key.domain] > 1 and not dialect.deletes_domain_at_once
        if not dialect.serves(change.rule) or not (leaves_gap or some_are_idle):
            continue
        move = next((move for move in traffic.of(change) if change.key in move.before.keys and move.after.key), None)
        if move is None or move.after.key is None:
            continue
        if move.after.key not in plan.outcome or not dialect.serves(plan.outcome[move.after.key]):
            message = f"requests of {change.key}, such as {move.request}, go to {move.after.key}, which does not serve."
            findings.warn(change.place, (), message)
        elif leaves_gap:
            del going[change.key.domain]
            message = (
                f"the rules of {change.key.domain} go one at a time, and {move.after.key} takes over only after the "
                "last. Until then, requests for the paths that are gone get 404."
            )
            findings.warn(change.place, (), message)


def _warn_of_leftovers(plan: ListenerPlan, findings: Findings) -> None:
    """What earlier runs left half done, and this plan does not finish."""
    for key, rule in plan.outcome.items():
        if is_parked(key):
            way_out = "The task that declares its rule finishes it, and a purge of its domain removes it."
            findings.warn(TASK, (), f"{key} is a new rule that an interrupted run left parked. {way_out}")
        elif rule.status in (CREATE_FAILED, DELETE_FAILED):
            findings.warn(TASK, (), f"{key} has the status {rule.status}. Declare it absent to remove it.")
    used = {key.domain for key in plan.outcome}.union(plan.dropped_domains)
    for domain in sorted(plan.listener.empty_domains - used):
        way_out = "To remove it, declare any path of it with state: absent."
        findings.warn(TASK, (), f"the domain {domain} has no paths, so its requests may get 404. {way_out}")


def check_expectations(expectations: Sequence[Expectation], router: Router, findings: Findings) -> None:
    for place, url, request, key in expectations:
        route = router.route(request)
        if route.certain and route.key == key:
            continue
        servers = " or ".join(str(candidate or "no rule") for candidate in route.keys)
        if route.certain:
            message = f"{url} would be served by {servers}, not by {key}. {route.explain()}"
        else:
            message = f"cannot tell whether {url} would be served by {key}; it may go to {servers}. {route.explain()}"
        findings.error(place, "request", f"{message} Change the rules, or this expectation.")
