# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Conditions, actions and the default rule."""

from __future__ import annotations

import json
import re

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.dialect import (
    HostKind,
    HostShape,
    PathKind,
    PathShape,
    Shape,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._plan import traffic as overlaps
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB
from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import ucloud_client
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, statuses
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, bound

API = {"domain": "a.com", "url": "^/api"}
ACTIONS = {
    "insert_headers": [
        {"name": "X-Tier", "value": "web 1"},
        {"name": "X-Copy", "from_header": "user-agent"},
        {"name": "X-Client", "system": "ClientSrcIp"},
    ],
    "remove_headers": ["X-Forwarded-For", "X-Real-IP"],
    "cors": {
        "allow_origins": ["https://*.a.com:8443"],
        "allow_methods": ["GET"],
        "allow_credentials": False,
        "max_age": 0,
    },
}
BUFFERING = {"Type": "ProxyBuffering", "Order": 9, "ProxyBufferingConfig": {"CloseProxyBuffering": True}}
VENDORS_EXAMPLE = (
    '{"Action":"DescribeRulesResponse","RetCode":0,"Rules":[{"IsDefault":true,"Pass":false,"RuleId":"GHOQYSjh",'
    '"RuleActions":[{"ForwardConfig":{},"Type":"RmzLzQXc"}],'
    '"RuleConditions":[{"HostConfig":{},"PathConfig":{},"Type":"cn-zj"}]}]}'
)


def test_the_vendors_example_reply_is_read_placeholders_and_all(alb):
    example = json.loads(VENDORS_EXAMPLE)

    def with_the_examples_rules(body):
        if "Listeners" in body:
            return body | {"Listeners": [one | {"Rules": example["Rules"]} for one in body["Listeners"]]}
        return example if "Rules" in body else body

    tamper(alb, "Describe", with_the_examples_rules)
    info = alb.info(rule_id="GHOQYSjh")
    [rule] = info["rules"]
    assert (rule["is_default"], rule["skip_when_empty"], rule["backends"]) == (True, False, [])
    assert (rule["conditions"], rule["actions"]) == ([{"type": "cn-zj"}], [{"type": "RmzLzQXc"}])
    assert "RmzLzQXc" in notes(info)
    alb.quiet(rules=info["config"], purge=True, purge_scope="listener")


def test_empty_missing_and_unknown_parts_are_reported_and_never_purged(alb):
    forward = {"Type": "Forward", "ForwardConfig": {"Targets": [{"Id": "ars-gone"}]}}
    path = {"Type": "Path", "PathConfig": {"Values": ["^/x"]}}
    odd = [
        {"RuleId": "rule-bare"},
        {"RuleId": "rule-null", "RuleConditions": None, "RuleActions": [{"Type": "Cors", "CorsConfig": None}, {}]},
        {"RuleId": "rule-more", "RuleConditions": [path, {"Type": "Header"}]},
        {
            "RuleId": "rule-mode",
            "RuleConditions": [{"Type": "Host", "HostConfig": {"MatchMode": "New", "Values": ["a"]}}],
        },
        {"RuleId": "rule-lost", "RuleConditions": [path], "RuleActions": [forward]},
    ]
    tamper(alb, "DescribeRules", lambda body: body | {"Rules": body["Rules"] + odd})
    info = alb.info()
    assert {rule["rule_id"] for rule in info["rules"]} > {rule["RuleId"] for rule in odd}
    assert list(map(key_of, info["config"])) == [(None, "^/x"), ("_", None)]
    assert notes(info).count("not understood") == 4 and "not in the pool" in notes(info)
    assert len(alb.quiet(rules=info["config"], purge=True, purge_scope="listener")["unmanaged"]) == 4


def test_every_action_arrives_reads_back_and_can_be_taken_away(alb):
    alb.seed(shuffle=True)
    rule = alb.apply(**API, **ACTIONS, backends=[alb.host(1)])["rule"]
    assert ACTIONS.items() <= alb.live()[key_of(API)].items() and rule["rule_id"]
    assert [action["type"] for action in rule["actions"]] == ["InsertHeader"] * 3 + ["RemoveHeader"] * 2 + [
        "Cors",
        "Forward",
    ]
    alb.quiet(**API, **ACTIONS)
    alb.quiet(**API, cors={"allow_origins": "https://*.a.com:8443"})
    alb.apply(**API, insert_headers=[], remove_headers=[], cors={})
    assert [alb.live()[key_of(API)][name] for name in ACTIONS] == [[], [], {}]


def test_an_update_keeps_pass_the_other_actions_and_those_that_we_do_not_model(alb):
    live = API | ACTIONS | {"match_mode": "wildcard", "skip_when_empty": False, "extra_actions": [BUFFERING]}
    alb.seed([live | {"backends": [alb.host(1, weight=7)]}], omitted_on_modify="reset")
    assert "ProxyBuffering" in notes(alb.info())
    for change in ({"remove_headers": ["X-Real-IP"]}, {"match_mode": "regex"}, {"skip_when_empty": True}):
        before = alb.live()[key_of(API)]
        alb.apply(**API, **change)
        assert (alb.live()[key_of(API)], len(alb.writes)) == (before | change, 1)


def test_a_rollback_takes_away_the_keys_that_a_run_added_to_cors(alb, tmp_path):
    cors, undo = {"allow_origins": ["https://a.com"], "allow_credentials": False}, tmp_path / "undo.json"
    alb.seed([API | {"cors": cors, "backends": [alb.host(1)]}])
    alb.apply(**API, cors=cors | {"max_age": 5}, undo_file=undo)
    result = alb.apply(src=undo, diff=True, log_file=tmp_path / "log")
    assert (alb.live()[key_of(API)]["cors"], statuses(result), result["notes"]) == (cors, ["done"], [])
    alb.quiet(src=undo)


def test_a_rule_answers_or_forwards_and_declaring_one_replaces_the_other(alb):
    alb.seed([API | {"backends": [alb.host(1)]}])
    alb.apply(rules=[API], fixed_response={"status": "503", "body": "Back soon"})
    live = alb.live()[key_of(API)]
    assert (live["fixed_response"], live["backends"]) == ({"status": 503, "body": "Back soon"}, [])
    assert "min_serving" in alb.refused(**API, fixed_response={})["msg"]
    alb.sandbox.set_health("uhost-00000002", "dead")
    assert alb.attempt(**API, backends=[alb.host(2)], wait_timeout=5)["failed"]
    assert alb.live()[key_of(API)] == live
    alb.apply(**API, backends=[alb.host(1)])
    assert alb.live()[key_of(API)]["fixed_response"] == {}


def test_a_rule_may_have_one_condition_and_its_mode_follows_its_domain(alb):
    domains = {
        "*.A.com": "wildcard",
        "www.a.*": "wildcard",
        "a.com": "regex",
        "^w[0-9].*": "regex",
        "\u5546\u5e97.cn": "regex",
    }
    alb.apply(rules=[{"url": "[.]png$"}, *({"domain": domain} for domain in domains)])
    modes = {key: rule["match_mode"] for key, rule in alb.live().items()}
    assert modes == {("_", None): None, (None, "[.]png$"): None} | {(d.lower(), None): m for d, m in domains.items()}


def test_the_default_rule_is_known_by_its_flag_alone_and_is_never_deleted(alb):
    alb.seed([{"url": "/"}, API])
    assert alb.apply(rules=[API], purge=True, purge_scope="listener")["unmanaged"] == [{"domain": "_", "url": None}]
    assert set(alb.live()) == {("_", None), key_of(API)}
    assert "cannot be deleted" in alb.refused(domain="_", state="absent")["msg"]


def test_the_default_rule_takes_targets_and_actions_but_no_weights_or_pass(alb):
    task = {
        "domain": "_",
        "backends": [alb.host(1, weight=9)],
        "skip_when_empty": False,
        "remove_headers": ["X-Real-IP"],
    }
    warnings = notes(alb.apply(**task))
    assert "weights from the listener's pool" in warnings and "cannot be changed" in warnings
    assert [backend["weight"] for backend in alb.live()["_", None]["backends"]] == [1]
    alb.quiet(**task)


@pytest.mark.parametrize("duplicates", ["accept", "refuse"])
def test_a_create_of_unknown_outcome_is_never_sent_again(alb, duplicates):
    alb.seed(duplicates=duplicates)
    alb.sandbox.inject("bad_gateway", action="CreateRule")
    result = alb.attempt(**API)
    assert (statuses(result), result["changed"], alb.writes) == (["unknown"], True, ["CreateRule"])


def test_two_rules_with_the_same_conditions_are_reported_and_never_picked_from(alb):
    alb.seed([API, API | {"domain": "A.com"}, {"domain": "b.com"}])
    info = alb.info(domain="a.com")
    assert (len(info["rules"]), info["config"]) == (2, [])
    for task in (API, API | {"state": "absent"}, {"rules": [{"domain": "a.com"}], "purge": True}):
        message = alb.refused(**task)["msg"]
        assert all(rule["rule_id"] in message for rule in info["rules"])
    assert "2 rules for a.com ^/api" in notes(alb.quiet(domain="b.com"))


def test_the_first_declared_of_overlapping_rules_wins_and_the_plan_warns(alb):
    result = alb.apply(rules=[alb.rule("a.com", path, [1]) for path in ("/api/v2", "/api", "/")])
    assert "only the order of their creation" in notes(result)
    winners = [
        rule_for("ucloud_alb", alb.listener()["rules"], "a.com", path)["url"] for path in ("/api/v2", "/api", "/x")
    ]
    assert winners == ["^/api/v2", "^/api", "^/"]


def test_the_quota_is_the_balancers_and_no_change_on_100_rules_takes_four_calls(alb):
    rules = [alb.rule("a.com", f"/{n:03}", [n]) for n in range(100)]
    alb.seed(rules)
    alb.quiet(rules=rules)
    assert len(alb.sandbox.calls) == 4
    alb.seed(rules[:60], others=rules[60:])
    assert "101 rules, and the quota is 100" in alb.refused(**API)["msg"]
    assert alb.apply(rules=[API, rules[0] | {"state": "absent"}])["changes"][1]["first"]
    assert alb.writes == ["DeleteRule", "CreateRule"]


def test_the_modules_read_what_the_vendors_sdk_wrote(alb):
    [ids] = alb.info()["listeners"]
    at = {"LoadBalancerId": ids["load_balancer_id"], "ListenerId": ids["listener_id"]}
    sdk = ucloud_client(alb.sandbox)
    [target] = sdk.invoke("AddTargets", at | {"Targets": [{"ResourceId": "uhost-00000001", "Port": 80}]})["Targets"]
    forward = {"Type": "Forward", "ForwardConfig": {"Targets": [{"Id": target["Id"], "Weight": 4}]}}
    sdk.invoke(
        "CreateRule",
        at | {"RuleConditions": [{"Type": "Path", "PathConfig": {"Values": ["^/x"]}}], "RuleActions": [forward]},
    )
    alb.quiet(url="^/x", backends=[alb.host(1, weight=4)])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"url": r"\.png$"}, "write a dot as [.]"),
        ({"url": "~ ^/a"}, "bare regex"),
        ({"url": "=/a"}, "bare regex"),
        ({"url": "^/a{2}"}, "contains '{'"),
        ({"url": "^/(a"}, "not a valid regex"),
        ({"url": "/" + "a" * 255}, "256 characters"),
        ({"domain": "_a.com"}, "starts or ends with '_'"),
        ({"domain": "a" * 64 + ".com"}, "label"),
        ({"domain": "*.a.com", "match_mode": "regex"}, "not a valid regex"),
        ({"domain": "a.*.com", "match_mode": "wildcard"}, "not a valid wildcard"),
        ({"domain": "https://a.com"}, "contains '/'"),
        ({"domain": "_"}, "is the default rule"),
        ({"domain": None, "url": None, "skip_when_empty": True}, "is null"),
        ({"fixed_response": {"status": 302}}, "200-299, or 400-599"),
        ({"fixed_response": {"status": 200, "body": "$5"}}, "without '$'"),
        ({"fixed_response": {"status": 200}, "backends": [{"ip": "10.0.0.1", "port": 80}]}, "answers or forwards"),
        ({"insert_headers": [{"name": "X-Forwarded-FOR", "value": "a"}]}, "reserved"),
        ({"insert_headers": [{"name": "A", "value": "a"}, {"name": "a", "value": "b"}]}, "inserted twice"),
        ({"insert_headers": [{"name": "A B", "from_header": "a b"}]}, "from_header of 'A B'"),
        ({"insert_headers": [{"name": "A", "value": "x" * 129}]}, "up to 128"),
        ({"insert_headers": [{"name": "A"}]}, "exactly one of"),
        ({"remove_headers": ["Cookie"]}, "must be one of"),
        ({"cors": {"allow_origins": []}}, "at least one"),
        ({"cors": {"allow_origins": ["https://a.com/"]}}, "with no path"),
        ({"cors": {"allow_origins": ["*"], "allow_headers": ["*", "A"]}}, "allow_headers must be"),
        ({"cors": {"allow_origins": ["*"], "max_age": 172801}}, "172800"),
        ({"backends": [{"ip": "10.0.0.1", "port": 80, "weight": 0}]}, "1-100"),
        ({"backends": [{"ip": "10.0.0.1", "port": 80, "resource_type": "uni"}]}, "does not go with ip"),
        ({"session_expire": 60}, "not a known key"),
    ],
)
def test_bad_rules_are_refused_before_any_request_unless_a_live_rule_could_excuse_them(alb, options, words):
    message = alb.refused(rules=[API | options])["msg"]
    assert words in message
    assert bool(alb.sandbox.calls) == ("allow: [grammar]" in message)


