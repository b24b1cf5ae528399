# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Drains and shifts are held by the store with no option set, and the store's own faults lose nothing."""

from __future__ import annotations

import errno
import json
import os
import shutil
from functools import partial
from pathlib import Path

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator


@pytest.fixture
def site(provider_cloud, tmp_path):
    cloud = provider_cloud
    seed(cloud, [cloud.checked("a.com", "/", [cloud.host(1, weight=30), cloud.host(2, weight=10)])])
    operator = Operator(cloud, tmp_path / "site")
    declare(operator, "blue")
    return operator


def seed(cloud, rules, **more):
    cloud.seed(rules, listener={"scheduler": "WeightRoundrobin"} if cloud.provider == "ucloud_alb" else None, **more)


def declare(site, pool=None, blue=None, **rule):
    cloud = site.cloud
    pools = {
        "blue": blue or [cloud.host(1, weight=30), cloud.host(2, weight=10)],
        "green": [cloud.host(3), cloud.host(4)],
    }
    site.declare([cloud.checked("a.com", "/", **({"pool": pool} if pool else rule))], pools=pools)


def serving(cloud, domain="a.com", port=443):
    [rule] = [rule for key, rule in cloud.live(port).items() if key[0] == domain]
    backends = (one for one in rule["backends"] if one["weight"] and one.get("enabled", True))
    return {int(one["instance_id"][-8:]): one["weight"] for one in backends}


def act(cloud, state, number=1, **options):
    return cloud.run("backend", instance_id=cloud.host(number)["instance_id"], state=state, **options)


def test_a_drain_outlives_an_apply_and_an_export_has_the_saved_weight(site):
    cloud = site.cloud
    succeeded(act(cloud, "drained", reason="disk"))
    result = succeeded(site.apply())
    assert [(hold["kind"], hold["reason"]) for hold in result["holds"]] == [("drain", "disk")] and "stays so" in notes(
        result
    )
    succeeded(site.job("export"))
    assert serving(cloud) == {2: 10} and not site.drifts()
    succeeded(act(cloud, "serving"))
    assert not succeeded(site.apply())["changed"] and serving(cloud) == {1: 30, 2: 10}


def test_a_mistyped_host_is_an_error(provider_cloud):
    cloud = provider_cloud
    seed(cloud, [cloud.checked("a.com", "/", [1, 2])])
    for state, options in (("drained", {}), ("serving", {}), ("absent", {"require_bound": True})):
        assert "bound to none" in act(cloud, state, 7, **options)["msg"]
    assert not succeeded(act(cloud, "absent", 7))["changed"]


def test_a_drain_follows_the_machine_into_a_rule_that_has_its_address(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    [address] = [
        one["ip"] for one in cloud.bindings()["bindings"] if one["instance_id"] == cloud.host(1)["instance_id"]
    ]
    cloud.apply(**cloud.checked("b.com", "/", [{"ip": address, "port": 80}, cloud.host(2)]))
    before = cloud.snapshot()
    succeeded(act(cloud, "drained"))
    assert [sum(not weight for weight in rule["backends"].values()) for rule in cloud.snapshot().values()] == [1, 1]
    succeeded(act(cloud, "serving"))
    assert cloud.snapshot() == before


def test_a_drain_ends_though_a_listener_that_it_reached_is_gone(provider_cloud):
    cloud = provider_cloud
    rules = [cloud.checked("a.com", "/", [1, 2])]
    seed(cloud, rules, others=rules)
    succeeded(act(cloud, "drained"))
    succeeded(cloud.run("listener", port=80, state="absent", force=True))
    succeeded(act(cloud, "serving"))
    cloud.apply(**cloud.checked("b.com", "/", [1]))
    assert serving(cloud, "b.com").keys() == {1}


@pytest.mark.parametrize("api", ["bmlb3", "clb"])
def test_a_weight_of_0_is_raised_only_if_rules_set_it(start_cloud, api):
    cloud = start_cloud(api)
    idle, whole = (cloud.checked("a.com", "/", [cloud.host(1, weight=weight), 2]) for weight in (0, 30))
    cloud.seed([idle])
    assert "allow: [held]" in cloud.refused(**whole)["msg"]
    cloud.quiet(**whole, keep_weights=True)
    assert cloud.apply(**whole, allow=["held"], check=True)["changed"]
    succeeded(act(cloud, "serving", weight=5))
    for rule in (idle, whole):
        assert cloud.apply(**rule)["changed"]
    cloud.edit([idle])
    cloud.refused(**whole)


def test_allow_held_ends_a_drain(start_cloud):
    cloud = start_cloud("clb")
    rule = cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])
    cloud.seed([rule])
    succeeded(act(cloud, "drained"))
    cloud.apply(**rule, allow=["held"])
    assert serving(cloud)[1] == 30 and "holds" not in cloud.quiet(**rule)


