# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a UCloud listener's own settings, and checks what a change of them needs or risks."""

from __future__ import annotations

from typing import Any

from ..._config.rules import PORT
from ..._config.values import (
    CODE_CLASSES,
    Boolean,
    Choice,
    Integer,
    SetOf,
    Text,
    Unread,
    forbidden_characters,
    is_false,
)
from ..._model.listeners import Listener
from ..._model.problems import Findings, Place, counted, listing, shown
from ..._model.rules import Settings, count_serving
from ..._model.settings import BadValueError, Setting

WEIGHTED = "WeightRoundrobin"
# The settings that bear on rules, and so are a listener's facts too, as the service gives them to a new listener.
DEFAULT_FACTS: Settings = {"scheduler": "Roundrobin", "health_check": True, "sticky_sessions": False}

_MAX_NAME_LENGTH = 255
_HTTP_PROBE = ("health_path", "health_domain", "health_method", "health_codes")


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
    Setting("redirect_port", _PortOrFalse(), protocol="http"),
    Setting("scheduler", Choice("Roundrobin", WEIGHTED, "Source", "Leastconn", "Backup")),
    Setting("sticky_sessions", Boolean()),
    Setting("sticky_cookie", Text(verbatim=True), needs="sticky_sessions"),
    Setting("health_check", Boolean()),
    Setting("health_type", Choice("Port", "HTTP"), needs="health_check"),
    Setting("health_path", Text(), grammar=_path_fault, needs="health_check"),
    Setting("health_domain", Text(str.lower), needs="health_check"),
    Setting("health_method", Choice("HEAD", "GET"), needs="health_check"),
    Setting("health_codes", SetOf(Choice(*CODE_CLASSES), may_be_empty=False), needs="health_check"),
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
        _warn_of_lost_weights(after, place, findings)
    if changed.get("sticky_cookie") and not after.settings.get("sticky_sessions"):
        findings.warn(place, "sticky_cookie", "has no effect without sticky_sessions: true.")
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


def _warn_of_lost_weights(listener: Listener, place: Place, findings: Findings) -> None:
    uneven = [key for key, rule in listener.rules.items() if len({one.weight for one in rule.backends.values()}) > 1]
    if uneven:
        message = f"{listener.settings['scheduler']} ignores weights, so the uneven ones of {listing(uneven, 5)} stop counting."
        findings.warn(place, "scheduler", message)


def _check_probe(listener: Listener, changed: Settings, place: Place, findings: Findings) -> None:
    settings = listener.settings
    probe = [one.name for one in LISTENER_SETTINGS if one.needs == "health_check" and one.name in changed]
    timeout, interval = settings.get("health_timeout"), settings.get("health_interval")
    if {"health_timeout", "health_interval"} & changed.keys() and timeout and interval and timeout >= interval:
        findings.error(place, "health_timeout", f"is {timeout}, and must be less than health_interval, {interval}.")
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
