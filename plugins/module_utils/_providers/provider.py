# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a provider: a dialect, and the way from a task's connection options to an adapter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from .._apply.adapter import Adapter
from .._http.credentials import Credentials, first_env
from .._http.errors import SetupError
from .._http.transport import Endpoint, Transport
from .._model.dialect import Dialect

ENDPOINT_VARIABLE = "L7LB_ENDPOINT"
# The action plugin sets this to the URLs of the sandboxes that the play has started.
SANDBOXES_VARIABLE = "_L7LB_SANDBOXES"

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
    if options.get("endpoint"):
        return Endpoint.parse(options["endpoint"])
    url = first_env(ENDPOINT_VARIABLE)
    sandboxes = (first_env(SANDBOXES_VARIABLE) or "").split()
    if sandboxes and not any(_is_sandbox(url or "", sandbox) for sandbox in sandboxes):
        raise SetupError(
            f"this play has started a sandbox at {sandboxes[-1]}, but the task names no endpoint, so it would call "
            "whatever the shell points to. Give endpoint: '{{ sandbox_url }}' in the task, in module_defaults or in "
            "the role's connection variable, or stop the sandbox first."
        )
    return Endpoint.parse(url) if url else None


def _is_sandbox(url: str, sandbox_url: str) -> bool:
    try:
        return Endpoint.parse(url).is_loopback and urlsplit(url.strip()).port == urlsplit(sandbox_url).port
    except SetupError:
        return False


def open_transport(options: Options, endpoint: Endpoint) -> Transport:
    """Prepare the calls to an API. Nothing is sent yet."""
    if endpoint.scheme == "http" and options["validate_certs"] and not endpoint.is_loopback:
        raise SetupError(
            f"the endpoint {endpoint} is plain HTTP, so tokens and the keys of certificates would travel in clear. "
            "Use https://. To accept this on a network that you trust, set validate_certs: false."
        )
    return Transport(endpoint, options["timeout"], options["validate_certs"], options.get("ca_path"))
