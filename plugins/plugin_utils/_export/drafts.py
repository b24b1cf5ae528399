# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps what an existing file says when it is exported again: order, pools and certificate files."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ...module_utils._config.documents import read_document
from ...module_utils._config.listeners import listener_settings
from ...module_utils._config.pem import read_client_ca
from ...module_utils._config.pools import PoolSource, Shares, meets_shares
from ...module_utils._config.rules import Validator, backends_setting, host_of
from ...module_utils._config.scope import read_areas, read_owns
from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._config.values import Boolean, Record
from ...module_utils._model.certificates import Certificate
from ...module_utils._model.dialect import Dialect, HostKind, PathKind
from ...module_utils._model.files import read_text
from ...module_utils._model.problems import TASK, Findings, Place
from ...module_utils._model.rules import Address, DeclaredRule, Key, Rule, Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._plan.export import ListenerExport, in_export_order
from .editing import Revised, as_read, edited
from .file_content import (
    ANSWERS,
    backend_entries,
    defaults_and_rules,
    in_file_order,
    pool_option,
    pools_used,
    with_numbers,
    written_entry,
    yaml_text,
)
from .variables import Variables


def in_declared_order(dialect: Dialect, rules: list[DeclaredRule], declared: Iterable[Key]) -> list[DeclaredRule]:
    """Order rules as the existing file does, but the narrower regex first. No service reports their order."""
    by_key = {rule.key: rule for rule in rules}
    known = {key: by_key[key] for key in declared if key in by_key}
    if not known:
        return list(by_key.values())
    ordered, _notes = in_export_order(dialect, [Rule(key, rule.settings, {}) for key, rule in (known | by_key).items()])
    return [by_key[rule.key] for rule in ordered]


def with_domains(dialect: Dialect, rules: Iterable[DeclaredRule], bodies: Mapping[Key, Settings]) -> list[Settings]:
    """Build the rules' entries. A rule joins an equal one further up, unless it would pass one that competes."""
    entries: list[tuple[list[str], Settings]] = []
    latest_equal: dict[str, int] = {}
    # Among the entries that win by their order: the last on each domain, and the last that may match any host.
    last_on: dict[str, int] = {}
    last_on_any = 0
    for rule in rules:
        domain, url = rule.key
        body = ({"url": url} if url else {}) | bodies[rule.key]
        host, path = dialect.shape(Rule(rule.key, rule.settings, {}))
        path_competes = path.kind is PathKind.REGEX or not dialect.ranks_paths
        host_competes = host.kind is HostKind.REGEX if dialect.ranks_paths else host.kind is not HostKind.EXACT
        earliest = max(last_on.get(domain, 0), last_on_any) if path_competes else 0
        signature = json.dumps(body, sort_keys=True)
        index = latest_equal.get(signature, -1)
        if index < earliest or host_competes:
            index = len(entries)
            entries.append(([], body))
        if domain:
            entries[index][0].append(domain)
            latest_equal[signature] = index
        if path_competes:
            last_on[domain] = index
        if host_competes and not dialect.ranks_paths:
            last_on_any = index
    return [_naming(domains) | body for domains, body in entries]


def _naming(domains: list[str]) -> Settings:
    if len(domains) > 1:
        return {"domains": domains}
    return {"domain": domains[0]} if domains else {}


# A live rule's backends, as the export declares them.
LiveBackends = Mapping[Address, Settings]


