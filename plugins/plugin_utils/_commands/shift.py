# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of a release: plan the shift, move a share, watch the new pool, and return all requests."""

from __future__ import annotations

from dataclasses import replace

from ...module_utils._config.pools import TOLERANCE, Percentage
from ...module_utils._config.values import Integer, ListOf, Record, Text
from ...module_utils._holds.shifts import shifts_of
from ...module_utils._http import clock
from ...module_utils._model.problems import TASK, Findings, listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._model.settings import Setting
from ...module_utils._shift.weights import uses_pool
from ...module_utils._site.apply import apply_site
from ...module_utils._site.jobs import RulesJobs, RulesOptions, SiteJob
from ...module_utils._site.plan import SiteRun, plan_site
from ...module_utils._site.resolve import Target, resolve
from ...module_utils._site.shift import shifted_rules, watch_new_pool
from ...module_utils._site.undo_jobs import UndoJobs
from ...module_utils._tasks.results import Result
from ...module_utils._undo.history import new_run_id, runs_in
from ...module_utils._undo.record import RunRecord, by_listener
from .context import Context
from .results import FAILURES, refused, site_result
from .site import ACCESS_LOG, SiteCommand

# How long the user's checks may take before a shift that has gone quiet counts as stopped.
_SECONDS_FOR_CHECKS = 900
_VARIABLES = Record(
    Setting("forward_rules_shift_from", Text(), required=True),
    Setting("forward_rules_shift_to", Text(), required=True),
    Setting("forward_rules_shift_steps", ListOf(Percentage()), required=True),
    Setting("forward_rules_shift_pause", Integer((0, 7 * 24 * 3600)), required=True),
    Setting("forward_rules_shift_checks", Text()),
)


class _Shift:
    """Makes the jobs of a shift, for the listeners that use either pool."""

    def __init__(self, context: Context, **overrides: object) -> None:
        self.variables = _read_variables(context)
        self.source, self.target = self.variables["from"], self.variables["to"]
        unused = dict.fromkeys((*ACCESS_LOG, "expect_plan", "shift"))
        self.command = SiteCommand(context, context.sources(), unused | {"purge": False} | overrides)
        self.site = self.command.read_site()

    def using_a_pool(self, targets: list[Target]) -> list[Target]:
        """Pick the listeners of the shift. With none that uses a pool, the first, whose job then says why."""
        using = []
        for target in targets:
            jobs = RulesJobs(self.command.options(target.selector.provider), self.site)
            declaration, findings = jobs.declare(target.files)
            # Faulty files may hide a rule that uses one.
            if findings.errors or any(uses_pool(rule, self.source, self.target) for rule in declaration.rules):
                using.append(target)
        return using or targets[:1]

    def targets(self) -> list[Target]:
        return self.using_a_pool(self.command.targets(self.site))

    def jobs(self, targets: list[Target], percent: float) -> list[SiteJob]:
        shift = {"from": self.source, "to": self.target, "percent": percent, "nothing_else": True}

        def maker(options: RulesOptions) -> RulesJobs:
            params = options.params | {"shift": shift}
            policy = replace(options.policy, has_shift_checks="checks" in self.variables)
            return RulesJobs(replace(options, params=params, policy=policy), self.site)

        return self.command.jobs(targets, maker)


def plan_shift(context: Context) -> Result:
    """Try every step, and find those that are left."""
    shift = _Shift(context)
    steps = [_number(float(step)) for step in shift.variables["steps"]]
    if not steps or steps != sorted(set(steps)) or steps[0] == 0:
        raise refusal("forward_rules_shift_steps", f"must rise from above 0, as in [5, 25, 50, 100], and is {steps}.")
    with shift.command.clouds:
        targets = shift.targets()
        for percent in steps:
            plan = plan_site(shift.jobs(targets, percent))
            if plan.failed:
                return site_result(plan, is_plan=True)
    rules = [rule for outcome in plan.outcomes for rule in shifted_rules(outcome, as_planned=True)]
    live_share = min(rule.before for rule in rules)
    steps = _steps_left(steps, live_share)
    message = (
        f"{shift.target} has {live_share:g}% of {listing((rule.key for rule in rules), 5)}. "
        f"Steps: {', '.join(f'{step:g}%' for step in steps)}."
    )
    # A shift that was killed goes on as the same run.
    unfinished = (
        one.run_id for outcome in plan.outcomes for one in outcome.plan.listener.shifts if one.target == shift.target
    )
    run_id = next(filter(None, unfinished), "") or new_run_id()
    later = {"steps": steps, "checks": context.path(shift.variables.get("checks", "")), "run_id": run_id}
    return site_result(plan, is_plan=True) | later | {"msg": message}


def move_share(context: Context) -> Result:
    """Give the new pool a step's share, up to the first failure. All steps are one run."""
    shift, run_id = _Shift(context), context.arguments["run_id"]
    with shift.command.clouds:
        jobs = shift.jobs(shift.targets(), float(context.arguments["percent"]))
        until = clock.wall() + shift.variables["pause"] + jobs[0].adapter.client.wait_timeout + _SECONDS_FOR_CHECKS
        run = apply_site([_holding(job, job, run_id, until).with_origin(run_id=run_id) for job in jobs])
    return site_result(run, is_plan=False)