@pytest.mark.parametrize(("rule", "words"), [({"url": "/api"}, "write ^/api"), ({"domain": "~^a"}, "can never match")])
def test_spellings_from_other_providers_are_named(alb, rule, words):
    assert words in notes(alb.apply(**rule, check=True, allow=["grammar"]))


@pytest.mark.parametrize("path", ["/c++/", "/$metadata", "/a(1).png", "/a|b", "/static/*", "/a[1]", "/a^b", "/a{2}"])
def test_a_plain_path_of_another_service_becomes_a_regex_for_itself(path):
    shape = Shape(HostShape(HostKind.EXACT, "a.com"), PathShape(PathKind.EXACT, path))
    url = UCLOUD_ALB.entry_for_shape(shape, sole_catch_all=False)["url"]
    assert re.search(url, path) and not re.search(url, "/b")
    assert ("\\" in url) == bool(set(path) & set("[^{"))


def test_a_listener_that_reports_no_default_rule_takes_others_but_not_that(alb):
    def without_default(body):
        for holder in (body, *body.get("Listeners", ())):
            if "Rules" in holder:
                holder["Rules"] = [rule for rule in holder["Rules"] if not rule["IsDefault"]]
        return body

    tamper(alb, "Describe", without_default)
    assert "the listener reports no default rule" in alb.refused(domain="_", backends=[alb.host(1)])["msg"]
    alb.apply(**API, backends=[alb.host(1)])
    assert bound(alb, "/api") == {1}


