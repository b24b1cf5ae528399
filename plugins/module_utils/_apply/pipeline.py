# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The one way to a write, for every job. 'run_pipeline' is the whole of it, and 'preview' the part that only reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from .._accesslog.impact import measure_impact
from .._config.rules import Expectation
from .._config.scope import Policy
from .._holds.holds import HeldPlan, Holds
from .._http import clock, journal
from .._http.errors import CloudError, ErrorKind
from .._model.dialect import Dialect
from .._model.listeners import Listener, Live
from .._model.problems import Findings, RefusalError, listing, refusal
from .._plan.changes import (
    DONE,
    PARTIAL,
    PENDING,
    PLANNED,
    UNCONFIRMED,
    Change,
    ListenerChange,
    TlsChange,
    listener_losses,
)
from .._plan.guards import run_guards
from .._plan.plan import ListenerPlan, Plan
from .._plan.replanning import summary_of
from .._plan.risks import warn_of_risks
from .._plan.rule_changes import RuleChange
from .._store.files import require_writable
from .._store.log import check_log_file
from .._store.origin import LISTENER
from .._undo.history import made_by_earlier_try, unfinished_run
from .adapter import Adapter
from .applier import Applier
from .job import Job, Run
from .progress import WriteLog
from .recorder import Recorder
from .schedules.base import Schedule
from .session import Session
from .steps import StoppedError, stopped
from .waits import InFlight, await_health, warn_of_unhealthy


def preview(adapter: Adapter, jobs: Sequence[tuple[Job, Findings]]) -> list[Run | RefusalError]:
    """Plan and judge jobs on one balancer, from one read. It has no session, and so no way to write."""
    first_job, first_findings = jobs[0]
    InFlight(adapter, first_job.balancer).wait(first_findings, holds_lock=False)
    shared = adapter.read([ref for job, _findings in jobs for ref in job.refs])
    runs: list[Run | RefusalError] = []
    for job, findings in jobs:
        try:
            holds = adapter.holds(job.balancer, job.weights_file)
            run = _plan_and_judge(adapter, job, holds, findings, {ref.key: shared[ref.key] for ref in job.refs})
        except RefusalError as error:
            runs.append(error)
            continue
        if not run.failure:
            run.changed = bool(run.plan.changes)
            run.updates_store = _updates_store(adapter, job, holds, run)
            warn_of_unhealthy(run.plan, run.live, findings)
        runs.append(run)
    return runs


def _updates_store(adapter: Adapter, job: Job, holds: Holds, run: Run) -> bool:
    """Return whether a run has something to record, even if it has nothing to write."""
    store = adapter.store(job.balancer)
    with suppress(RefusalError):
        if holds.drains.would_change(holds.drains.own, run.held.unblocked):
            return True
    return bool(run.held.changed or unfinished_run(store, job.origin)) or store.needs_a_turn


def run_pipeline(adapter: Adapter, job: Job, findings: Findings) -> Run:
    """Carry out a job."""

    # 1. Keep other runs out, and wait for what an earlier one has left in flight.
    with Session(adapter, job.balancer, findings) as session:
        # 2. Read, plan, and lay the holds over the plan. 3. Judge it, and try the files that it needs.
        holds = adapter.holds(job.balancer, job.weights_file)
        run = _plan_in_turn(session, job, holds, findings)
        if run.failure:
            return run
        plan, recorder = run.plan, Recorder(adapter, job, holds, run, findings)
        session.progress.start()
        try:
            _refuse_if_early(plan)
            # 4. Record the run, and save what a way back needs.
            if job.log_file and plan.changes:
                session.log = WriteLog(job.log_file, plan, findings)
            recorder.begin()
            # 5. Write, wait and read back, judging each read anew. Take back what must not stay.
            _carry_out(session, job, run)
        except (RefusalError, StoppedError, CloudError) as failure:
            run.failure = StoppedError(failure, ()) if isinstance(failure, CloudError) else failure
        # 6. Record what came of it, and forget the holds that have ended.
        recorder.end(session.holds_lock)
        if run.failure:
            return run
    # 7. With the lock free, wait for health if the job asks for it, and say what is not healthy.
    try:
        if job.policy.wait_healthy:
            await_health(adapter, plan, run.live, findings, session.progress)
        warn_of_unhealthy(plan, run.live, findings)
    except (StoppedError, CloudError) as failure:
        run.failure = failure if isinstance(failure, StoppedError) else StoppedError(failure, ())
    return run


