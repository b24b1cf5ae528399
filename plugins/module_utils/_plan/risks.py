# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Warns of what the user should know of a plan, though nothing refuses it."""

from __future__ import annotations

from collections import Counter

from .._config.scope import Policy
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import CREATE_FAILED, DELETE_FAILED, Key, is_parked
from .._routing.classes import ProofState
from .changes import DELETE, TargetChange
from .plan import ListenerPlan
from .replanning import changed_probe, missing_health
from .rule_changes import RuleChange
from .traffic import Traffic, warn_of_overlaps


def warn_of_risks(dialect: Dialect, plan: ListenerPlan, policy: Policy, findings: Findings) -> None:
    """Add every warning about a listener's plan to the findings."""
    traffic = Traffic(dialect, plan)
    warn_if_stopped(plan.listener, findings)
    if traffic.anything_serves:
        _warn_of_deletes(dialect, plan, traffic, findings)
    if traffic.anything_serves and policy.purge:
        _warn_of_total_purge(dialect, plan, findings)
    for change in plan.rule_changes:
        _warn_of_health(change, policy, findings)
    arriving = {change.key: change.place for change in plan.rule_changes if change.arrives}
    if any(dialect.shape(plan.outcome[key]).ordered for key in arriving):
        warn_of_overlaps(traffic.after, arriving, findings)
    _warn_of_leftovers(plan, findings)


def warn_if_stopped(listener: Listener, findings: Findings) -> None:
    """Warn of a listener that serves nothing, whatever its rules say."""
    if listener.stopped:
        findings.warn(TASK, (), f"the listener {listener.ref} is stopped, and serves nothing: {listener.stopped}.")


def _warn_of_total_purge(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    serving = [key for key in plan.in_purge_scope if dialect.may_serve(plan.listener.rules[key]) and not is_parked(key)]
    if serving and {change.key for change in plan.rule_changes if change.purged}.issuperset(serving):
        message = (
            f"removes every serving rule that it covers: {listing(serving)}. Check that these are the right rules."
        )
        findings.warn(TASK, "purge", message)


def _warn_of_health(change: RuleChange, policy: Policy, findings: Findings) -> None:
    if change.before is None or change.after is None:
        return
    if idle := missing_health(change, change.before, change.after.backends, False, policy):
        message = (
            f"serving backends leave {change} only once enough declared ones serve, so the run will wait for {idle}. "
            "Repair them, or say with min_healthy how many are enough."
        )
        findings.warn(change.place, "backends", message)
    if change.joining and change.leaving and (probe := changed_probe(change, change.before)):
        message = (
            f"the old backends of {change} are probed the new way too, until they leave. If they fail that probe, "
            "nothing serves until the new ones are healthy. Let both answer it first."
        )
        findings.warn(change.place, next(iter(probe)), message)


def _warn_of_deletes(dialect: Dialect, plan: ListenerPlan, traffic: Traffic, findings: Findings) -> None:
    """Warn where a deleted rule's requests go to a rule that does not serve, or fail on the way."""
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
        inquiry = ProofState()
        successors: dict[Key, str] = {}
        for move in traffic.of(change, inquiry):
            if move.after.key:
                successors.setdefault(move.after.key, move.request)
        idle = [key for key in successors if not (traffic.serves_after(key) or traffic.is_closed_after(key))]
        if idle:
            message = f"requests of {change.key}, such as {successors[idle[0]]}, go to {idle[0]}, which does not serve."
            findings.warn(change.place, (), message)
        elif inquiry.undecided:
            message = f"cannot decide where all requests of {change.key} go ({listing(inquiry.undecided)})."
            findings.warn(change.place, (), message)
        elif leaves_gap and successors:
            del going[change.key.domain]
            message = (
                f"the rules of {change.key.domain} go one at a time, and {min(successors)} takes over only after the "
                "last. Until then, requests for the paths that are gone get 404."
            )
            findings.warn(change.place, (), message)


def _warn_of_leftovers(plan: ListenerPlan, findings: Findings) -> None:
    """Warn of what earlier runs left half done, and this plan does not finish."""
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

    if not plan.listener.unfinished_targets:
        return
    named = {address for rule in plan.outcome.values() for address in rule.backends}
    removed = {change.address for change in plan.of_kind(TargetChange)}
    for address in sorted(set(plan.listener.unfinished_targets) - named - removed):
        way_out = "Declare it in a rule, or remove it with the backend module and state: absent."
        findings.warn(TASK, (), f"{address} is a target that an interrupted run added, and no rule names it. {way_out}")
