# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the settings, quotas and grammar of Tencent's Cloud Load Balancer."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from ..._config.values import CODE_CLASSES, Boolean, Choice, CodeMask, Integer, SetOf, Text, forbidden_characters
from ..._model.dialect import Quota
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import Findings, Place, shown
from ..._model.rules import DeclaredRule, Key, Rule, Settings
from ..._model.settings import Setting
from ..._model.shapes import HostKind, HostShape, RoutingTable, Shape
from ..tencent import dialect as tencent
from .domains import check_domain_settings, check_shared_rules, spread_domain_settings
from .listeners import LISTENER_SETTINGS, check_sni
from .target_groups import check_group_settings, group_has_settings

# The vendor lists it for CreateRule, and not for ModifyRule.
PROTOCOL_OF_CREATE_ONLY = "GRPCS"

_DOMAIN_CHARACTERS = "-._"
_REGEX_DOMAIN_CHARACTERS = ".-?=_+\\^*!$&()[]|"
_PATH_CHARACTERS = "/.-_=?:"
# Those that the guide lists, and those that its examples and any escape or class need.
_REGEX_PATH_CHARACTERS = _PATH_CHARACTERS + "^*$()[]|+\\"
# CreateRule's limit. A domain can be renamed to a longer one.
_MAX_NEW_DOMAIN_LENGTH = 80
_PROTOCOLS = Choice("HTTP", "HTTPS", "GRPC", "GRPCS")
_HTTP_CODE = replace(tencent.HTTP_CODE, kind=CodeMask((1, 31)))
_DEFAULT_INTERVAL, _DEFAULT_TIMEOUT = 5, 2
# No client asks for this name, so as the default domain it takes exactly the hosts that no other domain does.
_NAMELESS_DEFAULT = "default.invalid"


def _probes_overlap(settings: Settings) -> bool:
    """Return whether a health probe may still run when the next one is due."""
    return bool(settings.get("health_timeout", _DEFAULT_TIMEOUT) >= settings.get("health_interval", _DEFAULT_INTERVAL))


def _sticky_without_wrr(settings: Settings) -> bool:
    return bool(settings.get("session_expire")) and settings.get("balance_mode") != "wrr"


def _timing(settings: Settings) -> tuple[int | None, int | None]:
    return settings.get("health_timeout"), settings.get("health_interval")


def _timeout_is_interval(settings: Settings) -> bool:
    """Return whether the settings have a pair that CLB reports but does not take, and that a second less would mend."""
    timeout, interval = _timing(settings)
    return timeout is not None and timeout == interval and timeout > _DEFAULT_TIMEOUT


