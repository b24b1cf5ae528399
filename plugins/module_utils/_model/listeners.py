# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines load balancers and their listeners, in no vendor's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .certificates import Certificate, Tls
from .holds import Block, Hold, Shift
from .problems import Place
from .rules import Address, Backends, DrainScope, Key, Rule, RuleRef, Settings


class Balancer(NamedTuple):
    """A load balancer as its service lists it."""

    id: str
    name: str
    wire: Any = None
    # Its DNS name, if clients are to use that, and its IP addresses.
    addresses: tuple[str, ...] = ()
    # The keys of its tags that show another controller at work on it.
    foreign_tags: tuple[str, ...] = ()


class ReadOptions(NamedTuple):
    """What a job needs a read to tell besides the rules."""

    # The listener itself. It is then found by its port, and may not exist.
    listener: bool = False
    # The job's own certificates: whether the service has them.
    certificates: tuple[Certificate, ...] = ()
    # Domains that may be new, and then need a certificate from the service's store.
    domains: frozenset[str] = frozenset()
    # The ports of the listeners that the job's rules redirect to.
    neighbours: frozenset[int] = frozenset()
    # Each domain whose rules name a certificate, with that id.
    certificate_ids: frozenset[tuple[str, str]] = frozenset()
    # Whether a bound certificate whose chain is not known counts as another than the job's own of the same leaf.
    exact_chains: bool = False


class ListenerRef(NamedTuple):
    """Which listener is meant, without what it holds."""

    balancer: Balancer
    id: str
    name: str
    port: int
    protocol: str

    wanted: ReadOptions = ReadOptions()

    def __str__(self) -> str:
        return f"{self.id} ('{self.name}', port {self.port})" if self.id else f"the listener on port {self.port}"

    @property
    def key(self) -> str:
        """What a read is filed under. It stays the same while a job creates or deletes the listener."""
        return f"port {self.port}" if self.wanted.listener else self.id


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
    # By host id and by address: the drains that the store knows of on this balancer.
    drains: Mapping[str, list[DrainScope]] = field(default_factory=dict)
    # What else the store knows: its holds, and the rules that were closed on purpose.
    holds: list[Hold] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    shifts: list[Shift] = field(default_factory=list)
    closed: frozenset[Key] = frozenset()
    # While it has blocks: itself as it will be without them.
    unblocked: Listener | None = None
    # What is bound for HTTPS: under '' for the whole listener, or else by domain.
    tls: dict[str, Tls] = field(default_factory=dict)
    # By the key of a rule: the rules of other listeners that redirect to it.
    sources_elsewhere: dict[Key, list[RuleRef]] = field(default_factory=dict)
    # By port: the other listeners that the ref wants, as far as they exist.
    neighbours: dict[int, Listener] = field(default_factory=dict)
    # What follows is read only if the ref wants it. The listener's own settings, by the dialect's names:
    settings: Settings = field(default_factory=dict)
    # In words: what it has that no setting stands for, and that every update must keep.
    unmodelled: list[str] = field(default_factory=list)
    # In words: what else no file can say of it. A job may end these.
    unexported: list[str] = field(default_factory=list)
    # Whether the service is still creating or deleting it.
    in_flux: bool = False
    # Whether it is only what a failed creation has left, which holds the port and serves nothing.
    create_failed: bool = False
    # The balancer's other listeners, of layer 4 too: the protocol on each port.
    other_ports: dict[int, str] = field(default_factory=dict)
    # What redirects to it from other listeners, in words.
    redirected_from: list[str] = field(default_factory=list)
    # By id: the certificates that are bound or named, and those that a new domain could get.
    certificates: dict[str, Certificate] = field(default_factory=dict)
    # By fingerprint: the ids of the job's certificates that the service has.
    stored: dict[str, str] = field(default_factory=dict)
    # By quota name: limits that differ from the dialect's, and what other listeners use up.
    limits: dict[str, int] = field(default_factory=dict)
    used_elsewhere: dict[str, int] = field(default_factory=dict)
    # What else results say of it, and its dialect can judge.
    facts: Settings = field(default_factory=dict)
    wire: Any = None

    @property
    def exists(self) -> bool:
        return bool(self.ref.id)

    @property
    def why_idle(self) -> str:
        """Why it serves nothing; empty if it may serve."""
        if self.stopped or not (self.create_failed or self.in_flux):
            return self.stopped
        return (
            "the service failed to create it" if self.create_failed else "the service is still creating or deleting it"
        )

    def id_of(self, certificate: Certificate) -> str:
        """Return a certificate's id in the service's store. It is empty until the certificate is uploaded."""
        return certificate.id or self.stored.get(certificate.fingerprint, "")

    def add(self, rule: Rule) -> None:
        first = self.rules.setdefault(rule.key, rule)
        if first is not rule:
            self.duplicates.setdefault(rule.key, [first]).append(rule)

    def drain_of(self, key: Key, address: Address) -> DrainScope | None:
        """Return the drain that covers a backend of a rule, whether or not it is bound yet."""
        drains = self.drains.get(address.host, ())
        return next((drain for drain in drains if drain.covers(self.ref.id, key, address.port)), None)

    def holder_of(self, ref: RuleRef) -> Listener | None:
        """Return this listener or a neighbour, whichever has that rule."""
        listener = self if ref.port == self.ref.port else self.neighbours.get(ref.port)
        return listener if listener and ref.key in listener.rules else None

    def rule_at(self, ref: RuleRef) -> Rule | None:
        holder = self.holder_of(ref)
        return holder.rules[ref.key] if holder else None

    def every_rule(self) -> list[Rule]:
        return [duplicate for key, rule in self.rules.items() for duplicate in self.duplicates.get(key, (rule,))]


@dataclass(frozen=True)
class DeclaredListener:
    """A listener as the user wants it. What is None, or missing from 'settings', is left as it is."""

    place: Place
    port: int
    present: bool = True
    # Whether it may be deleted with its rules and the redirects to it.
    force: bool = False
    protocol: str | None = None
    settings: Settings = field(default_factory=dict)
    certificates: tuple[Certificate, ...] | None = None
    # False ends mutual TLS.
    client_ca: Certificate | Literal[False] | None = None
    # Whether the certificates that are not given are unbound.
    purge_certificates: bool = False

    @property
    def every_certificate(self) -> tuple[Certificate, ...]:
        return (*(self.certificates or ()), *([self.client_ca] if self.client_ca else ()))


# A load balancer as it is now: the listeners that a job works on, by their refs' keys.
Live = dict[str, Listener]
