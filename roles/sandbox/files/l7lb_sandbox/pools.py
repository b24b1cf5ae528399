# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The named lists of backends in a seed's rules files, and the weights that play a split between them."""

from __future__ import annotations

import heapq
import re

from .inputs import SandboxError, at_least, mapping, typed
from .wire import Fields

MAX_WEIGHT = 100
# What a host without a weight counts for, beside those of its pool that have one.
USUAL_WEIGHT = 10
# By how much a pool may miss its part of the requests: one point, and room for rounding.
TOLERANCE = 0.01 + 1e-12


class Pools:
    """The pools that one listener's files share."""

    def __init__(self) -> None:
        self._pools: dict[str, list[Fields]] = {}
        self._splits: dict[str, list[Fields]] = {}

    def add(self, pools: object, where: str) -> None:
        for name, entries in mapping(pools, where).items():
            place = f"{where}.{name}"
            backends = [mapping(item, f"{place}[{index}]") for index, item in enumerate(typed(entries, list, place))]
            known = self._pools.setdefault(name, backends)
            if _content(known) != _content(backends):
                raise SandboxError(f"{place} differs from an earlier pool of that name")

    def expand(self, rule: Fields, where: str) -> Fields:
        """The rule, or the defaults, with 'backends' in place of 'pool' or 'split'."""
        if len(rule.keys() & {"backends", "pool", "split"}) > 1:
            raise SandboxError(f"{where} may have only one of 'backends', 'pool' and 'split'")
        expanded = {name: value for name, value in rule.items() if name not in ("pool", "split")}
        if "pool" in rule:
            expanded["backends"] = self._pool(rule["pool"], f"{where}.pool")
        if "split" in rule:
            key = repr(rule["split"])
            if key not in self._splits:
                self._splits[key] = self._split(rule["split"], f"{where}.split")
            expanded["backends"] = self._splits[key]
        return expanded

    def _pool(self, name: object, where: str) -> list[Fields]:
        if typed(name, str, where) not in self._pools:
            raise SandboxError(f"{where}: there is no pool {name!r}; known pools: {', '.join(self._pools) or 'none'}")
        return self._pools[str(name)]

    def _split(self, split: object, where: str) -> list[Fields]:
        shares = {name: _percentage(share, f"{where}.{name}") for name, share in mapping(split, where).items()}
        whole = sum(shares.values())
        if not 99 <= whole <= 101:
            raise SandboxError(f"{where} must add up to 100, not {whole:g}")
        pools = {name: self._pool(name, where) for name in shares}
        # For each pool that gets requests: its hosts' own weights.
        own = {name: [_weight(host, f"{where}.{name}") for host in pools[name]] for name in shares if shares[name]}
        sizes = [sum(map(bool, weights)) for weights in own.values()]
        if not all(sizes):
            raise SandboxError(f"{where} gives a share to a pool in which no backend has weight")
        totals = _totals([shares[name] / whole for name in own], sizes, where)
        backends = []
        for name, total in zip(own, totals, strict=True):
            for host, weight in zip(pools[name], _deal(total, own[name]), strict=True):
                backends.append(host | {"weight": weight})
        return backends


def _content(backends: list[Fields]) -> list[str]:
    return sorted(repr(sorted(backend.items())) for backend in backends)


def _weight(host: Fields, where: str) -> int:
    return at_least(host.get("weight", USUAL_WEIGHT), 0, f"{where}: a weight")


def _percentage(value: object, where: str) -> float:
    number = re.fullmatch(r"([0-9]{1,3}(\.[0-9]+)?) *%?", str(value))
    if not number:
        raise SandboxError(f"{where} must be a percentage, not {value!r:.60}")
    return float(number[1])


def _totals(parts: list[float], sizes: list[int], where: str) -> list[int]:
    """Each pool's sum of weights: the smallest of those that come nearest to the parts."""

    def at_scale(scale: int) -> list[int]:
        return [min(max(round(part * scale), size), size * MAX_WEIGHT) for part, size in zip(parts, sizes, strict=True)]

    def miss(totals: list[int]) -> float:
        return max(abs(total / sum(totals) - part) for total, part in zip(totals, parts, strict=True))

    best = min(map(at_scale, range(sum(sizes), sum(sizes) * MAX_WEIGHT + 1)), key=miss)
    if miss(best) > TOLERANCE:
        raise SandboxError(f"{where}: found no weights up to {MAX_WEIGHT} that give these shares; list the backends")
    return best


def _deal(total: int, own: list[int]) -> list[int]:
    """Deal a pool's total out to its hosts, in proportion to their own weights. Only 0 stays 0."""
    weights = [min(weight, 1) for weight in own]
    turns = [(count / weight, host) for host, weight in enumerate(own) if weight for count in range(1, MAX_WEIGHT)]
    for _turn, host in heapq.nsmallest(total - sum(weights), turns):
        weights[host] += 1
    return weights
