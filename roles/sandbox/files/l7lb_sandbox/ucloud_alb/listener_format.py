# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A listener's own settings: in a seed, as parameters, and as a read shows them."""

from __future__ import annotations

import re
from dataclasses import replace

from ..inputs import SandboxError, one_of, texts, typed
from ..wire import Fields
from .grammar import LETTERS, among, needed, require, within
from .model import SCHEDULERS, Listener

# The fields of HealthCheckConfig that hold a plain value: the seed's name for each, and its type.
PROBE = {
    "Type": ("health_type", str),
    "Path": ("health_path", str),
    "Domain": ("health_domain", str),
    "Method": ("health_method", str),
    "Interval": ("health_interval", int),
    "TimeOut": ("health_timeout", int),
    "UpCounts": ("healthy_threshold", int),
    "DownCounts": ("unhealthy_threshold", int),
    "Port": ("health_port", int),
    "HTTPVersion": ("health_http_version", str),
}
# Likewise for the listener's own plain fields, each with what it reads as until it is set.
PLAIN: dict[str, tuple[str, object]] = {
    "TargetProtocol": ("backend_protocol", "HTTP"),
    "SecurityPolicyId": ("tls_policy", "Default"),
    "IdleTimeout": ("idle_timeout", 60),
    "CompressionEnabled": ("compression", False),
    "Remark": ("remark", ""),
}
_UNSET = dict(PLAIN.values())
SETTING_KINDS: dict[str, type] = {
    **{name: type(unset) for name, unset in _UNSET.items()},
    "http2": bool,
    "redirect_port": int,
    "sticky_sessions": bool,
    "sticky_cookie": str,
    "health_codes": list,
    **dict(PROBE.values()),
}
SEED_KEYS = ("scheduler", "health_check", "certificates", *SETTING_KINDS)


def with_seed(listener: Listener, given: Fields, where: str) -> Listener:
    """A copy with what a seed or an edit gives. The rest stays."""
    settings = dict(listener.settings)
    for name, kind in SETTING_KINDS.items():
        if name in given:
            is_off = name == "redirect_port" and given[name] is False
            settings[name] = None if is_off else typed(given[name], kind, f"{where}.{name}")
    texts(settings.get("health_codes", []), f"{where}.health_codes")
    ids = texts(given.get("certificates", listener.certificates), f"{where}.certificates")
    for name, value, protocol in (
        ("certificates", ids, "https"),
        ("redirect_port", settings.get("redirect_port"), "http"),
    ):
        if value and listener.protocol != protocol:
            raise SandboxError(f"{where}.{name} needs the protocol {protocol}")
    return replace(
        listener,
        scheduler=one_of(given.get("scheduler", listener.scheduler), SCHEDULERS, f"{where}.scheduler"),
        health_check=typed(given.get("health_check", listener.health_check), bool, f"{where}.health_check"),
        settings=_those_set(settings),
        default_certificate=ids[0] if ids else "",
        extra_certificates=ids[1:],
    )