def _plan_in_turn(session: Session, job: Job, holds: Holds, findings: Findings) -> Run:
    """Plan, and claim a shared store only if there is something to do. If another machine came between, plan again."""
    adapter, found = session.adapter, findings.copy()
    run = _plan_and_judge(adapter, job, holds, found, adapter.read(job.refs))
    if not run.failure and (run.plan.changes or _updates_store(adapter, job, holds, run)) and not session.claim():
        return _plan_and_judge(adapter, job, holds, findings, adapter.read(job.refs))
    findings.add(found)
    return run


def plan_with_holds(job: Job, holds: Holds, live: Live, findings: Findings) -> HeldPlan:
    """Have the job plan, and lay the balancer's holds over that. It does not judge."""
    try:
        return holds.plan(
            live, lambda seen: job.make_plan(seen, job.policy, findings), job.origin, job.policy, findings
        )
    except RefusalError as error:
        if job.origin.job != LISTENER or error.problems[0].field != "store":
            raise
        # A certificate's renewal must not wait for the repair of a file that it has no use for.
        findings.warnings += error.problems
        plan = job.make_plan(live, job.policy, findings)
        return HeldPlan(plan, plan, {}, [], [])


def _plan_and_judge(adapter: Adapter, job: Job, holds: Holds, findings: Findings, live: Live) -> Run:
    dialect = adapter.dialect
    live, held = _plan_when_settled(adapter, job, holds, findings, live)
    plan = held.plan
    _trace(adapter, plan)
    run = Run(held, live, dict.fromkeys(plan.changes, PLANNED))
    try:
        for part in plan.listeners:
            warn_of_risks(dialect, part, job.policy, findings)
        if job.impact_options:
            run.impact = measure_impact(dialect, plan.listeners[0], job.impact_options, findings)
        hosts = {one.request.host for one in job.expectations if one.key} | (run.impact.hosts if run.impact else set())
        tried = partial(made_by_earlier_try, adapter.store(job.balancer), job.origin)
        plan = Plan(tuple(replace(one, known_hosts=frozenset(hosts), earlier_try=tried(one)) for one in plan.listeners))
        run.held = replace(held, plan=plan)
        _judge(dialect, plan, job.policy, job.expectations, findings)
        _check_files(job, plan)
        holds.drains.check(held.unblocked)
    except RefusalError as failure:
        run.failure = failure
    return run


def _trace(adapter: Adapter, plan: Plan) -> None:
    if journal.is_heard(journal.TRACE):
        journal.trace(f"plan {plan.id}: {len(plan.changes)} to change" if plan.changes else "plan: nothing to change")
        for change in plan.changes:
            journal.trace(f"planned: {journal.shown_params(change.view(), adapter.client.credentials.hide_in)}")


def _judge(
    dialect: Dialect, plan: Plan, policy: Policy, expectations: Sequence[Expectation], findings: Findings
) -> None:
    run_guards(dialect, plan, policy, expectations, findings)
    findings.raise_errors()


def _refuse_if_early(plan: Plan) -> None:
    """Refuse a plan that waits for another listener. A preview may count on what a site's other listeners will get. A write may not."""
    if ports := sorted({port for part in plan.listeners for port in part.waits_for}):
        message = (
            f"needs what the site declares for port {listing(ports)}. Apply that first, as the apply playbook does."
        )
        raise refusal("listener", message)


def _check_files(job: Job, plan: Plan) -> None:
    if job.log_file and plan.changes:
        check_log_file(job.log_file)
    if job.backup_file and plan.changes:
        require_writable("backup_file", job.backup_file)
    if job.undo_file and plan.changes:
        require_writable("undo_file", job.undo_file)


def _plan_when_settled(
    adapter: Adapter, job: Job, holds: Holds, findings: Findings, live: Live
) -> tuple[Live, HeldPlan]:
    """Make the plan. A rule that the service is still creating or deleting is no ground for a plan, so wait until it is done."""
    in_flux = []
    for attempt in clock.attempts(adapter.client.wait_timeout):
        if attempt > 1:
            live = adapter.read(job.refs)
        found = findings.fresh()
        held = plan_with_holds(job, holds, live, found)
        named = [
            rule for part in held.plan.listeners for rule in part.listener.rules.values() if rule.key in part.declared
        ]
        in_flux = [f"{rule.key} ({rule.status})" for rule in named if rule.in_flux]
        in_flux += [str(listener.ref) for listener in live.values() if listener.in_flux]
        if not in_flux:
            findings.add(found)
            return live, held
    raise refusal("wait_timeout", f"passed while the service was still at work on {listing(in_flux)}. Run again.")


