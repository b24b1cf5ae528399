# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns live rules into what results show, and into input that declares them again in a fitting order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from .._model.certificates import Certificate
from .._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape
from .._model.listeners import Listener, ListenerRef
from .._model.problems import listing
from .._model.rules import (
    CREATE_FAILED,
    EXPECTED,
    UNKNOWN,
    Address,
    Backend,
    DeclaredRule,
    Key,
    Redirect,
    Rule,
    Settings,
    has_unknown_conditions,
    is_parked,
)
from .._model.secret_values import masked_settings
from .._routing.patterns import Pattern, literal_of, pattern
from .._routing.proofs import ProofResult, find_host, find_path, may_overlap
from .._routing.router import host_pattern
from .diff import value_text


def further_names(listener: Listener) -> dict[str, list[str]]:
    """Map each domain to the other names that it goes by, which a new path under it gets too."""
    shared = {key.domain: rule.other_domains for key, rule in listener.rules.items() if rule.other_domains}
    apart = {key.domain for key in listener.rules} if shared else set()
    return {domain: [name for name in names if name not in apart] for domain, names in shared.items()}


def first_keys(listener: Listener, declared: list[DeclaredRule]) -> dict[Key, Key]:
    """Map each rule that is declared under a further name to the key by which a plan knows it."""
    live = {other: key for key, rule in listener.rules.items() for other in rule.other_keys}
    if not live:
        return {}
    first_names = {name: domain for domain, names in further_names(listener).items() for name in names}
    firsts = {}
    for key in (rule.key for rule in declared):
        if key in live:
            firsts[key] = live[key]
        elif key.domain in first_names:
            firsts[key] = Key(first_names[key.domain], key.url)
    return firsts


def for_other_domain(dialect: Dialect, settings: Settings) -> Settings:
    """Return a rule's settings under a further domain. Only one name can be the default."""
    return settings | {
        name: False for name, value in dialect.per_domain(settings).items() if value and dialect.setting[name].routes
    }


def without_repeats(dialect: Dialect, listener: Listener, declared: list[DeclaredRule]) -> list[DeclaredRule]:
    """Leave out what only says again, under a further name, what is declared under the first."""
    firsts = first_keys(listener, declared)
    if not firsts:
        return declared
    by_key = {rule.key: rule for rule in declared}
    repeats = {
        key for key, first in firsts.items() if first in by_key and _repeats(dialect, by_key[key], by_key[first])
    }
    return [rule for rule in declared if rule.key not in repeats]


def _repeats(dialect: Dialect, rule: DeclaredRule, first: DeclaredRule) -> bool:
    if not (rule.present and first.present):
        return False
    for name, value in rule.settings.items():
        is_not_default = dialect.setting[name].routes and not value
        if not is_not_default and first.settings.get(name) != value:
            return False
    same_target = rule.wanted_redirect is not None and rule.wanted_redirect == first.wanted_redirect
    return rule.backends in (None, first.backends) and (same_target or rule.redirect in (None, first.redirect))


# How many pairs of regexes one export compares. Beyond that, they are ordered by how much plain text they hold.
_MAX_PAIRS = 30_000
# How many of them may use up their budget.
_MAX_HARD_PAIRS = 10


@dataclass(eq=False)
class _Part:
    """What moves as one: a rule within its domain, or a domain with its rules."""

    name: str
    shape: HostShape | PathShape
    rules: list[Rule]

    @property
    def is_regex(self) -> bool:
        return self.shape.kind is HostKind.REGEX or self.shape.kind is PathKind.REGEX

    @cached_property
    def regex(self) -> Pattern:
        shape = self.shape
        return host_pattern(shape) if isinstance(shape, HostShape) else pattern(shape.text, shape.caseless)

    @cached_property
    def plain_length(self) -> int:
        return sum(bool(literal_of(token)) for token in self.regex.tokens)

    @cached_property
    def example(self) -> str | None:
        return _find([self], []).witness

    def plainly_covers(self, other: _Part) -> bool:
        """Return whether it is a mere start, such as ^/, with which the other begins.

        This common case needs no search.
        """
        is_start = self.regex.as_literal == (self.regex.prefix, False)
        return is_start and not other.regex.caseless and other.regex.prefix.startswith(self.regex.prefix)

    def outside(self, other: _Part) -> ProofResult:
        """Return a text that it matches and the other does not."""
        if other.plainly_covers(self):
            return ProofResult()
        if self.example and other.regex.search(self.example) is False:
            return ProofResult(self.example)
        return _find([self], [other])

    def may_overlap(self, other: _Part) -> bool:
        if self.plainly_covers(other) or other.plainly_covers(self):
            return True
        if isinstance(self.shape, PathShape) and isinstance(other.shape, PathShape):
            return may_overlap(self.shape, other.shape)
        return not _find([self, other], []).no


