# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""From the ids in a call to the objects that they name, and from a write to its task."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field

from ..plugin import Context, Write
from ..refusals import Refused
from ..tasks import Change
from ..tencent.calls import Handler, existing, report_partial
from ..wire import Fields
from .model import Balancer, Listener, Rule


@dataclass
class Account:
    """All that CLB keeps: the balancers, and which task each request id stands for."""

    balancers: dict[str, Balancer] = field(default_factory=dict)
    tasks: dict[str, tuple[int, str]] = field(default_factory=dict)  # request id: task number, balancer id


class Lookup(Handler):
    """Changes find their rules again by id, because a console edit may come before their task ends."""

    def __init__(self, context: Context, account: Account) -> None:
        super().__init__(context)
        self.account = account

    def balancer(self, params: Fields) -> Balancer:
        return existing(self.account.balancers, params["LoadBalancerId"], "no_balancer", "load balancer")

    def idle_listener(self, params: Fields) -> Listener:
        listener = existing(self.balancer(params).listeners, params["ListenerId"], "no_listener", "listener")
        if listener.protocol == "tcp":
            raise Refused("layer_4", f"{listener.id} is a layer-4 listener")
        self.context.tasks.require_idle(params["LoadBalancerId"])
        return listener

    def write(
        self, params: Fields, apply: Callable[[float], None], fields: Fields | None = None, partial: bool = False
    ) -> Write:
        balancer_id = params["LoadBalancerId"]
        if partial:
            # The error carries no task to wait for.
            return Write(Change(balancer_id, apply, "immediate"), report_partial)

        def reply(number: int) -> Fields:
            request_id = str(uuid.uuid4())
            self.account.tasks[request_id] = number, balancer_id
            return {**(fields or {}), "RequestId": request_id}

        return Write(Change(balancer_id, apply), reply)


def find_rule(listener: Listener, params: Fields) -> Rule:
    if "LocationId" in params:
        return existing(listener.rules, params["LocationId"], "no_rule", "rule")
    if not {"Domain", "Url"} <= params.keys():
        raise Refused("missing_parameter", "name the rule by its id, or by Domain and Url")
    rule = listener.find(params["Domain"], params["Url"])
    if rule is None:
        raise Refused("no_rule", f"there is no path {params['Url']} under {params['Domain']}")
    return rule


def find_domain(listener: Listener, name: str) -> str:
    found = listener.domain_named(name)
    if found is None:
        raise Refused("invalid_parameter", f"there is no domain {name} on {listener.id}")
    return found