def test_a_drain_by_the_role_of_1_1_is_taken_over(start_cloud, tmp_path, monkeypatch):
    cloud = start_cloud("bmlb3")
    rule = cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])
    cloud.seed([rule])
    old = tmp_path / ".l7lb-weights.json"
    succeeded(act(cloud, "drained", weights_file=old, store=tmp_path / "none"))
    written = old.read_text()
    cloud.quiet(**rule)
    succeeded(act(cloud, "serving"))
    assert serving(cloud)[1] == 30 and old.read_text() == written


@pytest.mark.parametrize("steps", [(25,), (25, 100)])
def test_a_share_stays_until_the_files_have_it(site, steps):
    cloud = site.cloud
    succeeded(site.shift(steps))
    shifted = serving(cloud)
    declare(site, "blue", blue=[cloud.host(1), cloud.host(5)])
    result = succeeded(site.apply())
    assert serving(cloud) == shifted and result["holds"][0]["drift"] and site.drifts()
    declare(site, "green") if 100 in steps else declare(site, split={"blue": 75, "green": 25})
    assert not succeeded(site.apply())["changed"] and not site.drifts()
    declare(site, "blue")
    succeeded(site.apply())
    assert serving(cloud) == {1: 30, 2: 10}


def test_the_option_shift_is_held_against_an_earlier_export(site):
    cloud, exported = site.cloud, site.cloud.info()["config"]
    cloud.apply(src=site.folder, shift={"from": "blue", "to": "green", "percent": 25})
    assert cloud.quiet(rules=exported)["holds"][0]["kind"] == "shift"
    cloud.apply(rules=exported, allow=["held"])
    assert serving(cloud) == {1: 30, 2: 10} and "holds" not in cloud.quiet(rules=exported)


def test_after_a_failure_the_old_pool_stays_though_the_files_name_the_new(site):
    declare(site, "green")
    assert site.shift(fails_at=100)["returned"]
    assert not succeeded(site.apply())["changed"] and site.drifts()
    assert serving(site.cloud) == {1: 30, 2: 10}


def test_a_failed_shift_returns_to_exactly_what_was_live(site):
    cloud = site.cloud
    seed(
        cloud,
        [cloud.checked("a.com", "/", [cloud.host(1, weight=90), cloud.host(2, weight=5), cloud.host(8, weight=5)])],
    )
    declare(site, "blue", blue=[cloud.host(1), cloud.host(2)])
    site.shift(killed_at=25)
    assert "back on blue" in site.shift(fails_at=100)["msg"]
    assert serving(cloud) == {1: 90, 2: 5, 8: 5}


def test_a_killed_shift_becomes_drift_and_its_resumption_is_one_run(site):
    cloud = site.cloud
    succeeded(act(cloud, "drained"))
    site.shift(killed_at=25)
    assert not site.drifts()
    cloud.clock.sleep(3600)
    assert site.drifts()
    succeeded(site.shift())
    succeeded(site.rollback())
    assert serving(cloud) == {2: 10} and not site.drifts()
    succeeded(act(cloud, "serving"))
    assert serving(cloud) == {1: 30, 2: 10}


