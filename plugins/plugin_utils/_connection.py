# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The providers and their connection options, for code on the controller."""

from __future__ import annotations

from importlib import import_module

from ..module_utils._providers.provider import Provider
from ..module_utils._tasks.module import Spec, connection_spec
from ._registry import dialect_named


def provider_named(name: object) -> Provider:
    module = import_module(f"..module_utils._providers.{dialect_named(name).name}.provider", __package__)
    provider: Provider = module.PROVIDER
    return provider


def connection_options(name: object) -> Spec:
    return connection_spec(provider_named(name))
