# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The lint filter."""

from __future__ import annotations

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, rules_of


def test_ordinary_rules_have_no_problems():
    rules = ["a.com /", "a.com /api", "a.com =/api", "a.com ^~/static/", r"a.com ~*\.(png|jpg)$", "*.a.com /", "_ /"]
    assert lint(rules_of(*rules, r"b.com ~^/u/\d+/(posts|likes)/.*$", r"b.com ~^/v/([a-z]+/)+$")) == []
    assert lint(rules_of("a.com ^/api", "a.com ^/img", "*.a.com", "_"), "ucloud_alb") == []


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (["a.com ~^/assets", "a.com /assets/v2"], "can never be reached: requests such as http://a.com/assets/v2 go"),
        (["a.com ~^/a/", "a.com /a/"], "can never be reached"),
        (["a.com ^~/a/", "a.com ~^/a/(b|c/)+$"], "can never be reached"),
        (["a.com /", r"a.com ~\.gif$/"], "can never match"),
        (["a.com /", "a.com ~^img/"], "can never match"),
        (["a.com /", "a.com ~^/a//"], "can never match"),
        (["a.com /", "~^a.com/ /"], "no host name fits"),
        (["*.a.com /", r"~^w+\.a\.com$ /"], "can never be reached"),
        (["*.a.com /api", "x.a.com ~^/api(/|$)"], "http://x.a.com/apix gets 404"),
        (["a.com ^~/a", "a.com /a"], "go to a.com ^~/a"),
        (["a.com ^~/a", "a.com ~^/a/b"], "go to a.com ^~/a"),
        (["a.com ^~/a", "a.com /a/b"], "nginx lets a longer plain prefix"),
        (["a.com ~^/img", r"a.com ~\.png$"], "both match http://a.com/img"),
        (["~^www /", r"~\.com$ /"], "both match the host"),
        (["*.a.com /api", "x.a.com /blog"], "hides *.a.com /api"),
        (["a.com /", "a.com /a//b"], "are resolved"),
        (["a.com /", "a.com /a?b=1"], "cuts off the query"),
        (["a.com /", "*b.com /"], "read in two ways"),
        (["a.com /", r"a.com ~^/l/(\w+\s?)+$"], "backtracks without end"),
        (["a.com /", r"~^(l|ll)+$ /"], "backtracks without end"),
        (["a.com /", r"a.com ~^/(a+)/\1$"], "cannot prove where it applies"),
    ],
)
def test_warnings(rules, words):
    [problem] = lint(rules_of(*rules))
    assert (problem["where"], problem["level"]) == ("rules[1]", "warning") and words in problem["message"]


def test_a_rule_is_dead_only_if_the_others_leave_it_no_request():
    def dead(*urls):
        problems = lint(rules_of(*(f"a.com {url}" for url in urls)))
        return [problem["where"] for problem in problems if "never be reached" in problem["message"]]

    assert dead("/v", "=/v", "~^/v[^7]", "/v7") == ["rules[0]"]
    assert dead("/v", "=/v", "~^/v[^7]", "~^/v7.") == []


def test_a_regex_behind_broader_ones_is_dead_in_that_order():
    rules = rules_of("a.com ^/a", "a.com ^/b", "a.com ^/[ab]/x")
    [dead] = [problem for problem in lint(rules, "ucloud_alb") if "never be reached" in problem["message"]]
    assert dead["where"] == "rules[2]" and "Declare it before" in dead["message"]
    assert not any("never" in problem["message"] for problem in lint(rules[::-1], "ucloud_alb"))


def test_errors_come_first_and_strict_false_waives_grammar_and_quotas():
    rules = rules_of("c.com ~^/a", "c.com ~x$", "a.com /a b", *(f"b.com /{n}" for n in range(101)))
    assert [(p["where"], p["level"]) for p in lint(rules)] == [
        ("rules[2]", "error"),
        ("rules[103]", "error"),
        ("rules[1]", "warning"),
    ]
    assert {problem["level"] for problem in lint(rules, strict=False)} == {"warning"}


def test_rules_are_judged_as_new():
    [problem] = lint([{"domain": "*.a.com", "url": "/", "health_check": True}])
    assert (problem["field"], problem["level"]) == ("health_domain", "error")