def _find(matching: list[_Part], avoiding: list[_Part]) -> ProofResult:
    """Search for a text that matches some parts and avoids others. The parts are all rules, or all domains."""
    find: Callable[..., ProofResult] = find_host if isinstance(matching[0].shape, HostShape) else find_path
    return find([part.shape for part in matching], [part.shape for part in avoiding])


def in_export_order(dialect: Dialect, rules: Iterable[Rule]) -> tuple[list[Rule], list[str]]:
    """Group the rules by domain, with a narrower regex before a broader one. Notes say where order matters.

    Of two regexes that match a request, the first declared should win, and no service reports which that was. A narrow
    regex behind a broad one would get no request, so it is taken to have come first.
    """
    by_domain: dict[str, list[_Part]] = defaultdict(list)
    for rule in rules:
        by_domain[rule.key.domain].append(_Part(str(rule.key), dialect.shape(rule).path, [rule]))
    sorter = _Sorter()
    domains = [
        _Part(domain, dialect.shape(paths[0].rules[0]).host, sorter.narrower_first(paths))
        for domain, paths in by_domain.items()
    ]
    return sorter.narrower_first(domains), sorter.notes()


class _Sorter:
    """Moves narrower regexes ahead, and remembers which ones overlap."""

    def __init__(self) -> None:
        self._pairs_left = _MAX_PAIRS
        self._hard_pairs_left = _MAX_HARD_PAIRS
        self._overlaps: list[str] = []
        self._undecided: list[str] = []
        self._uncompared: list[str] = []

    def narrower_first(self, parts: list[_Part]) -> list[Rule]:
        regexes = [part for part in parts if part.is_regex]
        pairs = list(islice(_rivals(regexes), self._pairs_left + 1))
        if len(pairs) > self._pairs_left:
            self._uncompared += [part.name for part in regexes]
            ordered = sorted(parts, key=lambda part: -part.plain_length if part.is_regex else 0)
        else:
            self._pairs_left -= len(pairs)
            ordered = _each_after(parts, self._narrower_ones(pairs))
        return [rule for part in ordered for rule in part.rules]

    def _narrower_ones(self, pairs: list[tuple[_Part, _Part]]) -> dict[_Part, list[_Part]]:
        narrower: dict[_Part, list[_Part]] = defaultdict(list)
        for one, other in pairs:
            if not self._hard_pairs_left:
                self._undecided.append(f"{one.name} and {other.name}")
                continue
            if not one.may_overlap(other):
                continue
            mine, theirs = one.outside(other), other.outside(one)
            if theirs.no and not mine.no:
                one, other, mine, theirs = other, one, theirs, mine
            if mine.no and not theirs.no:
                narrower[other].append(one)
            elif mine.undecided or theirs.undecided:
                self._hard_pairs_left -= not (one.regex.inexact or other.regex.inexact)
                self._undecided.append(f"{one.name} and {other.name}")
                continue
            self._overlaps.append(f"{one.name} and {other.name}")
        return narrower

    def notes(self) -> list[str]:
        advice = "The first declared is assumed to win, and the service does not report their order: check it before you create them."
        notes = []
        if self._overlaps:
            pairs = listing(self._overlaps, 5)
            notes.append(f"config has regexes that overlap, with the narrower first if there is one: {pairs}. {advice}")
        if self._undecided:
            pairs = listing(self._undecided, 5)
            notes.append(f"config has regexes that may overlap, and cannot tell which is narrower: {pairs}. {advice}")
        if self._uncompared:
            names = listing(self._uncompared, 5)
            notes.append(f"config has too many regexes to compare, and puts the longer first: {names}. {advice}")
        return notes


def _rivals(parts: list[_Part]) -> Iterator[tuple[_Part, _Part]]:
    """Yield the pairs that may overlap, since the fixed start of one begins that of the other."""
    shorter: list[tuple[str, _Part]] = []
    for start, part in sorted(((part.regex.prefix.lower(), part) for part in parts), key=lambda entry: entry[0]):
        while shorter and not start.startswith(shorter[-1][0]):
            shorter.pop()
        yield from ((part, rival) for _start, rival in shorter)
        shorter.append((start, part))


