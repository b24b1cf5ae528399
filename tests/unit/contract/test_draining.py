# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One host across rules and listeners."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, statuses, succeeded, weights


@pytest.fixture
def act(cloud, tmp_path):
    """Host 1 has two ports, and another weight in each place."""

    def mine(port, weight):
        return cloud.host(1, port, weight=weight)

    rules = [
        cloud.checked("a.com", "/", [mine(80, 30), mine(81, 40), 2]),
        cloud.checked("a.com", "/b", [mine(80, 50), 2]),
        cloud.checked("b.com", "/", [2]),
    ]
    cloud.seed(rules, others=[cloud.checked("c.com", "/", [mine(80, 60), 3])])

    def run(state, host=1, **options):
        own = {"instance_id": cloud.host(host)["instance_id"], "weights_file": tmp_path / "weights.json"}
        return cloud.run("backend", state=state, **own | options)

    return run


def everything(cloud):
    return [rule for port in (443, 80) for rule in cloud.live(port).values()]


def takes_requests(cloud, number):
    backends = (b for rule in everything(cloud) for b in rule["backends"])
    return sum(
        b["instance_id"] == cloud.host(number)["instance_id"] and b["weight"] > 0 and b.get("enabled", True)
        for b in backends
    )


def test_drain_drain_restore_returns_every_weight(cloud, act):
    before = everything(cloud)
    preview = succeeded(act("drained", check=True, diff=True))
    assert (statuses(preview), cloud.writes) == (["planned"] * 3, []) and "-  backend: " in preview["diff"]["prepared"]
    assert statuses(succeeded(act("drained"))) == ["done"] * 3
    assert (takes_requests(cloud, 1), takes_requests(cloud, 2)) == (0, 3)
    assert not succeeded(act("drained"))["changed"] and cloud.writes == []
    restored = succeeded(act("serving", wait_healthy=True))
    assert sorted(backend["weight"] for backend in restored["backends"]) == [30, 40, 50, 60]
    assert everything(cloud) == before
    assert not succeeded(act("serving"))["changed"] and cloud.writes == []


@pytest.mark.parametrize("interrupted", ["drained", "serving"])
def test_weights_survive_a_run_that_stops_half_way(cloud, act, interrupted):
    before = everything(cloud)
    if interrupted == "serving":
        act("drained")
    cloud.sandbox.inject("throttled", at=2, writes_only=True, times=0)
    result = act(interrupted, wait_timeout=2)
    assert result["failed"] and result["changed"] and {"done"} < set(statuses(result))
    cloud.sandbox.clear_faults()
    succeeded(act("drained"))
    succeeded(act("serving"))
    assert everything(cloud) == before


def test_the_last_host_is_not_drained_anywhere(cloud, act):
    result = act("drained", host=2)
    assert result["failed"] and "b.com" in result["msg"] and cloud.writes == []
    succeeded(act("drained", host=2, min_serving=0))
    assert takes_requests(cloud, 2) == 0


def test_a_dead_host_drains_at_once_and_its_restore_waits_even_when_nothing_changes(cloud, act):
    cloud.sandbox.set_health(cloud.host(1)["instance_id"], "dead")
    assert succeeded(act("drained", min_serving=5))["changed"] and cloud.clock.time < 1
    for changed in (True, False):
        result = act("serving", wait_healthy=True, wait_timeout=20)
        assert (result["error"]["name"], result["changed"]) == ("BackendsNotServing", changed)
    cloud.sandbox.set_health(cloud.host(1)["instance_id"], "healthy", after=15)
    assert {backend["health"] for backend in succeeded(act("serving", wait_healthy=True))["backends"]} == {"healthy"}


def test_waiting_where_checks_are_off_says_so_at_once(cloud, act):
    off = {"health_check": False}
    ucloud = cloud.provider == "ucloud_alb"
    cloud.seed([cloud.rule("a.com", "/", [1], **({} if ucloud else off))], off if ucloud else None)
    assert "check is off" in notes(succeeded(act("serving", wait_healthy=True))) and cloud.clock.time == 0


def test_present_binds_in_the_selected_rules_and_absent_unbinds_everywhere(cloud, act):
    where = {"listener": 443, "domain": "A.com", "port": 90, "host": 7}
    assert succeeded(act("present", **where, weight=3))["summary"]["updated"] == 2
    assert not succeeded(act("present", **where))["changed"]
    second = cloud.rule("a.com", "/b")
    succeeded(act("present", **where, url=second["url"], weight=4))
    assert [backend["weight"] for backend in act("present", **where)["backends"]] == [3, 4]
    succeeded(act("absent", port=80, listener=443, url=second["url"]))
    assert takes_requests(cloud, 1) == 3
    succeeded(act("absent"))
    assert takes_requests(cloud, 1) == 0 and len(weights(cloud.live()[key_of(second)])) == 2
    assert not succeeded(act("absent"))["changed"]


@pytest.mark.parametrize(
    ("state", "options", "fields"),
    [
        ("present", {}, ["listener", "domain", "port"]),
        ("drained", {"ip": "10.0.0.1"}, [""]),
        ("drained", {"weight": 5}, ["weight"]),
        ("serving", {"weight": 0}, ["weight"]),
        ("absent", {"domain": "typo.com", "require_bound": True}, ["domain"]),
        ("paused", {"port": 0}, ["state", "port"]),
        (None, {}, ["state"]),
    ],
)
def test_bad_options(cloud, act, state, options, fields):
    assert [problem["field"] for problem in act(state, **options)["problems"]] == fields
    assert cloud.writes == []


@pytest.fixture
def clb(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])])
    return cloud


def test_a_weights_file_may_be_empty_and_keeps_the_entries_of_other_balancers(clb, tmp_path):
    file = tmp_path / "weights.json"
    file.write_text("\n")
    task = {"instance_id": "ins-00000001", "weights_file": file}
    succeeded(clb.run("backend", state="drained", **task))
    content = json.loads(file.read_text())
    [own] = content["weights"]
    theirs = own | {"load_balancer": "lb-00000002", "weight": 70}
    file.write_text(json.dumps(content | {"weights": [own, theirs]}))
    succeeded(clb.run("backend", state="serving", **task))
    assert weights(clb.live()["a.com", "/"])["ins-00000001", 80] == 30
    assert theirs in json.loads(file.read_text())["weights"]


def test_json_of_another_kind_is_not_taken_for_a_weights_file(clb, tmp_path):
    file = tmp_path / "weights.json"
    file.write_text('{"format": "l7lb.cloud undo"}')
    result = clb.run("backend", state="drained", instance_id="ins-00000001", weights_file=file)
    assert "is not a weights file" in result["msg"]
    assert (clb.writes, file.read_text()) == ([], '{"format": "l7lb.cloud undo"}')
