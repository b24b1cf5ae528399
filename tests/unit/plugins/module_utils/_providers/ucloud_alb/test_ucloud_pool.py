# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The listener's pool of targets."""

from __future__ import annotations

import json
import re

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper


def pool(alb):
    return {target.get("instance_id") or target["ip"]: target["enabled"] for target in alb.listener()["targets"]}


@pytest.mark.parametrize("new_targets", ["stay_out", "join_default"])
def test_the_default_rule_never_sends_requests_to_a_target_that_was_added_for_another(alb, new_targets):
    alb.seed([{"domain": "_", "backends": [alb.host(99)]}], new_targets=new_targets)
    before, enabled = alb.live()["_", None], set()
    alb.sandbox.on_change = lambda: enabled.update(
        b["instance_id"] for b in alb.live()["_", None]["backends"] if b["enabled"]
    )
    alb.apply(**alb.rule("a.com", "/", range(41)))
    assert (alb.live()["_", None], enabled) == (before, {"uhost-00000099"})
    sizes = [len(call["params"]["Targets"]) for call in alb.sandbox.calls if call["action"] == "AddTargets"]
    assert sizes == [20, 20, 1] and all(pool(alb).values())


def test_targets_join_with_their_type_and_placement_and_export_them(alb):
    backends = [
        {"ip": "10.0.0.1", "port": 80, "weight": 1},
        {"ip": "10.1.0.1", "port": 80, "weight": 1, "subnet_id": "subnet-far", "vpc_id": "uvnet-far"},
        {"instance_id": "uni-00000001", "port": 80, "weight": 1, "resource_type": "uni"},
    ]
    alb.apply(domain="a.com", backends=backends)
    added = next(call["params"]["Targets"] for call in alb.sandbox.calls if call["action"] == "AddTargets")
    assert [(t["ResourceType"], t.get("SubnetId")) for t in added] == [
        ("IP", "subnet-demo"),
        ("IP", "subnet-far"),
        ("UNI", None),
    ]
    assert alb.info(domain="a.com")["config"][0]["backends"] == backends


def test_a_host_in_the_pool_is_found_by_its_address_too(alb):
    alb.seed([alb.rule("a.com", "/", [1, 2])])
    alb.apply(**alb.rule("a.com", "/b", [{"ip": "10.9.0.1", "port": 80}]))
    assert alb.writes == ["CreateRule"]
    assert "are one backend" in alb.refused(**alb.rule("a.com", "/", [1, {"ip": "10.9.0.1", "port": 80}]))["msg"]
    succeeded(alb.run("backend", ip="10.9.0.1", state="drained", min_serving=0))
    assert pool(alb) == {"uhost-00000001": False, "uhost-00000002": True}


def test_a_weight_without_effect_is_warned_of(alb):
    alb.seed([alb.rule("a.com", "/", [1])], {"scheduler": "Roundrobin"})
    assert notes(alb.quiet(**alb.rule("a.com", "/", [alb.host(1, weight=1)]))) == ""
    assert "only under WeightRoundrobin" in notes(alb.apply(**alb.rule("a.com", "/", [alb.host(1, weight=5)])))
    assert "only under WeightRoundrobin" in notes(alb.run("backend", state="serving", **alb.host(1, weight=6)))
    assert list(weights(alb.live()["a.com", "^/"]).values()) == [6]


def test_unequal_weights_that_cannot_count_are_refused_when_they_are_to_be_written(alb):
    alb.seed([alb.rule("a.com", "/", [alb.host(1, weight=99), 2])], {"scheduler": "Roundrobin"})
    fix = "listener: {port: 443, scheduler: WeightRoundrobin}"
    assert fix in alb.refused(**alb.rule("a.com", "/new", [alb.host(1, weight=99), 2]))["msg"]
    for task in (alb.host(2, weight=5), alb.host(3, weight=1), alb.host(3, weight=5, like="uhost-00000001")):
        result = alb.run("backend", state="present", listener=443, domain="a.com", url="^/", **task)
        assert result["failed"] and fix in result["msg"] and alb.writes == []
    alb.quiet(rules=alb.info()["config"])
    succeeded(alb.run("backend", state="present", like="uhost-00000001", **alb.host(3)))
    alb.apply(**alb.rule("a.com", "/", [alb.host(number, weight=5) for number in (1, 2)]))