def test_a_files_expect_is_checked(tmp_path):
    path = tmp_path / "rules.yml"
    path.write_text(
        "rules: [{domain: a.com, url: /}]\nexpect:\n"
        "  - {request: 'https://a.com/x', domain: a.com, url: /}\n"
        "  - {request: 'https://b.com/x', domain: a.com, url: /}\n"
        "  - {request: /x, domain: a.com, url: /}\n"
    )
    malformed, unmet = lint(str(path))
    assert malformed["where"].endswith("line 5, expect[2]") and "not a URL" in malformed["message"]
    assert unmet["where"].endswith("line 4, expect[1]") and "served by no rule" in unmet["message"]


def test_a_file_that_cannot_be_read_is_a_problem_too(tmp_path):
    [problem] = lint(str(tmp_path / "none.yml"))
    assert problem["level"] == "error" and "cannot be read" in problem["message"]


def test_a_quota_that_an_account_can_raise_is_only_a_warning():
    backends = [{"instance_id": f"ins-{number:08}", "port": 80} for number in (1, 2)]
    rules = [{"domain": "a.com", "url": f"/{n}", "backends": backends} for n in range(60)]
    problems = lint(rules, "clb")
    assert {problem["level"] for problem in problems} == {"warning"}
    assert any("the quota is 50" in problem["message"] for problem in problems)


def test_a_broken_regex_is_one_error_and_no_warning():
    [problem] = lint(rules_of("a.com ~^/(a"))
    assert problem["level"] == "error" and "is not a valid regex" in problem["message"]


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (["a.com ~^/a", "a.com /ab", "a.com ~^/a(b++)"], "cannot tell whether a.com /ab can be reached"),
        ([r"*.a.com ~^/(a+)\1", "x.a.com /b"], "cannot tell whether x.a.com hides paths of *.a.com"),
    ],
)
def test_what_cannot_be_proven_is_said(rules, words):
    [problem] = [problem for problem in lint(rules_of(*rules)) if problem["where"] == "rules[1]"]
    assert problem["level"] == "warning" and words in problem["message"]


@pytest.mark.parametrize(
    ("port", "target", "level", "words"),
    [
        (80, {}, "error", "would send a.com / to itself"),
        (443, {"redirect": {"listener": 8443}}, "error", "redirects too, in "),
        (443, {"backends": []}, "warning", "is declared with no backends"),
    ],
)
def test_a_redirects_target_must_serve(tmp_path, port, target, level, words):
    for listener, own in ((80, {"redirect": {"listener": port}}), (443, target)):
        content = {"listener": listener, "rules": [{"domain": "a.com", "url": "/"} | own]}
        (tmp_path / f"{listener}.yml").write_text(yaml.safe_dump(content))
    [problem] = lint(str(tmp_path), "clb")
    assert (problem["field"], problem["level"]) == ("redirect", level)
    assert "80.yml" in problem["where"] and words in problem["message"]


@pytest.mark.parametrize(("provider", "start", "php"), [("clb", "", "~php$"), ("ucloud_alb", "^", "php$")])
def test_a_rule_that_crosses_a_closed_one_is_an_error(provider, start, php):
    inside, closed, root = rules_of(*(f"a.com {start}{path}" for path in ("/admin/help", "/admin/", "/")))
    site = [inside, closed | {"closed": True}, root]

    def errors(rules, **options):
        return [problem["message"] for problem in lint(rules, provider, **options) if problem["level"] == "error"]

    assert errors(site) == []
    crossed = [*rules_of(f"a.com {php}"), *site]
    [message] = errors(crossed, strict=False)
    assert "http://a.com/admin/php" in message and "allow: [exposed]" in message
    assert errors(crossed, allow=["exposed"]) == []


def test_a_redirect_may_lead_to_a_closed_rule():
    def problems(**target):
        rules = [{"domain": "a.com", "url": "/", "redirect": {"listener": 443, "url": "/x"}}]
        return lint({"listener": 443, "rules": [*rules, {"domain": "a.com", "url": "/x", **target}]}, "clb")

    assert problems(closed=True) == [] and "no backends" in problems(backends=[])[0]["message"]
