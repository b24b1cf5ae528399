# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The state of ALB: balancer > listener > its pool of targets, and its rules, which name targets from the pool."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..addresses import address_of
from ..health import Health
from ..wire import Fields

PROVIDER = "ucloud_alb"
FINAL_ACTIONS = ("Forward", "FixedResponse")
SCHEDULERS = ("Roundrobin", "WeightRoundrobin", "Source", "Leastconn", "Backup")
RESOURCE_TYPES = {"uhost": "UHost", "uni": "UNI", "upm": "UPM"}


@dataclass
class Target:
    """A host and port in a listener's pool."""

    id: str
    resource_type: str
    host: str  # the resource's id, or the address if the type is IP
    port: int
    vpc_id: str
    subnet_id: str
    weight: int = 1
    enabled: bool = True
    backup: bool = False
    joined_at: float = 0

    @property
    def key(self) -> tuple[str, int]:
        return self.host, self.port

    @property
    def address(self) -> str:
        return self.host if self.resource_type == "IP" else address_of(self.host)


@dataclass
class Rule:
    """Conditions and actions. A domain or url of None matches every request."""

    id: str
    is_default: bool = False
    domain: str | None = None
    match_mode: str = "Regular"
    url: str | None = None
    skip_when_empty: bool = True
    ordered: list[Fields] = field(default_factory=list)  # the actions before the final one, as on the wire
    fixed_response: Fields = field(default_factory=dict)  # as on the wire; without one the rule forwards
    weights: dict[str, int] = field(default_factory=dict)  # by target id

    @property
    def conditions(self) -> tuple[str | None, str | None, str | None]:
        return self.domain, self.match_mode if self.domain else None, self.url


@dataclass
class Listener:
    """It holds the pool, and the health check of all its rules."""

    id: str
    name: str
    port: int
    protocol: str
    scheduler: str = "WeightRoundrobin"
    health_check: bool = True
    settings: Fields = field(default_factory=dict)  # its other settings that are on or given, by the seed's names
    default_certificate: str = ""
    extra_certificates: list[str] = field(default_factory=list)  # the latest bound last
    targets: dict[str, Target] = field(default_factory=dict)  # by id
    rules: dict[str, Rule] = field(default_factory=dict)  # by id: the default one, then in order of creation

    @property
    def default_rule(self) -> Rule:
        return next(iter(self.rules.values()))

    @property
    def certificates(self) -> list[str]:
        return [one for one in (self.default_certificate, *self.extra_certificates) if one]

    def weights_of(self, rule: Rule) -> dict[str, int]:
        return {name: self.targets[name].weight for name in rule.weights} if rule.is_default else rule.weights

    def health_of(self, target: Target, health: Health) -> str:
        if not self.health_check:
            return "unchecked"
        return health.finding(target.host, target.joined_at, target.address)


@dataclass
class Balancer:
    """A load balancer with its listeners."""

    id: str
    name: str
    vpc_id: str
    subnet_id: str
    addresses: list[str] = field(default_factory=list)
    listeners: dict[str, Listener] = field(default_factory=dict)
