# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Every mistake is named, with its place, before the first write."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes

ROOT = {"domain": "a.com", "url": "/"}


@pytest.fixture
def bmlb(start_cloud):
    return start_cloud("bmlb2")


def places(result):
    return [(problem["where"], problem["field"]) for problem in result["problems"]]


def test_every_form_of_domain_and_path_is_accepted_as_people_write_it(bmlb):
    domains = ["a.com", "10.0.0.1", "*.a.com", "www.a.*", r"~^w\d+\.a\.com$", "_", "a" * 76 + ".com"]
    urls = ["= /healthz", "/_next/", "/v-", r"~ ^/u/\d+", "^~ /.well-known/", r"~* \.(png|jpg)$", "/" + "x" * 79]
    urls += ["/a?b=1&c=%20#d", r"~^/(?<id>\d++)\z"]
    bmlb.apply(rules=[{"domain": domain, "url": url} for domain in domains for url in urls])
    assert len(bmlb.live()) == len(domains) * len(urls)


BAD = [
    ("domain", "https://a.com", "a scheme"),
    ("domain", "a.com:443", "a port"),
    ("domain", "a.com/x", "a path"),
    ("domain", "a.*.com", "wildcard"),
    ("domain", "*.a.*", "wildcard"),
    ("domain", "*", "wildcard"),
    ("domain", "a..com", "empty label"),
    ("domain", "a_b.com", "contains '_'"),
    ("domain", "a" * 77 + ".com", "81 characters"),
    ("domain", "~*a", "not a valid regex"),
    ("domain", "", "is empty"),
    ("domain", ["a.com"], "must be text"),
    ("url", "/" + "x" * 80, "81 characters"),
    ("url", "/a*", "contains '*'"),
    ("url", "/caf\u00e9", "contains '\u00e9'"),
    ("url", "=", "no path after"),
    ("url", "~", "no pattern"),
    ("url", "~^/(a", "not a valid regex"),
    *[("url", f"~^/a{char}b", "A regex takes") for char in " \"';`~{}\u00e9"],
    ("url", "=/.l7lb-parked/0123", "reserved"),
    ("url", None, "put it in quotes"),
    ("state", "gone", "present, absent"),
    ("balance_mode", "least_conn", "wrr, ip_hash"),
    *[("session_expire", value, "0, or 30-3600") for value in (29, 3601, -1, True, "1h", 30.5)],
    *[("health_interval", value, "5-300") for value in (4, 301)],
    *[(name, value, "2-10") for name in ("healthy_threshold", "unhealth_num") for value in (1, 11)],
    *[("http_code", value, "0-31") for value in (-1, 32, 200)],
    ("health_check", "maybe", "true or false"),
    ("health_codes", 7, "must be a list"),
    *[("health_path", value, "plain path") for value in ("ping", "~^/p", "/a b", "/" + "x" * 80)],
    *[("health_domain", value, "plain domain") for value in ("*.a.com", "a.com:80", "~a")],
    ("health_domain", "b.com", "does not match"),
    ("sesion_expire", 60, "Did you mean 'session_expire'?"),
    ("colour", "red", "Use domain, url"),
]


@pytest.mark.parametrize(("field", "value", "words"), BAD)
def test_a_bad_value_is_refused_at_its_place(bmlb, field, value, words):
    result = bmlb.refused(rules=[{"domain": "ok.com", "url": "/"}, ROOT | {field: value}])
    assert places(result) == [("rules[1]", field)]
    assert words in result["msg"]


@pytest.mark.parametrize(
    "settings",
    [
        {"session_expire": 30, "health_interval": 5, "healthy_threshold": 2, "unhealthy_threshold": 2, "http_code": 0},
        {"session_expire": 3600, "health_interval": 300, "health_num": 10, "unhealth_num": 10, "http_code": 31},
    ],
)
def test_the_ends_of_each_range_are_accepted(bmlb, settings):
    assert bmlb.apply(**ROOT, health_check=True, **settings)["changed"]


