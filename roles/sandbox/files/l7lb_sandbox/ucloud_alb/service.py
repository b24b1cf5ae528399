# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud ALB as a plug-in of the sandbox."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ..fronts import ucloud
from ..plugin import Api, Context
from ..seeds import BalancerSeed
from ..sites import Site
from ..wire import Fields
from . import api, routing, seed
from .model import Balancer


class UcloudAlb:
    """One API, for balancers and certificates alike."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._balancers: dict[str, Balancer] = {}
        self.apis: Mapping[str, Api] = {ucloud.API: api.build(context, self._balancers)}

    def load(self, balancers: Sequence[BalancerSeed]) -> None:
        self._balancers.update(seed.load(self._context, balancers))

    def prepare_edit(self, balancers: Sequence[BalancerSeed]) -> Callable[[], None]:
        return seed.prepare_edit(self._context, self._balancers, balancers)

    def dump(self) -> list[Fields]:
        return [seed.dump(self._context, balancer) for balancer in self._balancers.values()]

    def sites(self) -> list[Site]:
        return [
            routing.site_of(balancer, listener, self._context.health)
            for balancer in self._balancers.values()
            for listener in balancer.listeners.values()
        ]
