# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB as a plug-in of the sandbox."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ..fronts import tencent_api2, tencent_api3
from ..plugin import Api, Context
from ..seeds import BalancerSeed
from ..sites import Site
from ..wire import Fields
from . import api2, api3, routing, seed
from .model import RUNNING, Balancer


class Bmlb:
    """Two APIs over one state."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._balancers: dict[str, Balancer] = {}
        self.apis: Mapping[str, Api] = {
            tencent_api2.API: api2.build(context, self._balancers),
            tencent_api3.api_name("bmlb", api3.VERSION): api3.build(context, self._balancers),
        }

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
            for listener in balancer.layer_7.values()
            if listener.status == RUNNING
        ]
