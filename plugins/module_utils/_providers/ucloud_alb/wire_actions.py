# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes a UCloud rule's actions."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

from ..._model.rules import Settings
from ..._model.settings import BadValueError, Setting
from ..replies import Wire, items
from .action_settings import CORS, CORS_LISTS, FIXED_RESPONSE, INSERT_HEADERS, REMOVE_HEADERS

FORWARD = "Forward"

_HEADER_SOURCES = {"value": "UserDefined", "from_header": "ReferenceHeader", "system": "SystemDefined"}
_CORS_NAMES = {
    "allow_origins": "AllowOrigin",
    "allow_headers": "AllowHeaders",
    "expose_headers": "ExposeHeaders",
    "allow_methods": "AllowMethods",
    "allow_credentials": "AllowCredentials",
    "max_age": "MaxAge",
}
_MAX_ORDER = 1000
_WORD_BREAK = re.compile("(?<=[a-z0-9])(?=[A-Z])")


class _ActionType(NamedTuple):
    """Maps one type of action to a setting."""

    setting: Setting
    # From an action's config to a value of the setting (or of its list), and back.
    decode: Callable[[Wire], Any]
    encode: Callable[[Any], Wire]
    repeats: bool = False
    final: bool = False


def _decode_header(config: Wire) -> Settings:
    source = next((name for name, kind in _HEADER_SOURCES.items() if kind == config.get("ValueType")), "unknown")
    return {"name": config.get("Key"), source: config.get("Value")}


def _encode_header(header: Settings) -> Wire:
    source = next(name for name in _HEADER_SOURCES if name in header)
    return {"Key": header["name"], "ValueType": _HEADER_SOURCES[source], "Value": header[source]}


def _decode_cors(config: Wire) -> Settings:
    given = {name: config.get(wire) for name, wire in _CORS_NAMES.items() if config.get(wire) not in (None, "")}
    return {name: [] for name in CORS_LISTS} | given


def _encode_cors(cors: Settings) -> Wire:
    on_off = {"allow_credentials": "on" if cors["allow_credentials"] else "off"} if "allow_credentials" in cors else {}
    return {_CORS_NAMES[name]: value for name, value in (cors | on_off).items()}


_ACTION_TYPES = {
    "InsertHeader": _ActionType(INSERT_HEADERS, _decode_header, _encode_header, repeats=True),
    "RemoveHeader": _ActionType(REMOVE_HEADERS, lambda c: c.get("Key") or "", lambda key: {"Key": key}, True),
    "Cors": _ActionType(CORS, _decode_cors, _encode_cors),
    "FixedResponse": _ActionType(
        FIXED_RESPONSE,
        lambda config: {"status": config.get("HttpCode"), "body": config.get("Content")},
        lambda response: {"HttpCode": response["status"], "Content": response.get("body")},
        final=True,
    ),
}


class Action(NamedTuple):
    """One action of a live rule."""

    wire: Wire
    # The setting that it is part of; empty for Forward, and for one that the collection does not model.
    setting: str = ""


def config_of(entry: Wire) -> Wire:
    """Return the config of an action or a condition. Only the one for its type counts."""
    config = entry.get(f"{entry.get('Type')}Config")
    return config if isinstance(config, dict) else {}


def decode_actions(wires: list[Wire]) -> tuple[Settings, list[Action]]:
    """Decode a rule's actions into settings. Also return the actions in the order in which they run."""
    settings: Settings = {kind.setting.name: kind.setting.on_create for kind in _ACTION_TYPES.values()}
    actions = []
    for wire in sorted(wires, key=lambda wire: (int(wire.get("Order") or _MAX_ORDER + 1), str(wire.get("Type")))):
        kind = _ACTION_TYPES.get(str(wire.get("Type")))
        name = ""
        if kind and (kind.repeats or not settings[kind.setting.name]):
            value = kind.decode(config_of(wire))
            try:
                parsed = kind.setting.kind.parse([*settings[kind.setting.name], value] if kind.repeats else value)
            except BadValueError:
                pass
            else:
                name = kind.setting.name
                settings[name] = parsed
        actions.append(Action(wire, name))
    return settings, actions


def unmodelled_actions(actions: list[Action]) -> tuple[str, ...]:
    """Describe the actions that the collection has no setting for."""
    types = (action.wire.get("Type") for action in actions if not action.setting)
    return tuple(dict.fromkeys(f"an action of type {name}" for name in types if name != FORWARD))


def encode_actions(live: list[Action], before: Settings, after: Settings, targets: list[Wire]) -> list[Wire]:
    """Encode all actions, and replace only those whose setting changes. An update drops any that is left out."""
    changed = {name for name in after if after[name] != before.get(name)}
    unchanged = [action.wire for action in live if action.setting not in changed and action.wire.get("Type") != FORWARD]
    taken = {int(wire.get("Order") or 0) for wire in unchanged}
    highest = max(taken, default=0)
    orders = (n for n in chain(range(highest + 1, _MAX_ORDER + 1), range(1, highest)) if n not in taken)
    added = []
    for name, kind in _ACTION_TYPES.items():
        value = after[kind.setting.name]
        if not value or kind.setting.name not in changed:
            continue
        values = value if kind.repeats else [value]
        for item in values:
            order = None if kind.final else next(orders)
            added.append({"Type": name, "Order": order, f"{name}Config": kind.encode(item)})
    forward = next((action.wire for action in live if action.wire.get("Type") == FORWARD), None)
    # A rule that ends in an action unknown to us gains no second ending, unless it is given targets.
    ends_otherwise = live and forward is None and not before.get("fixed_response") and not targets
    if not after["fixed_response"] and not ends_otherwise:
        added.append({"Type": FORWARD, "ForwardConfig": config_of(forward or {}) | {"Targets": targets}})
    return unchanged + added


def in_snake_case(value: Any) -> Any:
    """Convert a condition's or an action's names to snake case, and drop its empty parts."""
    if isinstance(value, list):
        return [in_snake_case(item) for item in value]
    if not isinstance(value, dict):
        return value
    given = {name: item for name, item in value.items() if item not in (None, {})}
    return {_WORD_BREAK.sub("_", name).lower(): in_snake_case(item) for name, item in given.items()}


def forward_targets(action: Wire) -> list[Wire]:
    """Return the targets that an action forwards to; none unless it is a Forward."""
    return items(config_of(action), "Targets") if action.get("Type") == FORWARD else []
