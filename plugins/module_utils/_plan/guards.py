# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Refuses a plan that would do harm: before the first write, and again on each later read that a write rests on."""

from __future__ import annotations

from collections.abc import Sequence

from .._config.values import amount_of
from .._input.expectations import Expectation
from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.parking import is_parked
from .._model.problems import TASK, Findings, counted, listing
from .._model.rules import count_serving
from .._planning.expectations import check_expectations
from .._planning.quotas import check_quotas
from .export import describe_duplicates
from .plan import ListenerPlan, Plan
from .rule_changes import RuleChange
from .traffic import Traffic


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
        _check_duplicates(dialect, part, findings)
        _check_purge_size(part, policy, findings)
        check_quotas(dialect, part, findings)
        for change in part.rule_changes:
            _check_rule(dialect, change, policy, findings)
            _check_takeover(dialect, change, traffic, policy, findings)
        if expectations:
            check_expectations(expectations, traffic.after_in_order, findings)


def _check_rule(dialect: Dialect, change: RuleChange, policy: Policy, findings: Findings) -> None:
    if change.after is not None:
        dialect.check_written(change.before, change.after, change.place, findings)
        _check_serving(dialect, change, policy, findings)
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
    before, after = change.before, change.rule
    if before is None or is_parked(before.key) or dialect.answers_itself(after):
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
    findings.error(change.place, "min_serving", message)


def _check_purge_size(plan: ListenerPlan, policy: Policy, findings: Findings) -> None:
    purged = [change.key for change in plan.rule_changes if change.purged and not is_parked(change.key)]
    covered = sum(not is_parked(key) for key in plan.in_purge_scope)
    if len(purged) > amount_of(policy.max_purge, covered):
        of_all = f" of the {covered} that it covers" if isinstance(policy.max_purge, str) else ""
        message = (
            f"purge would delete {counted(len(purged), 'rule')}{of_all}, and max_purge is {policy.max_purge}: "
            f"{listing(purged, 100)}. Declare those that should stay, or set max_purge: {len(purged)}."
        )
        findings.error(TASK, "max_purge", message)


def _check_takeover(dialect: Dialect, change: RuleChange, traffic: Traffic, policy: Policy, findings: Findings) -> None:
    """Refuse a rule that cannot serve, if it takes requests that are served."""
    if change.after is None or dialect.serves(change.after) or not dialect.takes_requests(change.after):
        return
    move, undecided = traffic.taken_by(change)
    if move:
        loser = traffic.was_served(move.before)[0]
        message = f"{change} has no serving backend, yet takes requests such as {move.request} from {loser}."
    elif undecided:
        message = f"{change} has no serving backend, and it cannot be decided whether it takes served requests"
        message += f" ({listing(undecided)})."
    else:
        return
    if policy.min_serving and (change.declares_backends or change.before):
        findings.error(change.place, "backends", f"{message} Give it a backend, or set min_serving: 0.")
    else:
        findings.warn(change.place, "backends", f"{message} They fail until it has one.")
