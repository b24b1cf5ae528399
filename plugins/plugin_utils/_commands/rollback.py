# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of a rollback, which applies the records of one run as apply does rules files.

Its own record has no src. So a second rollback finds the same run, and nothing left to do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice

from ...module_utils._model.problems import refusal
from ...module_utils._model.secret_values import secrets_in
from ...module_utils._site.apply import apply_site
from ...module_utils._site.jobs import SiteJob
from ...module_utils._site.plan import SiteRun, plan_site
from ...module_utils._site.undo_jobs import UndoJobs, site_of_records
from ...module_utils._tasks.results import Result
from ...module_utils._undo.record import RunRecord, by_listener
from .context import Context
from .history import MAX_LISTED, History, describe, is_covered
from .results import FAILURES, refused, reported, site_result
from .site import ACCESS_LOG, SiteCommand, with_backups


def plan_rollback(context: Context) -> Result:
    """Find the run, plan its way back, and save the report."""
    records = _find(context, context.variables.get("run"), lists=bool(context.arguments.get("lists")))
    context.show_line(f"To take back: {describe(records)}")
    result = _run(context, records, plan_site)
    if not result.get("failed") and not result["changed"]:
        context.show_line(
            "Nothing of that run is left to take back. For an earlier one, give its id as forward_rules_run."
        )
    return result


def roll_back(context: Context) -> Result:
    """Apply the plan with the given id, and save the report."""
    return _run(context, _find(context, context.arguments["takes_back"]), apply_site)


def _sources(context: Context) -> list[str]:
    if "undo" in context.variables:
        return context.sources("undo")
    return [] if "run" in context.variables and "src" not in context.variables else context.sources()


def _find(context: Context, run_id: object, lists: bool = False) -> list[RunRecord]:
    command = SiteCommand(context, _sources(context))
    if "undo" in context.variables:
        if "run" in context.variables:
            raise refusal("forward_rules_run", "cannot go with forward_rules_undo. Give one of them.")
        records = by_listener(map(RunRecord.load, command.sources))
        if covered := [record for record in records if is_covered(command, record)]:
            return covered
        message = f"is for another listener than the variables or module_defaults name: {describe(records)}."
        raise refusal("forward_rules_undo", f"{message} Correct one of them.")
    history = History(command)
    if run_id is not None:
        return history.with_id(run_id)
    for line, _records in islice(history.newest(history.source), MAX_LISTED if lists else 0):
        context.show_line(line)
    return history.last_of_src()


def _run(context: Context, records: list[RunRecord], engine: Callable[[Sequence[SiteJob]], SiteRun]) -> Result:
    # The records were picked by what the run names, and say by id where they belong.
    overrides = dict.fromkeys((*ACCESS_LOG, "load_balancer", "listener")) | context.chosen("force")
    if engine is apply_site:
        overrides["expect_plan"] = context.arguments["plan_id"]
    command = SiteCommand(context, _sources(context), {"force": False} | overrides)
    jobs: list[SiteJob] = []
    try:
        with command.clouds:
            targets = command.targets(site_of_records(records))
            secrets = list(secrets_in(command.contents))
            jobs = command.jobs(targets, lambda options: UndoJobs(options, records, command.findings, secrets))
            result = site_result(engine(with_backups(jobs)), is_plan=engine is plan_site)
    except FAILURES as error:
        result = refused(error)
    path = command.report_path([job.selector for job in jobs], ".rollback.md")
    return reported(context, result, path) | {"takes_back": records[0].get("run_id")}