def _each_after(parts: list[_Part], earlier: dict[_Part, list[_Part]]) -> list[_Part]:
    """Return the parts in their order, except that each comes after its 'earlier' ones."""
    ordered: list[_Part] = []
    seen: set[_Part] = set()

    def place(part: _Part) -> None:
        if part not in seen:
            seen.add(part)
            for one in earlier.get(part, ()):
                place(one)
            ordered.append(part)

    for part in parts:
        place(part)
    return ordered


def _backend_input(address: Address, backend: Backend) -> Settings:
    """Return a backend as a rules file declares it.

    A drain is no part of the rules, so a drained backend has the weight that it will get back.
    """
    weight = backend.weight if backend.saved_weight is None else backend.saved_weight
    return {**address.entry(weight), **backend.details}


def backend_view(dialect: Dialect, address: Address, backend: Backend) -> Settings:
    """Return a backend as results show it, with its health."""
    health = UNKNOWN if backend.health == EXPECTED else backend.health
    view = _backend_input(address, backend) | {"weight": backend.weight, "health": health}
    return view | ({"enabled": backend.enabled} if dialect.drains_by_disabling else {})


def rule_view(dialect: Dialect, rule: Rule) -> dict[str, Any]:
    """Return a rule as results show it."""
    return {
        **rule.key.view(),
        **{name: rule.ids.get(name) for name in dialect.id_names},
        "status": rule.status if rule.ids else "planned",
        **{name: masked_settings(rule.settings.get(name)) for name in dialect.setting},
        "backends": [backend_view(dialect, *entry) for entry in sorted(rule.backends.items())],
        **({"redirect": None} if dialect.rules_redirect else {}),
        **masked_settings(rule.facts or {}),
        **({"redirect": rule.redirect.view(), "served_by": "redirect"} if rule.redirect else {}),
    }


def _redirect_input(source: Key, redirect: Redirect) -> Settings:
    """Return a redirect as a rules file declares it.

    The rule's own domain and url are left out, so that rules on several domains can share an entry.
    """
    own = source.view()
    return {name: value for name, value in redirect.view().items() if value not in (None, own.get(name))}


def rule_input(dialect: Dialect, rule: Rule, other_key: Key | None = None) -> Settings:
    """Return a rule as a rules file declares it, under its own key or that of a further domain."""
    key, settings = other_key or rule.key, dialect.as_input(rule)
    entry = key.entry()
    entry |= for_other_domain(dialect, settings) if other_key else settings
    if rule.redirect:
        entry["redirect"] = _redirect_input(key, rule.redirect)
    backends = [_backend_input(*backend) for backend in sorted(rule.backends.items())]
    return dialect.with_backends(rule, entry, backends)


def as_closed(entry: Settings) -> Settings:
    """Return a closed rule's entry with 'closed' in place of what that implies. A response with a body stays."""
    implied = ["backends", "redirect"]
    if not _has_body(entry):
        implied.append("fixed_response")
    return {name: value for name, value in entry.items() if name not in implied} | {"closed": True}


def _has_body(settings: Settings) -> bool:
    return bool((settings.get("fixed_response") or {}).get("body"))


def _exported_entry(dialect: Dialect, rule: Rule, other_key: Key | None, closed: Collection[Key]) -> Settings:
    entry = rule_input(dialect, rule, other_key)
    if (other_key or rule.key) in closed:
        return as_closed(entry) if dialect.counts_as_closed(rule, True) else entry
    return as_closed(entry) if dialect.is_closed(rule) and not _has_body(entry) else entry


