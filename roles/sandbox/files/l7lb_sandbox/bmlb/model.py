# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The state of BMLB: balancer > listener > domain > rule > backend."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..health import Health
from ..seeds import Ids
from ..wire import Encoded, Fields

CREATING, RUNNING, CREATE_FAILED, DELETING, DELETE_FAILED = range(5)
SERVER, VM_IP, COLOCATED = range(3)
NO_TLS, ONE_WAY, MUTUAL = range(3)
# The bits of ForwardProtocol.
SPDY, HTTP2 = 1, 2
# What an HTTPS listener shows if its seed gave it no certificate. The store does not have it.
UNSEEDED_CERTIFICATE = "demoCert"

# Settings go by their API 3.0 names, except that the codes are kept as the mask of API 2.0.
DEFAULTS: Fields = {
    "BalanceMode": "wrr",
    "SessionExpire": 0,
    "HealthSwitch": 0,
    "IntervalTime": 5,
    "HealthNum": 3,
    "UnhealthNum": 5,
    "HttpCode": 31,
    "HttpCheckPath": "",
    "HttpCheckDomain": "",
}


def lower_first(name: str) -> str:
    return name[:1].lower() + name[1:]


def upper_first(name: str) -> str:
    return name[:1].upper() + name[1:]


@dataclass(slots=True)
class Backend:
    """A server or an IP, with a port, as one rule has it bound."""

    bind_type: int
    host: str
    port: int
    weight: int
    bound_at: float = 0

    @property
    def key(self) -> tuple[str, int]:
        return self.host, self.port


@dataclass(slots=True)
class Rule:
    """One path of a domain: the vendor's location."""

    id: str
    domain: str
    url: str
    settings: Fields
    status: int = RUNNING
    extra: Fields = field(default_factory=dict)
    backends: dict[tuple[str, int], Backend] = field(default_factory=dict)
    # Per kind of read: the health it showed, and its JSON. Whatever changes the rule must clear this.
    rendered: dict[str, tuple[object, Encoded]] = field(default_factory=dict)

    def health_of(self, backend: Backend, health: Health) -> str:
        if not self.settings["HealthSwitch"]:
            return "unchecked"
        return health.finding(backend.host, backend.bound_at)


@dataclass
class Domain:
    """It has an id of its own, and may outlive its last path."""

    id: str
    name: str
    rules: dict[str, Rule] = field(default_factory=dict)  # by id

    def urls(self) -> set[str]:
        return {rule.url for rule in self.rules.values()}


@dataclass
class Listener:
    """Its rules are held twice, here and in their domains, so change them only through its methods."""

    id: str
    name: str
    port: int
    protocol: str
    domains: dict[str, Domain] = field(default_factory=dict)  # by name
    rules: dict[str, Rule] = field(default_factory=dict)  # by id, in order of creation
    status: int = RUNNING
    certificate: str = ""
    # The CA's id stays when mutual TLS ends.
    client_ca: str = ""
    mutual: bool = False
    forward_protocol: int = 0
    bandwidth: int = 0

    def fields(self) -> Fields:
        """What a write can change, under the names of API 3.0."""
        secure = self.protocol == "https"
        return {
            "ListenerName": self.name,
            "Bandwidth": self.bandwidth,
            "SslMode": (MUTUAL if self.mutual else ONE_WAY) if secure else NO_TLS,
            "CertId": (self.certificate or UNSEEDED_CERTIFICATE) if secure else "",
            "CertCaId": self.client_ca,
            "ForwardProtocol": self.forward_protocol,
        }

    def ensure_domain(self, name: str, ids: Ids, domain_id: str | None = None) -> Domain:
        if name not in self.domains:
            self.domains[name] = Domain(domain_id or ids.new("dm"), name)
        return self.domains[name]

    def add(self, rule: Rule, ids: Ids, domain_id: str | None = None) -> None:
        self.ensure_domain(rule.domain, ids, domain_id).rules[rule.id] = rule
        self.rules[rule.id] = rule

    def remove(self, rule_id: str) -> None:
        if rule := self.rules.pop(rule_id, None):
            del self.domains[rule.domain].rules[rule_id]

    def remove_domain(self, name: str) -> None:
        if domain := self.domains.pop(name, None):
            for rule_id in domain.rules:
                del self.rules[rule_id]


@dataclass
class Balancer:
    """A load balancer with its listeners."""

    id: str
    name: str
    listeners: dict[str, Listener] = field(default_factory=dict)  # of both layers
    addresses: list[str] | None = None  # None for one that is made up

    @property
    def layer_7(self) -> dict[str, Listener]:
        return {one.id: one for one in self.listeners.values() if one.protocol in ("http", "https")}
