# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares the rules that take a recorded run back, without overwriting later changes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .._config.rules import KEY_SETTINGS, PORT, Validator, backends_setting, redirect_settings
from .._config.values import Boolean, Record, Text, UnreadMapping
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import Findings, Place, refusal
from .._model.rules import Address, DeclaredRule, DrainScope, Key, Redirect, Rule, RuleRef, Settings, known_as, usable
from .._model.settings import Setting, WholeMapping
from .._plan.diff import value_text
from .record import RunRecord, by_listener, is_record
from .sides import is_drained

_DRAIN = Record(*KEY_SETTINGS, Setting("listener", Text()), Setting("port", PORT))
_RULE = Record(
    *KEY_SETTINGS,
    Setting("before", UnreadMapping()),
    Setting("after", UnreadMapping()),
    Setting("done", Boolean()),
    Setting("was_empty", Boolean()),
)


@dataclass(frozen=True)
class RuleState:
    """A rule before or after a run. Of a rule that was updated, only what differs from the other side."""

    key: Key
    settings: Settings = field(default_factory=dict)
    # Each with its weight, and what else it takes to bind it.
    backends: dict[Address, Settings] = field(default_factory=dict)
    redirect: Redirect | None = None


class RecordedChange(NamedTuple):
    """What a run did to one rule, or set out to do. A side is None where the rule does not exist."""

    place: Place
    key: Key
    before: RuleState | None
    after: RuleState | None
    # Whether the run saw it through.
    done: bool
    # Whether the run gave backends or an answer to a rule that had none.
    was_empty: bool


def recorded_changes(run: RunRecord, validator: Validator) -> list[RecordedChange]:
    """Read and check a record's rules."""
    dialect, findings = validator.dialect, validator.findings
    parts = (Setting("url", Text()), Setting("settings", UnreadMapping()), backends_setting(dialect))
    record = Record(*parts, *redirect_settings(dialect))
    edits: dict[Key, RecordedChange] = {}
    for index, entry in enumerate(run.rules):
        place = run.place.at("rules", index)
        fields = validator.fields(_RULE, entry, place)
        key = validator.key(fields, entry, place)
        if key is None:
            continue
        before, after = (
            _side(validator, record, key, fields[name], place.at(name)) if name in fields else None
            for name in ("before", "after")
        )
        if key in edits or not (before or after):
            findings.error(place, (), f"must name {key} once, with 'before' or 'after'. The undo file is damaged.")
        edits[key] = RecordedChange(
            place, key, before, after, fields.get("done", False), fields.get("was_empty", False)
        )
    findings.raise_errors()
    return list(edits.values())


def records_among(documents: list[tuple[Any, Place]]) -> list[RunRecord]:
    """Pick the undo files among a task's src, which must then hold nothing else."""
    records = [RunRecord.of_content(content, place) for content, place in documents if is_record(content)]
    if records and len(records) < len(documents):
        raise refusal("src", f"has the undo file {records[0].place.file} among rules files. Give it by itself.")
    return by_listener(records)


def _side(validator: Validator, record: Record, key: Key, given: Settings, place: Place) -> RuleState:
    # A rules file cannot drain, so its reader does not know that key.
    listed = given.get("backends")
    entries = (
        list(map(dict, listed)) if isinstance(listed, list) and all(isinstance(one, dict) for one in listed) else []
    )
    drains = [entry.pop("drain", None) for entry in entries]
    fields = validator.fields(record, given | ({"backends": entries} if entries else {}), place)
    for options, drain in zip(fields.get("backends", {}).values(), drains, strict=False):
        if drain is not None:
            options["drain"] = isinstance(drain, dict) and DrainScope(**validator.fields(_DRAIN, drain, place))
    # They are as the service reported them, which is not always what it takes.
    settings = fields.get("settings", {})
    for name in settings.keys() - validator.dialect.setting.keys():
        validator.findings.error(place, ("settings", name), "is no setting that this release knows.")
    backends = fields.get("backends", {})
    if any("weight" not in options for options in backends.values()):
        validator.findings.error(place, "backends", "must each have a weight. The undo file is damaged.")
    redirect = None
    if link := fields.get("redirect"):
        target = RuleRef(link["listener"], Key(link.get("domain", key.domain), link.get("url", key.url)))
        redirect = Redirect(target, link.get("code"), link.get("keep_path"))
    return RuleState(validator.dialect.key(key.domain, fields.get("url", key.url)), settings, backends, redirect)


