# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Balancers, listeners, rules and targets as reads show them."""

from __future__ import annotations

import zlib

from ..addresses import number_for
from ..tencent.calls import CREATED
from ..wire import Fields
from .model import (
    DEMO_CERTIFICATE,
    HEALTH_DEFAULTS,
    HEALTH_EXTRAS,
    RULE_DEFAULTS,
    RULE_EXTRAS,
    Balancer,
    Listener,
    Rule,
    Target,
)

DETAILS = {"healthy": "Alive", "dead": "Dead", "waiting": "Unknown", "unknown": "Unknown", "unchecked": "Close"}
REWRITE_FIELDS = ("TargetListenerId", "TargetLocationId", "RewriteCode", "TakeUrl", "RewriteType")


def balancer_view(balancer: Balancer) -> Fields:
    addresses = balancer.addresses or [f"{balancer.id}.lb.example", f"203.0.113.{number_for(balancer.id)}"]
    ipv4 = [one for one in addresses if one.replace(".", "").isdigit()]
    ipv6 = next((one for one in addresses if ":" in one), None)
    name = next((one for one in addresses if one not in ipv4 and ":" not in one), "")
    return {
        "LoadBalancerId": balancer.id,
        "LoadBalancerName": balancer.name,
        "LoadBalancerType": "OPEN",
        "Forward": 1,
        "Status": 1,
        "Domain": name,
        "LoadBalancerDomain": name,
        "LoadBalancerVips": ipv4,
        "AddressIPv6": ipv6,
        "AddressIPVersion": "ipv4",
        "VpcId": "vpc-demo0001",
        "ProjectId": 0,
        "Isolation": 0,
        "Tags": [{"TagKey": key, "TagValue": value} for key, value in balancer.tags.items()],
        "CreateTime": CREATED,
    }


def listener_heading(listener: Listener) -> Fields:
    return {"ListenerId": listener.id, "Protocol": listener.protocol.upper(), "Port": listener.port}


def listener_view(listener: Listener) -> Fields:
    own_certificate = listener.protocol == "https" and not listener.sni
    return {
        **listener_heading(listener),
        **dict.fromkeys(("HealthCheck", "Scheduler", "SessionExpireTime", "TargetType")),
        "ListenerName": listener.name,
        "Certificate": _certificate(DEMO_CERTIFICATE if own_certificate else "", listener.certificate),
        "SniSwitch": int(listener.sni),
        "KeepaliveEnable": int(listener.keepalive),
        "DataCompressMode": listener.compression_mode,
        "EndPort": listener.end_port,
        "AttrFlags": ["Stop"] * listener.stopped + ["H2cSwitch"] * listener.h2c + ["SnatEnable"] * listener.snat,
        "CreateTime": CREATED,
    }


def rule_heading(rule: Rule) -> Fields:
    return {"LocationId": rule.id, "Domain": rule.domain, "Url": rule.url}


def rule_view(balancer: Balancer, listener: Listener, rule: Rule) -> Fields:
    domain = listener.domains[rule.domain]
    link = rule.redirect if balancer.redirect_of(rule) else None
    rewrite = (*link, "Manual") if link else (None,) * len(REWRITE_FIELDS)
    return {
        **rule_heading(rule),
        **{name: rule.settings[name] for name in RULE_DEFAULTS},
        **RULE_EXTRAS,
        "ListenerId": listener.id,
        "Domains": rule.names,
        "DefaultServer": listener.default_domain == rule.domain,
        "Http2": domain.http2,
        "QuicStatus": "QUIC_ACTIVE" if domain.quic else "QUIC_INACTIVE",
        "Certificate": _certificate(domain.certificate_id, domain.certificate_extra),
        "RewriteTarget": dict(zip(REWRITE_FIELDS, rewrite, strict=True)),
        "TargetType": rule.target_type,
        "TargetGroup": None if rule.target_type == "NODE" else {"TargetGroupId": _made_up_id("lbtg", rule.id)},
        "HttpGzip": True,
        "BeAutoCreated": False,
        "WafDomainId": "",
        "CreateTime": CREATED,
        **rule.extra,
        "HealthCheck": _health_check(rule),
    }


def target_view(target: Target) -> Fields:
    return {
        "Type": "ENI" if target.is_ip else "CVM",
        "InstanceId": None if target.is_ip else target.host,
        "InstanceName": None if target.is_ip else target.host,
        "EniId": _made_up_id("eni", target.host) if target.is_ip else None,
        "Port": target.port,
        "Weight": target.weight,
        "PrivateIpAddresses": [target.address],
        "PublicIpAddresses": None,
        "Tag": target.tag,
        "RegisteredTime": CREATED,
    }


def health_view(target: Target, health: str) -> Fields:
    return {
        "IP": target.address,
        "Port": target.port,
        "TargetId": _made_up_id("eni", target.host) if target.is_ip else target.host,
        "Weight": target.weight,
        "HealthStatus": health == "healthy",
        "HealthStatusDetail": DETAILS[health],
        "HealthStatusDetial": DETAILS[health],
    }


def _health_check(rule: Rule) -> Fields:
    check = {
        **HEALTH_EXTRAS,
        "CheckType": rule.usual_check_type,
        **rule.extra.get("HealthCheck", {}),
        **{name: rule.settings[name] for name in HEALTH_DEFAULTS},
    }
    # This form is not valid as input.
    check["HttpCheckMethod"] = check["HttpCheckMethod"].lower()
    return check


def _certificate(certificate_id: str, extra: Fields) -> Fields | None:
    if not certificate_id:
        return None
    return {"SSLMode": "UNIDIRECTIONAL", "CertId": certificate_id, "CertCaId": None, "ExtCertIds": [], **extra}


def _made_up_id(prefix: str, source: str) -> str:
    return f"{prefix}-{zlib.crc32(source.encode(errors='replace')):08x}"
