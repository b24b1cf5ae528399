# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The quick set of histories, and checks that the simulation can be trusted. `make simulate` plays many more."""

from __future__ import annotations

import re
from dataclasses import replace

import pytest

from ansible_collections.l7lb.cloud.tests.unit.simulation import judge
from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import APIS, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.events import Console, Health
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET, Cue, History, Step, history_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Drain, Sync
from ansible_collections.l7lb.cloud.tests.unit.simulation.shrinking import shrink, told
from ansible_collections.l7lb.cloud.tests.unit.simulation.world import play

QUICK_SET = [history_of(seed) for seed in range(400)]


@pytest.mark.slow
@pytest.mark.parametrize("api", APIS)
def test_no_history_breaks_a_promise(api):
    lines = []
    for history in QUICK_SET:
        if history.api == api:
            breach, story = play(history)
            assert not breach, f"make simulate SEED={history.seed}\n{told(shrink(history, breach.promise))}"
            lines += story
    # Histories in which every task is refused would keep every promise too.
    for event in ("says ok", " of run 2 leaves ", "is killed", "the console leaves", "BackendsNotServing", "Refused"):
        assert sum(event in line for line in lines) >= 3, f"too few histories have '{event}'"


@pytest.mark.parametrize("api", ["bmlb2", "bmlb3", "clb"])
def test_a_dead_backend_that_another_controller_bound_stays_bound(api):
    steps = (
        Step(WHEN_QUIET, Health(2, "dead")),
        Step(WHEN_QUIET, Sync(controller=2, killed=(1, "after"), rules={"/": {2: 30}})),
        Step(WHEN_QUIET, Sync(rules={"/": {2: 10}})),
    )
    history = History(0, api, {"task_seconds": 2, "backend_writes": "task"}, {(WEB, "/"): {1: 10}}, steps)
    breach, story = play(history)
    assert not breach, told(history)
    assert "run 2 says BackendsNotServing" in story[-1]


def test_a_drain_on_ucloud_leaves_a_weight_that_someone_sets_meanwhile():
    steps = (Step(WHEN_QUIET, Drain(host=2)), Step(Cue(1, "writes"), Console("weight", "/", 2, 50)))
    history = History(0, "ucloud_alb", {}, {(WEB, "/"): {1: 10, 2: 10}}, steps)
    breach, story = play(history)
    assert not breach, told(history)
    assert "h2=50(off)" in story[-2] and "run 1 says ok" in story[-1]


def test_a_history_goes_the_same_way_each_time():
    def story_of(history):
        # The sandbox draws the ids of requests at random.
        return re.sub(r"[0-9a-f-]{36}", "", told(history))

    for history in QUICK_SET[:12]:
        assert story_of(history) == story_of(history)


def test_a_broken_promise_is_found_and_shrunk(monkeypatch):
    """Here every drain turns its guard off, unknown to the judge."""
    options = Drain.options
    monkeypatch.setattr(Drain, "options", lambda *arguments: options(*arguments) | {"min_serving": 0})
    breaches = ((history, play(history)[0]) for history in QUICK_SET)
    history = next(one for one, breach in breaches if breach and breach.promise == judge.KEEPS_SERVING)

    short = shrink(history, judge.KEEPS_SERVING)

    assert len(short.steps) <= 2 < len(history.steps)
    assert f"BROKEN: {judge.KEEPS_SERVING}" in told(short)
    assert play(replace(short, steps=short.steps[:-1]))[0] is None
