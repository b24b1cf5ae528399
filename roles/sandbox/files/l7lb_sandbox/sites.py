# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a listener does with requests, in nginx's terms. Each service describes its listeners so."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Literal

from .certificates import Certificate

Balancing = Literal["round_robin", "ip_hash", "least_conn"]
PLAIN_NAME = r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*"
_NGINX_NAME = re.compile(rf"(\*?\.)?{PLAIN_NAME}|{PLAIN_NAME}\.\*")
_LONGEST_NAME = 255


@dataclass(frozen=True)
class Peer:
    """A backend that gets requests. One that is not alive gets them only because nothing checks it."""

    name: str  # host:port as declared: a label, never an address to connect to
    weight: int
    alive: bool


@dataclass(frozen=True)
class Redirect:
    """Where a client is sent instead."""

    status: int
    scheme: str
    domain: str  # empty for the request's own
    port: int | None  # as declared; None for the scheme's usual one
    path: str
    keeps_path: bool  # whether the request's path and query follow


@dataclass
class Tls:
    """What a listener or a domain shows its clients, and asks of them."""

    certificates: list[Certificate]  # of each algorithm, the first is served
    is_mutual: bool
    client_ca: Certificate | None  # if mutual TLS names one that the store lacks, nobody gets in


@dataclass
class Location:
    """One rule. With neither peers nor a fixed response, its requests fail."""

    modifier: str  # =, ^~, ~, ~* or none
    path: str
    peers: list[Peer]
    balancing: Balancing = "round_robin"
    fixed_response: tuple[int, str] | None = None  # status and body
    redirect: Redirect | None = None


@dataclass
class VirtualHost:
    """One domain. Of overlapping regexes, here and among a site's hosts, the first in the list wins."""

    name: str  # a name, a wildcard or ~regex
    locations: list[Location] = field(default_factory=list)
    is_default: bool = False
    tls: Tls | None = None  # in place of its site's


@dataclass
class Site:
    """One listener."""

    provider: str
    balancer_id: str
    balancer_name: str
    listener_id: str
    port: int
    hosts: list[VirtualHost]
    stopped: bool = False
    tls: Tls | None = None  # without it, the site is plain HTTP
    # Where the client's name picks a certificate whatever the domains are: the further ones. The first that fits wins.
    by_name: list[Certificate] | None = None
    redirect: Redirect | None = None  # of every request

    @property
    def key(self) -> tuple[str, str, str]:
        return self.provider, self.balancer_id, self.listener_id


def peers_for(host: str, port: int, weight: int, probed: str, checked: bool) -> list[Peer]:
    """The backend as a peer, or nothing if it gets no requests. `probed` is what Health.probe says of it."""
    alive = probed in ("healthy", "unknown")
    if weight <= 0 or (checked and not alive):
        return []
    return [Peer(f"{host}:{port}", weight, alive)]


def server_name(domain: str) -> str:
    """A domain as nginx takes it. Forms that it has no wildcard for, such as `*a.com`, become a regex."""
    if domain.startswith("~") or (len(domain) <= _LONGEST_NAME and _NGINX_NAME.fullmatch(domain)):
        return domain
    return "~^" + ".*".join(re.escape(part) for part in domain.lower().split("*")) + "$"
