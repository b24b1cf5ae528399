# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""How many cloud tasks a job takes, and what follows when a batch is refused or half succeeds."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    act,
    after_first_write,
    around_write,
    bound,
    in_rotation,
    kill,
    killed,
    set_health,
)

REGISTER, DEREGISTER, WEIGH = "BatchRegisterTargets", "BatchDeregisterTargets", "BatchModifyTargetWeight"


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


@pytest.fixture(params=["bmlb2", "bmlb3"])
def bmlb(request, start_cloud):
    return start_cloud(request.param)


def paths(cloud, count, hosts):
    return [cloud.checked("a.com", f"/{number}", hosts) for number in range(count)]


def weights_of(cloud, count):
    return [in_rotation(cloud, f"/{number}") for number in range(count)]


def sent(cloud):
    return [call["params"] for call in cloud.sandbox.calls if call["write"]]


def emptied_rules(cloud):
    """Collects each rule that is seen with nothing in rotation from now on."""
    seen = []
    cloud.sandbox.on_change = lambda: seen.extend(
        key for key, rule in cloud.snapshot().items() if not any(rule["backends"].values())
    )
    return seen


def test_a_host_in_40_rules_is_drained_restored_added_and_removed_in_one_task_each(clb, tmp_path):
    clb.seed(paths(clb, 40, [clb.host(1, weight=30), 2]))
    succeeded(act(clb, "drained", 1, weights_file=tmp_path / "weights"))
    assert (clb.writes, weights_of(clb, 40)) == ([WEIGH], [{2: 10}] * 40)
    succeeded(act(clb, "serving", 1, weights_file=tmp_path / "weights"))
    assert (clb.writes, weights_of(clb, 40)) == ([WEIGH], [{1: 30, 2: 10}] * 40)
    clb.apply(rules=paths(clb, 40, [1, 2, clb.host(3, weight=7)]))
    assert clb.writes == [REGISTER] and [one[3] for one in weights_of(clb, 40)] == [7] * 40
    succeeded(act(clb, "absent", 3))
    assert clb.writes == [DEREGISTER] and bound(clb, "/39") == {1, 2}


def test_the_backends_of_50_rules_are_swapped_in_two_tasks(clb, tmp_path):
    clb.seed(paths(clb, 50, [1, 2]), task_seconds=15)
    result = clb.apply(rules=paths(clb, 50, [3, 4]), log_file=tmp_path / "log")
    assert (clb.writes, statuses(result), notes(result)) == ([REGISTER, DEREGISTER], ["done"] * 50, "")
    assert weights_of(clb, 50) == [{3: 10, 4: 10}] * 50
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [(line["of"], line["outcome"], len(line["rules"])) for line in lines] == [(2, "done", 50)] * 2


def test_35_new_rules_on_a_live_domain_take_37_tasks(clb):
    clb.seed([clb.checked("a.com", "/", [1])])
    clb.apply(rules=paths(clb, 35, [2]))
    assert clb.writes == ["CreateRule", REGISTER] + ["ModifyRule"] * 35


def test_a_rule_keeps_its_own_order_among_the_others(clb):
    old, new = [clb.host(1, weight=5), clb.host(2, weight=50), 3], [clb.host(1, weight=50), clb.host(2, weight=5)]
    clb.seed(paths(clb, 3, old))
    clb.apply(rules=paths(clb, 1, new) + paths(clb, 3, [*new, 4])[1:])
    assert clb.writes == [REGISTER, WEIGH, WEIGH, DEREGISTER]
    weights = [[item["Targets"][0]["Weight"] for item in call["ModifyList"]] for call in sent(clb)[1:3]]
    assert weights == [[50] * 3, [5] * 3]