def as_before(edits: Iterable[RecordedChange]) -> list[DeclaredRule]:
    """Declare the rules as they were, as far as it takes no read to tell.

    That is whether they exist, their redirects, and all of a deleted one.
    """
    rules = []
    for place, key, before, after, _done, _was_empty in edits:
        if before is None:
            rules.append(DeclaredRule(place, key, {}, present=False))
        elif after is None:
            rules.append(DeclaredRule(place, key, before.settings, before.backends, redirect=_stated(before.redirect)))
        else:
            redirect = None if before.redirect == after.redirect else _stated(before.redirect)
            rules.append(DeclaredRule(place, before.key, {}, redirect=redirect))
    return rules


@dataclass(frozen=True)
class Reversal:
    """Declares what takes a run back, and reports what others have changed since.

    Each value is compared with both of its sides. As it was before the run, it is left; as the run set it, it goes
    back; anything else is someone's later change. So it makes no difference how far the run came, or an earlier
    rollback.
    """

    dialect: Dialect
    listener: Listener
    force: bool
    findings: Findings

    def rules(self, edits: Iterable[RecordedChange]) -> list[DeclaredRule]:
        rules = []
        for edit in edits:
            if edit.before and edit.after:
                rules += self._updated(edit, edit.before, edit.after)
            elif edit.before:
                rules.append(self._deleted(edit, edit.before))
            elif edit.after:
                rules.append(self._created(edit, edit.after))
        return rules

    def _created(self, edit: RecordedChange, after: RuleState) -> DeclaredRule:
        if live := self._live(edit.key):
            self._check_has_no_more(edit, live, after, "the run created it with")
        return DeclaredRule(edit.place, edit.key, {}, present=False)

    def _deleted(self, edit: RecordedChange, before: RuleState) -> DeclaredRule:
        if self.listener.exists and (live := self._live(edit.key)):
            self._check_has_no_more(edit, live, before, "the run deleted it with")
        redirect = _stated(before.redirect) if self.dialect.rules_redirect else None
        return DeclaredRule(
            edit.place, edit.key, self._sendable(before.settings), before.backends, redirect=redirect, restores=True
        )

    def _check_has_no_more(self, edit: RecordedChange, live: Rule, side: RuleState, origin: str) -> None:
        """Report what a live rule has besides its recorded state, or otherwise, since that is someone's work.

        A rule that is half made or half deleted only lacks things.
        """
        for name, value in side.settings.items():
            is_own = self._counts(name, live, side) and not self.dialect.setting[name].per_domain
            if is_own and _as_read(live.settings.get(name)) != value:
                self._changed_since(
                    edit, name, value_text(_as_read(live.settings.get(name))), origin, value_text(value)
                )
        weights = self._weights(side, live)
        for address, backend in live.backends.items():
            if backend.own_weight != weights.get(address):
                now, then = _binding(backend.own_weight), _binding(weights.get(address))
                self._changed_since(edit, "backends", f"{address} {now}", origin, f"{address} {then}")
        if live.redirect and not _same_link(live.redirect, side.redirect):
            self._changed_since(edit, "redirect", str(live.redirect), origin, str(side.redirect or "none"))

    def _updated(self, edit: RecordedChange, before: RuleState, after: RuleState) -> list[DeclaredRule]:
        live = self._live(after.key) or self._live(before.key)
        if live is None:
            message = f"{edit.key} has been deleted since the run, and the undo file holds only what the run changed."
            if self.force:
                self.findings.warn(edit.place, (), f"{message} It stays deleted.")
            else:
                self.findings.error(edit.place, (), f"{message} To take back the rest, set force: true.")
            return []
        renamed_from = live.key if live.key != before.key else None
        if renamed_from and before.key in self.listener.rules:
            message = f"{live.key} cannot get its url back, since there is a new {before.key}. Remove one of them."
            self.findings.error(edit.place, "url", message)
            return []
        settings = self._old_settings(edit, live, before, after)
        backends = self._old_backends(edit, live, before, after)
        redirect = self._old_redirect(edit, live, before, after)
        rule = DeclaredRule(edit.place, before.key, settings, backends, renamed_from=renamed_from, redirect=redirect)
        rule.restores = edit.was_empty or self.dialect.is_closed(Rule(before.key, settings, {}))
        return [rule]

    def _old_settings(self, edit: RecordedChange, live: Rule, before: RuleState, after: RuleState) -> Settings:
        old = {}
        for name in before.settings | after.settings:
            now, was, written = (_as_read(one.settings.get(name)) for one in (live, before, after))
            if now != was and self._counts(name, live, before):
                old[name] = was
                if now != written:
                    self._changed_since(edit, name, value_text(now), "the run left it with", value_text(written))
        # A key that the run added to a mapping must go too.
        sendable = self._sendable(old)
        return {name: WholeMapping(value) if isinstance(value, dict) else value for name, value in sendable.items()}

    def _old_backends(
        self, edit: RecordedChange, live: Rule, before: RuleState, after: RuleState
    ) -> dict[Address, Settings] | None:
        old = {known_as(address, live.backends): options for address, options in before.backends.items()}
        were, written = self._weights(before, live), self._weights(after, live)
        now = {address: backend.own_weight for address, backend in live.backends.items()}
        differing = [address for address in were | written if now.get(address) != were.get(address)]
        # A host that the run drained or restored goes back, unless it has since.
        drains = {
            address: options["drain"] for address, options in old.items() if "drain" in options and address in now
        }
        drains = {
            address: drain for address, drain in drains.items() if bool(drain) != is_drained(live.backends[address])
        }
        if not (differing or drains):
            return None
        # With no weight, a backend stays as it is. The 0 tells the health gate not to wait for one that is idle on purpose.
        backends: dict[Address, Settings] = {
            address: {} if weight or self.listener.drain_of(live.key, address) else {"weight": 0}
            for address, weight in now.items()
        }
        for address in differing:
            if now.get(address) != written.get(address):
                found, left = (f"{address} {_binding(one.get(address))}" for one in (now, written))
                self._changed_since(edit, "backends", found, "the run left it with", left)
            if address in old:
                backends[address] = {name: value for name, value in old[address].items() if name != "drain"}
            else:
                del backends[address]
        return backends | {address: backends[address] | {"drain": drain} for address, drain in drains.items()}

    def _old_redirect(
        self, edit: RecordedChange, live: Rule, before: RuleState, after: RuleState
    ) -> Settings | Literal[False] | None:
        if before.redirect == after.redirect or _same_link(live.redirect, before.redirect):
            return None
        # No link at all is on the way from one to another.
        on_the_way = live.redirect is None and not edit.done
        if not on_the_way and not _same_link(live.redirect, after.redirect):
            now, written = (str(one or "none") for one in (live.redirect, after.redirect))
            self._changed_since(edit, "redirect", now, "the run left it with", written)
        return _stated(before.redirect)

    def _changed_since(self, edit: RecordedChange, name: str, now: str, origin: str, then: str) -> None:
        self.overwrite(edit.place, name, f"{edit.key} has been changed since: it has {now}, and {origin} {then}.")

    def overwrite(self, place: Place, name: str, message: str) -> None:
        """Refuse to overwrite someone's later change, unless that is forced."""
        if self.force:
            self.findings.warn(place, name, f"{message} That change is overwritten, since force is set.")
        else:
            self.findings.error(place, name, f"{message} To overwrite that change, set force: true.")

    def _live(self, key: Key) -> Rule | None:
        return usable(self.listener.rules.get(key))

    def _counts(self, name: str, live: Rule, side: RuleState) -> bool:
        """Return whether a setting is to be compared.

        A probe's settings mean nothing while the health check is off, and cannot be written then.
        """
        switch = self.dialect.setting[name].needs
        return switch is None or bool(live.settings.get(switch) or side.settings.get(switch))

    def _sendable(self, settings: Settings) -> Settings:
        kinds = {name: self.dialect.setting[name].kind for name, value in settings.items() if value is not None}
        return {name: kind.parse(settings[name]) for name, kind in kinds.items() if kind.accepts(settings[name])}

    def _weights(self, side: RuleState, live: Rule) -> dict[Address, int]:
        return {known_as(address, live.backends): options["weight"] for address, options in side.backends.items()}


def _as_read(value: object) -> object:
    """Return a live value as a file's reader gives it, which keeps numbers as they are spelt."""
    if isinstance(value, dict):
        return {name: _as_read(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_read(item) for item in value]
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _binding(weight: int | None) -> str:
    return "not bound" if weight is None else f"at weight {weight}"


def _same_link(one: Redirect | None, other: Redirect | None) -> bool:
    return one.fulfils(other) if one and other else one is other


def _stated(redirect: Redirect | None) -> Settings | Literal[False]:
    return {name: value for name, value in redirect.view().items() if value is not None} if redirect else False
