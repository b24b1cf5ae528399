# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Where a listener of ALB sends requests."""

from __future__ import annotations

import re

from ..health import Health
from ..sites import PLAIN_NAME, Balancing, Location, Peer, Site, VirtualHost, peers_for, server_name
from .model import Balancer, Listener, Rule

BALANCING: dict[str, Balancing] = {"Source": "ip_hash", "Leastconn": "least_conn"}
ANY_HOST = "_"


def site_of(balancer: Balancer, listener: Listener, health: Health) -> Site:
    hosts: dict[str, VirtualHost] = {}
    # The newest rule wins. The default rule is the oldest, so it comes after the other rules without a domain.
    for rule in reversed(listener.rules.values()):
        if rule.skip_when_empty and not (rule.weights or rule.fixed_response or rule.is_default):
            continue
        name = _server_name(rule, listener)
        host = hosts.setdefault(name, VirtualHost(name, is_default=name == ANY_HOST))
        host.locations.append(_location(rule, listener, health))
    return Site("ucloud_alb", balancer.id, balancer.name, listener.id, listener.port, list(hosts.values()))


def _server_name(rule: Rule, listener: Listener) -> str:
    if not rule.domain:
        return ANY_HOST
    domain = rule.domain.removesuffix(f":{listener.port}")
    if re.fullmatch(PLAIN_NAME, domain):
        return domain.lower()
    if rule.match_mode == "Regular":
        return "~" + domain.removeprefix("~")
    return server_name(domain + "*" if domain.endswith(".") else domain)


def _location(rule: Rule, listener: Listener, health: Health) -> Location:
    location = Location("~", rule.url or "^", _peers(rule, listener, health))
    location.balancing = BALANCING.get(listener.scheduler, "round_robin")
    if rule.fixed_response:
        location.fixed_response = rule.fixed_response["HttpCode"], rule.fixed_response.get("Content") or ""
    return location


def _peers(rule: Rule, listener: Listener, health: Health) -> list[Peer]:
    main: list[Peer] = []
    backups: list[Peer] = []
    for target_id, weight in listener.weights_of(rule).items():
        target = listener.targets[target_id]
        if target.enabled:
            share = weight if listener.scheduler == "WeightRoundrobin" else 1
            probed = health.probe(target.host, target.joined_at, target.address)
            group = backups if target.backup and listener.scheduler == "Backup" else main
            group.extend(peers_for(target.host, target.port, share, probed, listener.health_check))
    return main or backups
