# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the balancer and the listener that a task names, and never picks among several."""

from __future__ import annotations

from .._apply.adapter import Adapter
from .._model.listeners import Balancer, ListenerRef
from .._model.problems import listing, refusal


def find_balancer(adapter: Adapter, id_or_name: str) -> Balancer:
    near = adapter.balancers(id_or_name)
    found = [one for one in near if one.id == id_or_name] or [one for one in near if one.name == id_or_name]
    if len(found) == 1:
        return found[0]
    if found:
        message = f"{len(found)} are named '{id_or_name}': {listing(one.id for one in found)}. Give the id."
    else:
        others = f" There are: {listing(f'{one.name} ({one.id})' for one in near)}." if near else ""
        message = f"none has the id or exact name '{id_or_name}'. Check it, and region.{others}"
    raise refusal("load_balancer", message)


def find_listeners(adapter: Adapter, balancer: Balancer, selector: str | None) -> list[ListenerRef]:
    """The one listener that the selector names; without a selector, all of the balancer's."""
    refs = sorted(adapter.listeners(balancer), key=lambda ref: ref.port)
    if selector is None:
        return refs
    found = [ref for ref in refs if ref.id == selector] or [
        ref for ref in refs if selector in (str(ref.port), ref.name)
    ]
    if len(found) == 1:
        return found
    if found:
        raise refusal("listener", f"'{selector}' fits {len(found)} listeners: {listing(found)}. Give the id.")
    message = f"{balancer.id} has no layer-7 listener with the id, port or name '{selector}'."
    raise refusal("listener", f"{message} It has: {listing(refs, 50) or 'none'}.")
