# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines rules and backends in no vendor's terms, and the parked names under which a new rule waits."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from .certificates import Certificate, Tls
from .problems import Place

Settings = dict[str, Any]

HEALTHY, UNHEALTHY, UNKNOWN, UNCHECKED = "healthy", "unhealthy", "unknown", "unchecked"
# The health of every backend of a stopped listener.
STOPPED = "stopped"
# The health of a backend that a plan is about to bind.
EXPECTED = "expected"

RUNNING, CREATING, DELETING = "running", "creating", "deleting"
CREATE_FAILED, DELETE_FAILED = "create_failed", "delete_failed"

SHARED_BY_DOMAINS = "the sharing of one rule by several domains"


class Key(NamedTuple):
    """What identifies a rule, normalised. A part that the service lets a rule leave out is empty."""

    domain: str
    url: str

    def __str__(self) -> str:
        return f"{self.domain} {self.url}".strip()

    def view(self) -> dict[str, str | None]:
        return {"domain": self.domain or None, "url": self.url or None}

    def entry(self) -> Settings:
        """Return the key as a rules file has it: without an empty part."""
        return {name: part for name, part in self.view().items() if part}

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Key:
        """Return the key of a rule as a result gives it."""
        return cls(entry.get("domain") or "", entry.get("url") or "")


# The key of a change, or of a list of backends, that belongs to the listener and to none of its rules.
NO_RULE = Key("", "")


def unknown_rule_key(rule_id: str) -> Key:
    """Return the key of a live rule whose conditions are not understood.

    Nobody can declare it, and no purge takes it.
    """
    return Key("", f"<{rule_id}>")


def has_unknown_conditions(key: Key) -> bool:
    """Return whether a key comes from unknown_rule_key."""
    return not key.domain and key.url.startswith("<")


class RuleRef(NamedTuple):
    """Which of a load balancer's rules is meant. Unlike an id, it is known before the rule exists."""

    port: int
    key: Key

    def __str__(self) -> str:
        return f"{self.key} on port {self.port}"


