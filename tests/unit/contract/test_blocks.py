# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A block keeps a prefix from its rules through every other job, and its end puts back what was there."""

from __future__ import annotations

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator

ADMIN = "https://a.com/admin"
PATHS = ("/admin", "/admin/x", "/admin/help/x", "/admin/x.php", "/admin/help/x.php")


@pytest.fixture
def site(provider_cloud, tmp_path):
    cloud = provider_cloud
    operator = Operator(cloud, tmp_path / "site")
    operator.rules = [
        cloud.checked("a.com", "/admin/help", [3]),
        cloud.checked("a.com", "/admin", [2, 4]),
        cloud.checked("a.com", "/", [1, 2]),
    ]
    operator.declare(operator.rules, pools={"page": [cloud.host(9)]})
    succeeded(operator.apply())
    return operator


def hosts(cloud, path):
    """The numbers of the hosts that get a request."""
    rule = rule_for(cloud.provider, cloud.listener()["rules"], "a.com", path)
    backends = () if rule.get("fixed_response") else rule["backends"]
    return {int(one["instance_id"][-8:]) for one in backends if one["weight"] and one.get("enabled", True)}


def answers(cloud):
    return {path: hosts(cloud, path) for path in ("/", "/x.php", *PATHS)}


def with_php(cloud):
    return {
        "domain": "a.com",
        "url": "[.]php$" if cloud.provider == "ucloud_alb" else "~[.]php$",
        "backends": [cloud.host(5)],
    }


@pytest.mark.parametrize("pool", [None, "page"])
def test_a_block_outlives_an_apply_and_its_end_puts_all_back(site, pool):
    cloud, before = site.cloud, site.cloud.snapshot()
    succeeded(site.job("block", block=ADMIN, block_pool=pool, reason="leak"))
    blocked = answers(cloud)
    assert [blocked[path] for path in PATHS] == [{9} if pool else set()] * 5 and blocked["/"] == {1, 2}
    assert not succeeded(site.job("block", block=ADMIN, block_pool=pool))["changed"]
    result = succeeded(site.apply(purge=True))
    assert (result["changed"], result["holds"][0]["reason"]) == (False, "leak") and "unblock" in notes(result)
    assert not site.drifts() and "leak" in site.lines[0]
    assert site.job("status")["errors"] == 0 and "held: a.com/admin" in site.lines[0]
    assert answers(cloud) == blocked
    succeeded(site.job("unblock", block=ADMIN))
    assert cloud.snapshot() == before and not site.drifts() and site.lines == []
    assert not succeeded(site.job("unblock", block=ADMIN))["changed"]


@pytest.mark.parametrize("prefix", ["/admin", "/adm"])
def test_a_block_outranks_a_regex_that_crosses_it(site, prefix):
    cloud = site.cloud
    cloud.edit([*site.rules[:2], with_php(cloud), site.rules[2]])
    before = cloud.snapshot()
    succeeded(site.job("block", block=f"a.com{prefix}"))
    assert not any(hosts(cloud, path) for path in PATHS) and hosts(cloud, "/x.php")
    assert not succeeded(site.apply())["changed"]
    succeeded(site.job("unblock", block=f"a.com{prefix}"))
    assert cloud.snapshot() == before


def test_what_changes_behind_a_block_shows_when_it_ends(site):
    cloud = site.cloud
    succeeded(site.job("block", block=ADMIN))
    site.declare([cloud.checked("a.com", "/admin/x", [7]), cloud.checked("a.com", "/admin", [2, 6]), site.rules[2]])
    assert site.drifts()
    assert any(change.get("held") for change in succeeded(site.apply(purge=True))["changes"])
    succeeded(cloud.run("backend", **cloud.host(2), state="drained"))
    assert not site.drifts() and not any(hosts(cloud, path) for path in PATHS)
    succeeded(site.job("unblock", block=ADMIN))
    assert [hosts(cloud, path) for path in ("/admin", "/admin/x", "/admin/help")] == [{6}, {7}, {6}]
    succeeded(cloud.run("backend", **cloud.host(2), state="serving"))
    assert hosts(cloud, "/admin") == {2, 6} and not site.drifts()


