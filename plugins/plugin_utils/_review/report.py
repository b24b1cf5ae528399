# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Modules' results, or a conversion, as Markdown. Whatever a user or a service wrote goes into code spans."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ...module_utils._accesslog.impact import impact_sentences
from ...module_utils._model.holds import Hold
from ...module_utils._model.problems import Problem, counted, refusal, shown
from ...module_utils._plan.diff import diff_text, name_of

_MAX_ITEMS = 200
_PLANNED = {"created": "to create", "updated": "to update", "deleted": "to delete"}
_PLANNED |= {"uploaded": "to upload", "bound": "to bind"}
_DONE = {"upload": "uploaded", "certificates": "bound"}
# The plan comes first, so that a script finds its id as the first text of that form.
_LABELS = {"plan_id": "Plan", "load_balancer_id": "Load balancer", "listener_id": "Listener", "backup_file": "Backup"}
_LABELS |= {"undo_file": "Undo file", "run_id": "Run"}


def report(result: Any, plan_id: Any = None) -> str:
    if plan_id is not None and not (isinstance(plan_id, str) and plan_id.strip()):
        raise refusal("plan_id", f"must be the id of a plan, not {shown(plan_id)}. Give one, or leave the option out.")
    try:
        if isinstance(result, list) and result:
            blocks = _several(result, plan_id)
        elif _is_looped(result):
            blocks = _several(result["results"], plan_id)
        else:
            blocks = _one(result, plan_id)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise refusal("", "needs a result as it was returned, with none of its parts changed.") from None
    return "\n\n".join(block for block in blocks if block) + "\n"


def _is_looped(result: Any) -> bool:
    return isinstance(result, dict) and isinstance(result.get("results"), list)


def _check(result: Any) -> None:
    if not isinstance(result, dict) or not result.keys() & {"changes", "findings", "msg", "skipped"}:
        raise refusal("", f"needs the result of a rule or backend module, or of convert, not {shown(result)}.")


def _one(result: Any, plan_id: str | None) -> list[str]:
    _check(result)
    if "findings" in result:
        return _conversion(result, "##")
    facts = _facts(result | {"plan_id": plan_id} if plan_id else result, _LABELS)
    return [f"## {_state([result])}", "\n".join(facts + _totals([result])), *_details(result, "###")]


def _several(items: list[Any], plan_id: str | None) -> list[str]:
    """The totals, and then each result under its balancer and listener."""
    results = [result for item in items for result in (item["results"] if _is_looped(item) else [item])]
    for result in results:
        _check(result)
    # A site's listeners share one run, and a loop's items each have their own.
    run_ids = dict.fromkeys(result.get("run_id") for result in results)
    facts = _facts({"plan_id": plan_id}, _LABELS) + [f"- Run {_code(one)}" for one in run_ids if one] + _totals(results)
    blocks = [f"## {_state(results)}", "\n".join(facts)]
    for number, result in enumerate(results, 1):
        if "findings" in result:
            blocks += _conversion(result, "###")
            continue
        # With one id for all, a listener's own would only be mistaken for it.
        labels = ["backup_file", "undo_file"] if plan_id else ["plan_id", "backup_file", "undo_file"]
        blocks += [
            f"### {_where(result) or f'Item {number}'}: {_state([result])}",
            "\n".join(_facts(result, labels) + _totals([result])),
            *_details(result, "####"),
        ]
    return blocks


def _where(result: dict[str, Any]) -> str:
    """The balancer and listener as the task named them, and by their ids. A refused or skipped task has no ids."""
    item = result.get(result.get("ansible_loop_var", "item"))
    sources = [result, result.get("invocation", {}).get("module_args", {}), item if isinstance(item, dict) else {}]
    parts = []
    for option in ("load_balancer", "listener"):
        given = next((source[option] for source in sources if source.get(option)), None)
        names = [_code(name) for name in dict.fromkeys([given, result.get(f"{option}_id")]) if name]
        if names:
            parts.append(f"{option.replace('_', ' ')} {names[0]}" + "".join(f" ({name})" for name in names[1:]))
    text = ", ".join(parts) or (f"item {_code(item)}" if isinstance(item, str | int) else "")
    return text[:1].upper() + text[1:]


def _fence(text: str, shortest: int) -> str:
    """More backticks than the text has in a row, so that it cannot break out."""
    return "`" * max([shortest, *(len(run) + 1 for run in re.findall("`+", text))])


def _code(value: object) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(value))
    fence, padding = _fence(text, 1), " " if "`" in text else ""
    return f"{fence}{padding}{text}{padding}{fence}"


def _section(heading: str, items: Iterable[str]) -> str:
    lines = [f"- {item}" for item in items]
    if len(lines) > _MAX_ITEMS:
        lines[_MAX_ITEMS:] = [f"- and {len(lines) - _MAX_ITEMS} more"]
    return "\n".join([f"{heading}\n", *lines]) if lines else ""


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{int(count)} {word}" for word, count in counts.items() if count)


def _has_failed(result: dict[str, Any]) -> bool:
    return bool(result.get("failed") or result.get("unreachable")) or "error" in result


def _statuses(results: list[dict[str, Any]]) -> set[str]:
    return {change["status"] for result in results for change in result.get("changes", ())}


def _state(results: list[dict[str, Any]]) -> str:
    statuses = _statuses(results)
    if failed := list(filter(_has_failed, results)):
        all_refused = all(result.get("problems") for result in failed)
        others_wrote = "done" in _statuses([result for result in results if not _has_failed(result)])
        return "Refused: nothing was written" if all_refused and not others_wrote else "Failed"
    if any(result.get("has_drifted") for result in results):
        return "Drift"
    if statuses:
        return "Plan" if "planned" in statuses else "Applied"
    return "Skipped" if all(result.get("skipped") for result in results) else "No changes"


