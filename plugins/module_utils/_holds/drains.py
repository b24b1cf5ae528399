# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Saves, recalls and forgets the weights that drains take away."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

from .._http import clock
from .._model.dialect import Dialect
from .._model.holds import Hold
from .._model.listeners import Listener, ListenerRef, Live
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import NO_RULE, Address, Backend, Backends, DrainScope, Rule, Settings, parked
from .._plan.plan import Plan
from .._store.files import require_writable
from .._store.locks import SharedNote
from .._store.store import BalancerStore
from .._store.weights import IDENTITY, STORE_FILE, Entries, Identity, WeightsFile, drain_of

# Where the drain role of release 1.1 saved weights, unless it was told otherwise.
_FILE_OF_1_1 = "~/.l7lb-weights.json"
_MAX_REMEMBERED = 5000


def _holders(dialect: Dialect, rules: Iterable[Rule], targets: Backends) -> Iterable[Rule]:
    """Return what a drain acts on: the rules, or else the listener's targets, as one rule without an id."""
    return [Rule(NO_RULE, {}, targets)] if dialect.drains_by_disabling else rules


def _identity(dialect: Dialect, ref: ListenerRef, rule: str, address: Address) -> Identity:
    return dialect.name, ref.balancer.id, ref.id, rule, address.host, address.port


