# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plays many histories on all cores, or tells the whole story of one. `make simulate` runs it."""

from __future__ import annotations

import argparse
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

from ansible_collections.l7lb.cloud.tests.unit.simulation.families import FIRST_SEEDS, history_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.shrinking import shrink, told
from ansible_collections.l7lb.cloud.tests.unit.simulation.world import play


def promise_broken_by(seed):
    breach, _story = play(history_of(seed))
    return breach and breach.promise


def replay(seed):
    history = history_of(seed)
    print(told(history))
    if promise := promise_broken_by(seed):
        print(f"\nShrunk:\n{told(shrink(history, promise))}")
    return bool(promise)


def search(seeds):
    failures = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, promise in zip(seeds, pool.map(promise_broken_by, seeds, chunksize=20), strict=True):
            if promise:
                failures[promise].append(seed)
    for promise, broken in failures.items():
        print(f"{told(shrink(history_of(broken[0]), promise))}\n{len(broken)} seeds break it: {broken[:20]}\n")
    print(f"{len(seeds)} histories, {sum(map(len, failures.values()))} with a broken promise.")
    return bool(failures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=5000, help="how many of each family to play")
    parser.add_argument("--family", choices=FIRST_SEEDS, help="play only this family")
    parser.add_argument("--seed", type=int, help="play only this one, and tell its story")
    options = parser.parse_args()
    firsts = [first for family, first in FIRST_SEEDS.items() if options.family in (None, family)]
    seeds = [first + number for first in firsts for number in range(options.histories)]
    sys.exit(search(seeds) if options.seed is None else replay(options.seed))


if __name__ == "__main__":
    main()
