# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the settings, quotas and grammar of CLB, and checks its rules, domains and listeners."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial

from ..._config.certificate_entries import CLIENT_CA, OrFalse
from ..._config.values import CODE_CLASSES, Boolean, Choice, CodeMask, Integer, SetOf, Text, forbidden_characters
from ..._model.certificates import Tls
from ..._model.dialect import Dialect, HostKind, HostShape, Quota, RoutingTable, Shape
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import TASK, Findings, Place, listing, shown
from ..._model.rules import DeclaredRule, Key, Rule, Settings, is_parked
from ..._model.settings import Setting
from ..._plan.export import first_keys, further_names
from ..tencent import dialect as tencent

_MAX_NAME_LENGTH = 80


# What the controllers of Tencent Kubernetes Engine call the listeners that they make.
_TKE_LISTENERS = ("TKE-DEDICATED-LISTENER", "TKE-LISTENER")


def _name_grammar(name: str) -> str | None:
    if 0 < len(name) <= _MAX_NAME_LENGTH and all(ord(character) <= 0xFFFF for character in name):
        return None
    return f"{shown(name)} must have 1 to {_MAX_NAME_LENGTH} characters, and no emoji."


LISTENER_SETTINGS = (Setting("name", Text(), grammar=_name_grammar), Setting("sni", Boolean(), protocol="https"))


