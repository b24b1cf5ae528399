# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds the parameters that the calls on a UCloud listener have in common."""

from __future__ import annotations

from typing import Any

from ..._apply.steps import Call
from ..._model.listeners import ListenerRef
from ..replies import Wire

_MAX_TARGETS_PER_CALL = 20


def listener_params(ref: ListenerRef) -> Wire:
    """Return the parameters that name a listener."""
    return {"LoadBalancerId": ref.balancer.id, "ListenerId": ref.id}


def chunked_calls(action: str, ref: ListenerRef, name: str, entries: list[Any], repeatable: bool = True) -> list[Call]:
    """Split entries over as many calls as the service's limit on targets per call requires."""
    chunks = (entries[start : start + _MAX_TARGETS_PER_CALL] for start in range(0, len(entries), _MAX_TARGETS_PER_CALL))
    return [Call(action, listener_params(ref) | {name: chunk}, repeatable) for chunk in chunks]
