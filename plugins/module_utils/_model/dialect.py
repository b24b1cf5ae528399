# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines what a service's rules may look like and which requests they ask for. Shared code asks a dialect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from .listeners import DeclaredListener, Listener
from .problems import Findings, Place
from .rules import Address, Backend, Backends, DeclaredRule, Key, Rule, Settings, count_serving
from .settings import Setting


class HostKind(IntEnum):
    """The ways in which a domain can match hosts, in the order of precedence."""

    EXACT = 0
    LEADING = 1
    TRAILING = 2
    REGEX = 3
    # A rule that names no host.
    ANY = 4
    DEFAULT = 5


class PathKind(IntEnum):
    """The ways in which a url can match paths, in the order of precedence."""

    EXACT = 0
    FIRM_PREFIX = 1
    REGEX = 2
    PREFIX = 3


class HostShape(NamedTuple):
    """Which hosts a domain matches."""

    kind: HostKind
    # The name, the regex, or what a wildcard leaves fixed ('.example.com', 'www.example.').
    text: str
    # False for a spelling that has two readings.
    sure: bool = True
    # Whether a leading wildcard may also match the bare name, as '.example.com' may match example.com.
    apex: bool = False

    @property
    def rank(self) -> tuple[int, int]:
        wildcard = self.kind in (HostKind.LEADING, HostKind.TRAILING)
        return self.kind, -len(self.text) if wildcard else 0


class PathShape(NamedTuple):
    """Which paths a url matches."""

    kind: PathKind
    text: str
    caseless: bool = False

    @property
    def rank(self) -> tuple[int, int]:
        return self.kind, 0 if self.kind is PathKind.REGEX else -len(self.text)


