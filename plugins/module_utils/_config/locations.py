# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads changes to existing paths, finds those by id or by domain and url, and checks their renames."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._model.listeners import Listener
from .._model.problems import TASK, Findings, Place, listing, refusal
from .._model.rules import CREATE_FAILED, DeclaredRule, Key, Rule, Settings, is_parked
from .._model.settings import Setting
from .rules import KEY_SETTINGS, Validator, is_blank
from .values import Record, Text

SELECTORS = (
    *KEY_SETTINGS,
    Setting("location_id", Text(), ("locationId",)),
    Setting("domain_id", Text(), ("domainId",)),
    Setting("new_url", Text()),
)


class _Location(NamedTuple):
    """One entry: how to find a path, and what to change in it."""

    place: Place
    key: Key
    location_id: str
    domain_id: str
    new_url: str
    settings: Settings


class Locations:
    """The paths that a task changes, read before the listener is known."""

    def __init__(self, validator: Validator, options: Settings) -> None:
        self._validator = validator
        self._record = Record(*SELECTORS, *validator.settings, lacks=validator.dialect.lacks)
        own = {name: value for name, value in options.items() if self._record.knows(name)}
        self.single = options.get("locations") is None
        entries: list[tuple[Any, Place]] = [(own, TASK)]
        defaults: Settings = {}
        if not self.single:
            selectors = Record(*SELECTORS)
            if beside := [name for name, value in own.items() if selectors.knows(name) and value is not None]:
                raise refusal("locations", f"cannot be given with {listing(beside)}. Move those into an entry.")
            defaults = self._validator.fields(self._record, own, TASK)
            entries = [(e, TASK.at("locations", n)) for n, e in enumerate(options["locations"]) if not is_blank(e)]
        self._locations = [location for entry, place in entries if (location := self._read(entry, place, defaults))]

    def _read(self, entry: Any, place: Place, defaults: Settings) -> _Location | None:
        dialect, findings = self._validator.dialect, self._validator.findings
        fields = defaults | self._validator.fields(self._record, entry, place)
        if not isinstance(entry, dict):
            return None
        location_id, domain_id = fields.pop("location_id", ""), fields.pop("domain_id", "")
        new_url = dialect.normalise_url(fields.pop("new_url", ""))
        if new_url:
            dialect.check_url(new_url, place, "new_url", findings)
        key: Key | None
        if location_id:
            key = dialect.key(fields.pop("domain", ""), fields.pop("url", ""))
        elif all(entry.get(name) is None for name in Key._fields):
            findings.error(place, "location_id", "or else domain and url are required, to find the path.")
            return None
        else:
            key = self._validator.key(fields, entry, place)
        return _Location(place, key, location_id, domain_id, new_url, fields) if key else None

    def resolve(self, listener: Listener, findings: Findings) -> list[DeclaredRule]:
        """Turn the entries into declared rules, each matched with the listener's own."""
        live = {key: rule for key, rule in listener.rules.items() if rule.status != CREATE_FAILED}
        by_id = {rule.ids["location_id"]: rule for rule in listener.every_rule() if rule.status != CREATE_FAILED}
        declared = []
        named: dict[Key, _Location] = {}
        for location in self._locations:
            rule = _find(location, live, by_id, findings)
            if rule is None:
                continue
            target = Key(rule.key.domain, location.new_url or rule.key.url)
            involved = dict.fromkeys([Key(rule.key.domain, location.key.url or rule.key.url), rule.key, target])
            if clash := next((key for key in involved if named.setdefault(key, location) is not location), None):
                way_out = "Name each path once: chains and swaps of renames need a task for each step."
                message = f"{clash} is also named by {named[clash].place.describe()}. {way_out}"
                findings.error(location.place, "new_url" if location.new_url else "url", message)
            elif target != rule.key and target in listener.rules:
                way_out = "Remove one with bmlb_forward_rule, or pick another path."
                findings.error(location.place, "new_url", f"both {rule.key} and {target} exist. {way_out}")
            settings = dict(location.settings)
            backends = settings.pop("backends", None)
            source = rule.key if target != rule.key else None
            declared.append(DeclaredRule(location.place, target, settings, backends, renamed_from=source))
        findings.raise_errors()
        return declared


def _find(location: _Location, live: dict[Key, Rule], by_id: dict[str, Rule], findings: Findings) -> Rule | None:
    """Return the rule that an entry names, if all that the entry says of it is true."""
    place, key, location_id, domain_id, new_url, _settings = location
    by_name = live.get(key) or live.get(Key(key.domain, new_url))
    rule = by_id.get(location_id) if location_id else by_name
    if rule is None or is_parked(rule.key):
        option = "location_id" if location_id else "url"
        way_out = "bmlb_forward_rule_info lists them, and bmlb_forward_rule creates one."
        findings.error(place, option, f"the listener has no path {location_id or key}. {way_out}")
    elif domain_id and domain_id != rule.ids["domain_id"]:
        message = f"{rule.key} belongs to {rule.ids['domain_id']}. Correct it or leave it out."
        findings.error(place, "domain_id", message)
    elif key.domain and key.domain != rule.key.domain:
        findings.error(place, "domain", f"{location_id} is {rule.key}, and a path cannot move to another domain.")
    elif key.url and rule.key.url not in (key.url, new_url):
        findings.error(place, "url", f"{location_id} is {rule.key}, and url only selects. To rename, use new_url.")
    else:
        return rule
    return None