@dataclass(frozen=True)
class Redirect:
    """The link by which a rule sends its clients to another rule of the load balancer."""

    target: RuleRef
    # None where the service does not say.
    code: int | None = 301
    keep_path: bool | None = True
    # The ids of the target's listener and rule, once they are known.
    target_ids: tuple[str, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        how = [str(self.code or ""), "without the path" if self.keep_path is False else ""]
        return f"{self.target} ({', '.join(filter(None, how))})" if any(how) else str(self.target)

    def view(self) -> Settings:
        return {"listener": self.target.port, **self.target.key.view(), "code": self.code, "keep_path": self.keep_path}

    def fulfils(self, wanted: Redirect) -> bool:
        """Return whether it is the wanted link.

        What the service does not say is no difference, or every run would break the link to make it anew.
        """
        return (
            self.target == wanted.target
            and (None in (self.code, wanted.code) or self.code == wanted.code)
            and (None in (self.keep_path, wanted.keep_path) or self.keep_path == wanted.keep_path)
        )


# The two ways in which a backend's host is named.
HOST_OPTIONS = ("instance_id", "ip")


class Address(NamedTuple):
    """What identifies a backend. 'option' says how the host is named: 'instance_id' or 'ip'."""

    host: str
    port: int
    option: str

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def of(cls, entry: Settings) -> Address:
        """Return the address of a valid backend, as results and rules files have it."""
        option = "instance_id" if entry.get("instance_id") else "ip"
        return cls(entry[option], entry["port"], option)

    def entry(self, weight: int) -> Settings:
        """Return the backend at this address as results and rules files have it."""
        return {self.option: self.host, "port": self.port, "weight": weight}


class DrainScope(NamedTuple):
    """Where a drain applies. An empty part stands for all."""

    listener: str = ""
    domain: str = ""
    url: str = ""
    port: int = 0

    def covers(self, listener_id: str, key: Key, port: int) -> bool:
        return all(not own or own == part for own, part in zip(self, (listener_id, *key, port), strict=True))


class Backend(NamedTuple):
    """How one address is bound to a rule."""

    weight: int
    health: str = EXPECTED
    enabled: bool = True
    # The address of a host that is bound by its id, so that either name finds it.
    ip: str = ""
    # Further options that binding it takes.
    details: Mapping[str, Any] = {}
    # The adapter's own record, from which it names the backend in a write.
    wire: Any = None
    # While it is drained: the weight that a restore gives back, and where its host is drained.
    saved_weight: int | None = None
    drain: DrainScope | None = None

    @property
    def in_rotation(self) -> bool:
        """Whether it gets requests if it is healthy."""
        return self.weight > 0 and self.enabled

    @property
    def own_weight(self) -> int:
        """Its weight, or while it is drained the one that it will get back."""
        return self.weight or self.saved_weight or 0

    @property
    def serving(self) -> bool:
        return self.in_rotation and self.health in (HEALTHY, UNCHECKED, EXPECTED)

    @property
    def may_be_serving(self) -> bool:
        """Whether it serves, or might since its health is unknown.

        Such a backend counts as a loss, and never as a replacement.
        """
        return self.serving or (self.in_rotation and self.health == UNKNOWN)


Backends = dict[Address, Backend]


def known_as(address: Address, *known: Backends) -> Address:
    """Return the address under which a backend is bound.

    A host that is bound by its id may be declared by its IP address.
    """
    for backends in known:
        if address in backends or address.option != "ip":
            break
        for other, backend in backends.items():
            if (backend.ip, other.port) == (address.host, address.port):
                return other
    return address


def count_serving(backends: Backends) -> int:
    """Count the backends that surely serve."""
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
    undeletable_reason: str = ""
    # What else results say of it.
    facts: Mapping[str, Any] | None = None
    # While it is created as the first of its domain, where each domain has certificates of its own: those.
    tls: Tls | None = None
    # The adapter's own record, from which it builds an update that loses nothing.
    wire: Any = None
    redirect: Redirect | None = None

    @property
    def in_flux(self) -> bool:
        """Whether the service is still creating or deleting it."""
        return self.status in (CREATING, DELETING)

    @property
    def other_domains(self) -> list[str]:
        """The domains that it serves besides the one in its key."""
        return list(self.facts.get("other_domains", ())) if self.facts else []

    @property
    def served_by(self) -> str:
        """What answers in place of backends, such as 'redirect' or 'target_group'; empty if nothing does."""
        return "redirect" if self.redirect else str((self.facts or {}).get("served_by") or "")

    @property
    def other_keys(self) -> list[Key]:
        return [Key(domain, self.key.url) for domain in self.other_domains]


def usable(rule: Rule | None) -> Rule | None:
    """Return the rule, or None if the service failed to create it."""
    return None if rule is None or rule.status == CREATE_FAILED else rule


class PoolBackends(dict[Address, Settings]):
    """Declared backends that come from one pool, or from several by a split. Rules share it, so it is never changed."""

    # As results show it: 'web', or 'blue 90%, green 10%'.
    label = ""
    # By pool: its backends, and its share of the requests in percent.
    members: Mapping[str, Collection[Address]]
    shares: Mapping[str, Fraction]
    is_split = False


@dataclass(slots=True)
class DeclaredRule:
    """A rule as the user wants it. What is missing from 'settings', and 'backends' if None, is left as it is."""

    place: Place
    key: Key
    settings: Settings
    backends: dict[Address, Settings] | None = None
    present: bool = True
    renamed_from: Key | None = None
    # With only the keys that were given. False removes a redirect, and None leaves it.
    redirect: Settings | Literal[False] | None = None
    # Whether it refuses its requests on purpose. Its backends, settings and redirect are then those that do so.
    closed: bool = False
    # Whether a backup or an undo file says that it once was so. It may then be without backends, as it was.
    restores: bool = False
    # Whether it is meant to win even against the narrower rules that are there, as a block's is.
    covers: bool = False
    # Whether the bound backends that it does not declare are unbound.
    purge_backends: bool = True
    # What its setting client_ca names, once that has been read.
    client_ca: Certificate | None = None

    @property
    def wanted_redirect(self) -> Redirect | None:
        if not self.redirect:
            return None
        given = self.redirect
        key = Key(given.get("domain", self.key.domain), given.get("url", self.key.url))
        options = {name: given[name] for name in ("code", "keep_path") if name in given}
        return Redirect(RuleRef(given["listener"], key), **options)

    @property
    def stated(self) -> Settings:
        """Its settings and its redirect, as a rules file has them."""
        return self.settings | ({} if self.redirect is None else {"redirect": self.redirect})


PARKED_PATH = "/.l7lb-parked/"
_PARKED_URL = "=" + PARKED_PATH
PARKED_ZONE = ".l7lb-parked.invalid"


def parked(key: Key) -> Key:
    """Return the key under which the rule with this key waits."""
    # A later release must find the leftovers of this one, so the digest's input never changes.
    digest = hashlib.sha256(f"{key.domain}\n{key.url}".encode()).hexdigest()
    return Key(key.domain, _PARKED_URL + digest[:16])


def parked_domain(domain: str) -> str:
    """Return the name under which a new domain waits with all its rules. As in 'parked', the digest never changes."""
    return hashlib.sha256(domain.encode()).hexdigest()[:16] + PARKED_ZONE


def on_parked_domain(key: Key) -> Key:
    """Return the key that a rule has while its whole domain waits."""
    return Key(parked_domain(key.domain), key.url)


def places_of(key: Key) -> tuple[Key, Key, Key]:
    """Return where the rule with this key can be: in place, or parked in either way."""
    return key, parked(key), on_parked_domain(key)


def is_parked_domain(domain: str) -> bool:
    """Return whether a name is one under which a domain waits."""
    return domain.endswith(PARKED_ZONE)


def is_parked(key: Key) -> bool:
    """Return whether a key is one under which a rule waits."""
    return key.url.startswith(_PARKED_URL) or is_parked_domain(key.domain)
