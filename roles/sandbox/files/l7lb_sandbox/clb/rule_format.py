# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Between a rule of CLB and the seed format, which uses the option names of the collection."""

from __future__ import annotations

import copy
from dataclasses import dataclass

from ..health import Health
from ..inputs import SandboxError, mapping, one_of, texts, typed
from ..rules_files import RuleSeed
from ..seeds import take_text
from ..tencent.codes import classes_of
from ..tencent.rule_seeds import parse_backends, parse_setting, rule_fields
from ..wire import Fields
from .bindings import seeded_certificate
from .grammar import CHOICES
from .model import Balancer, Domain, Listener, Rule, Target, default_settings

OPTIONS = {
    "balance_mode": "Scheduler",
    "session_expire": "SessionExpireTime",
    "health_check": "HealthSwitch",
    "health_interval": "IntervalTime",
    "healthy_threshold": "HealthNum",
    "unhealthy_threshold": "UnHealthNum",
    "health_codes": "HttpCode",
    "health_path": "HttpCheckPath",
    "health_domain": "HttpCheckDomain",
    "health_method": "HttpCheckMethod",
    "health_timeout": "TimeOut",
    "backend_protocol": "ForwardType",
}
# Those that a rule holds among its extras, each with the value that stands for "not set".
CHECK_OPTIONS: dict[str, tuple[str, object]] = {
    "health_type": ("CheckType", "auto"),
    "health_port": ("CheckPort", 0),
    "health_source": ("SourceIpType", "vip"),
    "health_grpc_codes": ("ExtendedCode", "12"),
}
SOURCES = ("vip", "reserved_range")
NAMING_KEYS = ("domain", "url", "other_domains", "location_id")
DOMAIN_KEYS = ("default_domain", "http2", "quic", "certificate_id", "other_certificate_ids", "client_ca")
RULE_KEYS = {
    *OPTIONS,
    *CHECK_OPTIONS,
    *NAMING_KEYS,
    *DOMAIN_KEYS,
    "backends",
    "extra",
    "redirect",
    "redirect_to",
    "target_type",
}
REDIRECT_KEYS = ("listener", "domain", "url", "code", "keep_path")
REDIRECT_CODES = (301, 302, 307)
STATE_HEALTH = {"dead": "unhealthy", "waiting": "unhealthy"}


@dataclass
class SeededRule:
    """A rule of a seed, with what it says of its domain and of a redirect that is not yet linked."""

    where: str
    rule: Rule  # its id is empty if the seed omits it
    domain: Domain
    is_default: bool
    redirect: Fields | None  # with all of REDIRECT_KEYS


def parse_rule(seed: RuleSeed) -> SeededRule:
    where = seed.where
    given = rule_fields(seed, RULE_KEYS)
    name = typed(given["domain"], str, f"{where}.domain")
    settings = default_settings(name)
    for option, wire in OPTIONS.items():
        if option in given:
            settings[wire] = parse_setting(wire, given[option], settings[wire], f"{where}.{option}")
    for wire in ("Scheduler", "HttpCheckMethod", "ForwardType"):
        settings[wire] = settings[wire].upper()
    extra = copy.deepcopy(mapping(given.get("extra", {}), f"{where}.extra"))
    if "HealthCheck" in extra:
        extra["HealthCheck"] = mapping(extra["HealthCheck"], f"{where}.extra.HealthCheck")
    for option, (wire, unset) in CHECK_OPTIONS.items():
        value = given.get(option, unset)
        value = typed(str(value) if option == "health_grpc_codes" else value, type(unset), f"{where}.{option}")
        if value != unset:
            value = SOURCES.index(one_of(value, SOURCES, f"{where}.{option}")) if option == "health_source" else value
            extra.setdefault("HealthCheck", {})[wire] = value
    certificate_extra = mapping(extra.pop("Certificate", {}), f"{where}.extra.Certificate")
    domain = Domain(
        typed(given.get("http2", False), bool, f"{where}.http2"),
        typed(given.get("quic", extra.pop("Quic", False)), bool, f"{where}.quic"),
        take_text(given, "certificate_id", where) or "",
        seeded_certificate(given, "other_certificate_ids", certificate_extra, where),
    )
    rule = Rule(
        take_text(given, "location_id", where) or "",
        name,
        typed(given["url"], str, f"{where}.url"),
        settings,
        extra,
        texts(given.get("other_domains", []), f"{where}.other_domains"),
        one_of(given.get("target_type", "NODE"), CHOICES["TargetType"], f"{where}.target_type"),
        targets={
            (one.host, one.port): Target(one.is_ip, one.host, one.port, one.weight)
            for one in parse_backends(given, where)
        },
    )
    is_default = typed(given.get("default_domain", False), bool, f"{where}.default_domain")
    redirect = _redirect(given, rule, where)
    return SeededRule(where, rule, domain, is_default, redirect)


