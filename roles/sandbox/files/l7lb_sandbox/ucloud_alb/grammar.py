# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What ALB accepts in the conditions and actions of a rule."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from ..refusals import Refused
from ..wire import Fields
from .model import FINAL_ACTIONS, Listener, Rule

LETTERS = r"A-Za-z0-9\u4e00-\u9fff"
HOSTS = {"Regular": rf"[{LETTERS}.\-_?=~+^*!$:&()\[\]|]{{1,255}}", "Wildcard": rf"[{LETTERS}.\-_*:]{{1,255}}"}
PATH = rf"[{LETTERS}.\-_/=?^*$!:()\[\]+|]{{1,255}}"
PRINTABLE = "[ -#%-~]"
HEADER_VALUES = {
    "UserDefined": PRINTABLE + "{1,128}",
    "ReferenceHeader": "[a-z0-9_-]{1,128}",
    "SystemDefined": "ClientSrcIp|ClientSrcPort|Protocol|RuleID|ALBID|ALBPort",
}
REMOVABLE = ("X-Real-IP", "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-SrcPort")
RESERVED = {
    *("authority", "connection", "content-length", "cookie", "host", "keep-alive", "remoteip", "te"),
    *("transfer-encoding", "ucloud-alb-trace", "upgrade"),
    *(name.lower() for name in REMOVABLE),
}
ORIGIN = r"https?://(\*\.)?[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*(:[0-9]{1,5})?"
CORS_HEADER = "[A-Za-z0-9]([A-Za-z0-9_-]{0,30}[A-Za-z0-9])?"
METHODS = ("GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH")
ORDERED_ACTIONS = ("InsertHeader", "RemoveHeader", "Cors", "ProxyBuffering", "BackendConnection")


def require(condition: object, name: str, reason: str) -> None:
    if not condition:
        raise Refused("invalid_parameter", f"Params [{name}] not available: {reason}")


def needed(given: Fields, *names: str) -> None:
    for name in names:
        if given.get(name, "") == "":
            raise Refused("missing_parameter", f"Missing params [{name}]")


def within(value: int, low: int, high: int, name: str) -> int:
    require(low <= value <= high, name, f"{value} is not from {low} to {high}")
    return value


def among(value: str, choices: Collection[str], name: str) -> str:
    require(value in choices, name, f"{value!r} is not one of {', '.join(choices)}")
    return value


def with_conditions(rule: Rule, conditions: list[Fields]) -> Rule:
    types = [among(condition["Type"], ("Host", "Path"), "RuleConditions.Type") for condition in conditions]
    require(len(set(types)) == len(types), "RuleConditions", "a type is given twice")
    rule = replace(rule, domain=None, match_mode="Regular", url=None)
    for condition in conditions:
        config = _config(condition)
        require(len(config["Values"]) == 1, "Values", "a condition takes exactly one value")
        value = config["Values"][0]
        if condition["Type"] == "Path":
            rule.url = _matching(value, PATH, "PathConfig.Values")
        else:
            rule.match_mode = among(config.get("MatchMode", "Regular"), HOSTS, "MatchMode")
            rule.domain = _host(value, rule.match_mode)
    return rule


def with_actions(rule: Rule, actions: list[Fields], listener: Listener) -> Rule:
    for action in actions:
        among(action["Type"], (*FINAL_ACTIONS, *ORDERED_ACTIONS), "RuleActions.Type")
    finals = [action for action in actions if action["Type"] in FINAL_ACTIONS]
    require(len(finals) == 1, "RuleActions", "a rule takes exactly one Forward or FixedResponse")
    ordered = sorted((_ordered(one) for one in actions if one not in finals), key=lambda one: one["Order"])
    _distinct([action["Order"] for action in ordered], "Order")
    _distinct([_config(one)["Key"].lower() for one in ordered if one["Type"] == "InsertHeader"], "Key")
    require(sum(action["Type"] == "Cors" for action in ordered) <= 1, "RuleActions", "Cors is given twice")
    if finals[0]["Type"] == "Forward":
        targets = finals[0].get("ForwardConfig", {}).get("Targets", [])
        return replace(rule, ordered=ordered, fixed_response={}, weights=_weights(targets, rule, listener))
    config = _config(finals[0])
    require(config["HttpCode"] // 100 in (2, 4, 5), "HttpCode", "it must be 200-299 or 400-599")
    _matching(config.get("Content", ""), PRINTABLE + "{0,1024}", "Content")
    return replace(rule, ordered=ordered, fixed_response=config, weights={})


def _config(entry: Fields) -> Fields:
    name = f"{entry['Type']}Config"
    needed(entry, name)
    return dict(entry[name])


def _matching(value: str, pattern: str, name: str) -> str:
    require(re.fullmatch(pattern, value), name, f"{value!r:.80} has a wrong length, character or form")
    return value


def _distinct(values: list[object], name: str) -> None:
    require(len(set(values)) == len(values), name, "a value is given twice")


def _host(value: str, mode: str) -> str:
    name = "HostConfig.Values"
    _matching(value, HOSTS[mode], name)
    require(value == value.strip("_"), name, "a host cannot begin or end with _")
    require(all(len(label) <= 63 for label in value.split(".")), name, "a label is longer than 63")
    require(mode == "Regular" or value.count("*") <= 1, name, "a wildcard host takes one * at most")
    return value


def _weights(targets: list[Fields], rule: Rule, listener: Listener) -> dict[str, int]:
    _distinct([target["Id"] for target in targets], "Targets.Id")
    for target in targets:
        if target["Id"] not in listener.targets:
            raise Refused("no_target", f"{target['Id']} is not in the pool of {listener.id}")
        require(not (rule.is_default and "Weight" in target), "Weight", "the default rule takes the pool's weights")
    return {target["Id"]: within(target.get("Weight", 1), 1, 100, "Weight") for target in targets}


def _ordered(action: Fields) -> Fields:
    needed(action, "Order")
    kind, config = action["Type"], _config(action)
    if kind == "InsertHeader":
        key = _matching(config["Key"], "[A-Za-z0-9_-]{1,40}", "Key")
        require(key.lower() not in RESERVED, "Key", f"{key} is reserved")
        _matching(config["Value"], HEADER_VALUES[among(config["ValueType"], HEADER_VALUES, "ValueType")], "Value")
    elif kind == "RemoveHeader":
        among(config["Key"], REMOVABLE, "Key")
    elif kind == "Cors":
        _check_cors(config)
    return {"Type": kind, "Order": within(action["Order"], 1, 1000, "Order"), f"{kind}Config": config}


def _check_cors(config: Fields) -> None:
    limits = (("AllowOrigin", 5, ORIGIN), ("AllowHeaders", 20, CORS_HEADER), ("ExposeHeaders", 20, CORS_HEADER))
    for name, most, pattern in limits:
        values = config.get(name, [])
        if values != ["*"]:
            require(len(values) <= most, name, f"more than {most} values")
            for value in values:
                _matching(value, pattern, name)
    for origin in config["AllowOrigin"]:
        if origin.count(":") == 2:
            within(int(origin.rpartition(":")[2]), 1, 65535, "AllowOrigin")
    for method in config.get("AllowMethods", []):
        among(method, METHODS, "AllowMethods")
    among(config.get("AllowCredentials", "on"), ("on", "off"), "AllowCredentials")
    within(config.get("MaxAge", 0), -1, 172800, "MaxAge")
