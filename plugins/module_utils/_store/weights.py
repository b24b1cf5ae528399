# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps the weights that a drain takes away, in a file that several forks may share."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from .._http import clock
from .._http.client import Client
from .._model.dialect import Dialect
from .._model.files import check_regular, read_text, write_atomically
from .._model.listeners import Balancer, Listener, ListenerRef, Live
from .._model.problems import RefusalError, refusal
from .._model.rules import NO_RULE, Address, Backend, Backends, DrainScope, Rule, parked
from .._plan.plan import Plan
from .files import require_writable, unwritable
from .locks import Lock, SharedNote

FORMAT = "l7lb.cloud weights"
FORMAT_VERSION = 1
# A rule is known by its id, which a rename keeps.
_IDENTITY = ("provider", "load_balancer", "listener", "rule", "host", "port")
_MAX_REMEMBERED = 5000
_DAMAGED = "is damaged, or is not a weights file. It was left as it is; repair it or give another."

Identity = tuple[Any, ...]
Entries = dict[Identity, dict[str, Any]]


class _Service(Protocol):
    """What the weights file needs of an adapter."""

    dialect: Dialect
    client: Client

    def subject(self, balancer: Balancer) -> str:
        """Return what a balancer's lock and notes belong to."""


def _holders(dialect: Dialect, rules: Iterable[Rule], targets: Backends) -> Iterable[Rule]:
    """Return what a drain acts on: the rules, or else the listener's targets, as one rule without an id."""
    return [Rule(NO_RULE, {}, targets)] if dialect.drains_by_disabling else rules


def _identity(dialect: Dialect, ref: ListenerRef, rule: str, address: Address) -> Identity:
    return dialect.name, ref.balancer.id, ref.id, rule, address.host, address.port


class Restorations:
    """Records when runs on this machine put backends back into rotation.

    A run without the weights file cannot drop the entry that it outdates. If someone later sets the weight to 0 on
    purpose, this note tells that from a drain.
    """

    def __init__(self, dialect: Dialect, subject: str) -> None:
        self._dialect = dialect
        self._note = SharedNote(subject, "restored")

    def read(self) -> dict[str, float]:
        """Return the time of each restoration, by the text of an entry's identity."""
        return {name: when for name, when in self._note.read().items() if isinstance(when, (int, float))}

    def record(self, plan: Plan, live: Live) -> None:
        restored: list[str] = []
        for part in plan.listeners:
            if part.changes:
                were_out = self._by_rotation(part.listener, in_rotation=False)
                restored += were_out & self._by_rotation(live[part.listener.ref.key], in_rotation=True)
        if restored:
            times = self.read() | dict.fromkeys(restored, clock.wall())
            self._note.write(dict(sorted(times.items(), key=lambda item: item[1])[-_MAX_REMEMBERED:]))

    def _by_rotation(self, listener: Listener, in_rotation: bool) -> set[str]:
        return {
            str(_identity(self._dialect, listener.ref, self._dialect.rule_id(rule), address))
            for rule in _holders(self._dialect, listener.every_rule(), listener.targets)
            for address, backend in rule.backends.items()
            if backend.in_rotation == in_rotation
        }