class KnownPools:
    """Compares named pools with live backends."""

    def __init__(self, dialect: Dialect, sources: Mapping[str, PoolSource]) -> None:
        self._dialect = dialect
        self.sources = sources
        # What cannot be read in this dialect, such as another provider's pool, fits no rule.
        self._pools = Validator(dialect, Findings(strict=False), sources).pools
        self._by_addresses: dict[frozenset[Address], dict[str, LiveBackends]] = defaultdict(dict)
        for name in sources:
            if backends := self._pools.pool(name, TASK):
                self._by_addresses[frozenset(backends)][name] = backends

    def option_for(self, bound: LiveBackends, written: Settings, usable: Collection[str]) -> Settings:
        """Name a rule's backends: by the pool or split that it had, or by a 'usable' pool, or else in a list."""
        if self.still_holds(written, bound):
            return written
        name = next((name for name in self._fitting(bound) if name in usable), None)
        return {"backends": backend_entries(bound)} if name is None else {"pool": name}

    def new_contents(self, uses: Iterable[tuple[Settings, LiveBackends]]) -> dict[str, list[Settings]]:
        """Find the pools whose rules all agree on other backends. 'uses' has each rule's option and backends."""
        wishes: dict[str, list[list[Settings] | None]] = defaultdict(list)
        for written, bound in uses:
            if self.still_holds(written, bound):
                shares = Shares().parse(written.get("split") or {written["pool"]: 100})
                for name in filter(shares.get, shares):
                    wishes[name].append(None)
            # A rule that has the backends of another pool has moved there, and says nothing of its old one.
            elif "pool" in written and not self._fitting(bound):
                source = self.sources.get(written["pool"])
                wishes[written["pool"]].append(self.revised(source.entries if source else [], bound))
        return {name: first for name, (first, *rest) in wishes.items() if first and all(one == first for one in rest)}

    def revised(self, written: Any, bound: LiveBackends) -> list[Settings]:
        """Return a list of backends as it must be now. Those that stay keep their place, and state what they did."""
        kind, left = backends_setting(self._dialect).kind, dict(bound)
        entries: list[Settings] = []
        for index, entry in enumerate(written if isinstance(written, list) else ()):
            fields = kind.parse([entry])[0] if entry and kind.accepts([entry]) else {}
            host = host_of(fields)
            live = left.pop(Address(host[1], fields.pop("port"), host[0]), None) if host else None
            if live is not None:
                differing = [name for name, value in fields.items() if not self._has({name: value}, live)]
                now = (entry | {name: live.get(name) for name in differing}).items()
                entries.append(Revised(index, {name: value for name, value in now if value is not None}))
        return entries + backend_entries(left)

    def holds(self, declared: LiveBackends, bound: LiveBackends) -> bool:
        """Return whether these are the live backends. Where the declaration is silent, they may have any value."""
        return declared.keys() == bound.keys() and all(self._has(declared[one], bound[one]) for one in bound)

    def _fitting(self, bound: LiveBackends) -> list[str]:
        candidates = self._by_addresses.get(frozenset(bound), {})
        # A rule comes to name a pool only if that would also give it its weights.
        weight = {"weight": self._dialect.default_weight}
        return [
            name for name, pool in candidates.items() if all(self._has(weight | pool[one], bound[one]) for one in bound)
        ]

    def _has(self, declared: Settings, live: Settings) -> bool:
        defaults = {setting.name: setting.on_create for setting in self._dialect.backend_settings}
        return declared.items() <= (defaults | {"weight": self._dialect.default_weight} | live).items()

    def still_holds(self, written: Settings, bound: LiveBackends) -> bool:
        """Return whether a rule's pool or split has its live backends."""
        if "split" not in written:
            pool = self._by_addresses.get(frozenset(bound), {}).get(written.get("pool", ""))
            return pool is not None and self.holds(pool, bound)
        try:
            split = self._pools.split(Shares().parse(written["split"]), TASK)
        except BadValueError:
            return False
        if split is None or split.keys() != bound.keys():
            return False
        default_weight = self._dialect.default_weight
        totals = [
            sum(bound[one].get("weight", default_weight) for one in members) for members in split.members.values()
        ]
        return meets_shares(totals, split)


def spelling_in(record: Record, given: Settings, name: str) -> str | None:
    """Return the key under which a mapping states a setting, which may be an alias or another notation."""
    return next((key for key, value in given.items() if name in record.read({key: value})[0]), None)


def with_value(record: Record, given: Settings, name: str, value: Any) -> Settings:
    """Return a mapping with a setting changed under the key that it has, or without the setting for None."""
    key = spelling_in(record, given, name) or name
    if value is not None and key != name and record.read({key: value})[0].get(name) == value:
        name = key
    changed = {own: item for own, item in given.items() if own != key or own == name} | {name: value}
    return {own: item for own, item in changed.items() if own != name or value is not None}


def revised_listener(dialect: Dialect, written: Settings, live: Settings) -> Settings:
    """Return a listener's mapping with the live value of each setting that it states."""
    record = Record(*listener_settings(dialect))
    stated, faults = record.read(written)
    if faults or stated.get("state") == "absent":
        return live
    now = record.read(live)[0]
    # Further certificates may be bound, unless the mapping purges them.
    if not stated.get("purge_certificates") and all(
        one in now.get("certificates", ()) for one in stated.get("certificates", ())
    ):
        stated.pop("certificates", None)
    for name, value in stated.items():
        if name not in ("state", "force") and value != now.get(name) and (value or name in now):
            written = with_value(record, written, name, live.get(name))
    return written