def end_shift(context: Context) -> Result:
    """Tell the store that the shift has stopped, and write nothing else."""
    shift = _Shift(context)
    with shift.command.clouds:
        targets = shift.targets()
        return site_result(apply_site(_taking_back(shift, targets, [])), is_plan=False)


def _holding(job: SiteJob, shift_job: SiteJob, run_id: str = "", until: float = 0) -> SiteJob:
    """Have a job leave the holds of a shift, with the shares that its plan gives."""
    return job.then(lambda plan: replace(plan, shifts=shifts_of(shift_job.declaration, plan, run_id, until)))


def _taking_back(shift: _Shift, targets: list[Target], records: list[RunRecord]) -> list[SiteJob]:
    """Make the jobs that take these records back, and leave the shift as stopped."""
    command = shift.command
    jobs = command.jobs(targets, lambda options: UndoJobs(replace(options, force=True), records, command.findings))
    return list(map(_holding, jobs, shift.jobs(targets, 0)))


def watch_shift(context: Context) -> Result:
    """Wait out the pause, and fail as soon as the new pool is not healthy."""
    shift = _Shift(context)
    with shift.command.clouds:
        jobs = shift.jobs(shift.targets(), float(context.arguments["percent"]))
        look, trouble = watch_new_pool(jobs, shift.variables["pause"])
    if look.failed:
        return site_result(look, is_plan=True)
    if trouble:
        return {"changed": False, "failed": True, "msg": trouble}
    return {"changed": False}


def shift_back(context: Context) -> Result:
    """Put back what was live before the shift, on every listener that lets it. Always fails, and says where requests go now."""
    try:
        # A dead host in the old pool is no reason to stay on the new one.
        result = _return_all(_Shift(context, min_healthy=1), context.arguments["run_id"])
    except FAILURES as error:
        result = refused(error)
    source, target = (context.variables[f"shift_{end}"] for end in ("from", "to"))
    share = result.pop("share", 0)
    now = (
        f"All requests are back on {source}."
        if not share
        else f"The shares are as before, with {share:g}% on {target}."
    )
    if result.get("failed"):
        now = f"NOT all requests are back on {source}:\n{result['msg']}"
    message = f"The shift to {target} stopped: {context.arguments['cause']}\n{now}"
    return result | {"failed": True, "returned": not result.get("failed"), "msg": message}


def _return_all(shift: _Shift, run_id: str) -> Result:
    """Apply each listener by itself, so that neither a refusal nor a balancer out of reach holds up the others."""
    with shift.command.clouds as clouds:
        balancers = resolve(shift.site, shift.command.selections(shift.site), clouds)
        targets = shift.using_a_pool([target for one in balancers for target in one.targets if target.files])
        stores = {
            one.on: clouds.adapter(one.selector.provider, one.ref.balancer).store(one.ref.balancer) for one in targets
        }
        filed = (record for run in runs_in(stores.values()) for record in run if record.run_id == run_id)
        jobs = _taking_back(shift, targets, by_listener(RunRecord.load(one.path) for one in filed))
        back = new_run_id()
        outcomes = [outcome for job in jobs for outcome in apply_site([job.with_origin(run_id=back)]).outcomes]
    shares = [one.percent for outcome in outcomes if outcome.run for one in outcome.plan.shifts]
    result: Result = site_result(SiteRun(tuple(outcomes)), is_plan=False) | {"share": max(shares, default=0)}
    if unreached := [f"{selector}: {error}" for one in balancers for selector, error in one.errors.items()]:
        result |= {"failed": True, "msg": "\n".join(filter(None, [result.get("msg"), *unreached]))}
    return result


def _read_variables(context: Context) -> Settings:
    """Read the variables of a shift, under the last word of their names."""
    given = {f"forward_rules_{name}": value for name, value in context.variables.items() if name.startswith("shift_")}
    steps = given.get("forward_rules_shift_steps")
    if isinstance(steps, str | int | float):  # as -e name=5,25,100 gives it
        given["forward_rules_shift_steps"] = str(steps).strip("[] ").split(",")
    fields, faults = _VARIABLES.read(given)
    findings = Findings()
    for inner, message in faults:
        findings.error(TASK, inner, message)
    findings.raise_errors()
    return {name.removeprefix("forward_rules_shift_"): value for name, value in fields.items()}


def _steps_left(steps: list[float], live_share: float) -> list[float]:
    """The live share comes first, since a run that was killed may never have checked it."""
    if live_share == 0:
        return steps
    nearest = min(steps, key=lambda step: abs(step - live_share))
    first = nearest if abs(nearest - live_share) <= TOLERANCE else min(_number(live_share), steps[-1])
    return [first, *(step for step in steps if step > first)]


def _number(value: float) -> float:
    """Whole where it can be, so that it is shown as 25."""
    return int(value) if value == int(value) else value
