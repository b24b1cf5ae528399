# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what the user gave into declared rules and expectations, and finds what is wrong without a request."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.problems import Findings, Path, Place, Problem, path_text, shown
from .._model.rules import HOST_OPTIONS, NO_RULE, Address, DeclaredRule, Key, Rule, Settings, is_parked
from .._model.settings import BadValueError, Kind, Setting
from .._routing.request import ParsedRequest, parse_request
from .certificate_entries import read_entry
from .pools import POOL_SETTINGS, Pools, PoolSource
from .values import Boolean, Choice, Integer, IpAddress, ListOf, Record, SetOf, Text, is_false


class RedirectOption(Kind):
    """A mapping that names the target, or false."""

    option_type = "raw"

    def __init__(self, dialect: Dialect) -> None:
        self.record = Record(
            Setting("listener", _ListenerPort((1, 65535)), required=True),
            Setting("domain", Text(dialect.normalise_domain)),
            Setting("url", Text(dialect.normalise_url)),
            Setting("code", Integer((301, 301), (302, 302), (307, 307))),
            Setting("keep_path", Boolean()),
        )

    def parse(self, value: Any) -> Settings | bool:
        if isinstance(value, dict):
            return self.record.parse(value)
        if is_false(value):
            return False
        raise BadValueError(
            f"must be false, or a mapping that names a rule of this load balancer, not {shown(value)}. "
            "For the same domain and url on port 443, write {listener: 443}."
        )


class _ListenerPort(Integer):
    """A port, since a listener that is yet to be created has no id."""

    def parse(self, value: Any) -> int:
        try:
            return super().parse(value)
        except BadValueError as bad:
            raise BadValueError(f"{bad} Give the port of the target's listener.") from None


def redirect_settings(dialect: Dialect) -> tuple[Setting, ...]:
    """Return the 'redirect' option, where the service has it."""
    return (Setting("redirect", RedirectOption(dialect)),) if dialect.rules_redirect else ()


PORT = Integer((1, 65535))
HOST_SETTINGS = (Setting("instance_id", Text()), Setting("ip", IpAddress()))
KEY_SETTINGS = (Setting("domain", Text()), Setting("url", Text()))
STATE = Setting("state", Choice("present", "absent"))
CLOSED = Setting("closed", Boolean())
PURGE_BACKENDS = Setting("purge_backends", Boolean())
ONE_HOST = "needs exactly one of instance_id and ip."

DOMAINS = Setting("domains", SetOf(Text(), may_be_empty=False, keeps_order=True))

# The ways in which a rule can answer a request.
_ANSWERS = ("backends", "redirect", "fixed_response")
# For a run, once domains, pools and defaults are expanded.
_MAX_RULES = 50_000
_MAX_BACKENDS = 1_500_000


def backends_setting(dialect: Dialect) -> Setting:
    """Return the 'backends' option, with the keys that this service's backends take."""
    port = Setting("port", PORT, required=True)
    return Setting("backends", ListOf(Record(*HOST_SETTINGS, port, *dialect.backend_settings)))


def host_of(fields: Settings) -> tuple[str, str] | None:
    """Take the option that names a host, and its value, out of parsed fields; None unless there is exactly one."""
    named = [(option, fields.pop(option)) for option in HOST_OPTIONS if option in fields]
    return named[0] if len(named) == 1 else None


def is_blank(entry: Any) -> bool:
    """Return whether a list's entry says nothing, as a stray '-' does."""
    return entry in (None, "") or (isinstance(entry, dict) and all(value is None for value in entry.values()))


