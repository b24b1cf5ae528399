# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""bmlb_forward_rule and its info module, on both APIs."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.vendor_examples import CREATE, CREATED

ROOT = {"domain": "a.com", "url": "/"}
TUNED = ROOT | CREATED | {"balance_mode": "ip_hash", "healthy_threshold": 4, "unhealthy_threshold": 7}


def test_the_vendors_create_example_takes_one_write_and_then_none(bmlb):
    result = bmlb.apply(**CREATE)
    assert len(bmlb.writes) == 1
    live = bmlb.live()["a.com", "/"]
    assert CREATED.items() <= live.items()
    assert CREATED.items() <= result["rule"].items()
    assert (result["rule"]["domain_id"], result["rule"]["location_id"]) == (live["domain_id"], live["location_id"])
    assert result["summary"] == {"created": 1, "updated": 0, "deleted": 0, "unchanged": 0, "unmanaged": 0}
    assert bmlb.quiet(**CREATE)["summary"]["unchanged"] == 1


def test_an_update_reports_only_what_differs(bmlb):
    bmlb.seed([TUNED, {"domain": "b.com", "url": "/x"}])
    result = bmlb.apply(**ROOT, session_expire=60, health_check=True, diff=True)
    before, after = {"session_expire": 900}, {"session_expire": 60}
    assert result["changes"] == [{"action": "update", **ROOT, "before": before, "after": after, "status": "done"}]
    assert result["unmanaged"] == [{"domain": "b.com", "url": "/x"}]
    assert result["diff"]["prepared"] == "@@ update a.com / @@\n-  session_expire: 900\n+  session_expire: 60\n"


@pytest.mark.parametrize("falsy", [{"health_check": False}, {"session_expire": 0}, {"health_codes": []}])
def test_false_and_zero_reach_the_api_on_create_and_update(bmlb, falsy):
    for live in ([], [TUNED]):
        bmlb.seed(live)
        bmlb.apply(**{"health_check": True} | ROOT | falsy)
        assert falsy.items() <= bmlb.live()["a.com", "/"].items()
        bmlb.quiet(**ROOT, **falsy)


@pytest.mark.parametrize("reading", [{}, {"omitted_on_modify": "reset", "same_url_on_modify": "duplicate"}])
def test_an_update_keeps_every_other_setting_modelled_or_not(bmlb, reading):
    bmlb.seed([TUNED | {"extra": {"Gzip": "on"}}], read_back_defect=True, **reading)
    before = bmlb.live()["a.com", "/"]
    bmlb.apply(**ROOT, session_expire=60, balance_mode=None)
    assert bmlb.live()["a.com", "/"] == before | {"session_expire": 60}
    bmlb.quiet(**TUNED | {"session_expire": 60})


def test_an_export_says_what_it_leaves_out(bmlb):
    bmlb.seed([TUNED | {"extra": {"Gzip": "on"}}, {"domain": "a.com", "url": "/broken", "status": 2}])
    info = bmlb.info()
    assert [key_of(rule) for rule in info["config"]] == [("a.com", "/")]
    assert "gzip" in notes(info).lower() and "failed to create" in notes(info)
    assert [rule["status"] for rule in info["rules"]] == ["running", "create_failed"]


def test_defaults_shuffled_lists_and_quoted_values_are_quiet_yet_a_real_change_is_found(bmlb):
    bmlb.seed([TUNED, {"domain": "a.com", "url": "/b"}], shuffle=True)
    typed = ROOT | {"session_expire": "900", "health_check": "Yes", "balance_mode": "IP_Hash"}
    rules = [typed | {"health_codes": ["3XX", "1xx", "2xx", "2xx"]}, None, {"domain": "a.com", "url": "/b"}]
    bmlb.quiet(rules=rules)
    assert bmlb.apply(**ROOT, health_codes="2xx,3xx")["changes"][0]["after"] == {"health_codes": ["2xx", "3xx"]}


def test_a_check_that_stays_off_is_not_compared_and_turning_it_on_fills_it(bmlb):
    bmlb.seed([ROOT])
    bmlb.quiet(**ROOT, health_interval=77, health_path="/ping")
    after = bmlb.apply(**ROOT, health_check=True)["changes"][0]["after"]
    assert after == {"health_check": True, "health_path": "/", "health_domain": "a.com"}
    assert after.items() <= bmlb.live()["a.com", "/"].items()


def test_a_rules_own_value_beats_the_tasks(bmlb):
    bmlb.apply(session_expire=60, rules=[ROOT, {"domain": "a.com", "url": "/b", "sessionExpire": 0}])
    assert [rule["session_expire"] for rule in bmlb.live().values()] == [60, 0]


@pytest.mark.parametrize(
    ("live", "typed"),
    [
        (("shop.example.com", "=/x"), (" Shop.Example.COM. ", " =  /x ")),
        (("Shop.Example.com", "= /x"), ("shop.example.com", "=/x")),
        (("xn--bcher-kva.example", "~*^/A"), ("B\u00fccher.example", "~* ^/A")),
        (("*.xn--fa-hia.de", "^~/a"), ("*.fa\u00df.de", "^~ /a")),
    ],
)
def test_both_sides_are_normalised(bmlb, live, typed):
    bmlb.seed([{"domain": live[0], "url": live[1]}])
    bmlb.quiet(domain=typed[0], url=typed[1])


