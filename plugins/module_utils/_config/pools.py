# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads named lists of backends, and finds the whole weights that give each pool of a split its share."""

from __future__ import annotations

import heapq
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from .._model.dialect import Dialect
from .._model.problems import Findings, Place, nearest, shown
from .._model.rules import Address, PoolBackends, Settings
from .._model.settings import BadValueError, Kind, Setting
from .values import Text

MAX_WEIGHT = 100
# How far a pool's share may be from the declared one, in percentage points.
TOLERANCE = 1
_DEFAULT_WEIGHT = 10

# For each pool, in order: its hosts' weights.
Weights = list[list[int]]


def shares_of(totals: Sequence[int]) -> list[Fraction]:
    """Return each pool's share in percent, given its total weight."""
    whole = sum(totals) or 1
    return [Fraction(100 * total, whole) for total in totals]


def distance(totals: Sequence[int], shares: Sequence[Fraction]) -> Fraction:
    """Return by how many points the pool that is furthest off misses its share."""
    return max(abs(actual - wanted) for actual, wanted in zip(shares_of(totals), shares, strict=True))


def meets_shares(totals: Sequence[int], split: PoolBackends) -> bool:
    """Return whether every pool of a split has weight, and comes near enough to its share."""
    return all(totals) and distance(totals, list(split.shares.values())) <= TOLERANCE


def weights_for(shares: Sequence[Fraction], pools: Weights) -> Weights:
    """Find weights from 1 to MAX_WEIGHT that come within TOLERANCE of the shares if any do, and otherwise the nearest.

    'pools' has each host's weight within its pool, above 0. Those proportions are kept as far as the shares allow.
    """
    even = min(_in_proportion(shares, pools), key=lambda weights: _sort_key(weights, shares))
    if distance(list(map(sum, even)), shares) <= TOLERANCE:
        return even
    sizes = list(map(len, pools))
    totals = _totals_within_tolerance(shares, sizes) or _nearest_totals(shares, sizes)
    return [_spread(total, pool) for total, pool in zip(totals, pools, strict=True)]


def _in_proportion(shares: Sequence[Fraction], pools: Weights) -> Iterator[Weights]:
    """Yield weights in proportion, once for each weight that the heaviest host can have."""
    units = [float(share) / sum(pool) for share, pool in zip(shares, pools, strict=True)]
    top = max(unit * max(pool) for unit, pool in zip(units, pools, strict=True))
    for heaviest in range(1, MAX_WEIGHT + 1):
        yield [
            [max(1, round(own * unit * heaviest / top)) for own in pool]
            for unit, pool in zip(units, pools, strict=True)
        ]


def _sort_key(weights: Weights, shares: Sequence[Fraction]) -> tuple[Fraction, bool, int]:
    """Rank weights: the most exact first, then those near the default, which a host that is bound by hand will get."""
    heaviest = max(map(max, weights))
    return distance(list(map(sum, weights)), shares), heaviest < _DEFAULT_WEIGHT, abs(heaviest - _DEFAULT_WEIGHT)


