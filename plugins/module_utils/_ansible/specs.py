# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Argument specs, derived from the declarations of the settings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from .._input.policy import POLICY_SETTINGS, Policy
from .._input.values import Choice, ListOf, Record, Setting
from .._providers.provider import Provider

Spec = dict[str, dict[str, Any]]

_CONNECTION: Spec = {
    "security_token": {"type": "str", "no_log": True},
    "region": {"type": "str"},
    "profile": {"type": "str"},
    "endpoint": {"type": "str"},
    "validate_certs": {"type": "bool", "default": True},
    "ca_path": {"type": "path"},
    "timeout": {"type": "float", "default": 60},
    "wait_timeout": {"type": "float", "default": 300},
}

RECORDS: Spec = {"backup_file": {"type": "path"}, "log_file": {"type": "path"}}


def connection_spec(provider: Provider, listener_required: bool) -> Spec:
    return {
        **provider.options,
        **_CONNECTION,
        "load_balancer": {"type": "str", "required": True, "aliases": ["load_balancer_id"]},
        "listener": {"type": "str", "required": listener_required, "aliases": ["listener_id"]},
    }


def settings_spec(settings: Iterable[Setting]) -> Spec:
    return {form.name: _option(form) for setting in settings for form in (setting, *setting.notations)}


def policy_spec(*names: str) -> Spec:
    defaults = asdict(Policy())
    spec = settings_spec(setting for setting in POLICY_SETTINGS if not names or setting.name in names)
    return {name: option | {"default": defaults[name]} for name, option in spec.items()}


def _option(setting: Setting) -> dict[str, Any]:
    option: dict[str, Any] = {"type": setting.kind.option_type, "required": setting.required}
    inner = setting.kind
    if isinstance(inner, ListOf):
        inner = inner.item
        option["elements"] = inner.option_type
    if isinstance(inner, Choice):
        option["choices"] = inner.choices
    if isinstance(inner, Record):
        option["options"] = settings_spec(inner.settings)
    if setting.aliases:
        option["aliases"] = list(setting.aliases)
    return option