def export(
    dialect: Dialect, listener: Listener, rules: Iterable[Rule], closed: Collection[Key] = ()
) -> tuple[list[Settings], list[str]]:
    """Turn rules into valid input, with notes on what that leaves out or cannot know.

    'closed' has the rules that are declared closed, which a service may not show.
    """
    exported = []
    notes = [
        f"config leaves out twins: {describe_duplicates(dialect, *duplicates)}"
        for duplicates in listener.duplicates.items()
    ]
    unmodelled: dict[str, list[str]] = {}
    for rule in sorted(rules, key=lambda rule: rule.key):
        if is_parked(rule.key):
            notes.append(f"config leaves out {rule.key}, a new rule that an interrupted run left parked.")
        elif rule.status == CREATE_FAILED:
            notes.append(f"config leaves out {rule.key}, which the service failed to create.")
        elif has_unknown_conditions(rule.key):
            notes.append(f"config leaves out {dialect.rule_id(rule)}, whose conditions are empty or not understood.")
        elif rule.key not in listener.duplicates:
            exported.append(rule)
            for name in rule.unmodelled:
                unmodelled.setdefault(name, []).append(str(rule.key))
    for name, keys in unmodelled.items():
        notes.append(
            f"config leaves out {name}, which the collection does not model, on {listing(keys, 5)}. "
            "Updates keep it, but a rule that is created from config will lack it."
        )
    if lacks := left_out_of(dialect, listener):
        notes.append(f"config leaves out the listener's {', '.join(lacks)}. One that is created from it will differ.")
    ordered, overlaps = in_export_order(dialect, exported)
    entries = [_exported_entry(dialect, rule, key, closed) for rule in ordered for key in (None, *rule.other_keys)]
    return entries, notes + overlaps


def describe_duplicates(dialect: Dialect, key: Key, duplicates: list[Rule]) -> str:
    """Say in a sentence which rules share a key."""
    return f"the listener has {len(duplicates)} rules for {key}: {listing(sorted(map(dialect.rule_id, duplicates)))}."


def certificates_of(listener: Listener, ids: Iterable[str]) -> list[Certificate]:
    """Look up certificates by id. Of one that could not be read, only the id is known."""
    return [listener.certificates.get(one, Certificate(one)) for one in dict.fromkeys(ids) if one]


def bound_ids(listener: Listener) -> list[str]:
    return [one for _domain, tls in sorted(listener.tls.items()) for one in tls.ids]


def listener_input(dialect: Dialect, listener: Listener) -> Settings:
    """Return the mapping that declares a listener again, with its certificates by id."""
    entry: Settings = {"port": listener.ref.port, "protocol": listener.ref.protocol}
    for setting in dialect.listener_settings:
        value = listener.settings.get(setting.name)
        if setting.protocol in ("", listener.ref.protocol) and value not in (None, "") and setting.kind.accepts(value):
            entry[setting.name] = value
    # Where each domain has its own certificates, its rules name them.
    if own := listener.tls.get(""):
        entry["certificates"] = [{"id": one} for one in own.ids]
    client_cas = {tls.client_ca for tls in listener.tls.values()}
    if len(client_cas) == 1 and dialect.has_mutual_tls:
        [client_ca] = client_cas
        entry["client_ca"] = {"id": client_ca} if client_ca else False
    return entry


def left_out_of(dialect: Dialect, listener: Listener) -> list[str]:
    """Name what a listener has and its mapping cannot say. Empty unless its own settings were read."""
    unknown = [
        f"{setting.name}: {value_text(value)}"
        for setting in dialect.listener_settings
        if (value := listener.settings.get(setting.name)) and not setting.kind.accepts(value)
    ]
    return [*listener.unmodelled, *listener.unexported, *unknown]


@dataclass(frozen=True)
class ListenerExport:
    """A listener in the words of a rules file, with what such a file cannot say of it."""

    ref: ListenerRef
    rules: list[Settings]
    # What declares the listener itself. None if its own settings were not read.
    mapping: Settings | None = None
    certificates: Sequence[Certificate] = ()
    client_cas: Sequence[Certificate] = ()
    # The rules that a target group or a function serves, each with which of the two.
    other_servers: Mapping[Key, str] = field(default_factory=dict)
    # Whether it is yet to be made from a conversion, so that its mapping is written as it is.
    is_converted: bool = False
    # What the mapping cannot say of the listener, in words.
    left_out: Sequence[str] = ()


def export_listener(dialect: Dialect, listener: Listener) -> ListenerExport:
    """Put a listener that has been read into the words of a rules file, as it is without its blocks."""
    listener = listener.unblocked or listener
    rules = listener.every_rule()
    others = [rule for rule in rules if rule.served_by in ("target_group", "function")]
    return ListenerExport(
        listener.ref,
        export(dialect, listener, rules, listener.closed)[0],
        listener_input(dialect, listener) if listener.ref.wanted.listener else None,
        certificates_of(listener, bound_ids(listener)),
        certificates_of(listener, (tls.client_ca for tls in listener.tls.values())),
        {key: rule.served_by.replace("_", " ") for rule in others for key in (rule.key, *rule.other_keys)},
        left_out=left_out_of(dialect, listener),
    )