@pytest.mark.parametrize(("rules", "hosts", "binds", "weighs"), [(101, 1, 1, 2), (1, 51, 1, 2), (11, 100, 3, 3)])
def test_calls_keep_to_the_limits_and_are_as_few_as_those_allow(clb, rules, hosts, binds, weighs):
    clb.seed(paths(clb, rules, []), rule_quota=200)
    for weight, tasks in ((10, binds), (20, weighs)):
        clb.apply(rules=paths(clb, rules, [clb.host(n, weight=weight) for n in range(hosts)]), batch_size=200)
        assert len(clb.writes) == tasks
        assert in_rotation(clb, f"/{rules - 1}") == dict.fromkeys(range(hosts), weight)


@pytest.mark.parametrize(("size", "writes"), [(1, ["RegisterTargets"] * 5), (2, [REGISTER] * 2 + ["RegisterTargets"])])
def test_batch_size_bounds_the_rules_of_a_call(clb, size, writes):
    clb.seed(paths(clb, 5, [1]))
    clb.apply(rules=paths(clb, 5, [1, 2]), batch_size=size)
    assert clb.writes == writes


@pytest.mark.parametrize("reading", ["denied", "unknown", "classic_network"])
def test_a_refused_batch_is_tried_once_and_the_plain_calls_take_over(clb, reading):
    clb.seed(paths(clb, 3, [1, 2]), target_batches=reading)
    result = clb.apply(rules=paths(clb, 3, [clb.host(2, weight=20), 3, 4]))
    weighs = [WEIGH] + ([] if reading == "classic_network" else ["ModifyTargetWeight"] * 3)
    assert clb.writes == [REGISTER, *["RegisterTargets"] * 3, *weighs, DEREGISTER, *["DeregisterTargets"] * 3]
    assert weights_of(clb, 3) == [{2: 20, 3: 10, 4: 10}] * 3
    assert f"went on with RegisterTargets, which is slower, after {REGISTER}" in notes(result)


def test_what_a_batch_says_it_left_undone_is_done_by_plain_calls(clb, tmp_path):
    clb.seed(paths(clb, 4, [1]), target_batches="half_reported", task_seconds=3)
    emptied = emptied_rules(clb)
    result = clb.apply(rules=paths(clb, 4, [2]), log_file=tmp_path / "log")
    assert clb.writes == [REGISTER, *["RegisterTargets"] * 2, DEREGISTER, *["DeregisterTargets"] * 2]
    assert (weights_of(clb, 4), emptied) == ([{2: 10}] * 4, [])
    assert "only a part of the batch was applied" in notes(result)
    assert json.loads((tmp_path / "log").read_text().splitlines()[0])["outcome"] == "failed"


@pytest.mark.parametrize(("reading", "error"), [("half_failed", "TaskFailed"), ("half_silent", "NoEffect")])
def test_half_a_drain_is_found_out_and_each_rule_has_its_true_status(clb, reading, error, tmp_path):
    clb.seed(paths(clb, 4, [1, 2]), target_batches=reading)
    result = act(clb, "drained", 1, weights_file=tmp_path / "weights")
    assert (result["error"]["name"], result["changed"], clb.writes) == (error, True, [WEIGH])
    assert statuses(result) == ["failed", "done"] * 2
    assert weights_of(clb, 4) == [{1: 10, 2: 10}, {2: 10}] * 2


@pytest.mark.parametrize("reading", ["half_failed", "half_silent"])
def test_nothing_is_unbound_after_half_a_bind(clb, reading):
    clb.seed(paths(clb, 4, [1]), target_batches=reading)
    result = clb.attempt(rules=paths(clb, 4, [2]))
    assert result["failed"] and result["changed"] and "done" not in statuses(result)
    assert [change.get("partial", False) for change in result["changes"]] == [False, True] * 2
    assert weights_of(clb, 4) == [{1: 10}, {1: 10, 2: 10}] * 2


@pytest.mark.parametrize("reading", ["accept", "half_failed"])
def test_a_batch_that_meets_a_dying_host_is_taken_back(clb, reading, monkeypatch, tmp_path):
    clb.seed(paths(clb, 2, [1, 2]), target_batches=reading)
    around_write(monkeypatch, 1, before=lambda: set_health(clb, "dead", 2))
    result = act(clb, "drained", 1, weights_file=tmp_path / "weights")
    assert (result["error"]["name"], weights_of(clb, 2)) == ("MinServing", [{1: 10, 2: 10}] * 2)
    assert "done" not in statuses(result)


