# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Shows a plan as text. Ansible's own diff of thousands of mappings would take minutes."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from .._model.problems import counted, listing
from .._model.rules import Key
from .._model.secret_values import masked_settings

_MAX_LINES = 2000
_MAX_MOVES = 20
_MIN_NAMES = 10
# What an update can change that sends requests to another rule.
_MOVING = {"url", "default_domain", "match_mode", "skip_when_empty"}
_OF_LISTENER = {"listener": "listener on {}", "upload": "upload for {}", "certificates": "certificates of {}"}
_BASIC_BACKEND_KEYS = ("instance_id", "ip", "port", "weight", "enabled")


def name_of(entry: dict[str, Any] | None) -> str:
    """Name the rule, target, listener or certificate that a result entry speaks of."""
    if entry and "port" in entry and "kind" in entry:
        return _OF_LISTENER[entry["kind"]].format(entry.get("domain") or f"port {entry['port']}")
    if entry and entry.get("kind") == "redirect":
        return f"redirect of {Key(entry['domain'], entry['url'])}"
    if entry and "target" in entry:
        return f"target {entry['target']}"
    return str(Key.of(entry)) if entry else "no rule"


def value_text(value: Any) -> str:
    """Format a setting's value on one line, for a diff or a message."""
    if isinstance(value, str) and value and value.isprintable():
        return value
    return "(not set)" if value is None else json.dumps(masked_settings(value), ensure_ascii=False)


def side_lines(side: dict[str, Any] | None) -> Iterator[str]:
    """Yield a change's before or after, with a line for each setting and each backend."""
    for name, value in (side or {}).items():
        if name == "certificates":
            yield from (f"certificate: {one}" for one in value)
            continue
        if name != "backends":
            yield f"{name}: {value_text(value)}"
            continue
        for backend in value:
            host = backend.get("instance_id") or backend.get("ip")
            state = "" if backend.get("enabled", True) else " (disabled)"
            details = "".join(f" {key} {item}" for key, item in backend.items() if key not in _BASIC_BACKEND_KEYS)
            yield f"backend: {host}:{backend['port']} weight {backend['weight']}{details}{state}"


def _marked_lines(change: dict[str, Any]) -> Iterator[str]:
    """Yield what a change does, without the name of its rule."""
    before, after = dict.fromkeys(side_lines(change["before"])), dict.fromkeys(side_lines(change["after"]))
    if change.get("held"):
        yield "   once its block is lifted"
    if change.get("first"):
        yield "   before anything is created, to make room"
    if change.get("replaces"):
        yield "   replaces the live rule, to change its order"
    if change.get("outranks"):
        yield f"   wins against: {listing(map(name_of, change['outranks']))}"
    marked = [f"-  {line}" for line in before if line not in after]
    marked += [f"+  {line}" for line in after if line not in before]
    if change["action"] != "update":
        marked = [line for line in marked if not line.endswith((": {}", ": []"))]
    # A setting's old and new lines stand together.
    order = {name: index for index, name in enumerate(change["after"] or change["before"] or ())}
    yield from sorted(marked, key=lambda line: order.get(line[3:].partition(":")[0], len(order)))


class _Effect(NamedTuple):
    """All that equal changes have in common."""

    action: str
    # What the changes are of, as a noun.
    subject: str
    pool: str
    status: str
    lines: tuple[str, ...]


class _HostCounts(NamedTuple):
    """What an update does to a rule's backends."""

    joining: int
    leaving: int
    # Those that stay with less weight or disabled, and those that stay with more weight or enabled.
    cut: int
    raised: int

    def __str__(self) -> str:
        counts = [(number, word) for number, word in zip(self, ("in", "out", "cut", "raised"), strict=True) if number]
        return ", ".join(
            f"{number if index else counted(number, 'host')} {word}" for index, (number, word) in enumerate(counts)
        )


def _host_counts(change: dict[str, Any]) -> _HostCounts:
    before, after = _backend_states(change["before"]), _backend_states(change["after"])
    staying = before.keys() & after.keys()
    cut = sum(after[host] < before[host] for host in staying)
    raised = sum(after[host] > before[host] for host in staying)
    return _HostCounts(len(after) - len(staying), len(before) - len(staying), cut, raised)


