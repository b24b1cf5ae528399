# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines what BMLB's and CLB's rules share: nginx-like domains and paths, and the health check's settings."""

from __future__ import annotations

import re
from functools import lru_cache

from ..._config.values import (
    CODE_CLASSES,
    SPACES,
    Boolean,
    Choice,
    CodeMask,
    Integer,
    SetOf,
    Text,
    forbidden_characters,
)
from ..._model.dialect import STICKY_SESSIONS, Dialect, HostKind, HostShape, PathKind, PathShape, Shape
from ..._model.listeners import Listener
from ..._model.problems import Findings, Place, shown
from ..._model.rules import PARKED_PATH, PARKED_ZONE, Key, Rule, Settings, is_parked_domain
from ..._model.settings import BadValueError, Setting
from ..._routing.patterns import pattern
from ..._routing.request import in_ascii

_MODIFIER = re.compile(rf"(=|\^~|~\*|~|)[{SPACES}]*(.*)", re.DOTALL)
_PATH_KINDS = {"=": PathKind.EXACT, "^~": PathKind.FIRM_PREFIX, "~": PathKind.REGEX, "~*": PathKind.REGEX}


@lru_cache(maxsize=1024)
def normalise_domain(domain: str) -> str:
    domain = domain.strip(SPACES)
    if domain.startswith("~"):
        return "~" + domain[1:].lstrip(SPACES)
    name = in_ascii(domain)
    return name.removesuffix(".") or name


def split_url(url: str) -> tuple[str, str]:
    """Split a url into its modifier and the rest."""
    if url.startswith("/"):
        return "", url
    parts = _MODIFIER.fullmatch(url)
    return (parts[1], parts[2]) if parts else ("", url)


@lru_cache(maxsize=1024)
def host_shape(domain: str) -> HostShape:
    """Return the shape of the hosts that a domain matches."""
    if domain == "_":
        return HostShape(HostKind.DEFAULT, "")
    if domain.startswith("~"):
        return HostShape(HostKind.REGEX, domain[1:])
    if domain.startswith(("*", ".")):
        return HostShape(HostKind.LEADING, domain.removeprefix("*"), sure=domain.startswith("*."))
    if domain.endswith("*"):
        return HostShape(HostKind.TRAILING, domain[:-1], sure=domain.endswith(".*"))
    return HostShape(HostKind.EXACT, domain)


def _health(name: str, kind: Integer | Text, *aliases: str, on_create: int | None = None) -> Setting:
    """Build a setting that counts only while the health check is on."""
    return Setting(name, kind, aliases, on_create, needs="health_check")


BALANCE_MODE = Setting("balance_mode", Choice("wrr", "ip_hash"), ("balanceMode",), on_create="wrr", neutral="wrr")
SESSION_EXPIRE = Setting("session_expire", Integer((0, 0), (30, 3600)), ("sessionExpire",), on_create=0)
HEALTH_CHECK = Setting("health_check", Boolean(), ("health_switch", "healthSwitch"), on_create=False)
HEALTH_INTERVAL = _health("health_interval", Integer((5, 300)), "interval_time", "intervalTime")
HEALTHY_THRESHOLD = _health("healthy_threshold", Integer((2, 10)), "health_num", "healthNum", on_create=3)
UNHEALTHY_THRESHOLD = _health("unhealthy_threshold", Integer((2, 10)), "unhealth_num", "unhealthNum", on_create=5)
HTTP_CODE = Setting("http_code", CodeMask((0, 31)), ("httpCode",))
HEALTH_CODES = Setting("health_codes", SetOf(Choice(*CODE_CLASSES)), notations=(HTTP_CODE,), needs="health_check")
HEALTH_PATH = _health("health_path", Text(), "http_check_path", "httpCheckPath")
HEALTH_DOMAIN = _health("health_domain", Text(normalise_domain), "http_check_domain", "httpCheckDomain")


