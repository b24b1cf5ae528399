# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes UCloud's listeners, rules and actions, and builds the parameters that its calls share."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

from ..._apply.adapter import ReadsDisagreeError
from ..._apply.steps import Call
from ..._model.certificates import Tls
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Key, Rule, Settings, has_unknown_conditions, unknown_rule_key
from ..._model.settings import BadValueError, Setting
from ..replies import Wire, items, listener_gone
from .dialect import DEFAULT_RULE, UCLOUD_ALB
from .settings import CORS, CORS_LISTS, DEFAULT_FACTS, FIXED_RESPONSE, INSERT_HEADERS, REMOVE_HEADERS
from .targets import ListenerTargets, in_arrears, read_targets, target_ids

_MAX_TARGETS_PER_CALL = 20


def listener_params(ref: ListenerRef) -> Wire:
    """Return the parameters that name a listener."""
    return {"LoadBalancerId": ref.balancer.id, "ListenerId": ref.id}


def chunked_calls(action: str, ref: ListenerRef, name: str, entries: list[Any], repeatable: bool = True) -> list[Call]:
    """Split entries over as many calls as the service's limit on targets per call requires."""
    chunks = (entries[start : start + _MAX_TARGETS_PER_CALL] for start in range(0, len(entries), _MAX_TARGETS_PER_CALL))
    return [Call(action, listener_params(ref) | {name: chunk}, repeatable) for chunk in chunks]


FORWARD = "Forward"

_HEADER_SOURCES = {"value": "UserDefined", "from_header": "ReferenceHeader", "system": "SystemDefined"}
_CORS_NAMES = {
    "allow_origins": "AllowOrigin",
    "allow_headers": "AllowHeaders",
    "expose_headers": "ExposeHeaders",
    "allow_methods": "AllowMethods",
    "allow_credentials": "AllowCredentials",
    "max_age": "MaxAge",
}
_MAX_ORDER = 1000
_WORD_BREAK = re.compile("(?<=[a-z0-9])(?=[A-Z])")


class _ActionType(NamedTuple):
    """Maps one type of action to a setting."""

    setting: Setting
    # From an action's config to a value of the setting (or of its list), and back.
    decode: Callable[[Wire], Any]
    encode: Callable[[Any], Wire]
    repeats: bool = False
    final: bool = False


def _decode_header(config: Wire) -> Settings:
    source = next((name for name, kind in _HEADER_SOURCES.items() if kind == config.get("ValueType")), "unknown")
    return {"name": config.get("Key"), source: config.get("Value")}


def _encode_header(header: Settings) -> Wire:
    source = next(name for name in _HEADER_SOURCES if name in header)
    return {"Key": header["name"], "ValueType": _HEADER_SOURCES[source], "Value": header[source]}


def _decode_cors(config: Wire) -> Settings:
    given = {name: config.get(wire) for name, wire in _CORS_NAMES.items() if config.get(wire) not in (None, "")}
    return {name: [] for name in CORS_LISTS} | given


def _encode_cors(cors: Settings) -> Wire:
    on_off = {"allow_credentials": "on" if cors["allow_credentials"] else "off"} if "allow_credentials" in cors else {}
    return {_CORS_NAMES[name]: value for name, value in (cors | on_off).items()}


_ACTION_TYPES = {
    "InsertHeader": _ActionType(INSERT_HEADERS, _decode_header, _encode_header, repeats=True),
    "RemoveHeader": _ActionType(REMOVE_HEADERS, lambda c: c.get("Key") or "", lambda key: {"Key": key}, True),
    "Cors": _ActionType(CORS, _decode_cors, _encode_cors),
    "FixedResponse": _ActionType(
        FIXED_RESPONSE,
        lambda config: {"status": config.get("HttpCode"), "body": config.get("Content")},
        lambda response: {"HttpCode": response["status"], "Content": response.get("body")},
        final=True,
    ),
}


class Action(NamedTuple):
    """One action of a live rule."""

    wire: Wire
    # The setting that it is part of; empty for Forward, and for one that the collection does not model.
    setting: str = ""


def config_of(entry: Wire) -> Wire:
    """Return the config of an action or a condition. Only the one for its type counts."""
    config = entry.get(f"{entry.get('Type')}Config")
    return config if isinstance(config, dict) else {}


def decode_actions(wires: list[Wire]) -> tuple[Settings, list[Action]]:
    """Decode a rule's actions into settings. Also return the actions in the order in which they run."""
    settings: Settings = {kind.setting.name: kind.setting.on_create for kind in _ACTION_TYPES.values()}
    actions = []
    for wire in sorted(wires, key=lambda wire: (int(wire.get("Order") or _MAX_ORDER + 1), str(wire.get("Type")))):
        kind = _ACTION_TYPES.get(str(wire.get("Type")))
        name = ""
        if kind and (kind.repeats or not settings[kind.setting.name]):
            value = kind.decode(config_of(wire))
            try:
                parsed = kind.setting.kind.parse([*settings[kind.setting.name], value] if kind.repeats else value)
            except BadValueError:
                pass
            else:
                name = kind.setting.name
                settings[name] = parsed
        actions.append(Action(wire, name))
    return settings, actions


