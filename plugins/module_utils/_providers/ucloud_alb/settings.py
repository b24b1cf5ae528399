# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines and checks the settings of UCloud's rule actions and listeners."""

from __future__ import annotations

import re
from typing import Any

from ..._config.rules import PORT
from ..._config.values import (
    CODE_CLASSES,
    Boolean,
    Choice,
    Integer,
    ListOf,
    Record,
    SetOf,
    Text,
    Unread,
    forbidden_characters,
    is_false,
)
from ..._model.listeners import Listener
from ..._model.problems import Findings, Place, counted, listing, shown
from ..._model.rules import Settings, count_serving
from ..._model.secret_values import HEADERS, MASK, secrets_in
from ..._model.settings import BadValueError, Setting

CORS_LISTS = ("allow_headers", "expose_headers", "allow_methods")

_RESERVED_HEADERS = re.compile(
    "authority|connection|content-length|cookie|host|keep-alive|remoteip|te|transfer-encoding|ucloud-alb-trace|upgrade|"
    "x-forwarded-(for|proto|srcport)|x-real-ip"
)
_PLAIN_TEXT = re.compile(r"[ -#%-~]*")
_ORIGIN = re.compile(r"https?://(?:\*\.)?[A-Za-z0-9-]+(?:\.[A-Za-z0-9-]+)*(?::([1-9][0-9]{0,4}))?")
_CORS_HEADER = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_-]{0,30}[A-Za-z0-9])?")


class _Action(Record):
    """An action that a rule has once or not at all. The empty mapping says "not at all"."""

    def parse(self, value: Any) -> Settings:
        if value == {}:
            return {}
        return {name: item for name, item in super().parse(value).items() if item != ""}


class _Header(Record):
    """A header to insert: its name, and one source of its value."""

    def parse(self, value: Any) -> Settings:
        # No message quotes the entry or its value, which may be a secret.
        if not isinstance(value, dict):
            raise BadValueError("must be a mapping, such as {name: X-Tier, value: gold}.")
        if any(secrets_in(value)) and not Text().accepts(value["value"]):
            raise BadValueError(faults=[(("value",), "must be text, with no line break or control character.")])
        fields = super().parse(value)
        if fields.get("value", "").startswith(MASK):
            message = (
                "is the mask that results show for a secret. Give the real value, as an info module's config has it."
            )
            raise BadValueError(faults=[(("value",), message)])
        if len(fields) != 2:
            raise BadValueError("needs exactly one of value, from_header and system.")
        return fields


class _Headers(ListOf):
    """The headers to insert. What is given in place of the list is not quoted, since it may hold a secret."""

    def parse(self, value: Any) -> list[Any]:
        if not isinstance(value, list):
            raise BadValueError("must be a list, such as [{name: X-Tier, value: gold}].")
        return super().parse(value)


def _fixed_response_grammar(response: Settings) -> str | None:
    body = response.get("body", "")
    if len(body) > 1024 or not _PLAIN_TEXT.fullmatch(body):
        return f"the body {shown(body)} must be up to 1024 printable ASCII characters, without '$'."
    return None


def _headers_grammar(headers: list[Settings]) -> str | None:
    faults = []
    seen = set()
    for header in headers:
        name, value = header["name"], header.get("value", "x")
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
            faults.append(f"the name {shown(name)} must be up to 40 letters, digits, '_' and '-'.")
        if _RESERVED_HEADERS.fullmatch(name.lower()):
            faults.append(f"{shown(name)} is reserved by the balancer. Use another name.")
        if name.lower() in seen:
            faults.append(f"{shown(name)} is inserted twice. Keep one.")
        seen.add(name.lower())
        if len(value) > 128 or not _PLAIN_TEXT.fullmatch(value):
            faults.append(f"the value of {shown(name)} must be up to 128 printable ASCII characters, without '$'.")
        if not re.fullmatch(r"[a-z0-9_-]{1,128}", header.get("from_header", "x")):
            faults.append(f"from_header of {shown(name)} must be up to 128 letters, digits, '_' and '-'.")
    return " ".join(faults) or None


