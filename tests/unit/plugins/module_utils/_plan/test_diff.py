# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""How the diff groups, orders, bounds and escapes changes."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.plugins.module_utils._plan.diff import diff_text


def change(url, before, after):
    action = "create" if before is None else "delete" if after is None else "update"
    return {"action": action, "domain": "a.com", "url": url, "before": before, "after": after, "status": "planned"}


def bound(*weights):
    return {"backends": [{"ip": f"10.0.0.{n}", "port": 80, "weight": weight} for n, weight in enumerate(weights)]}


def lines_of(changes):
    return diff_text(changes, []).splitlines()


def test_a_replaced_host_of_a_pool_is_shown_once(start_cloud):
    cloud = start_cloud("clb")
    paths = ("/a", "/b", "/c")
    cloud.seed([cloud.rule("a.com", path, [1, 2]) for path in paths])
    rules = [cloud.rule("a.com", path, pool="web") for path in paths]
    result = cloud.apply(rules=rules, pools={"web": [cloud.host(1), cloud.host(3)]}, check=True, diff=True)
    assert result["diff"]["prepared"].splitlines() == [
        "@@ pool web: 1 host in, 1 out, in 3 rules @@",
        "-  backend: ins-00000002:80 weight 10",
        "+  backend: ins-00000003:80 weight 10",
        *(f"   a.com {path}" for path in paths),
    ]


def test_the_riskiest_come_first_and_only_equal_changes_are_grouped():
    changes = [
        *(change(url, None, bound(10)) for url in ("/new1", "/new2")),
        change("/more", bound(10), bound(10, 10)),
        change("/renamed", {"url": "/was"}, {"url": "/renamed"}),
        *(change(url, bound(10), bound(5)) for url in ("/cut1", "/cut2")),
        change("/cut3", bound(10), bound(5)) | {"status": "failed"},
        change("/cut4", bound(20), bound(5)),
        change("/gone", bound(10), None),
    ]
    assert [line.strip("@ ") for line in lines_of(changes) if line.startswith("@@")] == [
        "delete a.com /gone",
        "update: 1 host cut, in 2 rules",
        "update a.com /cut3 (failed)",
        "update a.com /cut4",
        "update a.com /renamed",
        "update a.com /more",
        "create 2 rules",
    ]


def test_a_large_plan_is_cut_and_says_by_how_much():
    equal = [change(f"/{n}", bound(10), None) for n in range(5000)]
    lines = lines_of([change("/new", None, bound(10)), *equal])
    named = sum(line.startswith("   a.com") for line in lines)
    assert len(lines) <= 2000 and f"   ... and {5000 - named} more, listed in 'changes'" in lines
    assert "@@ create a.com /new @@" in lines

    lines = lines_of([change(f"/{n}", {"session_expire": 0}, {"session_expire": n + 1}) for n in range(5000)])
    shown = sum(line.startswith("@@") for line in lines)
    assert len(lines) < 2010 and lines[-1] == f"... and {5000 - shown} more rules, listed in 'changes'"


def test_control_characters_are_escaped():
    nasty = change("/\x1b[2J\n@@ x", {"health_path": "/\x9b\u202e\r"}, None)
    move = {"request": "http://a.com/\x07", "before": nasty, "after": None, "certain": True}
    assert diff_text([nasty], [move]).split("\n") == [
        r"@@ delete a.com /\x1b[2J\n@@ x @@",
        r'-  health_path: "/\x9b\u202e\r"',
        "@@ requests that move @@",
        r"   http://a.com/\x07: a.com /\x1b[2J\n@@ x -> no rule",
        "",
    ]