def unmodelled_actions(actions: list[Action]) -> tuple[str, ...]:
    """Describe the actions that the collection has no setting for."""
    types = (action.wire.get("Type") for action in actions if not action.setting)
    return tuple(dict.fromkeys(f"an action of type {name}" for name in types if name != FORWARD))


def encode_actions(live: list[Action], before: Settings, after: Settings, targets: list[Wire]) -> list[Wire]:
    """Encode all actions, and replace only those whose setting changes. An update drops any that is left out."""
    changed = {name for name in after if after[name] != before.get(name)}
    unchanged = [action.wire for action in live if action.setting not in changed and action.wire.get("Type") != FORWARD]
    taken = {int(wire.get("Order") or 0) for wire in unchanged}
    highest = max(taken, default=0)
    orders = (n for n in chain(range(highest + 1, _MAX_ORDER + 1), range(1, highest)) if n not in taken)
    added = []
    for name, kind in _ACTION_TYPES.items():
        value = after[kind.setting.name]
        if not value or kind.setting.name not in changed:
            continue
        values = value if kind.repeats else [value]
        for item in values:
            order = None if kind.final else next(orders)
            added.append({"Type": name, "Order": order, f"{name}Config": kind.encode(item)})
    forward = next((action.wire for action in live if action.wire.get("Type") == FORWARD), None)
    # A rule that ends in an action unknown to us gains no second ending, unless it is given targets.
    ends_otherwise = live and forward is None and not before.get("fixed_response") and not targets
    if not after["fixed_response"] and not ends_otherwise:
        added.append({"Type": FORWARD, "ForwardConfig": config_of(forward or {}) | {"Targets": targets}})
    return unchanged + added


def in_snake_case(value: Any) -> Any:
    """Convert a condition's or an action's names to snake case, and drop its empty parts."""
    if isinstance(value, list):
        return [in_snake_case(item) for item in value]
    if not isinstance(value, dict):
        return value
    given = {name: item for name, item in value.items() if item not in (None, {})}
    return {_WORD_BREAK.sub("_", name).lower(): in_snake_case(item) for name, item in given.items()}


def forward_targets(action: Wire) -> list[Wire]:
    """Return the targets that an action forwards to; none unless it is a Forward."""
    return items(config_of(action), "Targets") if action.get("Type") == FORWARD else []


_PLAIN_FIELDS = {
    "scheduler": "Scheduler",
    "http2": "HTTP2Enabled",
    "backend_protocol": "TargetProtocol",
    "tls_policy": "SecurityPolicyId",
    "idle_timeout": "IdleTimeout",
    "compression": "CompressionEnabled",
}
_PROBE_FIELDS = {
    "health_type": "Type",
    "health_path": "Path",
    "health_domain": "Domain",
    "health_method": "Method",
    "health_interval": "Interval",
    "health_timeout": "TimeOut",
    "healthy_threshold": "UpCounts",
    "unhealthy_threshold": "DownCounts",
}
# What a write must send back, though no setting stands for it.
_OTHER_PROBE_FIELDS = {"Port": "health check port", "HTTPVersion": "health check HTTP version"}


def decode_ref(balancer: Balancer, wire: Wire) -> ListenerRef:
    # The vendor's field tables and its example spell these differently.
    port = int(wire.get("ListenerPort") or wire["ListenPort"])
    protocol = str(wire.get("ListenerProtocol") or wire.get("ListenProtocol")).lower()
    return ListenerRef(balancer, wire["ListenerId"], wire.get("Name") or "", port, protocol)


def decode_facts(wire: Wire) -> Settings:
    return {
        "scheduler": str(wire.get("Scheduler") or DEFAULT_FACTS["scheduler"]).strip(),
        "health_check": _nested_object(wire, "HealthCheckConfig").get("Enabled") is not False,
        "sticky_sessions": bool(_nested_object(wire, "StickinessConfig").get("Enabled")),
    }


def decode_redirect_port(wire: Wire) -> int:
    """Return the port that a listener redirects to, or False if it does not redirect."""
    return int(wire.get("RedirectPort") or 443) if wire.get("RedirectEnabled") else False


def decode_tls(wire: Wire) -> Tls:
    bound = sorted(items(wire, "Certificates"), key=lambda one: (not one.get("IsDefault"), one["SSLId"]))
    return Tls(tuple(dict.fromkeys(one["SSLId"] for one in bound)))