class TencentDialect(Dialect):
    """Normalises and checks nginx-like domains and paths. It is the base of the BMLB and CLB dialects."""

    backend_settings: tuple[Setting, ...] = (Setting("weight", Integer((0, 100))),)
    default_weight = 10
    max_domain_length: int
    max_url_length: int
    # Besides letters and digits.
    domain_characters: str
    path_characters: str

    def normalise_domain(self, domain: str) -> str:
        return normalise_domain(domain)

    def normalise_url(self, url: str) -> str:
        return "".join(split_url(url.strip(SPACES)))

    def shape(self, rule: Rule) -> Shape:
        modifier, text = split_url(rule.key.url)
        path = PathShape(_PATH_KINDS.get(modifier, PathKind.PREFIX), text, caseless=modifier == "~*")
        return Shape(host_shape(rule.key.domain), path)

    def check_domain(self, domain: str, settings: Settings, place: Place, findings: Findings) -> None:
        if is_parked_domain(domain):
            findings.error(place, "domain", f"*{PARKED_ZONE} is reserved for domains that wait for their backends.")
        for fault in self.domain_faults(domain):
            findings.risk("grammar", place, "domain", f"{shown(domain)} {fault}")

    def check_url(self, url: str, place: Place, option: str, findings: Findings) -> None:
        modifier, text = split_url(url)
        if text.startswith(PARKED_PATH):
            findings.error(place, option, f"{PARKED_PATH} is reserved for rules that wait for their backends.")
        for fault in self._url_faults(modifier, text):
            findings.risk("grammar", place, option, f"{shown(url)} {fault}")
        if text[:1] not in ("/", "^", "") and not modifier.startswith("~"):
            message = f"{shown(url)} can never match, since every path starts with '/'. Add one."
            self.report_missing_slash(place, option, message, findings)

    def report_missing_slash(self, place: Place, option: str, message: str, findings: Findings) -> None:
        """Report a plain url without its leading slash, which not every service's grammar forbids."""
        findings.warn(place, option, message)

    def domain_faults(self, domain: str) -> list[str]:
        """Return what the service's grammar refuses in a domain."""
        faults = _too_long(domain, self.max_domain_length)
        if domain.startswith("~"):
            return faults + self._regex_faults(domain[1:])
        for mark, part in (("://", "a scheme"), ("/", "a path"), (":", "a port")):
            if mark in domain:
                way_out = "Give the host name alone: the listener sets scheme and port, and the path goes in url."
                return [*faults, f"contains {part}. {way_out}"]
        if "*" in domain[1:-1] or domain.count("*") > 1 or not domain.strip("*."):
            faults.append("is not a valid wildcard. Use one '*', first or last, as in *.example.com or www.example.*.")
        if ".." in domain or domain.endswith("."):
            faults.append("has an empty label. Remove the extra dot.")
        if found := forbidden_characters(domain, self.domain_characters + "*"):
            allowed = " ".join(self.domain_characters)
            faults.append(f"contains {found}. Use letters, digits and {allowed}, or start a regex with '~'.")
        return faults

    def _url_faults(self, modifier: str, text: str) -> list[str]:
        faults = _too_long(modifier + text, self.max_url_length)
        if modifier.startswith("~"):
            return faults + self._regex_faults(text)
        if not text:
            faults.append("has no path after its modifier. Add one, as in =/healthz.")
        if found := forbidden_characters(text, self.path_characters):
            allowed = " ".join(self.path_characters)
            faults.append(f"contains {found}. Use letters, digits and {allowed}{_notation_advice(text)}")
        return faults

    def _regex_faults(self, text: str) -> list[str]:
        if not text:
            return ["has no pattern after its '~'. Add one."]
        if banned := dict.fromkeys(re.findall(r"""["';`~{}]|[^!-~]""", text)):
            found = ", ".join("a space" if char == " " else shown(char) for char in banned)
            return [f"contains {found}. A regex takes ASCII only, and no space or any of \" ' ; ` ~ {{ }}."]
        syntax = pattern(text).syntax_error
        return [f"is not a valid regex: {syntax}."] if syntax else []

    def merge(self, key: Key, before: Rule | None, declared: Settings) -> Settings:
        merged = super().merge(key, before, declared)
        if _turns_check_on(before, merged) and merged.get("health_codes") == [] and "health_codes" not in declared:
            # While the check is off, an empty list means unset. Sent back, it would let no backend be healthy.
            del merged["health_codes"]
        return merged

    def complete_settings(self, key: Key, before: Rule | None, settings: Settings) -> Settings:
        return self.check_defaults(key) | settings if _turns_check_on(before, settings) else settings

    def check_defaults(self, key: Key) -> Settings:
        """Return the settings that a health check gets by default when it is turned on."""
        plain = host_shape(key.domain).kind is HostKind.EXACT
        return {"health_path": "/"} | ({"health_domain": key.domain} if plain else {})

    def check_written(self, before: Rule | None, after: Rule, place: Place, findings: Findings) -> None:
        if _turns_check_on(before, after.settings) and "health_domain" not in after.settings:
            cause = f"is required to turn the check on, since {shown(after.key.domain)} is not a plain domain."
            way_out = "Give the host name that probes should send, or set health_check: false."
            findings.error(place, "health_domain", f"{cause} {way_out}")

    def what_skews_shares(self, listener: Listener, rule: Rule) -> list[str]:
        reasons = [STICKY_SESSIONS] if rule.settings.get("session_expire") else []
        if rule.settings.get("balance_mode") == "ip_hash":
            reasons.append("ip_hash divides client addresses, not requests, and each step may move clients either way.")
        if rule.settings.get("balance_mode") == "least_conn":
            reasons.append("least_conn divides open connections, so the faster pool gets more than its share.")
        return reasons

    def as_input(self, rule: Rule) -> Settings:
        settings = super().as_input(rule)
        if not settings.get("health_check"):
            # No call clears these, and turning the check on fills them in again: stated or not, it is the same rule.
            for name, value in self.check_defaults(rule.key).items():
                if settings.get(name) == value:
                    del settings[name]
        return settings

    def entry_for_shape(self, shape: Shape, sole_catch_all: bool) -> Settings:
        host, path = shape
        if host.kind is HostKind.ANY:
            raise BadValueError("needs a domain on every rule. Give it one, or one copy for each domain.")
        leading = host.text if not host.sure and host.text.startswith(".") else f"*{host.text}"
        domains = {HostKind.LEADING: leading, HostKind.TRAILING: f"{host.text}*", HostKind.REGEX: f"~{host.text}"}
        modifier = next((mark for mark, kind in _PATH_KINDS.items() if kind is path.kind), "")
        modifier += "*" if path.caseless else ""
        return {"domain": domains.get(host.kind, host.text or "_"), "url": modifier + path.text}