def check_sni(declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
    """Check a change of SNI, which can be turned on in place, and never off."""
    was_on, will_be_on = before.facts.get("sni"), after.facts.get("sni")
    if was_on and not will_be_on:
        way_out = "Leave it out, or delete the listener with state: absent and create it anew."
        findings.error(declared.place, "sni", f"is on for {before.ref}, and CLB cannot turn it off. {way_out}")
    elif will_be_on and not was_on and before.ref.protocol == "https":
        _check_rerun_could_finish(declared, before, findings)
        if serving := [key for key, rule in before.rules.items() if rule.backends or rule.redirect]:
            message = (
                "is turned on, which cannot be undone. Each domain then gets its certificate in a write of its own, so "
                f"requests such as https://{serving[0].domain}/ may fail until then. To add a name with no gap, bind one "
                "certificate that covers all: certificates: [{cert_file: fullchain.pem, key_file: privkey.pem}]."
            )
            findings.risk("gap", declared.place, "sni", message)


def _check_rerun_could_finish(declared: DeclaredListener, before: Listener, findings: Findings) -> None:
    """Require the bound certificates in the task. Once SNI is on, the service may no longer show them to a rerun."""
    had = before.tls.get("", Tls())
    for name, given, ids in (
        ("certificates", declared.certificates, listing(had.ids) if had.ids and before.rules else ""),
        ("client_ca", declared.client_ca, had.client_ca),
    ):
        if ids and given is None:
            message = (
                f"is required to turn SNI on, or a task that stops half-way would lose the listener's {ids} for good. "
                "Give it; an id will do."
            )
            findings.risk("exposed" if name == "client_ca" else "certificate", declared.place, name, message)


def check_domain_settings(dialect: Dialect, rules: list[DeclaredRule], findings: Findings) -> None:
    """Check that the rules of a domain agree on its settings, and that only one domain is the default."""
    first: dict[tuple[str, str], DeclaredRule] = {}
    default: DeclaredRule | None = None
    for rule in (rule for rule in rules if rule.present):
        for name, value in dialect.per_domain(rule.settings).items():
            earlier = first.setdefault((rule.key.domain, name), rule)
            if earlier.settings[name] != value:
                other = f"{earlier.place.describe()} has {shown(earlier.settings[name])}"
                findings.error(rule.place, name, f"belongs to the whole domain, and {other}. Give one value.")
        if rule.settings.get("default_domain"):
            default = default or rule
            if default.key.domain != rule.key.domain:
                other = f"{default.place.describe()} names {default.key.domain}"
                message = f"a listener has one default domain, and {other}. Keep one."
                findings.error(rule.place, "default_domain", message)


def check_shared_rules(
    listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
) -> None:
    """Check that a rule with several domains is declared under its first, and is deleted only if absent under all."""
    by_key = {rule.key: rule for rule in declared}
    for key, rule in listener.rules.items():
        unnamed = [name.domain for name in rule.other_keys if name not in by_key]
        if unnamed and key not in outcome and not is_parked(key):
            message = f"{key} cannot be deleted: it also serves {listing(unnamed)}. Declare it absent there too."
            findings.error(by_key[key].place if key in by_key else TASK, (), message)
    for other, key in first_keys(listener, declared).items():
        stays = key in outcome and (key not in listener.rules or other in outcome[key].other_keys)
        if by_key[other].present or stays:
            way_out = f"Declare it under {key.domain}, and here alike or not at all. Or split it in the console."
            findings.error(by_key[other].place, "domain", f"{other} is one rule with {key}. {way_out}")


def spread_domain_settings(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
) -> None:
    """Give every rule of the outcome the values that its domain will have."""
    live = {key.domain: dialect.per_domain(rule.settings) for key, rule in listener.rules.items()}
    wanted: dict[str, Settings] = defaultdict(dict)
    for rule in (rule for rule in declared if rule.present):
        wanted[rule.key.domain] |= dialect.per_domain(rule.settings)
        _check_needs_https(listener, rule, findings)
    _serve_grpc(listener, declared, outcome, wanted, findings)
    default = _default_domain(live, wanted, list(dict.fromkeys(key.domain for key in outcome)), findings)
    names = further_names(listener)
    for key, planned in outcome.items():
        if not planned.ids and names.get(key.domain):
            planned = outcome[key] = replace(planned, facts={"other_domains": names[key.domain], "served_by": None})
        shared = live.get(key.domain, {}) | wanted.get(key.domain, {}) | {"default_domain": key.domain == default}
        if shared != dialect.per_domain(planned.settings):
            outcome[key] = replace(planned, settings=dialect.in_order(planned.settings | shared))


def _serve_grpc(
    listener: Listener,
    declared: list[DeclaredRule],
    outcome: dict[Key, Rule],
    wanted: dict[str, Settings],
    findings: Findings,
) -> None:
    """Give the domain of a gRPC rule HTTP/2, and a new rule on a listener with h2c the only protocol that it takes."""
    places = {rule.key.domain: rule.place for rule in declared}
    for key, planned in outcome.items():
        old = listener.rules[key].settings if key in listener.rules else {}
        if "h2c" in listener.facts and not (planned.ids or _is_grpc(planned.settings)):
            outcome[key] = replace(planned, settings=planned.settings | {"backend_protocol": "GRPC"})
        elif listener.ref.protocol == "https" and _is_grpc(planned.settings) and key.domain in places:
            if not _is_grpc(old):
                wanted[key.domain].setdefault("http2", True)
            if wanted[key.domain].get("http2") is False and (old.get("http2") or not _is_grpc(old)):
                message = f"is false, but {key} is gRPC, whose clients need HTTP/2. Set it to true for the domain."
                findings.error(places[key.domain], "http2", message)


def _default_domain(
    live: dict[str, Settings], wanted: dict[str, Settings], staying: list[str], findings: Findings
) -> str | None:
    """Return the domain that will be the default. Records an error if the service would have to pick one."""
    current = next((domain for domain, shared in live.items() if shared.get("default_domain")), None)
    named = [domain for domain, shared in wanted.items() if shared.get("default_domain")]
    # On an empty listener, the service makes the first domain the default.
    candidates = [domain for domain in staying if domain == current or not live]
    eligible = [domain for domain in candidates if wanted.get(domain, {}).get("default_domain") is not False]
    if staying and not (named or eligible) and (current or not live):
        loss = f"{current} would stop being the default domain" if current else "the listener needs a default domain"
        way_out = "Give the domain that should take unknown hosts default_domain: true"
        message = f"{loss}, and no successor is declared. {way_out}; the service would pick one itself."
        findings.error(TASK, "default_domain", message)
    return next(iter(named or eligible), None)


def _check_needs_https(listener: Listener, rule: DeclaredRule, findings: Findings) -> None:
    """Refuse settings that need HTTPS or SNI on a listener without it."""
    live = listener.rules[rule.key].settings if rule.key in listener.rules else {}
    new = {name: value for name, value in rule.settings.items() if value != live.get(name)}
    if "h2c" in listener.facts and new.pop("backend_protocol", None) and (live or not _is_grpc(rule.settings)):
        message = f"must be GRPC or GRPCS, and cannot change, since {listener.ref} has h2c on. Leave it out."
        findings.error(rule.place, "backend_protocol", message)
    if listener.ref.protocol != "https":
        if new.get("health_type") == "HTTPS":
            findings.error(rule.place, "health_type", f"cannot be HTTPS, since {listener.ref} is HTTP. Leave it out.")
        for name, plain in (("backend_protocol", "HTTP"), ("http2", False), ("quic", False), ("certificate_id", None)):
            if new.get(name, plain) != plain:
                findings.error(rule.place, name, f"needs an HTTPS listener, and {listener.ref} is HTTP. Leave it out.")
    elif "certificate_id" in new and listener.facts.get("sni") is False:
        message = f"needs SNI, which {listener.ref} has off. Set the certificate on the listener, and leave this out."
        findings.error(rule.place, "certificate_id", message)


def group_has_settings(rule: Rule | None) -> bool:
    return bool(rule and rule.wire and rule.wire.group_has_settings)


def check_group_settings(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], findings: Findings
) -> None:
    """Refuse a change to a setting that a target group holds. Its live value may be declared, so an export is valid."""
    for rule in declared:
        live = listener.rules.get(rule.key)
        if live is None or not rule.present or not group_has_settings(live):
            continue
        for name, value in dialect.merge(rule.key, live, rule.settings).items():
            if name in rule.settings and not dialect.setting[name].per_domain and value != live.settings.get(name):
                message = f"belongs to the target group of {rule.key}. Change it there, and leave it out here."
                findings.error(rule.place, name, message)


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


