# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lists load balancers with their addresses, listeners and certificates."""

from __future__ import annotations

from collections.abc import Sequence

from .._input.validator import HOST_SETTINGS
from .._model.listeners import Listener, Wanted
from .._model.problems import TASK
from .._model.rules import Settings
from .._model.settings import Setting
from .listener_results import listener_input, listener_view
from .operation import Operation, Result
from .selection import find_balancer


class BalancerInfoOperation(Operation):
    """The job of the *_load_balancer_info modules."""

    selector_names = ("load_balancer",)
    required = ()

    def settings(self) -> Sequence[Setting]:
        return HOST_SETTINGS

    def _run(self, where: Settings, check_mode: bool) -> Result:
        hosts = list(self.read(HOST_SETTINGS).values())
        if len(hosts) > 1:
            self.findings.error(TASK, "ip", "cannot go with instance_id. Give one of them.")
        views = []
        with self.adapter() as adapter:
            name = where.get("load_balancer")
            balancers = [find_balancer(adapter, name)] if name else adapter.balancers("")
            for balancer in balancers:
                refs = sorted(adapter.listeners(balancer), key=lambda ref: ref.port)
                if hosts and not any(_has_host(listener, hosts[0]) for listener in adapter.read(refs).values()):
                    continue
                live = adapter.read([ref._replace(wanted=Wanted(listener=True)) for ref in refs])
                listeners = [self._listener_view(listener) for listener in live.values() if listener.exists]
                views.append(
                    {
                        "id": balancer.id,
                        "name": balancer.name,
                        "addresses": list(balancer.addresses),
                        "listeners": listeners,
                    }
                )
        return {"changed": False, "load_balancers": sorted(views, key=lambda view: (view["name"], view["id"]))}

    def _listener_view(self, listener: Listener) -> Settings:
        view = listener_view(self.dialect, listener) | {"config": listener_input(self.dialect, listener)}
        if listener.stopped:
            view["stopped"] = listener.stopped
        elif listener.create_failed:
            view["stopped"] = "the service failed to create it"
        elif listener.in_flux:
            view["stopped"] = "the service is still creating or deleting it"
        return view


def _has_host(listener: Listener, host: str) -> bool:
    every = [listener.targets, *(rule.backends for rule in listener.every_rule())]
    return any(host in (address.host, backend.ip) for backends in every for address, backend in backends.items())
