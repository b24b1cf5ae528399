# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Times what the store adds to a task that writes, against the same task when it can record nothing."""

from __future__ import annotations

import itertools
import shutil

from harness import in_turns

RUNS = 10_000


def store(bench):
    rule = {"domain": "shop.example.com", "url": "/"}
    bench.seed([rule])
    own, seconds = bench.state, itertools.count(60)
    unwritable, new, full = (bench.folder / name for name in ("unwritable", "new", "full"))

    def change(state):
        bench.state = state
        run = bench.task(**rule, session_expire=next(seconds))
        bench.state = own
        assert len(run.writes) == 1 and ("run_id" in run.output) == (state != unwritable)
        return run

    unwritable.touch()  # no folder can be made in a file, not even by root
    change(full)
    [record] = full.glob("l7lb/*/*/*/runs/*")
    run_id = next(part for part in record.name.split(".") if part.startswith("run-"))
    for number in range(1, RUNS):
        shutil.copy(record, record.with_name(record.name.replace(run_id, f"run-{number:012x}")))

    without, *runs = in_turns(lambda: change(unwritable), lambda: change(new), lambda: change(full))
    baseline = f"unrecorded: {without.seconds:.2f} s, {len(without.calls)} calls"
    for title, run in zip(("a new store", f"{RUNS:,} recorded runs"), runs, strict=True):
        ratio = run.seconds / without.seconds
        figure = f"{run.seconds:.2f} s ({ratio:.2f}x), {len(run.calls)} calls"
        met = ratio <= 1.1 and len(run.calls) == len(without.calls)
        bench.report(f"One rule changed, with {title}", figure, baseline, "1.1x, no further call", met)