class Shape(NamedTuple):
    """Which requests a rule matches."""

    host: HostShape
    path: PathShape

    @property
    def rank(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Its precedence: of two rules that match a request, the lower rank serves it.

        Only order separates equal ranks.
        """
        return self.host.rank, self.path.rank

    @property
    def ordered(self) -> bool:
        """Whether it matters when the rule was created."""
        return self.host.kind is HostKind.REGEX or self.path.kind is PathKind.REGEX


class RoutingTable(NamedTuple):
    """All that a router needs to know of a listener."""

    shapes: Mapping[Key, Shape]
    # Further hosts, each with the domain whose rules take its requests.
    aliases: Mapping[HostShape, HostShape]
    # Of the rules that serve several domains: the hosts besides that of their shape.
    other_hosts: Mapping[Key, Sequence[HostShape]] = {}


STICKY_SESSIONS = "sessions are sticky, so the shares hold for new clients only; the others stay where they are."


class Quota(NamedTuple):
    """How many of something the service allows."""

    name: str
    limit: int
    # What is counted: "backend", "rule" or "domain".
    unit: str
    # What it is counted in: "rule", "domain", "listener" or "load balancer".
    scope: str


class Dialect(ABC):
    """One service's grammar, settings, quotas and matching. It does no I/O."""

    name: str
    title: str
    settings: tuple[Setting, ...]
    # The options of a backend besides its host and port.
    backend_settings: tuple[Setting, ...]
    default_weight: int
    quotas: tuple[Quota, ...]
    backends_quota: Quota
    # False where each account has its own, and those above are only the usual ones.
    quotas_are_fixed = True
    # The keys of Rule.ids; the last one names the rule itself.
    id_names: tuple[str, ...]
    # A listener's own settings, besides its port, protocol and certificates. 'name' is among them.
    listener_settings: tuple[Setting, ...] = ()
    # Keys of rules and listeners that other services have and this one cannot, each with what to tell the user.
    lacks: tuple[tuple[str, str], ...] = ()
    # Whether a listener can demand certificates of its clients.
    has_mutual_tls = True
    # How many certificates one listener or domain serves: "one", "per algorithm", or "by name" for a default one
    # and further ones that are picked by the client's server name.
    certificates_bound = "one"
    # Whether a rule can redirect to another rule of its load balancer.
    rules_redirect = False
    # Whether a rule needs both a domain and a url.
    needs_both_parts = True
    # The settings that say by which grammar a domain is read.
    domain_grammar_settings: tuple[str, ...] = ()
    # Whether a backend must join the listener, as a target, before a rule can name it.
    listeners_have_targets = False
    # Whether a drain disables a backend and keeps its weight, rather than set the weight to 0.
    drains_by_disabling = False
    # Whether the kind and length of a path say which rule wins, rather than order alone.
    ranks_paths = True
    # What to know when rules are converted from or to this service.
    caveat = ""
    # Whether one write can remove a domain with all its rules.
    deletes_domain_at_once = True
    # The url that takes every path.
    catch_all_url = "/"
    # Whether a domain can be built under another name, and get its own once it serves.
    renames_domains = False
    # Of two overlapping regexes: whether the one that is created later wins.
    newest_regex_wins = False
    # What a new listener gets for the settings that are not stated, in place of the service's own choice.
    new_listener_settings: Mapping[str, Any] = MappingProxyType({})
    # The settings that make a rule without backends refuse its requests.
    closing_settings: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def normalise_domain(self, domain: str) -> str:
        """Return the one spelling by which domains are compared."""

    @abstractmethod
    def normalise_url(self, url: str) -> str:
        """Return the one spelling by which urls are compared."""

    @abstractmethod
    def check_domain(self, domain: str, settings: Settings, place: Place, findings: Findings) -> None:
        """Record what the service's grammar refuses in a domain."""

    @abstractmethod
    def check_url(self, url: str, place: Place, option: str, findings: Findings) -> None:
        """Record what the service's grammar refuses in a url."""

    def creation_faults(self, key: Key) -> list[tuple[str, str]]:
        """Return why the service would not create a rule that it may well hold: each part at fault, with a message."""
        return []

    def check_grammar(self, before: Rule | None, after: Rule, place: Place, findings: Findings) -> None:
        """Check the grammar of what a write brings. What the service holds already, it has accepted."""
        old = before.settings if before else {}
        changed = {name: value for name, value in after.settings.items() if value != old.get(name)}
        arrives = before is None or before.key != after.key
        # Only its errors count: the validator has given the warnings.
        found = findings.fresh()
        if after.key.domain and (before is None or changed.keys() & self.domain_grammar_settings):
            self.check_domain(after.key.domain, after.settings, place, found)
        if after.key.url and arrives:
            self.check_url(after.key.url, place, "url", found)
        if arrives and not found.errors:
            for part, message in self.creation_faults(after.key):
                findings.risk("grammar", place, part, message)
        for name, value in changed.items():
            grammar = self.setting[name].grammar
            if grammar and (fault := grammar(value)):
                found.risk("grammar", place, name, fault)
        findings.errors += found.errors

    @abstractmethod
    def shape(self, rule: Rule) -> Shape:
        """Return which requests a rule asks for."""

    @abstractmethod
    def entry_for_shape(self, shape: Shape, sole_catch_all: bool) -> Settings:
        """Return the domain, url and routing settings that ask for these requests. Raises BadValueError if none do.

        'sole_catch_all' says that one rule with even weights takes all that no domain does.
        """

    def routing_table(self, rules: Iterable[Rule]) -> RoutingTable:
        """Build what a router needs from these rules.

        They come in the order in which they should win where only order separates them.
        """
        return RoutingTable({rule.key: self.shape(rule) for rule in rules}, {})

    def check_written(  # noqa: B027 - optional hook
        self, before: Rule | None, after: Rule, place: Place, findings: Findings
    ) -> None:
        """Check how the settings of a rule that is about to be written fit together."""

    def check_declared(self, rules: list[DeclaredRule], findings: Findings) -> None:  # noqa: B027 - optional hook
        """Check what the declared rules need of each other, whatever the listener holds."""

    def add_service_effects(  # noqa: B027 - optional hook
        self, listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
    ) -> None:
        """Add to a planned outcome what the service does by itself, and check what depends on the listener."""

    def check_listener(  # noqa: B027 - optional hook
        self, declared: DeclaredListener, before: Listener, after: Listener, findings: Findings
    ) -> None:
        """Check a listener's own settings as a plan leaves them. 'before' may not exist."""

    def check_owner(self, listener: Listener, findings: Findings) -> None:  # noqa: B027 - optional hook
        """Check a listener that is to be written to for signs that another controller owns it."""

    def writable_settings(self, listener: Listener, changed: Settings) -> Settings:
        """Return those of a listener's changed settings that the service would take."""
        return changed

    def with_settings(self, listener: Listener, settings: Settings) -> Listener:
        """Return a listener as it will be with these settings, including what follows from them for its rules."""
        return replace(listener, settings=listener.settings | settings)

    def ports_needed(self, settings: Settings) -> set[int]:
        """Return the other listeners that must exist before a listener gets these settings."""
        return set()

    def has_certificates_per_domain(self, listener: Listener) -> bool:
        """Return whether certificates are bound to this listener's domains, rather than to itself."""
        return False

    def complete_settings(self, key: Key, before: Rule | None, settings: Settings) -> Settings:
        """Complete merged settings with those that follow from others."""
        return settings

    def new_listener(self, listener: Listener) -> Listener:
        """Give a blank listener what the service gives every new one."""
        return listener

    def with_defaults(self, own: Settings, defaults: Settings) -> Settings:
        """Return a rule's declared settings, completed by those of its file or task."""
        return defaults | own

    def backend_fault(self, address: Address, options: Settings) -> str | None:
        """Return what is wrong with how a backend's options fit together, if anything."""
        return None

    def binding_fault(self, listener: Listener, backend: Backend) -> str | None:
        """Return why a backend cannot be bound on this listener, if it cannot."""
        return None

    def effective_weights(
        self, listener: Listener, key: Key, backends: Backends, declared: Iterable[Address]
    ) -> tuple[Backends, str]:
        """Return a rule's backends with the weights that they will have, and why declared ones have no effect."""
        return backends, ""

    def what_skews_shares(self, listener: Listener, rule: Rule) -> list[str]:
        """Return why a rule's requests may not divide as its weights do, in words."""
        return []

    def default_domain_hosts(self, listener: Listener) -> Collection[str] | None:
        """Return the hosts that the default domain is meant to answer besides its own; None if it is meant for all."""
        return None

    def settings_of_closed(self, key: Key) -> Settings:
        """Return what a new closed rule gets for the settings that it would otherwise have to state."""
        return {}

    def may_be_closed(self, rule: Rule) -> bool:
        """Return whether a live rule looks as a closed one does, on a service that does not mark those."""
        return not rule.backends and not self.answers_itself(rule)

    def is_closed(self, rule: Rule) -> bool:
        """Return whether a live rule shows that it refuses its requests on purpose."""
        return False

    def counts_as_closed(self, rule: Rule, is_declared_closed: bool) -> bool:
        """Return whether a live rule is closed. One with nothing to answer is so only if the files say it."""
        return self.is_closed(rule) or (is_declared_closed and not (rule.backends or self.answers_itself(rule)))

    def routing_signature(self, rule: Rule) -> object:
        """Return all about a rule that bears on which requests it gets."""
        return rule.key

    def is_permanent(self, key: Key) -> bool:
        """Return whether this rule is never deleted, and takes no part in the listener's own quotas."""
        return False

    def answers_itself(self, rule: Rule) -> bool:
        """Return whether a rule serves requests with no backend."""
        return False

    def takes_requests(self, rule: Rule) -> bool:
        """Return False for a rule that the service passes over, or whose conditions are not known."""
        return True

    def with_backends(self, rule: Rule, entry: Settings, backends: list[Settings]) -> Settings:
        """Complete a live rule that is written out as input."""
        return entry | {"backends": backends}

    def serves(self, rule: Rule) -> bool:
        return count_serving(rule.backends) > 0 or self.answers_itself(rule)

    def may_serve(self, rule: Rule) -> bool:
        return any(backend.may_be_serving for backend in rule.backends.values()) or self.answers_itself(rule)

    def key(self, domain: str, url: str) -> Key:
        return Key(self.normalise_domain(domain), self.normalise_url(url))

    def rule_id(self, rule: Rule) -> str:
        return rule.ids.get(self.id_names[-1], "")

    @cached_property
    def setting(self) -> dict[str, Setting]:
        return {setting.name: setting for setting in self.settings}

    @cached_property
    def probe_settings(self) -> set[str]:
        """The settings that say how a health check probes, as opposed to whether it is on."""
        return {setting.name for setting in self.settings if setting.needs}

    def as_input(self, rule: Rule) -> Settings:
        """Return a live rule's settings as a rules file states them."""
        # A value that would be read as another, such as one with a space at its end, is kept by not stating it.
        valid = self.valid_settings(rule)
        return {name: value for name, value in valid.items() if self.setting[name].kind.parse(value) == value}

    def valid_settings(self, rule: Rule) -> Settings:
        """Return the settings that are valid to send again: a service may read back others."""
        return {name: value for name, value in rule.settings.items() if self.setting[name].kind.accepts(value)}

    def merge(self, key: Key, before: Rule | None, declared: Settings) -> Settings:
        """Return the settings that a rule will have, in the order of their declarations."""
        if before is None:
            merged = {s.name: s.on_create for s in self.settings if s.on_create is not None} | declared
        else:
            live = before.settings
            merged = dict(live)
            for name, value in declared.items():
                switch = self.setting[name].needs
                if switch is None or live.get(switch) or declared.get(switch):
                    merged[name] = value
            if merged == live:
                return live
        return self.in_order(self.complete_settings(key, before, merged))

    def in_order(self, settings: Settings) -> Settings:
        return {name: settings[name] for name in self.setting if name in settings}

    def per_domain(self, settings: Settings) -> Settings:
        return {name: value for name, value in settings.items() if self.setting[name].per_domain}
