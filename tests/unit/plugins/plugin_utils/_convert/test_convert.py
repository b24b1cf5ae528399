# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The convert filter, in every direction."""

from __future__ import annotations

from itertools import permutations

import pytest
from ansible.errors import AnsibleFilterError
from hypothesis import given, reject
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of
from ansible_collections.l7lb.cloud.tests.unit.support.filters import convert, lint, name_of, report, rules_of
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import REQUESTS, rule_for

DIRECTIONS = list(permutations(("bmlb", "clb", "ucloud_alb"), 2))
PLAIN = {
    "tencent": ["/", "/a", "/a/b", "=/a", "=/x.png", "/a/"],
    "ucloud": ["^/a/b", "^/a/", "^/a$", "^/x[.]png$", "^/a", "^/"],
}
OTHERS = {"tencent": ["^~/s", "^~/a", r"~\.png$", "~*^/A/img"], "ucloud": ["[.]png$", "^/(a|s)/x", "img"]}
SAMPLES = [*REQUESTS, *(("a.com", path) for path in ("/xxpng", "/x/a", "/a/", "/ab"))]


def rule_sets(provider, plain):
    family = "ucloud" if provider == "ucloud_alb" else "tencent"
    domains = ["a.com", "x.a.com", "b.org", *([] if plain else ["*.a.com", *["_"] * (provider == "bmlb")])]
    urls = PLAIN[family] + ([] if plain else OTHERS[family])
    keys = st.lists(st.tuples(st.sampled_from(domains), st.sampled_from(urls)), unique=True, min_size=1, max_size=8)
    if plain:  # on UCloud, plain rules are written with the most specific first
        keys = keys.map(lambda drawn: sorted(drawn, key=lambda key: urls.index(key[1])))
    probe = {"health_check": False} if provider == "clb" and not plain else {}
    backends = [{"ip": "10.0.0.1", "port": 80}]
    return keys.map(
        lambda drawn: [{"domain": domain, "url": url, "backends": backends, **probe} for domain, url in drawn]
    )


@pytest.mark.slow
@pytest.mark.parametrize("plain", [True, False], ids=["plain", "mixed"])
@pytest.mark.parametrize(("source", "target"), DIRECTIONS)
def test_where_all_verdicts_are_same_requests_reach_the_corresponding_rule(start_cloud, source, target, plain):
    old, new = (start_cloud({"bmlb": "bmlb2"}.get(provider, provider)) for provider in (source, target))
    compared = []

    def deployed(cloud, rules):
        if cloud is old:
            # The source is only set-up, so it need not go through the module. On UCloud, the latest rule wins.
            cloud.seed(rules[::-1] if source == "ucloud_alb" else rules)
        else:
            cloud.seed()
            cloud.apply(rules=rules)
        return cloud.listener()["rules"]

    @given(rule_sets(source, plain))
    def holds(rules):
        result = convert(rules, source, target, default_domain="default.invalid" if target == "clb" else None)
        assert list(map(key_of, result["findings"])) == list(map(key_of, rules))
        assert [problem for problem in lint(result["rules"], target) if problem["level"] == "error"] == []
        if any(finding["verdict"] != "same" for finding in result["findings"]):
            assert not plain, result["findings"]
            reject()  # so that it does not count as one of the examples
        becomes = {key_of(finding): list(map(key_of, finding["becomes"])) for finding in result["findings"]}
        before, after = deployed(old, rules), deployed(new, result["rules"])
        for request in SAMPLES:
            was, now = rule_for(source, before, *request), rule_for(target, after, *request)
            if was and key_of(was) in becomes:
                assert now and key_of(now) in becomes[key_of(was)], request
                compared.append(request)

    holds()
    assert len(compared) > 100


def only(rule, source, target, **options):
    result = convert(
        [{"domain": "a.com", "url": "^/" if source == "ucloud_alb" else "/"} | rule], source, target, **options
    )
    return result["findings"][0], result["rules"]


SERVER = {"backends": [{"instance_id": "cpm-1", "port": 80}]}


