# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The part of the seed format that all providers share: balancers and listeners."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from .inputs import SandboxError, mapping, one_of, typed
from .rules_files import RuleSeed, parse_rules
from .wire import Fields

T = TypeVar("T")

DEFAULT_SEED = {
    "load_balancers": [
        {
            "provider": provider,
            "name": "shop",
            "listeners": [{"name": "web", "port": 443}, {"name": "plain", "port": 80}],
        }
        for provider in ("bmlb", "ucloud_alb", "clb")
    ]
}
LAYER_4_PROTOCOLS = {"bmlb": ("tcp", "udp"), "clb": ("tcp",)}


@dataclass(frozen=True)
class ListenerSeed:
    """A listener of a seed or an edit. What it omits is None."""

    where: str
    id: str | None
    name: str | None
    port: int | None
    protocol: str | None
    rules: list[RuleSeed]
    others: Fields  # keys that are the provider's to judge

    def identity(self, ids: Ids, prefix: str) -> tuple[str, str, int, str]:
        """A new listener's id, name, port and protocol."""
        if self.port is None:
            raise SandboxError(f"{self.where} needs 'port'")
        listener_id = self.id or ids.new(prefix, readable=True)
        protocol = self.protocol or ("https" if self.port == 443 else "http")
        return listener_id, listener_id if self.name is None else self.name, self.port, protocol


@dataclass(frozen=True)
class BalancerSeed:
    """A balancer of a seed or an edit. What it omits is None."""

    where: str
    provider: str
    id: str | None
    name: str | None
    listeners: list[ListenerSeed]
    others: Fields
    region: str | None = None


class Ids:
    """Hands out ids that repeat from run to run and never collide with a seed's."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._counts: Counter[str] = Counter()

    def reserve(self, given: str | None) -> None:
        if given:
            self._taken.add(given)

    def new(self, prefix: str, readable: bool = False) -> str:
        while True:
            self._counts[prefix] += 1
            count = self._counts[prefix]
            # Scrambled, so that a client cannot take the order of creation from them.
            candidate = f"{prefix}-demo{count:04d}" if readable else f"{prefix}-{count * 2654435761 % 2**32:08x}"
            if candidate not in self._taken:
                return candidate


def seed_sections(seed: object) -> Fields:
    return {"certificates": []} | mapping(seed, "seed", ["load_balancers", "certificates"], ["load_balancers"])


def parse_seed(seed: object, providers: Collection[str]) -> list[BalancerSeed]:
    balancers = typed(seed_sections(seed)["load_balancers"], list, "load_balancers")
    return [_balancer(item, f"load_balancers[{index}]", providers) for index, item in enumerate(balancers)]


def require_unique(values: list[str], what: str) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise SandboxError(f"{what} {value} is given {count} times")


def named_listeners(
    balancers: Collection[Any], seeds: Iterable[BalancerSeed]
) -> Iterator[tuple[Any, Any, ListenerSeed]]:
    """Each listener that an edit names, after its balancer and before its seed."""
    for seed in seeds:
        balancer = _named(balancers, seed.where, id=seed.id, name=seed.name)
        for item in seed.listeners:
            listeners = balancer.listeners.values()
            yield balancer, _named(listeners, item.where, id=item.id, port=item.port, name=item.name), item


def _named(candidates: Iterable[T], where: str, **marks: object) -> T:
    """Find by the first mark that is given."""
    given = [(name, value) for name, value in marks.items() if value is not None][:1]
    found = [item for item in candidates if all(getattr(item, name) == value for name, value in given)]
    if len(found) != 1:
        raise SandboxError(f"{where} must name exactly one that exists, by {' or '.join(marks)}; {len(found)} match")
    return found[0]


def take_text(given: Fields, name: str, where: str) -> str | None:
    return typed(given.pop(name), str, f"{where}.{name}") if name in given else None


def _balancer(value: object, where: str, providers: Collection[str]) -> BalancerSeed:
    given = mapping(value, where)
    listeners = typed(given.pop("listeners", []), list, f"{where}.listeners")
    provider = one_of(given.pop("provider", "bmlb"), providers, f"{where}.provider")
    protocols = ("http", "https", *LAYER_4_PROTOCOLS.get(provider, ()))
    return BalancerSeed(
        where,
        provider,
        take_text(given, "id", where),
        take_text(given, "name", where),
        [_listener(item, f"{where}.listeners[{index}]", protocols) for index, item in enumerate(listeners)],
        given,
        take_text(given, "region", where),
    )


def _listener(value: object, where: str, protocols: Collection[str]) -> ListenerSeed:
    given = mapping(value, where)
    return ListenerSeed(
        where,
        take_text(given, "id", where),
        take_text(given, "name", where),
        typed(given.pop("port"), int, f"{where}.port") if "port" in given else None,
        one_of(given.pop("protocol"), protocols, f"{where}.protocol") if "protocol" in given else None,
        parse_rules(given.pop("rules", []), f"{where}.rules"),
        given,
    )
