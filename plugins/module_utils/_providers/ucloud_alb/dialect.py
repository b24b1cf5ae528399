# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the grammar and quotas of UCloud ALB's rules: an optional host, an optional path regex, and actions."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from types import MappingProxyType

from ..._config.values import SPACES, Boolean, Choice, Integer, Text, forbidden_characters
from ..._model.dialect import (
    STICKY_SESSIONS,
    Dialect,
    HostKind,
    HostShape,
    PathKind,
    PathShape,
    Quota,
    RoutingTable,
    Shape,
)
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import Findings, Place, listing, shown
from ..._model.rules import HOST_OPTIONS, Address, Backends, DeclaredRule, Key, Rule, Settings, has_unknown_conditions
from ..._model.settings import BadValueError, Setting, WholeMapping
from ..._routing.patterns import TOKEN, pattern
from ..._routing.request import in_ascii
from .settings import (
    CORS,
    CORS_LISTS,
    DEFAULT_FACTS,
    FIXED_RESPONSE,
    INSERT_HEADERS,
    LISTENER_SETTINGS,
    REMOVE_HEADERS,
    WEIGHTED,
    check_listener_settings,
)

DEFAULT_RULE = Key("_", "")

# A host name, perhaps with a wildcard label and a port: nothing that only a regex would hold.
_NAME = re.compile(r"(\*\.)?[\w.-]+?(\.\*)?(:\d+)?")
_HOST_CHARACTERS = {"regex": ".-_?=~+^*!$:&()[]|", "wildcard": ".-_*:"}
_PATH_CHARACTERS = ".-_/=?^*$!:()[]+|"
_CHINESE = re.compile("[\u4e00-\u9fff]")
# What a plain path may hold, and a regex would not take for itself.
_SPECIAL = re.compile(r"[\\^$.*+()|[{]")
_CLASSES = {"d": "0-9", "w": "A-Za-z0-9_"}
_NO_RULE_REDIRECTS = (
    "UCloud ALB has no redirects on rules. "
    "To send all of an HTTP listener's requests to HTTPS, give the listener redirect_port."
)
_MAX_LENGTH = 255
_FORBIDDEN = 403


def _default_match_mode(domain: str) -> str:
    """Return the match mode of a domain whose rule states none."""
    name = _NAME.fullmatch(domain)
    return "wildcard" if name and (name[1] or name[2]) else "regex"


def _host_shape(domain: str, mode: str) -> HostShape:
    """Return the shape of the hosts that a domain matches in this match mode."""
    if domain in ("", "_"):
        return HostShape(HostKind.DEFAULT if domain else HostKind.ANY, "")
    host = re.sub(r":\d+$", "", in_ascii(domain) if _NAME.fullmatch(domain) else domain)
    if mode == "regex":
        plain = re.fullmatch(r"[\w-]+(\.[\w-]+)*", host)
        return HostShape(HostKind.EXACT, host, sure=False) if plain else HostShape(HostKind.REGEX, host)
    if host.startswith(("*", ".")):
        return HostShape(
            HostKind.LEADING, host.removeprefix("*"), sure=host.startswith((".", "*.")), apex=host[0] == "."
        )
    if host.endswith(("*", ".")):
        return HostShape(HostKind.TRAILING, host.removesuffix("*"), sure=host.endswith((".", ".*")))
    return HostShape(HostKind.EXACT, host)


def _grammar_faults(text: str, characters: str, is_regex: bool) -> list[str]:
    """Return what the service's grammar refuses in a domain or a url."""
    faults = [f"has {len(text)} characters. Shorten it to {_MAX_LENGTH}."] if len(text) > _MAX_LENGTH else []
    if found := forbidden_characters(_CHINESE.sub("", text), characters):
        hint = " There are no escapes: write a dot as [.] and a digit as [0-9]." if "\\" in text else ""
        faults.append(f"contains {found}. Use letters, digits and {' '.join(characters)}.{hint}")
    elif is_regex and pattern(text).syntax_error:
        faults.append(f"is not a valid regex: {pattern(text).syntax_error}.")
    return faults