def test_a_rollback_behind_a_block_takes_back_the_apply_and_not_the_block(site):
    cloud, before = site.cloud, answers(site.cloud)
    site.declare([site.rules[0], cloud.checked("a.com", "/admin", [6]), site.rules[2]])
    succeeded(site.apply())
    block = succeeded(site.job("block", block=ADMIN))
    succeeded(site.rollback())
    assert not any(hosts(cloud, path) for path in PATHS)
    lifted = succeeded(site.rollback(run=block["run_id"]))
    assert answers(cloud) == before
    succeeded(site.rollback(run=lifted["run_id"]))
    assert not any(hosts(cloud, path) for path in PATHS)


def test_an_export_has_the_rules_without_the_block(site):
    succeeded(site.job("export"))
    before = yaml.safe_load((site.folder / "site.yml").read_text())
    succeeded(site.job("block", block="a.com/adm"))
    succeeded(site.job("export"))
    assert yaml.safe_load((site.folder / "site.yml").read_text()) == before


def test_blocks_inside_each_other_end_one_at_a_time(site):
    cloud, before = site.cloud, site.cloud.snapshot()
    for prefix in ("/admin/help", "/admin"):
        succeeded(site.job("block", block=f"a.com{prefix}"))
    assert "a.com/admin/help" in site.job("unblock", block="a.com/adm")["msg"]
    succeeded(site.job("unblock", block="a.com/admin"))
    assert (hosts(cloud, "/admin"), hosts(cloud, "/admin/help")) == ({2, 4}, set())
    succeeded(site.job("unblock", block="a.com/admin/help"))
    assert cloud.snapshot() == before


def test_a_block_that_the_console_has_opened_has_ended(site):
    succeeded(site.job("block", block=ADMIN))
    site.cloud.edit(site.rules[::-1])
    assert "has ended" in notes(succeeded(site.apply()))
    assert notes(succeeded(site.apply())).count("hold") == 0 and hosts(site.cloud, "/admin") == {2, 4}


def test_allow_held_ends_a_block(site):
    before = site.cloud.snapshot()
    succeeded(site.job("block", block="a.com/adm"))
    succeeded(site.apply(allow="held"))
    assert site.cloud.snapshot() == before and "holds" not in succeeded(site.apply())


@pytest.mark.parametrize("job", ["block", "unblock"])
def test_a_stop_at_any_write_loses_nothing(site, job):
    cloud, before = site.cloud, site.cloud.snapshot()
    for at in range(1, 9):
        if job == "unblock":
            succeeded(site.job("block", block="a.com/adm"))
        cloud.sandbox.inject("throttled", at=at, writes_only=True, times=0)
        stopped = site.job(job, block="a.com/adm", wait_timeout=5).get("failed")
        cloud.sandbox.clear_faults()
        succeeded(site.job(job, block="a.com/adm"))
        assert bool(hosts(cloud, "/admin")) == (job == "unblock")
        succeeded(site.job("unblock", block="a.com/adm"))
        assert cloud.snapshot() == before
        if not stopped:
            break
    assert at > 1


@pytest.mark.parametrize(
    ("prefix", "words"),
    [
        ("b.com/admin", "no listener has a domain"),
        ("a.com/admin?x=1", "query"),
        ("", "is not a URL"),
        ("x.w.com/a", "give *.w.com/a"),
    ],
)
def test_a_prefix_that_cannot_be_blocked_is_refused(site, prefix, words):
    site.cloud.edit([*site.rules, site.cloud.checked("*.w.com", "/", [1])])
    assert words in site.job("block", block=prefix)["msg"] and site.cloud.writes == []


def test_a_host_that_joins_a_blocked_rule_without_weight_ends_no_block(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    site, rules = Operator(cloud, tmp_path / "site"), [cloud.checked("a.com", path, [1]) for path in ("/", "/admin")]
    site.declare(rules)
    cloud.seed(rules)
    succeeded(site.job("block", block=ADMIN))
    cloud.edit([rules[0], cloud.checked("a.com", "/admin", [cloud.host(2, weight=0)])])
    succeeded(site.apply())
    assert hosts(cloud, "/admin") == set()
    succeeded(site.job("unblock", block=ADMIN))
    assert hosts(cloud, "/admin") == {1}
