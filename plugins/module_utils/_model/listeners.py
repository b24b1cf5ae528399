# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Load balancers and their listeners, in no vendor's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .rules import Address, Backends, DrainScope, Key, Rule, Settings


class Balancer(NamedTuple):
    """A load balancer as its service lists it."""

    id: str
    name: str
    wire: Any = None


class ListenerRef(NamedTuple):
    """Which listener is meant, without what it holds."""

    balancer: Balancer
    id: str
    name: str
    port: int
    protocol: str

    def __str__(self) -> str:
        return f"{self.id} ('{self.name}', port {self.port})"


@dataclass
class Listener:
    """A listener's live state, from one read."""

    ref: ListenerRef
    rules: dict[Key, Rule] = field(default_factory=dict)
    # Rules that share a key. The first of each is in 'rules' too.
    duplicates: dict[Key, list[Rule]] = field(default_factory=dict)
    # Domains that are objects of their own and have no rule.
    empty_domains: set[str] = field(default_factory=set)
    # Where a backend must join the listener before a rule can name it: those that have joined.
    targets: Backends = field(default_factory=dict)
    # Targets that a run added and that no rule names yet.
    unfinished_targets: list[Address] = field(default_factory=list)
    # Why it serves nothing, if it does not.
    stopped: str = ""
    # By host id and by address: the drains that the weights file knows of on this balancer.
    drains: Mapping[str, list[DrainScope]] = field(default_factory=dict)
    # By quota name: limits that differ from the dialect's, and what other listeners use up.
    limits: dict[str, int] = field(default_factory=dict)
    used_elsewhere: dict[str, int] = field(default_factory=dict)
    # What else results say of it, and its dialect can judge.
    facts: Settings = field(default_factory=dict)
    wire: Any = None

    def add(self, rule: Rule) -> None:
        first = self.rules.setdefault(rule.key, rule)
        if first is not rule:
            self.duplicates.setdefault(rule.key, [first]).append(rule)

    def drain_of(self, key: Key, address: Address) -> DrainScope | None:
        """The drain that covers a backend of a rule, whether or not it is bound yet."""
        drains = self.drains.get(address.host, ())
        return next((drain for drain in drains if drain.covers(self.ref.id, key, address.port)), None)

    def every_rule(self) -> list[Rule]:
        return [duplicate for key, rule in self.rules.items() for duplicate in self.duplicates.get(key, (rule,))]


# A load balancer as it is now: the listeners that a job works on, by id.
Live = dict[str, Listener]
