# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Histories that once broke a promise. They are written out, so that they stay the same when a generator changes."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import PLAIN, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.events import Console, Fault, Health
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET, Cue, History, Step
from ansible_collections.l7lb.cloud.tests.unit.simulation.hold_histories import Block, HoldHistory, Unblock
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Drain, Restore, Sync, Undo
from ansible_collections.l7lb.cloud.tests.unit.simulation.machine_histories import Pushes
from ansible_collections.l7lb.cloud.tests.unit.simulation.shift_histories import BLUE, Shift, ShiftHistory

WEIGHTS_NOT_STORED = ShiftHistory(
    seed=3_000_467,
    api="ucloud_alb",
    options={"task_seconds": 30, "backend_writes": "task", "visible": "at_end", "omitted_on_modify": "reset"},
    rules={
        (WEB, "/"): {1: 10, 2: 30, 3: 10},
        (WEB, "/api"): {1: 10, 2: 30, 3: 10},
        (PLAIN, "/"): {1: 10, 2: 30, 3: 10},
    },
    steps=(
        Step(WHEN_QUIET, Health(6, "dead")),
        Step(WHEN_QUIET, Shift(rules={}, min_healthy=1, paths=("/", "/api"), percent=90)),
        Step(WHEN_QUIET, Shift(rules={}, min_healthy=1, paths=("/", "/api"), percent=90)),
        Step(WHEN_QUIET, Fault("failed_task")),
        Step(WHEN_QUIET, Shift(wait_timeout=90, min_serving=2, rules={}, paths=("/", "/api"), percent=50)),
        Step(
            Cue(10, "seconds"),
            Sync(rules={"/": {1: 10, 2: 30, 3: 10}, "/api": {1: 10, 2: 30, 3: 10}}, ours=200, purge=True),
        ),
        Step(WHEN_QUIET, Drain(controller=2, host=4)),
        Step(Cue(1, "calls"), Drain(wait_timeout=90, killed=(1, "at the next call"), host=1)),
        Step(WHEN_QUIET, Shift(wait_timeout=5, rules={}, paths=("/", "/api"), percent=90)),
    ),
)

TARGET_LEFT_DISABLED = History(
    seed=1_035,
    api="ucloud_alb",
    options={"task_seconds": 30, "backend_writes": "task", "visible": "at_end", "omitted_on_modify": "keep"},
    rules={(WEB, "/"): {1: 10, 2: 10, 3: 10}},
    steps=(
        Step(WHEN_QUIET, Health(4, "dead")),
        Step(Cue(8, "calls"), Drain(check_mode=True, wait_timeout=5, min_serving=2, host=3)),
        Step(
            Cue(7, "calls"),
            Sync(
                wait_timeout=5,
                rules={"/": {4: 10, 5: 10}, "/img": {4: 10}},
                purge=True,
                min_healthy=1,
            ),
        ),
        Step(Cue(6, "calls"), Console("weight", "/", 4, 50)),
        Step(Cue(0, "seconds"), Restore(wait_timeout=5, killed=(1, "at the next call"), host=3)),
        Step(Cue(0, "seconds"), Health(5, "healthy")),
        Step(WHEN_QUIET, Sync(rules={"/": {2: 10}}, keep_weights=True)),
    ),
)

NEXT_WRITE_TURNED_AWAY = History(
    seed=1_382,
    api="clb",
    options={"task_seconds": 30, "backend_writes": "task", "visible": "at_end", "omitted_on_modify": "reset"},
    rules={(WEB, "/"): {1: 30, 2: 10}, (PLAIN, "/"): {1: 10, 2: 30}},
    steps=(
        Step(WHEN_QUIET, Health(5, "dead")),
        Step(
            Cue(5, "calls"),
            Sync(
                min_serving=2,
                killed=(3, "at the next call"),
                rules={"/": {1: 30, 2: 10}},
                ours=200,
                purge=True,
                keep_weights=True,
            ),
        ),
        Step(
            Cue(0, "seconds"),
            Sync(min_serving=2, rules={"/": {1: 30, 2: 10}}, ours=200, purge=True, keep_weights=True),
        ),
        Step(WHEN_QUIET, Drain(killed=(1, "after"), host=1)),
        Step(WHEN_QUIET, Drain(host=1)),
        Step(Cue(2, "writes"), Console("ours", "/api", 1, 50)),
        Step(Cue(2, "writes"), Restore(host=1)),
        Step(Cue(3, "seconds"), Health(2, "dead")),
    ),
)

