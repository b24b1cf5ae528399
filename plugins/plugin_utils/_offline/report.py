# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A module's result, or a conversion, as Markdown. Whatever a user or a service wrote goes into code spans."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from ...module_utils._model.problems import Problem, refusal, shown
from ...module_utils._planning.diff import diff_text, name_of

_MOST_ITEMS = 200
_LABELS = {"load_balancer_id": "Load balancer", "listener_id": "Listener", "plan_id": "Plan", "backup_file": "Backup"}


def report(result: Any) -> str:
    if not isinstance(result, dict) or not result.keys() & {"changes", "findings", "msg"}:
        raise refusal("", f"needs the result of a rule or backend module, or of convert, not {shown(result)}.")
    try:
        blocks = _conversion(result) if "findings" in result else _plan(result)
    except (AttributeError, KeyError, TypeError):
        raise refusal("", "needs a result as it was returned, with none of its parts changed.") from None
    return "\n\n".join(block for block in blocks if block) + "\n"


def _fence(text: str, shortest: int) -> str:
    """More backticks than the text has in a row, so that it cannot break out."""
    return "`" * max([shortest, *(len(run) + 1 for run in re.findall("`+", text))])


def _code(value: object) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(value))
    fence, padding = _fence(text, 1), " " if "`" in text else ""
    return f"{fence}{padding}{text}{padding}{fence}"


def _section(title: str, items: Iterable[str]) -> str:
    lines = [f"- {item}" for item in items]
    if len(lines) > _MOST_ITEMS:
        lines[_MOST_ITEMS:] = [f"- and {len(lines) - _MOST_ITEMS} more"]
    return "\n".join([f"### {title}\n", *lines]) if lines else ""


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{int(count)} {word}" for word, count in counts.items() if count)


def _plan(result: dict[str, Any]) -> list[str]:
    """The Markdown blocks for a module's result."""
    changes, problems = result.get("changes", []), result.get("problems", [])
    statuses = [change["status"] for change in changes]
    if result.get("failed") or "error" in result:
        state = "Refused: nothing was written" if problems else "Failed"
    elif changes:
        state = "Plan" if "planned" in statuses else "Applied"
    else:
        state = "No changes"
    facts = [f"- {label} {_code(result[name])}" for name, label in _LABELS.items() if result.get(name)]
    verbs = {"created": "to create", "updated": "to update", "deleted": "to delete"} if "planned" in statuses else {}
    if counts := _tally({verbs.get(word, word): count for word, count in result.get("summary", {}).items()}):
        facts.append(f"- Rules: {counts}")
    diff = diff_text(changes, [])
    moves = [_move(move) for move in result.get("moves", ())]
    if result.get("more_moves"):
        moves.append("and more")
    return [
        f"## {state}",
        "\n".join(facts),
        _code(result["msg"]) if state == "Failed" else "",
        _section("Problems", (_code(Problem(**problem)) for problem in problems)),
        _section("Warnings", map(_code, result.get("notes", ()))),
        f"### Changes\n\n{_fence(diff, 3)}diff\n{diff}{_fence(diff, 3)}" if diff else "",
        _section("Requests that move", moves),
        _section("Rules that are not declared, and stay", map(_code, map(name_of, result.get("unmanaged", ())))),
    ]


def _move(move: dict[str, Any]) -> str:
    before, after = (_code(name_of(rule)) if rule else "no rule" for rule in (move["before"], move["after"]))
    doubt = "" if move["certain"] else f", {_code(move['reason'])}"
    return f"{_code(move['request'])}: from {before} to {after}{doubt}"


def _conversion(result: dict[str, Any]) -> list[str]:
    lines: dict[str, list[str]] = {"impossible": [], "changed": [], "same": []}
    for finding in result["findings"]:
        lines.get(finding["verdict"], []).append(f"{_code(name_of(finding))}: {_code(finding['reason'])}")
    counts = _tally({verdict: len(items) for verdict, items in lines.items()})
    sections = [_section(verdict.title(), items) for verdict, items in lines.items()]
    notes = _section("To know", map(_code, result.get("notes", ())))
    title = f"## Conversion from {_code(result['source'])} to {_code(result['target'])}"
    return [title, f"Rules: {counts or 'none'}", notes, *sections]
