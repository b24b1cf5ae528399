# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes a UCloud listener's settings."""

from __future__ import annotations

from ..._model.certificates import Tls
from ..._model.listeners import Balancer, ListenerRef
from ..._model.rules import Settings
from ..replies import Wire, items
from .settings import DEFAULT_FACTS

_PROBE_FIELDS = {
    "health_type": "Type",
    "health_path": "Path",
    "health_domain": "Domain",
    "health_method": "Method",
    "health_interval": "Interval",
    "health_timeout": "TimeOut",
    "healthy_threshold": "UpCounts",
    "unhealthy_threshold": "DownCounts",
}
# What a write must send back, though no setting stands for it.
_OTHER_PROBE_FIELDS = ("Port", "HTTPVersion")


def decode_ref(balancer: Balancer, wire: Wire) -> ListenerRef:
    # The vendor's field tables and its example spell these differently.
    port = int(wire.get("ListenerPort") or wire["ListenPort"])
    protocol = str(wire.get("ListenerProtocol") or wire.get("ListenProtocol")).lower()
    return ListenerRef(balancer, wire["ListenerId"], wire.get("Name") or "", port, protocol)


def decode_facts(wire: Wire) -> Settings:
    return {
        "scheduler": str(wire.get("Scheduler") or DEFAULT_FACTS["scheduler"]).strip(),
        "health_check": _nested_object(wire, "HealthCheckConfig").get("Enabled") is not False,
        "sticky_sessions": bool(_nested_object(wire, "StickinessConfig").get("Enabled")),
    }


def decode_redirect_port(wire: Wire) -> int:
    """Return the port that a listener redirects to, or False if it does not redirect."""
    return int(wire.get("RedirectPort") or 443) if wire.get("RedirectEnabled") else False


def decode_tls(wire: Wire) -> Tls:
    bound = sorted(items(wire, "Certificates"), key=lambda one: (not one.get("IsDefault"), one["SSLId"]))
    return Tls(tuple(dict.fromkeys(one["SSLId"] for one in bound)))


def decode_listener_settings(wire: Wire) -> Settings:
    sticky, probe = _nested_object(wire, "StickinessConfig"), _nested_object(wire, "HealthCheckConfig")
    settings = {
        "name": wire.get("Name") or "",
        "http2": bool(wire.get("HTTP2Enabled")),
        "redirect_port": decode_redirect_port(wire),
        **decode_facts(wire),
        "sticky_cookie": (sticky.get("CookieName") or "") if sticky.get("Type") == "UserDefined" else "",
        "health_type": "Port",
    }
    settings |= {name: probe[field] for name, field in _PROBE_FIELDS.items() if probe.get(field)}
    if "health_domain" in settings:
        settings["health_domain"] = settings["health_domain"].lower()
    if probe.get("ResponseCode"):
        settings["health_codes"] = sorted(code.strip().lower() for code in probe["ResponseCode"].split(","))
    return settings


def encode_listener_settings(changed: Settings, protocol: str, live: Wire) -> Wire:
    """Return the parameters that change these settings. 'live' is empty for a new listener."""
    params = {"Name": changed.get("name"), "Scheduler": changed.get("scheduler")}
    if protocol == "https":
        params["HTTP2Enabled"] = changed.get("http2")
    elif "redirect_port" in changed:
        params |= {"RedirectEnabled": bool(changed["redirect_port"]), "RedirectPort": changed["redirect_port"] or None}
    # The vendor's pages disagree on whether a nested object keeps omitted fields, so each is sent whole.
    merged = decode_listener_settings(live) | changed
    if changed.keys() & {"sticky_sessions", "sticky_cookie"}:
        params["StickinessConfig"] = {
            "Enabled": merged["sticky_sessions"],
            "Type": "UserDefined" if merged["sticky_cookie"] else "ServerInsert",
            "CookieName": merged["sticky_cookie"],
        }
    if changed.keys() & {"health_check", "health_codes", *_PROBE_FIELDS}:
        params["HealthCheckConfig"] = {
            "Enabled": merged["health_check"],
            "ResponseCode": ",".join(merged.get("health_codes", ())),
            **{field: merged.get(name) for name, field in _PROBE_FIELDS.items()},
            **{field: _nested_object(live, "HealthCheckConfig").get(field) or None for field in _OTHER_PROBE_FIELDS},
        }
    return params


def _nested_object(wire: Wire, name: str) -> Wire:
    """Return a nested object, which the vendor's example wraps in a list."""
    config = wire.get(name) or {}
    return dict(config[0] if isinstance(config, list) else config)