class Restorations:
    """Records when runs on this machine put backends back into rotation.

    A run that lacks a weights file, or has another user's store, cannot drop the entry that it outdates. If someone later sets the weight to 0 on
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


class Drains:
    """One balancer's drains: those in its store, and in the task's weights_file, which gets every later one too."""

    def __init__(
        self,
        dialect: Dialect,
        store: BalancerStore,
        restorations: Restorations,
        weights_file: str | None,
        listener_ids: Collection[str],
    ) -> None:
        """'listener_ids' are those that the balancer has."""
        self._dialect = dialect
        self._balancer_id = store.key.balancer_id
        self._restorations = restorations
        self._listener_ids = listener_ids
        self.own = WeightsFile(store.path_of(STORE_FILE), store)
        self.named = WeightsFile(weights_file) if weights_file else None
        # What the last recall found.
        self._known: Entries = {}

    def recall(self, live: Live, findings: Findings) -> dict[str, list[Hold]]:
        """Tell each drained backend its saved weight, and each listener which hosts are drained. Returns each one's drains."""
        stored = self._newest(self._current(file.load()) for file in filter(None, (self.own, self.named)))
        # That file is never written, so it counts only where a listener shows the drain.
        self._known = self._newest([stored, self._current(_entries_of_1_1())])
        holds: dict[str, list[Hold]] = {}
        shown: list[dict[str, Any]] = []
        for name, listener in live.items() if self._known else ():
            own = []
            for rule, address, entry in self._drained(listener, self._known):
                backend = rule.backends[address]
                rule.backends[address] = backend._replace(saved_weight=entry["weight"], drain=drain_of(entry))
                own.append(entry)
            drained = {entry["host"]: entry.get("by", {}) for entry in own if drain_of(entry)}
            holds[name] = [Hold("drain", listener.ref.port, f"{host} is drained", by) for host, by in drained.items()]
            shown += own
        read = {listener.ref.id for listener in live.values()}
        # Entries for a listener that was not read are taken at their word, unless the host has weight again.
        unread = [
            entry
            for entry in stored.values()
            if entry["listener"] not in read and entry["listener"] in self._listener_ids
        ]
        drains: dict[str, list[DrainScope]] = defaultdict(list)
        for entry in [*shown, *(entry for entry in unread if not _is_back(entry, live))]:
            if drain := drain_of(entry):
                for name in _names_in(entry):
                    drains[name].append(drain)
        for listener in live.values():
            listener.drains = drains
        ended = {
            entry["host"] for entry in stored.values() if entry["listener"] in read and drain_of(entry)
        } - drains.keys()
        if ended:
            findings.warn(
                TASK, (), f"the drain of {listing(sorted(ended), 5)} has ended, since the live rules no longer show it."
            )
        return holds

    def _newest(self, files: Iterable[Entries]) -> Entries:
        every = (item for entries in files for item in entries.items())
        return dict(sorted(every, key=lambda item: item[1].get("time", -1)))

    def would_change(self, file: WeightsFile, plan: Plan) -> bool:
        before = file.load()
        entries = dict(before)
        self._enter(entries, plan, {})
        return entries != before

    def are_made_by(self, plan: Plan) -> bool:
        """Return whether a plan saves a weight that is not saved yet."""
        entries = dict(self._known)
        self._enter(entries, plan, {})
        return any(
            self._known.get(identity, {}).get("weight") != entry["weight"] for identity, entry in entries.items()
        )

    def check(self, plan: Plan) -> None:
        """Refuse a weights_file that the plan needs to write, and cannot."""
        if self.named and self.would_change(self.named, plan):
            require_writable("weights_file", self.named.path)

    def save(self, file: WeightsFile, plan: Plan, author: Settings, seconds: float) -> None:
        with file.editing(seconds) as entries:
            self._enter(entries, plan, author)

    def forget_restored(self, file: WeightsFile, live: Live, seconds: float) -> None:
        with file.editing(seconds) as entries:
            for listener in live.values():
                self._keep_drained(entries, listener)

    def _enter(self, entries: Entries, plan: Plan, author: Settings) -> None:
        """Enter the weights of the backends that a plan drains, or leaves drained."""
        for part in plan.listeners:
            self._keep_drained(entries, part.listener)
            for rule in _holders(self._dialect, part.outcome.values(), part.targets):
                for address, backend in rule.backends.items():
                    # One that the plan restores keeps its entry as it is, until it reads back with weight.
                    if backend.saved_weight is not None and not backend.in_rotation:
                        self._put(entries, part.listener.ref, rule, address, backend, author)

    def _keep_drained(self, entries: Entries, listener: Listener) -> None:
        """Drop a listener's entries, except where the backend is still bound and out of rotation."""
        kept: Entries = {}
        for rule, address, entry in self._drained(listener, self._current(entries)) if entries else ():
            rule_id = self._dialect.rule_id(rule)
            kept[_identity(self._dialect, listener.ref, rule_id, address)] = entry | {"rule": rule_id}
        for identity in entries.keys() - kept.keys():
            if identity[:3] == (self._dialect.name, self._balancer_id, listener.ref.id):
                del entries[identity]
        entries.update(kept)

    def _put(
        self, entries: Entries, ref: ListenerRef, rule: Rule, address: Address, backend: Backend, author: Settings
    ) -> None:
        # A rule that is yet to be created has no id, so its parked name stands in until it has one.
        is_new = any(rule.key) and not rule.ids
        identity = _identity(
            self._dialect, ref, str(parked(rule.key)) if is_new else self._dialect.rule_id(rule), address
        )
        old = entries.get(identity)
        if old and (old["weight"], drain_of(old)) == (backend.saved_weight, backend.drain):
            return
        entry = dict(zip(IDENTITY, identity, strict=True), **rule.key.view(), weight=backend.saved_weight)
        if backend.ip and backend.ip != address.host:
            entry["ip"] = backend.ip
        if backend.drain:
            entry["drain"] = {name: part for name, part in backend.drain._asdict().items() if part}
            # A run that only keeps a host drained is not who drained it.
            earlier = (one.get("by", {}) for one in self._known.values() if address.host in _names_in(one))
            entry["by"] = author or next(earlier, {})
        entries[identity] = entry | {"time": clock.wall()}

    def _current(self, entries: Entries) -> Entries:
        """Return this balancer's entries. One that a run has outdated since says that the backend had no weight."""
        restored = self._restorations.read() if entries else {}
        current = {}
        for identity, entry in entries.items():
            if identity[:2] != (self._dialect.name, self._balancer_id):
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


def _entries_of_1_1() -> Entries:
    with suppress(RefusalError):  # its drains are then weights of 0 that nothing explains, which no rules raise
        return WeightsFile(os.path.expanduser(_FILE_OF_1_1)).load()
    return {}


def _names_in(entry: dict[str, Any]) -> set[str]:
    return {entry["host"], str(entry.get("ip", entry["host"]))}


def _is_back(entry: dict[str, Any], live: Live) -> bool:
    """Return whether an entry's host is in rotation where its drain applies."""
    drain, names = drain_of(entry), _names_in(entry)
    return any(
        drain and address.host in names and backend.in_rotation and drain.covers(listener.ref.id, key, address.port)
        for listener in live.values()
        for key, rule in listener.rules.items()
        for address, backend in rule.backends.items()
    )
