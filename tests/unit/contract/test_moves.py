# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""expect and moves: which requests a plan sends elsewhere."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.filters import name_of, rules_of


def moved(result):
    return {
        (move["request"], *(side and name_of(side) for side in (move["before"], move["after"])))
        for move in result["moves"]
    }


def test_a_regex_that_outranks_a_longer_prefix_shows_in_moves_and_an_expect_refuses_it(bmlb):
    bmlb.seed(rules_of("a.com /", "a.com /assets/v2"))
    task = {"domain": "a.com", "url": "~^/assets"}
    result = bmlb.apply(**task, check=True, diff=True)
    assert moved(result) == {
        ("http://a.com/assets", "a.com /", "a.com ~^/assets"),
        ("http://a.com/assets/v2", "a.com /assets/v2", "a.com ~^/assets"),
    }
    assert "http://a.com/assets/v2: a.com /assets/v2 -> a.com ~^/assets" in result["diff"]["prepared"]
    expect = [{"request": "https://a.com/assets/v2/app.js", "domain": "a.com", "url": "/assets/v2"}]
    for check in (True, False):
        assert "would be served by a.com ~^/assets" in bmlb.refused(**task, expect=expect, check=check)["msg"]
    assert bmlb.apply(domain="a.com", url="/assets", expect=expect)["changed"]


def test_an_exact_domain_hides_a_wildcards_paths(cloud):
    live = [cloud.rule("*.a.com", "/api", [1])]
    cloud.seed(live)
    result = cloud.apply(**cloud.rule("x.a.com", "/blog", [1]), check=True, allow=["unserved"])
    assert moved(result) == {("http://x.a.com/api", name_of(live[0]), None)}


def test_a_delete_moves_requests_and_a_changed_setting_does_not(cloud):
    live = [cloud.rule("*.a.com", "/", [1]), cloud.rule("x.a.com", "/x", [1])]
    cloud.seed(live)
    assert cloud.apply(**live[1], **cloud.tuned(1))["moves"] == []
    assert moved(cloud.apply(**live[1], state="absent")) == {("http://x.a.com/x", name_of(live[1]), name_of(live[0]))}


def test_where_only_order_decides_moves_and_expect_cannot_tell(cloud):
    marker = "" if cloud.provider == "ucloud_alb" else "~"
    cloud.seed([{"domain": "a.com", "url": f"{marker}^/img", "backends": [cloud.host(1)]}])
    task = {"domain": "a.com", "url": f"{marker}png$", "backends": [cloud.host(1)]}
    [move] = cloud.apply(**task, check=True)["moves"]
    assert not move["certain"] and move["reason"].startswith("cannot tell")
    expect = [{"request": "a.com/img/x.png", "domain": "a.com", "url": task["url"]}]
    assert "cannot tell" in cloud.refused(**task, expect=expect)["msg"]


def test_an_expect_is_checked_even_when_nothing_changes(cloud):
    rule = cloud.rule("a.com", "/x", [1])
    cloud.seed([rule])
    cloud.quiet(**rule, expect=[{"request": "a.com/x", "domain": "A.com", "url": rule["url"]}, None])
    result = cloud.refused(**rule, expect=[{"request": "a.com/y", "domain": "a.com", "url": rule["url"]}])
    assert "a.com/y would be served by no rule" in result["msg"]


def test_moves_and_the_diff_are_capped(start_cloud):
    cloud = start_cloud("bmlb2")
    cloud.seed([cloud.rule(f"d{n}.com", "/") for n in range(5)])
    # Each rule has its own setting, since the diff shows equal changes as one.
    rules = [cloud.rule(f"d{n}.com", f"/{m}", session_expire=100 * (n + 1) + m) for n in range(5) for m in range(99)]
    result = cloud.apply(rules=rules, check=True, diff=True)
    assert (len(result["changes"]), len(result["moves"]), result["more_moves"]) == (495, 100, True)
    diff = result["diff"]["prepared"]
    assert "more rules, listed in 'changes'" in diff and len(diff.splitlines()) < 2100


@pytest.mark.parametrize("expect", [["a.com/x"], [{"domain": "a.com", "url": "/"}], [{"request": "a.com/"}]])
def test_a_malformed_expect(cloud, expect):
    assert "expect[0]" in cloud.refused(**cloud.rule("a.com", "/"), expect=expect)["msg"]