BOUND_BY_ANOTHER_CONTROLLER = History(
    seed=2_001_230,
    api="clb",
    options={
        "task_seconds": 0,
        "backend_writes": "immediate",
        "visible": "at_end",
        "omitted_on_modify": "keep",
        "target_batches": "half_reported",
    },
    rules={(WEB, "/"): {2: 10, 3: 10}, (WEB, "/api"): {1: 30, 2: 10, 3: 10}, (WEB, "/img"): {1: 10, 3: 10}},
    steps=(
        Step(WHEN_QUIET, Health(5, "dead")),
        Step(Cue(10, "seconds"), Health(6, "healthy")),
        Step(
            WHEN_QUIET,
            Sync(
                controller=2,
                killed=(1, "after"),
                rules={"/": {5: 10}, "/api": {2: 10, 5: 30}, "/img": {4: 10, 5: 10, 6: 30}},
                ours=200,
            ),
        ),
        Step(Cue(1, "writes"), Health(3, "dead")),
        Step(WHEN_QUIET, Drain(wait_timeout=90, host=5)),
        Step(WHEN_QUIET, Undo(wait_timeout=5, rules={})),
        Step(Cue(10, "seconds"), Restore(killed=(2, "at the next call"), host=5, weight=10)),
        Step(
            Cue(5, "calls"),
            Sync(
                wait_timeout=5,
                rules={"/": {2: 10, 3: 10}, "/api": {1: 30, 2: 10, 3: 10}, "/img": {4: 10, 5: 10}},
                expect=True,
            ),
        ),
        Step(
            Cue(1, "writes"),
            Sync(
                controller=2,
                wait_timeout=5,
                rules={"/": {5: 10, 6: 10}, "/api": {1: 30, 2: 10, 3: 10}, "/img": {2: 10, 6: 30}},
                ours=200,
                expect=True,
            ),
        ),
    ),
)

DRAINED_AFTER_SETTINGS = History(
    seed=2_004_360,
    api="clb",
    options={
        "task_seconds": 2,
        "backend_writes": "task",
        "visible": "at_end",
        "omitted_on_modify": "reset",
        "target_batches": "classic_network",
    },
    rules={
        (WEB, "/"): {2: 30, 3: 10},
        (WEB, "/api"): {1: 10, 2: 30, 3: 30},
        (PLAIN, "/"): {2: 10, 3: 10},
        (WEB, "/img"): {1: 10, 2: 10},
    },
    steps=(
        Step(WHEN_QUIET, Health(5, "dead")),
        Step(Cue(3, "writes"), Console("ours", "/", 2, 50)),
        Step(
            WHEN_QUIET,
            Sync(
                wait_timeout=90,
                min_serving=2,
                rules={"/": {3: 10, 5: 10, 6: 10}, "/api": {1: 10, 5: 10}, "/img": {1: 10, 2: 10}},
                ours=200,
                purge=True,
                min_healthy=1,
            ),
        ),
        Step(Cue(3, "seconds"), Console("weight", "/", 1, 0)),
        Step(Cue(9, "calls"), Health(3, "dead")),
        Step(Cue(1, "seconds"), Console("weight", "/api", 2, 0)),
        Step(WHEN_QUIET, Drain(controller=2, wait_timeout=5, min_serving=2, host=2)),
        Step(Cue(5, "calls"), Health(3, "unknown")),
        Step(Cue(3, "seconds"), Console("unbind", "/", 2, 50)),
        Step(
            Cue(8, "calls"),
            Sync(
                rules={"/": {4: 10, 6: 10}, "/api": {1: 10, 2: 30, 3: 30}, "/img": {1: 30, 4: 10, 6: 10}},
                purge=True,
                keep_weights=True,
            ),
        ),
    ),
)

