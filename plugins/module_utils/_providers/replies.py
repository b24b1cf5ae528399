# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the lists and pages of an API's replies, for every adapter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from .._http.client import Client
from .._http.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import ListenerRef

Wire = dict[str, Any]
PAGE_SIZE = 100


def items(wire: Mapping[str, Any], name: str) -> list[Any]:
    """Return a list field of a reply. An empty one may come as null, or not at all."""
    value = wire.get(name) or []
    if not isinstance(value, list):
        raise TypeError(f"{name} is not a list")
    return value


def read_pages(
    client: Client, action: str, params: Wire, list_name: str, id_name: str, spell: Callable[[str], str] = str
) -> list[Wire]:
    """Read every page, and return all items. 'spell' gives the paging fields' names as the API capitalises them."""
    found: dict[str, Wire] = {}
    offset = 0
    while True:
        reply = client.read(action, params | {spell("Offset"): offset, spell("Limit"): PAGE_SIZE})
        page, total = items(reply, list_name), reply.get(spell("TotalCount"))
        known = len(found)
        found.update((item[id_name], item) for item in page)
        offset += len(page)
        is_last = len(page) < PAGE_SIZE if total is None else offset >= int(total)
        if is_last or len(found) == known:
            return list(found.values())


def listener_gone(ref: ListenerRef) -> CloudError:
    """Return the error for a listener that was deleted during the task."""
    text = "it is no longer on the load balancer. Check listener, then run again."
    return CloudError(f"reading the listener {ref}", Explanation(ErrorKind.REFUSED, text, "ListenerNotFound"))