def dump_rule(balancer: Balancer, listener: Listener, rule: Rule, health: Health) -> Fields:
    domain = listener.domains[rule.domain]
    domain_extra = {"Certificate": domain.certificate_extra}
    check, check_extra = _dump_check(rule)
    extra = {name: value for name, value in rule.extra.items() if name != "HealthCheck"}
    more = domain_extra | {"HealthCheck": check_extra}
    bound = domain.certificate_extra
    further = {"other_certificate_ids": list(bound.get("ExtCertIds") or ()), "client_ca": bound.get("CertCaId")}
    redirect_to = None
    if rule.redirect and (redirect := balancer.redirect_of(rule)):
        target_listener, target = redirect
        redirect_to = {"listener": target_listener.port, "domain": target.domain, "url": target.url}
        redirect_to |= {"code": rule.redirect.code, "keep_path": rule.redirect.keep_path}
    return {
        "domain": rule.domain,
        "url": rule.url,
        **{name: rule.settings[wire] for name, wire in OPTIONS.items()},
        "balance_mode": rule.settings["Scheduler"].lower(),
        "health_check": bool(rule.settings["HealthSwitch"]),
        "health_codes": [f"{number}xx" for number in classes_of(rule.settings["HttpCode"])],
        "default_domain": listener.default_domain == rule.domain,
        **check,
        "http2": domain.http2,
        **({"quic": True} if domain.quic else {}),
        "certificate_id": domain.certificate_id,
        **{name: value for name, value in further.items() if value},
        "backends": [
            _dump_target(target, listener.health_of(rule, target, health)) for target in rule.targets.values()
        ],
        "location_id": rule.id,
        "extra": copy.deepcopy(extra | {name: value for name, value in more.items() if value}),
        "other_domains": list(rule.other_domains),
        "redirect_to": redirect_to,
        "target_type": rule.target_type,
    }


def _dump_check(rule: Rule) -> tuple[Fields, Fields]:
    """Split the extras of a check into the options that are set, and the rest."""
    rest = dict(rule.extra.get("HealthCheck", {}))
    options = {option: rest.pop(wire, None) for option, (wire, _unset) in CHECK_OPTIONS.items()}
    options["health_source"] = SOURCES[bool(options["health_source"])]
    usual = (None, -1, rule.usual_check_type)
    return {name: value for name, value in options.items() if value not in (*usual, CHECK_OPTIONS[name][1])}, rest


def _redirect(given: Fields, rule: Rule, where: str) -> Fields | None:
    """From a rules file's 'redirect', or from the state's 'redirect_to'. They differ in their usual code."""
    name, usual_code = ("redirect", 301) if "redirect" in given else ("redirect_to", 302)
    if given.get(name, False) is False:
        return None
    where = f"{where}.{name}"
    usual = {"domain": rule.domain, "url": rule.url, "code": usual_code, "keep_path": True}
    redirect = usual | mapping(given[name], where, REDIRECT_KEYS, ["listener"])
    for key, kind in zip(REDIRECT_KEYS, (int, str, str, int, bool), strict=True):
        typed(redirect[key], kind, f"{where}.{key}")
    if redirect["code"] not in (0, *REDIRECT_CODES):
        raise SandboxError(f"{where}.code must be 301, 302, 307, or 0 for none, not {redirect['code']}")
    return redirect


def _dump_target(target: Target, health: str) -> Fields:
    return {
        "ip" if target.is_ip else "instance_id": target.host,
        "port": target.port,
        "weight": target.weight,
        "health": STATE_HEALTH.get(health, health),
    }
