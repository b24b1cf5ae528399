# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The results of several listeners as one, with one plan id and one report."""

from __future__ import annotations

import hashlib
import json
from collections import Counter

from ...module_utils._apply.steps import DONE, PENDING
from ...module_utils._input.site import Home
from ...module_utils._model.problems import RefusalError
from ...module_utils._operations.operation import Result
from ...module_utils._operations.results import failure_result
from .._offline.report import report

# What Ansible adds to a module's result, and reads only at the top of a task's.
_OF_ANSIBLE = ("diff", "warnings", "deprecations", "exception", "invocation", "ansible_facts")


def refused(error: RefusalError) -> Result:
    return {"changed": False, "failed": True} | failure_result(error)


def home_in(result: Result) -> Home:
    return Home(*(result[name] for name in Home._fields))


def parts_of(result: Result) -> list[Result]:
    """Each listener's own result."""
    return list(result.get("results", [result]))


def not_begun(plan: Result, failed: Home) -> Result:
    """The outcome of a listener whose turn never came."""
    changes = [change | {"status": PENDING} for change in plan["changes"]]
    summary = plan["summary"] | {"created": 0, "updated": 0, "deleted": 0}
    message = f"Not begun, since the run stopped at {failed}."
    unweighed = {name: value for name, value in plan.items() if name not in ("moved_share", "logged")}
    return unweighed | {
        "changed": False,
        "failed": True,
        "msg": message,
        "changes": changes,
        "summary": summary,
        "moves": [],
        "certificates": [],
        "old_certificates": [],
    }


def combined(parts: list[Result]) -> Result:
    """One listener's result stays the module's. Several are listed under 'results', as a loop's are."""
    if len(parts) == 1:
        return parts[0]
    summary: Counter[str] = Counter()
    for part in parts:
        summary.update(part.get("summary", {}))
    result: Result = {"changed": any(part.get("changed") for part in parts), "summary": dict(summary)}
    result["results"] = [{name: value for name, value in part.items() if name not in _OF_ANSIBLE} for part in parts]
    result["warnings"] = [warning for part in parts for warning in part.get("warnings", ())]
    result["notes"] = [note for part in parts for note in part.get("notes", ())]
    result["problems"] = [problem for part in parts for problem in part.get("problems", ())]
    diffs = [f"{home_in(part)}\n{part['diff']['prepared']}" for part in parts if part.get("changes") and "diff" in part]
    if diffs:
        result["diff"] = {"prepared": "\n".join(diffs)}
    if all("plan_id" in part for part in parts):
        result["plan_id"] = _plan_id(parts)
    if failures := [f"{home_in(part)}: {part.get('msg')}" for part in parts if part.get("failed")]:
        if applied := [str(home_in(part)) for part in parts if _is_applied(part)]:
            failures.append(f"Applied in full: {'; '.join(applied)}.")
        result |= {"failed": True, "msg": "\n".join(failures)}
    return result


def _is_applied(part: Result) -> bool:
    return not part.get("failed") and {change["status"] for change in part["changes"]} == {DONE}


def _plan_id(parts: list[Result]) -> str:
    plans = sorted((part["provider"], part["load_balancer_id"], part["plan_id"]) for part in parts)
    return "plan-" + hashlib.sha256(json.dumps(plans).encode()).hexdigest()[:20]


def report_text(result: Result) -> str:
    if "results" not in result:
        return report({"msg": ""} | result)
    # A refusal of the run as a whole is in no listener's result.
    own = [{name: result[name] for name in ("msg", "problems", "error")} | {"item": "all"}] if "error" in result else []
    return report(own + result["results"], result.get("plan_id"))
