# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Changes to existing paths, found by id or by domain and url, and the rules for renaming them."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._model.parking import is_parked
from .._model.problems import TASK, Place, listing, refusal
from .._model.rules import CREATE_FAILED, Declared, Key, Listener, Rule, Settings
from .validator import KEY_SETTINGS, Validator, is_blank
from .values import Record, Setting, Text

SELECTORS = (
    *KEY_SETTINGS,
    Setting("location_id", Text(), ("locationId",)),
    Setting("domain_id", Text(), ("domainId",)),
    Setting("new_url", Text()),
)


class _Wish(NamedTuple):
    place: Place
    key: Key
    location_id: str
    domain_id: str
    new_url: str
    settings: Settings


class Locations:
    def __init__(self, validator: Validator, options: Settings) -> None:
        self._dialect = validator.dialect
        self._findings = validator.findings
        self._validator = validator
        self._record = Record(*SELECTORS, *self._validator.settings)
        selectors = Record(*SELECTORS)
        own = {name: value for name, value in options.items() if self._record.knows(name)}
        self.single = options.get("locations") is None
        entries: list[tuple[Any, Place]] = [(own, TASK)]
        defaults: Settings = {}
        if not self.single:
            if beside := [name for name, value in own.items() if selectors.knows(name) and value is not None]:
                raise refusal("locations", f"cannot be given with {listing(beside)}. Move those into an entry.")
            defaults = self._validator.fields(self._record, own, TASK)
            entries = [(e, TASK.at("locations", n)) for n, e in enumerate(options["locations"]) if not is_blank(e)]
        self._wishes = [wish for entry, place in entries if (wish := self._read(entry, place, defaults))]

    def _read(self, entry: Any, place: Place, defaults: Settings) -> _Wish | None:
        fields = defaults | self._validator.fields(self._record, entry, place)
        if not isinstance(entry, dict):
            return None
        location_id, domain_id = fields.pop("location_id", ""), fields.pop("domain_id", "")
        new_url = self._dialect.spell_url(fields.pop("new_url", ""))
        if new_url:
            self._dialect.check_url(new_url, place, "new_url", self._findings)
        key: Key | None
        if location_id:
            key = self._dialect.key(fields.pop("domain", ""), fields.pop("url", ""))
        elif all(entry.get(name) is None for name in Key._fields):
            self._findings.error(place, "location_id", "or else domain and url are required, to find the path.")
            return None
        else:
            key = self._validator.key(fields, entry, place)
        return _Wish(place, key, location_id, domain_id, new_url, fields) if key else None

    def resolve(self, listener: Listener) -> list[Declared]:
        live = {key: rule for key, rule in listener.rules.items() if rule.status != CREATE_FAILED}
        by_id = {rule.ids["location_id"]: rule for rule in listener.every_rule() if rule.status != CREATE_FAILED}
        declared = []
        named: dict[Key, _Wish] = {}
        for wish in self._wishes:
            rule = self._find(wish, live, by_id)
            if rule is None:
                continue
            target = Key(rule.key.domain, wish.new_url or rule.key.url)
            involved = dict.fromkeys([Key(rule.key.domain, wish.key.url or rule.key.url), rule.key, target])
            if clash := next((key for key in involved if named.setdefault(key, wish) is not wish), None):
                way_out = "Name each path once: chains and swaps of renames need a task for each step."
                message = f"{clash} is also named by {named[clash].place.describe()}. {way_out}"
                self._findings.error(wish.place, "new_url" if wish.new_url else "url", message)
            elif target != rule.key and target in listener.rules:
                message = (
                    f"both {rule.key} and {target} exist. Remove one with bmlb_forward_rule, or pick another path."
                )
                self._findings.error(wish.place, "new_url", message)
            settings = dict(wish.settings)
            backends = settings.pop("backends", None)
            source = rule.key if target != rule.key else None
            declared.append(Declared(wish.place, target, settings, backends, renamed_from=source))
        self._findings.raise_errors()
        return declared

    def _find(self, wish: _Wish, live: dict[Key, Rule], by_id: dict[str, Rule]) -> Rule | None:
        by_name = live.get(wish.key) or live.get(Key(wish.key.domain, wish.new_url))
        rule = by_id.get(wish.location_id) if wish.location_id else by_name
        if rule is None or is_parked(rule.key):
            sought = wish.location_id or wish.key
            way_out = "bmlb_forward_rule_info lists them, and bmlb_forward_rule creates one."
            option, message = (
                "location_id" if wish.location_id else "url",
                f"the listener has no path {sought}. {way_out}",
            )
        elif wish.domain_id and wish.domain_id != rule.ids["domain_id"]:
            option, message = "domain_id", f"{rule.key} belongs to {rule.ids['domain_id']}. Correct it or leave it out."
        elif wish.key.domain and wish.key.domain != rule.key.domain:
            option, message = "domain", f"{wish.location_id} is {rule.key}, and a path cannot move to another domain."
        elif wish.key.url and rule.key.url not in (wish.key.url, wish.new_url):
            option, message = "url", f"{wish.location_id} is {rule.key}, and url only selects. To rename, use new_url."
        else:
            return rule
        self._findings.error(wish.place, option, message)
        return None