def decode_listener_settings(wire: Wire) -> Settings:
    sticky, probe = _nested_object(wire, "StickinessConfig"), _nested_object(wire, "HealthCheckConfig")
    settings = {
        "name": wire.get("Name") or "",
        "http2": bool(wire.get("HTTP2Enabled")),
        "backend_protocol": str(wire.get("TargetProtocol") or "HTTP").upper(),
        "tls_policy": wire.get("SecurityPolicyId") or "Default",
        "idle_timeout": int(wire.get("IdleTimeout") or 60),
        "compression": bool(wire.get("CompressionEnabled")),
        "redirect_port": decode_redirect_port(wire),
        **decode_facts(wire),
        "sticky_cookie": (sticky.get("CookieName") or "") if sticky.get("Type") == "UserDefined" else "",
        "health_type": "Port",
    }
    settings |= {name: probe[field] for name, field in _PROBE_FIELDS.items() if probe.get(field)}
    if "health_domain" in settings:
        settings["health_domain"] = settings["health_domain"].lower()
    if probe.get("ResponseCode"):
        settings["health_codes"] = sorted(code.strip().lower() for code in probe["ResponseCode"].split(","))
    return settings


def decode_unmodelled(wire: Wire) -> list[str]:
    """Name what a listener has that no setting stands for."""
    probe = _nested_object(wire, "HealthCheckConfig")
    carried = {"remark": wire.get("Remark"), **{name: probe.get(field) for field, name in _OTHER_PROBE_FIELDS.items()}}
    return [name for name, present in carried.items() if present]


def encode_listener_settings(changed: Settings, protocol: str, live: Wire) -> Wire:
    """Return the parameters that change these settings and keep the others. 'live' is empty for a new listener.

    What the service reports is sent back, since the vendor gives defaults even for the fields of an update.
    """
    merged = decode_listener_settings(live) | changed
    params = {"Name": changed.get("name"), "Remark": live.get("Remark") or None}
    for name, field in _PLAIN_FIELDS.items():
        if (name in changed or field in live) and (protocol == "https" or name not in ("http2", "tls_policy")):
            params[field] = merged[name]
    if protocol != "https" and ("redirect_port" in changed or merged["redirect_port"]):
        params |= {"RedirectEnabled": bool(merged["redirect_port"]), "RedirectPort": merged["redirect_port"] or None}
    if merged["sticky_sessions"] or "sticky_sessions" in changed:
        cookie = merged["sticky_cookie"]
        # The service takes these only while stickiness is on.
        how = {"Type": "UserDefined" if cookie else "ServerInsert", "CookieName": cookie}
        params["StickinessConfig"] = {"Enabled": merged["sticky_sessions"]} | (how if merged["sticky_sessions"] else {})
    if live.get("HealthCheckConfig") or changed.keys() & {"health_check", "health_codes", *_PROBE_FIELDS}:
        params["HealthCheckConfig"] = {
            "Enabled": merged["health_check"],
            "ResponseCode": ",".join(merged.get("health_codes", ())),
            **{field: merged.get(name) for name, field in _PROBE_FIELDS.items()},
            **{field: _nested_object(live, "HealthCheckConfig").get(field) or None for field in _OTHER_PROBE_FIELDS},
        }
    return params


def _nested_object(wire: Wire, name: str) -> Wire:
    """Return a nested object, which the vendor's example wraps in a list."""
    config = wire.get(name) or {}
    return dict(config[0] if isinstance(config, list) else config)


_MATCH_MODES = {"Regular": "regex", "Wildcard": "wildcard"}


def encode_targets(listener: Listener, rule: Rule) -> list[Wire]:
    """Encode a rule's backends as the targets of its Forward action."""
    entries = []
    for address, backend in sorted(rule.backends.items()):
        records = backend.wire or listener.targets[address].wire
        # The default rule's weights cannot be set.
        entries.append({"Id": records[0]["Id"], "Weight": None if rule.key == DEFAULT_RULE else backend.weight})
    return entries


def encode_conditions(rule: Rule) -> list[Wire]:
    domain, url = rule.key
    mode = "Wildcard" if rule.settings.get("match_mode") == "wildcard" else "Regular"
    host = [{"Type": "Host", "HostConfig": {"MatchMode": mode, "Values": [domain]}}] if domain else []
    return host + ([{"Type": "Path", "PathConfig": {"Values": [url]}}] if url else [])


