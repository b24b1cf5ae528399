# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Where a listener of CLB sends requests."""

from __future__ import annotations

from ..health import Health
from ..sites import Location, Site, VirtualHost, peers_for, server_name
from ..tencent.locations import location_of
from .model import Balancer, Listener, Rule


def site_of(balancer: Balancer, listener: Listener, health: Health) -> Site:
    hosts: dict[str, VirtualHost] = {}
    for rule in listener.rules.values():
        for name in rule.names:
            host = VirtualHost(server_name(name), is_default=name == listener.default_domain)
            hosts.setdefault(name, host).locations.append(_location(rule, health))
    return Site("clb", balancer.id, balancer.name, listener.id, listener.port, list(hosts.values()), listener.stopped)


def _location(rule: Rule, health: Health) -> Location:
    peers = []
    for target in rule.targets.values():
        probed = health.probe(target.host, target.bound_at, target.address)
        peers += peers_for(target.host, target.port, target.weight, probed, rule.settings["HealthSwitch"])
    return location_of(rule.url, peers, rule.settings["Scheduler"])