class Validator:
    """Reads rules in one provider's terms, and adds what is wrong with them to the findings."""

    def __init__(self, dialect: Dialect, findings: Findings, pools: Mapping[str, PoolSource] | None = None) -> None:
        self.dialect = dialect
        self.findings = findings
        self.settings = (*dialect.settings, *redirect_settings(dialect), backends_setting(dialect))
        shared = (STATE, CLOSED, *self.settings, *POOL_SETTINGS, PURGE_BACKENDS)
        self.defaults_record = Record(*shared, lacks=dialect.lacks)
        self.rule_record = Record(*KEY_SETTINGS, *shared, DOMAINS, lacks=dialect.lacks)
        self.pools = Pools(pools or {}, self._pool_backends, dialect, findings)
        self._grammars = [(setting.name, setting.grammar) for setting in dialect.settings if setting.grammar]
        self._client_cas: dict[tuple[str, str], Certificate | None] = {}
        self._rules_seen = self._backends_seen = 0
        # The problems that are none if the listener has the rule as it is declared.
        self._if_new: set[Problem] = set()

    @contextmanager
    def _as_if_new(self) -> Iterator[None]:
        known = len(self.findings.errors)
        yield
        self._if_new.update(self.findings.errors[known:])

    def leave_to_plan(self) -> None:
        """Withdraw the problems that a live rule would excuse, if nothing else keeps the listener from being read.

        The planner finds them again in whatever is to be written.
        """
        findings = self.findings
        if self._if_new.issuperset(findings.errors):
            findings.errors.clear()
            findings.warnings[:] = [problem for problem in findings.warnings if problem not in self._if_new]

    def fields(self, record: Record, given: Any, place: Place, removing: bool = False) -> Settings:
        """Read a mapping, and return its good values.

        Its backends are keyed by address, also if they come from pools.
        """
        fields = record.read_reporting(given, place, self.findings)
        if "backends" in fields:
            fields["backends"] = self._backends(fields["backends"], given["backends"], place, ("backends",))
        if "pool" in fields or "split" in fields:
            self._use_pools(fields, place)
        if fields.get("state", "absent" if removing else "present") == "present":
            for name, grammar in self._grammars:
                if name in fields and (fault := grammar(fields[name])):
                    with self._as_if_new():
                        self.findings.risk("grammar", place, name, fault)
        return fields

    def _use_pools(self, fields: Settings, place: Place) -> None:
        first, *others = (name for name in ("backends", "pool", "split") if name in fields)
        pool, split = fields.pop("pool", None), fields.pop("split", None)
        if others:
            self.findings.error(place, others[0], f"cannot go with {first}. Give one of backends, pool and split.")
            return
        backends = self.pools.pool(pool, place) if pool else self.pools.split(split, place)
        if backends:
            fields["backends"] = backends

    def _pool_backends(self, pool: PoolSource) -> dict[Address, Settings]:
        try:
            parsed = backends_setting(self.dialect).kind.parse(pool.entries or [])
        except BadValueError as bad:
            for inner, message in bad.faults:
                self.findings.error(pool.place, inner, message)
            return {}
        return self._backends(parsed, pool.entries or [], pool.place, ())

    def rules(self, entries: list[Any], place: Place, defaults: Settings) -> list[DeclaredRule]:
        """Check entries one by one, and return the rules that they name."""
        if len(entries) > _MAX_RULES:
            self.findings.error(place, (), f"has more than {_MAX_RULES:,} entries, far more than a listener holds.")
            return []
        rules = []
        for index, entry in enumerate(entries):
            if not is_blank(entry):
                rules += self.rule(entry, place.at(index), defaults)
        return rules

    def together(self, rules: list[DeclaredRule]) -> list[DeclaredRule]:
        """Check all of a listener's rules against each other, and return them without duplicates."""
        rules = self._without_duplicates(rules)
        self.dialect.check_declared(rules, self.findings)
        if self.findings.errors:
            # The listener will not be read, so say now what would be wrong with these rules if they are new.
            with self._as_if_new():
                self._check_as_new(rules)
        return rules

    def _without_duplicates(self, rules: list[DeclaredRule]) -> list[DeclaredRule]:
        first: dict[Key, DeclaredRule] = {}
        for rule in rules:
            earlier = first.setdefault(rule.key, rule)
            if earlier is not rule:
                message = f"{shown(str(rule.key))} is a duplicate of {earlier.place.describe()}. Declare it once."
                self.findings.error(rule.place, "url" if rule.key.url else "domain", message)
        return list(first.values())

    def key(self, fields: Settings, given: Settings, place: Place) -> Key | None:
        """Take domain and url out of the fields."""
        key = self.dialect.key(fields.pop("domain", ""), fields.pop("url", ""))
        omitted = [name for name in Key._fields if given.get(name) is None]
        if omitted and (self.dialect.needs_both_parts or len(omitted) == 2):
            for name in omitted:
                if name in given:
                    hint = "is null. If it is a regex, put it in quotes: YAML reads an unquoted ~ as null."
                else:
                    hint = "is required." if self.dialect.needs_both_parts else "or the other part is required."
                self.findings.error(place, name, hint)
            return None
        return key if all(part or name in omitted for name, part in zip(Key._fields, key, strict=True)) else None

    def rule(self, entry: Any, place: Place, defaults: Settings) -> list[DeclaredRule]:
        """Return the rule that an entry names, or with 'domains' one for each."""
        own = self.fields(self.rule_record, entry, place, removing=defaults.get("state") == "absent")
        if not isinstance(entry, dict):
            return []
        if entry.get("domains") is None:
            return self._rule_on_domain(own, entry, place, defaults)
        if entry.get("domain") is not None:
            self.findings.error(place, "domains", "cannot go with domain. Put that in the list.")
        rules = []
        for domain in own.pop("domains", ()):
            rules += self._rule_on_domain(own | {"domain": domain}, entry | {"domain": domain}, place, defaults)
        return rules

    def _rule_on_domain(self, own: Settings, entry: Settings, place: Place, defaults: Settings) -> list[DeclaredRule]:
        written = own.get("domain", ""), own.get("url", "")
        key = self.key(own, entry, place)
        settings = self.dialect.with_defaults(own, defaults)
        # What a rule says of its own answer beats its defaults, either way.
        closed = settings.pop("closed", False) and ("closed" in own or not any(map(own.get, _ANSWERS)))
        if closed:
            settings |= self._closing(own, place)
        present = settings.pop("state", "present") == "present"
        backends = settings.pop("backends", None)
        redirect = settings.pop("redirect", None)
        # A rule that kept a backend would not be closed.
        purge_backends = settings.pop("purge_backends", True) or closed
        self._count(len(backends or ()), place)
        # A part that is there is checked even if the other is missing.
        if present:
            self._check_key(key or self.dialect.key(*written), settings, place)
        if key is None:
            return []
        rule = DeclaredRule(
            place, key, settings, backends, present, redirect=redirect, closed=closed, purge_backends=purge_backends
        )
        if present and isinstance(settings.get("client_ca"), dict):
            rule.client_ca = self._client_ca(settings["client_ca"], place)
        return [rule]

    def _client_ca(self, entry: Settings, place: Place) -> Certificate | None:
        """Read a domain's client CA, once for all the rules of a file that name it."""
        source = place.file, repr(entry)
        if source not in self._client_cas:
            self._client_cas[source] = read_entry(entry, place, ("client_ca",), self.findings)
        return self._client_cas[source]

    def _closing(self, own: Settings, place: Place) -> Settings:
        """Return what makes a rule refuse its requests. A response of its own stays, if it refuses them too."""
        dialect = self.dialect
        refuses = dialect.is_closed(Rule(NO_RULE, own, {}))
        for name in filter(own.get, _ANSWERS):
            if not (refuses and name in dialect.closing_settings):
                self.findings.error(place, "closed", f"cannot go with {name}, which would answer. Leave one out.")
        unlinked = {"redirect": False} if dialect.rules_redirect else {}
        return {"backends": {}, **unlinked, **({} if refuses else dialect.closing_settings)}

    def _check_key(self, key: Key, settings: Settings, place: Place) -> None:
        findings = self.findings
        known = len(findings.errors)
        if key.domain:
            self.dialect.check_domain(key.domain, settings, place, findings)
        if key.url:
            self.dialect.check_url(key.url, place, "url", findings)
        faults = findings.errors[known:]
        if not is_parked(key):
            self._if_new.update(faults)
        if faults:
            return
        for part, message in self.dialect.creation_faults(key):
            findings.warn(place, part, f"{message} A run refuses this rule unless the listener has it already.")
            self._if_new.add(findings.warnings[-1])

    def _count(self, backends: int, place: Place) -> None:
        """Refuse at once what is short to write, and would fill the memory once it is planned."""
        self._rules_seen += 1
        self._backends_seen += backends
        if self._rules_seen > _MAX_RULES or self._backends_seen > _MAX_BACKENDS:
            what = f"{_MAX_RULES:,} rules" if self._rules_seen > _MAX_RULES else f"{_MAX_BACKENDS:,} backends in all"
            message = f"brings the listener past {what}, counting domains, pools and defaults for each rule. No listener holds that."
            self.findings.error(place, (), message)
            self.findings.raise_errors()

    def _backends(self, parsed: list[Settings], given: list[Any], place: Place, at: Path) -> dict[Address, Settings]:
        backends: dict[Address, Settings] = {}
        positions: dict[Address, int] = {}
        indexes = (index for index, entry in enumerate(given) if entry is not None)
        for index, fields in zip(indexes, parsed, strict=True):
            inner = (*at, index)
            host = host_of(fields)
            if host is None:
                self.findings.error(place, inner, ONE_HOST)
                continue
            address = Address(host[1], fields.pop("port"), host[0])
            if positions.setdefault(address, index) != index:
                message = f"{address} is a duplicate of {path_text((*at, positions[address]))}. List it once."
                self.findings.error(place, inner, message)
            if fault := self.dialect.backend_fault(address, fields):
                self.findings.error(place, inner, fault)
            backends[address] = fields
        if given and not parsed:
            self.findings.error(place, at, "has only empty entries. Write [] if you mean no backends.")
        return backends

    def _check_as_new(self, rules: list[DeclaredRule]) -> None:
        """Check each rule with the settings that it would be created with."""
        faulty = {problem.where for problem in self.findings.errors if problem.field in ("domain", "health_domain")}
        for rule in rules:
            if rule.present and not (faulty and rule.place.describe(("domain",)) in faulty):
                after = Rule(rule.key, self.dialect.merge(rule.key, None, rule.settings), {})
                self.dialect.check_written(None, after, rule.place, self.findings)


