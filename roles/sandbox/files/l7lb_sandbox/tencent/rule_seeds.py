# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The settings and backends of a seeded rule."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from ..inputs import SandboxError, mapping, one_of, typed
from ..rules_files import RuleSeed
from ..wire import Fields
from .codes import mask_of

# The vendor's names for the settings, which a rules file may use.
ALIASES = {
    "balanceMode": "balance_mode",
    "sessionExpire": "session_expire",
    "health_switch": "health_check",
    "healthSwitch": "health_check",
    "interval_time": "health_interval",
    "intervalTime": "health_interval",
    "health_num": "healthy_threshold",
    "healthNum": "healthy_threshold",
    "unhealth_num": "unhealthy_threshold",
    "unhealthNum": "unhealthy_threshold",
    "http_code": "health_codes",
    "httpCode": "health_codes",
    "http_check_path": "health_path",
    "httpCheckPath": "health_path",
    "http_check_domain": "health_domain",
    "httpCheckDomain": "health_domain",
}
BACKEND_KEYS = {"instance_id", "ip", "port", "weight", "health"}
CODE_CLASSES = ("1xx", "2xx", "3xx", "4xx", "5xx")
DEFAULT_WEIGHT = 10


class BackendSeed(NamedTuple):
    """A backend as a seed gives it."""

    is_ip: bool
    host: str
    port: int
    weight: int
    colocated: bool


def rule_fields(seed: RuleSeed, known: Collection[str]) -> Fields:
    merged = {ALIASES.get(name, name): value for source in (seed.defaults, seed.own) for name, value in source.items()}
    return mapping(merged, seed.where, known, ("domain", "url"))


def parse_setting(wire_name: str, value: object, default: object, where: str) -> object:
    if wire_name == "HealthSwitch":
        if value not in (0, 1):  # which equal false and true
            raise SandboxError(f"{where} must be true or false, not {value!r:.60}")
        return int(value == 1)
    if wire_name == "HttpCode" and not isinstance(value, int):
        return mask_of([int(one_of(code, CODE_CLASSES, where)[0]) for code in typed(value, list, where)])
    return typed(value, type(default), where)


def parse_backends(rule: Fields, where: str, more_keys: Collection[str] = ()) -> list[BackendSeed]:
    listed = typed(rule.get("backends", []), list, f"{where}.backends")
    backends = [_backend(item, f"{where}.backends[{index}]", more_keys) for index, item in enumerate(listed)]
    if len({(backend.host, backend.port) for backend in backends}) != len(backends):
        raise SandboxError(f"{where}.backends has the same host and port twice")
    return backends


def _backend(value: object, where: str, more_keys: Collection[str]) -> BackendSeed:
    given = mapping(value, where, BACKEND_KEYS.union(more_keys), ["port"])
    if ("ip" in given) == ("instance_id" in given):
        raise SandboxError(f"{where} needs either 'instance_id' or 'ip'")
    name = "ip" if "ip" in given else "instance_id"
    return BackendSeed(
        name == "ip",
        typed(given[name], str, f"{where}.{name}"),
        typed(given["port"], int, f"{where}.port"),
        typed(given.get("weight", DEFAULT_WEIGHT), int, f"{where}.weight"),
        typed(given.get("colocated", False), bool, f"{where}.colocated"),
    )
