# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Grammar, ranges and quotas. Where the pages of the vendor differ, what any of them allows passes."""

from __future__ import annotations

import re

from ..addresses import is_ip
from ..refusals import Refused
from ..wire import Fields
from .model import COLOCATED, SERVER, VM_IP

MAX_DOMAINS, MAX_PATHS, MAX_BACKENDS, MAX_LENGTH = 50, 100, 255, 80

HOST = r"[A-Za-z0-9.-]+"
PLAIN_PATH = r"[A-Za-z0-9.?%#&=_/-]+"
REGEX = r"""(?:(?!["';`~{}])[!-~])+"""
DOMAIN = rf"{HOST}|\*{HOST}|{HOST}\*|~{REGEX}|_"
URL = rf"(?:\^~)?{PLAIN_PATH}|~\*{REGEX}|~(?!\*){REGEX}"
RANGES = {
    "SessionExpire": (30, 3600),
    "HealthSwitch": (0, 1),
    "IntervalTime": (5, 300),
    "HealthNum": (2, 10),
    "UnhealthNum": (2, 10),
    "HttpCode": (0, 31),
    "Port": (1, 65535),
    "Weight": (0, 100),
    "BindType": (SERVER, COLOCATED),
}


def check_domain(domain: str) -> None:
    _check_text(domain, DOMAIN, "bad_domain", "domain")


def check_url(url: str) -> None:
    _check_text(url, URL, "bad_url", "path")


def check_ranges(values: Fields) -> None:
    for name, (low, high) in RANGES.items():
        if name in values and not low <= values[name] <= high and (name, values[name]) != ("SessionExpire", 0):
            raise Refused("invalid_parameter", f"{name} must be from {low} to {high}, not {values[name]}")


def check_settings(settings: Fields, domain: str, version: int) -> None:
    check_ranges(settings)
    if settings.get("BalanceMode", "wrr") not in ("wrr", "ip_hash"):
        raise Refused("invalid_parameter", "BalanceMode must be wrr or ip_hash")
    if path := settings.get("HttpCheckPath"):
        _check_text(path, PLAIN_PATH, "invalid_parameter", "check path")
    if probed := settings.get("HttpCheckDomain"):
        _check_text(probed, HOST, "invalid_parameter", "check domain")
        if not _may_probe(domain.lower(), probed.lower(), version):
            raise Refused("check_domain", f"the check domain {probed} does not match {domain}")


def check_host(bind_type: int, host: str) -> None:
    if bind_type == VM_IP:
        if not is_ip(host):
            raise Refused("no_ip", f"{host!r} is not an IP address")
    elif not host.startswith(("cpm-", "tcpm-")):
        raise Refused("no_host", f"there is no server {host!r}; any id that starts with cpm- or tcpm- exists")


def _may_probe(domain: str, probed: str, version: int) -> bool:
    if re.fullmatch(HOST, domain):
        return probed == domain
    # API 3.0 leaves the choice free here, and the sandbox does not run nginx's regular expressions.
    if version == 3 or domain == "_" or domain.startswith("~"):
        return True
    return probed.endswith(domain[1:]) if domain.startswith("*") else probed.startswith(domain[:-1])


def _check_text(text: str, pattern: str, cause: str, what: str) -> None:
    if len(text) > MAX_LENGTH or not re.fullmatch(pattern, text):
        raise Refused(cause, f"{text!r} is not a valid {what}")