def test_paths_and_regexes_keep_their_case(bmlb):
    bmlb.apply(rules=[{"domain": domain, "url": url} for domain in ("~^A", "~^a") for url in ("/A", "/a")])
    assert len(bmlb.live()) == 4


@pytest.mark.parametrize("last_path", ["keeps_domain", "removes_domain"])
@pytest.mark.parametrize("children", ["cascade", "refuse"])
def test_a_domain_that_the_run_empties_is_deleted(bmlb, last_path, children):
    going = [bmlb.rule("a.com", "/", [1]), bmlb.rule("a.com", "/b"), bmlb.rule("b.com", "/x", [1])]
    staying = bmlb.rule("b.com", "/", [2])
    bmlb.seed([*going, staying], {"empty_domains": ["idle.com"]}, last_path=last_path, delete_with_children=children)
    result = bmlb.apply(rules=going, state="absent")
    assert result["summary"]["deleted"] == 3
    assert (list(bmlb.live()), bmlb.listener()["empty_domains"]) == ([("b.com", "/")], ["idle.com"])
    assert "idle.com has no paths" in notes(bmlb.quiet(rules=going, state="absent"))


def test_an_empty_domain_goes_when_a_path_of_it_is_declared_absent(bmlb):
    bmlb.seed([], {"empty_domains": ["a.com"]})
    result = bmlb.apply(**ROOT, state="absent")
    assert [(key_of(change), change["status"]) for change in result["changes"]] == [(("a.com", None), "done")]
    assert (result["rule"], bmlb.listener()["empty_domains"]) == (None, [])


def test_a_rule_that_failed_to_be_created_is_replaced(bmlb):
    bmlb.seed([ROOT | {"status": 2}])
    assert bmlb.apply(**ROOT)["summary"]["created"] == 1
    assert bmlb.live()["a.com", "/"]["status"] == 1


def test_a_rule_that_the_service_is_still_creating_is_no_ground_for_a_plan(bmlb):
    bmlb.seed([ROOT | {"status": 0}])
    assert "a.com / (creating)" in bmlb.refused(**ROOT, session_expire=60, wait_timeout=5)["msg"]


@pytest.mark.parametrize(("batches", "most_writes"), [("accept", 2), ("refuse", 8), ("partial", 7)])
def test_batches_work_however_the_service_takes_them(start_cloud, batches, most_writes):
    cloud = start_cloud("bmlb2")
    cloud.seed(batches=batches)
    rules = [cloud.rule("a.com", f"/{n}") for n in range(7)]
    for options in ({}, {"session_expire": 60}):
        cloud.apply(rules=rules, batch_size=4, **options)
        assert len(cloud.writes) <= most_writes
        cloud.quiet(rules=rules, **options)
    cloud.apply(rules=rules[1:], state="absent")
    assert list(cloud.live()) == [("a.com", "/0")]


def test_regexes_are_created_one_at_a_time_in_declared_order(bmlb):
    urls = ["~^/b", "~^/a", "~*/"]
    result = bmlb.apply(rules=[{"domain": "a.com", "url": url} for url in urls])
    assert (len(bmlb.writes), [url for _domain, url in bmlb.live()]) == (3, urls)
    assert "only the order of their creation" in notes(result)


def test_info_filters_and_gives_config_for_one_listener_only(bmlb):
    bmlb.seed([TUNED, bmlb.rule("a.com", "=/x"), bmlb.rule("b.com", "/")], others=[bmlb.rule("c.com", "/")])
    everything = succeeded(bmlb.run("forward_rule_info"))
    assert ([one["port"] for one in everything["listeners"]], len(everything["rules"])) == ([80, 443], 4)
    assert "config" not in everything
    by_id = bmlb.info(location_id=bmlb.live()["b.com", "/"]["location_id"])
    assert [key_of(rule) for rule in by_id["rules"]] == [("b.com", "/")]
    assert [key_of(rule) for rule in bmlb.info(domain="A.com", url="= /x")["config"]] == [("a.com", "=/x")]


def test_both_apis_give_the_same_results(start_cloud):
    results = []
    for api in ("bmlb2", "bmlb3"):
        cloud = start_cloud(api)
        cloud.seed([TUNED, cloud.rule("b.com", "/", [1, {"ip": "10.0.0.5", "port": 81}])], empty_lists="null")
        result = cloud.apply(rules=[ROOT | {"http_code": 4}, cloud.rule("a.com", "/n")], diff=True)
        results.append((result["changes"], result["plan_id"], result["diff"], cloud.info()["config"]))
    assert results[0] == results[1]


def test_a_rule_whose_creation_failed_is_warned_of_and_has_no_bindings(start_cloud):
    bmlb = start_cloud("bmlb3")
    bmlb.seed([bmlb.rule("a.com", "/", [1]), bmlb.rule("a.com", "/broken", [2], status=2)])
    assert "a.com /broken has the status create_failed" in notes(bmlb.quiet(rules=[ROOT]))
    bindings = bmlb.bindings()["bindings"]
    assert [one["instance_id"] for one in bindings] == ["cpm-00000001"]


def test_a_host_named_by_ip_cannot_be_colocated(start_cloud):
    bmlb = start_cloud("bmlb3")
    result = bmlb.run("backend", state="present", listener=443, **ROOT, ip="10.0.0.1", port=80, colocated=True)
    assert result["failed"] and "has colocated, but an ip names a virtual machine" in result["msg"]
