# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a plan's id depends on."""

from __future__ import annotations

import pytest


@pytest.mark.parametrize("provider", ["bmlb", "clb", "ucloud_alb"])
def test_each_plan_has_an_id_of_its_own_and_keeps_it_when_planned_again(start_cloud, provider):
    cloud = start_cloud("bmlb3" if provider == "bmlb" else provider)
    rules = [cloud.checked("a.com", "/", [1, 2]), cloud.checked("a.com", "/old", [1])]
    cloud.seed(rules, {"empty_domains": ["idle.com", "spare.com"]} if provider == "bmlb" else None)
    tasks = [
        [cloud.checked("b.com", "/", [3])],
        [cloud.rule("a.com", "/", [2, 3], **cloud.tuned(1))],
        [cloud.rule("a.com", "/old", state="absent")],
    ]
    if provider == "bmlb":
        tasks += [[cloud.rule(domain, "/", state="absent")] for domain in ("idle.com", "spare.com")]
    tasks += [[rule for task in tasks for rule in task], []]
    ids = [cloud.apply(rules=task, check=True)["plan_id"] for task in tasks]
    assert len(set(ids)) == len(tasks)
    assert [cloud.apply(rules=task[::-1], check=True)["plan_id"] for task in tasks] == ids


def preview(cloud, **task):
    result = cloud.apply(**task, check=True, diff=True)
    return result["plan_id"], result["diff"]["prepared"]


def test_the_order_of_new_regexes_is_part_of_the_plan_only_where_they_overlap(cloud):
    mark = "" if cloud.provider == "ucloud_alb" else "~"
    for paths, count in ((("^/a", "[.]png$"), 2), (("^/a", "^/b"), 1)):
        rules = [{"domain": "a.com", "url": mark + path} for path in paths]
        plans = dict(preview(cloud, rules=ordered) for ordered in (rules, rules[::-1]))
        assert len(plans) == count and all(("wins against" in diff) == (count == 2) for diff in plans.values())


def test_a_delete_that_must_come_first_is_part_of_the_plan(start_cloud):
    cloud, plans = start_cloud("clb"), []
    for quota in (2, 3):
        cloud.seed([cloud.rule("a.com", "/"), cloud.rule("a.com", "/old")], rule_quota=quota)
        plans.append(preview(cloud, rules=[cloud.rule("a.com", "/"), cloud.rule("a.com", "/new")], purge=True))
    assert plans[0][0] != plans[1][0] and ["to make room" in diff for _id, diff in plans] == [True, False]


def test_the_network_of_a_new_backend_is_part_of_the_plan(start_cloud):
    cloud = start_cloud("ucloud_alb")
    backends = [{"ip": "10.0.0.1", "port": 80, "vpc_id": network} for network in ("uvnet-a", "uvnet-b")]
    plans = dict(preview(cloud, domain="a.com", backends=[backend]) for backend in backends)
    assert ["vpc_id uvnet-a" in diff for diff in plans.values()] == [True, False]
