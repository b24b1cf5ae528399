# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps that compare rules files with their listeners: plan, apply and drift."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ...module_utils._model.problems import listing
from ...module_utils._plan.diff import escaped
from ...module_utils._site.apply import apply_site
from ...module_utils._site.jobs import RulesJobs, SiteJob
from ...module_utils._site.plan import Drift, SiteRun, find_drift, plan_site
from ...module_utils._tasks.results import Result
from .context import Context
from .results import FAILURES, refused, reported, site_result
from .site import ACCESS_LOG, WRITING, SiteCommand, with_backups


def plan(context: Context) -> Result:
    """Plan every listener, and save the report."""
    return _run(SiteCommand(context, context.sources()), plan_site)


def apply(context: Context) -> Result:
    """Apply the plan with the given id, up to the first failure, and save the report."""
    return _run(SiteCommand(context, context.sources(), {"expect_plan": context.arguments["plan_id"]}), apply_site)


def _run(command: SiteCommand, engine: Callable[[Sequence[SiteJob]], SiteRun]) -> Result:
    jobs: list[SiteJob] = []
    try:
        with command.clouds:
            site = command.read_site()
            jobs = command.jobs(command.targets(site), lambda options: RulesJobs(options, site))
            result = site_result(engine(with_backups(jobs)), is_plan=engine is plan_site)
    except FAILURES as error:
        result = refused(error)
    return reported(command.context, result, command.report_path([job.selector for job in jobs], ".plan.md"))


def drift(context: Context) -> Result:
    """Compare every listener with its files, and save the report. No limit on a write and no access log may stop that."""
    command = SiteCommand(context, context.sources(), dict.fromkeys((*WRITING, *ACCESS_LOG)))
    jobs: list[SiteJob] = []
    try:
        with command.clouds:
            site = command.read_site()
            jobs = command.jobs(command.targets(site), lambda options: RulesJobs(options, site))
            result = _drift_result(context, *find_drift(jobs, context.variables.get("drift_scope")))
    except FAILURES as error:
        result = refused(error)
    path = command.report_path([job.selector for job in jobs], ".drift.md")
    # A nightly check may run in a folder that it cannot write to.
    return reported(context, result, path, is_optional="report_file" not in context.variables)


def _drift_result(context: Context, run: SiteRun, drifts: list[Drift]) -> Result:
    for hold in (hold for one in run.outcomes if one.run for hold in one.run.held.holds):
        context.show_line(escaped(f"Held on port {hold.port}: {hold}"))
    drifted = [
        f"{one.selector} (it has {listing(one.strays, 5)})" if one.strays else str(one.selector) for one in drifts
    ]
    result: Result = site_result(run, is_plan=True) | {"drifted": drifted}
    for outcome, part in zip(run.outcomes, result.get("results", [result]), strict=True):
        part["has_drifted"] = any(one.selector == outcome.job.selector for one in drifts)
    # The ids are those of a purge without limits, which nobody has asked for.
    for part in (result, *result.get("results", ())):
        part.pop("plan_id", None)
    return result