def decode_listener(ref: ListenerRef, rules: list[Wire], described: dict[str, Wire], noted: set[str]) -> Listener:
    """Decode a listener from its rules and the descriptions of all the balancer's listeners."""
    if ref.id not in described:
        raise listener_gone(ref)
    own, others = described[ref.id], [item for listener_id, item in described.items() if listener_id != ref.id]
    facts = decode_facts(own)
    in_use = forwarded_target_ids(rule for rule in rules if not rule.get("IsDefault"))
    targets = read_targets(items(own, "Targets"), ref.balancer, facts["health_check"], in_use, noted)
    if not _reads_agree(rules, items(own, "Rules"), targets):
        raise ReadsDisagreeError("DescribeRules", "DescribeListeners")
    listener = Listener(ref, targets=targets.ready, facts=facts, wire=targets)
    for wire in sorted(rules, key=lambda wire: str(wire.get("RuleId"))):
        listener.add(_decode_rule(wire, targets))
    named = {address for rule in listener.every_rule() for address in rule.backends}
    unused = (targets.ready.keys() | targets.pending.keys()) - named
    listener.unfinished_targets = sorted(address for address in unused if str(address) in noted)
    listener.stopped = "its load balancer is in arrears" if in_arrears(ref.balancer) else ""
    listener.used_elsewhere = _used_elsewhere(listener, others)
    return listener


def _used_elsewhere(listener: Listener, others: list[Wire]) -> dict[str, int]:
    """Count, by quota, what the other listeners use, and those of this listener's rules that no plan counts."""
    understood = [key for key in listener.rules if not has_unknown_conditions(key)]
    uncounted = len(listener.every_rule()) - len(understood)
    of_others = [rule for other in others for rule in items(other, "Rules") if not rule.get("IsDefault")]
    return {
        "rules": uncounted + len(of_others),
        UCLOUD_ALB.backends_quota.name: sum(len(items(other, "Targets")) for other in others),
    }


def forwarded_target_ids(rules: Iterable[Mapping[str, Any]]) -> set[str]:
    """Return the ids of the targets that these rules forward to."""
    every_action = (action for rule in rules for action in items(rule, "RuleActions"))
    return {str(target.get("Id")) for action in every_action for target in forward_targets(action)}


def _reads_agree(rules: list[Wire], read_later: list[Wire], targets: ListenerTargets) -> bool:
    """Return whether the read of rules agrees with the listener's description in all that a write relies on."""
    listed = {str(rule.get("RuleId")) for rule in rules}
    if any(str(rule["RuleId"]) not in listed for rule in read_later if rule.get("RuleId")):
        return False
    # A new target that joined the default rule between the two reads would be enabled there.
    joined_since = forwarded_target_ids(read_later) - forwarded_target_ids(rules)
    return joined_since.isdisjoint(target_ids(targets.pending, list(targets.pending)))


def _decode_rule(wire: Wire, targets: ListenerTargets) -> Rule:
    rule_id = str(wire.get("RuleId"))
    conditions = sorted(items(wire, "RuleConditions"), key=lambda condition: str(condition.get("Type")))
    understood = (DEFAULT_RULE, {}) if wire.get("IsDefault") else _key_and_mode(conditions)
    key, mode = understood or (unknown_rule_key(rule_id), {})
    settings, decoded = decode_actions(items(wire, "RuleActions"))
    named = dict(targets.resolve(target) for action in decoded for target in forward_targets(action.wire))
    still_pending = {address for address in named if address in targets.pending and address not in targets.ready}
    backends = {address: backend for address, backend in named.items() if address not in still_pending}
    unknown = ("a target that is not in the pool",) if any(not address.port for address in backends) else ()
    given = mode | {"skip_when_empty": wire.get("Pass") is not False} | settings
    facts = {
        "is_default": bool(wire.get("IsDefault")),
        "conditions": in_snake_case(conditions),
        "actions": in_snake_case([action.wire for action in decoded]),
    }
    ordered = UCLOUD_ALB.in_order(given)
    unmodelled = unmodelled_actions(decoded) + unknown
    return Rule(key, ordered, backends, {"rule_id": rule_id}, unmodelled=unmodelled, facts=facts, wire=decoded)


def _key_and_mode(conditions: list[Wire]) -> tuple[Key, Settings] | None:
    """Return a rule's key and match mode; None unless its conditions are all understood."""
    parts: dict[str, str] = {}
    mode: Settings = {}
    for condition in conditions:
        kind, config = condition.get("Type"), config_of(condition)
        values = items(config, "Values")
        if kind not in ("Host", "Path") or kind in parts or len(values) != 1 or not str(values[0] or "").strip():
            return None
        parts[kind] = str(values[0])
        if kind == "Host":
            mode["match_mode"] = _MATCH_MODES.get(config.get("MatchMode") or "Regular")
    key = UCLOUD_ALB.key(parts.get("Host", ""), parts.get("Path", ""))
    return (key, mode) if parts and all(mode.values()) and key.domain != "_" else None
