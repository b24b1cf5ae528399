# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Replies in the odd forms that the vendors' references show or leave open, and values that only some actions take."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, weights
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

ROOT = {"domain": "a.com", "url": "/"}
BY_IP = {"ip": "10.0.0.7", "port": 80}


def rewrite(cloud, action, marker, change):
    """Pass each object that has the field 'marker' through 'change'. Returns the list of those met so far."""
    met = []

    def walk(value):
        if isinstance(value, list):
            return list(map(walk, value))
        if not isinstance(value, dict):
            return value
        value = {name: walk(item) for name, item in value.items()}
        if marker not in value:
            return value
        met.append(value)
        return change(value)

    tamper(cloud, action, walk)
    return met


def setting(**fields):
    return lambda wire: wire | fields


def without(*names):
    return lambda wire: {name: value for name, value in wire.items() if name not in names}


def ip_as_server(wire):
    return wire | {"BindType": 0, "InstanceId": wire["LanIp"], "LanIp": ""} if wire["BindType"] else wire


def as_in_the_listener_example(wire):
    renamed = {"ListenPort": wire["ListenerPort"], "ListenProtocol": wire["ListenerProtocol"]}
    wrapped = {name: [wire[name]] for name in ("HealthCheckConfig", "StickinessConfig")}
    return without("ListenerPort", "ListenerProtocol")(wire) | renamed | wrapped


def with_unused_configs(wire):
    unused = {"FixedResponseConfig": {"HttpCode": 0, "Content": ""}, "CorsConfig": {"AllowOrigin": None, "MaxAge": 0}}
    return unused | {"ForwardConfig": {"Targets": None}, "RemoveHeaderConfig": {}} | wire


def sent(cloud, action):
    return [call["params"] for call in cloud.sandbox.calls if call["action"] == action]


