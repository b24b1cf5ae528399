# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a provider: a dialect, and the way from a task's connection options to an adapter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._apply.adapter import Adapter
from .._http.credentials import Credentials, first_env
from .._http.transport import Endpoint, Transport
from .._model.dialect import Dialect

Options = Mapping[str, Any]


class Provider(NamedTuple):
    """One service as a module sees it: its dialect, its options, and how to connect."""

    dialect: Dialect
    # The connection options of its own, as an argument spec.
    options: Mapping[str, dict[str, Any]]
    credentials: Callable[[Options], Credentials]
    connect: Callable[[Options, Credentials], Adapter]


def given_endpoint(options: Options) -> Endpoint | None:
    """Return the endpoint that the task or the environment names, if any."""
    url = options.get("endpoint") or first_env("L7LB_ENDPOINT")
    return Endpoint.parse(url) if url else None


def open_transport(options: Options, endpoint: Endpoint) -> Transport:
    return Transport(endpoint, options["timeout"], options["validate_certs"], options.get("ca_path"))