def test_the_next_run_waits_for_a_batch(clb):
    clb.seed(paths(clb, 2, [1, 2]), task_seconds=20)
    clb.on_sleep(lambda _seconds: kill())
    killed(lambda: clb.attempt(rules=paths(clb, 2, [1])))
    clb.on_sleep(clb.clock.sleep)
    assert clb.apply(rules=paths(clb, 2, [1, 2]))["changed"]
    clb.sandbox.settle()
    assert weights_of(clb, 2) == [{1: 10, 2: 10}] * 2


def absent(cloud, domains):
    return [cloud.rule(domain, "/", state="absent") for domain in domains]


def test_49_domains_are_deleted_in_one_task(bmlb):
    domains = [f"d{number}.com" for number in range(50)]
    bmlb.seed([bmlb.rule(domain, "/", [1]) for domain in domains])
    assert statuses(bmlb.apply(rules=absent(bmlb, domains[1:]))) == ["done"] * 49
    assert (len(bmlb.writes), list(bmlb.live())) == (1, [("d0.com", "/")])


def test_domains_that_could_get_each_others_requests_go_one_by_one_and_first(bmlb):
    domains = ["x.b.a.com", "_", "*.b.a.com", "*.a.com", "y.b.a.com"]
    bmlb.seed([bmlb.rule(domain, "/", [1]) for domain in [*domains, "keep.com"]])
    left = []
    bmlb.sandbox.on_change = lambda: left.append({domain for domain, _url in bmlb.live()} - {"keep.com"})
    bmlb.apply(rules=absent(bmlb, domains))
    exact = {"x.b.a.com", "y.b.a.com"}
    assert left == [exact | {"*.a.com", "*.b.a.com"}, exact | {"*.b.a.com"}, exact, set()]


@pytest.mark.parametrize(("reading", "writes"), [("refuse", 5), ("partial", 3)])
def test_domains_go_one_by_one_if_their_list_fails(bmlb, reading, writes):
    domains = [f"d{number}.com" for number in range(5)]
    bmlb.seed([bmlb.rule(domain, "/", [1]) for domain in domains], batches=reading)
    assert statuses(bmlb.apply(rules=absent(bmlb, domains[1:]))) == ["done"] * 4
    assert (len(bmlb.writes), list(bmlb.live())) == (writes, [("d0.com", "/")])


@pytest.mark.parametrize("new_hosts", [1, 2])
def test_new_backends_that_stand_in_for_a_failed_one_count_for_min_serving(clb, new_hosts, monkeypatch):
    """Host 1 dies during the bind. In the second case one of two new hosts dies too, unseen."""
    clb.seed(paths(clb, 2, [1, 2]))
    around_write(monkeypatch, 1, before=lambda: set_health(clb, "dead", 1))
    around_write(monkeypatch, 2, before=lambda: set_health(clb, "dead", 4))
    result = clb.attempt(rules=paths(clb, 2, [1, 3, 4][: new_hosts + 1]), min_serving=2)
    assert result["error"]["name"] == "MinServing"
    assert all({2, 3} <= one.keys() for one in weights_of(clb, 2))


def test_a_rule_of_unknown_health_does_not_keep_a_dead_backend_bound_in_another(clb):
    clb.seed([clb.checked("a.com", "/0", [1]), clb.checked("a.com", "/1", [3])])
    set_health(clb, "dead", 4)
    after_first_write(clb, lambda: set_health(clb, "unknown", 2, 3))
    result = clb.attempt(rules=[clb.checked("a.com", "/0", [4]), clb.checked("a.com", "/1", [2])], wait_timeout=5)
    assert result["error"]["name"] == "BackendsNotServing"
    assert (bound(clb, "/0"), bound(clb, "/1")) == ({1}, {2, 3})