def listener_mapping(live: ListenerExport, file: RulesFile) -> tuple[Settings, set[str]]:
    """Return a live listener's mapping, and the ids of the certificates that the file's own entries stand for."""
    mapping = {name: value for name, value in (live.mapping or {}).items() if value != []}
    written, folder = file.listener, os.path.dirname(file.place.file)
    if written is None or live.ref.protocol != "https":
        return mapping, set()
    if isinstance(written.get("client_ca"), dict):
        own = _own_entries([written["client_ca"]], live.client_cas, folder)
        # With SNI and no domain yet, nothing is bound that could differ.
        if (own and "client_ca" in mapping) or not (live.certificates or "client_ca" in mapping):
            mapping["client_ca"] = written["client_ca"]
    entries = written.get("certificates")
    if not isinstance(entries, list):
        # They are left to a renewal hook, whose work an id would undo.
        mapping.pop("certificates", None)
        return mapping, set()
    own = _own_entries(entries, live.certificates, folder)
    # Where each domain has its own certificates, the rules name the others.
    listed = {entry.get("id") for entry in (*mapping.get("certificates", ()), *entries) if isinstance(entry, dict)}
    ids = [one.id for one in live.certificates if one.id in listed or one.id in own]
    now = [own.get(one, {"id": one}) for one in ids] if live.certificates else entries
    if now and "purge_certificates" in written:
        mapping["purge_certificates"] = written["purge_certificates"]
    if now:
        mapping["certificates"] = entries if len(now) == len(entries) and all(one in entries for one in now) else now
    return mapping, set(own)


def _own_entries(entries: list[Any], bound: Sequence[Certificate], folder: str) -> dict[str, Settings]:
    """Map the id of each bound certificate to the entry with a file or text that stands for it."""
    own = [entry for entry in entries if isinstance(entry, dict) and entry.keys() & {"cert", "cert_file"}]
    by_id = {entry.get("id") for entry in entries if isinstance(entry, dict)}
    left = [(entry, _certificate_in(entry, folder)) for entry in own]
    found: dict[str, Settings] = {}
    for fits in (_is_same, _renews, _is_renewed_by, _cannot_tell):
        for one in bound:
            pair = next((pair for pair in left if fits(pair[1], one)), None)
            if pair and one.id not in found and one.id not in by_id:
                found[one.id] = pair[0]
                left.remove(pair)
    return found


def _certificate_in(entry: Settings, folder: str) -> Certificate:
    """Read the names and expiry of an entry's certificate, without its key. It has neither if it cannot be read."""
    try:
        if "cert" in entry:
            return read_client_ca(str(entry["cert"]))
        path = os.path.join(folder, os.path.expanduser(os.path.expandvars(str(entry["cert_file"]))))
        return read_client_ca(read_text(path, errors="replace"))
    except (OSError, ValueError, BadValueError):
        return Certificate()


def _is_same(own: Certificate, bound: Certificate) -> bool:
    return bool(own.expires) and own.expires == bound.expires and set(own.names) == set(bound.names)


def _renews(own: Certificate, bound: Certificate) -> bool:
    """Return whether a file holds a renewal that is not applied yet. An id would keep the old certificate."""
    return bool(
        own.expires
        and bound.expires
        and (own.expires > bound.expires or own.is_later_than(bound))
        and set(own.names) >= set(bound.names)
    )


def _is_renewed_by(own: Certificate, bound: Certificate) -> bool:
    return bound.renews(own)


def _cannot_tell(own: Certificate, bound: Certificate) -> bool:
    return not (own.expires and bound.expires)


_FORMAT_2 = {*ListenerSelector._fields, "pools", "owns", "ignore", "domains", "pool", "split", "redirect", "closed"}