def test_all_problems_come_at_once_and_before_any_request(bmlb):
    rules = [
        {"domain": "Shop.Example.com", "url": "/", "health_interval": 1, "health_codes": ["2xx", "200"]},
        {"domain": "shop.example.com.", "url": "/"},
        {"domain": "a b"},
        "a.com /",
        {"domain": "*.a.com", "url": "/", "health_check": True},
    ]
    result = bmlb.refused(rules=rules, session_expire="soon", batch_size=0, timeout=0)
    assert sorted(places(result)) == [
        ("rules[0]", "health_codes[1]"),
        ("rules[0]", "health_interval"),
        ("rules[1]", "url"),
        ("rules[2]", "domain"),
        ("rules[2]", "url"),
        ("rules[3]", ""),
        ("rules[4]", "health_domain"),
        ("task", "batch_size"),
        ("task", "session_expire"),
        ("task", "timeout"),
    ]
    assert "rules[1]: url: 'shop.example.com /' is a duplicate of rules[0]" in result["msg"]
    assert all(problem["message"] in result["msg"] for problem in result["problems"])
    assert bmlb.sandbox.calls == []


@pytest.mark.parametrize(
    "twice",
    [{"health_check": True, "health_switch": 1}, {"health_codes": ["2xx"], "http_code": 2}, {"listener_id": "80"}],
)
def test_one_setting_under_two_names_is_an_error(bmlb, twice):
    assert "is the same" in bmlb.refused(**ROOT, **twice)["msg"]


def test_a_null_alias_does_not_override_its_option(bmlb):
    bmlb.apply(**ROOT, health_check=True, health_switch=None, listener_id=None, rules=None, src=None, purge=None)
    assert bmlb.live()["a.com", "/"]["health_check"] is True


@pytest.mark.parametrize("options", [{}, {"rules": [ROOT], **ROOT}, {"rules": [ROOT], "src": "rules.yml"}])
def test_exactly_one_form_is_needed(bmlb, options):
    assert "exactly one of" in bmlb.refused(**options)["msg"]


def test_an_unquoted_tilde_at_the_top_says_to_quote_it(bmlb):
    assert "unquoted ~" in bmlb.refused(domain="a.com", url=None)["msg"]


def test_lists_given_as_text_are_read_as_json_or_point_to_it(bmlb):
    assert "one JSON object" in bmlb.refused(**ROOT, backends="cpm-00000001:80")["msg"]
    assert bmlb.apply(rules='[{"domain": "a.com", "url": "/"}]')["summary"]["created"] == 1


@pytest.mark.parametrize("domain", ["*.a.com", "~^a", "_"])
def test_a_domain_that_is_not_plain_needs_a_health_domain_unless_it_has_one(bmlb, domain):
    rule = {"domain": domain, "url": "/"}
    assert places(bmlb.refused(**rule, health_check=True)) == [("task", "health_domain")]
    bmlb.apply(**rule, health_domain="a.a.com")
    assert bmlb.apply(**rule, health_check=True)["rule"]["health_domain"] == "a.a.com"


def test_strict_false_waives_grammar_but_not_control_characters(bmlb):
    odd = {"domain": "a_b.com", "url": "/~me"}
    assert "allow: [grammar]" in bmlb.refused(**odd)["msg"]
    bmlb.seed([odd])
    assert notes(bmlb.quiet(**odd)) == ""
    assert "contains '~'" in notes(bmlb.quiet(**odd, strict=False))
    for url in ("/a\n", "/a\x00", "/a\u200b"):
        assert "control" in bmlb.refused(domain="a.com", url=url, strict=False, state="absent")["msg"]
    assert bmlb.apply(**odd, state="absent", health_path="odd")["summary"]["deleted"] == 1


def test_a_path_that_can_never_match_is_refused(bmlb):
    assert "can never match" in bmlb.refused(domain="a.com", url="api")["msg"]


@pytest.mark.parametrize(
    ("full", "extra", "words"),
    [
        ([(f"d{n}.com", "/") for n in range(50)], ("new.com", "/"), "51 domains, and the quota is 50"),
        ([("a.com", f"/{n}") for n in range(100)], ("a.com", "/new"), "101 paths, and the quota is 100"),
    ],
)
def test_quotas_count_live_rules_and_a_swap_at_the_quota_deletes_first(bmlb, full, extra, words):
    live = [bmlb.rule(*key) for key in full]
    bmlb.seed(live)
    assert words in bmlb.refused(rules=[bmlb.rule(*extra)])["msg"]
    assert words in notes(bmlb.apply(rules=[bmlb.rule(*extra)], strict=False, check=True))
    swap = [bmlb.rule(*extra), live[3] | {"state": "absent"}, live[4] | {"state": "absent"}]
    assert sum(change.get("first", False) for change in bmlb.apply(rules=swap)["changes"]) == 1
    assert [action[:6] for action in bmlb.writes] == ["Delete", "Create", "Delete"]
    assert set(bmlb.live()) == {*full, extra} - {full[3], full[4]}
