# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lists load balancers with their addresses, listeners and certificates."""

from __future__ import annotations

from collections.abc import Sequence

from .._config.rules import HOST_SETTINGS
from .._model.dialect import Dialect
from .._model.listeners import Balancer, Listener
from .._model.problems import TASK
from .._model.rules import Settings
from .._model.settings import Setting
from .._plan.export import listener_input
from .._site.clouds import read_listeners
from .._tasks.operation import Operation
from .._tasks.results import Result
from .listener_results import listener_view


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
        provider, name, views = self.dialect.name, where.get("load_balancer"), []
        with self.clouds() as clouds:
            for balancer in [clouds.balancer(provider, name)] if name else clouds.balancers(provider, ""):
                adapter, refs = clouds.adapter(provider, balancer), clouds.listeners(provider, balancer)
                if not hosts or any(_has_host(listener, hosts[0]) for listener in read_listeners(adapter, refs)):
                    listeners = read_listeners(adapter, refs, with_settings=True)
                    views.append(balancer_view(self.dialect, balancer, listeners))
        return {"changed": False, "load_balancers": sorted(views, key=lambda view: (view["name"], view["id"]))}


def balancer_view(dialect: Dialect, balancer: Balancer, listeners: list[Listener]) -> Settings:
    """Describe a balancer whose listeners were read with their settings."""
    views = []
    for listener in listeners:
        view = listener_view(dialect, listener) | {"config": listener_input(dialect, listener)}
        views.append(view | {"stopped": listener.why_idle} if listener.why_idle else view)
    return {"id": balancer.id, "name": balancer.name, "addresses": list(balancer.addresses), "listeners": views}


def _has_host(listener: Listener, host: str) -> bool:
    every = [listener.targets, *(rule.backends for rule in listener.every_rule())]
    return any(host in (address.host, backend.ip) for backends in every for address, backend in backends.items())
