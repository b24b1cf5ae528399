# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The one way to a write, for every job. 'run_pipeline' is the whole of it, in order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

from .._client import clock
from .._client.errors import CloudError
from .._input.expectations import Expectation
from .._input.policy import Policy
from .._model.listeners import Balancer, ListenerRef, Live
from .._model.problems import TASK, Findings, RefusalError, listing, refusal
from .._planning.changes import Change
from .._planning.guards import run_guards
from .._planning.plan import Plan
from .adapter import Adapter
from .applier import Applier
from .backup import write_backup
from .lock import Lock
from .schedule import Schedule
from .steps import StoppedError, stopped
from .verify import DONE, PARTIAL, PENDING, PLANNED, UNCONFIRMED, await_health, status_of
from .weights_file import WeightsFile
from .write_log import WriteLog


@dataclass(frozen=True)
class Job:
    """What an operation hands to the pipeline."""

    balancer: Balancer
    refs: list[ListenerRef]
    # Does no I/O, and may be called again.
    make_plan: Callable[[Live, Findings], Plan]
    policy: Policy
    expectations: Sequence[Expectation] = ()
    backup_file: str | None = None
    log_file: str | None = None
    weights_file: str | None = None


@dataclass
class Run:
    """What came of a job."""

    plan: Plan
    # The load balancer as it was last read.
    live: Live
    statuses: dict[Change, str]
    changed: bool = False
    backup_files: list[str] = field(default_factory=list)
    # Why the plan was not begun, or not finished.
    failure: RefusalError | StoppedError | None = None


def run_pipeline(adapter: Adapter, job: Job, findings: Findings, check_mode: bool) -> Run:
    dialect, wait_timeout = adapter.dialect, adapter.client.wait_timeout
    weights = WeightsFile(job.weights_file, dialect, wait_timeout) if job.weights_file else None

    # 1. Keep other runs on this machine out.
    lock = Lock(adapter.subject(job.balancer), wait_timeout)
    with nullcontext() if check_mode else lock:
        # 2. Read, and plan.
        live, plan = _read_and_plan(adapter, job, weights, findings)
        run = Run(plan, live, dict.fromkeys(plan.changes, PLANNED))
        try:
            # 3. Judge the plan. Check mode ends here.
            run_guards(dialect, plan, job.policy, job.expectations, findings)
            findings.raise_errors()
            if check_mode:
                run.changed = bool(plan.changes)
                return run

            if plan.changes:
                # 4. Save what a way back needs.
                log = WriteLog(job.log_file, plan, findings) if job.log_file else None
                for part in plan.listeners:
                    if job.backup_file and part.changes:
                        run.backup_files.append(write_backup(job.backup_file, dialect, part.listener, findings))
                if weights:
                    weights.save(plan)

                # 5. Write, wait, and read back.
                _carry_out(adapter, run, adapter.schedules(plan, job.policy), lock, log, findings)
        except (RefusalError, StoppedError) as failure:
            run.failure = failure
            return run

        # 6. Tidy up.
        if weights:
            _forget_restored(weights, run, findings)

    # 7. Wait for health if the job asks for it, with the lock free.
    try:
        if job.policy.wait_healthy:
            await_health(adapter, plan, run.live, findings)
    except StoppedError as failure:
        run.failure = failure
    except CloudError as error:
        run.failure = StoppedError(error, ())
    return run


def _read_and_plan(adapter: Adapter, job: Job, weights: WeightsFile | None, findings: Findings) -> tuple[Live, Plan]:
    """A rule that the service is still creating or deleting is no ground for a plan, so wait until it is done."""
    in_flux = []
    for _attempt in clock.attempts(adapter.client.wait_timeout):
        live = adapter.read(job.refs)
        if weights:
            weights.recall(live)
        found = Findings(findings.strict)
        plan = job.make_plan(live, found)
        named = [rule for part in plan.listeners for rule in part.listener.rules.values() if rule.key in part.declared]
        in_flux = [f"{rule.key} ({rule.status})" for rule in named if rule.in_flux]
        if not in_flux:
            findings.errors += found.errors
            findings.warnings += found.warnings
            return live, plan
    raise refusal("wait_timeout", f"passed while the service was still at work on {listing(in_flux)}. Run again.")


def _carry_out(
    adapter: Adapter, run: Run, schedules: list[Schedule], lock: Lock, log: WriteLog | None, findings: Findings
) -> None:
    """Run each schedule, and give its changes their statuses. Raises StoppedError at the first that falls short."""
    run.statuses = dict.fromkeys(run.statuses, PENDING)
    if log:
        for schedule in schedules:
            log.expect(schedule, run.live[schedule.ref.id])
    for schedule in schedules:
        applier = Applier(adapter, schedule, run.live[schedule.ref.id], lock, findings, log)
        stop = applier.apply()
        live = run.live[schedule.ref.id] = applier.live
        for change in schedule.changes:
            exactly = change not in schedule.left_as_stored
            status = UNCONFIRMED if change in applier.unread else status_of(change, live, exactly, stop)
            run.statuses[change] = status
            run.changed |= applier.wrote or status in (DONE, UNCONFIRMED, PARTIAL)
            if status == DONE:
                change.warn_of_read_back(live, exactly, findings)
        if stop:
            raise stop
        if not_done := [change for change in schedule.changes if run.statuses[change] != DONE]:
            text = "the listener differs from the plan, so someone else is changing it too. Run again."
            raise stopped("reading back", "ReadBackDiffers", text, not_done)


def _forget_restored(weights: WeightsFile, run: Run, findings: Findings) -> None:
    try:
        weights.forget_restored(run.live)
    except (RefusalError, CloudError) as error:
        findings.warn(TASK, (), f"the change is made, but its saved weights stay: {error}")
