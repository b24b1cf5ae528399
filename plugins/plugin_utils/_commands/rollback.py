# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of a rollback, which applies the undo files of one run as apply does rules files.

It writes no undo file of its own. So a second rollback finds the same run, and nothing left to do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice

from ...module_utils._model.problems import refusal
from ...module_utils._site.apply import apply_site
from ...module_utils._site.jobs import SiteJob, UndoJobs, site_of_undos
from ...module_utils._site.plan import SiteRun, plan_site
from ...module_utils._site.resolve import PROVIDER_NAMES
from ...module_utils._tasks.results import Result
from ...module_utils._undo.reversal import Undo
from .context import Context, selection_in
from .results import FAILURES, refused, reported, site_result
from .site import ACCESS_LOG, SiteCommand
from .undo_files import describe, newest_of, read_undo, runs_in

_MAX_LISTED = 20


def plan_rollback(context: Context) -> Result:
    """Find the run, plan its way back, and save the report."""
    is_named = "undo" in context.variables
    command = SiteCommand(context, context.sources("undo" if is_named else "src"))
    undos = _named(command) if is_named else _newest(command)
    for undo in undos:
        context.show_line(f"To take back: {describe(undo)}")
    result = _run(context, undos, plan_site)
    if not result.get("failed") and not result["changed"]:
        advice = "For an earlier run, name its files in forward_rules_undo."
        context.show_line(f"Nothing of that run is left to take back. {advice}")
    return result


def roll_back(context: Context) -> Result:
    """Apply the plan with the given id, and save the report."""
    return _run(context, list(map(read_undo, context.arguments["undo_files"])), apply_site)


def _run(context: Context, undos: list[Undo], engine: Callable[[Sequence[SiteJob]], SiteRun]) -> Result:
    paths = [undo.place.file for undo in undos]
    # The files were picked by what the run names, and say by id where they belong.
    overrides = dict.fromkeys((*ACCESS_LOG, "load_balancer", "listener")) | context.chosen("force")
    if engine is apply_site:
        overrides["expect_plan"] = context.arguments["plan_id"]
    command = SiteCommand(context, paths, {"force": False} | overrides)
    jobs: list[SiteJob] = []
    try:
        with command.clouds:
            targets = command.targets(site_of_undos(undos))
            jobs = command.jobs(targets, lambda options: UndoJobs(options, undos, command.findings))
            result = site_result(engine(command.with_records(jobs)), is_plan=engine is plan_site)
    except FAILURES as error:
        result = refused(error)
    path = command.report_path([job.selector for job in jobs], ".rollback.md")
    return reported(context, result, path) | {"undo_files": paths}


def _named(command: SiteCommand) -> list[Undo]:
    undos = sorted(map(read_undo, command.sources), key=lambda undo: undo.time, reverse=True)
    if covered := [undo for undo in undos if _is_covered(command, undo)]:
        return covered
    message = f"is for another listener than the variables or module_defaults name: {describe(undos[0])}."
    raise refusal("forward_rules_undo", f"{message} Correct one of them.")


def _newest(command: SiteCommand) -> list[Undo]:
    folders = set(map(command.undo_folder, [command.provider] if command.provider else PROVIDER_NAMES))
    runs = runs_in(folders, command.sources, lambda undo: _is_covered(command, undo))
    lists = command.context.arguments.get("lists")
    listed = list(islice(runs, _MAX_LISTED if lists else 1))
    for undo in (undo for run in listed for undo in run if lists):
        command.context.show_line(describe(undo))
    return newest_of(listed[0] if listed else [], command.sources, folders)


def _is_covered(command: SiteCommand, undo: Undo) -> bool:
    """Tell whether the variables that narrow a run leave this listener in it, by the names that it had then."""
    if command.provider not in ("", undo.provider) or undo.provider not in PROVIDER_NAMES:
        return False
    wanted = selection_in(undo.provider, command.offline_options(undo.provider))
    return wanted.load_balancer in {"", *undo.balancer_names} and wanted.listener in {"", *undo.listener_names}