class _Url(Text):
    """The URL of a request, kept as it was typed."""

    def parse(self, value: Any) -> str:
        url = super().parse(value)
        parse_request(url)
        return url


class _Prefix(Text):
    """The start of many requests' URLs, kept as it was typed."""

    def parse(self, value: Any) -> str:
        url = super().parse(value)
        _parse_prefix(url)
        return url


def _parse_prefix(url: str) -> ParsedRequest:
    """Return the host, and the start of the path as the service compares it."""
    request = parse_request(url)
    if "?" in url or "#" in url:
        raise BadValueError(f"{shown(url)} has a query or a fragment, which no rule sees. End it with its path.")
    if "*" in request.host or url.endswith("*"):
        raise BadValueError(f"{shown(url)} has a wildcard. Give one host, and the plain start of a path.")
    # The last segment goes on, so the dot of '/.' starts a name and is not resolved.
    longer = parse_request(url + "x") if url.endswith(".") and request.target != "/" else request
    if longer.malformed:
        raise BadValueError(f"{shown(url)} starts no valid request, since {longer.malformed}.")
    return request if longer is request else longer._replace(path=longer.path[:-1], target=request.target)


_EXPECTATION = Record(
    Setting("request", _Url()), *KEY_SETTINGS, Setting("prefix", _Prefix()), Setting("unserved", Boolean())
)
EXPECT = Setting("expect", ListOf(_EXPECTATION))


