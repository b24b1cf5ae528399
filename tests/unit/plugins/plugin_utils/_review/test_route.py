# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The route filter's answers, reasons and doubts."""

from __future__ import annotations

import json
import threading

import pytest
from ansible.errors import AnsibleFilterError

from ansible_collections.l7lb.cloud.tests.unit.support.filters import compare, name_of, replay, route, rules_of

DOMAINS = rules_of("a.com /", "*.a.com /", "*.com /", "x.a.* /", "~^y /", "_ /")
PATHS = rules_of("a.com =/a", "a.com ^~/a", r"a.com ~\.png$", "a.com /b/c", "a.com /b")


@pytest.mark.parametrize(
    ("rules", "url", "served_by", "reason"),
    [
        (DOMAINS, "https://A.com.:8443", "a.com /", "is this domain"),
        (DOMAINS, "x.a.com/x", "*.a.com /", "longest leading wildcard"),
        (DOMAINS, "x.a.b.com?q", "*.com /", "leading wildcard"),
        (DOMAINS, "x.a.org", "x.a.* /", "trailing wildcard"),
        (DOMAINS, "y.org", "~^y /", "regex matches the host"),
        (DOMAINS, "z.org", "_ /", "default"),
        (DOMAINS[:1], "z.org", None, "No domain matches"),
        (rules_of("b\u00fccher.de /"), "B\u00dcCHER.de", "xn--bcher-kva.de /", "is this domain"),
        (PATHS, "a.com/x/../%61?q", "a.com =/a", "exactly"),
        (PATHS, "a.com/a/x.png", "a.com ^~/a", "outranks any regex"),
        (PATHS, "a.com/b/c/x.png", r"a.com ~\.png$", "outranks any plain prefix"),
        (PATHS, "a.com/b/cd", "a.com /b/c", "longest"),
        (PATHS + DOMAINS[1:], "a.com/z", None, "none of the domain's paths"),
        (rules_of("a.com /", "a.com ~^/[[:digit:]]"), "a.com/1", "a.com ~^/[[:digit:]]", "its regex"),
        (rules_of("a.com /", r"a.com ~(?i)^/a(?-i)b\z"), "a.com/AB", "a.com /", "longest"),
        (rules_of(r"~^(?<shop>\w+)\.a\.com$ /"), "x.a.com", r"~^(?<shop>\w+)\.a\.com$ /", "regex matches the host"),
        (PATHS, "a.com/..", None, "400"),
    ],
)
def test_certain_answers(rules, url, served_by, reason):
    answer = route(rules, url)
    assert (name_of(answer), answer["certain"], "candidates" in answer) == (served_by, True, False)
    assert reason in answer["reason"]


@pytest.mark.parametrize(
    ("rules", "url", "candidates"),
    [
        (["~a /", "~b /"], "ab.com", ["~a /", "~b /"]),
        ([".a.com /"], "x.a.com", [None, ".a.com /"]),
        (["a.com ^~/a", "a.com /a/b"], "a.com/a/b", ["a.com ^~/a", "a.com /a/b"]),
        (["a.com ~a", "a.com ~b"], "a.com/ab", ["a.com ~a", "a.com ~b"]),
        (["a.com /", "a.com /a/"], "a.com/a", ["a.com /", "a.com /a/"]),
        (["a.com /", "a.com /a?b"], "a.com/a?b", ["a.com /", "a.com /a?b"]),
        (["a.com /", "a.com ~^/(?>1|12)3"], "a.com/123", ["a.com /", "a.com ~^/(?>1|12)3"]),
    ],
)
def test_doubts_list_the_candidates(rules, url, candidates):
    answer = route(rules_of(*rules), url)
    assert (answer["certain"], list(map(name_of, answer["candidates"]))) == (False, candidates)
    assert answer["reason"].startswith("Not certain")


def test_a_regex_that_backtracks_without_end_is_cut_off_and_reported():
    urls = ["a.com/r/" + "a" * 60 + "!", "a.com/x", "a.com/r/aa", "a.com/r/a!"]
    first, *others = route(rules_of("a.com /", "a.com ~^/r/(a+)+$"), urls)
    assert not first["certain"] and "cut off" in first["reason"]
    assert [(other["url"], other["certain"]) for other in others] == [("/", True), ("~^/r/(a+)+$", True), ("/", True)]


