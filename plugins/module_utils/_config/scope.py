# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads how far a task may go: its policy, what 'owns' claims for a purge, and what 'ignore' protects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._model.dialect import Dialect, PathKind
from .._model.problems import RISKS, Findings, Place, listing, nearest, shown
from .._model.rules import DeclaredRule, Key, Rule, Settings, is_parked_domain, parked_domain
from .._model.settings import Setting
from .._routing.patterns import pattern
from .._routing.request import as_bytes
from .rules import Validator
from .values import Amount, Boolean, Choice, Integer, ListOf, Record, SetOf, Text, Unread

_AREA = Record(Setting("domain", Text()), Setting("under", Text()), Setting("url", Text()))
# The task's options of these names.
SCOPE_SETTINGS = tuple(Setting(name, ListOf(Unread())) for name in ("owns", "ignore"))


@dataclass(frozen=True)
class Area:
    """An entry of 'owns' or 'ignore': a domain, the paths under one of its paths, or one of its rules."""

    dialect: Dialect
    place: Place
    domain: str
    # Without a slash at its end.
    under: str = ""
    url: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [self.domain, self.url, self.under and f"under {self.under}"]))

    def entry(self) -> str | Settings:
        """Return the area as a rules file has it."""
        parts = {"domain": self.domain, "under": self.under, "url": self.url}
        return {name: part for name, part in parts.items() if part} if self.under or self.url else self.domain

    def covers(self, key: Key) -> bool:
        if key.domain != self.domain:
            return False
        if self.url or not self.under:
            return self.url in ("", key.url)
        path = self.dialect.shape(Rule(key, {}, {})).path
        # A regex is under a path only if all that it matches starts there.
        start = pattern(path.text, path.caseless).prefix if path.kind is PathKind.REGEX else as_bytes(path.text)
        return _is_under(start, as_bytes(self.under))

    def overlaps(self, other: Area) -> bool:
        for one, two in ((self, other), (other, self)):
            if one.url:
                return two.covers(Key(one.domain, one.url))
        nested = _is_under(self.under, other.under) or _is_under(other.under, self.under)
        return self.domain == other.domain and nested


def _is_under(path: str, top: str) -> bool:
    """Return whether a path lies under another by whole segments: /shop/cart is under /shop, and /shopping is not."""
    return f"{path}/".startswith(f"{top}/")


class Areas:
    """Several areas, looked up by domain."""

    def __init__(self, areas: Iterable[Area] = ()) -> None:
        self.all = list(areas)
        self._by_domain: dict[str, list[Area]] = defaultdict(list)
        for area in self.all:
            self._by_domain[area.domain].append(area)

    def __bool__(self) -> bool:
        return bool(self.all)

    def on(self, domain: str) -> list[Area]:
        return self._by_domain.get(domain, [])

    def covering(self, key: Key) -> Area | None:
        return next((area for area in self.on(key.domain) if area.covers(key)), None)


@dataclass(frozen=True)
class Scope:
    """What a run's files own and ignore."""

    owned: Areas = field(default_factory=Areas)
    ignored: Areas = field(default_factory=Areas)
    # Where only some files have 'owns': the domains that the others declare, to which purge_scope still applies.
    unowned_domains: frozenset[str] | None = None

    @property
    def is_all_owned(self) -> bool:
        return bool(self.owned) and self.unowned_domains is None

    def reaches(self, key: Key, purge_scope: str, declared_domains: Collection[str]) -> bool:
        if is_parked_domain(key.domain):
            # It is owned or ignored as the domain that it waits to become.
            named = (area.domain for area in (*self.owned.all, *self.ignored.all))
            key = Key(next((name for name in named if parked_domain(name) == key.domain), key.domain), key.url)
        if self.ignored and self.ignored.covering(key):
            return False
        if self.owned and self.owned.covering(key):
            return True
        if self.is_all_owned:
            return False
        domains = declared_domains if self.unowned_domains is None else self.unowned_domains
        return purge_scope == "listener" or key.domain in domains


