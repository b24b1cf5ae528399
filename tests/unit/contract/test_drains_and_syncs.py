# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a drain remembers, and what a sync makes of it."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, around_write, in_rotation, kill, killed


@pytest.fixture
def file(tmp_path):
    return {"weights_file": tmp_path / "weights.json"}


@pytest.fixture(params=["bmlb2", "bmlb3", "clb"])
def tencent(request, start_cloud):
    cloud = start_cloud(request.param)
    cloud.seed([site(cloud)])
    return cloud


def site(cloud, weight=30, path="/"):
    return cloud.checked("a.com", path, [cloud.host(1, weight=weight), cloud.host(2, weight=10)])


def entries(file):
    return json.loads(file["weights_file"].read_text())["weights"]


def test_a_sync_leaves_a_drained_host_drained_also_in_new_rules_and_on_other_listeners(cloud, file):
    cloud.seed([site(cloud)])
    succeeded(act(cloud, "drained", 1, **file))
    cloud.quiet(rules=[site(cloud)], **file)
    rules = [site(cloud, 50, "/new"), site(cloud, 40)]
    for port in (443, 80):
        assert cloud.apply(rules=rules, listener=port, **file)["changed"]
        cloud.quiet(rules=rules, listener=port, **file)
        assert in_rotation(cloud, port=port) == in_rotation(cloud, "/new", port=port) == {2: 10}
    succeeded(act(cloud, "serving", 1, **file))
    for port in (443, 80):
        assert [in_rotation(cloud, path, port=port)[1] for path in ("/", "/new")] == [40, 50]
    assert entries(file) == []


def test_a_new_saved_weight_is_a_change_with_no_write(tencent, file):
    succeeded(act(tencent, "drained", 1, **file))
    tencent.quiet(rules=[site(tencent, 40)], keep_weights=True, **file)
    preview = tencent.apply(rules=[site(tencent, 40)], check=True, diff=True, **file)
    assert preview["changed"] and "saved_weight" in preview["diff"]["prepared"] and entries(file)[0]["weight"] == 30
    assert statuses(tencent.apply(rules=[site(tencent, 40)], **file)) == ["done"] and tencent.writes == []
    assert entries(file)[0]["weight"] == 40


def test_a_host_stays_drained_when_its_declared_weight_passes_through_0(tencent, file):
    succeeded(act(tencent, "drained", 1, **file))
    for weight in (0, 20):
        tencent.apply(rules=[site(tencent, weight)], **file)
        assert 1 not in in_rotation(tencent)
    tencent.apply(rules=[site(tencent, 0)], **file)
    assert "had weight 0" in notes(succeeded(act(tencent, "serving", 1, **file)))
    tencent.apply(rules=[site(tencent, 20)], **file)
    assert in_rotation(tencent)[1] == 20


def test_a_drain_of_one_domain_does_not_reach_new_rules_of_another(tencent, file):
    succeeded(act(tencent, "drained", 1, domain="a.com", **file))
    tencent.apply(rules=[site(tencent, path="/new"), tencent.checked("b.com", "/", [1, 2])], **file)
    assert 1 not in in_rotation(tencent, "/new") and 1 in in_rotation(tencent, "/", "b.com")


def test_a_sync_that_is_killed_keeps_the_saved_weight_of_its_new_rule(tencent, file, monkeypatch):
    succeeded(act(tencent, "drained", 1, **file))
    around_write(monkeypatch, 2, after=kill)
    killed(lambda: tencent.attempt(rules=[site(tencent, 50, "/new")], **file))
    succeeded(act(tencent, "serving", 1, **file))
    tencent.apply(rules=[site(tencent, 50, "/new")], keep_weights=True, **file)
    assert in_rotation(tencent, "/new")[1] == 50


def test_backups_and_exports_hold_the_saved_weight(tencent, file, tmp_path):
    succeeded(act(tencent, "drained", 1, **file))
    info = tencent.info(**file)
    backup = tencent.apply(**tencent.rule("a.com", "/", **tencent.tuned(1)), backup_file=tmp_path / "b.json", **file)
    with open(backup["backup_file"], encoding="utf-8") as saved:
        stored = [info["config"], json.load(saved)["rules"], info["rules"]]
    assert [rules[0]["backends"][0]["weight"] for rules in stored] == [30, 30, 0]


def test_a_weight_of_0_that_was_set_on_purpose_stays_0(tencent, file):
    succeeded(act(tencent, "drained", 1, **file))
    for weight in (30, 0):
        tencent.clock.sleep(60)
        tencent.apply(rules=[site(tencent, weight)], allow=["held"])
    for state in ("drained", "serving"):
        succeeded(act(tencent, state, 1, **file))
    assert 1 not in in_rotation(tencent)


def test_an_entry_whose_host_has_weight_again_is_dropped(tencent, file):
    succeeded(act(tencent, "drained", 1, **file))
    tencent.edit([site(tencent)])
    tencent.quiet(rules=[site(tencent)], **file)
    assert entries(file) == []


@pytest.mark.parametrize("drains_again", [False, True])
def test_a_restore_without_its_store_fails_and_names_weight(tencent, file, drains_again):
    succeeded(act(tencent, "drained", 1, store=file["weights_file"].with_name("another")))
    if drains_again:
        succeeded(act(tencent, "drained", 1, **file))
    assert [problem["field"] for problem in act(tencent, "serving", 1, **file)["problems"]] == ["weight"]


@pytest.mark.parametrize("state", ["drained", "serving"])
def test_a_mistyped_port_is_an_error_unless_require_bound_is_off(cloud, state):
    cloud.seed([site(cloud)])
    assert "bound to none" in act(cloud, state, 1, port=81)["msg"]
    assert "bound to none" in notes(succeeded(act(cloud, state, 1, port=81, require_bound=False)))


@pytest.mark.parametrize("named_by_a_rule", [True, False])
def test_a_target_that_was_disabled_beforehand_stays_so(start_cloud, file, named_by_a_rule):
    cloud = start_cloud("ucloud_alb")
    disabled = cloud.host(1, enabled=False)
    cloud.seed([cloud.rule("a.com", "/", [disabled, 2] if named_by_a_rule else [2])], {"targets": [disabled]})
    before = cloud.listener()
    for number in (1, 2):
        for state in ("drained", "drained", "serving"):
            succeeded(act(cloud, state, number, min_serving=0, **file))
        assert cloud.listener() == before
    assert "give a weight" in notes(act(cloud, "serving", 1, **file))
    succeeded(act(cloud, "serving", 1, weight=1, **file))
    assert all(target["enabled"] for target in cloud.listener()["targets"])
