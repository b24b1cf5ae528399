# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says what came of a run on a site: in one word, in one line for people, and as data for programs."""

from __future__ import annotations

from ...module_utils._model.problems import Problem
from ...module_utils._model.rules import Settings
from ...module_utils._tasks.results import Result

# The names of errors.
_REFUSALS = {"Refused", "BadConnectionOptions"}
_NO_ANSWER = {"StoreUnreachable", "ConnectionFailed", "ConnectionLost", "Timeout", "ProxyError", "TlsError"}
_GATEWAY_FAULTS = ("502", "503", "504")
_WHERE = ("provider", "load_balancer", "listener")
_SENTENCES = {
    "unchanged": "Unchanged: there is nothing to write",
    "planned": "Planned",
    "applied": "Applied",
    "drifted": "Drifted: the live rules differ from the files",
    "refused": "Refused: nothing was written",
    "failed": "Failed",
    "unreachable": "Unreachable: the service or the store did not answer, and nothing was written",
}


def outcome_of(result: Result) -> str:
    """Return the word for a step's result. A run that stops after it may have written has failed, whatever the cause."""
    if result.get("failed"):
        errors = [part["error"] for part in (result, *result.get("results", ())) if "error" in part]
        if result["changed"] or not errors:
            return "failed"
        if any(map(_got_no_answer, errors)):
            return "unreachable"
        return "refused" if all(error["name"] in _REFUSALS for error in errors) else "failed"
    if "drifted" in result:
        return "drifted" if result["drifted"] else "unchanged"
    if any(change["status"] == "planned" for change in _of_listeners(result, "changes")):
        return "planned"
    if any(hold["drift"] for hold in result.get("holds", ())):
        return "drifted"
    return "applied" if result["changed"] else "unchanged"


def _got_no_answer(error: Settings) -> bool:
    return error["name"] in _NO_ANSWER or (error["name"] == "HttpError" and str(error["code"]) in _GATEWAY_FAULTS)


def _of_listeners(result: Result, name: str) -> list[Settings]:
    """Gather the entries of every listener's list, each with where it belongs."""
    parts = result.get("results", [result])
    return [{key: part[key] for key in _WHERE} | entry for part in parts for entry in part.get(name, ())]


def plan_data(result: Result) -> Settings:
    """Return what NAME.plan.json holds."""
    problems = list(result.get("problems", ()))
    for part in (result, *result.get("results", ())):
        if "error" in part and not part.get("problems"):
            where = " ".join(part[key] for key in _WHERE if key in part)
            problems.append(Problem(where, "", part["msg"])._asdict())
    problems += [Problem(where, "", "differs from the files.")._asdict() for where in result.get("drifted", ())]
    counts = dict.fromkeys(("created", "updated", "deleted", "unchanged", "unmanaged"), 0)
    return {
        "version": 1,
        "outcome": result["outcome"],
        "plan_id": result.get("plan_id"),
        "run_id": result.get("run_id"),
        "summary": counts | result.get("summary", {}),
        "changes": _of_listeners(result, "changes"),
        "problems": problems,
        "holds": _of_listeners(result, "holds"),
    }


def last_line(result: Result) -> str:
    """Return the line with which a playbook ends."""
    counts = result.get("summary", {}) if result["outcome"] in ("planned", "applied") else {}
    verbs = {
        word: word if result["outcome"] == "applied" else f"to {word[:-1]}"
        for word in ("created", "updated", "deleted")
    }
    facts = {
        "Rules": ", ".join(f"{counts[word]} {verb}" for word, verb in verbs.items() if counts.get(word)),
        "Plan": result.get("plan_id"),
        "Run": result.get("run_id"),
        "Report": result.get("report_file"),
    }
    return ". ".join([_SENTENCES[result["outcome"]], *(f"{name}: {fact}" for name, fact in facts.items() if fact)])
