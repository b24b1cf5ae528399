# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns a site's run into the result of a step, and writes reports and rules files on the controller."""

from __future__ import annotations

import json
import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Collection
from typing import Any

from ...module_utils._http.errors import CloudError, SetupError
from ...module_utils._model.files import OWNER_ONLY, check_regular, write_atomically
from ...module_utils._model.problems import Problem, RefusalError, refusal
from ...module_utils._site.plan import Outcome, SiteRun
from ...module_utils._tasks.channel import masked
from ...module_utils._tasks.results import Result, failure_result, findings_result, rules_result
from .._review.report import report
from .context import Context
from .outcome import last_line, outcome_of, plan_data


def replace_file(path: str, text: str, keep_earlier: bool = False, is_secret: bool = False) -> None:
    """Write a file, or refuse the step. With 'keep_earlier', the file that was there stays beside it.

    With 'is_secret', both are for the owner only.
    """
    try:
        check_regular(path)
        if keep_earlier and os.path.exists(path):
            # The name that Ansible's own modules give a backup.
            copy = shutil.copy2(path, f"{path}.{os.getpid()}.{time.strftime('%Y-%m-%d@%H:%M:%S')}~")
            if is_secret:
                os.chmod(copy, OWNER_ONLY)
        write_atomically(path, text, is_secret=is_secret)
    except OSError as error:
        raise refusal("", f"{path} cannot be written: {error.strerror}. Give another path.") from None


# What ends a step with a message.
FAILURES = (RefusalError, SetupError, CloudError)
# Ansible prints all of a result that has failed.
_MAX_PROBLEMS_SHOWN = 5
_MAX_MESSAGE_LENGTH = 2000
_KEPT_WHEN_SHORTENED = ("changed", "failed", "error", "outcome", "summary", "plan_id", "run_id", "report_file")


def refused(error: RefusalError | SetupError | CloudError) -> Result:
    return {"changed": False, "failed": True} | failure_result(error)


def site_result(run: SiteRun, is_plan: bool) -> Result:
    """Describe a run. One listener's result is the module's; several are listed under 'results', as a loop's are."""
    parts = [_listener_result(outcome, is_plan) for outcome in run.outcomes]
    result = parts[0] if len(parts) == 1 else _combined(run, parts)
    if run.refusal:
        result |= refused(run.refusal)
    runs = [outcome.run for outcome in run.outcomes if outcome.run]
    if is_plan and any(one.updates_store for one in runs):
        result["updates_store"] = True
    wrote = any(outcome.run and outcome.run.wrote for outcome in run.outcomes)
    return result | {"changed": wrote} if run.failed else result


def _listener_result(outcome: Outcome, is_plan: bool) -> Result:
    result = rules_result(outcome, outcome.run, False, is_plan) if outcome.run else {}
    if outcome.error:
        result |= refused(outcome.error) | {"changed": result.get("changed", False)}
    if outcome.stopped_at and not result["changed"]:
        result = {name: value for name, value in result.items() if name not in ("moved_share", "logged")}
        result |= {"moves": [], "certificates": [], "old_certificates": []}
    if outcome.stopped_at:
        result["msg"] = (
            f"Not {'finished' if result['changed'] else 'begun'}, since the run stopped at {outcome.stopped_at}."
        )
    if outcome.failed:
        result["failed"] = True
    return result | findings_result(outcome.findings) | outcome.job.selector.stated()


def _combined(run: SiteRun, parts: list[Result]) -> Result:
    summary: Counter[str] = Counter()
    diffs, failures, applied = [], [], []
    for outcome, part in zip(run.outcomes, parts, strict=True):
        summary.update(part.get("summary", {}))
        diff = part.pop("diff", None)
        if diff and part["changes"]:
            diffs.append(f"{outcome.job.selector}\n{diff['prepared']}")
        if outcome.failed:
            failures.append(f"{outcome.job.selector}: {part['msg']}")
        elif outcome.run and outcome.run.wrote:
            applied.append(str(outcome.job.selector))
    result: Result = {"changed": any(part["changed"] for part in parts), "summary": dict(summary), "results": parts}
    result["notes"] = list(dict.fromkeys(note for part in parts for note in part["notes"]))
    result["problems"] = [problem for part in parts for problem in part.get("problems", ())]
    if allowed := [one for part in parts for one in part.get("allowed", ())]:
        result["allowed"] = allowed
    if holds := [one for part in parts for one in part.get("holds", ())]:
        result["holds"] = holds
    if run_id := next(filter(None, (part.get("run_id") for part in parts)), None):
        result["run_id"] = run_id
    if diffs:
        result["diff"] = {"prepared": "\n".join(diffs)}
    if run.plan_id:
        result["plan_id"] = run.plan_id
    if failures:
        failures += [f"Applied in full: {'; '.join(applied)}."] if applied else []
        result |= {"failed": True, "msg": "\n".join(failures)}
    return result


def reported(context: Context, result: Result, path: str, is_optional: bool = False) -> Result:
    """Save a result's report and NAME.plan.json beside it, and return the result with its outcome and the path."""
    result = result | {"outcome": outcome_of(result)}
    name = re.sub(r"\.(plan|drift|rollback)$", "", os.path.splitext(path)[0])
    try:
        replace_file(path, masked(context.arguments.get("preface", "") + _report_text(result), context.secrets))
        # Masked first, since JSON spells some characters otherwise.
        data = without_secrets(plan_data(result), context.secrets)
        replace_file(f"{name}.plan.json", json.dumps(data, indent=2) + "\n")
    except RefusalError as error:
        # What happened to the listeners matters more than the report.
        cause = refused(error)["msg"]
        if not is_optional:
            message = "\n".join(filter(None, [result.get("msg"), cause]))
            changed = result["changed"] and not context.check_mode
            return result | {"failed": True, "outcome": "failed", "msg": message, "changed": changed}
        notes = [*result.get("notes", ()), f"There is no report, since {cause}"]
        return result | {"notes": notes, "last_line": last_line(result)}
    result["report_file"] = path
    return _shortened(result) | {"last_line": last_line(result)}


def without_secrets(value: Any, secrets: Collection[str]) -> Any:
    """Mask the secrets in every text of a result."""
    if isinstance(value, dict):
        return {name: without_secrets(item, secrets) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_secrets(item, secrets) for item in value]
    return masked(value, secrets) if isinstance(value, str) else value


def _report_text(result: Result) -> str:
    if "results" not in result:
        return report({"msg": ""} | result)
    # A refusal of the run as a whole is in no listener's result.
    own = [{name: result[name] for name in ("msg", "problems", "error")} | {"item": "all"}] if "error" in result else []
    return report(own + result["results"], result.get("plan_id"))


def _shortened(result: Result) -> Result:
    """Leave most of a long refusal to the report."""
    problems = list(dict.fromkeys(Problem(**problem) for problem in result.get("problems", ())))
    if len(problems) <= _MAX_PROBLEMS_SHOWN:
        return result
    first = problems[:_MAX_PROBLEMS_SHOWN]
    lines = [f"- {problem}"[:_MAX_MESSAGE_LENGTH] for problem in first]
    lines.append(f"- and {len(problems) - len(first)} more, listed in {result['report_file']}")
    kept = {name: result[name] for name in _KEPT_WHEN_SHORTENED if name in result}
    message = "\n".join([f"{len(problems)} problems:", *lines])
    return kept | {"msg": message, "problems": [problem._asdict() for problem in first]}