def with_params(listener: Listener, params: Fields, keeps_nested: bool) -> Listener:
    """A copy with a call's settings. Unless 'keeps_nested', a nested object resets the fields that it omits."""
    settings, health_check = dict(listener.settings), listener.health_check
    if "Name" in params:
        require(re.fullmatch(rf"[{LETTERS}_.-]{{1,255}}", params["Name"]), "Name", "it breaks the grammar")
    https_only = dict.fromkeys(("HTTP2Enabled", "Certificates", "SecurityPolicyId"), "https")
    for name, protocol in (https_only | {"RedirectEnabled": "http"}).items():
        require(name not in params or listener.protocol == protocol, name, f"it is for {protocol.upper()} only")
    settings["http2"] = params.get("HTTP2Enabled", settings.get("http2"))
    settings |= {name: params[field] for field, (name, _unset) in PLAIN.items() if field in params}
    # The vendor's SDK gives this default for an update too.
    backend_protocol = params.get("TargetProtocol", "HTTP")
    settings["backend_protocol"] = among(backend_protocol, ("HTTP", "HTTPS", "GRPC"), "TargetProtocol")
    within(params.get("IdleTimeout", 60), 1, 86400, "IdleTimeout")
    if "RedirectPort" in params:
        needed(params, "RedirectEnabled")
    if "RedirectEnabled" in params:
        port = within(params.get("RedirectPort", 443), 1, 65535, "RedirectPort")
        settings["redirect_port"] = params["RedirectEnabled"] and port
    if "StickinessConfig" in params:
        sent = params["StickinessConfig"]
        require(sent.get("Enabled") or "Type" not in sent, "StickinessConfig.Type", "it needs Enabled")
        settings |= _stickiness((_show_stickiness(listener) if keeps_nested else {}) | params["StickinessConfig"])
    if "HealthCheckConfig" in params:
        config = (_show_probe(listener) if keeps_nested else {}) | params["HealthCheckConfig"]
        settings |= _probe(config)
        health_check = config.get("Enabled", True)
    return replace(
        listener,
        name=params.get("Name", listener.name),
        scheduler=among(params.get("Scheduler", listener.scheduler), SCHEDULERS, "Scheduler"),
        health_check=health_check,
        settings=_those_set(settings),
    )


def show_settings(listener: Listener) -> Fields:
    redirect_port = listener.settings.get("redirect_port")
    return {
        "Scheduler": listener.scheduler,
        **{field: listener.settings.get(name, unset) for field, (name, unset) in PLAIN.items()},
        "HTTP2Enabled": listener.settings.get("http2", False),
        "RedirectEnabled": bool(redirect_port),
        "RedirectPort": redirect_port or 443,
        "StickinessConfig": _show_stickiness(listener),
        "HealthCheckConfig": _show_probe(listener),
    }


def _those_set(settings: Fields) -> Fields:
    return {name: settings[name] for name in SETTING_KINDS if settings.get(name) and settings[name] != _UNSET.get(name)}


def _stickiness(config: Fields) -> Fields:
    kind = among(config.get("Type", "ServerInsert"), ("ServerInsert", "UserDefined"), "StickinessConfig.Type")
    if kind == "UserDefined":
        needed(config, "CookieName")
        within(len(config["CookieName"]), 1, 255, "StickinessConfig.CookieName")
    return {"sticky_sessions": config.get("Enabled"), "sticky_cookie": kind == "UserDefined" and config["CookieName"]}


def _probe(config: Fields) -> Fields:
    among(config.get("Type", "Port"), ("Port", "HTTP", "GRPC"), "HealthCheckConfig.Type")
    among(config.get("Method", "HEAD"), ("GET", "HEAD"), "HealthCheckConfig.Method")
    if "TimeOut" in config and "Interval" in config:
        require(config["TimeOut"] < config["Interval"], "HealthCheckConfig.TimeOut", "it must be less than Interval")
    codes = config["ResponseCode"].split(",") if config.get("ResponseCode") else []
    for code in codes:
        require(re.fullmatch("[1-5]xx|[0-9]+", code), "HealthCheckConfig.ResponseCode", f"{code!r} is no code")
    return {name: config.get(field) for field, (name, _kind) in PROBE.items()} | {"health_codes": codes}


def _show_stickiness(listener: Listener) -> Fields:
    cookie = listener.settings.get("sticky_cookie")
    kind = {"Type": "UserDefined", "CookieName": cookie} if cookie else {"Type": "ServerInsert"}
    return {"Enabled": listener.settings.get("sticky_sessions", False), **kind}


def _show_probe(listener: Listener) -> Fields:
    settings = listener.settings
    config = {field: settings[name] for field, (name, _kind) in PROBE.items() if name in settings}
    if "health_codes" in settings:
        config["ResponseCode"] = ",".join(settings["health_codes"])
    return {"Enabled": listener.health_check, "Type": "Port", **config}
