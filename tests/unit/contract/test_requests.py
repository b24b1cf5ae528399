# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is answered stays answered, and what is closed stays closed, with no option set."""

from __future__ import annotations

import re

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded


def pasted(result):
    """The rules that a refusal gives as its way out, which comes before its word."""
    assert all(
        re.search(r": - \{.*\} To accept this, set allow: \[\w+\]", one["message"]) for one in result["problems"]
    ), result["msg"]
    return [rule for one in result["problems"] for rule in yaml.safe_load(re.search(r"- \{.*\}", one["message"])[0])]


def risks(result):
    return set(re.findall(r"set allow: \[(\w+)\]", result["msg"]))


@pytest.fixture(params=["bmlb3", "clb"])
def tencent(request, start_cloud):
    return start_cloud(request.param)


def test_a_bare_rule_may_not_take_answered_requests(tencent):
    tencent.seed([tencent.rule("a.com", "/", [1])])
    refused = tencent.refused(domain="a.com", url="/cart")
    assert risks(refused) == {"unserved"} and "http://a.com/cart" in refused["msg"]
    assert [(rule["url"], rule["backends"]) for rule in pasted(refused)] == [("/cart", [tencent.host(1)])]
    assert tencent.refused(domain="a.com", url="/cart", strict=False)
    assert "allowed" not in tencent.apply(rules=pasted(refused))


@pytest.mark.parametrize("way", [{"allow": ["unserved"]}, {"min_serving": 0}])
def test_an_accepted_risk_is_listed(tencent, way):
    tencent.seed([tencent.rule("a.com", "/", [1])])
    [allowed] = tencent.apply(domain="a.com", url="/cart", **way)["allowed"]
    assert allowed["risk"] == "unserved" and "http://a.com/cart" in allowed["message"]


def test_a_bare_rule_is_made_where_nothing_serves(cloud):
    cloud.seed([cloud.rule("b.com", "/", [1])])
    cloud.apply(rules=[cloud.rule("a.com", "/"), cloud.rule("a.com", "/cart")])
    cloud.apply(**cloud.rule("a.com", "/more"))


def test_a_new_domain_may_not_hide_the_other_paths_of_a_wildcard(cloud):
    cloud.seed([cloud.rule("*.example.com", "/", [1])])
    new, gap = cloud.rule("shop.example.com", "/api", [2]), {"allow": ["gap"]} if cloud.provider == "bmlb" else {}
    refused = cloud.refused(**new, **gap)
    assert risks(refused) == {"unserved"} and "http://shop.example.com/ " in refused["msg"]
    cloud.apply(rules=[new, *pasted(refused)], **gap)
    assert {url.lstrip("^") for domain, url in cloud.live() if domain == "shop.example.com"} == {"/", "/api"}


def test_an_expectation_can_ask_for_requests_to_be_unserved(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("*.example.com", "/", [1])])
    cloud.apply(
        **cloud.rule("shop.example.com", "/api", [2]), expect=[{"request": "shop.example.com/", "unserved": True}]
    )


def test_bmlb_cannot_take_over_a_host_without_a_gap(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([cloud.rule("*.example.com", "/", [1])])
    assert risks(cloud.refused(**cloud.rule("shop.example.com", "/", [2]))) == {"gap"}
    assert cloud.apply(**cloud.rule("shop.example.com", "/", [2]), allow="gap")["allowed"][0]["risk"] == "gap"


def test_on_ucloud_a_new_domains_first_rule_must_serve_for_all(start_cloud):
    cloud = start_cloud("ucloud_alb")
    cloud.seed([cloud.rule("*.example.com", path, [1]) for path in ("/a", "/b")])
    rules = [cloud.rule("shop.example.com", path, [2]) for path in ("/a", "/b")]
    refused = cloud.refused(rules=rules)
    assert risks(refused) == {"gap"}
    cloud.apply(rules=rules + pasted(refused))


@pytest.mark.parametrize(
    ("default", "domain", "options", "is_refused"),
    [
        ("example.com", "api.example.com", {}, False),
        ("example.com", "www.example.com", {}, True),
        ("www.example.com", "example.com", {}, True),
        ("example.com", "*.example.com", {}, True),
        ("default.invalid", "api.example.com", {}, True),
        ("example.com", "b.com", {"expect": [{"request": "b.com/v1", "domain": "b.com", "url": "/v1"}]}, True),
    ],
)
def test_of_the_hosts_that_clbs_default_domain_gets_only_some_count(start_cloud, default, domain, options, is_refused):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule(default, "/", [1])])
    result = cloud.attempt(**cloud.rule(domain, "/v1", [2]), **options)
    assert bool(result.get("failed")) is is_refused and (not is_refused or risks(result) == {"unserved"})


