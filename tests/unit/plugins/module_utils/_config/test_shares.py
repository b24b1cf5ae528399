# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Weights for a split."""

from __future__ import annotations

from fractions import Fraction
from itertools import product

from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.plugins.module_utils._config import pools as module
from ansible_collections.l7lb.cloud.plugins.module_utils._config.pools import weights_for


@st.composite
def splits(draw, most_pools, sizes, own_weights):
    cuts = sorted(draw(st.sets(st.integers(1, 99), min_size=1, max_size=most_pools - 1)))
    shares = [Fraction(high - low) for low, high in zip([0, *cuts], [*cuts, 100], strict=True)]
    return shares, [
        draw(sizes.flatmap(lambda size: st.lists(own_weights, min_size=size, max_size=size))) for _share in shares
    ]


def miss(totals, shares):
    return max(abs(Fraction(100 * total, sum(totals)) - share) for total, share in zip(totals, shares, strict=True))


@given(splits(2, st.sampled_from([1, 2, 3, 7, 40, 100, 255]), st.just(10)))
def test_two_pools_of_any_sizes_come_within_a_point_or_as_near_as_weights_can(split):
    shares, pools = split
    weights = weights_for(shares, pools)
    assert list(map(len, weights)) == list(map(len, pools)) and {w for pool in weights for w in pool} <= set(
        range(1, 101)
    )
    first, second = map(len, pools)
    extremes = [miss(totals, shares) for totals in ([first, 100 * second], [100 * first, second])]
    reachable = (
        Fraction(100 * first, first + 100 * second) <= shares[0] <= Fraction(10_000 * first, 100 * first + second)
    )
    assert miss(list(map(sum, weights)), shares) <= (1 if reachable else max(1, min(extremes)))


@given(splits(3, st.integers(1, 3), st.integers(1, 4)))
def test_a_split_is_missed_only_if_no_weights_at_all_reach_it(split):
    shares, pools = split
    heaviest, module.MAX_WEIGHT = module.MAX_WEIGHT, 6  # few enough to try them all
    try:
        found = list(map(sum, weights_for(shares, pools)))
    finally:
        module.MAX_WEIGHT = heaviest
    every_total = product(*(range(len(pool), 6 * len(pool) + 1) for pool in pools))
    assert (miss(found, shares) <= 1) == any(miss(totals, shares) <= 1 for totals in every_total)


def test_hosts_keep_their_proportions_within_a_pool():
    [[light, heavy], [other]] = weights_for([Fraction(80), Fraction(20)], [[10, 30], [10]])
    assert (heavy, other) == (3 * light, light)