ODDITIES = {
    "bmlb2 codes as text": ("", "code", lambda wire: wire | {"code": str(wire["code"])}),
    "bmlb2 no totals": ("Describe", "totalCount", without("totalCount")),
    "bmlb3 task id as digits": ("L7", "TaskId", lambda wire: wire | {"TaskId": str(wire["TaskId"])}),
    "bmlb3 address in InstanceId": ("ListenerInfo", "BindType", ip_as_server),
    "bmlb3 blank VIPs": ("Balancers", "LoadBalancerVips", setting(LoadBalancerVips=[""], CurVips=None, Status=0)),
    "bmlb3 deprecation warning": ("", "RequestId", setting(DeprecatedWarning="This action is deprecated.")),
    "clb padded CheckType": ("Listeners", "CheckType", setting(CheckType="HTTP ")),
    "clb null CheckType": ("Listeners", "CheckType", setting(CheckType=None)),
    "clb old spellings": ("Listeners", "QuicStatus", setting(QuicStatus="OFF", TargetType="Node", Domains=None)),
    "clb old fields only": ("Listeners", "QuicStatus", without("Domains", "OAuth", "CookieName", "RewriteTarget")),
    "clb lower-case Type": ("DescribeTargets", "Type", lambda wire: wire | {"Type": wire["Type"].lower()}),
    "clb misspelt detail only": ("Health", "HealthStatusDetail", without("HealthStatusDetail")),
    "clb null task fields": ("TaskStatus", "Status", setting(Message=None, LoadBalancerIds=None)),
    "ucloud_alb listener example": ("Listeners", "ListenerPort", as_in_the_listener_example),
    "ucloud_alb no totals": ("Describe", "TotalCount", without("TotalCount", "Action")),
    "ucloud_alb undocumented keys": ("", "ResourceType", setting(ValueSetMap={}, Remark="")),
    "ucloud_alb numeric RuleId": ("CreateRule", "RuleId", setting(RuleId=7)),
    "ucloud_alb unused configs": ("DescribeRules", "InsertHeaderConfig", with_unused_configs),
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_an_odd_reply_changes_nothing_about_a_run(start_cloud, oddity):
    def run(cloud):
        rule = cloud.checked("a.com", "/", [1, BY_IP]) | cloud.tuned(1)
        changed = rule | {"backends": [BY_IP | {"weight": 7}, cloud.host(2)]}
        tasks = [[rule], [rule, cloud.checked("a.com", "/b", [1])], [changed], [changed | cloud.tuned(2)]]
        results = [(cloud.apply(rules=rules), cloud.writes) for rules in tasks]
        info = cloud.info()
        return [(result["changes"], notes(result), writes) for result, writes in results], info["config"], notes(info)

    api = oddity.split()[0]
    expected, odd = run(start_cloud(api)), start_cloud(api)
    met = rewrite(odd, *ODDITIES[oddity])
    assert run(odd) == expected and met


def test_a_server_of_a_third_type_is_reweighted_as_that_type(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    rewrite(cloud, "ListenerInfo", "BindType", setting(BindType=2))
    cloud.attempt(**cloud.rule("a.com", "/", [cloud.host(1, weight=5)]))
    assert {call["BindType"] for call in sent(cloud, "ModifyL7BackendWeight")} == {2}


@pytest.mark.parametrize(
    ("api", "action", "marker", "fields"),
    [
        ("bmlb3", "ListenerInfo", "BindType", {"Status": ""}),
        ("clb", "Health", "HealthStatus", {"HealthStatus": True, "HealthStatusDetail": "Dead"}),
    ],
)
def test_doubtful_health_is_no_ground_for_unbinding(start_cloud, api, action, marker, fields):
    cloud = start_cloud(api)
    cloud.seed([cloud.checked("a.com", "/", [1])])
    new = cloud.host(2)["instance_id"]
    rewrite(cloud, action, marker, lambda wire: wire | fields if new in wire.values() else wire)
    assert cloud.attempt(**cloud.checked("a.com", "/", [2]), wait_timeout=5)["error"]["name"] == "BackendsNotServing"
    assert cloud.host(1)["instance_id"] in dict(weights(cloud.live()["a.com", "/"]).keys())


def test_a_task_that_is_too_fresh_to_be_known_is_judged_by_its_effect(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed(task_seconds=3)
    tamper(cloud, "TaskStatus", lambda _body: {"Response": {"Error": {"Code": "InvalidParameter"}}})
    assert statuses(cloud.apply(**ROOT)) == ["done"] and cloud.writes == ["CreateRule"]


def test_clb_creates_no_rule_for_a_domain_of_over_80_characters(start_cloud):
    cloud, rule = start_cloud("clb"), {"url": "/", "health_check": False, "strict": False}
    cloud.apply(**rule, domain="a" * 60 + "." + "b" * 19)
    assert cloud.attempt(**rule, domain="a" * 60 + "." + "b" * 20)["error"]["code"] == "InvalidParameterValue.Length"


@pytest.mark.parametrize("api", ["bmlb2", "bmlb3", "clb"])
def test_a_name_that_starts_like_an_id_is_found_where_an_unknown_id_is_an_error(start_cloud, api):
    cloud = start_cloud(api)
    cloud.seed([ROOT], balancer={"name": "lb-shop"}, unknown_ids="error")
    cloud.quiet(**ROOT, load_balancer="lb-shop")


def test_an_empty_list_of_codes_is_not_sent_back_with_the_check_turned_on(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([ROOT | {"health_codes": []}])
    cloud.apply(**ROOT, health_check=True)
    assert sent(cloud, "ModifyL7Locations")[0]["RuleSet"][0].get("HttpCodes") != []


def test_a_new_read_only_field_does_not_cost_a_rule_its_unmodelled_settings(start_cloud):
    cloud = start_cloud("clb")
    extra = {"CookieName": "sid", "OAuth": {"OAuthEnable": True, "OAuthFailureStatus": "REJECT"}}
    cloud.seed([ROOT | {"extra": extra}], omitted_on_modify="reset")
    rewrite(cloud, "Listeners", "QuicStatus", setting(Hits=5))
    cloud.apply(**ROOT, session_expire=60)
    assert cloud.live()["a.com", "/"]["extra"] == extra


def test_a_grpcs_rule_can_be_put_in_place_and_updated_although_only_a_create_takes_grpcs(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    rule = cloud.rule("a.com", "/rpc", [2], backend_protocol="GRPCS")
    cloud.apply(**rule)
    cloud.apply(**rule, session_expire=60)
    assert cloud.live()["a.com", "/rpc"]["backend_protocol"] == "GRPCS"
    assert "new rules only" in notes(cloud.apply(**ROOT, backend_protocol="GRPCS", check=True))


@pytest.mark.parametrize(
    ("rule", "words"),
    [({"domain": "*a.com"}, "not a whole label"), ({"url": "api"}, "every path starts with")],
    ids=["partial wildcard", "no leading slash"],
)
def test_what_clb_documents_as_invalid_is_refused_before_any_write(start_cloud, rule, words):
    assert words in start_cloud("clb").refused(**ROOT | rule, health_check=False)["msg"]