def test_a_rule_that_an_ad_hoc_task_closed_is_known_as_closed(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed([cloud.checked("a.com", path, [1]) for path in ("/", "/admin/")])
    cloud.apply(domain="a.com", url="/admin/", closed=True)
    assert "allow: [exposed]" in cloud.refused(domain="a.com", url="~[.]php$", backends=[cloud.host(2)])["msg"]
    site = Operator(cloud, tmp_path / "site", load_balancer="shop", listener=443)
    assert site.job("status", src=None)["errors"] == 0
    succeeded(site.job("export", src=site.folder / "shop.yml"))
    assert [
        rule["url"] for rule in yaml.safe_load((site.folder / "shop.yml").read_text())["rules"] if rule.get("closed")
    ] == ["/admin/"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "fault", [Killed(), OSError(errno.ENOSPC, "No space left on device")], ids=["kill", "full disk"]
)
@pytest.mark.parametrize("job", ["drain", "block"])
def test_a_fault_at_any_write_of_the_store_loses_nothing(start_cloud, tmp_path, monkeypatch, fault, job):
    cloud = start_cloud("clb")
    site, sync = Operator(cloud, tmp_path / "site", src=None, load_balancer="shop"), os.fsync
    there, back = (partial(act, cloud, state) for state in ("drained", "serving"))
    if job == "block":
        there, back = (partial(site.job, name, block="a.com/") for name in ("block", "unblock"))

    def failing(at, writes, descriptor):
        writes.append(descriptor)
        if len(writes) == at:
            raise fault
        sync(descriptor)

    for at in range(1, 20):
        cloud.seed([cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])])
        shutil.rmtree(tmp_path / ".local", ignore_errors=True)
        writes = []
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", partial(failing, at, writes))
            for work in (there, back):
                try:
                    result = work()
                except Killed:
                    break
                if len(writes) == at and not isinstance(fault, Killed):
                    assert "No space left" in result.get("msg", "") + notes(result)
                    assert not (result.get("failed") and cloud.writes)
                    break
        succeeded(back())
        assert serving(cloud) == {1: 30, 2: 10}, at
        if len(writes) < at:
            break
    assert 6 < at < 19


def test_without_a_writable_home_only_a_hold_is_refused(site, tmp_path):
    cloud = site.cloud
    (tmp_path / ".local").write_text("")  # root can write anywhere, but not below a file
    assert "not recorded" in notes(cloud.apply(**cloud.checked("b.com", "/", [3])))
    for result in (act(cloud, "drained"), site.job("block", block="a.com/"), site.shift((25,))):
        assert "cannot be written" in result["msg"] and "L7LB_STORE" in result["msg"]
    assert (
        "cannot be written" in cloud.refused(**cloud.checked("c.com", "/", [3]), store=tmp_path / ".local/named")["msg"]
    )
    assert serving(cloud) == {1: 30, 2: 10}
    succeeded(act(cloud, "drained", weights_file=tmp_path / "weights.json"))


@pytest.mark.parametrize("name", ["holds.json", "weights.json"])
@pytest.mark.parametrize("text", ["{", "[]", json.dumps({"version": 1, "blocks": [{"port": 443}]})])
def test_a_damaged_file_is_named_and_kept(start_cloud, tmp_path, name, text):
    cloud = start_cloud("clb")
    rule = cloud.checked("a.com", "/", [1, 2])
    damaged = Path(cloud.apply(**rule)["undo_file"]).parents[1] / name
    damaged.write_text(text)
    assert f"{damaged} is damaged" in cloud.refused(**rule)["msg"]
    assert succeeded(cloud.run("listener", port=80, name="renamed"))["changed"]
    assert Operator(cloud, tmp_path / "site").job("status", src=None, load_balancer="shop")["errors"] == 0
    assert damaged.read_text() == text


@pytest.mark.parametrize("store", ["locl", "ssh://git.example/store"])
def test_a_mistyped_store_is_no_new_folder(start_cloud, store):
    cloud = start_cloud("clb")
    assert "store: must be a folder" in cloud.refused(**cloud.checked("a.com", "/", [1]), store=store)["msg"]
