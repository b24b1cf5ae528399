# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Rules, backends and listeners, in no vendor's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .problems import Place

Settings = dict[str, Any]

HEALTHY, UNHEALTHY, UNKNOWN, UNCHECKED = "healthy", "unhealthy", "unknown", "unchecked"
# The health of a backend that a plan is about to bind.
EXPECTED = "expected"

RUNNING, CREATING, CREATE_FAILED, DELETING, DELETE_FAILED = (
    "running",
    "creating",
    "create_failed",
    "deleting",
    "delete_failed",
)


class Key(NamedTuple):
    """What identifies a rule, normalised. A part that the service lets a rule leave out is empty."""

    domain: str
    url: str

    def __str__(self) -> str:
        return f"{self.domain} {self.url}".strip()

    def view(self) -> dict[str, str | None]:
        return {"domain": self.domain or None, "url": self.url or None}


def opaque(rule_id: str) -> Key:
    """The key of a live rule whose conditions are not understood. Nobody can declare it, and no purge takes it."""
    return Key("", f"<{rule_id}>")


def is_opaque(key: Key) -> bool:
    return not key.domain and key.url.startswith("<")


class Address(NamedTuple):
    """What identifies a backend. 'option' says how the host is named: 'instance_id' or 'ip'."""

    host: str
    port: int
    option: str

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Backend(NamedTuple):
    weight: int
    health: str = EXPECTED
    enabled: bool = True
    # The address of a host that is bound by its id, so that either name finds it.
    ip: str = ""
    # Further options that binding it takes.
    details: Mapping[str, Any] = {}
    # Whatever the adapter needs to name it in a write.
    handle: Any = None

    @property
    def wanted(self) -> bool:
        return self.weight > 0 and self.enabled

    @property
    def serving(self) -> bool:
        return self.weight > 0 and self.enabled and self.health in (HEALTHY, UNCHECKED, EXPECTED)


Backends = dict[Address, Backend]


def count_serving(backends: Backends) -> int:
    return sum(backend.serving for backend in backends.values())


@dataclass(slots=True)
class Rule:
    """A rule as it is, or as a plan will leave it."""

    key: Key
    settings: Settings
    backends: Backends
    ids: Mapping[str, str] = field(default_factory=dict)
    status: str = RUNNING
    # Names of the settings and actions that it has and the collection does not model.
    unmodelled: tuple[str, ...] = ()
    # Why it must not be deleted, if anything stands in the way.
    pinned: str = ""
    # What else results say of it.
    facts: Mapping[str, Any] | None = None
    # The adapter's own record, from which it builds an update that loses nothing.
    wire: Any = None


@dataclass(slots=True)
class Declared:
    """A rule as the user wants it. What is missing from 'settings', and 'backends' if None, is left as it is."""

    place: Place
    key: Key
    settings: Settings
    backends: dict[Address, Settings] | None = None
    present: bool = True
    renamed_from: Key | None = None


class Balancer(NamedTuple):
    id: str
    name: str
    wire: Any = None


class ListenerRef(NamedTuple):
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
    twins: dict[Key, list[Rule]] = field(default_factory=dict)
    # Domains that are objects of their own and have no rule.
    empty_domains: set[str] = field(default_factory=set)
    # Where rules draw their backends from the listener's pool: that pool.
    pool: Backends = field(default_factory=dict)
    # By quota name: limits that differ from the dialect's, and what other listeners use up.
    limits: dict[str, int] = field(default_factory=dict)
    used_elsewhere: dict[str, int] = field(default_factory=dict)
    # Facts about the listener that its dialect knows how to judge.
    traits: Settings = field(default_factory=dict)
    wire: Any = None

    def add(self, rule: Rule) -> None:
        first = self.rules.setdefault(rule.key, rule)
        if first is not rule:
            self.twins.setdefault(rule.key, [first]).append(rule)

    def every_rule(self) -> list[Rule]:
        return [twin for key, rule in self.rules.items() for twin in self.twins.get(key, (rule,))]
