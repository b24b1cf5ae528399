# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds whole weights that give each pool its share of the requests, whatever the pools' sizes."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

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
