# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Where a listener of BMLB sends requests."""

from __future__ import annotations

from ..health import Health
from ..sites import Location, Site, VirtualHost, peers_for, server_name
from ..tencent.locations import location_of
from .model import CREATE_FAILED, Balancer, Listener, Rule

DEFAULT_DOMAIN = "_"


def site_of(balancer: Balancer, listener: Listener, health: Health) -> Site:
    hosts = []
    for domain in listener.domains.values():
        locations = [_location(rule, health) for rule in domain.rules.values() if rule.status != CREATE_FAILED]
        hosts.append(VirtualHost(server_name(domain.name), locations, domain.name == DEFAULT_DOMAIN))
    return Site("bmlb", balancer.id, balancer.name, listener.id, listener.port, hosts)


def _location(rule: Rule, health: Health) -> Location:
    peers = []
    for backend in rule.backends.values():
        probed = health.probe(backend.host, backend.bound_at)
        peers += peers_for(backend.host, backend.port, backend.weight, probed, rule.settings["HealthSwitch"])
    return location_of(rule.url, peers, rule.settings["BalanceMode"])