@pytest.mark.parametrize(
    ("source", "target", "rule", "verdict", "words", "expected"),
    [
        ("bmlb", "clb", {}, "changed", "another default", {"health_check": False}),
        ("clb", "bmlb", {}, "same", "another default", {"health_check": True, "unhealthy_threshold": 3}),
        ("ucloud_alb", "clb", {}, "changed", "no such setting", {"health_check": False, "url": "/"}),
        ("clb", "bmlb", {"session_expire": 7200}, "changed", "becomes 3600", {"session_expire": 3600}),
        ("clb", "bmlb", {"balance_mode": "least_conn"}, "changed", "becomes wrr", {"balance_mode": "wrr"}),
        ("clb", "bmlb", {"health_domain": "b.com"}, "changed", "health_domain is dropped", {"domain": "a.com"}),
        ("clb", "bmlb", {"http2": True}, "changed", "http2: true is dropped", {"domain": "a.com"}),
        (
            "bmlb",
            "clb",
            {"health_check": True, "http_code": 0},
            "changed",
            "left to the service",
            {"health_check": True},
        ),
        ("bmlb", "ucloud_alb", {"session_expire": 60}, "changed", "session_expire: 60 is dropped", {"url": "^/"}),
        ("bmlb", "clb", {"domain": "_"}, "same", "default.invalid", {"default_domain": True}),
        ("bmlb", "ucloud_alb", {"domain": "_"}, "same", "written _", {"domain": "_"}),
        ("bmlb", "ucloud_alb", {"url": "/v1.0/"}, "same", "anchored and escaped", {"url": "^/v1[.]0/"}),
        (
            "bmlb",
            "ucloud_alb",
            {"url": r"~*^/u/\d+\.[\w.]\/"},
            "same",
            "written",
            {"url": "(?i)^/u/[0-9]+[.][A-Za-z0-9_.]/"},
        ),
        ("bmlb", "ucloud_alb", {"domain": ".a.com"}, "changed", "two readings", {"domain": "*.a.com"}),
        (
            "bmlb",
            "ucloud_alb",
            {"backends": [{"ip": "10.0.0.1", "port": 80, "weight": 0}]},
            "changed",
            "no weight 0",
            {"backends": []},
        ),
        ("ucloud_alb", "bmlb", {"domain": "a.com:81"}, "changed", "loses its port", {"domain": "a.com"}),
        (
            "ucloud_alb",
            "bmlb",
            {"domain": "www.a.", "match_mode": "wildcard"},
            "same",
            "written",
            {"domain": "www.a.*"},
        ),
        ("ucloud_alb", "bmlb", {"remove_headers": ["X-Real-IP"]}, "changed", "is dropped", {"url": "/"}),
        (
            "ucloud_alb",
            "bmlb",
            {"backends": [{"ip": "10.0.0.1", "port": 80, "vpc_id": "v"}]},
            "changed",
            "loses vpc_id",
            {},
        ),
        ("ucloud_alb", "bmlb", {"backends": []}, "changed", "cannot skip an empty rule", None),
        ("bmlb", "clb", {"state": "absent"}, "same", "declared absent", None),
        ("ucloud_alb", "bmlb", {"fixed_response": {"status": 410}}, "impossible", "cannot be done on BMLB", None),
        ("ucloud_alb", "clb", {"domain": None}, "impossible", "needs a domain", None),
        ("clb", "bmlb", {"backend_protocol": "GRPC"}, "impossible", "cannot be done", None),
        ("clb", "bmlb", {"url": "/" + "x" * 100}, "impossible", "101 characters", None),
        ("bmlb", "ucloud_alb", {"url": r"~^/a\b"}, "impossible", "no escapes", None),
        ("bmlb", "ucloud_alb", {"url": "/a?b"}, "impossible", "'?'", None),
        ("bmlb", "ucloud_alb", {"url": "~*^/a++"}, "changed", "not proven to match the same", {"url": "(?i)^/a++"}),
        ("bmlb", "clb", SERVER, "impossible", "no counterpart of cpm-1", None),
    ],
)
def test_verdicts(source, target, rule, verdict, words, expected):
    finding, rules = only(rule, source, target)
    assert finding["verdict"] == verdict and words in finding["reason"]
    assert rules == [] if expected is None else expected.items() <= rules[0].items()


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("ins-1", {"instance_id": "ins-1"}),
        ("10.0.0.9", {"ip": "10.0.0.9"}),
        ({"ip": "10.0.0.9", "port": 81}, {"ip": "10.0.0.9", "port": 81}),
    ],
)
def test_hosts_are_mapped_and_weights_are_stated(new, expected):
    finding, [rule] = only(SERVER, "bmlb", "ucloud_alb", backends={"cpm-1": new})
    assert (finding["verdict"], rule["backends"]) == ("same", [{"port": 80, "weight": 10} | expected])