def regex_rule(cloud, regex, **more):
    url = regex if cloud.provider == "ucloud_alb" else f"~{regex}"
    return {"domain": "a.com", "url": url, "backends": [cloud.host(1)]} | more


def test_a_takeover_that_neither_rule_spells_out_is_listed_and_guarded(cloud):
    live = cloud.rule("a.com", "/admin", [1])
    cloud.seed([live])
    new = regex_rule(cloud, "^/[^/]+/settings$")
    result = cloud.apply(**new, check=True)
    assert moved(result) == {("http://a.com/admin/settings", name_of(live), name_of(new))}
    assert result["moves_complete"]
    idle = new | {"backends": []} | ({"skip_when_empty": False} if cloud.provider == "ucloud_alb" else {})
    assert "takes requests such as http://a.com/admin/settings" in cloud.refused(**idle)["msg"]


@pytest.mark.parametrize(
    ("regex", "reason"),
    [
        (r"^/admin(.)\1x", "back-reference"),
        ("^/admin.*(?<=b)c", "lookbehind"),
        ("^/admin(){99999999}x", "too large"),
    ],
)
def test_what_cannot_be_decided_is_named(bmlb, regex, reason):
    bmlb.seed([bmlb.rule("a.com", "/admin", [1])])
    result = bmlb.apply(**regex_rule(bmlb, regex), strict=False, check=True, diff=True)
    [undecided] = result["undecided"]
    assert (result["moves_complete"], name_of(undecided)) == (False, f"a.com ~{regex}")
    assert reason in undecided["reason"] and reason in result["diff"]["prepared"]


def test_a_guard_that_cannot_decide_says_so_and_only_where_it_matters(bmlb):
    bmlb.seed([bmlb.rule("a.com", "/admin", [1]), regex_rule(bmlb, r"^/old/(.)\1")])
    message = bmlb.refused(**regex_rule(bmlb, r"^/admin(.)\1x", backends=[]))["msg"]
    assert "cannot be decided" in message and "back-reference" in message
    assert bmlb.apply(**bmlb.rule("a.com", "/admin/new", [1]), check=True)["moves_complete"]


def test_an_exhausted_budget_names_the_rule(bmlb):
    bmlb.seed([regex_rule(bmlb, "a" + "." * 20 + "$")])
    new = regex_rule(bmlb, "[^a]" + "." * 20 + "$")
    result = bmlb.apply(**new, check=True)
    assert not result["moves_complete"]
    assert any(name_of(one) == name_of(new) and "budget" in one["reason"] for one in result["undecided"])


def test_only_regexes_that_share_a_request_are_ordered(cloud):
    cloud.seed([])
    rules = [regex_rule(cloud, regex) for regex in ("^/shop/", "^/(faq|help)", "png$")]
    changes = cloud.apply(rules=rules, check=True)["changes"]
    outranked = {name_of(change): list(map(name_of, change["outranks"])) for change in changes if "outranks" in change}
    assert outranked == {name_of(rule): [name_of(rules[2])] for rule in rules[:2]}


def test_on_ucloud_a_plan_settles_the_order_of_the_rules_that_it_creates(start_cloud):
    cloud = start_cloud("ucloud_alb")
    old = cloud.rule("b.com", "/", [1])
    cloud.seed([old])
    api, rest = regex_rule(cloud, "^/api"), regex_rule(cloud, "^/")
    expect = [{"request": "a.com/api", "domain": "a.com", "url": "^/api"}]
    assert "would be served by a.com ^/," in cloud.refused(rules=[rest, api], expect=expect)["msg"]
    # The delete comes after both are created, and the expectation is checked again before it.
    assert cloud.apply(rules=[api, rest, old | {"state": "absent"}], expect=expect)["changed"]


def test_a_named_group_in_a_domain_is_read_where_the_service_takes_it(cloud):
    cloud.seed([cloud.rule("*.b.com", "/", [1])])
    marker = "" if cloud.provider == "ucloud_alb" else "~"
    rule = cloud.rule(f"{marker}^(?<shop>[a-z]+)[.]com$", "/", [1])
    if cloud.provider == "bmlb":
        expect = [{"request": "x.com/", "domain": rule["domain"], "url": "/"}]
        assert cloud.apply(**rule, expect=expect)["moves_complete"]
    else:
        assert "contains '<'" in cloud.refused(**rule, check=True)["msg"]
