# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lists where hosts are bound, across load balancers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._apply.weights_file import WeightsFile
from .._input.values import SetOf, Text
from .._model.listeners import Listener, ListenerRef
from .._model.problems import TASK, listing, refusal, shown
from .._model.rules import CREATE_FAILED, Settings
from .._model.settings import Setting
from .._planning.export import backend_view
from .operation import WEIGHTS_FILE, Operation, Result
from .selection import find_balancer, listeners_named

_BALANCERS = Setting("load_balancer", SetOf(Text(), may_be_empty=False), ("load_balancer_id",))


class BindingsOperation(Operation):
    """The job of the inventory plugin. It reads every listener, since a drain must cover those not asked for too."""

    selector_names = ("listener",)
    required = ()

    def settings(self) -> Sequence[Setting]:
        return (_BALANCERS, WEIGHTS_FILE)

    def _run(self, where: Settings, check_mode: bool) -> Result:
        names = self.read([_BALANCERS]).get("load_balancer")
        weights_file = self.read_files([WEIGHTS_FILE]).get("weights_file")
        bindings: list[Settings] = []
        refs: list[ListenerRef] = []
        with self.adapter() as adapter:
            found = [find_balancer(adapter, name) for name in names] if names else adapter.balancers("")
            for balancer in {one.id: one for one in found}.values():
                own = sorted(adapter.listeners(balancer), key=lambda ref: ref.port)
                live = adapter.read(own)
                if weights_file:
                    WeightsFile(weights_file, adapter, balancer).recall(live)
                bindings += [binding for listener in live.values() for binding in self._bindings(listener)]
                refs += own
        selected = listeners_named(refs, where["listener"]) if "listener" in where else refs
        if "listener" in where and not selected:
            message = f"none has the id, port or name {shown(where['listener'])}. There are: {listing(refs) or 'none'}."
            raise refusal("listener", message)
        return {"changed": False, "bindings": bindings, "listener_ids": [ref.id for ref in selected]}

    def _bindings(self, listener: Listener) -> Iterator[Settings]:
        ref = listener.ref
        where = {
            "load_balancer_id": ref.balancer.id,
            "load_balancer": ref.balancer.name,
            "listener_id": ref.id,
            "listener": ref.port,
        }
        for rule in sorted(listener.every_rule(), key=lambda rule: rule.key):
            if rule.status == CREATE_FAILED:
                continue
            for address, backend in sorted(rule.backends.items()):
                if address.option not in ("instance_id", "ip"):
                    self.findings.warn(TASK, (), f"{address.host} on {ref} names no host, and is left out.")
                    continue
                yield {
                    **where,
                    **rule.key.view(),
                    **({"other_domains": rule.other_domains} if rule.other_domains else {}),
                    "instance_id": address.host if address.option == "instance_id" else None,
                    "ip": address.host if address.option == "ip" else backend.ip or None,
                    "port": address.port,
                    "weight": backend.weight,
                    "saved_weight": backend.saved_weight,
                    **({"colocated": True} if backend.details.get("colocated") else {}),
                    "in_rotation": backend.in_rotation,
                    "health": backend_view(self.dialect, address, backend)["health"],
                }