class Expectation(NamedTuple):
    """One entry of 'expect': a request or all that start with it, and the key of the rule that must serve them."""

    place: Place
    # 'request' or 'prefix', whichever holds the url.
    option: str
    url: str
    request: ParsedRequest
    # None where no rule may serve them.
    key: Key | None

    def entry(self) -> Settings:
        """Return the expectation as a rules file has it."""
        if self.key is None:
            return {self.option: self.url, "unserved": True}
        return {self.option: self.url} | self.key.entry()


def read_expectations(validator: Validator, entries: Any, place: Place) -> list[Expectation]:
    """Read the entries of 'expect', and report those that are wrong."""
    if entries is None:
        return []
    if not isinstance(entries, list):
        validator.findings.error(place, (), f"must be a list of request, domain and url, not {shown(entries)}.")
        return []
    read = (
        _read_expectation(validator, entry, place.at(index))
        for index, entry in enumerate(entries)
        if not is_blank(entry)
    )
    return [expectation for expectation in read if expectation]


def _read_expectation(validator: Validator, entry: Any, place: Place) -> Expectation | None:
    findings = validator.findings
    errors = len(findings.errors)
    fields = validator.fields(_EXPECTATION, entry, place)
    if not isinstance(entry, dict):
        return None
    given = {name for name, value in entry.items() if value is not None}
    if {"request", "prefix"} <= given:
        findings.error(place, "prefix", "cannot go with request. Give each an entry of its own.")
    elif not {"request", "prefix"} & given:
        findings.error(place, "request", "is required, or prefix in its place.")
    key = None
    if fields.get("unserved"):
        if given & set(Key._fields):
            findings.error(place, "unserved", "says that no rule serves it, and cannot go with domain or url.")
    elif "unserved" in fields or "unserved" not in given:
        key = validator.key(fields, entry, place)
    if len(findings.errors) > errors or not (key or fields.get("unserved")):
        return None
    if "prefix" in fields:
        return Expectation(place, "prefix", fields["prefix"], _parse_prefix(fields["prefix"]), key)
    return Expectation(place, "request", fields["request"], parse_request(fields["request"]), key)
