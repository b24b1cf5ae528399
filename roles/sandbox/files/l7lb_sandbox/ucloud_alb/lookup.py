# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the writes of ALB share: finding what a call names, and taking effect."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ..plugin import Write
from ..refusals import Refused
from ..tasks import Change
from ..wire import Fields
from .model import Balancer, Listener

T = TypeVar("T")


def existing(known: dict[str, T], name: str, cause: str) -> T:
    if name not in known:
        raise Refused(cause, f"{name} does not exist")
    return known[name]


def locate(balancers: dict[str, Balancer], params: Fields) -> tuple[Balancer, Listener]:
    balancer = existing(balancers, params["LoadBalancerId"], "no_balancer")
    return balancer, existing(balancer.listeners, params["ListenerId"], "no_listener")


def at_once(balancer: Balancer, apply: Callable[[], object], **reply: object) -> Write:
    def change(_now: float) -> None:
        apply()

    return Write(Change(balancer.id, change, "immediate"), lambda _task: reply)
