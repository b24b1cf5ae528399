# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Colocated servers, which BMLB binds under a type of their own."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded

COLOCATED = {"instance_id": "cpm-00000009", "port": 80, "colocated": True}


@pytest.fixture
def bmlb3(start_cloud):
    return start_cloud("bmlb3")


def kinds(cloud, url="/"):
    return {one["instance_id"][-1]: one.get("colocated", False) for one in cloud.live()["a.com", url]["backends"]}


def bind_types(cloud):
    return [call["params"]["BindType"] for call in cloud.sandbox.calls if "BindType" in call["params"]]


def test_it_is_bound_weighted_and_unbound_under_its_own_type(bmlb3):
    rule = bmlb3.rule("a.com", "/", [bmlb3.host(1, colocated=False), COLOCATED])
    [change] = bmlb3.apply(**rule)["changes"]
    assert [one.get("colocated") for one in change["after"]["backends"]] == [None, True]
    assert bind_types(bmlb3) == [0, 2] and kinds(bmlb3) == {"1": False, "9": True}
    bmlb3.quiet(**rule)
    for state in ("drained", "absent"):
        succeeded(bmlb3.run("backend", instance_id="cpm-00000009", state=state))
        assert bind_types(bmlb3) == [2]


def test_an_export_and_an_undo_file_bring_it_back_as_it_was(bmlb3, tmp_path):
    bmlb3.seed([bmlb3.rule("a.com", "/", [1, COLOCATED])])
    config = bmlb3.info()["config"]
    undo = bmlb3.apply(**bmlb3.rule("a.com", "/", [1]), undo_file=tmp_path / "undo.json")["undo_file"]
    bmlb3.apply(src=undo)
    assert kinds(bmlb3) == {"1": False, "9": True}
    bmlb3.seed()
    bmlb3.apply(rules=config)
    assert kinds(bmlb3) == {"1": False, "9": True}


def test_pools_and_splits_carry_it(bmlb3, tmp_path):
    rules = [bmlb3.rule("a.com", "/", pool="rack"), bmlb3.rule("a.com", "/b", split={"rack": 10, "web": 90})]
    site = {"pools": {"rack": [COLOCATED], "web": [bmlb3.host(1)]}, "rules": rules}
    (tmp_path / "site.json").write_text(json.dumps(site))
    bmlb3.apply(src=tmp_path / "site.json")
    assert (kinds(bmlb3), kinds(bmlb3, "/b")) == ({"9": True}, {"1": False, "9": True})


def test_the_backend_module_takes_the_kind_from_the_task_and_not_from_the_model(bmlb3):
    bmlb3.seed([bmlb3.rule("a.com", "/", [1])])
    for task in (
        {"instance_id": "cpm-00000002", "colocated": True, "listener": 443, "domain": "a.com", "port": 80},
        {"instance_id": "cpm-00000003", "colocated": True, "like": "cpm-00000001"},
        {"instance_id": "cpm-00000004", "like": "cpm-00000002"},
    ):
        succeeded(bmlb3.run("backend", state="present", **task))
    assert kinds(bmlb3) == {"1": False, "2": True, "3": True, "4": False}


def test_an_address_cannot_be_colocated(bmlb3):
    rule = bmlb3.rule("a.com", "/", [{"ip": "10.0.0.1", "port": 80, "colocated": True}])
    assert "Give its instance_id" in bmlb3.refused(**rule)["msg"]


def test_api_2_refuses_to_bind_one_before_any_write(start_cloud):
    bmlb2 = start_cloud("bmlb2")
    bmlb2.seed([bmlb2.rule("a.com", "/", [1, COLOCATED])])
    assert "api_version: 3" in bmlb2.refused(**bmlb2.rule("a.com", "/new", [COLOCATED]))["msg"]
    result = bmlb2.run("backend", state="present", instance_id="cpm-00000002", colocated=True, like="cpm-00000001")
    assert "api_version: 3" in result["msg"] and bmlb2.writes == []
    bmlb2.quiet(**bmlb2.rule("a.com", "/", [1, COLOCATED]))
