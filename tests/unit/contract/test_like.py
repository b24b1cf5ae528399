# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Binding a host wherever another one is."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded

EVERYWHERE = [("a.com", 80, 30), ("a.com", 80, 50), ("a.com", 81, 40), ("c.com", 80, 60)]


def name(cloud, number):
    return cloud.host(number)["instance_id"]


@pytest.fixture
def act(cloud):
    """Host 1 has two ports, and another weight in each place. By default, host 9 is to be like it."""
    rules = [
        cloud.checked("a.com", "/", [cloud.host(1, 80, weight=30), cloud.host(1, 81, weight=40), 2]),
        cloud.checked("a.com", "/b", [cloud.host(1, weight=50), 2]),
        cloud.checked("b.com", "/", [2]),
    ]
    cloud.seed(rules, others=[cloud.checked("c.com", "/", [cloud.host(1, weight=60), 3])])

    def run(state="present", host=9, **options):
        like = {"like": name(cloud, 1)} if state == "present" else {}
        return cloud.run("backend", state=state, **{"instance_id": name(cloud, host)} | like | options)

    return run


def in_rotation(cloud, number):
    return sorted(
        (rule["domain"], backend["port"], backend["weight"])
        for port in (443, 80)
        for rule in cloud.live(port).values()
        for backend in rule["backends"]
        if backend["instance_id"] == name(cloud, number) and backend["weight"] and backend.get("enabled", True)
    )


def refused(cloud, result):
    assert result.get("failed") and cloud.writes == [], result
    return result["msg"]


def test_a_host_is_replaced_and_each_step_can_run_again(cloud, act):
    preview = succeeded(act(check=True))
    assert (statuses(preview), cloud.writes) == (["planned"] * 3, [])
    assert len(succeeded(act(expect_plan=preview["plan_id"], wait_healthy=True))["backends"]) == 4
    assert in_rotation(cloud, 9) == in_rotation(cloud, 1) == EVERYWHERE
    assert not succeeded(act())["changed"] and cloud.writes == []
    succeeded(act("absent", host=1))
    assert "stays as it is bound" in notes(succeeded(act())) and cloud.writes == []
    assert "bound to none" in refused(cloud, act(require_bound=True))


def test_selectors_narrow_the_copy_and_a_weight_beats_it(cloud, act):
    succeeded(act(port=81))
    assert in_rotation(cloud, 9) == [("a.com", 81, 40)]
    succeeded(act(listener=80, weight=7))
    succeeded(act(domain="a.com", url=cloud.rule("a.com", "/b")["url"]))
    assert in_rotation(cloud, 9) == [("a.com", 80, 50), ("a.com", 81, 40), ("c.com", 80, 7)]
    succeeded(act())
    assert in_rotation(cloud, 9) == EVERYWHERE


def test_a_drained_model_gives_the_weights_that_it_had(cloud, act):
    succeeded(act("drained", host=1))
    succeeded(act())
    assert (in_rotation(cloud, 9), in_rotation(cloud, 1)) == (EVERYWHERE, [])
    succeeded(act("serving", host=1))
    assert in_rotation(cloud, 1) == EVERYWHERE


def test_a_drained_host_stays_drained_in_its_new_rules(cloud, act, tmp_path):
    file = {"weights_file": tmp_path / "weights.json"}
    succeeded(act(port=81, weight=5))
    succeeded(act("drained", **file))
    assert succeeded(act(**file))["changed"] and in_rotation(cloud, 9) == []
    succeeded(act("serving", **file))
    assert in_rotation(cloud, 9) == EVERYWHERE


def test_a_weight_of_0_takes_no_bound_host_out_of_service(start_cloud):
    cloud = start_cloud("clb")
    idle = cloud.host(1, weight=0)
    cloud.seed(
        [cloud.rule("a.com", "/", [1]), cloud.rule("b.com", "/", [idle, 2, 9]), cloud.rule("c.com", "/", [idle])]
    )
    result = succeeded(cloud.run("backend", state="present", instance_id=name(cloud, 9), like=name(cloud, 1)))
    assert [backend["weight"] for backend in result["backends"]] == [10, 10, 0]
    assert "has weight 0 in b.com /, c.com /" in notes(result)


def test_mistakes_are_refused_before_any_write(cloud, act):
    assert "own host" in refused(cloud, act(host=1))
    assert "no meaning" in refused(cloud, act("drained", like=name(cloud, 1)))
    assert "is empty" in refused(cloud, act(like=""))
    assert "Did you mean" in refused(cloud, act(like=name(cloud, 7), check=True))
    assert "bound to none" in refused(cloud, act(domain="b.com"))
    assert "no rule is" in refused(cloud, act(domain="typo.com"))


def test_a_host_is_known_by_its_address_too(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [cloud.host(1, weight=30)])])
    [binding] = cloud.bindings()["bindings"]
    like = {"state": "present", "like": binding["ip"]}
    assert "are one host" in refused(cloud, cloud.run("backend", instance_id=name(cloud, 1), **like))
    succeeded(cloud.run("backend", instance_id=name(cloud, 9), **like))
    assert in_rotation(cloud, 9) == [("a.com", 80, 30)]


def test_a_full_rule_refuses_the_whole_copy(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("b.com", "/", range(1, 256))])
    result = cloud.run("backend", state="present", instance_id=name(cloud, 999), like=name(cloud, 1))
    assert "allow: [quota]" in refused(cloud, result)
