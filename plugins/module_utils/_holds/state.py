# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Loads and saves a balancer's blocks and shifts, and the facts about its rules that the service cannot show."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from .._model.holds import Block, Shift
from .._model.rules import Settings
from .._store.store import BalancerStore

FILE = "holds.json"
_FORMAT, _VERSION = "l7lb.cloud holds", 1
_TYPES = {"int": int, "str": str, "float": (int, float), "bool": bool, "Settings": dict, "list": list}


@dataclass(frozen=True)
class HeldState:
    """What the store holds for one listener."""

    blocks: list[Block] = field(default_factory=list)
    # What ending the blocks will declare, as entries of a rules file. 'blocked_url' is where a renamed rule is now.
    saved: list[Settings] = field(default_factory=list)
    shifts: list[Shift] = field(default_factory=list)
    # The rules that were closed on purpose, each as its domain and url.
    closed: list[Settings] = field(default_factory=list)
    # The backends to which rules gave the weight 0, each as the rule's domain and url, and 'backend'.
    idle: list[Settings] = field(default_factory=list)

    def entries(self, port: int) -> dict[str, list[Settings]]:
        """Return each list as the file has it."""
        return {name: [{"port": port} | entry for entry in entries] for name, entries in asdict(self).items()}


def load(store: BalancerStore) -> dict[int, HeldState]:
    """Return the state of each listener, by port."""
    content, states = store.read(FILE, _VERSION), dict[int, HeldState]()
    try:
        for name in (one.name for one in fields(HeldState)):
            for entry in content.get(name, ()):
                kind = {"blocks": Block, "shifts": Shift}.get(name)
                item = _typed(kind(**entry)) if kind else {key: part for key, part in entry.items() if key != "port"}
                getattr(states.setdefault(int(entry["port"]), HeldState()), name).append(item)
    except (TypeError, LookupError, ValueError, AttributeError):
        raise store.damaged(FILE) from None
    return states


def _typed(hold: Any) -> Any:
    for one in fields(hold):
        if not isinstance(getattr(hold, one.name), _TYPES[str(one.type).partition("[")[0]]):  # type: ignore[arg-type]
            raise TypeError(one.name)
    return hold


def save(store: BalancerStore, changed: dict[int, HeldState]) -> None:
    """Replace the state of some listeners, unless it is the same."""
    before = load(store)
    if (text := _text(before | changed)) != _text(before):
        store.write(FILE, text)


def _text(states: dict[int, HeldState]) -> str:
    """Format the file with a line for each entry."""
    lists = [state.entries(port) for port, state in sorted(states.items())]
    parts = [f'"format": "{_FORMAT}", "version": {_VERSION}']
    for name in (one.name for one in fields(HeldState)):
        lines = [f"\n  {json.dumps(entry)}" for own in lists for entry in own[name]]
        parts.append(f'"{name}": [{",".join(lines)}]')
    return "{" + ",\n ".join(parts) + "}\n"
