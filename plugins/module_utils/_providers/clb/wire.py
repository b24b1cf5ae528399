# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes CLB's rules and certificates. Several values read back in a form that is not valid to send."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._config.values import codes_of_mask, mask_of_codes
from ..._model import rules as model
from ..._model.certificates import OPTIONAL_CLIENT_CERTIFICATE, Tls
from ..._model.listeners import Balancer, Listener
from ..._model.rules import (
    SHARED_BY_DOMAINS,
    Address,
    Backend,
    Backends,
    Key,
    Redirect,
    Rule,
    Settings,
    is_parked_domain,
)
from ..replies import Wire, items
from ..tencent.adapter import Field, decode, decode_flag, encode, unmodelled_fields
from ..tencent.dialect import normalise_domain
from .dialect import AUTO, CLB, PROTOCOL_OF_CREATE_ONLY, canonical_check, check_type_of


def certificate_objects(listener: Wire) -> dict[str, Wire]:
    """Return a listener's 'Certificate' objects: with SNI by domain, else under ''. The other level is unreliable."""
    holders = {"": listener}
    if listener.get("SniSwitch"):
        rules = items(listener, "Rules")
        holders = {normalise_domain(rule.get("Domain") or rule["Domains"][0]): rule for rule in rules}
    objects = {domain: holder.get("Certificate") or {} for domain, holder in holders.items()}
    return {domain: bound for domain, bound in objects.items() if bound.get("CertId") and not is_parked_domain(domain)}


def decode_tls(bound: Wire) -> Tls:
    ids = filter(None, [bound.get("CertId"), *items(bound, "ExtCertIds")])
    # A CA that is left over from earlier mutual TLS demands nothing.
    client_ca = bound.get("CertCaId") if str(bound.get("SSLMode")).upper() != "UNIDIRECTIONAL" else ""
    return Tls(tuple(ids), client_ca or "")


def encode_tls(tls: Tls, former: Wire) -> Wire:
    """Encode a whole binding, since what is left out is reset. 'former' says how strictly clients are verified."""
    mode = {"SSLMode": "MUTUAL" if tls.client_ca else "UNIDIRECTIONAL"}
    if tls.client_ca and decode_tls(former).client_ca and former.get("SSLVerifyClient"):
        mode["SSLVerifyClient"] = former["SSLVerifyClient"]
    if len(tls.ids) > 1:
        return {"MultiCertInfo": mode | {"CertList": [{"CertId": one} for one in (*tls.ids, tls.client_ca) if one]}}
    return {"Certificate": mode | {"CertId": tls.ids[0]} | ({"CertCaId": tls.client_ca} if tls.client_ca else {})}


def with_main_certificate(certificate_id: str, former: Wire) -> Wire:
    """Return the parameters that replace the first certificate, and keep all else."""
    old = decode_tls(former)
    return encode_tls(old._replace(ids=tuple(dict.fromkeys([certificate_id, *old.ids[1:]]))), former)


def _upper(value: Any) -> str:
    return str(value).strip().upper()


_SOURCES = ("vip", "reserved_range")
_RULE_FIELDS = (
    Field("balance_mode", "Scheduler", str.lower, str.upper),
    Field("session_expire", "SessionExpireTime"),
)
_PROTOCOL = Field("backend_protocol", "ForwardType", _upper, str)
_CHECK_FIELDS = (
    Field("health_check", "HealthSwitch", decode_flag),
    Field("health_interval", "IntervalTime"),
    Field("healthy_threshold", "HealthNum"),
    Field("unhealthy_threshold", "UnHealthNum"),
    Field("health_codes", "HttpCode", lambda mask: codes_of_mask(int(mask)), mask_of_codes),
    Field("health_path", "HttpCheckPath", str, str),
    Field("health_domain", "HttpCheckDomain", normalise_domain, str),
    Field("health_method", "HttpCheckMethod", _upper, str),
    Field("health_timeout", "TimeOut"),
    Field("health_type", "CheckType", _upper, str),
    Field("health_port", "CheckPort", lambda port: max(0, int(port))),
    Field("health_source", "SourceIpType", lambda number: _SOURCES[bool(int(number))], _SOURCES.index),
    Field("health_grpc_codes", "ExtendedCode", str, str),
)
_READ_ONLY = "LocationId ListenerId Domain Domains Url CreateTime BeAutoCreated HttpGzip WafDomainId RewriteTarget"
_SET_ELSEWHERE = "HealthCheck Certificate DefaultServer Http2 QuicStatus TargetType TargetGroup TargetGroupList"
_KNOWN = frozenset([*f"{_READ_ONLY} {_SET_ELSEWHERE}".split(), *(field.name for field in (*_RULE_FIELDS, _PROTOCOL))])
_LAYER_4 = ("ContextType", "SendContext", "RecvContext", "HttpVersion")
_KNOWN_IN_CHECK = frozenset([*_LAYER_4, *(field.name for field in _CHECK_FIELDS)])
_WRITABLE = frozenset(["CookieName", "OAuth", "TrpcCallee", "TrpcFunc"])
_UNSET_CHECK: Settings = {"health_type": AUTO, "health_port": 0, "health_grpc_codes": "12"}
_HEALTH = {"Alive": model.HEALTHY, "Dead": model.UNHEALTHY}