def _cors_grammar(cors: Settings) -> str | None:
    faults = []
    origins = cors.get("allow_origins", [])
    if origins != ["*"] and (len(origins) > 5 or not all(map(_is_origin, origins))):
        faults.append("allow_origins must be '*' alone, or up to 5 such as https://*.example.com:8443, with no path.")
    for name in ("allow_headers", "expose_headers"):
        headers = cors.get(name, [])
        if headers != ["*"] and (len(headers) > 20 or not all(map(_CORS_HEADER.fullmatch, headers))):
            faults.append(f"{name} must be '*' alone, or up to 20 names of up to 32 letters, digits and inner - or _.")
    return " ".join(faults) or None


def _is_origin(text: str) -> bool:
    origin = _ORIGIN.fullmatch(text)
    return origin is not None and int(origin[1] or 0) <= 65535


FIXED_RESPONSE = Setting(
    "fixed_response",
    _Action(Setting("status", Integer((200, 299), (400, 599)), required=True), Setting("body", Text(verbatim=True))),
    on_create={},
    grammar=_fixed_response_grammar,
    essential=True,
)
INSERT_HEADERS = Setting(
    HEADERS,
    _Headers(
        _Header(
            Setting("name", Text(), required=True),
            Setting("value", Text()),
            Setting("from_header", Text(str.lower)),
            Setting("system", Choice("ClientSrcIp", "ClientSrcPort", "Protocol", "RuleID", "ALBID", "ALBPort")),
        )
    ),
    on_create=[],
    grammar=_headers_grammar,
)
REMOVE_HEADERS = Setting(
    "remove_headers",
    SetOf(Choice("X-Real-IP", "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-SrcPort")),
    on_create=[],
)
CORS = Setting(
    "cors",
    _Action(
        Setting("allow_origins", SetOf(Text(), may_be_empty=False), required=True),
        Setting("allow_headers", SetOf(Text())),
        Setting("expose_headers", SetOf(Text())),
        Setting("allow_methods", SetOf(Choice("GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH"))),
        Setting("allow_credentials", Boolean()),
        Setting("max_age", Integer((-1, 172800))),
    ),
    on_create={},
    grammar=_cors_grammar,
)


WEIGHTED = "WeightRoundrobin"
# The settings that bear on rules, and so are a listener's facts too, as the service gives them to a new listener.
DEFAULT_FACTS: Settings = {"scheduler": "Roundrobin", "health_check": True, "sticky_sessions": False}

_MAX_NAME_LENGTH = 255
_HTTP_PROBE = ("health_path", "health_domain", "health_method", "health_codes")
_GRPC_CODES = tuple(map(str, range(17)))


class _Code(Choice):
    """A class of HTTP status, or a gRPC status, which may be given as a number."""

    def parse(self, value: Any) -> str:
        return super().parse(str(value) if isinstance(value, int) else value)


class _PortOrFalse(Unread):
    """A port, or false for none."""

    def parse(self, value: Any) -> Any:
        if PORT.accepts(value):
            return PORT.parse(value)
        if is_false(value):
            return False
        raise BadValueError(f"must be the port of an HTTPS listener, or false, not {shown(value)}.")


def _name_fault(name: str) -> str | None:
    if len(name) > _MAX_NAME_LENGTH:
        return f"has {len(name)} characters. Shorten it to {_MAX_NAME_LENGTH}."
    found = forbidden_characters("".join(char for char in name if not char.isalnum()), "-_.")
    return f"{shown(name)} contains {found}. Use letters, digits and - _ ." if found else None


def _path_fault(path: str) -> str | None:
    return None if path.startswith("/") else f"{shown(path)} must start with '/'."


