# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A plan that was reviewed under release 1.0.0 keeps its id, so expect_plan outlives an upgrade."""

from __future__ import annotations

import pytest

# As release 1.0.0 returned them.
IDS = {
    "bmlb": {
        "create": "plan-c73714a2319aa71d5658",
        "update": "plan-856c39a8d3961bd9fbb5",
        "delete": "plan-80100e37be40ace9a25f",
        "empty domain": "plan-f0841f8c24056265b920",
        "together": "plan-dc7cf2185548bdea6e02",
        "nothing": "plan-2d4743a643fe6729417b",
    },
    "clb": {
        "create": "plan-2e0e2d23b90a64507029",
        "update": "plan-39d7bb4288df8052cdfd",
        "delete": "plan-2ea7fdc12efad1cd779a",
        "together": "plan-bdac7862b1eedab5a1be",
        "nothing": "plan-2d4743a643fe6729417b",
    },
    "ucloud_alb": {
        "create": "plan-6b5788d2df81ec8f6e20",
        "update": "plan-11c5900ca53900598333",
        "delete": "plan-1ec5fb984af2898a1a77",
        "together": "plan-a881d87991ded7b84a9d",
        "nothing": "plan-45f20f95c65d14ebae1c",
    },
}


@pytest.mark.parametrize("provider", ["bmlb", "clb", "ucloud_alb"])
def test_plan_ids_are_those_of_the_first_release(start_cloud, provider):
    cloud = start_cloud("bmlb3" if provider == "bmlb" else provider)
    rules = [cloud.checked("a.com", "/", [1, 2]), cloud.checked("a.com", "/old", [1])]
    cloud.seed(rules, {"empty_domains": ["idle.com"]} if provider == "bmlb" else None)
    tasks = {
        "create": [cloud.checked("b.com", "/", [3])],
        "update": [cloud.rule("a.com", "/", [2, 3], **cloud.tuned(1))],
        "delete": [cloud.rule("a.com", "/old", state="absent")],
    }
    if provider == "bmlb":
        tasks["empty domain"] = [cloud.rule("idle.com", "/", state="absent")]
    tasks |= {"together": [rule for task in tasks.values() for rule in task], "nothing": []}
    ids = {name: cloud.apply(rules=task, check=True)["plan_id"] for name, task in tasks.items()}
    assert ids == IDS[provider]


def preview(cloud, **task):
    result = cloud.apply(**task, check=True, diff=True)
    return result["plan_id"], result["diff"]["prepared"]


def test_the_order_of_new_regexes_is_part_of_the_plan_only_where_they_overlap(cloud):
    mark = "" if cloud.provider == "ucloud_alb" else "~"
    for paths, count in ((("^/a", "^/a/b"), 2), (("^/a", "^/b"), 1)):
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
