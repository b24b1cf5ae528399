# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The Describe actions of ALB."""

from __future__ import annotations

import re
from typing import TypeVar

from ..addresses import number_for
from ..plugin import Context
from ..refusals import Refused
from ..wire import Fields
from .grammar import among, needed, require
from .listener_format import show_settings
from .model import Balancer, Listener, Rule, Target

T = TypeVar("T")
TARGET_STATES = {"healthy": "Healthy", "unchecked": "Healthy", "unhealthy": "Unhealthy", "unknown": ""}


class Reads:
    """Balancers, listeners and rules as the API shows them."""

    def __init__(self, context: Context, balancers: dict[str, Balancer]) -> None:
        self._context = context
        self._balancers = balancers

    def balancers(self, params: Fields) -> Fields:
        if "LoadBalancerIds" in params:
            wanted = dict.fromkeys(params["LoadBalancerIds"])
            found = [one for name in wanted for one in self._find(self._balancers, name, "no_balancer")]
        else:
            found = [
                one
                for one in self._balancers.values()
                if params.get("VPCId", "") in ("", one.vpc_id) and params.get("SubnetId", "") in ("", one.subnet_id)
            ]
        found = [one for one in found if self._context.is_in_region(one.id)]
        if among(params.get("Type", "Application"), ("Application", "Network"), "Type") == "Network":
            found = []
        shown = [self._balancer(one, params.get("ShowDetail", False)) for one in page(found, params)]
        return {"TotalCount": len(found), "LoadBalancers": self._context.listed(shown)}

    def listeners(self, params: Fields) -> Fields:
        if params.get("ListenerId"):
            everywhere = {name: one for owner in self._balancers.values() for name, one in owner.listeners.items()}
            found = self._find(everywhere, params["ListenerId"], "no_listener")
        else:
            needed(params, "LoadBalancerId")
            owners = self._find(self._balancers, params["LoadBalancerId"], "no_balancer")
            found = [one for owner in owners for one in owner.listeners.values()]
        shown = [self._listener(one) for one in page(found, params)]
        return {"TotalCount": len(found), "Listeners": self._context.listed(shown)}

    def rules(self, params: Fields) -> Fields:
        shown = []
        for balancer in self._find(self._balancers, params["LoadBalancerId"], "no_balancer"):
            for listener in self._find(balancer.listeners, params["ListenerId"], "no_listener"):
                wanted = params.get("RuleId")
                rules = self._find(listener.rules, wanted, "no_rule") if wanted else listener.rules.values()
                shown += [self._rule(listener, rule) for rule in rules]
        return {"Rules": self._context.listed(shown)}

    def _find(self, known: dict[str, T], name: str, cause: str) -> list[T]:
        if name in known:
            return [known[name]]
        if self._context.options["unknown_ids"] == "error":
            raise Refused(cause, f"{name} does not exist")
        return []

    def _balancer(self, balancer: Balancer, detail: bool) -> Fields:
        addresses = balancer.addresses or [f"203.0.113.{number_for(balancer.id)}"]
        return {
            "LoadBalancerId": balancer.id,
            "Name": balancer.name,
            "Type": "Application",
            "Status": "Normal",
            "VPCId": balancer.vpc_id,
            "SubnetId": balancer.subnet_id,
            "IPVersion": "IPv4",
            "IPInfos": self._context.listed(map(_show_address, addresses)),
            "CreateTime": 1750000000,
            "Listeners": self._context.listed(self._listener(one) for one in balancer.listeners.values() if detail),
        }

    def _listener(self, listener: Listener) -> Fields:
        targets = [show_target(self._context, listener, target) for target in listener.targets.values()]
        states = {target["State"] for target in targets if target["State"]}
        return {
            "ListenerId": listener.id,
            "Name": listener.name,
            "ListenerPort": listener.port,
            "ListenerProtocol": listener.protocol.upper(),
            **show_settings(listener),
            "Certificates": self._context.listed(
                {"SSLId": one, "IsDefault": one == listener.default_certificate} for one in listener.certificates
            ),
            "State": "PartialHealth" if len(states) > 1 else next(iter(states), "None"),
            "Targets": self._context.listed(targets),
            "Rules": self._context.listed([self._rule(listener, rule) for rule in listener.rules.values()]),
        }

    def _rule(self, listener: Listener, rule: Rule) -> Fields:
        listed = self._context.listed
        conditions: list[Fields] = []
        url = "/" if rule.is_default else rule.url
        if url:
            conditions.append({"Type": "Path", "PathConfig": {"Values": [url]}})
        if rule.domain:
            conditions.append({"Type": "Host", "HostConfig": {"MatchMode": rule.match_mode, "Values": [rule.domain]}})
        actions = [
            {**one, "CorsConfig": {"AllowCredentials": "on", **one["CorsConfig"]}} if one["Type"] == "Cors" else one
            for one in rule.ordered
        ]
        if rule.fixed_response:
            actions.append({"Type": "FixedResponse", "FixedResponseConfig": rule.fixed_response})
        else:
            targets = listed({"Id": name, "Weight": weight} for name, weight in listener.weights_of(rule).items())
            actions.append({"Type": "Forward", "ForwardConfig": {"Targets": targets}})
        return {
            "RuleId": rule.id,
            "IsDefault": rule.is_default,
            "Pass": rule.skip_when_empty,
            "RuleConditions": listed(conditions),
            "RuleActions": listed(actions),
        }


def show_target(context: Context, listener: Listener, target: Target) -> Fields:
    return {
        "Id": target.id,
        "ResourceType": target.resource_type,
        "ResourceId": "" if target.resource_type == "IP" else target.host,
        "ResourceIP": target.address,
        "VPCId": target.vpc_id,
        "SubnetId": target.subnet_id,
        "Port": target.port,
        "Weight": target.weight,
        "Enabled": target.enabled,
        "IsBackup": target.backup,
        "State": TARGET_STATES[listener.health_of(target, context.health)],
    }


def _show_address(address: str) -> Fields:
    is_private = re.match(r"10\.|192\.168\.|172\.(1[6-9]|2[0-9]|3[01])\.", address)
    version = "IPv6" if ":" in address else "IPv4"
    return {"IP": address, "IPVersion": version, "AddressType": "Intranet" if is_private else "Internet"}


def page(items: list[T], params: Fields) -> list[T]:
    offset, limit = params.get("Offset", 0), params.get("Limit", 100)
    require(offset >= 0, "Offset", "it cannot be negative")
    require(limit >= 1, "Limit", "it must be 1 or more")
    return items[offset : offset + limit]
