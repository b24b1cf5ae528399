# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plays many histories on all cores, or tells the whole story of one. `make simulate` runs it."""

from __future__ import annotations

import argparse
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import history_of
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


def search(count):
    failures = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, promise in enumerate(pool.map(promise_broken_by, range(count), chunksize=20)):
            if promise:
                failures[promise].append(seed)
    for promise, seeds in failures.items():
        print(f"{told(shrink(history_of(seeds[0]), promise))}\n{len(seeds)} seeds break it: {seeds[:20]}\n")
    print(f"{count} histories, {sum(map(len, failures.values()))} with a broken promise.")
    return bool(failures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=5000, help="how many to play, from seed 0")
    parser.add_argument("--seed", type=int, help="play only this one, and tell its story")
    options = parser.parse_args()
    sys.exit(search(options.histories) if options.seed is None else replay(options.seed))


if __name__ == "__main__":
    main()
