# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A plan: what will change on one listener. Check mode, the diff and the real run all come from it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .._model.problems import Place
from .._model.rules import Address, Backends, Key, Listener, Rule, Settings

CREATE, UPDATE, DELETE = "create", "update", "delete"


def backends_view(backends: Backends) -> list[Settings]:
    return [
        {address.option: address.host, "port": address.port, "weight": backend.weight}
        | ({} if backend.enabled else {"enabled": False})
        for address, backend in sorted(backends.items())
    ]


@dataclass(eq=False)
class Change:
    """One rule's change, held as differences, so that applying it late cannot undo what another writer did."""

    key: Key
    before: Rule | None
    after: Rule | None
    place: Place
    purged: bool = False
    # For a create: what an earlier run left behind under the parked path.
    leftover: Rule | None = None
    # For a create: whether its backends are declared, even if as none.
    declares_backends: bool = False

    @property
    def action(self) -> str:
        return CREATE if self.before is None else DELETE if self.after is None else UPDATE

    @property
    def rule(self) -> Rule:
        """The rule as it will be, or as it was if it goes."""
        rule = self.after or self.before
        if rule is None:
            raise ValueError(f"the change of {self.key} has neither side")
        return rule

    @property
    def renames(self) -> bool:
        return self.before is not None and self.before.key != self.key

    @cached_property
    def settings(self) -> Settings:
        """The settings to write."""
        old = self.before.settings if self.before else {}
        return {name: value for name, value in self.rule.settings.items() if old.get(name) != value}

    @cached_property
    def _old_backends(self) -> Backends:
        start = self.before or self.leftover
        return start.backends if start else {}

    @cached_property
    def backends(self) -> Backends:
        """The backends to bind, reweight, enable or disable."""
        old = self._old_backends if self.before else {}
        return {
            address: new
            for address, new in self.rule.backends.items()
            if address not in old or (old[address].weight, old[address].enabled) != (new.weight, new.enabled)
        }

    @cached_property
    def unbound(self) -> list[Address]:
        return [address for address in self._old_backends if address not in self.rule.backends]

    @cached_property
    def fresh(self) -> list[Address]:
        """The new backends that are meant to serve."""
        old = self._old_backends if self.before else {}
        return [address for address, backend in self.backends.items() if backend.wanted and address not in old]

    def lowers(self, rule: Rule) -> bool:
        """Whether it cuts the weight of one of a live rule's backends."""
        return any(new.weight < rule.backends.get(address, new).weight for address, new in self.backends.items())

    @cached_property
    def sides(self) -> tuple[Settings | None, Settings | None]:
        """Before and after as results show them: on an update, only what differs."""
        if self.before is None or self.after is None:
            whole = self.rule.settings | {"backends": backends_view(self.rule.backends)}
            return (None, whole) if self.before is None else (whole, None)
        sides = []
        for rule in (self.before, self.after):
            side: Settings = {"url": rule.key.url} if self.renames else {}
            side |= {name: rule.settings.get(name) for name in self.settings}
            sides.append(side | ({"backends": backends_view(rule.backends)} if self.backends or self.unbound else {}))
        return sides[0], sides[1]

    def view(self) -> dict[str, Any]:
        return {"action": self.action, **self.key.view(), "before": self.sides[0], "after": self.sides[1]}


@dataclass
class Plan:
    listener: Listener
    # Creates and updates in declared order, then deletes.
    changes: list[Change] = field(default_factory=list)
    # The rules that the listener will hold.
    outcome: dict[Key, Rule] = field(default_factory=dict)
    unchanged: int = 0
    unmanaged: list[Key] = field(default_factory=list)
    # Rules that go before anything is created, since a quota leaves no room otherwise.
    deleted_first: set[Key] = field(default_factory=set)
    # Domains without rules that are to go.
    dropped_domains: list[str] = field(default_factory=list)
    # Targets of the listener's pool to enable (True), disable (False) or remove (None).
    targets: dict[Address, bool | None] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.changes or self.dropped_domains or self.targets)

    def targets_to(self, fate: bool | None) -> list[Address]:
        return [address for address, planned in self.targets.items() if planned is fate]

    @property
    def id(self) -> str:
        content = [
            self.listener.ref.id,
            sorted(json.dumps(change.view(), sort_keys=True) for change in self.changes),
            sorted(self.dropped_domains),
        ]
        # The prefix keeps YAML from reading an id of digits as a number.
        return "plan-" + hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
