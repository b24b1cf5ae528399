# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the settings of a UCloud rule's actions: a fixed response, changed headers, and CORS."""

from __future__ import annotations

import re
from typing import Any

from ..._config.values import Boolean, Choice, Integer, ListOf, Record, SetOf, Text
from ..._model.problems import shown
from ..._model.rules import Settings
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
        fields = super().parse(value)
        if len(fields) != 2:
            raise BadValueError("needs exactly one of value, from_header and system.")
        return fields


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
    "insert_headers",
    ListOf(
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
