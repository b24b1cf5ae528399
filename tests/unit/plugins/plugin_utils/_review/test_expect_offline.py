# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""'prefix' and 'unserved' in expect, offline."""

from __future__ import annotations

import re

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, name_of, route, rules_of, tidy

RULES = rules_of("a.com /api", "a.com /api/v2/", r"a.com ~^/api/v1/.*\.php$", "a.com /.well-known/", "*.b.com /")
API = {"domain": "a.com", "url": "/api"}
UNSERVED = {"unserved": True}


def errors(entry, rules=RULES, provider="bmlb"):
    problems = lint({"rules": rules, "expect": [entry]}, provider, False)
    return [f"{one['field']}: {one['message']}" for one in problems if one["level"] == "error"]


@pytest.mark.parametrize(
    "entry",
    [
        {"prefix": "https://a.com/api/v3"} | API,
        {"prefix": "A.com:443/x/../api//%763"} | API,
        {"prefix": "https://x.b.com", "domain": "*.b.com", "url": "/"},
        {"prefix": "https://a.com/admin"} | UNSERVED,
        {"prefix": "https://c.com/"} | UNSERVED,
        {"request": "https://a.com/", "unserved": "yes"},
        {"request": "https://a.com/api", "unserved": False} | API,
    ],
)
def test_what_holds_passes(entry):
    assert errors(entry) == []


@pytest.mark.parametrize(
    ("entry", "server"),
    [
        ({"prefix": "https://a.com/api/v1/"} | API, r"a.com ~^/api/v1/.*\.php$"),
        ({"prefix": "https://a.com/api/v2/"} | API, "a.com /api/v2/"),
        ({"prefix": "https://a.com/ap"} | API, None),
        ({"prefix": "https://a.com/ap"} | UNSERVED, "a.com /api"),
        ({"prefix": "https://a.com/."} | UNSERVED, "a.com /.well-known/"),
        ({"prefix": "https://a.com/api/v3", "domain": "a.com", "url": "/typo"}, "a.com /api"),
        ({"request": "https://a.com/api/x"} | UNSERVED, "a.com /api"),
    ],
)
def test_a_failure_names_a_request_that_goes_elsewhere(entry, server):
    [error] = errors(entry)
    example = re.search(r"https?://[^ ,]+", error)[0]
    assert example.partition("://")[2].startswith(entry.get("prefix", "").partition("://")[2])
    assert name_of(route(RULES, example)) == server and f"would be served by {server or 'no rule'}," in error


def test_what_cannot_be_decided_fails_and_names_the_rule():
    rules = [*RULES, *rules_of(r"a.com ~^/api/v3/(\w+)/\1$")]
    [error] = errors({"prefix": "https://a.com/api/v3"} | API, rules)
    assert r"^/api/v3/(\w+)/\1$" in error
    assert errors({"prefix": "https://a.com/api/v4"} | API, rules) == []


def test_on_ucloud_the_default_rule_is_a_rule():
    rules = [{"domain": "a.com", "url": "^/api", "match_mode": "wildcard"}]
    assert errors({"prefix": "a.com/x"} | UNSERVED, rules, "ucloud_alb") == []
    assert "served by _" in errors({"prefix": "b.com/x"} | UNSERVED, rules, "ucloud_alb")[0]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (API, "request: is required, or prefix"),
        ({"request": "a.com/", "prefix": "a.com/"} | API, "prefix: cannot go with request"),
        ({"prefix": "a.com/"} | API | UNSERVED, "unserved: says that no rule serves it"),
        ({"prefix": "a.com/", "unserved": "perhaps"}, "unserved: must be true or false"),
        ({"prefix": "a.com/", "unserved": False, "domain": "a.com"}, "url: is required"),
        ({"prefix": "/api"} | API, "is not a URL"),
        ({"prefix": "a.com/api?x="} | API, "has a query"),
        ({"prefix": "a.com/api/*"} | UNSERVED, "has a wildcard"),
        ({"prefix": "*.b.com/"} | UNSERVED, "has a wildcard"),
        ({"prefix": "a.com/%2"} | UNSERVED, "starts no valid request"),
    ],
)
def test_a_bad_entry_is_one_error(entry, words):
    [error] = errors(entry)
    assert words in error


def test_tidy_keeps_them():
    expect = [{"prefix": "a.com/api/v3"} | API, {"request": "a.com/"} | UNSERVED]
    assert tidy({"rules": RULES, "expect": expect})["expect"] == expect