def test_unequal_weights_on_the_default_rule_are_refused(alb):
    refused = alb.refused(domain="_", backends=[alb.host(1, weight=99), alb.host(2, weight=1)])
    assert '- {url: "^/", backends:' in refused["msg"]
    alb.apply(domain="_", backends=[alb.host(1, weight=10), alb.host(2, weight=10)])
    result = alb.run("backend", state="present", listener=443, domain="_", **alb.host(1, weight=99))
    assert "has no effect" in result["msg"] and alb.writes == []


def test_a_weight_that_the_service_does_not_store_is_a_warning(alb):
    tamper(alb, "DescribeRules", lambda body: json.loads(re.sub(r'"Weight": \d+', '"Weight": 1', json.dumps(body))))
    assert "reads back as" in notes(alb.apply(**alb.rule("a.com", "/", [alb.host(1, weight=5)])))


def test_a_drain_disables_the_target_and_a_sync_leaves_it_so(alb):
    rules = [alb.rule("a.com", "/", [alb.host(1, weight=30), 2])]
    alb.seed(rules, {"targets": [alb.host(3)]})
    for number in (1, 3):
        assert succeeded(alb.run("backend", state="drained", **alb.host(number)))["changed"]
    alb.quiet(rules=rules)
    assert [target["enabled"] for target in alb.info()["listeners"][0]["targets"]] == [False, True, False]
    assert "on all its rules" in alb.run("backend", state="drained", domain="a.com", **alb.host(2))["msg"]


def test_absent_leaves_the_pool_only_when_no_rule_is_singled_out(alb):
    alb.seed([alb.rule("a.com", "/", [1, 2]), {"domain": "_", "backends": [alb.host(1), alb.host(2)]}])
    succeeded(alb.run("backend", state="absent", domain="a.com", **alb.host(1)))
    assert len(pool(alb)) == 2
    succeeded(alb.run("backend", state="absent", **alb.host(1)))
    assert list(pool(alb)) == ["uhost-00000002"]


@pytest.mark.parametrize(("state", "action", "left"), [("drained", "update", False), ("absent", "delete", None)])
def test_a_change_to_a_target_that_no_rule_names_is_listed(alb, state, action, left):
    alb.seed([alb.rule("a.com", "/", [1, 2])])
    alb.apply(**alb.rule("a.com", "/", [2]))
    host = alb.host(1)["instance_id"]
    for check, status, enabled in ((True, "planned", True), (False, "done", left)):
        result = succeeded(alb.run("backend", instance_id=host, state=state, check=check, diff=True))
        [change] = result["changes"]
        assert (change["action"], change["target"], change["status"]) == (action, f"{host}:80", status)
        assert f"@@ {action} target {host}:80 on {change['listener_id']} @@" in result["diff"]["prepared"]
        assert result["changed"] and pool(alb).get(host) is enabled
    assert succeeded(alb.run("backend", instance_id=host, state=state))["changes"] == []


@pytest.mark.parametrize("enabled", [(False, True), (True, False)])
def test_of_two_targets_with_one_address_a_rule_gets_the_enabled_one(alb, enabled):
    alb.seed([], {"targets": [alb.host(1, enabled=one) for one in enabled]})
    alb.apply(**alb.rule("a.com", "/", [1]))
    assert [backend["enabled"] for backend in alb.live()["a.com", "^/"]["backends"]] == [True]


def test_a_target_that_lands_between_two_reads_is_not_enabled_in_the_default_rule(alb):
    alb.seed([{"domain": "_", "backends": [alb.host(1)]}], new_targets="join_default")
    replies = []

    def second_is_from_before_the_target_landed(body):
        replies.append(body)
        return replies[0] if len(replies) == 2 else body

    tamper(alb, "DescribeRules", second_is_from_before_the_target_landed)
    alb.apply(**alb.rule("a.com", "/", [2]))
    assert [backend["instance_id"] for backend in alb.live()["_", None]["backends"]] == ["uhost-00000001"]