def test_a_declared_listener_is_not_dropped_silently():
    def is_noted(listener):
        notes = convert({"listener": listener, "rules": rules_of("a.com ^/")}, "ucloud_alb", "clb")["notes"]
        return "The file's listener, with its settings and certificates, is not converted." in notes

    assert is_noted({"port": 80, "protocol": "http", "redirect_port": 443}) and not is_noted(80)


def test_expect_is_not_dropped_silently():
    content, note = {"rules": rules_of("a.com /")}, "The file's expect entries are not converted."
    assert note not in convert(content, "bmlb", "clb")["notes"]
    content["expect"] = [{"request": "a.com/", "domain": "a.com", "url": "/"}]
    assert note in convert(content, "bmlb", "clb")["notes"]


def test_a_default_domain_becomes_a_catch_all():
    rules = [*rules_of("a.com /"), *({"domain": "b.com", "url": url, "default_domain": True} for url in ("/", "/x"))]
    assert [name_of(rule) for rule in convert(rules, "clb", "bmlb")["rules"][3:]] == ["_ /", "_ /x"]
    assert [name_of(rule) for rule in convert(rules, "clb", "ucloud_alb")["rules"][3:]] == [".* ^/x", ".* ^/"]


@pytest.mark.parametrize(
    ("source", "rules", "verdicts", "words"),
    [
        ("bmlb", ["a.com /", "a.com /a"], ["same", "same"], "Only order gives it priority"),
        ("bmlb", ["a.com /a", "a.com ^~/a"], ["changed", "same"], "is the same rule as"),
        ("bmlb", ["a.com ^~/a", "a.com /a/b"], ["same", "changed"], "is not certain"),
        ("bmlb", ["a.com ~a", "a.com ~b"], ["same", "changed"], "which regex came first"),
        ("bmlb", ["a.com ~^/a++b", "a.com ~b"], ["same", "changed"], "may now lose to a.com ~^/a++b"),
        ("bmlb", ["a.com ~^/shop/", "a.com ~^/(faq|help)"], ["same", "same"], "It is written"),
        ("bmlb", ["a.com ~^/[a-f]", "a.com ~^/(faq|help)"], ["same", "changed"], "for paths such as '/faq'"),
        ("bmlb", ["~^a[0-9]$ /", "~^a[a-z]$ /"], ["same", "same"], "It is written"),
        ("bmlb", ["~a /", "~b /"], ["changed", "changed"], "one of several regexes"),
        ("ucloud_alb", ["a.com ^/", "a.com ^/a"], ["changed", "changed"], "outranks"),
    ],
)
def test_priorities(source, rules, verdicts, words):
    findings = convert(rules_of(*rules), source, "bmlb" if source == "ucloud_alb" else "ucloud_alb")["findings"]
    assert [finding["verdict"] for finding in findings] == verdicts
    assert words in " ".join(finding["reason"] for finding in findings)


def test_quotas():
    rules = rules_of(*(f"a.com /{n}" for n in range(52)))
    result = convert(rules, "bmlb", "clb")
    assert [finding["verdict"] for finding in result["findings"]] == ["changed"] * 50 + ["impossible"] * 2
    assert "50 changed" in report(result) and "### Impossible\n\n- `a.com /50`: `" in report(result)
    assert len(convert(rules, "bmlb", "clb", max_rules=52)["rules"]) == 52
    crowded = {"backends": [{"ip": "10.0.0.1", "port": port} for port in range(1, 102)]}
    assert "100 backends" in only(crowded, "bmlb", "clb")[0]["reason"]


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        ("bmlb", {}, "same as source"),
        ("alb", {}, "target: must be one of"),
        ("clb", {"max_rules": "many"}, "max_rules: must be a whole number"),
        ("clb", {"backends": []}, "must map old hosts"),
        ("clb", {"backends": {"cpm-1": {"port": 80}}}, "exactly one of"),
        ("clb", {"backends": {"cpm-1": {"ip": "x"}}}, "not an IP address"),
    ],
)
def test_bad_arguments(target, options, words):
    with pytest.raises(AnsibleFilterError, match=words):
        convert([], "bmlb", target, **options)


SITES = rules_of("admin.example.com /", "www.example.com /", "www.example.com /x")