def _notation_advice(path: str) -> str:
    """Return the end of the advice on a plain path that looks like a wildcard or a regex."""
    if prefix := re.fullmatch(r"\^?(/[\w/.-]*?)\.?\*", path):
        return f". A plain url matches every path that starts with it, so write {prefix[1]}."
    if path.startswith("^/"):
        return f". A regex starts with '~', so write ~{path}."
    return ", or start a regex with '~'."


def _turns_check_on(before: Rule | None, settings: Settings) -> bool:
    return bool(settings.get("health_check")) and not (before and before.settings.get("health_check"))


def _too_long(text: str, max_length: int) -> list[str]:
    return [f"has {len(text)} characters. Shorten it to {max_length}."] if len(text) > max_length else []


def plain_path_grammar(characters: str, max_length: int, path: str) -> str | None:
    """Return what is wrong with a health check's path, if anything."""
    if path.startswith("/") and len(path) <= max_length and not forbidden_characters(path, characters):
        return None
    allowed = " ".join(characters)
    return f"{shown(path)} must be a plain path: '/' first, then up to {max_length} letters, digits and {allowed}."


def plain_domain_grammar(characters: str, domain: str) -> str | None:
    """Return what is wrong with a health check's domain, if anything."""
    if len(domain) <= 80 and not forbidden_characters(domain, characters) and all(domain.split(".")):
        return None
    return f"{shown(domain)} must be a plain domain of up to 80 characters: no wildcard, regex, scheme or port."
