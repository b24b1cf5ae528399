# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans a whole site: each balancer read once, the listeners put in order, and one id. Nothing here can write."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._apply.job import Run
from .._apply.pipeline import preview
from .._config.site import ListenerSelector
from .._http.errors import CloudError
from .._model.problems import RISKS, TASK, Findings, RefusalError, listing, refusal, shown
from .._model.rules import Key
from .._plan.plan import ListenerPlan
from .jobs import SiteJob, stray_rules
from .resolve import side_by_side

_NO_LIMIT = 1_000_000
# The risks of a write, which are none of a comparison.
_HARMS = frozenset(RISKS) - {"grammar", "quota"}


@dataclass(frozen=True)
class Outcome:
    """What came of one listener's job: a run, or the error that came before there was a plan."""

    job: SiteJob
    findings: Findings
    run: Run | None = None
    error: RefusalError | CloudError | None = None
    # The listener at which a site's run stopped before this one's turn.
    stopped_at: ListenerSelector | None = None

    @property
    def failed(self) -> bool:
        return bool(self.error or self.stopped_at or (self.run and self.run.failure))

    @property
    def plan(self) -> ListenerPlan:
        """The plan of a job on one listener, which has got that far."""
        [plan] = self.run.plan.listeners if self.run else ()
        return plan


@dataclass(frozen=True)
class Turn:
    """One listener's turn to be written to."""

    index: int
    # The rules that it must not delete yet, since another listener still redirects to them. It then gets a second turn.
    spared: frozenset[Key] = frozenset()


@dataclass(frozen=True)
class SiteRun:
    """A site's plan, or what came of applying it."""

    outcomes: tuple[Outcome, ...]
    # None unless every listener has a plan.
    plan_id: str | None = None
    turns: tuple[Turn, ...] = ()
    # What stands against the site as a whole.
    refusal: RefusalError | None = None

    @property
    def failed(self) -> bool:
        return bool(self.refusal) or any(outcome.failed for outcome in self.outcomes)


@dataclass(frozen=True)
class Drift:
    """A listener that differs from its files."""

    selector: ListenerSelector
    # Undeclared rules that the plan does not show, since no file owns them or has a rule for a purge to keep.
    strays: list[Key]


def plan_site(jobs: Sequence[SiteJob]) -> SiteRun:
    """Plan and judge every job, and put them in the order in which they can be applied."""
    reviewed = {job.job.policy.expect_plan for job in jobs} - {None}
    if len(jobs) > 1:
        # The reviewed id of several listeners is that of all together.
        jobs = [job.with_policy(replace(job.job.policy, expect_plan=None)) for job in jobs]
    outcomes = _preview_all(jobs)
    plan = SiteRun(outcomes, _plan_id(outcomes))
    if plan.failed:
        return plan
    try:
        turns = _turns(outcomes)
    except RefusalError as error:
        return replace(plan, refusal=error)
    order = list(dict.fromkeys(turn.index for turn in turns))
    turns = [replace(turn, index=order.index(turn.index)) for turn in turns]
    plan = replace(plan, outcomes=tuple(outcomes[index] for index in order), turns=tuple(turns))
    if (stale := reviewed - {plan.plan_id}) and any(outcome.run and outcome.run.changed for outcome in outcomes):
        message = (
            f"the plan is now {plan.plan_id}, not the reviewed {shown(stale.pop())}: a listener or the rules "
            "have changed since. Run in check mode again, review, and pass the new id."
        )
        return replace(plan, refusal=refusal("expect_plan", message))
    return plan