def _carry_out(session: Session, job: Job, run: Run) -> None:
    """Run each schedule, and give its changes their statuses. Raises StoppedError at the first that falls short."""
    schedules = session.adapter.schedules(run.plan, job.policy)
    run.statuses = dict.fromkeys(run.statuses, PENDING)
    for schedule in schedules:
        session.expect(schedule, schedule.plan.listener)
    for schedule in schedules:
        applier = _applier(session, schedule, job.policy, job.expectations)
        # Going through a log may have taken minutes.
        waited = session.wrote or session.adapter.client.pauses or (run.impact and run.impact.lines)
        stop = applier.apply(run.live[schedule.ref.key], just_read=not waited)
        if stop and stop.way_back:
            stop.aftermath = _take_back(session, applier, stop.way_back, job.policy)
        # An upload's id must reach the result even if no read succeeded after it.
        stored = applier.live.stored | session.adapter.listener_api.ids
        run.live[schedule.ref.key] = replace(applier.live, stored=stored)
        for change in schedule.plan.changes:
            status = run.statuses[change] = applier.status_of(change, stop)
            run.changed |= session.wrote or status in (DONE, UNCONFIRMED, PARTIAL)
            if status == DONE:
                change.warn_of_read_back(applier.live, session.findings)
        if stop:
            raise stop
        if not_done := [change for change in schedule.plan.changes if run.statuses[change] != DONE]:
            text = "the listener differs from the plan, so someone else is changing it too. Run again."
            raise stopped("reading back", "ReadBackDiffers", text, not_done)
        _check_nothing_lost(session, run, schedule)


def _check_nothing_lost(session: Session, run: Run, schedule: Schedule) -> None:
    """Raise StoppedError if a rule or the listener lacks a value that the schedule's updates were to keep."""
    live = run.live[schedule.ref.key]
    losses: list[tuple[str, Change, list[str]]] = [
        (str(change), change, change.losses(live)) for change in schedule.plan.of_kind(RuleChange)
    ]
    own = [one for one in run.statuses if isinstance(one, ListenerChange | TlsChange)]
    own = [one for one in own if one.listener.ref.key == schedule.ref.key]
    if made := [one for one in own if one in schedule.plan.changes]:
        losses.append((str(live.ref), made[0], listener_losses(session.adapter.dialect, own, live)))
    for subject, change, lost in losses:
        if lost:
            text = f"{subject} is updated, but has lost {listing(lost)}. Set that again, here or in the console."
            raise stopped("reading back", "ValueLost", text, [change])


def _applier(session: Session, schedule: Schedule, policy: Policy, expectations: Sequence[Expectation]) -> Applier:
    def judge(remaining: ListenerPlan) -> None:
        # What is left of a reviewed plan has another id, and its warnings were given.
        _judge(
            session.adapter.dialect,
            Plan((remaining,)),
            replace(policy, expect_plan=None),
            expectations,
            policy.findings(),
        )

    return Applier(session, schedule, policy, judge)


def _take_back(
    session: Session,
    stopped_applier: Applier,
    way_back: Callable[[Listener], ListenerPlan],
    policy: Policy,
    may_repeat: bool = True,
) -> str:
    """Carry out the way back of a run that has stopped, and say what came of it."""
    # It waits for no health: what it binds was serving a moment ago.
    policy = replace(policy, min_healthy=0)
    try:
        session.take_turn(to_mend=True)
        stopped_applier.read()
        plan = way_back(stopped_applier.live)
        for schedule in session.adapter.schedules(Plan((plan,)), policy):
            applier = _applier(session, schedule, policy, ())
            stop = applier.apply(plan.listener, just_read=True)
            if stop and stop.way_back and may_repeat:
                # A way back can meet a dying host like any other write.
                _take_back(session, applier, stop.way_back, policy, may_repeat=False)
            stopped_applier.live = applier.live
            if stop:
                if stop.cause.kind is ErrorKind.UNKNOWN:
                    unsure = {change.key for change in applier.unread or stop.changes}
                    stopped_applier.unread.update(one for one in stopped_applier.changes if one.key in unsure)
                raise stop
    except (StoppedError, CloudError) as error:
        return f"What this run wrote could not be taken back: {error}"
    return f"Taken back: {'; '.join(map(summary_of, plan.changes))}." if plan.changes else ""