DEAD_IN_A_REFUSED_BATCH = History(
    seed=2_002_101,
    api="clb",
    options={
        "task_seconds": 8,
        "backend_writes": "task",
        "visible": "at_end",
        "omitted_on_modify": "reset",
        "target_batches": "classic_network",
    },
    rules={
        (WEB, "/"): {1: 10},
        (WEB, "/api"): {1: 10, 2: 10, 3: 10},
        (PLAIN, "/"): {1: 10, 2: 10},
        (WEB, "/img"): {2: 30, 3: 30},
    },
    steps=(
        Step(WHEN_QUIET, Health(6, "dead")),
        Step(
            Cue(1, "writes"),
            Sync(
                controller=2,
                wait_timeout=90,
                killed=(3, "before"),
                rules={"/": {3: 10, 6: 30}, "/api": {4: 10, 5: 10, 6: 10}},
                ours=200,
                keep_weights=True,
            ),
        ),
        Step(Cue(2, "writes"), Console("weight", "/", 2, 0)),
        Step(
            Cue(9, "calls"),
            Sync(rules={"/": {5: 10, 6: 10}, "/api": {5: 10, 6: 10}, "/img": {4: 30, 5: 10}}, ours=200, purge=True),
        ),
        Step(
            Cue(10, "seconds"),
            Sync(
                min_serving=2,
                killed=(1, "at the next call"),
                rules={"/": {1: 10}, "/api": {4: 10, 6: 30}},
                keep_weights=True,
            ),
        ),
    ),
)

EDIT_AFTER_A_DELAYED_WRITE = ShiftHistory(
    seed=3_004_668,
    api="bmlb2",
    options={"task_seconds": 30, "backend_writes": "delayed", "visible": "at_end", "omitted_on_modify": "reset"},
    rules={(WEB, "/"): {1: 10, 2: 30, 3: 10}, (WEB, "/api"): {1: 10, 2: 30, 3: 10}},
    steps=(
        Step(WHEN_QUIET, Health(4, "dead")),
        Step(Cue(4, "calls"), Shift(blank=" ", rules={}, paths=("/", "/api"), percent=25)),
        Step(Cue(6, "calls"), Drain(wait_timeout=5, host=4)),
        Step(Cue(1, "writes"), Drain(wait_timeout=5, min_serving=2, host=2)),
        Step(Cue(5, "calls"), Console("weight", "/", 2, 50)),
        Step(Cue(10, "calls"), Health(4, "healthy")),
        Step(Cue(3, "writes"), Fault("lost_reply")),
        Step(Cue(1, "writes"), Drain(min_serving=2, killed=(1, "at the next call"), host=4)),
    ),
)

EDIT_DURING_A_RESTORE = ShiftHistory(
    seed=3_004_891,
    api="ucloud_alb",
    options={"task_seconds": 8, "backend_writes": "task", "visible": "at_end", "omitted_on_modify": "keep"},
    rules={(WEB, "/"): {1: 10, 2: 30, 3: 10}, (WEB, "/api"): {1: 10, 2: 30, 3: 10}},
    steps=(
        Step(WHEN_QUIET, Health(4, "dead")),
        Step(Cue(10, "calls"), Console("weight", "/", 3, 50)),
        Step(WHEN_QUIET, Shift(rules={}, min_healthy=1, paths=("/", "/api"), percent=90)),
        Step(WHEN_QUIET, Shift(rules={}, paths=("/", "/api"), percent=100)),
        Step(WHEN_QUIET, Console("ours", "/", 5, 50)),
        Step(WHEN_QUIET, Drain(wait_timeout=90, killed=(2, "before"), host=1)),
        Step(Cue(1, "writes"), Shift(min_serving=2, blank="", rules={}, paths=("/", "/api"), percent=25)),
        Step(Cue(3, "seconds"), Shift(rules={}, paths=("/", "/api"), percent=90)),
        Step(Cue(3, "calls"), Shift(wait_timeout=90, rules={}, paths=("/", "/api"), percent=50)),
        Step(Cue(1, "writes"), Restore(controller=2, wait_timeout=5, host=1, weight=10)),
    ),
)