def _facts(result: dict[str, Any], names: Iterable[str]) -> list[str]:
    return [f"- {_LABELS[name]} {_code(result[name])}" for name in names if result.get(name)]


def _totals(results: list[dict[str, Any]]) -> list[str]:
    counts: Counter[str] = Counter()
    for result in results:
        verbs = _PLANNED if "planned" in _statuses([result]) else {}
        counts.update({verbs.get(word, word): int(count) for word, count in result.get("summary", {}).items()})
    changes = [one for result in results for one in result.get("changes", ()) if one["status"] in ("planned", "done")]
    tallies = {"Listeners": _count(changes, "listener"), "Rules": counts}
    tallies["Certificates"] = _count(changes, "upload") + _count(changes, "certificates")
    return [f"- {title}: {_tally(tally)}" for title, tally in tallies.items() if any(tally.values())]


def _count(changes: list[dict[str, Any]], kind: str) -> Counter[str]:
    own = [change for change in changes if change.get("kind") == kind]
    if kind == "upload":
        # Listeners that plan the same upload share it.
        own = list({str(change["after"]): change for change in own}.values())
    done = [_DONE.get(kind) or f"{change['action']}d" for change in own]
    pairs = zip(done, own, strict=True)
    return Counter(_PLANNED[word] if change["status"] == "planned" else word for word, change in pairs)


def _certificate(view: dict[str, Any]) -> str:
    names = f" for {_code(' '.join(view['names']))}" if view["names"] else ""
    until = f", until {_code(view['expires'])}" if view["expires"] else ""
    return f"{_code(view['id']) if view['id'] else 'A new one'}{names}{until}"


def _details(result: dict[str, Any], level: str) -> list[str]:
    """The Markdown blocks for a module's result, under headings of that level."""
    diff = diff_text(result.get("changes", []), [])
    moves = [_move(move) for move in result.get("moves", ())]
    if result.get("more_moves"):
        moves.append("and more")
    moves += [
        f"others may move too: {_code(name_of(one))}, {_code(one['reason'])}" for one in result.get("undecided", ())
    ]
    allowed = {one["message"]: one["risk"] for one in result.get("allowed", ())}
    warnings = [note for note in result.get("notes", ()) if note not in allowed]
    unmanaged = map(name_of, result.get("unmanaged", ()))
    return [
        _code(result.get("msg", "no message")) if _state([result]) == "Failed" else "",
        _section(f"{level} Problems", (_code(Problem(**problem)) for problem in result.get("problems", ()))),
        _section(f"{level} Allowed", (f"{_code(risk)}: {_code(message)}" for message, risk in allowed.items())),
        _section(f"{level} Holds", map(_hold, result.get("holds", ()))),
        _section(f"{level} Warnings", map(_code, warnings)),
        f"{level} Changes\n\n{_fence(diff, 3)}diff\n{diff}{_fence(diff, 3)}" if diff else "",
        _section(f"{level} Access log", impact_sentences(result)),
        _section(f"{level} Requests that move", moves),
        _section(f"{level} Certificates", map(_certificate, result.get("certificates", ()))),
        _section(
            f"{level} Certificates that are replaced, and not deleted",
            map(_certificate, result.get("old_certificates", ())),
        ),
        _section(f"{level} Rules that are not declared, and stay", map(_code, unmanaged)),
    ]


def _hold(view: dict[str, Any]) -> str:
    by = {name: view[name] for name in ("user", "time", "reason") if view[name]}
    text = _code(Hold(view["kind"], view["listener"], view["what"], by))
    return f"{text}, which the files lack" if view["drift"] else text


def _move(move: dict[str, Any]) -> str:
    before, after = (_code(name_of(rule)) if rule else "no rule" for rule in (move["before"], move["after"]))
    doubt = "" if move["certain"] else f", {_code(move['reason'])}"
    hits = f" ({counted(int(move['hits']), 'hit')})" if "hits" in move else ""
    return f"{_code(move['request'])}: from {before} to {after}{hits}{doubt}"


def _conversion(result: dict[str, Any], level: str) -> list[str]:
    lines: dict[str, list[str]] = {"impossible": [], "changed": [], "same": []}
    handed_over: list[str] = []
    for finding in result["findings"]:
        port = f" on port {int(finding['port'])}" if "port" in finding and "kind" not in finding else ""
        place = " at " + _code(f"{finding['file']}:{finding['line']}") if "file" in finding else ""
        section = handed_over if finding.get("fallback") else lines.get(finding["verdict"], [])
        section.append(f"{_code(name_of(finding))}{port}{place}: {_code(finding['reason'])}")
    counts = Counter(("kind" in finding, finding["verdict"]) for finding in result["findings"])
    listeners, rules = (_tally({verdict: counts[kind, verdict] for verdict in lines}) for kind in (True, False))
    sections = [_section(f"{level}# {verdict.title()}", items) for verdict, items in lines.items()]
    notes = _section(f"{level}# To know", map(_code, result.get("notes", ())))
    title = f"{level} Conversion from {_code(result['source'])} to {_code(result['target'])}"
    changes = _section(f"{level}# To change on the fallback", map(_code, result.get("fallback_changes", ())))
    sections.insert(1, _section(f"{level}# Changed: sent to the fallback", handed_over))
    return [title, listeners and f"Listeners: {listeners}", f"Rules: {rules or 'none'}", changes, notes, *sections]