def test_a_host_in_the_access_log_counts(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("example.com", "/", [1])])
    (tmp_path / "access.log").write_text('::1 - - [x] "GET / HTTP/1.1" 200 1\n')
    log = {"access_log": tmp_path / "access.log", "access_log_host": "b.com"}
    assert risks(cloud.refused(**cloud.rule("b.com", "/v1", [2]), **log)) == {"unserved"}


def test_a_domain_is_added_beside_clbs_default_one_before_its_application_runs(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("example.com", "/", [1])])
    cloud.sandbox.set_health(cloud.host(2)["instance_id"], "dead")
    cloud.apply(rules=[cloud.checked("new.example.com", path, [2]) for path in ("/", "/api")])


def test_a_changed_redirect_is_a_gap(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])], others=[cloud.rule("a.com", "/", redirect={"listener": 443})])
    change = cloud.rule("a.com", "/", redirect={"listener": 443, "code": 307}) | {"listener": 80}
    refused = cloud.refused(**change)
    assert risks(refused) == {"gap"} and "http://a.com/" in refused["msg"]
    cloud.apply(**change, allow=["gap"])


def test_replacing_a_rule_under_a_full_quota_is_a_gap_unless_another_stands_in(start_cloud):
    cloud = start_cloud("clb")
    replacing = [cloud.rule("a.com", "/api/v1", state="absent"), cloud.rule("a.com", "/api", [2])]
    cloud.seed([cloud.rule("a.com", path, [1]) for path in ("/other", "/api/v1")], rule_quota=2)
    assert risks(cloud.refused(rules=replacing)) == {"gap"}
    cloud.seed([cloud.rule("a.com", path, [1]) for path in ("/", "/api/v1")], rule_quota=2)
    cloud.apply(rules=replacing)


@pytest.mark.parametrize("exists", [False, True])
def test_a_path_is_closed_with_no_word_and_opened_again(cloud, exists):
    cloud.seed([cloud.rule("a.com", "/", [1]), *([cloud.rule("a.com", "/admin/", [2])] if exists else [])])
    closed = cloud.rule("a.com", "/admin/", closed=True)
    assert "allowed" not in cloud.apply(**closed)
    rule = cloud.live()["a.com", closed["url"]]
    assert not rule.get("backends") and (cloud.provider != "ucloud_alb" or rule["fixed_response"]["status"] == 403)
    cloud.quiet(**closed)
    cloud.apply(**cloud.rule("a.com", "/admin/", [2]))
    assert not cloud.live()["a.com", closed["url"]].get("fixed_response")


def test_closed_beats_the_defaults_and_cannot_go_with_backends(cloud):
    cloud.apply(rules=[cloud.rule("a.com", "/admin/", closed=True), cloud.rule("a.com", "/")], backends=[cloud.host(1)])
    assert sorted(bool(rule.get("backends")) for (domain, _url), rule in cloud.live().items() if domain == "a.com") == [
        False,
        True,
    ]
    assert "closed: cannot go with backends" in cloud.refused(**cloud.rule("a.com", "/x", [1], closed=True))["msg"]