def read_areas(validator: Validator, entries: Any, place: Place) -> list[Area]:
    """Read the entries of 'owns' or 'ignore', and report those that are wrong."""
    if entries is None:
        return []
    dialect, findings = validator.dialect, validator.findings
    if isinstance(entries, str):
        entries = entries.split(",")  # as an ad-hoc command gives a list
    if not isinstance(entries, list):
        findings.error(place, (), f"must be a list of domains, or of domain with under or url, not {shown(entries)}.")
        return []
    areas = []
    for index, entry in enumerate(entries):
        if entry is None:
            continue
        errors = len(findings.errors)
        fields = validator.fields(_AREA, entry if isinstance(entry, dict) else {"domain": entry}, place.at(index))
        domain, url = dialect.key(fields.get("domain", ""), fields.get("url", ""))
        under = fields.get("under", "")
        if len(findings.errors) > errors:
            continue
        if not domain and (dialect.needs_both_parts or not (url or under)):
            findings.error(place.at(index), "domain", "is required.")
        elif isinstance(entry, dict) and any(entry.get(name, "") is None for name in ("under", "url")):
            findings.error(place.at(index), (), "has an empty under or url. Leave it out to mean the whole domain.")
        elif under and (url or not under.startswith("/")):
            findings.error(place.at(index), "under", "must be a plain path such as /shop, and cannot go with url.")
        else:
            areas.append(Area(dialect, place.at(index), domain, under.rstrip("/"), url))
    return areas


def read_owns(validator: Validator, entries: Any, place: Place) -> Areas:
    """Read 'owns', which must not be an empty list."""
    if isinstance(entries, list) and all(entry is None for entry in entries):
        validator.findings.error(place, (), "is empty. List what a purge may reach, or leave it out.")
    return Areas(read_areas(validator, entries, place))


def check_inside(owned: Areas, rules: Iterable[DeclaredRule], findings: Findings) -> None:
    """Refuse each rule that lies outside what its file owns."""
    for rule in rules:
        if not owned or owned.covering(rule.key):
            continue
        if own := owned.on(rule.key.domain):
            option, hint = "url", f" It owns {listing(own, 5)}."
        else:
            option, hint = "domain", nearest(rule.key.domain, {area.domain for area in owned.all})
        where = (own or owned.all)[0].place.describe()
        findings.error(rule.place, option, f"{rule.key} is outside {where}.{hint} Move the rule, or add it to owns.")


def check_owners(owners: Sequence[tuple[Areas, list[DeclaredRule]]], findings: Findings) -> None:
    """Refuse a file that owns, or declares, what another owns. 'owners' has each file's 'owns' and rules."""
    earlier: dict[str, list[Area]] = defaultdict(list)
    for owned, _rules in owners:
        for area in owned.all:
            if rival := next(filter(area.overlaps, earlier[area.domain]), None):
                message = f"{area} overlaps {rival}, which {rival.place.describe()} owns. Let one file own it."
                findings.error(area.place, (), message)
        for area in owned.all:
            earlier[area.domain].append(area)
    everything = Areas(area for owned, _rules in owners for area in owned.all)
    for owned, rules in owners:
        if owned or not everything:
            continue
        for rule in rules:
            if owner := everything.covering(rule.key):
                findings.error(
                    rule.place, "domain", f"{rule.key} belongs to {owner.place.describe()}. Declare it there."
                )


_MANY = 1_000_000_000

POLICY_SETTINGS = (
    Setting("purge", Boolean()),
    Setting("purge_scope", Choice("domains", "listener")),
    Setting("max_purge", Amount()),
    Setting("min_healthy", Amount()),
    Setting("min_serving", Integer((0, _MANY))),
    Setting("keep_weights", Boolean()),
    Setting("expect_plan", Text(str.strip, verbatim=True)),
    Setting("batch_size", Integer((1, _MANY))),
    Setting("strict", Boolean()),
    Setting("allow", SetOf(Choice(*RISKS))),
    Setting("wait_healthy", Boolean()),
)


@dataclass(frozen=True)
class Policy:
    """The options that say what a job may do, as opposed to what it declares."""

    purge: bool = False
    purge_scope: str = "domains"
    max_purge: int | str = 10
    min_healthy: int | str | None = None
    min_serving: int = 1
    keep_weights: bool = False
    expect_plan: str | None = None
    batch_size: int = 50
    strict: bool = True
    allow: Sequence[str] = ()
    wait_healthy: bool = False
    scope: Scope = field(default_factory=Scope)
    # The rules that must stay for now, though the job deletes them.
    spared: frozenset[Key] = frozenset()

    def findings(self) -> Findings:
        """Return empty findings that accept the risks which the job does."""
        return Findings(self.strict, allow=frozenset([*self.allow, *([] if self.min_serving else ["unserved"])]))

    def purges(self, key: Key, declared_domains: Collection[str]) -> bool:
        return self.purge and self.scope.reaches(key, self.purge_scope, declared_domains)


def policy_settings(*names: str) -> list[Setting]:
    """Return the policy's options of these names."""
    return [setting for setting in POLICY_SETTINGS if setting.name in names]