# The vendor publishes no ranges for the timers and thresholds, so the service judges them.
_POSITIVE = Integer((1, 86400))
LISTENER_SETTINGS = (
    Setting("name", Text(), grammar=_name_fault),
    Setting("http2", Boolean(), protocol="https"),
    Setting("tls_policy", Text(), protocol="https", neutral="Default"),
    Setting("backend_protocol", Choice("HTTP", "HTTPS", "GRPC"), neutral="HTTP"),
    Setting("idle_timeout", _POSITIVE, neutral=60),
    Setting("compression", Boolean()),
    Setting("redirect_port", _PortOrFalse(), protocol="http"),
    Setting("scheduler", Choice("Roundrobin", WEIGHTED, "Source", "Leastconn", "Backup"), neutral="Roundrobin"),
    Setting("sticky_sessions", Boolean()),
    Setting("sticky_cookie", Text(verbatim=True), needs="sticky_sessions"),
    Setting("health_check", Boolean()),
    Setting("health_type", Choice("Port", "HTTP", "GRPC"), needs="health_check", neutral="Port"),
    Setting("health_path", Text(), grammar=_path_fault, needs="health_check"),
    Setting("health_domain", Text(str.lower), needs="health_check"),
    Setting("health_method", Choice("HEAD", "GET"), needs="health_check"),
    Setting("health_codes", SetOf(_Code(*CODE_CLASSES, *_GRPC_CODES), may_be_empty=False), needs="health_check"),
    Setting("health_interval", _POSITIVE, needs="health_check"),
    Setting("health_timeout", _POSITIVE, needs="health_check"),
    Setting("healthy_threshold", _POSITIVE, needs="health_check"),
    Setting("unhealthy_threshold", _POSITIVE, needs="health_check"),
)


def check_listener_settings(before: Listener, after: Listener, place: Place, findings: Findings) -> None:
    """Check the settings that change. The others are not judged, so a listener can always be declared as it is."""
    changed = {name: value for name, value in after.settings.items() if before.settings.get(name) != value}
    if changed.get("redirect_port") and after.ref.protocol == "http":
        _check_redirect(after, place, findings)
    if "scheduler" in changed and before.settings.get("scheduler") == WEIGHTED:
        _check_weights_count(after, place, findings)
    _check_probe(after, changed, place, findings)


def _check_redirect(listener: Listener, place: Place, findings: Findings) -> None:
    port = listener.settings["redirect_port"]
    if listener.other_ports.get(port) != "https":
        message = f"is {port}, but the load balancer has no HTTPS listener on that port. Create it first."
        findings.error(place, "redirect_port", message)
        return
    message = (
        f"redirects every request on port {listener.ref.port}, whatever its rules say, ACME challenges too. "
        f"Serve /.well-known/acme-challenge/ on port {port}, or validate by DNS."
    )
    findings.warn(place, "redirect_port", message)


def _check_weights_count(listener: Listener, place: Place, findings: Findings) -> None:
    uneven = [key for key, rule in listener.rules.items() if len({one.weight for one in rule.backends.values()}) > 1]
    if uneven:
        message = f"{listener.settings['scheduler']} ignores weights, so the uneven ones of {listing(uneven, 5)} would stop counting."
        findings.error(
            place, "scheduler", f"{message} Give each of those rules equal weights first, or keep {WEIGHTED}."
        )


def _check_probe(listener: Listener, changed: Settings, place: Place, findings: Findings) -> None:
    settings = listener.settings
    probe = [one.name for one in LISTENER_SETTINGS if one.needs == "health_check" and one.name in changed]
    timeout, interval = settings.get("health_timeout"), settings.get("health_interval")
    if {"health_timeout", "health_interval"} & changed.keys() and timeout and interval and timeout >= interval:
        findings.error(place, "health_timeout", f"is {timeout}, and must be less than health_interval, {interval}.")
    kind = settings.get("health_type", "Port")
    foreign, example = (CODE_CLASSES, "[0, 12]") if kind == "GRPC" else (_GRPC_CODES, "[2xx, 3xx]")
    wrong = [code for code in settings.get("health_codes", ()) if code in foreign]
    if wrong and kind != "Port" and {"health_type", "health_codes"} & changed.keys():
        message = f"has {listing(wrong)}, which no {kind} probe can get. Give codes such as {example}."
        findings.error(place, "health_codes", message)
    if not listener.facts["health_check"]:
        for name in probe:
            findings.warn(place, name, "has no effect without health_check: true.")
        return
    idle = [name for name in probe if name in _HTTP_PROBE and settings.get("health_type", "Port") == "Port"]
    for name in idle:
        findings.warn(place, name, "has no effect while only the port is probed. Set health_type: HTTP.")
    effective = [name for name in ("health_check", *probe) if name in changed and name not in idle]
    serving = sum(count_serving(rule.backends) > 0 for rule in listener.rules.values())
    if effective and serving:
        message = (
            f"changes the probe of every backend of {counted(serving, 'serving rule')} at once. "
            "Those that fail the new probe stop getting requests."
        )
        findings.warn(place, effective[0], message)
