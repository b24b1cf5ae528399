# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A UCloud listener's targets, and how to add one without changing the default rule.

The service may put a new target into the default rule by itself. So a target is added disabled and with a weight that
marks it, is taken out of the default rule if it got there, and only then is enabled. The mark lets a later run tell
such a pending target from one that someone drained.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._model import rules as model
from ..._model.listeners import Balancer
from ..._model.rules import Address, Backend, Backends
from ..replies import Wire

PENDING_WEIGHT = 83

_HEALTH = {"Healthy": model.HEALTHY, "Unhealthy": model.UNHEALTHY}
_RESOURCE_TYPES = {"uhost": "UHost", "uni": "UNI", "upm": "UPM"}
_PLACEMENT = {"subnet_id": "SubnetId", "vpc_id": "VPCId"}


class ListenerTargets(NamedTuple):
    """A listener's targets: those that rules can use, and those that are still being added."""

    # Each backend's 'wire' is a list of records: the service may hold one address twice.
    ready: Backends
    pending: Backends
    by_id: dict[str, tuple[Address, Backend]]

    def resolve(self, target: Wire) -> tuple[Address, Backend]:
        """A rule's target, resolved to its host."""
        target_id = str(target.get("Id"))
        unknown = Address(target_id, 0, "target_id"), Backend(1, model.UNKNOWN, wire=[{"Id": target_id}])
        address, backend = self.by_id.get(target_id, unknown)
        return address, backend._replace(weight=int(target.get("Weight") or 1))


def read_targets(wires: list[Wire], balancer: Balancer, checked: bool, in_use: set[str]) -> ListenerTargets:
    """'in_use' holds the ids that rules other than the default one name."""
    targets = ListenerTargets({}, {}, {})
    for target in sorted(wires, key=lambda target: str(target["Id"])):
        ip, kind = target.get("ResourceIP") or "", str(target.get("ResourceType") or "uhost").lower()
        by_ip = kind == "ip" or not target.get("ResourceId")
        port = int(target.get("Port") or 80)
        address = Address(ip, port, "ip") if by_ip else Address(target["ResourceId"], port, "instance_id")
        if by_ip:
            given = {ours: name for ours, name in _PLACEMENT.items() if target.get(name) not in (None, "")}
            details = {ours: target[name] for ours, name in given.items() if target[name] != balancer.wire.get(name)}
        else:
            details = {} if kind == "uhost" else {"resource_type": kind}
        health = _HEALTH.get(str(target.get("State")), model.UNKNOWN) if checked else model.UNCHECKED
        weight, enabled = int(target.get("Weight") or 1), target.get("Enabled") is not False
        backend = Backend(weight, health, enabled, ip, details, [target])
        targets.by_id[target["Id"]] = address, backend
        pending = not enabled and weight == PENDING_WEIGHT and target["Id"] not in in_use
        group = targets.pending if pending else targets.ready
        if address in group:
            first = group[address]
            backend = first._replace(enabled=first.enabled or backend.enabled, wire=[*first.wire, target])
        group[address] = backend
    return targets


def new_target(address: Address, backend: Backend, balancer: Balancer) -> Wire:
    """The parameters that add a backend as a pending target."""
    target = {"Port": address.port, "Weight": PENDING_WEIGHT, "Enabled": False}
    if address.option == "ip":
        placement = {name: backend.details.get(ours) or balancer.wire.get(name) for ours, name in _PLACEMENT.items()}
        return target | {"ResourceType": "IP", "ResourceIP": address.host, **placement}
    kind = _RESOURCE_TYPES[backend.details.get("resource_type", "uhost")]
    return target | {"ResourceType": kind, "ResourceId": address.host}


def target_update(target: Wire, enabled: bool, weight: int | None = None) -> Wire:
    """The parameters that enable or disable a target."""
    # The vendor's pages disagree on whether an omitted field is kept, so all three are sent.
    weight = weight or int(target.get("Weight") or 1)
    return {"Id": target["Id"], "Weight": weight, "Enabled": enabled, "IsBackup": bool(target.get("IsBackup"))}