def test_only_a_rule_inside_a_closed_one_may_take_its_requests(cloud):
    site = [cloud.rule("a.com", "/admin/", closed=True), cloud.rule("a.com", "/", [1])]
    cloud.apply(rules=site)
    cloud.apply(rules=[cloud.rule("a.com", "/admin/help", [1]), *site, cloud.rule("a.com", "/blog", [1])])
    php = cloud.rule("a.com", "", [2]) | {"url": "[.]php$" if cloud.provider == "ucloud_alb" else r"~\.php$"}
    refused = cloud.refused(rules=[php, *site])
    assert "exposed" in risks(refused) and "http://a.com/admin/.php" in refused["msg"]


def test_a_path_is_not_closed_while_a_regex_keeps_some_of_its_requests(tencent):
    tencent.seed([tencent.rule("a.com", path, [1]) for path in ("/", r"~\.php$")])
    refused = tencent.refused(**tencent.rule("a.com", "/admin/", closed=True))
    assert risks(refused) == {"exposed"} and pasted(refused) == [
        {"domain": "a.com", "url": "^~/admin/", "closed": True}
    ]
    tencent.apply(rules=pasted(refused))


@pytest.mark.parametrize("api", ["clb", "ucloud_alb"])
def test_a_new_domain_does_not_open_what_its_wildcard_has_closed(start_cloud, api):
    cloud = start_cloud(api)
    site = [cloud.rule("*.a.com", "/admin/", closed=True), cloud.checked("*.a.com", "/", [1])]
    cloud.apply(rules=site)
    new = cloud.rule("shop.a.com", "/", [2])
    refused = cloud.refused(rules=[*site, new])
    assert risks(refused) == {"exposed"}
    cloud.apply(rules=[*site, *pasted(refused), *([new] if api == "clb" else [])])


def test_on_ucloud_a_new_domains_closed_rule_comes_too_late(start_cloud):
    cloud = start_cloud("ucloud_alb")
    cloud.apply(rules=[cloud.rule("*.a.com", "/admin/", closed=True), cloud.rule("*.a.com", "/", [1])])
    closed = cloud.rule("shop.a.com", "/admin/", closed=True)
    refused = cloud.refused(rules=[closed, cloud.rule("shop.a.com", "/", [2])])
    assert risks(refused) == {"exposed"} and "http://shop.a.com/admin/" in refused["msg"]
    cloud.apply(rules=[closed, *pasted(refused)])


def test_deleting_a_closed_rule_needs_no_word(cloud):
    cloud.apply(rules=[cloud.rule("a.com", "/admin/", closed=True), cloud.rule("a.com", "/", [1])])
    assert cloud.apply(rules=[cloud.rule("a.com", "/", [1])], purge=True)["summary"]["deleted"] == 1


def test_the_last_host_is_drained_only_with_the_word(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1])])
    drain = {"instance_id": cloud.host(1)["instance_id"], "state": "drained"}
    assert risks(cloud.run("backend", **drain)) == {"unserved"}
    assert succeeded(cloud.run("backend", **drain, allow=["unserved"]))["allowed"]


def test_a_path_closes_beside_an_exact_rule_that_its_redirect_would_reach(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", url, [1]) for url in ("/", "=/a")])
    assert cloud.apply(domain="a.com", url="/a/", closed=True)["changed"]


def test_a_retry_is_not_refused_for_what_its_first_try_built(start_cloud):
    cloud = start_cloud("ucloud_alb")
    # As a regex, a.com also takes x.a.com, until that has a rule of its own.
    rules = [cloud.rule("x.a.com", "/a", [2]), cloud.rule("a.com", "/", [1])]
    cloud.sandbox.inject("throttled", action="CreateRule", at=2, times=0)
    assert cloud.attempt(rules=rules, wait_timeout=5)["failed"] and ("a.com", "^/") in cloud.live()
    cloud.sandbox.clear_faults()
    assert "allow: [unserved]" in cloud.refused(**rules[0])["msg"]
    assert cloud.apply(rules=rules)["summary"]["created"] == 1