BLOCK_FINISHED_BY_A_RETRY = HoldHistory(
    seed=0,
    api="bmlb3",
    options={},
    rules={(WEB, "/"): BLUE, (WEB, "/api"): BLUE},
    steps=(
        Step(WHEN_QUIET, Block(killed=(1, "after"), path="/")),
        Step(WHEN_QUIET, Block(path="/")),
        Step(WHEN_QUIET, Undo()),
    ),
)

EDIT_DURING_A_SLOW_PUSH = History(
    seed=0,
    api="clb",
    options={},
    rules={(WEB, "/"): {1: 10, 2: 10}},
    steps=(
        Step(WHEN_QUIET, Pushes((None, "slow"))),
        Step(WHEN_QUIET, Drain(host=1)),
        Step(Cue(10, "seconds"), Console("weight", "/", 2, 0)),
    ),
    in_git=True,
)

DRAIN_WHILE_A_HOLDER_IS_PAUSED = History(
    seed=0,
    api="clb",
    options={},
    rules={(WEB, "/"): BLUE, (WEB, "/api"): BLUE},
    steps=(
        Step(WHEN_QUIET, Sync(rules={"/": BLUE, "/api": BLUE}, ours=100, paused=(1, "after"))),
        Step(Cue(1, "writes"), Drain(host=1, machine=2, wait_timeout=120)),
        Step(WHEN_QUIET, Restore(host=1, machine=3)),
    ),
    in_git=True,
)

UNBOUND_DURING_A_DRAIN = History(
    seed=317,
    api="bmlb3",
    options={"task_seconds": 2},
    rules={(WEB, "/"): {1: 30, 2: 10, 3: 30}, (WEB, "/api"): {1: 10, 2: 10, 3: 10}},
    steps=(
        Step(WHEN_QUIET, Drain(min_serving=2, host=1)),
        Step(Cue(11, "calls"), Sync(controller=2, rules={"/": {2: 10}})),
    ),
)

TWO_FAILED_TRIES = History(
    seed=3148,
    api="bmlb2",
    options={},
    rules={(WEB, "/"): {1: 30}},
    steps=(
        Step(WHEN_QUIET, Health(4, "dead")),
        Step(WHEN_QUIET, Sync(rules={"/": {3: 30, 4: 30}})),
        Step(WHEN_QUIET, Sync(rules={"/": {4: 10, 6: 30}})),
        Step(WHEN_QUIET, Undo()),
    ),
)

TWO_RUNS_ON_ONE_MACHINE = History(
    seed=5_000_473,
    api="bmlb3",
    options={},
    rules={(PLAIN, "/"): {2: 10, 3: 30}},
    steps=(Step(WHEN_QUIET, Drain(machine=2, host=3)), Step(Cue(3, "calls"), Sync(machine=2, rules={"/api": {6: 10}}))),
    in_git=True,
)

RENEWAL_DUE_AT_A_WRITE = History(
    seed=5_000_512,
    api="bmlb2",
    options={"task_seconds": 2, "backend_writes": "delayed"},
    rules={(WEB, "/"): {2: 30}},
    steps=(
        Step(WHEN_QUIET, Drain(host=2)),
        Step(WHEN_QUIET, Pushes((None, None, *["slow answer"] * 4))),
        Step(WHEN_QUIET, Restore(host=2)),
        Step(WHEN_QUIET, Fault("throttled")),
        Step(WHEN_QUIET, Sync(paused=(1, "after"), rules={"/": {2: 30}, "/api": {6: 30}, "/img": {6: 10}}, ours=200)),
    ),
    in_git=True,
)

DRAIN_IN_A_HALF_LIFTED_BLOCK = HoldHistory(
    seed=4_002_069,
    api="bmlb3",
    options={"task_seconds": 8},
    rules={(WEB, "/api"): {1: 10}},
    steps=(
        Step(WHEN_QUIET, Block()),
        Step(WHEN_QUIET, Unblock(wait_timeout=5)),
        Step(WHEN_QUIET, Console("weight", "/api", 3, 50)),
        Step(WHEN_QUIET, Drain(host=1)),
    ),
)