class PreservedFields(NamedTuple):
    """The fields that an update must send again although the collection does not model them."""

    rule: Wire
    check: Wire
    certificate: Wire
    # The domain as the service spells it.
    domain: str
    # Likewise, the rule's further domains.
    other_domains: tuple[str, ...] = ()
    # Whether it forwards to a target group of v2.
    group_has_settings: bool = False
    # Whether any domain of its listener has a client CA.
    beside_mutual_tls: bool = False

    def documented(self) -> PreservedFields:
        """Keep only the fields that the vendor's reference lists for an update."""
        rule = {name: value for name, value in self.rule.items() if name in _WRITABLE}
        return self._replace(rule=rule, check={})


def id_params(listener: Listener, rule: Rule | None = None) -> Wire:
    """Return the parameters that name a listener, or one of its rules."""
    at = {"LoadBalancerId": listener.ref.balancer.id, "ListenerId": listener.ref.id}
    return at | {"LocationId": rule.ids["location_id"]} if rule else at


def redirect_target(wire: Wire) -> str:
    """Return the id of the rule that this one redirects to, if any."""
    # Without a redirect, this is an object of nulls.
    return str((wire.get("RewriteTarget") or {}).get("TargetLocationId") or "")


def decode_rule(wire: Wire, targets: Wire, health: Wire, redirect: Redirect | None) -> Rule:
    """Decode a rule from its entries in the reads of listeners, targets and health."""
    domain, *others = dict.fromkeys(filter(None, [wire.get("Domain"), *items(wire, "Domains")]))
    check, certificate = wire.get("HealthCheck") or {}, wire.get("Certificate") or {}
    settings = decode((*_RULE_FIELDS, _PROTOCOL), wire) | _UNSET_CHECK | decode(_CHECK_FIELDS, check)
    settings = canonical_check(settings, settings)
    settings["quic"] = wire.get("QuicStatus") == "QUIC_ACTIVE"
    settings |= {"default_domain": bool(wire.get("DefaultServer")), "http2": bool(wire.get("Http2"))}
    settings |= {"certificate_id": certificate["CertId"]} if certificate.get("CertId") else {}
    if set(settings.get("health_domain", "")) & set("*~"):
        del settings["health_domain"]  # the rule's own pattern, echoed as a default that the service would refuse
    elif is_parked_domain(settings.get("health_domain", "")) and not settings.get("health_check"):
        del settings["health_domain"]  # a default from when the domain was parked, which no probe must ever send
    grouped = _upper(wire.get("TargetType")) == "TARGETGROUP-V2"
    preserved = PreservedFields(
        _preserved_of_rule(wire), unmodelled_fields(check, _KNOWN_IN_CHECK), certificate, domain, tuple(others), grouped
    )
    served_by = _served_by(wire, targets, redirect)
    notable = {
        **dict.fromkeys(preserved.rule | preserved.check, True),
        OPTIONAL_CLIENT_CERTIFICATE: decode_tls(certificate).client_ca
        and certificate.get("SSLVerifyClient") == "OPTIONAL",
        "further certificates": certificate.get("ExtCertIds"),
        SHARED_BY_DOMAINS: others,
        f"the {served_by.replace('_', ' ')}": served_by,
    }
    reason = "it redirects to a rule that the load balancer does not list. Remove the redirect in the console first."
    return Rule(
        Key(normalise_domain(domain), CLB.normalise_url(wire["Url"])),
        CLB.in_order(settings),
        _decode_backends(targets, health, settings.get("health_check", True)),
        {"location_id": wire["LocationId"]},
        unmodelled=tuple(name for name, present in notable.items() if present),
        undeletable_reason=reason if served_by == "redirect" else "",
        facts={"other_domains": list(map(normalise_domain, others)), "served_by": served_by or None},
        wire=preserved,
        redirect=redirect,
    )


def _preserved_of_rule(wire: Wire) -> Wire:
    preserved = unmodelled_fields(wire, _KNOWN)
    if not preserved.get("OAuth", {}).get("OAuthEnable"):
        preserved.pop("OAuth", None)
    return preserved


