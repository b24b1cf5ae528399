# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The state of CLB: balancer > listener > rule > target. Some settings belong to the domain of a rule."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..addresses import address_of
from ..health import Health
from ..wire import Fields

# What an HTTPS listener without SNI shows if its seed gives it no certificate.
DEMO_CERTIFICATE = "demoCert"
RULE_DEFAULTS: Fields = {"Scheduler": "WRR", "SessionExpireTime": 0, "ForwardType": "HTTP"}
HEALTH_DEFAULTS: Fields = {
    "HealthSwitch": 1,
    "IntervalTime": 5,
    "TimeOut": 2,
    "HealthNum": 3,
    "UnHealthNum": 3,
    "HttpCode": 31,
    "HttpCheckPath": "/",
    "HttpCheckDomain": "",
    "HttpCheckMethod": "HEAD",
}
# How the optional fields read until they are set.
RULE_EXTRAS: Fields = {
    "CookieName": "",
    "TrpcCallee": "",
    "TrpcFunc": "",
    "OAuth": {"OAuthEnable": False, "OAuthFailureStatus": "BYPASS"},
}
HEALTH_EXTRAS: Fields = {
    "CheckType": None,  # follows ForwardType
    "SourceIpType": 0,
    **dict.fromkeys(("CheckPort", "ContextType", "SendContext", "RecvContext", "HttpVersion", "ExtendedCode")),
}


def default_settings(domain: str) -> Fields:
    return {**RULE_DEFAULTS, **HEALTH_DEFAULTS, "HttpCheckDomain": domain}


@dataclass
class Target:
    """A server or an IP, with a port, as one rule has it registered."""

    is_ip: bool
    host: str
    port: int
    weight: int
    tag: str = ""
    bound_at: float = 0

    @property
    def key(self) -> tuple[str, int]:
        return self.host, self.port

    @property
    def address(self) -> str:
        return self.host if self.is_ip else address_of(self.host)


class Link(NamedTuple):
    """A redirect, as its source rule holds it."""

    listener_id: str
    rule_id: str
    code: int  # 0 if it was made without one
    keep_path: bool


@dataclass
class Rule:
    """One path, under one domain or several."""

    id: str
    domain: str
    url: str
    settings: Fields  # by wire name, with those of the health check among them
    extra: Fields = field(default_factory=dict)
    other_domains: list[str] = field(default_factory=list)
    target_type: str = "NODE"
    redirect: Link | None = None
    targets: dict[tuple[str, int], Target] = field(default_factory=dict)

    @property
    def usual_check_type(self) -> str:
        return str(self.settings["ForwardType"]).replace("GRPCS", "GRPC")

    @property
    def names(self) -> list[str]:
        return [self.domain, *self.other_domains]


@dataclass
class Domain:
    """The settings that a domain's rules share. It ends with the last of them."""

    http2: bool = False
    quic: bool = False
    certificate_id: str = ""
    certificate_extra: Fields = field(default_factory=dict)  # such as the mode and the CA


@dataclass
class Listener:
    """Its methods keep the domains and the default one in step with the rules."""

    id: str
    name: str
    port: int
    protocol: str
    sni: bool = False
    stopped: bool = False
    h2c: bool = False
    keepalive: bool = False
    snat: bool = False
    compression_mode: str = "transparent"
    end_port: int = 0  # the last port of a TCP listener that has a range
    rules: dict[str, Rule] = field(default_factory=dict)  # by id, in order of creation
    domains: dict[str, Domain] = field(default_factory=dict)  # by the first name of their rules, oldest first
    default_domain: str | None = None
    certificate: Fields = field(default_factory=dict)  # as reads show it; empty with SNI

    def health_of(self, rule: Rule, target: Target, health: Health) -> str:
        if self.stopped or not rule.settings["HealthSwitch"]:
            return "unchecked"
        return health.probe(target.host, target.bound_at, target.address)

    def find(self, name: str, url: str) -> Rule | None:
        return next((rule for rule in self.rules.values() if rule.url == url and name in rule.names), None)

    def domain_named(self, name: str) -> str | None:
        """The key of the domain that goes by this name, perhaps among others."""
        if name in self.domains:
            return name
        return next((rule.domain for rule in self.rules.values() if name in rule.other_domains), None)

    def add(self, rule: Rule) -> Domain:
        self.rules[rule.id] = rule
        if self.default_domain is None:
            self.default_domain = rule.domain
        return self.domains.setdefault(rule.domain, Domain())

    def remove(self, rule_ids: list[str], successor: str | None) -> None:
        for rule_id in rule_ids:
            self.rules.pop(rule_id, None)
        used = {rule.domain for rule in self.rules.values()}
        self.domains = {name: domain for name, domain in self.domains.items() if name in used}
        if self.default_domain not in used:
            self.default_domain = successor if successor in used else next(iter(self.domains), None)

    def set_default(self, name: str, wanted: bool, successor: str | None = None) -> None:
        """A listener with rules always has a default domain, so the only one stays the default."""
        if wanted:
            self.default_domain = name
        elif self.default_domain == name:
            oldest = next((other for other in self.domains if other != name), name)
            self.default_domain = successor if successor in self.domains else oldest

    def rename(self, old: str, names: list[str]) -> None:
        self.domains = {names[0] if name == old else name: domain for name, domain in self.domains.items()}
        for rule in self.rules.values():
            if rule.domain == old:
                rule.domain, rule.other_domains = names[0], names[1:]
        if self.default_domain == old:
            self.default_domain = names[0]


@dataclass
class Balancer:
    """A load balancer with its listeners. Redirects stay within it."""

    id: str
    name: str
    listeners: dict[str, Listener] = field(default_factory=dict)
    addresses: list[str] = field(default_factory=list)  # made up if there are none
    tags: dict[str, str] = field(default_factory=dict)

    def redirect_of(self, rule: Rule) -> tuple[Listener, Rule] | None:
        """A redirect ends when its target is deleted."""
        if rule.redirect is None or rule.redirect.listener_id not in self.listeners:
            return None
        listener = self.listeners[rule.redirect.listener_id]
        target = listener.rules.get(rule.redirect.rule_id)
        return (listener, target) if target else None
