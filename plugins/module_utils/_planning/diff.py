# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A plan as text. Ansible's own diff of thousands of mappings would take minutes."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from .._model.problems import listing
from .._model.rules import Key

_MOST_LINES = 2000
_MOST_MOVES = 20
_USUAL_OF_BACKEND = ("instance_id", "ip", "port", "weight", "enabled")


def name_of(entry: dict[str, Any] | None) -> str:
    """The rule or target that a result entry speaks of."""
    if entry and "target" in entry:
        return f"target {entry['target']}"
    return str(Key(entry.get("domain") or "", entry.get("url") or "")) if entry else "no rule"


def value_text(value: Any) -> str:
    if isinstance(value, str) and value and value.isprintable():
        return value
    return "(not set)" if value is None else json.dumps(value, ensure_ascii=False)


def side_lines(side: dict[str, Any] | None) -> Iterator[str]:
    """A change's before or after, with a line for each setting and each backend."""
    for name, value in (side or {}).items():
        if name != "backends":
            yield f"{name}: {value_text(value)}"
            continue
        for backend in value:
            host = backend.get("instance_id") or backend.get("ip")
            state = "" if backend.get("enabled", True) else " (disabled)"
            details = "".join(f" {key} {item}" for key, item in backend.items() if key not in _USUAL_OF_BACKEND)
            yield f"backend: {host}:{backend['port']} weight {backend['weight']}{details}{state}"


def change_lines(change: dict[str, Any]) -> Iterator[str]:
    before, after = dict.fromkeys(side_lines(change["before"])), dict.fromkeys(side_lines(change["after"]))
    on = f" on {change['listener_id']}" if "listener_id" in change else ""
    status = "" if change["status"] in ("planned", "done") else f" ({change['status']})"
    yield f"@@ {change['action']} {name_of(change)}{on}{status} @@"
    if change.get("first"):
        yield "   before anything is created, to make room"
    if change.get("outranks"):
        yield f"   wins against: {listing(map(name_of, change['outranks']))}"
    marked = [f"-  {line}" for line in before if line not in after]
    marked += [f"+  {line}" for line in after if line not in before]
    if change["action"] != "update":
        marked = [line for line in marked if not line.endswith((": {}", ": []"))]
    # A setting's old and new lines stand together.
    order = {name: index for index, name in enumerate(change["after"] or change["before"] or ())}
    yield from sorted(marked, key=lambda line: order.get(line[3:].partition(":")[0], len(order)))


def diff_text(changes: list[dict[str, Any]], moves: list[dict[str, Any]], more_moves: bool = False) -> str:
    lines: list[str] = []
    for index, change in enumerate(changes):
        if len(lines) >= _MOST_LINES:
            lines.append(f"... and {len(changes) - index} more rules, listed in 'changes'")
            break
        lines += change_lines(change)
    if moves:
        lines.append("@@ requests that move @@")
    for move in moves[:_MOST_MOVES]:
        doubt = "" if move["certain"] else f" ({move['reason']})"
        lines.append(f"   {move['request']}: {name_of(move['before'])} -> {name_of(move['after'])}{doubt}")
    if more_moves or len(moves) > _MOST_MOVES:
        lines.append(f"   ... and more; 'moves' lists {len(moves)}")
    return "".join(f"{line}\n" for line in lines)
