# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps what an existing file says when it is exported again: order, pools, certificate files and comments."""

from __future__ import annotations

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ...module_utils._config.documents import read_document
from ...module_utils._config.pem import read_client_ca
from ...module_utils._config.pools import TOLERANCE, PoolSource, Shares, distance
from ...module_utils._config.rules import Validator
from ...module_utils._config.scope import read_areas, read_owns
from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._config.values import Boolean
from ...module_utils._model.certificates import Certificate
from ...module_utils._model.dialect import Dialect, HostKind, PathKind
from ...module_utils._model.files import read_text
from ...module_utils._model.problems import TASK, Findings, Place
from ...module_utils._model.rules import Address, DeclaredRule, Key, Rule, Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._plan.export import ListenerExport, in_export_order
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
        if self._still_holds(written, bound):
            return written
        name = next((name for name in self._fitting(bound) if name in usable), None)
        return {"backends": backend_entries(bound)} if name is None else {"pool": name}

    def new_contents(self, uses: Iterable[tuple[Settings, LiveBackends]]) -> dict[str, list[Settings]]:
        """Find the pools of which most rules now have other backends. 'uses' has each rule's option and backends."""
        holding: Counter[str] = Counter()
        changed: dict[str, dict[str, list[LiveBackends]]] = defaultdict(lambda: defaultdict(list))
        for written, bound in uses:
            if self._still_holds(written, bound):
                shares = Shares().parse(written.get("split") or {written["pool"]: 100})
                holding.update(name for name, share in shares.items() if share)
            # A rule that has the backends of another pool has moved there, and says nothing of its old one.
            elif "pool" in written and bound and not self._fitting(bound):
                changed[written["pool"]][json.dumps(backend_entries(bound))].append(bound)
        contents = {}
        for name, by_content in changed.items():
            most = max(by_content.values(), key=len)
            if len(most) > holding[name]:
                contents[name] = backend_entries(most[0])
        return contents

    def _fitting(self, bound: LiveBackends) -> list[str]:
        candidates = self._by_addresses.get(frozenset(bound), {})
        return [name for name, pool in candidates.items() if all(self._same(pool[one], bound[one]) for one in bound)]

    def _same(self, declared: Settings, live: Settings) -> bool:
        defaults = {setting.name: setting.on_create for setting in self._dialect.backend_settings}
        defaults["weight"] = self._dialect.default_weight
        # Where the declaration is silent, a live backend may have any value.
        declared = {"weight": defaults["weight"]} | declared
        return declared.items() <= (defaults | live).items()

    def _still_holds(self, written: Settings, bound: LiveBackends) -> bool:
        if "split" not in written:
            return written.get("pool") in self._fitting(bound)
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
        return all(totals) and distance(totals, list(split.shares.values())) <= TOLERANCE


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


_WRITTEN_ANEW = ("version", "origin", "defaults", "rules")
_FORMAT_2 = {*ListenerSelector._fields, "pools", "owns", "ignore", "domains", "pool", "split", "redirect", "closed"}


class FileDraft:
    """A file that an export is about to write."""

    def __init__(self, dialect: Dialect, path: str, file: RulesFile | None = None, has_rules: bool = True) -> None:
        self.path = path
        self._before: Any = read_document(path)[0] if file else None
        self.file = file or RulesFile(Place(), ListenerSelector(), {"rules": []} if has_rules else {}, Place())
        self.has_rules = self.file.has_rules
        before = self._before if isinstance(self._before, dict) else {}
        self.sections: Settings = {
            name: with_numbers(value)
            for name, value in before.items()
            if name not in _WRITTEN_ANEW and value is not None
        }
        self.pools: Settings = {str(name).strip(): pool for name, pool in self.sections.pop("pools", {}).items()}
        self.used_before = pools_used(self.file)

        findings, place = Findings(strict=False), self.file.place
        validator = Validator(dialect, findings)
        self.owned = read_owns(validator, before.get("owns"), place.at("owns"))
        self.ignored = read_areas(validator, before.get("ignore"), place.at("ignore"))
        findings.raise_errors()

        # The rules that it declared, each with its pool or split.
        self.declared: dict[Key, Settings] = {}
        self.absent: list[Key] = []
        self.closed: set[Key] = set()
        self._read_rules(dialect)
        # The live rules that it is to declare, and then their entries.
        self.rules: list[DeclaredRule] = []
        self.entries: list[Settings] = []

    def _read_rules(self, dialect: Dialect) -> None:
        """Read which rules the file declares. The live rules replace them, so a fault in one stops nothing."""
        validator, file = Validator(dialect, Findings(strict=False)), self.file

        def only(entry: Any, *names: str) -> Settings:
            return {name: entry[name] for name in names if name in entry} if isinstance(entry, dict) else {}

        defaults = validator.fields(validator.defaults_record, only(file.sections.get("defaults"), "state"), file.place)
        keys = [only(entry, *Key._fields, "domains", "state") for entry in file.sections.get("rules", ())]
        for rule in validator.rules(keys, file.rules_place, defaults):
            self.declared[rule.key] = pool_option(file, written_entry(file, rule))
            if not rule.present:
                self.absent.append(rule.key)
            elif _says_closed(file, written_entry(file, rule)):
                self.closed.add(rule.key)

    def text(self) -> str:
        """Return the file's new text, which keeps the old one's opening comments and its line ends."""
        content = self._content()
        old_text = ""
        if self._before is not None:
            with suppress(OSError, UnicodeDecodeError):
                old_text = read_text(self.path)
        # A file that says all this already keeps its comments and its layout.
        if old_text and _meaning(content) == _meaning(self._before):
            return old_text
        line_end = "\r\n" if "\r\n" in old_text else "\n"
        return self._written_anew(content, old_text).replace("\n", line_end)

    def _written_anew(self, content: Settings, old_text: str) -> str:
        if self.path.lower().endswith(".json"):
            return json.dumps(content, indent=2, ensure_ascii=False) + "\n"
        opening = re.split(r"(?m)^(?!#|---|\s*$)", old_text, maxsplit=1)[0]
        comments = "".join(f"{line.rstrip()}\n" for line in opening.splitlines() if line.startswith("#"))
        return yaml_text(content).replace("---\n", f"---\n{comments}", 1)

    def _content(self) -> Settings:
        content = self.sections | ({"pools": self.pools} if self.pools else {})
        if self.has_rules:
            content |= defaults_and_rules(self.entries)
            if not content["defaults"]:
                del content["defaults"]
        uses_format_2 = any(_FORMAT_2 & part.keys() for part in (content, *self.entries))
        return in_file_order(content | {"version": 2 if uses_format_2 else 1})


def _says_closed(file: RulesFile, entry: Settings) -> bool:
    """Return whether an entry is closed, by its own word or, if it states no answer, by the file's defaults."""
    word, defaults = entry.get("closed"), file.sections.get("defaults")
    if word is None and isinstance(defaults, dict) and not any(map(entry.get, ANSWERS)):
        word = defaults.get("closed")
    return Boolean().accepts(word) and Boolean().parse(word)


def _meaning(content: Any) -> Any:
    """Return a file's content as it reads back, where every value is text, and without its version."""
    text = json.dumps(content)
    as_read = json.loads(text, parse_int=str, parse_float=str, object_hook=_with_booleans_as_text)
    return as_read | {"version": None} if isinstance(as_read, dict) else as_read


def _with_booleans_as_text(mapping: Settings) -> Settings:
    return {name: json.dumps(value) if isinstance(value, bool) else value for name, value in mapping.items()}
