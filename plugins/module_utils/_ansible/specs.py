# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Argument specs, derived from the declarations of the settings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._config.values import Choice, ListOf, Record
from .._input.policy import POLICY_SETTINGS, Policy
from .._model.settings import Setting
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


def connection_spec(provider: Provider) -> Spec:
    return {**provider.options, **_CONNECTION}


def settings_spec(settings: Iterable[Setting]) -> Spec:
    return {form.name: _option(form) for setting in settings for form in (setting, *setting.notations)}


def _option(setting: Setting) -> dict[str, Any]:
    option: dict[str, Any] = {"type": setting.kind.option_type, "required": setting.required}
    if setting in POLICY_SETTINGS:
        option["default"] = getattr(Policy(), setting.name)
    inner = setting.kind
    if isinstance(inner, ListOf):
        inner = inner.item
        option["elements"] = inner.option_type
    if isinstance(inner, Choice):
        option["choices"] = inner.choices
    if isinstance(inner, Record):
        option["options"] = settings_spec(inner.settings)
    if setting.name == "key":
        option["no_log"] = True
    elif setting.name == "key_file":
        option["no_log"] = False
    if setting.aliases:
        option["aliases"] = list(setting.aliases)
    return option
