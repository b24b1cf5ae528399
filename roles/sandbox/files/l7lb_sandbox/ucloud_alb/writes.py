# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The actions of ALB that change rules and targets. Each checks everything first, and takes effect at once."""

from __future__ import annotations

import ipaddress
from dataclasses import replace
from typing import TypeVar

from ..plugin import Context, Write
from ..refusals import Refused
from ..wire import Fields
from .grammar import among, needed, require, with_actions, with_conditions, within
from .lookup import at_once, existing, locate
from .model import RESOURCE_TYPES, Balancer, Listener, Rule, Target
from .reads import show_target

T = TypeVar("T")
MAX_RULES, MAX_TARGETS, MAX_BATCH = 100, 300, 20


class Writes:
    """A rule is written whole, and names only targets that are in the pool."""

    def __init__(self, context: Context, balancers: dict[str, Balancer]) -> None:
        self._context = context
        self._balancers = balancers

    def create_rule(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        rule = self._revised(listener, Rule(""), params)
        if sum(len(one.rules) - 1 for one in balancer.listeners.values()) >= MAX_RULES:
            raise Refused("quota", f"a load balancer takes {MAX_RULES} rules at most")
        rule.id = self._context.ids.new("rule")
        return at_once(balancer, lambda: listener.rules.update({rule.id: rule}), RuleId=rule.id)

    def update_rule(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        rule = existing(listener.rules, params["RuleId"], "no_rule")
        for name in ("RuleConditions", "Pass"):
            require(not (rule.is_default and name in params), name, "it is fixed for the default rule")
        revised = self._revised(listener, rule, params)
        return at_once(balancer, lambda: listener.rules.update({rule.id: revised}))

    def delete_rule(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        rule = existing(listener.rules, params["RuleId"], "no_rule")
        require(not rule.is_default, "RuleId", "the default rule cannot be deleted")
        return at_once(balancer, lambda: listener.rules.pop(rule.id))

    def add_targets(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        options = self._context.options
        targets = [_new_target(balancer, item) for item in _batch(params, "Targets")]
        taken = {target.key for target in listener.targets.values()}
        for target in targets:
            if target.key in taken and options["duplicates"] == "refuse":
                raise Refused("duplicate_target", f"{target.host}:{target.port} is in the pool already")
            taken.add(target.key)
        if sum(len(one.targets) for one in balancer.listeners.values()) + len(targets) > MAX_TARGETS:
            raise Refused("quota", f"a load balancer takes {MAX_TARGETS} targets at most")
        for target in targets:
            target.id, target.joined_at = self._context.ids.new("ars"), self._context.clock()

        def apply() -> None:
            listener.targets.update({one.id: one for one in targets})
            if options["new_targets"] == "join_default" and not listener.default_rule.fixed_response:
                listener.default_rule.weights.update({one.id: one.weight for one in targets})

        # Unlike reads, this reply leaves out the address of a resource.
        shown = [
            show_target(self._context, listener, one) | ({} if one.resource_type == "IP" else {"ResourceIP": ""})
            for one in targets
        ]
        return at_once(balancer, apply, Targets=self._context.listed(shown))

    def update_targets(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        revised = {}
        for item in _batch(params, "Targets"):
            before = existing(listener.targets, item["Id"], "no_target")
            after = revised[before.id] = _tuned(before, item)
            allowed = after.backup == before.backup or listener.scheduler == "Backup"
            require(allowed, "IsBackup", "it changes only under the scheduler Backup")
        return at_once(balancer, lambda: listener.targets.update(revised))

    def remove_targets(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        names = _batch(params, "Ids")
        for rule in listener.rules.values():
            used = [name for name in names if name in rule.weights]
            require(rule.is_default or not used, "Ids", f"{rule.id} uses {', '.join(used)}")

        def apply() -> None:
            for name in names:
                listener.targets.pop(name, None)
                listener.default_rule.weights.pop(name, None)

        return at_once(balancer, apply)

    def _revised(self, listener: Listener, before: Rule, params: Fields) -> Rule:
        options = self._context.options
        omitted = before.skip_when_empty or options["omitted_on_modify"] == "reset"
        rule = replace(before, skip_when_empty=params.get("Pass", omitted))
        if "RuleConditions" in params:
            rule = with_conditions(rule, params["RuleConditions"])
        if "RuleActions" in params:
            rule = with_actions(rule, params["RuleActions"], listener)
        if options["duplicates"] == "refuse" and rule.conditions != before.conditions:
            twins = [one.id for one in listener.rules.values() if one.conditions == rule.conditions]
            require(not twins, "RuleConditions", f"they are those of {', '.join(twins)}")
        return rule


def _batch(params: dict[str, list[T]], name: str) -> list[T]:
    require(len(params[name]) <= MAX_BATCH, name, f"more than {MAX_BATCH} items")
    return params[name]


def _new_target(balancer: Balancer, item: Fields) -> Target:
    kind = among(item.get("ResourceType", "UHost"), (*RESOURCE_TYPES.values(), "IP"), "ResourceType")
    port = within(item.get("Port", 80), 1, 65535, "Port")
    if kind != "IP":
        needed(item, "ResourceId")
        return _tuned(Target("", kind, item["ResourceId"], port, balancer.vpc_id, balancer.subnet_id), item)
    needed(item, "ResourceIP", "VPCId", "SubnetId")
    try:
        ipaddress.ip_address(item["ResourceIP"])
    except ValueError as error:
        raise Refused("invalid_parameter", f"Params [ResourceIP] not available: {error}") from None
    return _tuned(Target("", kind, item["ResourceIP"], port, item["VPCId"], item["SubnetId"]), item)


def _tuned(target: Target, item: Fields) -> Target:
    return replace(
        target,
        weight=within(item.get("Weight", target.weight), 1, 100, "Weight"),
        enabled=item.get("Enabled", target.enabled),
        backup=item.get("IsBackup", target.backup),
    )
