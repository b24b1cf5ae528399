# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A UCloud listener's pool of targets, and how to grow it without changing the default rule.

The service may put a new target into the default rule by itself. So a target arrives disabled and with a weight that
marks it, is taken out of the default rule if it got there, and only then is enabled. The mark lets a later run tell
an interrupted arrival from a target that someone drained.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._model import rules as model
from ..._model.listeners import Balancer
from ..._model.rules import Address, Backend, Backends
from ..replies import Wire

ARRIVING_WEIGHT = 83

_HEALTH = {"Healthy": model.HEALTHY, "Unhealthy": model.UNHEALTHY}
_RESOURCE_TYPES = {"uhost": "UHost", "uni": "UNI", "upm": "UPM"}
_PLACEMENT = {"subnet_id": "SubnetId", "vpc_id": "VPCId"}


class Pool(NamedTuple):
    # Each backend's handle is the list of its wire records: the service may hold one address twice.
    settled: Backends
    arriving: Backends
    by_id: dict[str, tuple[Address, Backend]]

    def member(self, target: Wire) -> tuple[Address, Backend]:
        """A rule's target, resolved to its host."""
        target_id = str(target.get("Id"))
        stranger = Address(target_id, 0, "target_id"), Backend(1, model.UNKNOWN, wire=[{"Id": target_id}])
        address, backend = self.by_id.get(target_id, stranger)
        return address, backend._replace(weight=int(target.get("Weight") or 1))


def read_pool(targets: list[Wire], balancer: Balancer, checked: bool, in_use: set[str]) -> Pool:
    """'in_use' holds the ids that rules other than the default one name."""
    pool = Pool({}, {}, {})
    for target in sorted(targets, key=lambda target: str(target["Id"])):
        ip, kind = target.get("ResourceIP") or "", str(target.get("ResourceType") or "uhost").lower()
        by_ip = kind == "ip" or not target.get("ResourceId")
        port = int(target.get("Port") or 80)
        address = Address(ip, port, "ip") if by_ip else Address(target["ResourceId"], port, "instance_id")
        if by_ip:
            details = {
                ours: target[name]
                for ours, name in _PLACEMENT.items()
                if target.get(name) not in (None, "", balancer.wire.get(name))
            }
        else:
            details = {} if kind == "uhost" else {"resource_type": kind}
        health = _HEALTH.get(str(target.get("State")), model.UNKNOWN) if checked else model.UNCHECKED
        backend = Backend(
            int(target.get("Weight") or 1), health, target.get("Enabled") is not False, ip, details, [target]
        )
        pool.by_id[target["Id"]] = address, backend
        arriving = not backend.enabled and backend.weight == ARRIVING_WEIGHT and target["Id"] not in in_use
        group = pool.arriving if arriving else pool.settled
        if address in group:
            first = group[address]
            backend = first._replace(enabled=first.enabled or backend.enabled, wire=[*first.wire, target])
        group[address] = backend
    return pool


def arrival(address: Address, backend: Backend, balancer: Balancer) -> Wire:
    target = {"Port": address.port, "Weight": ARRIVING_WEIGHT, "Enabled": False}
    if address.option == "ip":
        placement = {name: backend.details.get(ours) or balancer.wire.get(name) for ours, name in _PLACEMENT.items()}
        return target | {"ResourceType": "IP", "ResourceIP": address.host, **placement}
    kind = _RESOURCE_TYPES[backend.details.get("resource_type", "uhost")]
    return target | {"ResourceType": kind, "ResourceId": address.host}


def switched(target: Wire, enabled: bool, weight: int | None = None) -> Wire:
    # The vendor's pages disagree on whether an omitted field is kept, so all three are sent.
    weight = weight or int(target.get("Weight") or 1)
    return {"Id": target["Id"], "Weight": weight, "Enabled": enabled, "IsBackup": bool(target.get("IsBackup"))}