# As health_type: probe by the protocol that the backends speak.
AUTO = "auto"


def check_type_of(settings: Settings) -> str:
    """Return the kind of check that goes with a rule's backend protocol."""
    return str(settings.get("backend_protocol", "HTTP")).replace("GRPCS", "GRPC")


def _is_grpc(settings: Settings) -> bool:
    return check_type_of(settings) == "GRPC"


def canonical_check(settings: Settings, rule: Settings) -> Settings:
    """Return some of a rule's settings with one spelling of its check's type, and gRPC's codes only where they count."""
    if settings.get("health_type") == check_type_of(rule):
        settings = settings | {"health_type": AUTO}
    if "health_grpc_codes" in settings and not (_is_grpc(rule) or rule.get("health_type") == "GRPC"):
        settings = {name: value for name, value in settings.items() if name != "health_grpc_codes"}
    return settings


def _grpc_codes_grammar(codes: str) -> str | None:
    if re.fullmatch("[0-9]{1,2}(-[0-9]{1,2}|(,[0-9]{1,2})*)", codes):
        return None
    return f"{shown(codes)} must be a code from 0 to 99, a list such as '0,12', or a range such as '0-99'."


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
        Setting("health_type", Choice(AUTO, "HTTP", "HTTPS", "GRPC", "TCP"), needs="health_check", neutral=AUTO),
        Setting("health_port", Integer((0, 65535)), needs="health_check"),
        Setting("health_source", Choice("vip", "reserved_range"), needs="health_check", neutral="vip"),
        Setting("health_grpc_codes", Text(), grammar=_grpc_codes_grammar, needs="health_check", neutral="12"),
        Setting("backend_protocol", _PROTOCOLS, on_create="HTTP", neutral="HTTP", essential=True),
        Setting("default_domain", Boolean(), per_domain=True, routes=True),
        Setting("http2", Boolean(), per_domain=True),
        Setting("quic", Boolean(), per_domain=True),
        Setting("certificate_id", Text(), per_domain=True),
        Setting("client_ca", OrFalse(CLIENT_CA), per_domain=True, essential=True),
    )
    listener_settings = LISTENER_SETTINGS
    certificates_bound = "per algorithm"
    quotas = (Quota("rules", 50, "rule", "listener"),)
    backends_quota = Quota("backends", 100, "backend", "rule")
    quotas_are_fixed = False
    rules_redirect = True
    renames_domains = True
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

    def check_declared(self, rules: list[DeclaredRule], findings: Findings) -> None:
        check_domain_settings(self, rules, findings)

    def new_listener(self, listener: Listener) -> Listener:
        if listener.ref.port:
            return replace(listener, facts={"sni": False})
        # Offline it is not known what kind of listener the rules are for, so it is the kind that allows most.
        return replace(listener, ref=listener.ref._replace(protocol="https"), facts={"sni": None})

    def check_listener(self, declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
        check_sni(declared, before, after, findings)

    def check_owner(self, listener: Listener, findings: Findings) -> None:
        ref = listener.ref
        if listener.exists and ref.name in _TKE_LISTENERS:
            message = (
                f"{ref} belongs to a TKE cluster, whose controller overwrites what others change there. "
                "Make the change in the cluster, or name another listener."
            )
            findings.risk("foreign", TASK, "listener", message)
        elif tags := ref.balancer.foreign_tags:
            # Only a warning, since a tag can outlive the Ingress or Service.
            message = (
                f"{ref.balancer.id} has tags of a TKE cluster ({listing(tags)}), which may overwrite this change "
                "or delete the load balancer. If no cluster uses it any more, remove the tags."
            )
            findings.warn(TASK, "load_balancer", message)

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
        declared = canonical_check(declared, (before.settings if before else {}) | declared)
        merged = super().merge(key, before, declared)
        return canonical_check(merged, merged)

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

    def settings_of_closed(self, key: Key) -> Settings:
        return {} if tencent.host_shape(key.domain).kind is HostKind.EXACT else {"health_check": False}

    def default_domain_hosts(self, listener: Listener) -> Collection[str] | None:
        default = next((key.domain for key, rule in listener.rules.items() if rule.settings.get("default_domain")), "")
        if default == _NAMELESS_DEFAULT:
            return None
        bare = default.removeprefix("*.").removeprefix("www.")
        return (bare, f"www.{bare}")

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
        if settings.get("client_ca") is False and rule.wire and not rule.wire.beside_mutual_tls:
            del settings["client_ca"]  # there is no CA that the domain could inherit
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
