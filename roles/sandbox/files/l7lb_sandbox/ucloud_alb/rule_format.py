# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Between a rule's conditions and actions and the option names of the collection."""

from __future__ import annotations

import copy
import itertools
import re

from ..inputs import SandboxError, mapping, one_of, texts, typed
from ..seeds import take_text
from ..wire import Fields
from .model import FINAL_ACTIONS, Rule

KEYS = (
    *("domain", "url", "match_mode", "skip_when_empty", "backends", "fixed_response"),
    *("insert_headers", "remove_headers", "cors", "rule_id", "extra_actions"),
)
DEFAULT_DOMAIN = "_"
MODES = {"regex": "Regular", "wildcard": "Wildcard"}
WILDCARD = re.compile(r"\*(\.[\w-]+)+|([\w-]+\.)+\*")
SOURCES = {"value": "UserDefined", "from_header": "ReferenceHeader", "system": "SystemDefined"}
RESPONSE = {"status": "HttpCode", "body": "Content"}
CORS_LISTS = {
    "allow_origins": "AllowOrigin",
    "allow_headers": "AllowHeaders",
    "expose_headers": "ExposeHeaders",
    "allow_methods": "AllowMethods",
}
CORS = {**CORS_LISTS, "allow_credentials": "AllowCredentials", "max_age": "MaxAge"}
MODELLED = (*FINAL_ACTIONS, "InsertHeader", "RemoveHeader", "Cors")


def entries(given: Fields, name: str, where: str) -> list[tuple[object, str]]:
    """The items of a list, each with its place."""
    items = typed(given.get(name) or [], list, f"{where}.{name}")
    return [(item, f"{where}.{name}[{index}]") for index, item in enumerate(items)]


def parse_rule(given: Fields, where: str) -> Rule:
    """Everything but the backends. An id that the seed omits stays empty."""
    domain, url = take_text(given, "domain", where) or None, take_text(given, "url", where) or None
    if not domain and not url:
        raise SandboxError(f"{where} needs 'domain' or 'url'")
    is_default = (domain, url) == (DEFAULT_DOMAIN, None)
    mode = given.get("match_mode", "wildcard" if WILDCARD.fullmatch(domain or "") else "regex")
    return Rule(
        take_text(given, "rule_id", where) or "",
        is_default,
        None if is_default else domain,
        MODES[one_of(mode, MODES, f"{where}.match_mode")],
        url,
        typed(given.get("skip_when_empty", True), bool, f"{where}.skip_when_empty") or is_default,
        _ordered(given, where),
        _response(given["fixed_response"], f"{where}.fixed_response") if given.get("fixed_response") else {},
    )


def dump_rule(rule: Rule, backends: list[Fields]) -> Fields:
    def configs(kind: str) -> list[Fields]:
        return [action[f"{kind}Config"] for action in rule.ordered if action["Type"] == kind]

    sources = {wire: name for name, wire in SOURCES.items()}
    cors = {name: copy.copy(one[wire]) for one in configs("Cors") for name, wire in CORS.items() if wire in one}
    if "allow_credentials" in cors:
        cors["allow_credentials"] = cors["allow_credentials"] == "on"
    return {
        "domain": DEFAULT_DOMAIN if rule.is_default else rule.domain,
        "url": rule.url,
        "match_mode": {wire: name for name, wire in MODES.items()}[rule.match_mode] if rule.domain else None,
        "skip_when_empty": rule.skip_when_empty,
        "backends": backends,
        "fixed_response": {
            name: rule.fixed_response[wire] for name, wire in RESPONSE.items() if wire in rule.fixed_response
        },
        "insert_headers": [
            {"name": one["Key"], sources[one["ValueType"]]: one["Value"]} for one in configs("InsertHeader")
        ],
        "remove_headers": [one["Key"] for one in configs("RemoveHeader")],
        "cors": cors,
        "rule_id": rule.id,
        "extra_actions": [copy.deepcopy(action) for action in rule.ordered if action["Type"] not in MODELLED],
    }


def _ordered(given: Fields, where: str) -> list[Fields]:
    extras = [_extra(*entry) for entry in entries(given, "extra_actions", where)]
    configs = [("InsertHeader", _insert(*entry)) for entry in entries(given, "insert_headers", where)]
    for name, place in entries(given, "remove_headers", where):
        configs.append(("RemoveHeader", {"Key": typed(name, str, place)}))
    if given.get("cors"):
        configs.append(("Cors", _cors(given["cors"], f"{where}.cors")))
    taken = {action.get("Order") for action in extras}
    orders = itertools.filterfalse(taken.__contains__, itertools.count(1))
    actions = [{"Type": kind, "Order": next(orders), f"{kind}Config": config} for kind, config in configs]
    return sorted([*actions, *extras], key=lambda action: action.get("Order", 0))


def _extra(value: object, where: str) -> Fields:
    action = copy.deepcopy(mapping(value, where, required=["Type"]))
    typed(action.get("Order", 0), int, f"{where}.Order")
    if typed(action["Type"], str, f"{where}.Type") in MODELLED:
        raise SandboxError(f"{where} is of the type {action['Type']}, which has an option of its own")
    return action


def _insert(value: object, where: str) -> Fields:
    given = mapping(value, where, ("name", *SOURCES), ["name"])
    key = take_text(given, "name", where)
    if len(given) != 1:
        raise SandboxError(f"{where} needs exactly one of {', '.join(SOURCES)}")
    source = next(iter(given))
    return {"Key": key, "ValueType": SOURCES[source], "Value": take_text(given, source, where)}


def _response(value: object, where: str) -> Fields:
    given = mapping(value, where, RESPONSE, ["status"])
    body = {"Content": take_text(given, "body", where)} if "body" in given else {}
    return {"HttpCode": typed(given["status"], int, f"{where}.status"), **body}


def _cors(value: object, where: str) -> Fields:
    given = mapping(value, where, CORS, ["allow_origins"])
    config: Fields = {
        wire: texts(given[name], f"{where}.{name}") for name, wire in CORS_LISTS.items() if given.get(name)
    }
    if "allow_credentials" in given:
        allowed = typed(given["allow_credentials"], bool, f"{where}.allow_credentials")
        config["AllowCredentials"] = "on" if allowed else "off"
    if "max_age" in given:
        config["MaxAge"] = typed(given["max_age"], int, f"{where}.max_age")
    return config