def _totals_within_tolerance(shares: Sequence[Fraction], sizes: list[int]) -> list[int] | None:
    """Return each pool's total weight, if hosts of one pool may differ.

    It tries every sum, so None means impossible.
    """
    bounds = [((share - TOLERANCE) / 100, (share + TOLERANCE) / 100) for share in shares]
    smallest = max(math.ceil(size / most) for size, (_least, most) in zip(sizes, bounds, strict=True))
    largest = min(
        [
            MAX_WEIGHT * sum(sizes),
            *(MAX_WEIGHT * size // least for size, (least, _most) in zip(sizes, bounds, strict=True) if least > 0),
        ]
    )
    for whole in range(largest, smallest - 1, -1):
        lows = [max(size, math.ceil(least * whole)) for size, (least, _most) in zip(sizes, bounds, strict=True)]
        highs = [
            min(MAX_WEIGHT * size, math.floor(most * whole)) for size, (_least, most) in zip(sizes, bounds, strict=True)
        ]
        spare = whole - sum(lows)
        if spare < 0 or sum(highs) < whole or any(low > high for low, high in zip(lows, highs, strict=True)):
            continue
        totals = []
        for low, high in zip(lows, highs, strict=True):
            totals.append(min(high, low + spare))
            spare -= totals[-1] - low
        return totals
    return None


def _nearest_totals(shares: Sequence[Fraction], sizes: list[int]) -> list[int]:
    """Find the totals nearest to the shares.

    It tries each scale at which some pool's hosts all have one whole weight.
    """
    pools = list(zip(shares, sizes, strict=True))
    scales = {size * weight / share for share, size in pools for weight in range(1, MAX_WEIGHT + 1)}
    candidates = [
        [min(MAX_WEIGHT * size, max(size, round(share * scale))) for share, size in pools] for scale in sorted(scales)
    ]
    return min(candidates, key=lambda totals: distance(totals, shares))


def _spread(total: int, pool: list[int]) -> list[int]:
    """Share a total among a pool's hosts: each further unit goes to the host that is furthest behind."""
    weights = [1] * len(pool)
    behind = [(1 / own, index) for index, own in enumerate(pool)]
    heapq.heapify(behind)
    for _unit in range(total - len(pool)):
        index = heapq.heappop(behind)[1]
        weights[index] += 1
        if weights[index] < MAX_WEIGHT:
            heapq.heappush(behind, (weights[index] / pool[index], index))
    return weights


class PoolSource(NamedTuple):
    """A pool as it was written. Only a provider can say whether its backends are valid."""

    entries: Any
    place: Place


class Percentage(Kind):
    """A percentage from 0 to 100, with or without its sign."""

    option_type = "raw"

    def parse(self, value: Any) -> Fraction:
        number = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]{1,20})?(?:[eE][+-]?0?[0-9])?) *%?", str(value).strip())
        if not number or Fraction(number[1]) > 100:
            raise BadValueError(f"must be a percentage from 0 to 100, not {shown(value)}.")
        return Fraction(number[1])


class Shares(Kind):
    """A split: each pool's share of the requests, in percent."""

    option_type = "dict"

    def parse(self, value: Any) -> dict[str, Fraction]:
        if not isinstance(value, dict):
            raise BadValueError(f"must give each pool its share, as in {{blue: 90, green: 10}}, not {shown(value)}.")
        shares = {}
        for name, share in value.items():
            try:
                shares[str(name).strip()] = Percentage().parse(share)
            except BadValueError as bad:
                raise BadValueError(faults=bad.under(name)) from None
        total = sum(shares.values())
        # Three times 33 is meant as thirds.
        if not 99 <= total <= 101:
            raise BadValueError(f"has shares that add up to {float(total):g}. Make them add up to 100.")
        return {name: share * 100 / total for name, share in shares.items()}


POOL_SETTINGS = (Setting("pool", Text()), Setting("split", Shares()))


def read_pools(pools: Any, place: Place, findings: Findings) -> dict[str, PoolSource]:
    """Read the pools of one file, or of a task."""
    if pools is None:
        return {}
    if not isinstance(pools, dict):
        findings.error(place, (), f"must map each pool's name to a list of backends, and is {shown(pools)}.")
        return {}
    return {str(name).strip(): PoolSource(entries, place.at(name)) for name, entries in pools.items()}


def same_content(one: Any, other: Any) -> bool:
    """Return whether two pools list the same backends, in any order and with numbers in quotes or not."""

    def content(entries: Any) -> object:
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in filter(None, entries)):
            return entries
        return sorted(
            sorted((str(key), str(value).strip()) for key, value in entry.items() if value is not None)
            for entry in filter(None, entries)
        )

    return content(one) == content(other)


def shares_text(shares: Mapping[str, Fraction]) -> str:
    """Format shares as in 'blue 90%, green 10%'."""
    return ", ".join(f"{name} {round(float(share), 1):g}%" for name, share in shares.items())


