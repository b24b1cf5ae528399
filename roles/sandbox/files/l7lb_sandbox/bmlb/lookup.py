# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""From the ids in a call to the objects that they name."""

from __future__ import annotations

from ..plugin import Context
from ..refusals import Refused
from ..tencent.calls import Handler, existing
from ..wire import Fields
from .model import Balancer, Domain, Listener, Rule


class Lookup(Handler):
    """Parameters go by their API 3.0 names, here and in the reads and writes."""

    def __init__(self, context: Context, balancers: dict[str, Balancer], version: int) -> None:
        super().__init__(context)
        self.balancers = balancers
        self.version = version  # of the API: 2 or 3

    def balancer(self, params: Fields) -> Balancer:
        return existing(self.balancers, params["LoadBalancerId"], "no_balancer", "load balancer")

    def listener(self, params: Fields) -> Listener:
        return existing(self.balancer(params).layer_7, params["ListenerId"], "no_listener", "listener")

    def idle_listener(self, params: Fields) -> Listener:
        listener = self.listener(params)
        self.context.tasks.require_idle(params["LoadBalancerId"])
        return listener


def find_domain(listener: Listener, domain_id: str) -> Domain:
    for domain in listener.domains.values():
        if domain.id == domain_id:
            return domain
    raise Refused("no_rule", f"there is no domain {domain_id}")


def find_rule(listener: Listener, domain_id: str, location_id: str, statuses: tuple[int, ...] = ()) -> Rule:
    rule = find_domain(listener, domain_id).rules.get(location_id)
    if rule is None:
        raise Refused("no_rule", f"there is no location {location_id} under {domain_id}")
    if statuses and rule.status not in statuses:
        raise Refused("rule_status", f"{location_id} is in status {rule.status}")
    return rule
