# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a UCloud listener's targets, and adds one without changing the default rule.

The service may put a new target into the default rule by itself. So a target is added disabled and with a weight that
marks it, is taken out of the default rule if it got there, and only then is enabled. The mark lets a later run tell
such a pending target from one that someone drained. Since anyone may choose that weight, and the API has no other field
for a mark, it counts only on a target that is also noted beside the lock.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..._model import rules as model
from ..._model.listeners import Balancer
from ..._model.rules import Address, Backend, Backends, Settings
from ..._store.locks import SharedNote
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
        """Resolve a rule's target to its address and backend."""
        target_id = str(target.get("Id"))
        unknown = Address(target_id, 0, "target_id"), Backend(1, model.UNKNOWN, wire=[{"Id": target_id}])
        address, backend = self.by_id.get(target_id, unknown)
        return address, backend._replace(weight=int(target.get("Weight") or 1))


class TargetNote:
    """Stores the addresses that runs on this machine added to a listener, until a rule names them or they are gone."""

    def __init__(self, subject: str, listener_id: str) -> None:
        self._note = SharedNote(subject, "targets")
        self._listener_id = listener_id

    def read(self) -> set[str]:
        noted = self._note.read().get(self._listener_id)
        return set(map(str, noted)) if isinstance(noted, list) else set()

    def add(self, addresses: Iterable[str]) -> None:
        self._write(self.read().union(addresses))

    def drop(self, addresses: Iterable[str]) -> None:
        self._write(self.read().difference(addresses))

    def _write(self, addresses: set[str]) -> None:
        if addresses != self.read():
            content = self._note.read() | {self._listener_id: sorted(addresses)}
            self._note.write({listener_id: noted for listener_id, noted in content.items() if noted})


def address_of(target: Wire) -> Address:
    """Return the address of a target as it is read, or as it is added."""
    port = int(target.get("Port") or 80)
    if str(target.get("ResourceType")).lower() == "ip" or not target.get("ResourceId"):
        return Address(target.get("ResourceIP") or "", port, "ip")
    return Address(target["ResourceId"], port, "instance_id")


def target_ids(targets: Backends, addresses: list[Address]) -> list[str]:
    """Return the ids of those of the targets that have one of these addresses."""
    return [target["Id"] for address in addresses if address in targets for target in targets[address].wire]


def in_arrears(balancer: Balancer) -> bool:
    """Return whether the service has stopped a balancer for want of payment."""
    return bool(balancer.wire.get("Status") == "Arrears")


def read_targets(
    wires: list[Wire], balancer: Balancer, checked: bool, in_use: set[str], noted: set[str]
) -> ListenerTargets:
    """Sort targets into ready and pending. 'in_use' has the ids in non-default rules; 'noted' is the TargetNote's."""
    targets = ListenerTargets({}, {}, {})
    # Of two records for one address, the first stands for both and is the one that a rule gets. So the enabled go first.
    for target in sorted(wires, key=lambda target: (target.get("Enabled") is False, str(target["Id"]))):
        address, backend = address_of(target), _backend(target, balancer, checked)
        targets.by_id[target["Id"]] = address, backend
        has_mark = not backend.enabled and backend.weight == PENDING_WEIGHT
        pending = has_mark and target["Id"] not in in_use and str(address) in noted
        group = targets.pending if pending else targets.ready
        if address in group:
            first = group[address]
            backend = first._replace(wire=[*first.wire, target])
        group[address] = backend
    return targets


def _backend(target: Wire, balancer: Balancer, checked: bool) -> Backend:
    if in_arrears(balancer):
        health = model.STOPPED
    elif checked:
        health = _HEALTH.get(str(target.get("State")), model.UNKNOWN)
    else:
        health = model.UNCHECKED
    weight, enabled = int(target.get("Weight") or 1), target.get("Enabled") is not False
    return Backend(weight, health, enabled, target.get("ResourceIP") or "", _details(target, balancer), [target])


def _details(target: Wire, balancer: Balancer) -> Settings:
    """Return the options that would add this target again, as far as they differ from the defaults."""
    if address_of(target).option != "ip":
        kind = str(target.get("ResourceType") or "uhost").lower()
        return {} if kind == "uhost" else {"resource_type": kind}
    given = {ours: name for ours, name in _PLACEMENT.items() if target.get(name)}
    return {ours: target[name] for ours, name in given.items() if target[name] != balancer.wire.get(name)}


def new_target(address: Address, backend: Backend, balancer: Balancer) -> Wire:
    """Return the parameters that add a backend as a pending target."""
    target = {"Port": address.port, "Weight": PENDING_WEIGHT, "Enabled": False}
    if address.option == "ip":
        placement = {name: backend.details.get(ours) or balancer.wire.get(name) for ours, name in _PLACEMENT.items()}
        return target | {"ResourceType": "IP", "ResourceIP": address.host, **placement}
    kind = _RESOURCE_TYPES[backend.details.get("resource_type", "uhost")]
    return target | {"ResourceType": kind, "ResourceId": address.host}


def target_update(target: Wire, enabled: bool, weight: int | None = None) -> Wire:
    """Return the parameters that enable or disable a target."""
    # The vendor's pages disagree on whether an omitted field is kept, so all three are sent.
    weight = weight or int(target.get("Weight") or 1)
    return {"Id": target["Id"], "Weight": weight, "Enabled": enabled, "IsBackup": bool(target.get("IsBackup"))}
