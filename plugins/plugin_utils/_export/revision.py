# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Brings the entries of an existing file up to date, and changes only what drift would report."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from ...module_utils._config.rules import Validator, is_blank
from ...module_utils._config.values import is_false
from ...module_utils._model.dialect import Dialect, HostKind
from ...module_utils._model.problems import TASK, Findings
from ...module_utils._model.rules import DeclaredRule, Key, Rule, Settings
from ...module_utils._plan.export import as_closed
from .drafts import FileDraft, KnownPools, in_declared_order, spelling_in, with_value
from .editing import Revised
from .file_content import ANSWERS, backend_entries, pool_option, pools_named

_BACKENDS = ("backends", "pool", "split")
# One change can uncover a default, which the next round overrides.
_MAX_ROUNDS = 4


class CannotReviseError(Exception):
    """No entry reads as a live rule under the file's defaults, as when they give a setting that the rule lacks."""


class Revision:
    """The rules of one file. A new entry may name the 'usable' pools, and the 'varying' ones are never replaced."""

    def __init__(
        self, dialect: Dialect, draft: FileDraft, pools: KnownPools, usable: Collection[str], varying: Collection[str]
    ) -> None:
        self._dialect, self._draft, self._pools, self._usable, self._varying = dialect, draft, pools, usable, varying
        self._validator = Validator(dialect, Findings(strict=False), pools.sources)
        self._defaults = draft.file.sections.get("defaults") or {}
        if self._validator.defaults_record.read(self._defaults)[1]:
            raise CannotReviseError
        self._inherited = self._validator.fields(self._validator.defaults_record, self._defaults, TASK)
        self._live = {rule.key: rule for rule in draft.rules if rule.present}
        self._stated = {name for rule in draft.stated.values() for name in rule.stated}

    def entries(self) -> list[Any]:
        """Return the file's entries. A new one is last, unless it must stand before a broader regex."""
        keys_at: dict[int, list[Key]] = {}
        for key, rule in self._draft.stated.items():
            keys_at.setdefault(int(rule.place.path[-1]), []).append(key)
        written = self._draft.file.sections["rules"]
        new_before = self._new_rules(len(written))
        entries: list[Any] = []
        for index, entry in enumerate([*written, None]):
            entries += [self._revised(self._new_entry(rule), rule) for rule in new_before.get(index, ())]
            if index in keys_at:
                entries += [Revised(index, one) for one in self._by_domain(index, written[index], keys_at[index])]
            elif index < len(written) and is_blank(entry):
                entries.append(entry)
        return entries

    def _new_rules(self, end: int) -> dict[int, list[DeclaredRule]]:
        """Group the rules that the file lacks by the index of the entry that they go before."""
        stated, groups = self._draft.stated, dict[int, list[DeclaredRule]]()
        if self._live.keys() <= stated.keys():
            return groups
        next_on: dict[str, int] = {}
        next_on_any = end
        for rule in reversed(in_declared_order(self._dialect, list(self._live.values()), stated)):
            index = min(next_on.get(rule.key.domain, end), next_on_any)
            if rule.key not in stated:
                # A rule that every listener has is not new until it answers.
                if not self._dialect.is_permanent(rule.key) or any(map(rule.stated.get, ANSWERS)) or rule.backends:
                    groups.setdefault(index, []).insert(0, rule)
                continue
            own = int(stated[rule.key].place.path[-1])
            next_on[rule.key.domain] = min(index, own)
            if self._dialect.shape(Rule(rule.key, rule.settings, {})).host.kind is HostKind.REGEX:
                next_on_any = min(next_on_any, own)
        return groups

    def _by_domain(self, index: int, entry: Settings, keys: list[Key]) -> Iterator[Settings]:
        """Yield what becomes of an entry: nothing if its rules are gone, and several if its domains now differ."""
        groups: list[tuple[Settings, list[str]]] = []
        for key in keys:
            if key in self._live or not self._draft.stated[key].present:
                new = self._revised(entry, self._live[key]) if key in self._live else entry
                if all(new != one for one, _domains in groups):
                    groups.append((new, []))
                [domains] = (domains for one, domains in groups if one == new)
                domains.append(key.domain)
        written = entry.get("domains")
        count = len(written) if isinstance(written, list) else len(keys)
        if not groups or written is None or len(groups[0][1]) == count:
            yield from (one for one, _domains in groups)
            return
        as_typed = self._draft.written["rules"][index]
        as_typed = as_typed["domains"] if isinstance(as_typed, dict) else as_typed
        if isinstance(as_typed, str) and self._draft.variables.are_in(as_typed):
            place = self._draft.file.rules_place.at(index, "domains")
            self._draft.variables.leave(place, written, [domains for _one, domains in groups])
            yield entry
            return
        typed = written if isinstance(written, list) else []
        spelling = {self._dialect.normalise_domain(str(one).strip()): one for one in typed}
        for one, domains in sorted(groups, key=lambda group: group[0] != entry):
            yield one | {"domains": [spelling.get(domain, domain) for domain in domains]}

    def _new_entry(self, live: DeclaredRule) -> Settings:
        """Write a rule without what it would get anyway, from the defaults or, if no rule states it, when created."""
        usual = {setting.name: setting.on_create for setting in self._dialect.settings} | {"redirect": False}
        usual = {name: value for name, value in usual.items() if name not in self._stated} | self._inherited
        entry = live.key.entry() | {name: value for name, value in live.stated.items() if usual.get(name) != value}
        if live.closed or live.backends is None:
            return as_closed(entry) if live.closed else entry
        inherited = pool_option(self._draft.file, {})
        option = self._pools.option_for(live.backends, inherited, self._usable)
        return entry if option == inherited else entry | option

    def _revised(self, entry: Settings, live: DeclaredRule) -> Settings:
        """Change an entry until it reads back as the live rule."""
        if self._validator.rule_record.read(entry)[1]:
            naming = {name: entry[name] for name in (*Key._fields, "domains") if name in entry}
            entry = naming | {name: one for name, one in self._new_entry(live).items() if name not in Key._fields}
        for _round in range(_MAX_ROUNDS):
            self._validator.findings.errors.clear()
            alone = {name: value for name, value in entry.items() if name != "domains"} | live.key.entry()
            declared = self._validator.rule(alone, TASK, self._inherited)
            changed = self._changed(entry, declared[0], live) if declared else entry
            if changed is None:
                return entry
            entry = changed
        raise CannotReviseError

    def _changed(self, entry: Settings, declared: DeclaredRule, live: DeclaredRule) -> Settings | None:
        """Return the entry after one round of changes, or None if nothing differs that may be changed."""
        is_closed = self._draft.is_closed(live)
        if not declared.present or (declared.closed and not is_closed):
            name, value = ("closed", False) if declared.present else ("state", "present")
            if self._is_left(entry, name, value):
                return None
            opened = _without(entry, name) | ({name: value} if name in self._defaults else {})
            answer = {name: value for name, value in self._new_entry(live).items() if name in ANSWERS}
            return opened if opened.keys() & ANSWERS else opened | answer
        differing = dict(self._differences(entry, declared, live))
        if is_closed and declared.closed:
            differing = _without(differing, *ANSWERS)
        elif is_closed and differing.keys() & ANSWERS and not self._is_left(entry, "closed", True):
            return _without(entry, *ANSWERS) | {"closed": True}
        differing = {name: value for name, value in differing.items() if not self._is_left(entry, name, value)}
        for name, value in differing.items():
            if name == "backends":
                entry = _without(entry, *(one for one in _BACKENDS if one not in value)) | value
            else:
                is_dropped = value is None or (name in ANSWERS and value == {} and name in entry)
                entry = with_value(self._validator.rule_record, entry, name, None if is_dropped else value)
        return entry if differing else None

    def _differences(self, entry: Settings, declared: DeclaredRule, live: DeclaredRule) -> Iterator[tuple[str, Any]]:
        """Yield each stated option that the live rule has otherwise, with what to write instead."""
        for name, value in declared.settings.items():
            if value != live.settings.get(name) and not self._has_no_effect(name, value, live):
                yield name, live.settings.get(name)
        if declared.redirect is not None:
            own, now = declared.redirect or {}, live.redirect or {}
            target = live.key.view()
            if bool(own) != bool(now) or not (target | own).items() <= (target | now).items():
                names = [name for name in now if name in (*own, "listener", *Key._fields) or not own]
                yield "redirect", {name: now[name] for name in names} or False
        named = pool_option(self._draft.file, entry)
        if declared.backends is None and not named:
            return
        if live.backends is None:
            yield "backends", {}
            return
        bound = live.backends
        if is_false((self._defaults | entry).get("purge_backends", True)):
            bound = {address: one for address, one in bound.items() if address in (declared.backends or ())} or bound
        if declared.backends is not None and self._pools.holds(declared.backends, bound):
            return
        if self._pools.still_holds(named, bound):
            return
        if varying := [name for name in pools_named(named) if name in self._varying]:
            source = self._pools.sources[varying[0]]
            cause = "it depends on the environment"
            self._draft.variables.leave(source.place, source.entries, backend_entries(bound), cause)
        elif entry.get("backends") is not None:
            yield "backends", {"backends": self._pools.revised(entry["backends"], bound)}
        else:
            yield "backends", self._pools.option_for(bound, {}, self._usable)

    def _has_no_effect(self, name: str, value: Any, live: DeclaredRule) -> bool:
        """Return whether stating this value would leave the live rule as it is."""
        dialect = self._dialect
        switch = dialect.setting[name].needs
        if (switch and not live.settings.get(switch)) or (not value and name not in live.settings):
            return True
        rule = Rule(live.key, dialect.merge(live.key, None, live.settings), {})
        return bool(dialect.merge(live.key, rule, {name: value}).get(name) == live.settings.get(name))

    def _is_left(self, entry: Settings, name: str, value: Any) -> bool:
        """Return whether the entry takes this option from a default with a variable, and warn if so."""
        record, written = self._validator.rule_record, self._draft.written.get("defaults")
        names = _BACKENDS if name == "backends" else (name,)
        if any(spelling_in(record, entry, one) for one in names):
            return False
        key = next(filter(None, (spelling_in(record, self._defaults, one) for one in names)), None)
        if key is None or not self._draft.variables.are_in(written[key] if isinstance(written, dict) else written):
            return False
        self._draft.variables.leave(self._draft.file.place.at("defaults", key), self._defaults[key], value)
        return True


def _without(entry: Settings, *names: str) -> Settings:
    return {name: value for name, value in entry.items() if name not in names}