def verdicts_and_default(result):
    defaults = {rule["domain"] for rule in result["rules"] if rule.get("default_domain")}
    return [finding["verdict"] for finding in result["findings"]], defaults, result["needs_default_domain"]


def test_with_several_domains_clb_needs_a_choice_of_the_default():
    result = convert(SITES, "bmlb", "clb")
    assert verdicts_and_default(result) == (["changed", "same", "same"], set(), True)
    assert "forward_rules_target_default_domain" in result["findings"][0]["reason"]


@pytest.mark.parametrize(
    ("rules", "choice", "verdicts", "default"),
    [
        (SITES, "WWW.example.com", ["same", "changed", "changed"], {"www.example.com"}),
        (SITES, "default.invalid", ["same"] * 3, {"default.invalid"}),
        (SITES[1:], None, ["changed"] * 2, set()),
        ([*SITES, *rules_of("_ /")], None, ["same"] * 4, {"default.invalid"}),
        ([*SITES, *rules_of("_ /")], "_", ["same"] * 4, {"default.invalid"}),
        ([*SITES, *rules_of("_ /")], "default.invalid", ["same"] * 4, {"default.invalid"}),
        ([*SITES, *rules_of("_ /")], "www.example.com", ["same", *["changed"] * 3], {"www.example.com"}),
    ],
)
def test_the_default_domain(rules, choice, verdicts, default):
    result = convert(rules, "bmlb", "clb", default_domain=choice)
    assert verdicts_and_default(result) == (verdicts, default, False)
    assert [problem for problem in lint(result["rules"], "clb") if problem["level"] == "error"] == []


def test_the_rule_for_unknown_hosts_counts_against_the_quota():
    result = convert(SITES, "bmlb", "clb", max_rules=3, default_domain="default.invalid")
    assert len(result["rules"]) == 3 and result["findings"][-1]["verdict"] == "impossible"


@pytest.mark.parametrize(
    ("target", "choice", "words"),
    [
        ("clb", "ww.example.com", "Did you mean 'www.example.com'"),
        ("clb", "", "Give one of admin.example.com, www.example.com"),
        ("clb", ["a"], "is not a domain of these rules"),
        ("ucloud_alb", "www.example.com", "has no default domain"),
    ],
)
def test_a_bad_default_domain(target, choice, words):
    with pytest.raises(AnsibleFilterError, match=words):
        convert(SITES, "bmlb", target, default_domain=choice)


@pytest.mark.parametrize("domain", ["a.com", "*.a.com", "_"])
@pytest.mark.parametrize(("source", "target"), DIRECTIONS)
def test_a_closed_rule_stays_closed(start_cloud, source, target, domain):
    if source == "ucloud_alb":
        rule = {"domain": domain, "fixed_response": {"status": 403}} | ({} if domain == "_" else {"url": "^/"})
    else:
        rule = {"domain": "b.com" if (source, domain) == ("clb", "_") else domain, "url": "/", "closed": True}
    result = convert([rule], source, target)
    assert [finding["verdict"] for finding in result["findings"]] == [
        "changed" if target == "clb" and rule["domain"] != "_" else "same"
    ]
    assert result["rules"] and all(one["closed"] for one in result["rules"])
    cloud = start_cloud({"bmlb": "bmlb3"}.get(target, target))
    cloud.apply(rules=result["rules"])
    live = cloud.live()[key_of(result["rules"][0])]
    assert not live.get("backends") and (target != "ucloud_alb" or live["fixed_response"]["status"] == 403)


def test_a_closed_rule_loses_its_body_on_tencent():
    result = convert(
        [{"domain": "a.com", "url": "^/", "fixed_response": {"status": 403, "body": "No"}}], "ucloud_alb", "bmlb"
    )
    assert result["findings"][0]["verdict"] == "changed" and result["rules"][0]["closed"]


@pytest.mark.parametrize("target", ["bmlb", "ucloud_alb"])
def test_a_domain_that_demands_client_certificates_is_not_converted_into_an_open_one(target):
    rule = {"domain": "a.com", "url": "/", "client_ca": {"id": "staff"}, "backends": [{"ip": "10.0.0.1", "port": 80}]}
    converted = convert([rule], "clb", target)
    assert ([finding["verdict"] for finding in converted["findings"]], converted["rules"]) == (["impossible"], [])