def find_drift(jobs: Sequence[SiteJob], stated_scope: str | None) -> tuple[SiteRun, list[Drift]]:
    """Compare listeners with their files. A purge with its limits lifted shows every difference."""
    scope, opened = stated_scope or "listener", []
    for job in jobs:
        purge = job.declaration.bounds_a_purge
        policy = replace(job.job.policy, purge=purge, purge_scope=scope, max_purge=_NO_LIMIT, min_serving=0)
        # A comparison overrides no hold.
        policy = replace(policy, allow=[risk for risk in policy.allow if risk != "held"])
        findings = replace(job.findings, allow=job.findings.allow | _HARMS)
        opened.append(replace(job.with_policy(policy), findings=findings))
    outcomes, drifts = _preview_all(opened), []
    for outcome in (outcome for outcome in outcomes if outcome.run and not outcome.failed):
        job, claims = outcome.job, outcome.job.declaration.scope
        staying = stray_rules(job.adapter.dialect, outcome.plan)
        strays = [] if job.declaration.bounds_a_purge else [key for key in staying if claims.reaches(key, scope, ())]
        if claims.owned and (unowned := [key for key in staying if not claims.reaches(key, scope, ())]):
            message = (
                f"no file owns or ignores {listing(unowned)} on {job.selector}. Add them to a file's owns or ignore."
            )
            outcome.findings.warn(TASK, (), message)
            strays += unowned if stated_scope == "listener" else []
        if (
            outcome.plan.changes
            or strays
            or (outcome.run and any(hold.is_drift for hold in outcome.run.held.in_the_way))
        ):
            drifts.append(Drift(job.selector, strays))
    return SiteRun(outcomes, _plan_id(outcomes)), drifts


def _preview_all(jobs: Sequence[SiteJob]) -> tuple[Outcome, ...]:
    outcomes = [Outcome(job, job.findings.copy()) for job in jobs]
    by_balancer: dict[int, list[int]] = {}
    for index, job in enumerate(jobs):
        if job.findings.errors:
            outcomes[index] = replace(outcomes[index], error=job.findings.as_refusal())
        else:
            by_balancer.setdefault(id(job.adapter), []).append(index)

    def preview_balancer(indexes: list[int]) -> None:
        own = [(jobs[index].job, outcomes[index].findings) for index in indexes]
        results: Sequence[Run | RefusalError | CloudError]
        try:
            results = preview(jobs[indexes[0]].adapter, own)
        except (RefusalError, CloudError) as error:
            results = [error] * len(indexes)
        for index, result in zip(indexes, results, strict=True):
            outcome = outcomes[index]
            outcomes[index] = (
                replace(outcome, run=result) if isinstance(result, Run) else replace(outcome, error=result)
            )

    side_by_side(preview_balancer, list(by_balancer.values()))
    return tuple(outcomes)


def _plan_id(outcomes: Sequence[Outcome]) -> str | None:
    ids = sorted((one.job.selector.provider, one.job.job.balancer.id, one.run.plan.id) for one in outcomes if one.run)
    if len(ids) < len(outcomes):
        return None
    return ids[0][2] if len(ids) == 1 else "plan-" + hashlib.sha256(json.dumps(ids).encode()).hexdigest()[:20]


def _turns(outcomes: Sequence[Outcome]) -> list[Turn]:
    """Order the listeners: a redirect is made after its target, and removed before it. Otherwise as the files are."""
    if not any(part.waits_for for one in outcomes if one.run for part in one.run.plan.listeners):
        return [Turn(index) for index in range(len(outcomes))]
    index_of = {(id(one.job.adapter), one.plan.listener.ref.port): index for index, one in enumerate(outcomes)}

    def waits_for(index: int, ports: Sequence[int]) -> set[int]:
        job = outcomes[index].job
        for port in ports:
            if (id(job.adapter), port) not in index_of:
                cause = f"{job.selector} waits for the listener on port {port}, which this run leaves out."
                raise refusal("", f"{cause} Apply that one first, or unset forward_rules_listener to apply both.")
        return {index_of[id(job.adapter), port] for port in ports} - {index}

    to_begin = {index: waits_for(index, one.plan.after_listeners) for index, one in enumerate(outcomes)}
    to_finish = {index: waits_for(index, one.plan.waits_for) for index, one in enumerate(outcomes)}
    turns: list[Turn] = []
    while to_finish:
        begun = {turn.index for turn in turns}
        whole = [Turn(index) for index, firsts in to_finish.items() if firsts <= begun]
        # Where none can do all, one does what it can, and leaves its deletes for later.
        partly = [
            Turn(index, frozenset(outcomes[index].plan.redirected_to))
            for index in to_finish
            if index not in begun and to_begin[index] <= begun
        ]
        if not (whole or partly):
            circle = "; ".join(str(outcomes[index].job.selector) for index in to_finish)
            way_out = "Leave the redirects of one of them as they are for a first apply, and change them in a second."
            raise refusal("", f"Through their redirects, these listeners each wait for another: {circle}. {way_out}")
        turns.append((whole or partly)[0])
        if whole:
            del to_finish[whole[0].index]
    return turns
