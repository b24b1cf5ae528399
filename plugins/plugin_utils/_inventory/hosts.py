# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns bindings into inventory hosts: which of them are one machine, its variables, and its groups."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ...module_utils._model.problems import listing, refusal, shown
from ...module_utils._model.rules import HOST_OPTIONS, Settings

# Ansible takes a host's name for a pattern, a template and an argument of ssh.
_HOST_NAME = re.compile(r"[\w:][\w.:-]*", re.ASCII)


@dataclass
class BoundHost:
    """One machine, under its id, its address or both."""

    # On every listener that was read, and on those that were asked for.
    bindings: list[Settings]
    selected: list[Settings]

    def first(self, part: str) -> Any:
        return next((binding[part] for binding in (*self.selected, *self.bindings) if binding[part]), None)

    @property
    def drained(self) -> bool:
        return not any(binding["in_rotation"] for binding in self.selected)

    def variables(self) -> Settings:
        """A port or weight that differs between rules is left unset, and so is a 0 that may be a drain's work."""
        weights = (binding["weight"] or binding["saved_weight"] for binding in self.selected)
        variables = {
            "ansible_host": self.first("ip"),
            "l7lb_instance_id": self.first("instance_id"),
            "l7lb_ip": self.first("ip"),
            "l7lb_port": _sole(binding["port"] for binding in self.selected),
            "l7lb_weight": _sole(weights),
            "l7lb_colocated": any(binding.get("colocated") for binding in self.bindings) or None,
            "l7lb_drained": self.drained,
            "l7lb_bindings": self.selected,
        }
        return {name: value for name, value in variables.items() if value is not None}

    def drain_address(self) -> Settings:
        """The variable under which a drain finds every binding; empty if no name does."""
        for option in HOST_OPTIONS:
            if name := _sole(binding[option] for binding in self.bindings):
                return {f"drain_{option}": name}
        return {}

    def balancer_ids(self) -> list[str]:
        return sorted({binding["load_balancer_id"] for binding in self.bindings})


def _sole(values: Iterable[Any]) -> Any:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def bound_hosts(bindings: list[Settings], listener_ids: Collection[str], hostname: str) -> dict[str, BoundHost]:
    """By name. Drained hosts come first, so that a deploy that is run again begins where it failed."""
    hosts: dict[str, BoundHost] = {}
    for own in _by_machine(bindings):
        host = BoundHost(own, [binding for binding in own if binding["listener_id"] in listener_ids])
        if not host.selected:
            continue
        name = host.first(hostname) or host.first("instance_id") or host.first("ip") or ""
        for text in (name, host.first("ip") or name):
            if not _HOST_NAME.fullmatch(text):
                raise refusal("", f"the service lists the backend {shown(text)}, which is no id or address. Check it.")
        if hosts.setdefault(name, host) is not host:
            raise refusal("hostname", f"two hosts would be named {name}. Use instance_id, or narrow load_balancer.")
    return dict(sorted(hosts.items(), key=lambda item: (not item[1].drained, item[0])))


def _by_machine(bindings: list[Settings]) -> Iterable[list[Settings]]:
    """An address belongs to the one id that has it. Networks can repeat addresses, so its own balancer counts first."""
    owners: dict[tuple[str, str], set[str]] = defaultdict(set)
    for binding in bindings:
        if binding["instance_id"]:
            for scope in (binding["load_balancer_id"], ""):
                owners[scope, binding["ip"]].add(binding["instance_id"])
    machines = defaultdict(list)
    for binding in bindings:
        ip = binding["ip"]
        name = binding["instance_id"] or _sole(owners[binding["load_balancer_id"], ip] or owners["", ip]) or ip
        machines[name].append(binding)
    return machines.values()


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
