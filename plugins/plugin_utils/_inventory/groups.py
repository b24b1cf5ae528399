# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The groups of bound hosts, under names that Ansible accepts."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from ...module_utils._model.problems import listing, shown
from ...module_utils._model.rules import Settings
from .hosts import BoundHost


def host_groups(hosts: Mapping[str, BoundHost], warn: Callable[[str], None]) -> dict[str, list[str]]:
    """Two things whose names come out alike never share a group, or a play would reach the hosts of both."""
    claims: dict[str, dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))
    for name, host in hosts.items():
        for binding in host.selected:
            for label, owner in _labels(binding):
                claims[re.sub(r"\W", "_", label.replace("*", "star"))][owner][name] = None
    groups: dict[str, list[str]] = {}
    for group, owners in claims.items():
        names = {owner: group if len(owners) == 1 else f"{group}_{_digest(owner)}" for owner in owners}
        if len(owners) > 1:
            apart = listing(f"{name} for {shown(owner)}" for owner, name in names.items())
            warn(f"the group {group} would stand for several things, so there is {apart}.")
        groups |= {names[owner]: list(members) for owner, members in owners.items()}
    return groups


def _labels(binding: Settings) -> Iterator[tuple[str, str]]:
    """Each group of a binding, with what it stands for."""
    balancer = binding["load_balancer"] or binding["load_balancer_id"]
    yield f"balancer_{balancer}", binding["load_balancer_id"]
    yield f"listener_{balancer}_{binding['listener']}", binding["listener_id"]
    for domain in (binding["domain"], *binding.get("other_domains", ())):
        if domain:
            yield f"domain_{domain}", domain


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
