# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes a UCloud listener's rules: their conditions, and the targets that they name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from ..._apply.adapter import ReadsDisagreeError
from ..._model.listeners import Listener, ListenerRef
from ..._model.rules import Key, Rule, Settings, has_unknown_conditions, unknown_rule_key
from ..replies import Wire, items, listener_gone
from .dialect import DEFAULT_RULE, UCLOUD_ALB
from .targets import ListenerTargets, in_arrears, read_targets, target_ids
from .wire_actions import config_of, decode_actions, forward_targets, in_snake_case, unmodelled_actions
from .wire_listener import decode_facts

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
