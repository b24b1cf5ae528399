# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""CLB as a plug-in of the sandbox."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ..fronts.tencent_api3 import api_name
from ..plugin import Api, Context
from ..seeds import BalancerSeed
from ..sites import Site
from ..wire import Fields
from . import api, routing, seed, ssl_api
from .lookup import Account


class Clb:
    """The services 'clb' and 'ssl'."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._account = Account()
        self.apis: Mapping[str, Api] = {
            api_name("clb", api.VERSION): api.build(context, self._account),
            api_name("ssl", ssl_api.VERSION): ssl_api.build(context),
        }

    def load(self, balancers: Sequence[BalancerSeed]) -> None:
        self._account.balancers.update(seed.load(self._context, balancers))

    def prepare_edit(self, balancers: Sequence[BalancerSeed]) -> Callable[[], None]:
        return seed.prepare_edit(self._context, self._account.balancers, balancers)

    def dump(self) -> list[Fields]:
        return [seed.dump(self._context, balancer) for balancer in self._account.balancers.values()]

    def sites(self) -> list[Site]:
        return [
            routing.site_of(balancer, listener, self._context.health)
            for balancer in self._account.balancers.values()
            for listener in balancer.listeners.values()
            if listener.protocol != "tcp"
        ]