class ClbDialect(tencent.TencentDialect):
    """CLB's settings, quotas and grammar."""

    name = "clb"
    title = "CLB"
    settings = (
        replace(tencent.BALANCE_MODE, kind=Choice("wrr", "least_conn", "ip_hash")),
        replace(tencent.SESSION_EXPIRE, kind=Integer((0, 0), (30, 86400))),
        replace(tencent.HEALTH_CHECK, on_create=True),
        replace(tencent.HEALTH_INTERVAL, kind=Integer((2, 300))),
        tencent.HEALTHY_THRESHOLD,
        replace(tencent.UNHEALTHY_THRESHOLD, on_create=3),
        replace(tencent.HEALTH_CODES, kind=SetOf(Choice(*CODE_CLASSES), may_be_empty=False), notations=(_HTTP_CODE,)),
        replace(tencent.HEALTH_PATH, grammar=partial(tencent.plain_path_grammar, _PATH_CHARACTERS, 200)),
        replace(tencent.HEALTH_DOMAIN, grammar=partial(tencent.plain_domain_grammar, _DOMAIN_CHARACTERS)),
        Setting("health_method", Choice("HEAD", "GET"), needs="health_check"),
        Setting("health_timeout", Integer((2, 60)), needs="health_check"),
        Setting("backend_protocol", _PROTOCOLS, on_create="HTTP", neutral="HTTP", essential=True),
        Setting("default_domain", Boolean(), per_domain=True, routes=True),
        Setting("http2", Boolean(), per_domain=True),
        Setting("certificate_id", Text(), per_domain=True),
    )
    listener_settings = LISTENER_SETTINGS
    certificates_bound = "per algorithm"
    quotas = (Quota("rules", 50, "rule", "listener"),)
    backends_quota = Quota("backends", 100, "backend", "rule")
    quotas_are_fixed = False
    rules_redirect = True
    id_names = ("location_id",)
    max_domain_length = 120
    max_url_length = 200
    domain_characters = _DOMAIN_CHARACTERS
    path_characters = _PATH_CHARACTERS
    caveat = "On CLB, a host that matches no domain goes to the default domain, which is the first unless a rule says otherwise."

    def domain_faults(self, domain: str) -> list[str]:
        if domain.startswith("_"):
            return ["starts with '_'. To take the hosts that no domain matches, give a domain default_domain: true."]
        faults = super().domain_faults(domain)
        if faults:
            return faults
        if domain.startswith("~") and (found := forbidden_characters(domain[1:], _REGEX_DOMAIN_CHARACTERS)):
            allowed = " ".join(_REGEX_DOMAIN_CHARACTERS)
            return [f"contains {found}. Use letters, digits and {allowed}, and plain groups."]
        if "*" in domain and not tencent.host_shape(domain).sure:
            return ["has a '*' that is not a whole label. Write *.example.com or www.example.*, or use a regex."]
        return []

    def creation_faults(self, key: Key) -> list[tuple[str, str]]:
        faults = []
        domain, (modifier, text) = key.domain, tencent.split_url(key.url)
        if len(domain) > _MAX_NEW_DOMAIN_LENGTH:
            limit = f"CLB creates rules only on domains of up to {_MAX_NEW_DOMAIN_LENGTH}"
            faults.append(("domain", f"{shown(domain)} has {len(domain)} characters, and {limit}. Shorten it."))
        if domain.startswith("~") and domain != domain.lower():
            way_out = "Use lower case, and for an escape such as \\D a class such as [^0-9]."
            faults.append(("domain", f"{shown(domain)} has a capital letter, which CLB does not take. {way_out}"))
        if modifier.startswith("~") and (found := forbidden_characters(text, _REGEX_PATH_CHARACTERS)):
            way_out = f"Use letters, digits and {' '.join(_REGEX_PATH_CHARACTERS)}; a dot matches any character."
            faults.append(("url", f"{shown(key.url)} contains {found}. {way_out}"))
        return faults

    def report_missing_slash(self, place: Place, option: str, message: str, findings: Findings) -> None:
        findings.error_if_strict(place, option, message)

    def check_declared(self, rules: list[DeclaredRule], findings: Findings) -> None:
        check_domain_settings(self, rules, findings)

    def new_listener(self, listener: Listener) -> Listener:
        if listener.ref.port:
            return replace(listener, facts={"sni": False})
        # Offline it is not known what kind of listener the rules are for, so it is the kind that allows most.
        return replace(listener, ref=listener.ref._replace(protocol="https"), facts={"sni": None})

    def check_listener(self, declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
        check_sni(declared, before, after, findings)

    def with_settings(self, listener: Listener, settings: Settings) -> Listener:
        facts = listener.facts | {"sni": settings["sni"]} if "sni" in settings else listener.facts
        return replace(super().with_settings(listener, settings), facts=facts)

    def has_certificates_per_domain(self, listener: Listener) -> bool:
        return bool(listener.facts.get("sni"))

    def add_service_effects(
        self, listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
    ) -> None:
        check_shared_rules(listener, declared, outcome, findings)
        check_group_settings(self, listener, declared, findings)
        spread_domain_settings(self, listener, declared, outcome, findings)
        for rule in (rule for rule in declared if rule.present and _timeout_is_interval(rule.settings)):
            timeout = rule.settings["health_timeout"]
            if rule.key in outcome and outcome[rule.key].settings.get("health_timeout") == timeout - 1:
                cause = "equals health_interval, which CLB reports for some rules but does not take"
                findings.warn(rule.place, "health_timeout", f"{cause}, so the rule gets {timeout - 1}. Declare that.")

    def merge(self, key: Key, before: Rule | None, declared: Settings) -> Settings:
        if _timeout_is_interval(declared) and not (before and _timing(before.settings) == _timing(declared)):
            # A backup may hold such a pair, and must bring back a rule that has since been changed or deleted.
            declared = declared | {"health_timeout": declared["health_timeout"] - 1}
        return super().merge(key, before, declared)

    def complete_settings(self, key: Key, before: Rule | None, settings: Settings) -> Settings:
        if group_has_settings(before):
            return settings
        settings = super().complete_settings(key, before, settings)
        if before and _timing(settings) == _timing(before.settings) and _probes_overlap(settings):
            # The service reports such pairs but does not take them, and an update must send the whole check.
            settings = settings | {"health_timeout": max(_DEFAULT_TIMEOUT, settings["health_interval"] - 1)}
        return settings

    def check_written(self, before: Rule | None, after: Rule, place: Place, findings: Findings) -> None:
        super().check_written(before, after, place, findings)
        old, new = before.settings if before else {}, after.settings
        if _timing(new) != _timing(old) and _probes_overlap(new):
            timeout, interval = (
                new.get("health_timeout", _DEFAULT_TIMEOUT),
                new.get("health_interval", _DEFAULT_INTERVAL),
            )
            message = f"is {timeout}, but must be below health_interval, which is {interval}. Change one of them."
            findings.error(place, "health_timeout", message)
        if _sticky_without_wrr(new) and not _sticky_without_wrr(old):
            findings.warn(place, "session_expire", "may be refused or ignored unless balance_mode is wrr.")
        if before and old.get("backend_protocol") != new.get("backend_protocol") == PROTOCOL_OF_CREATE_ONLY:
            cause = f"the vendor lists {PROTOCOL_OF_CREATE_ONLY} for new rules only"
            findings.warn(place, "backend_protocol", f"may be refused: {cause}. If so, add a new rule.")
        if before and before.backends != after.backends and _fact(before, "served_by") == "target_group":
            message = f"{shown(str(after.key))} forwards to a target group. Change the group, and leave backends out."
            findings.error(place, "backends", message)

    def answers_itself(self, rule: Rule) -> bool:
        return bool(rule.redirect or _fact(rule, "served_by"))

    def routing_signature(self, rule: Rule) -> object:
        return rule.key, bool(rule.settings.get("default_domain"))

    def routing_table(self, rules: Iterable[Rule]) -> RoutingTable:
        shapes, aliases, other_hosts = {}, {}, {}
        for rule in rules:
            shape = shapes[rule.key] = self.shape(rule)
            if rule.settings.get("default_domain"):
                aliases[HostShape(HostKind.DEFAULT, "")] = shape.host
            other_hosts[rule.key] = [tencent.host_shape(name) for name in rule.other_domains]
            aliases.update(dict.fromkeys(other_hosts[rule.key], shape.host))
        return RoutingTable(shapes, aliases, other_hosts)

    def valid_settings(self, rule: Rule) -> Settings:
        settings = super().valid_settings(rule)
        if _probes_overlap(settings):
            settings.pop("health_timeout", None)
        return settings

    def as_input(self, rule: Rule) -> Settings:
        settings = super().as_input(rule)
        timeout = rule.settings.get("health_timeout")
        if _timeout_is_interval(rule.settings) and self.setting["health_timeout"].kind.accepts(timeout):
            return self.in_order(settings | {"health_timeout": timeout})
        return settings

    def entry_for_shape(self, shape: Shape, sole_catch_all: bool) -> Settings:
        rule = super().entry_for_shape(shape, sole_catch_all)
        return rule | {"domain": _NAMELESS_DEFAULT, "default_domain": True} if rule["domain"] == "_" else rule


def _fact(rule: Rule, name: str) -> object:
    return (rule.facts or {}).get(name)


CLB = ClbDialect()