def _without_escapes(regex: str) -> str:
    """Rewrite a regex without backslashes, as far as that can be done. The validator refuses what is left."""

    def plain(token: str) -> str:
        if token.startswith("[") and len(token) > 1:
            return re.sub(r"\\([dw.])", lambda escape: _CLASSES.get(escape[1], "."), token)
        if len(token) == 2 and token[1] in _CLASSES:
            return f"[{_CLASSES[token[1]]}]"
        if len(token) == 2 and token[1] in "./-_=?*$()+|":
            return token[1] if token[1] in "/-_=" else f"[{token[1]}]"
        return token

    return "".join(map(plain, TOKEN.findall(regex)))


def _one_final_action(given: Settings) -> Settings:
    """Clear the fixed response if backends are given, and the reverse. A rule either forwards or answers."""
    if given.get("fixed_response"):
        return {"backends": {}} | given
    return {"fixed_response": {}} | given if given.get("backends") else given


def _complete_cors(given: Settings, live: Settings) -> Settings:
    if isinstance(given, WholeMapping):
        return given
    blank: Settings = {name: [] for name in CORS_LISTS}
    return blank | live | given


class UcloudAlbDialect(Dialect):
    """UCloud ALB's settings, quotas and grammar."""

    name = "ucloud_alb"
    title = "UCloud ALB"
    settings = (
        Setting("match_mode", Choice("regex", "wildcard"), routes=True),
        Setting("skip_when_empty", Boolean(), on_create=True, routes=True),
        FIXED_RESPONSE,
        INSERT_HEADERS,
        REMOVE_HEADERS,
        CORS,
    )
    backend_settings = (
        Setting("weight", Integer((1, 100))),
        Setting("resource_type", Choice("uhost", "uni", "upm")),
        Setting("subnet_id", Text()),
        Setting("vpc_id", Text()),
    )
    default_weight = 1
    quotas = (Quota("rules", 100, "rule", "load balancer"),)
    backends_quota = Quota("backends", 300, "backend", "load balancer")
    id_names = ("rule_id",)
    listener_settings = LISTENER_SETTINGS
    lacks = (("redirect", _NO_RULE_REDIRECTS),)
    has_mutual_tls = False
    certificates_bound = "by name"
    needs_both_parts = False
    domain_grammar_settings = ("match_mode",)
    listeners_have_targets = True
    drains_by_disabling = True
    deletes_domain_at_once = False
    ranks_paths = False
    catch_all_url = "^/"
    newest_regex_wins = True
    new_listener_settings = MappingProxyType({"scheduler": WEIGHTED})
    closing_settings = MappingProxyType({"fixed_response": {"status": _FORBIDDEN}})
    caveat = (
        "On UCloud ALB, health checks, stickiness and the scheduler belong to the listener, and are not converted. "
        f"Weights count only under {WEIGHTED}."
    )

    def normalise_domain(self, domain: str) -> str:
        domain = domain.strip(SPACES)
        return domain.lower() if _NAME.fullmatch(domain) else domain

    def normalise_url(self, url: str) -> str:
        return url.strip(SPACES)

    def check_domain(self, domain: str, settings: Settings, place: Place, findings: Findings) -> None:
        if domain == "_":
            return
        mode = settings.get("match_mode") or _default_match_mode(domain)
        faults = _grammar_faults(domain, _HOST_CHARACTERS[mode], is_regex=mode == "regex")
        if "_" in (domain[0], domain[-1]):
            faults.append("starts or ends with '_', which the service refuses.")
        if _NAME.fullmatch(domain) and max(map(len, domain.split("."))) > 63:
            faults.append("has a label of more than 63 characters. Shorten it.")
        if mode == "wildcard" and (domain.count("*") > 1 or "*" in re.sub(r":\d+$", "", domain)[1:-1]):
            faults.append("is not a valid wildcard. Use one '*', first or last, or set match_mode: regex.")
        for fault in faults:
            findings.risk("grammar", place, "domain", f"{shown(domain)} {fault}")
        if domain.startswith("~"):
            findings.risk(
                "grammar", place, "domain", f"{shown(domain)} can never match: a regex takes no '~' here. Remove it."
            )

    def check_url(self, url: str, place: Place, option: str, findings: Findings) -> None:
        if url.startswith(("~", "^~", "=")):
            message = f"{shown(url)} starts with a modifier, but url is a bare regex here. Write ^/prefix or ^/exact$."
            findings.risk("grammar", place, option, message)
            return
        for fault in _grammar_faults(url, _PATH_CHARACTERS, is_regex=True):
            findings.risk("grammar", place, option, f"{shown(url)} {fault}")

    def creation_faults(self, key: Key) -> list[tuple[str, str]]:
        if not _NAME.fullmatch(key.domain) and max(map(len, key.domain.split("."))) > 63:
            return [("domain", f"{shown(key.domain)} has more than 63 characters without a dot. Shorten that part.")]
        return []

    def new_listener(self, listener: Listener) -> Listener:
        listener.add(Rule(DEFAULT_RULE, self.merge(DEFAULT_RULE, None, {}), {}))
        listener.facts["scheduler"] = WEIGHTED
        return listener

    def writable_settings(self, listener: Listener, changed: Settings) -> Settings:
        is_sticky = (listener.settings | changed).get("sticky_sessions")
        return {name: value for name, value in changed.items() if is_sticky or name != "sticky_cookie"}

    def with_settings(self, listener: Listener, settings: Settings) -> Listener:
        facts = {name: settings[name] for name in DEFAULT_FACTS if name in settings}
        return replace(super().with_settings(listener, settings), facts=listener.facts | facts)

    def ports_needed(self, settings: Settings) -> set[int]:
        return {settings["redirect_port"]} if settings.get("redirect_port") else set()

    def check_listener(self, declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
        if declared.present:
            check_listener_settings(before, after, declared.place, findings)
            cookie = declared.settings.get("sticky_cookie")
            if cookie and cookie != before.settings.get("sticky_cookie") and not after.settings.get("sticky_sessions"):
                findings.warn(declared.place, "sticky_cookie", "has no effect without sticky_sessions: true.")
        elif declared.force and before.redirected_from:
            message = f"ends the redirects from {listing(before.redirected_from)}, where rules then serve plain HTTP."
            findings.warn(declared.place, "force", message)

    def with_defaults(self, own: Settings, defaults: Settings) -> Settings:
        return _one_final_action(defaults) | _one_final_action(own)

    def backend_fault(self, address: Address, options: Settings) -> str | None:
        foreign = {"resource_type"} if address.option == "ip" else {"subnet_id", "vpc_id"}
        found = sorted(foreign & options.keys())
        return f"has {found[0]}, which does not go with {address.option}. Leave it out." if found else None

    def check_declared(self, rules: list[DeclaredRule], findings: Findings) -> None:
        for rule in (rule for rule in rules if rule.present):
            if rule.key.domain == "_" and rule.key.url:
                message = "cannot go with the domain _, which is the default rule. Leave out domain to match any host."
                findings.error(rule.place, "url", message)
            if rule.backends and rule.settings.get("fixed_response"):
                findings.error(rule.place, "fixed_response", "cannot go with backends: a rule answers or forwards.")

    def complete_settings(self, key: Key, before: Rule | None, settings: Settings) -> Settings:
        settings = dict(settings)
        if settings["cors"]:
            settings["cors"] = _complete_cors(settings["cors"], before.settings["cors"] if before else {})
        if key.domain in ("", "_"):
            settings.pop("match_mode", None)
        else:
            settings.setdefault("match_mode", _default_match_mode(key.domain))
        if key == DEFAULT_RULE and before:
            settings["skip_when_empty"] = before.settings["skip_when_empty"]
        return settings

    def add_service_effects(
        self, listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
    ) -> None:
        for rule in (rule for rule in declared if rule.key == DEFAULT_RULE and rule.present):
            if DEFAULT_RULE not in listener.rules:
                findings.error(rule.place, "domain", "the listener reports no default rule, and none can be created.")
            elif rule.settings.get("skip_when_empty") not in (None, outcome[rule.key].settings["skip_when_empty"]):
                message = "cannot be changed on the default rule, and is left as it is."
                findings.warn(rule.place, "skip_when_empty", message)

    def effective_weights(
        self, listener: Listener, key: Key, backends: Backends, declared: Iterable[Address]
    ) -> tuple[Backends, str]:
        if key == DEFAULT_RULE:
            bound = listener.rules[key].backends if key in listener.rules else {}
            weights = {address: one.weight for address, one in (listener.targets | bound).items()}
            actual = {address: one._replace(weight=weights.get(address, 1)) for address, one in backends.items()}
            differs = any(actual[address] != backends[address] for address in declared)
            reason = (
                "the default rule takes its weights from the listener's pool. Leave them out, or give these backends "
                'to a rule for every host and path: - {url: "^/", backends: [...]}'
            )
            return actual, reason if differs else ""
        scheduler = listener.facts.get("scheduler")
        if scheduler != WEIGHTED and list(declared) and any(backend.weight != 1 for backend in backends.values()):
            return backends, (
                f"the listener's scheduler is {scheduler}, and weights count only under {WEIGHTED}. Set that with the "
                f"listener module, or in a rules file: listener: {{port: {listener.ref.port}, scheduler: {WEIGHTED}}}"
            )
        return backends, ""

    def what_skews_shares(self, listener: Listener, rule: Rule) -> list[str]:
        return [STICKY_SESSIONS] if listener.facts.get("sticky_sessions") else []

    def is_permanent(self, key: Key) -> bool:
        return key == DEFAULT_RULE or has_unknown_conditions(key)

    def answers_itself(self, rule: Rule) -> bool:
        return bool(rule.settings.get("fixed_response"))

    def may_be_closed(self, rule: Rule) -> bool:
        return False

    def is_closed(self, rule: Rule) -> bool:
        return (rule.settings.get("fixed_response") or {}).get("status") == _FORBIDDEN

    def takes_requests(self, rule: Rule) -> bool:
        if has_unknown_conditions(rule.key):
            return False
        skipped = rule.settings.get("skip_when_empty") and not rule.backends and not self.answers_itself(rule)
        return rule.key == DEFAULT_RULE or not skipped

    def routing_signature(self, rule: Rule) -> object:
        return rule.key, rule.settings.get("match_mode"), self.takes_requests(rule)

    def shape(self, rule: Rule) -> Shape:
        host = _host_shape(rule.key.domain, rule.settings.get("match_mode") or _default_match_mode(rule.key.domain))
        return Shape(host, PathShape(PathKind.REGEX, rule.key.url))

    def entry_for_shape(self, shape: Shape, sole_catch_all: bool) -> Settings:
        host, path = shape
        if host.kind is HostKind.DEFAULT and sole_catch_all:
            return {"domain": DEFAULT_RULE.domain}
        wildcards = {HostKind.EXACT: host.text, HostKind.LEADING: f"*{host.text}", HostKind.TRAILING: f"{host.text}*"}
        if path.kind is PathKind.REGEX:
            url = ("(?i)" if path.caseless else "") + _without_escapes(path.text)
        elif "?" in path.text:
            raise BadValueError("is not known to match a '?' as Tencent does. Remove it from the path.")
        else:
            literal = _without_escapes(_SPECIAL.sub(r"\\\g<0>", path.text))
            url = f"^{literal}$" if path.kind is PathKind.EXACT else f"^{literal}"
        regex = _without_escapes(host.text) or ".*"
        return {
            # In brackets, a regex of plain characters is not mistaken for a name.
            "domain": wildcards.get(host.kind) or (f"({regex})" if _NAME.fullmatch(regex) else regex),
            "url": url,
            "match_mode": "wildcard" if host.kind in wildcards else "regex",
            # Elsewhere a rule keeps its requests even while it has no backend.
            "skip_when_empty": False,
        }

    def routing_table(self, rules: Iterable[Rule]) -> RoutingTable:
        shapes = {}
        hosts: dict[str, HostShape] = {}
        for rule in [*filter(self.takes_requests, rules), Rule(DEFAULT_RULE, {}, {})]:
            host, path = self.shape(rule)
            # Rules with the same host form one group, whatever their modes.
            shapes[rule.key] = Shape(hosts.setdefault(rule.key.domain, host), path)
        return RoutingTable(shapes, {})

    def as_input(self, rule: Rule) -> Settings:
        settings = super().as_input(rule)
        if rule.key == DEFAULT_RULE:
            settings.pop("skip_when_empty", None)
        return settings

    def with_backends(self, rule: Rule, entry: Settings, backends: list[Settings]) -> Settings:
        if any(address.option not in HOST_OPTIONS for address in rule.backends):
            return entry
        if rule.key == DEFAULT_RULE:
            backends = [{name: value for name, value in backend.items() if name != "weight"} for backend in backends]
        return entry | {"backends": backends}


UCLOUD_ALB = UcloudAlbDialect()
