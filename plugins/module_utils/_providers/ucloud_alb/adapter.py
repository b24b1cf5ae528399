# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud's application load balancer."""

from __future__ import annotations

from contextlib import suppress

from ..._apply.adapter import ReadsDisagreeError, Receipt
from ..._apply.steps import Call
from ..._apply.target_schedule import TargetAdapter
from ..._client.client import Client
from ..._client.errors import CloudError
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address, Backends, Key, Rule, Settings, has_unknown_conditions, unknown_rule_key
from ..replies import Wire, items, listener_gone, read_pages
from . import wire_actions as actions
from . import wire_listener
from .calls import at_listener, in_chunks
from .dialect import DEFAULT_RULE, UCLOUD_ALB
from .listener_api import UcloudListenerApi
from .targets import ListenerTargets, TargetNote, address_of, in_arrears, new_target, read_targets, target_update

_MODES = {"Regular": "regex", "Wildcard": "wildcard"}


class UcloudAlbAdapter(TargetAdapter):
    """UCloud ALB's reads and writes."""

    dialect = UCLOUD_ALB
    listener_api: UcloudListenerApi
    vendor_domains = ("ucloud.cn", "ucloud-global.com")

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self.listener_api = UcloudListenerApi(client)
        # What the last read of each listener means for its note, which only 'send' may write: the targets' addresses
        # by id, and the noted addresses that a rule names or that are gone.
        self._addresses: dict[str, dict[str, str]] = {}
        self._finished: dict[str, set[str]] = {}
        # A target that this run has just added may not show yet, and is not gone.
        self._added: set[str] = set()

    def _balancers(self, id_or_name: str) -> list[Balancer]:
        # There is no name filter, and what an unknown id gives is not documented, so all are listed.
        params = {"Type": "Application"}
        found = read_pages(self.client, "DescribeLoadBalancers", params, "LoadBalancers", "LoadBalancerId")
        return [Balancer(item["LoadBalancerId"], item.get("Name") or "", item, _addresses(item)) for item in found]

    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        return [wire_listener.ref_of(balancer, item) for item in self.listener_api.read_all(balancer).values()]

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        # Rules first: targets that are read later include every one that the rules name.
        rules = [items(self.client.read("DescribeRules", at_listener(ref)), "Rules") for ref in refs]
        described = self.listener_api.read_all(refs[0].balancer)
        listeners = []
        for ref, own in zip(refs, rules, strict=True):
            noted = TargetNote(self.subject(ref.balancer), ref.id).read()
            listener = _listener(ref, own, described, noted)
            addresses = {target_id: str(address) for target_id, (address, _backend) in listener.wire.by_id.items()}
            unseen = self._added.difference(addresses.values())
            self._addresses[ref.id] = addresses
            self._finished[ref.id] = noted - set(map(str, listener.unfinished_targets)) - unseen
            listeners.append(listener)
        return listeners

    def send(self, call: Call) -> Receipt:
        """Send a write, and keep the note of unfinished targets true."""
        if "ListenerId" not in call.params:
            return super().send(call)
        listener_id = call.params["ListenerId"]
        note = TargetNote(self.subject(Balancer(call.params["LoadBalancerId"], "")), listener_id)
        # An entry that cannot be dropped costs a needless warning at most, which is no reason to fail a write.
        with suppress(CloudError):
            note.drop(self._finished.pop(listener_id, ()))
        if call.action == "AddTargets":
            new = {str(address_of(target)) for target in call.params["Targets"]}
            note.add(new)
            self._added |= new
        receipt = super().send(call)
        named = [
            target["Id"] for action in items(call.params, "RuleActions") for target in actions.forward_targets(action)
        ]
        removed = call.params["Ids"] if call.action == "RemoveTargets" else []
        addresses = self._addresses.get(listener_id, {})
        with suppress(CloudError):
            note.drop(addresses[target_id] for target_id in named + removed if target_id in addresses)
        return receipt

    def add_targets(self, listener: Listener, backends: Backends) -> list[Call]:
        pending, ref = listener.wire.pending, listener.ref
        if new := [new_target(a, backends[a], ref.balancer) for a in backends if a not in pending]:
            return in_chunks("AddTargets", ref, "Targets", new, repeatable=False)
        updates = [
            target_update(target, backend.enabled, weight=1)
            for address, backend in backends.items()
            for target in pending[address].wire
        ]
        leaving = self._leave_default_rule(listener, list(backends))
        return leaving or in_chunks("UpdateTargetsAttribute", ref, "Targets", updates)

    def _leave_default_rule(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        """The call that takes pending targets out of the default rule, if the service has put one of these there."""
        default = listener.rules.get(DEFAULT_RULE)
        if not default:
            return []
        joined = {target.get("Id") for action in default.wire for target in actions.forward_targets(action.wire)}
        if joined.isdisjoint(_target_ids(listener.wire.pending, addresses)):
            return []
        return [self.update(listener, default, default, with_actions=True)]

    def switch(self, listener: Listener, addresses: list[Address], enabled: bool) -> list[Call]:
        targets = [target for address in addresses for target in listener.targets[address].wire]
        updates = [target_update(target, enabled) for target in targets]
        return in_chunks("UpdateTargetsAttribute", listener.ref, "Targets", updates)

    def remove(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        ids = _target_ids(listener.targets, addresses) + _target_ids(listener.wire.pending, addresses)
        return self._leave_default_rule(listener, addresses) + in_chunks("RemoveTargets", listener.ref, "Ids", ids)

    def create(self, listener: Listener, rule: Rule) -> Call:
        params = {
            "RuleConditions": _conditions(rule),
            "RuleActions": actions.encode_actions([], {}, rule.settings, _encode_targets(listener, rule)),
            "Pass": rule.settings["skip_when_empty"],
        }
        # The service has no token against duplicates, and may accept one.
        return Call("CreateRule", at_listener(listener.ref) | params, repeatable=False)

    def update(self, listener: Listener, live: Rule, new: Rule, with_actions: bool = False) -> Call:
        """'with_actions' sends the actions even if they look unchanged, which drops pending targets from them."""
        params = at_listener(listener.ref) | {"RuleId": live.ids["rule_id"]}
        before = actions.encode_actions(live.wire, live.settings, live.settings, _encode_targets(listener, live))
        after = actions.encode_actions(live.wire, live.settings, new.settings, _encode_targets(listener, new))
        if with_actions or after != before:
            params["RuleActions"] = after
        if new.settings.get("match_mode") != live.settings.get("match_mode"):
            params["RuleConditions"] = _conditions(new)
        if live.key != DEFAULT_RULE:
            # Left out, it may be reset.
            params["Pass"] = new.settings["skip_when_empty"]
        return Call("UpdateRuleAttribute", params)

    def delete(self, listener: Listener, rule: Rule) -> Call:
        return Call("DeleteRule", at_listener(listener.ref) | {"RuleId": rule.ids["rule_id"]})


def _addresses(balancer: Wire) -> tuple[str, ...]:
    """The public ones first."""
    infos = sorted(items(balancer, "IPInfos"), key=lambda info: info.get("AddressType") != "Internet")
    return tuple(info["IP"] for info in infos if info.get("IP"))


def _target_ids(targets: Backends, addresses: list[Address]) -> list[str]:
    """The ids of those of the targets that have one of these addresses."""
    return [target["Id"] for address in addresses if address in targets for target in targets[address].wire]


def _encode_targets(listener: Listener, rule: Rule) -> list[Wire]:
    """A rule's backends as the targets of its Forward action."""
    entries = []
    for address, backend in sorted(rule.backends.items()):
        records = backend.wire or listener.targets[address].wire
        # The default rule's weights cannot be set.
        entries.append({"Id": records[0]["Id"], "Weight": None if rule.key == DEFAULT_RULE else backend.weight})
    return entries


def _conditions(rule: Rule) -> list[Wire]:
    domain, url = rule.key
    mode = "Wildcard" if rule.settings.get("match_mode") == "wildcard" else "Regular"
    host = [{"Type": "Host", "HostConfig": {"MatchMode": mode, "Values": [domain]}}] if domain else []
    return host + ([{"Type": "Path", "PathConfig": {"Values": [url]}}] if url else [])


def _listener(ref: ListenerRef, rules: list[Wire], described: dict[str, Wire], noted: set[str]) -> Listener:
    """A listener, from its rules and the descriptions of all the balancer's listeners."""
    if ref.id not in described:
        raise listener_gone(ref)
    own, others = described[ref.id], [item for listener_id, item in described.items() if listener_id != ref.id]
    listed = {str(rule.get("RuleId")) for rule in rules}
    if any(str(rule["RuleId"]) not in listed for rule in items(own, "Rules") if rule.get("RuleId")):
        raise ReadsDisagreeError("DescribeRules", "DescribeListeners")
    facts = wire_listener.facts_of(own)
    ordinary = (action for rule in rules if not rule.get("IsDefault") for action in items(rule, "RuleActions"))
    in_use = {str(target.get("Id")) for action in ordinary for target in actions.forward_targets(action)}
    targets = read_targets(items(own, "Targets"), ref.balancer, facts["health_check"], in_use, noted)
    listener = Listener(ref, targets=targets.ready, facts=facts, wire=targets)
    for wire in sorted(rules, key=lambda wire: str(wire.get("RuleId"))):
        listener.add(_rule(wire, targets))
    named = {address for rule in listener.every_rule() for address in rule.backends}
    unused = (targets.ready.keys() | targets.pending.keys()) - named
    listener.unfinished_targets = sorted(address for address in unused if str(address) in noted)
    listener.stopped = "its load balancer is in arrears" if in_arrears(ref.balancer) else ""
    unnamed = len(listener.every_rule()) - sum(not has_unknown_conditions(key) for key in listener.rules)
    listener.used_elsewhere = {
        "rules": unnamed + sum(not rule.get("IsDefault") for item in others for rule in items(item, "Rules")),
        UCLOUD_ALB.backends_quota.name: sum(len(items(item, "Targets")) for item in others),
    }
    return listener


def _rule(wire: Wire, targets: ListenerTargets) -> Rule:
    rule_id = str(wire.get("RuleId"))
    conditions = sorted(items(wire, "RuleConditions"), key=lambda condition: str(condition.get("Type")))
    understood = (DEFAULT_RULE, {}) if wire.get("IsDefault") else _key_and_mode(conditions)
    key, mode = understood or (unknown_rule_key(rule_id), {})
    settings, decoded = actions.decode_actions(items(wire, "RuleActions"))
    named = dict(targets.resolve(target) for action in decoded for target in actions.forward_targets(action.wire))
    still_pending = {address for address in named if address in targets.pending and address not in targets.ready}
    backends = {address: backend for address, backend in named.items() if address not in still_pending}
    unknown = ("a target that is not in the pool",) if any(not address.port for address in backends) else ()
    given = mode | {"skip_when_empty": wire.get("Pass") is not False} | settings
    facts = {
        "is_default": bool(wire.get("IsDefault")),
        "conditions": actions.in_snake_case(conditions),
        "actions": actions.in_snake_case([action.wire for action in decoded]),
    }
    ordered = UCLOUD_ALB.in_order(given)
    unmodelled = actions.unmodelled_actions(decoded) + unknown
    return Rule(key, ordered, backends, {"rule_id": rule_id}, unmodelled=unmodelled, facts=facts, wire=decoded)


def _key_and_mode(conditions: list[Wire]) -> tuple[Key, Settings] | None:
    """A rule's key and match mode; None unless its conditions are all understood."""
    parts: dict[str, str] = {}
    mode: Settings = {}
    for condition in conditions:
        kind, config = condition.get("Type"), actions.config_of(condition)
        values = items(config, "Values")
        if kind not in ("Host", "Path") or kind in parts or len(values) != 1 or not str(values[0] or "").strip():
            return None
        parts[kind] = str(values[0])
        if kind == "Host":
            mode["match_mode"] = _MODES.get(config.get("MatchMode") or "Regular")
    key = UCLOUD_ALB.key(parts.get("Host", ""), parts.get("Path", ""))
    return (key, mode) if parts and all(mode.values()) and key.domain != "_" else None