def test_a_drain_does_not_pick_among_twins_but_passes_those_without_its_host(alb):
    twins = [alb.rule("a.com", "/", [1, 2]), alb.rule("a.com", "/", [1, 2])]
    alb.seed([*twins, alb.rule("b.com", "/", [2, 3])], duplicates="accept")
    assert "this task will not pick" in act(alb, "drained", 1)["msg"] and alb.writes == []
    assert statuses(act(alb, "drained", 3)) == ["done"]


def test_the_list_of_overlaps_ends_at_its_limit(alb, monkeypatch):
    monkeypatch.setattr(overlaps, "_MAX_OVERLAPS", 1)
    said = notes(
        alb.apply(
            rules=[{"domain": "a.com", "url": url, "backends": [alb.host(1)]} for url in ("a", "b", "c")], check=True
        )
    )
    assert said.count("both match") == 1 and "more rules overlap than the 1 that are listed" in said


def test_a_target_that_is_not_in_the_pool_is_left_out_of_the_bindings(alb):
    alb.seed([alb.rule("a.com", "/", [1])])
    lost = {
        "RuleId": "rule-lost",
        "RuleConditions": [{"Type": "Path", "PathConfig": {"Values": ["^/x"]}}],
        "RuleActions": [{"Type": "Forward", "ForwardConfig": {"Targets": [{"Id": "ars-gone"}]}}],
    }
    tamper(alb, "DescribeRules", lambda body: body | {"Rules": [*body["Rules"], lost]})
    result = alb.bindings()
    assert [one["instance_id"] for one in result["bindings"]] == ["uhost-00000001"]
    assert "ars-gone on " in notes(result) and "names no host" in notes(result)