class WeightsFile:
    """Saves, recalls and forgets the weights of drained backends, in a task's weights_file."""

    def __init__(self, path: str, adapter: _Service, balancer: Balancer) -> None:
        self._path = os.path.realpath(path)
        self._dialect = adapter.dialect
        self._balancer = balancer
        self._seconds = adapter.client.wait_timeout
        self._restorations = Restorations(adapter.dialect, adapter.subject(balancer))

    def recall(self, live: Live) -> None:
        """Tell each drained backend its saved weight, and each listener which hosts are drained."""
        entries = self._current(self._load())
        # Entries for a listener that was not read are taken at their word.
        read = {listener.ref.id for listener in live.values()}
        valid = [entry for entry in entries.values() if entry["listener"] not in read]
        for listener in live.values():
            for rule, address, entry in self._drained(listener, entries):
                backend = rule.backends[address]
                rule.backends[address] = backend._replace(saved_weight=entry["weight"], drain=_drain_of(entry))
                valid.append(entry)
        drains: dict[str, list[DrainScope]] = defaultdict(list)
        for entry in valid:
            if drain := _drain_of(entry):
                names = {entry["host"], str(entry.get("ip", entry["host"]))}
                for name in names:
                    drains[name].append(drain)
        for listener in live.values():
            listener.drains = drains

    def check(self, plan: Plan) -> None:
        """Refuse a file that the plan needs to write, and cannot."""
        before = self._load()
        entries = dict(before)
        self._enter(entries, plan)
        if entries != before:
            require_writable("weights_file", self._path)

    def save(self, plan: Plan) -> None:
        with self._editing() as entries:
            self._enter(entries, plan)

    def _enter(self, entries: Entries, plan: Plan) -> None:
        """Enter the weights of the backends that a plan drains, or leaves drained."""
        for part in plan.listeners:
            self._keep_drained(entries, part.listener)
            for rule in _holders(self._dialect, part.outcome.values(), part.targets):
                for address, backend in rule.backends.items():
                    # One that the plan restores keeps its entry as it is, until it reads back with weight.
                    if backend.saved_weight is not None and not backend.in_rotation:
                        self._put(entries, part.listener.ref, rule, address, backend)

    def forget_restored(self, live: Live) -> None:
        with self._editing() as entries:
            for listener in live.values():
                self._keep_drained(entries, listener)

    def _keep_drained(self, entries: Entries, listener: Listener) -> None:
        """Drop a listener's entries, except where the backend is still bound and out of rotation."""
        kept: Entries = {}
        for rule, address, entry in self._drained(listener, self._current(entries)):
            rule_id = self._dialect.rule_id(rule)
            kept[_identity(self._dialect, listener.ref, rule_id, address)] = entry | {"rule": rule_id}
        for identity in entries.keys() - kept.keys():
            if identity[:3] == (self._dialect.name, self._balancer.id, listener.ref.id):
                del entries[identity]
        entries.update(kept)

    def _put(self, entries: Entries, ref: ListenerRef, rule: Rule, address: Address, backend: Backend) -> None:
        # A rule that is yet to be created has no id, so its parked name stands in until it has one.
        is_new = any(rule.key) and not rule.ids
        identity = _identity(
            self._dialect, ref, str(parked(rule.key)) if is_new else self._dialect.rule_id(rule), address
        )
        old = entries.get(identity)
        if old and (old["weight"], _drain_of(old)) == (backend.saved_weight, backend.drain):
            return
        entry = dict(zip(_IDENTITY, identity, strict=True), **rule.key.view(), weight=backend.saved_weight)
        if backend.ip and backend.ip != address.host:
            entry["ip"] = backend.ip
        if backend.drain:
            entry["drain"] = {name: part for name, part in backend.drain._asdict().items() if part}
        entries[identity] = entry | {"time": clock.wall()}

    def _current(self, entries: Entries) -> Entries:
        """Return this balancer's entries. One that a run has outdated since says that the backend had no weight."""
        restored = self._restorations.read()
        current = {}
        for identity, entry in entries.items():
            if identity[:2] != (self._dialect.name, self._balancer.id):
                continue
            if restored.get(str(identity), -1) > entry.get("time", -1):
                entry = {name: value for name, value in entry.items() if name != "drain"} | {"weight": 0}
            current[identity] = entry
        return current

    def _drained(self, listener: Listener, entries: Entries) -> Iterator[tuple[Rule, Address, dict[str, Any]]]:
        """Yield the backends that are out of rotation and have an entry."""
        for rule in _holders(self._dialect, listener.every_rule(), listener.targets):
            for address, backend in rule.backends.items():
                if backend.in_rotation:
                    continue
                names = (self._dialect.rule_id(rule), str(parked(rule.key)), str(rule.key))
                found = (entries.get(_identity(self._dialect, listener.ref, name, address)) for name in names)
                if entry := next(filter(None, found), None):
                    yield rule, address, entry

    @contextmanager
    def _editing(self) -> Iterator[Entries]:
        with Lock(self._path, self._seconds):
            before = self._load()
            entries = dict(before)
            yield entries
            if entries == before:
                return
            lines = ",\n".join(f"  {json.dumps(entry)}" for entry in entries.values())
            try:
                write_atomically(
                    self._path, f'{{"format": "{FORMAT}", "version": {FORMAT_VERSION}, "weights": [\n{lines}\n]}}\n'
                )
            except OSError as error:
                raise unwritable("weights_file", self._path, error) from None

    def _load(self) -> Entries:
        try:
            check_regular(self._path)
            text = read_text(self._path)
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}. Give another path.") from None
        except UnicodeDecodeError:
            raise self._refusal(_DAMAGED) from None
        if not text.strip():
            return {}
        try:
            content = json.loads(text)
            if content["format"] == FORMAT and content["version"] != FORMAT_VERSION:
                raise self._refusal(f"has format {content['version']}, not {FORMAT_VERSION}. Upgrade the collection.")
            if content["format"] == FORMAT and all(map(_is_sound, content["weights"])):
                return {tuple(entry[name] for name in _IDENTITY): entry for entry in content["weights"]}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            pass
        raise self._refusal(_DAMAGED)

    def _refusal(self, text: str) -> RefusalError:
        return refusal("weights_file", f"{self._path} {text}")


def _drain_of(entry: dict[str, Any]) -> DrainScope | None:
    """Return where an entry's drain applies, or None once it has ended. Files of release 1.0 do not say where."""
    return DrainScope(**entry.get("drain", {})) if entry["weight"] or "drain" in entry else None


def _is_sound(entry: dict[str, Any]) -> bool:
    _drain_of(entry)  # raises if it is malformed
    return entry["weight"] in range(101) and isinstance(entry.get("time", 0), (int, float))
