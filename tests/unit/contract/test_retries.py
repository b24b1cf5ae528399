# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A retry is judged like the first try."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    bound,
    kill,
    killed,
    name_of,
    set_health,
    while_waiting,
)


@pytest.fixture
def swap(cloud):
    """Three backends are to replace three, and two of the new ones are dead."""
    cloud.seed([cloud.checked("a.com", "/", [1, 2, 3])])
    set_health(cloud, "dead", 5, 6)
    return lambda **options: cloud.attempt(**cloud.rule("a.com", "/", [4, 5, 6]), wait_timeout=20, **options)


def test_both_tries_fail_the_old_backends_serve_and_the_message_says_who_does(cloud, swap):
    for _try in range(2):
        result = swap()
        assert result["error"]["name"] == "BackendsNotServing"
        # On UCloud a rule names its new targets only once all is well.
        expected = {1, 2, 3} if cloud.provider == "ucloud_alb" else {1, 2, 3, 4}
        assert bound(cloud) == expected
        served_by = result["msg"].partition("is served by")[2]
        assert {number for number in range(1, 7) if name_of(cloud, number) in served_by} == expected
        assert name_of(cloud, 5) in result["msg"].partition("Taken back")[2]
    assert name_of(cloud, 5) not in json.dumps(cloud.listener())


def test_a_retry_after_a_kill_meets_the_same_gate(cloud, swap):
    while_waiting(cloud, kill)
    killed(swap)
    assert swap()["error"]["name"] == "BackendsNotServing" and bound(cloud) >= {1, 2, 3}
    set_health(cloud, "healthy", 5, 6, after=10)
    assert succeeded(swap())["changed"] and bound(cloud) == {4, 5, 6}


def test_a_plan_says_when_bound_backends_will_hold_it_up(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2, 3, 4])])
    set_health(cloud, "dead", 4)
    assert "will wait for" in notes(cloud.apply(**cloud.rule("a.com", "/", [3, 4]), check=True))
    assert "will wait for" not in notes(cloud.apply(**cloud.rule("a.com", "/", [2, 3, 4])))


@pytest.mark.parametrize(("enough", "passes"), [(1, True), ("33%", True), (2, False), ("34%", False)])
def test_min_healthy_replaces_the_gate_and_the_dead_stay_and_are_named(cloud, swap, enough, passes):
    result = swap(min_healthy=enough)
    assert result.get("failed", False) != passes
    assert name_of(cloud, 5) in json.dumps(cloud.listener())
    if passes:
        assert bound(cloud) == {4, 5, 6} and f"{name_of(cloud, 6)}:80 is unhealthy" in notes(result)
    else:
        assert bound(cloud) >= {1, 2, 3}


def test_min_healthy_does_not_lift_min_serving(cloud, swap):
    assert swap(min_healthy=0, min_serving=2)["error"]["name"] == "MinServing" and bound(cloud) >= {1, 2, 3}


@pytest.mark.parametrize("value", ["101%", "half", -1, "%", [1], True])
def test_a_bad_amount_is_refused(cloud, value):
    result = cloud.refused(rules=[], min_healthy=value, max_purge=value)
    assert sorted(problem["field"] for problem in result["problems"]) == ["max_purge", "min_healthy"]


def test_a_dead_backend_that_is_added_or_raised_or_merely_declared_is_warned_of(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "dead", 2)
    for weight in (5, 50, 50):
        result = cloud.apply(**cloud.rule("a.com", "/", [1, cloud.host(2, weight=weight)]))
        assert notes(result).count("is unhealthy") == 1 and name_of(cloud, 2) in notes(result)


def test_a_serving_rule_is_not_deleted_while_its_declared_heir_is_dead_also_on_a_retry(cloud):
    cloud.seed([cloud.checked("a.com", "/", [2]), cloud.checked("a.com", "/old", [1])])
    set_health(cloud, "dead", 2)
    task = {"rules": [cloud.rule("a.com", "/", [2])], "purge": True, "wait_timeout": 20}
    assert cloud.attempt(**task)["error"]["name"] == "BackendsNotServing" and cloud.writes == []
    set_health(cloud, "healthy", 2, after=10)
    assert cloud.apply(**task)["summary"]["deleted"] == 1


@pytest.fixture(params=["bmlb2", "bmlb3", "clb"])
def reprobing(request, start_cloud):
    """The backend and the probe's path are to change together, and the new backend is dead."""
    cloud = start_cloud(request.param)
    cloud.seed([cloud.checked("a.com", "/", [1], health_path="/old")])
    set_health(cloud, "dead", 2)
    return cloud, cloud.rule("a.com", "/", [2], health_path="/new")


def test_a_probe_that_was_changed_for_dead_backends_is_warned_of_and_goes_back(reprobing):
    cloud, task = reprobing
    before = cloud.snapshot()
    assert "probed the new way" in notes(cloud.apply(**task, check=True))
    assert "health_path is /old again" in cloud.attempt(**task, wait_timeout=20)["msg"]
    assert cloud.snapshot() == before


def test_a_probe_that_the_old_backends_fail_goes_back_at_once(reprobing):
    cloud, task = reprobing
    while_waiting(cloud, lambda: set_health(cloud, "dead", 1))
    assert cloud.attempt(**task)["error"]["name"] == "MinServing"
    assert cloud.live()["a.com", "/"]["health_path"] == "/old" and cloud.clock.time < 5