def _backend_states(side: dict[str, Any] | None) -> dict[tuple[str, int], tuple[bool, int]]:
    """Return for each backend whether it is enabled, and its weight."""
    return {
        (one.get("instance_id") or one.get("ip"), one["port"]): (one.get("enabled", True), one["weight"])
        for one in (side or {}).get("backends", ())
    }


def _risk(change: dict[str, Any]) -> int:
    """Rank a change by its risk, from 0 for what is likeliest to take a site down."""
    if change["action"] != "update":
        return 0 if change["action"] == "delete" else 4
    hosts = _host_counts(change)
    if hosts.leaving or hosts.cut or "kind" in change:
        return 1
    return 2 if _MOVING & change["after"].keys() else 3


def _title(change: dict[str, Any]) -> str:
    return name_of(change) + (f" on {change['listener_id']}" if "listener_id" in change else "")


def _group_lines(effect: _Effect, changes: list[dict[str, Any]], max_names: int) -> list[str]:
    if len(changes) == 1:
        return [f"@@ {effect.action} {_title(changes[0])}{effect.status} @@", *effect.lines]
    rules = counted(len(changes), effect.subject)
    kind = "split" if "%" in effect.pool else "pool"
    pool = f"{kind} {effect.pool}" if effect.pool else ""
    hosts = str(_host_counts(changes[0])) if effect.action == "update" else ""
    if hosts:
        others = "" if changes[0]["after"].keys() == {"backends"} else ", and settings"
        title = f"{pool or 'update'}: {hosts}{others}, in {rules}"
    else:
        title = f"{effect.action} {rules}" + (f" with {pool}" if pool else "")
    names = [f"   {_title(change)}" for change in changes[:max_names]]
    if len(changes) > max_names:
        names.append(f"   ... and {len(changes) - max_names} more, listed in 'changes'")
    return [f"@@ {title}{effect.status} @@", *effect.lines, *names]


def _change_lines(changes: list[dict[str, Any]]) -> list[str]:
    """Format the changes: equal ones once, and the riskiest first."""
    groups: dict[_Effect, list[dict[str, Any]]] = {}
    for change in changes:
        status = "" if change["status"] in ("planned", "done") else f" ({change['status']})"
        marked = tuple(_marked_lines(change))
        kind = "target" if "target" in change else change.get("kind", "rule")
        effect = _Effect(
            change["action"], kind.replace("certificates", "domain"), change.get("pool", ""), status, marked
        )
        groups.setdefault(effect, []).append(change)
    # Where not all fits, long lists of rules are cut first, so that they push no other change out.
    spare = _MAX_LINES - sum(2 + len(effect.lines) for effect in groups)
    lines: list[str] = []
    left = len(changes)
    for effect, same in sorted(groups.items(), key=lambda group: _risk(group[1][0])):
        if len(lines) >= _MAX_LINES:
            lines.append(f"... and {left} more rules, listed in 'changes'")
            break
        max_names = max(_MIN_NAMES, spare // 2 if left > spare else left)
        lines += _group_lines(effect, same, max_names)
        spare -= min(len(same), max_names)
        left -= len(same)
    return lines


def escaped(text: str) -> str:
    """Escape control characters, so that a name can neither forge a line nor steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def diff_text(
    changes: list[dict[str, Any]],
    moves: list[dict[str, Any]],
    more_moves: bool = False,
    undecided: Iterable[object] = (),
) -> str:
    """Format a result's changes, and the requests that move, for diff mode."""
    lines = _change_lines(changes)
    if moves:
        lines.append("@@ requests that move @@")
    for move in moves[:_MAX_MOVES]:
        doubt = "" if move["certain"] else f" ({move['reason']})"
        lines.append(f"   {move['request']}: {name_of(move['before'])} -> {name_of(move['after'])}{doubt}")
    if more_moves or len(moves) > _MAX_MOVES:
        lines.append(f"   ... and more; 'moves' lists {len(moves)}")
    if unproven := listing(undecided):
        lines += ["@@ other requests may move too @@", f"   cannot decide for {unproven}"]
    return "".join(f"{escaped(line)}\n" for line in lines)