def _served_by(wire: Wire, targets: Wire, redirect: Redirect | None) -> str:
    """Return what answers in place of backends and is not modelled, if anything."""
    if redirect_target(wire) and redirect is None:
        return "redirect"
    if _upper(wire.get("TargetType")).startswith("TARGETGROUP"):
        return "target_group"
    return "function" if targets.get("FunctionTargets") else ""


def takes_backends(wire: Wire) -> bool:
    """Return whether a rule has neither a redirect nor a target group. A function shows only in the read of targets."""
    return not redirect_target(wire) and _upper(wire.get("TargetType") or "NODE") == "NODE"


def why_stopped(balancer: Balancer, wire: Wire, rules: list[Rule], health: dict[str, Wire]) -> str:
    """Return why a listener serves nothing, if it does not. 'health' holds the read of health, by rule id."""
    if "Stop" in (balancer.wire or ()):
        return "its load balancer is stopped"
    if "Stop" in items(wire, "AttrFlags"):
        return "it is stopped"
    # Close means that the check is off or that the listener is stopped.
    checked = [health.get(rule.ids["location_id"], {}) for rule in rules if rule.settings.get("health_check", True)]
    details = {_health_detail(target) for rule in checked for target in items(rule, "Targets")}
    return "all its checked backends read Close, as those of a stopped listener do" if details == {"Close"} else ""


def _health_detail(target: Wire) -> str:
    # The detail is trusted over the boolean beside it, which is also false while probing has not ended.
    return str(target.get("HealthStatusDetail") or target.get("HealthStatusDetial") or "")


def _decode_backends(targets: Wire, health: Wire, checked: bool) -> Backends:
    details = {
        (host, item.get("Port")): _health_detail(item)
        for item in items(health, "Targets")
        for host in (item.get("TargetId"), item.get("IP"))
    }
    backends = {}
    for item in items(targets, "Targets"):
        ip, port = next(iter(items(item, "PrivateIpAddresses")), ""), int(item["Port"])
        by_id = _upper(item.get("Type")) == "CVM" or not ip
        address = Address(item["InstanceId"], port, "instance_id") if by_id else Address(ip, port, "ip")
        detail = details.get((ip, port)) or details.get((address.host, port))
        state = _HEALTH.get(str(detail), model.UNKNOWN) if checked else model.UNCHECKED
        backends[address] = Backend(int(item["Weight"]), state, ip=ip)
    return backends


def encode_rule(rule: Rule, with_protocol: bool) -> Wire:
    """Encode a rule's own settings, without those of its domain."""
    settings = CLB.valid_settings(rule)
    if settings.get("health_type") == AUTO:
        settings["health_type"] = check_type_of(rule.settings)
    if not settings.get("health_port"):
        settings.pop("health_port", None)  # an account may refuse the field, whatever its value
    wire = encode((*_RULE_FIELDS, _PROTOCOL) if with_protocol else _RULE_FIELDS, settings)
    return wire | {"HealthCheck": encode(_CHECK_FIELDS, settings)}


def encode_update(live: Rule, new: Rule, https: bool, preserved: PreservedFields) -> Wire:
    """Encode all that applies to the rule, since the service may reset what an update leaves out."""
    if preserved.group_has_settings:
        return {name: value for name, value in preserved.rule.items() if name != "CookieName"}
    protocol = new.settings.get("backend_protocol")
    stays_grpcs = protocol == live.settings.get("backend_protocol") == PROTOCOL_OF_CREATE_ONLY
    wire = preserved.rule | encode_rule(new, https and not stays_grpcs)
    if live.settings.get("health_port") and not new.settings.get("health_port"):
        wire["HealthCheck"]["CheckPort"] = -1  # back to each backend's own
    return wire | {"HealthCheck": preserved.check | wire["HealthCheck"]}


def keeps_doubtful_check(live: Rule, new: Rule) -> bool:
    """Return whether an update leaves alone a TCP check or a check port, which an account may refuse to be sent."""
    same = all(live.settings.get(field.setting) == new.settings.get(field.setting) for field in _CHECK_FIELDS)
    return same and (live.settings.get("health_type") == "TCP" or bool(live.settings.get("health_port")))


def encode_domain(shared: Settings, https: bool, certificate: Wire) -> Wire:
    """Encode a domain's settings. The default flag is only ever set, since one domain takes it from another."""
    wire: Wire = {"DefaultServer": True} if shared.get("default_domain") else {}
    if https:
        wire |= {field: shared[name] for name, field in (("http2", "Http2"), ("quic", "Quic")) if name in shared}
    if "certificate_id" in shared:
        wire |= with_main_certificate(shared["certificate_id"], certificate)
    return wire