def test_outside_the_main_thread_such_a_regex_is_followed_without_backtracking():
    answers = []
    thread = threading.Thread(
        target=lambda: answers.append(route(rules_of("a.com ~^/(t+)+$"), "a.com/" + "t" * 60 + "!"))
    )
    thread.start()
    thread.join()
    assert (name_of(answers[0]), answers[0]["certain"]) == (None, True)


@pytest.mark.parametrize(
    ("url", "candidates"),
    [
        ("a.com/api", ["a.com ^/api"]),
        ("a.com/other", [None]),
        ("a.com/api/v2", ["a.com ^/api/v2", "a.com ^/api"]),
        ("x.b.com/empty", ["*.b.com"]),
        ("z.org/x.png", ["[.]png$"]),
        ("z.org/x", ["_"]),
        ("x.b.com/x.png", ["*.b.com", "[.]png$"]),
        ("www.a.com/api", ["_", "a.com ^/api"]),
    ],
)
def test_ucloud(url, candidates):
    rules = [*rules_of("a.com ^/api/v2", "a.com ^/api", "*.b.com"), {"url": "[.]png$"}]
    answer = route([*rules, {"domain": "*.b.com", "url": "^/empty", "backends": []}], url, "ucloud_alb")
    assert list(map(name_of, answer.get("candidates", [answer]))) == candidates


@pytest.mark.parametrize(
    ("domains", "host", "candidates"),
    [
        (["x.a.com", "*.a.com"], "x.a.com", ["x.a.com", "*.a.com"]),
        (["x.a.com", "^x[.]"], "x.a.com", ["x.a.com", "^x[.]"]),
        (["*.com", "*.a.com"], "x.a.com", ["*.a.com", "*.com"]),
        (["x.*", "x.a.*"], "x.a.com", ["x.a.*", "x.*"]),
        (["x.*", "*.com"], "x.a.com", ["*.com"]),
        ([".a.com wildcard"], "a.com", ["_", ".a.com"]),
        ([".a.com wildcard"], "x.a.com", [".a.com"]),
        (["x.a.com wildcard", "*.a.com"], "x.a.com", ["x.a.com"]),
    ],
)
def test_on_ucloud_only_the_documented_ranks_of_domains_are_certain(domains, host, candidates):
    rules = [dict(zip(("domain", "match_mode"), domain.split(), strict=False)) for domain in domains]
    answer = route(rules, host, "ucloud_alb")
    assert list(map(name_of, answer.get("candidates", [answer]))) == candidates
    assert answer["certain"] == (len(candidates) == 1)


def test_a_path_is_read_as_a_rules_file_and_absent_rules_take_nothing(tmp_path):
    rules = [*rules_of("a.com /"), {"domain": "a.com", "url": "/old", "state": "absent"}]
    (tmp_path / "rules.json").write_text(json.dumps({"rules": rules}))
    assert list(map(name_of, route("~/rules.json", ["a.com/old"]))) == ["a.com /"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((PATHS, ["a.com", "/only/a/path"]), r"request\[1\]: '/only/a/path' is not a URL"),
        ((PATHS, 5), "is not a URL"),
        ((PATHS, "a.com", "nginx"), "provider: must be one of bmlb"),
        (([{"domain": "a.com"}], "a.com"), r"rules\[0\]: url: is required"),
        ((None, "a.com"), "must be a list of rules"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(AnsibleFilterError, match=words):
        route(*arguments)


def test_clb_sends_unknown_hosts_to_the_default_domain():
    rules = rules_of("a.com /", "b.com /")
    assert name_of(route(rules, "other.net", "clb")) == "a.com /"
    assert name_of(route([rules[0], rules[1] | {"default_domain": True}], "other.net", "clb")) == "b.com /"


def test_route_compare_and_replay_point_out_a_closed_rule(tmp_path):
    root, admin = rules_of("a.com /", "a.com /admin/")
    site = [root, admin | {"closed": True}]
    shut, served = route(site, ["a.com/admin/x", "a.com/"])
    assert shut["closed"] and "It is closed" in shut["reason"] and "closed" not in served
    assert compare([root, admin], site)["closed"] == compare(site, [root, admin])["opened"] == [admin]
    assert not compare(site, site).keys() & {"closed", "opened"}
    (tmp_path / "access.log").write_text('::1 - - [x] "GET /admin/x HTTP/1.1" 200 1\n')
    replayed = replay(site, str(tmp_path / "access.log"), host="a.com")["rules"]
    assert [(rule["hits"], rule.get("closed")) for rule in replayed] == [(0, None), (1, True)]
