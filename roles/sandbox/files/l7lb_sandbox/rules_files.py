# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A listener's rules in a seed: a plain list, or rules files with their defaults, pools and domains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .inputs import SandboxError, mapping, one_of, typed
from .pools import Pools
from .wire import Fields

# The seed itself says where the rules belong, and the sandbox purges nothing.
UNUSED_KEYS = (
    "provider",
    "load_balancer",
    "listener",
    "region",
    "store",
    "owns",
    "ignore",
    "expect",
    "version",
    "origin",
    "$schema",
)
FILE_KEYS = ("rules", "defaults", "pools", *UNUSED_KEYS)
# No rule has these keys, and every file has one of them.
FILE_MARKS = {"rules", "pools", "ignore"}
ANSWERS = ("backends", "redirect", "fixed_response")


@dataclass(frozen=True)
class RuleSeed:
    """One rule on one domain. Pools have become backends."""

    where: str
    own: Fields
    defaults: Fields
    closed: bool = False


def parse_rules(value: object, where: str) -> list[RuleSeed]:
    files = {place: _sections(content, place) for place, content in _files(value, where).items()}
    pools = Pools()
    for place, sections in files.items():
        pools.add(sections.get("pools", {}), f"{place}.pools")
    return [rule for place, sections in files.items() for rule in _rules(sections, pools, place)]


def _files(value: object, where: str) -> dict[str, object]:
    """The files by their places. A plain list of rules counts as one."""
    if isinstance(value, dict):
        return {where: value}
    entries = typed(value, list, where)
    if any(isinstance(entry, dict) and entry.keys() & FILE_MARKS for entry in entries):
        return {f"{where}[{index}]": entry for index, entry in enumerate(entries)}
    return {where: {"rules": entries}}


def _sections(content: object, where: str) -> Fields:
    sections = {name: value for name, value in mapping(content, where).items() if not name.startswith("x-")}
    return mapping(sections, where, FILE_KEYS, () if sections.keys() & FILE_MARKS else ["rules"])


def _rules(sections: Fields, pools: Pools, where: str) -> Iterator[RuleSeed]:
    defaults = pools.expand(mapping(sections.get("defaults", {}), f"{where}.defaults"), f"{where}.defaults")
    default_state = defaults.pop("state", "present")
    default_closed = typed(defaults.pop("closed", False), bool, f"{where}.defaults.closed")
    for index, item in enumerate(typed(sections.get("rules", []), list, where)):
        place = f"{where}[{index}]"
        own = mapping(item, place)
        if one_of(own.pop("state", default_state), ("present", "absent"), f"{place}.state") == "present":
            for on_domain in _on_each_domain(pools.expand(own, place), place):
                yield _rule(place, on_domain, defaults, default_closed)


def _rule(where: str, own: Fields, defaults: Fields, default_closed: bool) -> RuleSeed:
    """What a rule says of its own answer beats its defaults, either way."""
    answers = [name for name in ANSWERS if own.get(name)]
    if not typed(own.pop("closed", default_closed and not answers), bool, f"{where}.closed"):
        return RuleSeed(where, own, defaults)
    for name in answers:
        if name != "fixed_response" or mapping(own[name], f"{where}.{name}").get("status") != 403:
            raise SandboxError(f"{where} has both 'closed' and '{name}'")
    return RuleSeed(where, own, {name: value for name, value in defaults.items() if name not in ANSWERS}, closed=True)


def _on_each_domain(rule: Fields, where: str) -> list[Fields]:
    if "domains" not in rule:
        return [rule]
    domains = typed(rule.pop("domains"), list, f"{where}.domains")
    if "domain" in rule or not domains:
        raise SandboxError(f"{where} needs either 'domain' or at least one entry in 'domains'")
    return [rule | {"domain": domain} for domain in domains]
