# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Grammar and ranges. Where the pages of the vendor differ, what any of them allows passes."""

from __future__ import annotations

import re
from collections.abc import Sized

from ..refusals import Refused
from ..wire import Fields
from .model import Listener

MAX_DOMAIN, MAX_RENAMED_DOMAIN, MAX_URL = 80, 120, 200

HOST = r"[a-z0-9._-]+"
DOMAIN = rf"(?!_){HOST}|\*\.{HOST}|(?!_){HOST}\.\*|~[a-z0-9.?=_+\\^*!$&()\[\]|-]+"
PATH = r"/[A-Za-z0-9._/=?:-]*"
URL = rf"(?:(?:=|\^~) ?)?{PATH}|~(?!\*?\Z)[A-Za-z0-9._/=?^*$:()| \\+\[\]-]+"
RANGES = {
    "SessionExpireTime": (30, 86400),
    "HealthSwitch": (0, 1),
    "IntervalTime": (2, 300),
    "TimeOut": (2, 60),
    "HealthNum": (2, 10),
    "UnHealthNum": (2, 10),
    "HttpCode": (1, 31),
    "SourceIpType": (0, 1),
    "Port": (1, 65535),
    "Weight": (0, 100),
    "Limit": (0, 100),
}
CHOICES = {
    "Scheduler": ("WRR", "LEAST_CONN", "IP_HASH"),
    "ForwardType": ("HTTP", "HTTPS", "GRPC", "GRPCS"),
    "TargetType": ("NODE", "TARGETGROUP", "TARGETGROUP-V2"),
    "HttpCheckMethod": ("HEAD", "GET"),
    "CheckType": ("HTTP", "HTTPS", "GRPC"),
    "SSLMode": ("UNIDIRECTIONAL", "MUTUAL"),
    "SSLVerifyClient": ("ON", "OPTIONAL"),
}


def check_domains(names: list[str], limit: int) -> None:
    for name in names:
        _check_text(name, DOMAIN, limit, "domain")
    if len(set(names)) != len(names):
        raise Refused("repeated", "the same domain is given twice")


def check_url(url: str) -> None:
    _check_text(url, URL, MAX_URL, "path")


def check_size(items: Sized, limit: int, name: str) -> None:
    if len(items) > limit:
        raise Refused("too_long", f"{name} takes at most {limit} items")


def check_values(values: Fields) -> None:
    for name, value in values.items():
        if name in RANGES and (name, value) != ("SessionExpireTime", 0):
            low, high = RANGES[name]
            if not low <= value <= high:
                raise Refused("bad_value", f"{name} must be from {low} to {high}, not {value}")
        if name in CHOICES and value not in CHOICES[name]:
            raise Refused("bad_value", f"{name} must be one of {', '.join(CHOICES[name])}, not {value!r}")


def check_health(sent: Fields, result: Fields, listener: Listener) -> None:
    """`result` holds the settings that the rule would end up with."""
    check_values(sent)
    if sent.get("CheckType") == "HTTPS":
        require_https(listener, "CheckType HTTPS")
    if sent.keys() & {"TimeOut", "IntervalTime"} and result["TimeOut"] >= result["IntervalTime"]:
        raise Refused("bad_value", "TimeOut must be below IntervalTime")
    if "HttpCheckPath" in sent:
        _check_text(sent["HttpCheckPath"], PATH, MAX_URL, "check path")
    probed = result["HttpCheckDomain"]
    if (result["HealthSwitch"] or "HttpCheckDomain" in sent) and ("*" in probed or probed.startswith("~")):
        raise Refused("bad_value", f"HttpCheckDomain {probed} can't be regular expression or wildcards")
    if "HttpCheckDomain" in sent:
        _check_text(probed, HOST, MAX_DOMAIN, "check domain")


def require_https(listener: Listener, what: str) -> None:
    if listener.protocol != "https":
        raise Refused("invalid_parameter", f"{what} is only for HTTPS listeners")


def _check_text(text: str, pattern: str, limit: int, what: str) -> None:
    if not 1 <= len(text) <= limit:
        raise Refused("too_long", f"a {what} has 1 to {limit} characters")
    if not re.fullmatch(pattern, text):
        raise Refused("bad_format", f"{text!r} is not a valid {what}")
