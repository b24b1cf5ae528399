# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Applies a whole site, one listener after another, each through the pipeline."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from .._apply.job import Run
from .._apply.pipeline import plan_with_holds, run_pipeline
from .._config.scope import Policy
from .._config.site import ListenerSelector
from .._http.errors import CloudError
from .._model.listeners import Live
from .._model.problems import TASK, Findings, RefusalError
from .._model.rules import Key
from .._plan.changes import PENDING, CertificateUpload
from .._plan.plan import Plan
from .._undo import history
from .jobs import SiteJob
from .plan import Outcome, SiteRun, plan_site


def apply_site(jobs: Sequence[SiteJob]) -> SiteRun:
    """Write what the jobs declare, up to the first failure. If any listener's plan is refused, nothing is written."""
    jobs = _as_one_run(list(map(_needing_keys, jobs)))
    if len(jobs) == 1:
        # The pipeline plans under the lock, and one listener has no other to wait for.
        outcome = _apply(jobs[0])
        return SiteRun((outcome,), outcome.run.plan.id if outcome.run else None)
    plan = plan_site(jobs)
    if plan.failed:
        return plan
    done: dict[int, Outcome] = {}
    stopped_at = None
    for turn in plan.turns:
        planned = plan.outcomes[turn.index]
        if not (planned.plan.changes or (planned.run and planned.run.updates_store)):
            continue
        if turn.index in done:
            done[turn.index] = _apply_the_rest(planned, done[turn.index])
        else:
            done[turn.index] = _apply_first_turn(planned, turn.spared)
        if done[turn.index].failed:
            stopped_at = planned.job.selector
            break
    for job in () if stopped_at else jobs:
        with suppress(RefusalError, CloudError):  # the runs have warned of a store that cannot be written
            store = job.adapter.store(job.job.balancer)
            history.mark_finished(store, job.job.origin.run_id, job.job.origin.takes_back)
            store.publish()
    outcomes = [_with_what_is_left(planned, done.get(index), stopped_at) for index, planned in enumerate(plan.outcomes)]
    return replace(plan, outcomes=tuple(outcomes))


def _as_one_run(jobs: Sequence[SiteJob]) -> list[SiteJob]:
    """Give the jobs one run id: that of the run which they finish, or a new one."""
    earlier = (
        job.job.origin.run_id or history.unfinished_run(job.adapter.store(job.job.balancer), job.job.origin)
        for job in jobs
    )
    run_id = next(filter(None, earlier), "") or history.new_run_id()
    providers = sorted({job.selector.provider for job in jobs})
    return [job.with_origin(run_id=run_id, providers=providers, goes_on=len(jobs) > 1) for job in jobs]


def _needing_keys(job: SiteJob) -> SiteJob:
    """Make a job refuse an upload that lacks its private key. A preview does without."""

    def make_plan(live: Live, policy: Policy, findings: Findings) -> Plan:
        plan = job.job.make_plan(live, policy, findings)
        for change in plan.changes:
            if isinstance(change, CertificateUpload) and (one := change.certificate).why_no_key:
                findings.error(TASK, "certificates", f"{one} needs its private key to be uploaded: {one.why_no_key}")
        return plan

    return replace(job, job=replace(job.job, make_plan=make_plan))


def _apply(job: SiteJob) -> Outcome:
    findings = job.findings.copy()
    try:
        findings.raise_errors()
        return Outcome(job, findings, run_pipeline(job.adapter, job.job, findings))
    except (RefusalError, CloudError) as error:
        return Outcome(job, findings, error=error)


def _apply_first_turn(planned: Outcome, spared: frozenset[Key]) -> Outcome:
    """Apply exactly what was planned, less the deletes that must wait."""
    job = planned.job.job
    policy, plan = replace(job.policy, spared=spared), Plan((planned.plan,))
    if spared and planned.run:
        holds = planned.job.adapter.holds(job.balancer, job.weights_file)
        plan = plan_with_holds(replace(job, policy=policy), holds, planned.run.live, Findings()).plan
    return _apply(planned.job.with_policy(replace(policy, expect_plan=plan.id)))


def _apply_the_rest(planned: Outcome, first: Outcome) -> Outcome:
    """Carry out the deletes that had to wait, and report both turns as one run."""
    job, rest = planned.job.job, _plan_left(planned, first)
    # The backup of the first turn has the listener as it was.
    job = replace(
        job, policy=replace(job.policy, expect_plan=rest.id), backup_file=None, keeps_backup=False, impact_options=None
    )
    second = _apply(replace(planned.job, job=job))
    first.findings.add(second.findings)
    if not (first.run and second.run):
        return replace(first, error=second.error)
    return replace(first, run=_joined(first.run, second.run))


def _plan_left(planned: Outcome, first: Outcome) -> Plan:
    tried = {change.fingerprint() for change in first.plan.changes}
    left = tuple(change for change in planned.plan.changes if change.fingerprint() not in tried)
    return Plan((replace(planned.plan, changes=left),))


def _joined(first: Run, second: Run) -> Run:
    [before], [after] = first.plan.listeners, second.plan.listeners
    whole = replace(before, changes=before.changes + after.changes, outcome=after.outcome)
    statuses, failure = first.statuses | second.statuses, first.failure or second.failure
    return replace(
        first, held=replace(first.held, plan=Plan((whole,))), live=second.live, statuses=statuses, failure=failure
    )


def _with_what_is_left(planned: Outcome, done: Outcome | None, stopped_at: ListenerSelector | None) -> Outcome:
    """Mark as pending the changes whose turn never came."""
    if not (stopped_at and planned.run and planned.plan.changes):
        return done or planned
    if done is None:
        pending = replace(planned.run, statuses=dict.fromkeys(planned.run.statuses, PENDING), changed=False)
        return replace(planned, run=pending, stopped_at=stopped_at)
    if done.failed or not done.run or not (rest := _plan_left(planned, done)).changes:
        return done
    run = _joined(done.run, Run(replace(done.run.held, plan=rest), done.run.live, dict.fromkeys(rest.changes, PENDING)))
    return replace(done, run=run, stopped_at=stopped_at)
