# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes the rules and targets of UCloud's application load balancer."""

from __future__ import annotations

from contextlib import suppress

from ..._apply.adapter import Receipt
from ..._apply.schedules.targets import TargetAdapter
from ..._apply.steps import Call
from ..._http.client import Client
from ..._http.errors import CloudError
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address, Backends, Rule
from ..replies import Wire, items, read_pages
from .dialect import DEFAULT_RULE, UCLOUD_ALB
from .listener_api import UcloudListenerApi
from .targets import TargetNote, address_of, new_target, target_ids, target_update
from .wire import (
    chunked_calls,
    decode_listener,
    decode_ref,
    encode_actions,
    encode_conditions,
    encode_targets,
    forward_targets,
    forwarded_target_ids,
    listener_params,
)


class UcloudAlbAdapter(TargetAdapter):
    """Reads UCloud ALB's rules and targets, and builds the calls that change them."""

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
        return [decode_ref(balancer, item) for item in self.listener_api.read_all(balancer).values()]

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        # Rules first: targets that are read later include every one that the rules name.
        rules = [items(self.client.read("DescribeRules", listener_params(ref)), "Rules") for ref in refs]
        described = self.listener_api.read_all(refs[0].balancer)
        listeners = []
        for ref, own in zip(refs, rules, strict=True):
            noted = TargetNote(self.subject(ref.balancer), ref.id).read()
            listener = decode_listener(ref, own, described, noted)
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
        named = forwarded_target_ids([call.params])
        removed = call.params["Ids"] if call.action == "RemoveTargets" else []
        addresses = self._addresses.get(listener_id, {})
        with suppress(CloudError):
            note.drop(addresses[target_id] for target_id in (*named, *removed) if target_id in addresses)
        return receipt

    def add_targets(self, listener: Listener, backends: Backends) -> list[Call]:
        pending, ref = listener.wire.pending, listener.ref
        new = [new_target(address, one, ref.balancer) for address, one in backends.items() if address not in pending]
        if new:
            return chunked_calls("AddTargets", ref, "Targets", new, repeatable=False)
        updates = [
            target_update(target, backend.enabled, weight=1)
            for address, backend in backends.items()
            for target in pending[address].wire
        ]
        leaving = self._leave_default_rule(listener, list(backends))
        return leaving or chunked_calls("UpdateTargetsAttribute", ref, "Targets", updates)

    def _leave_default_rule(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        """Build the call that takes pending targets out of the default rule, if the service has put one there."""
        default = listener.rules.get(DEFAULT_RULE)
        if not default:
            return []
        joined = {target.get("Id") for action in default.wire for target in forward_targets(action.wire)}
        if joined.isdisjoint(target_ids(listener.wire.pending, addresses)):
            return []
        return [self.update(listener, default, default, with_actions=True)]

    def switch(self, listener: Listener, addresses: list[Address], enabled: bool) -> list[Call]:
        targets = [target for address in addresses for target in listener.targets[address].wire]
        updates = [target_update(target, enabled) for target in targets]
        return chunked_calls("UpdateTargetsAttribute", listener.ref, "Targets", updates)

    def remove(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        ids = target_ids(listener.targets, addresses) + target_ids(listener.wire.pending, addresses)
        return self._leave_default_rule(listener, addresses) + chunked_calls("RemoveTargets", listener.ref, "Ids", ids)

    def create(self, listener: Listener, rule: Rule) -> Call:
        params = {
            "RuleConditions": encode_conditions(rule),
            "RuleActions": encode_actions([], {}, rule.settings, encode_targets(listener, rule)),
            "Pass": rule.settings["skip_when_empty"],
        }
        # The service has no token against duplicates, and may accept one.
        return Call("CreateRule", listener_params(listener.ref) | params, repeatable=False)

    def update(self, listener: Listener, live: Rule, new: Rule, with_actions: bool = False) -> Call:
        """Build a rule's update. 'with_actions' sends even unchanged actions, which drops pending targets from them."""
        params = listener_params(listener.ref) | {"RuleId": live.ids["rule_id"]}
        before = encode_actions(live.wire, live.settings, live.settings, encode_targets(listener, live))
        after = encode_actions(live.wire, live.settings, new.settings, encode_targets(listener, new))
        if with_actions or after != before:
            params["RuleActions"] = after
        if new.settings.get("match_mode") != live.settings.get("match_mode"):
            params["RuleConditions"] = encode_conditions(new)
        if live.key != DEFAULT_RULE:
            # Left out, it may be reset.
            params["Pass"] = new.settings["skip_when_empty"]
        return Call("UpdateRuleAttribute", params)

    def delete(self, listener: Listener, rule: Rule) -> Call:
        return Call("DeleteRule", listener_params(listener.ref) | {"RuleId": rule.ids["rule_id"]})


def _addresses(balancer: Wire) -> tuple[str, ...]:
    """Return a balancer's addresses, the public ones first."""
    infos = sorted(items(balancer, "IPInfos"), key=lambda info: info.get("AddressType") != "Internet")
    return tuple(info["IP"] for info in infos if info.get("IP"))