class FileDraft:
    """A file that an export is about to write."""

    def __init__(self, dialect: Dialect, variables: Variables, path: str, file: RulesFile | None = None) -> None:
        self.path, self.variables, self._dialect = path, variables, dialect
        self.is_new = file is None
        self.file = file or RulesFile(Place(), ListenerSelector(), {}, Place())
        self.has_rules = self.file.has_rules
        self._document: Any = read_document(path)[0] if file else {}
        # Its sections as they are typed, and as they were read, with the values of their variables.
        self.written: Settings = self._document if isinstance(self._document, dict) else {"rules": self._document}
        self._before = before = self.written | self.file.sections
        variables.learn_domains(self.written, before)
        self.sections: Settings = {name: value for name, value in before.items() if name != "origin"}
        # What a new file takes over from another, as it is typed there.
        self.header: Settings = {}
        # What its listener's other files call the listener.
        self.listener: str | int = ""
        self.pools: Settings = {str(name).strip(): pool for name, pool in (before.get("pools") or {}).items()}
        self.used_before = pools_used(self.file)

        findings, place = Findings(strict=False), self.file.place
        validator = Validator(dialect, findings)
        self.owned = read_owns(validator, before.get("owns"), place.at("owns"))
        self.ignored = read_areas(validator, before.get("ignore"), place.at("ignore"))
        findings.raise_errors()

        # The rules that it declared, each with its pool or split.
        self.declared: dict[Key, Settings] = {}
        self.stated: dict[Key, DeclaredRule] = {}
        self.absent: list[Key] = []
        self.closed: set[Key] = set()
        self._read_rules(dialect)
        # The live rules that it is to declare, and then their entries.
        self.rules: list[DeclaredRule] = []
        self.entries: list[Any] = []

    def _read_rules(self, dialect: Dialect) -> None:
        """Read which rules the file declares. The live rules replace them, so a fault in one stops nothing."""
        validator, file = Validator(dialect, Findings(strict=False)), self.file

        def only(entry: Any, *names: str) -> Settings:
            return {name: entry[name] for name in names if name in entry} if isinstance(entry, dict) else {}

        defaults = validator.fields(validator.defaults_record, only(file.sections.get("defaults"), "state"), file.place)
        names = (*Key._fields, "domains", "state")
        entries = file.sections.get("rules", ())
        for rule in validator.rules([only(entry, *names) for entry in entries], file.rules_place, defaults):
            if self.stated.setdefault(rule.key, rule) is not rule:
                continue
            rule.settings = validator.rule_record.read(written_entry(file, rule))[0]
            self.declared[rule.key] = pool_option(file, written_entry(file, rule))
            if not rule.present:
                self.absent.append(rule.key)
            elif _says_closed(file, written_entry(file, rule)):
                self.closed.add(rule.key)

    def is_closed(self, rule: DeclaredRule) -> bool:
        """Return whether a live rule shows that it is closed, or the file says so and it still is."""
        if rule.closed or rule.key not in self.closed:
            return rule.closed
        live = Rule(rule.key, rule.settings, {}, redirect=rule.wanted_redirect)
        return not rule.backends and self._dialect.counts_as_closed(live, True)

    def start_anew(self) -> None:
        """Take the entries as complete, and lift what they share into new defaults."""
        self.sections |= defaults_and_rules(self.entries)
        if not self.sections["defaults"]:
            del self.sections["defaults"]

    def text(self) -> str:
        """Return the file's new text: the old one with what differs changed, if that reads back as it should."""
        content = self.variables.as_written(self.written, self._before, self._content(), self.file.place) | self.header
        if isinstance(self._document, list) and content.keys() == {"rules"}:
            content = content["rules"]
        old_text = "" if self.is_new else read_text(self.path)
        if old_text and as_read(content) == as_read(self._document):
            return old_text
        if self.path.lower().endswith(".json"):
            text = json.dumps(with_numbers(content), indent=2, ensure_ascii=False) + "\n"
        elif old_text and (in_place := edited(old_text, content)):
            return in_place
        else:
            content = content if self.is_new else with_numbers(content)
            text = yaml_text(in_file_order(content if isinstance(content, dict) else {"rules": content}))
        return text.replace("\n", "\r\n" if "\r\n" in old_text else "\n")

    def _content(self) -> Settings:
        content = self.sections | ({"pools": self.pools} if self.pools else {})
        if self.is_new or (str(content.get("version")) == "1" and as_read(content) != as_read(self._before)):
            parts = filter(None, (content, *self.entries))
            content["version"] = 2 if any(_FORMAT_2 & part.keys() for part in parts) else 1
        return in_file_order(content) if self.is_new else content


def _says_closed(file: RulesFile, entry: Settings) -> bool:
    """Return whether an entry is closed, by its own word or, if it states no answer, by the file's defaults."""
    word, defaults = entry.get("closed"), file.sections.get("defaults")
    if word is None and isinstance(defaults, dict) and not any(map(entry.get, ANSWERS)):
        word = defaults.get("closed")
    return Boolean().accepts(word) and Boolean().parse(word)