class Pools:
    """The pools of a run. Each is validated when a rule first uses it, and all its rules share the result."""

    def __init__(
        self,
        sources: Mapping[str, PoolSource],
        read_backends: Callable[[PoolSource], dict[Address, Settings]],
        dialect: Dialect,
        findings: Findings,
    ) -> None:
        self._sources = sources
        self._read_backends = read_backends
        self._dialect = dialect
        self._findings = findings
        self._pools: dict[str, PoolBackends] = {}
        self._splits: dict[tuple[tuple[str, Fraction], ...], PoolBackends] = {}

    def pool(self, name: str, place: Place, option: str = "pool") -> PoolBackends | None:
        """Return a pool's backends, or report why it cannot be used and return None."""
        if not self._exists(name, place, option):
            return None
        source = self._sources[name]
        if name not in self._pools:
            pool = self._pools[name] = PoolBackends(self._read_backends(source))
            pool.label, pool.members, pool.shares = name, {name: pool.keys()}, {name: Fraction(100)}
            if not source.entries:
                message = "has no backends. Add some, or give its rules backends: [] if that is what you mean."
                self._findings.error(source.place, (), f"{message} It is used by {place.describe()}.")
        return self._pools[name] or None

    def _exists(self, name: str, place: Place, option: str) -> bool:
        if name in self._sources:
            return True
        hint = nearest(name, self._sources)
        if hint:
            meant = next(source for known, source in self._sources.items() if shown(known) in hint)
            hint = f"{hint[:-1]}, from {meant.place.describe()}?"
        way_out = hint or " Define it under pools, or add the file that does to src."
        self._findings.error(place, option, f"there is no pool {shown(name)}.{way_out}")
        return False

    def split(self, shares: dict[str, Fraction], place: Place) -> PoolBackends | None:
        known = [self._exists(name, place, "split") for name in shares]
        pools = {name: self.pool(name, place, "split") for name, share in shares.items() if share}
        usable = {name: pool for name, pool in pools.items() if pool}
        if not all(known) or len(usable) < len(pools):
            return None
        key = tuple(shares.items())
        try:
            if key not in self._splits:
                self._splits[key] = weighted(self._dialect, {name: shares[name] for name in usable}, usable)
        except BadValueError as bad:
            self._findings.error(place, "split", str(bad))
            return None
        return self._splits[key]


def weighted(
    dialect: Dialect, shares: dict[str, Fraction], pools: Mapping[str, Mapping[Address, Settings]]
) -> PoolBackends:
    """Return the pools' backends, with weights that give each pool its share.

    Raises BadValueError if there are none.
    """
    split = PoolBackends()
    owners: dict[Address, str] = {}
    # By pool: the hosts that get requests, with their weights within the pool.
    hosts: dict[str, dict[Address, int]] = {}
    for name, pool in pools.items():
        for address in pool:
            if owners.setdefault(address, name) != name:
                raise BadValueError(
                    f"{address} is in both {owners[address]} and {name}, so it has no one share. Take it out of one."
                )
        split.update(pool)
        weights = {address: options.get("weight", dialect.default_weight) for address, options in pool.items()}
        hosts[name] = {address: weight for address, weight in weights.items() if weight}
        if not hosts[name]:
            raise BadValueError(f"every backend of {name} has weight 0, so it can have no share. Give it a share of 0.")
    found = weights_for(list(shares.values()), [list(own.values()) for own in hosts.values()])
    totals = list(map(sum, found))
    if distance(totals, list(shares.values())) > TOLERANCE:
        nearest_shares = shares_text(dict(zip(shares, shares_of(totals), strict=True)))
        message = f"weights from 1 to {MAX_WEIGHT} cannot give {shares_text(shares)} with pools of these sizes."
        raise BadValueError(f"{message} The nearest is {nearest_shares}. Use that, or change a pool's size.")
    for own, pool_weights in zip(hosts.values(), found, strict=True):
        split.update(
            {address: split[address] | {"weight": weight} for address, weight in zip(own, pool_weights, strict=True)}
        )
    split.label, split.shares, split.is_split = shares_text(shares), shares, True
    split.members = {name: pool.keys() for name, pool in pools.items()}
    return split
