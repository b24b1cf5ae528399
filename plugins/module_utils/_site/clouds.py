# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A run's connections: the live catalogue, and typed reads of whole balancers."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .._apply.adapter import Adapter
from .._model.listeners import Balancer, Listener, ListenerRef, ReadOptions
from .resolve import find_balancer


class Clouds:
    """Asks the services, and remembers their answers. Each balancer has its own adapter, so they can be read side by side."""

    def __init__(self, connect: Callable[[str, str], Adapter]) -> None:
        """'connect' opens a new connection to the provider of that name, in a region or else the connection's."""
        self._connect = connect
        self._opened: list[Adapter] = []
        self._adapters: dict[tuple[str, str], Adapter] = {}
        self._balancers: dict[tuple[str, str, str], list[Balancer]] = {}
        # By provider and id: the region in which a balancer was found, as it was stated.
        self._found_in: dict[tuple[str, str], str] = {}
        self._regions: dict[tuple[str, str], str] = {}
        self._listeners: dict[tuple[str, str], list[ListenerRef]] = {}

    def __enter__(self) -> Clouds:
        return self

    def __exit__(self, *_exception: object) -> None:
        for adapter in self._opened:
            adapter.close()

    def balancers(self, provider: str, id_or_name: str, region: str = "") -> list[Balancer]:
        """List at least the balancers with this id or name; all of them if it is empty."""
        if (provider, id_or_name, region) not in self._balancers:
            adapter = self._open(provider, region)
            found = self._balancers[provider, id_or_name, region] = adapter.balancers(id_or_name)
            self._found_in.update({(provider, one.id): region for one in found})
            # The connection goes on to serve the balancer that it has found.
            for balancer in [one for one in found if id_or_name in ("", one.id, one.name)][:1]:
                self._adapters.setdefault((provider, balancer.id), adapter)
        return self._balancers[provider, id_or_name, region]

    def region(self, provider: str, stated: str) -> str:
        """Return the one spelling of a region; of the connection's if none is stated."""
        if (provider, stated) not in self._regions:
            self._open(provider, stated)
        return self._regions[provider, stated]

    def balancer(self, provider: str, id_or_name: str) -> Balancer:
        """Find the one balancer with this id or name."""
        return find_balancer(self.balancers(provider, id_or_name), id_or_name)

    def listeners(self, provider: str, balancer: Balancer) -> list[ListenerRef]:
        """List a balancer's layer-7 listeners, by port."""
        if (provider, balancer.id) not in self._listeners:
            refs = self.adapter(provider, balancer).listeners(balancer)
            self._listeners[provider, balancer.id] = sorted(refs, key=lambda ref: ref.port)
        return self._listeners[provider, balancer.id]

    def adapter(self, provider: str, balancer: Balancer) -> Adapter:
        """Return the connection that serves a balancer."""
        if (provider, balancer.id) not in self._adapters:
            self._adapters[provider, balancer.id] = self._open(
                provider, self._found_in.get((provider, balancer.id), "")
            )
        return self._adapters[provider, balancer.id]

    def _open(self, provider: str, region: str) -> Adapter:
        adapter = self._connect(provider, region)
        self._regions[provider, region] = adapter.region
        self._opened.append(adapter)
        return adapter


def read_listeners(adapter: Adapter, refs: Iterable[ListenerRef], with_settings: bool = False) -> list[Listener]:
    """Read listeners of one balancer. Their own settings and certificates take further permissions."""
    live = adapter.read([ref._replace(wanted=ReadOptions(listener=with_settings)) for ref in refs])
    return [listener for listener in live.values() if listener.exists]


def recall_holds(adapter: Adapter, listeners: list[Listener], weights_file: str | None) -> None:
    """Tell the listeners of one balancer what the store knows of them."""
    if listeners:
        adapter.holds(listeners[0].ref.balancer, weights_file).recall({one.ref.key: one for one in listeners})
