# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's UCloud ALB, against fixed signatures and the vendor's SDK."""

from __future__ import annotations

from urllib.parse import urlencode

import pytest
from l7lb_sandbox import Sandbox
from l7lb_sandbox.fronts.ucloud import Ucloud
from l7lb_sandbox.keys import Key
from l7lb_sandbox.refusals import Refused
from l7lb_sandbox.wire import Request
from ucloud.core.exc import RetCodeException

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import ucloud_client
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue

WHERE = {"LoadBalancerId": "alb-demo0001", "ListenerId": "als-demo0001"}
HOST = {"instance_id": "uhost-00000001", "port": 80}
FORWARD = {"Type": "Forward"}
BUFFERING = {"Type": "ProxyBuffering", "Order": 1, "ProxyBufferingConfig": {"CloseProxyBuffering": True}}
VECTORS = {
    "046118b12ad4952f09dbeccf61de0ec151d9d6cf": {"Action": "DescribeRules"},
    "7bb6c91b853c52b92ede5d630966e7df8b83ae55": {
        "Action": "CreateRule",
        "Pass": "false",
        "RuleConditions.0.Type": "Path",
        "RuleConditions.0.PathConfig.Values.0": "^/v[12]/.+",
        "RuleActions.0.Type": "Forward",
        "RuleActions.0.ForwardConfig.Targets.0.Id": "ars-1",
        "RuleActions.0.ForwardConfig.Targets.0.Weight": "10",
        "RuleActions.0.ForwardConfig.Targets.1.Id": "ars-2",
        "RuleActions.0.ForwardConfig.Targets.1.Weight": "90",
    },
    "32be5ae6c8e3c35a37fa1f8df223b3468c4673d7": {
        "Action": "UpdateRuleAttribute",
        "RuleId": "rule-1",
        "SecurityToken": "demo-token",
        "RuleActions.0.Type": "Forward",
    },
}


@pytest.fixture
def alb(virtual_time):
    sandbox = Sandbox(clock=lambda: virtual_time.now).start()
    yield sandbox
    sandbox.stop()


def layout(*rules):
    listeners = [{"port": 443, "rules": list(rules)}]
    return {"load_balancers": [{"provider": "ucloud_alb", "name": "shop", "listeners": listeners}]}


def live(sandbox):
    balancers = [one for one in sandbox.state()["load_balancers"] if one["provider"] == "ucloud_alb"]
    return balancers[-1]["listeners"][0]["rules"]


def path(value):
    return [{"Type": "Path", "PathConfig": {"Values": [value]}}]


def call(sandbox, action, **params):
    try:
        return ucloud_client(sandbox).invoke(action, WHERE | params)
    except RetCodeException as error:
        assert error.request_uuid
        return {"RetCode": error.code}


@pytest.mark.parametrize("signature", VECTORS)
def test_signatures(signature):
    common = {"Region": "cn-bj2", "ProjectId": "org-demo", "LoadBalancerId": "alb-1", "ListenerId": "als-1"}
    params = VECTORS[signature] | common | {"PublicKey": "demo-public-key", "Signature": signature}
    front = Ucloud({"demo-public-key": Key("demo-private-key", params.get("SecurityToken", ""))})
    assert front.verify(Request("GET", "/", urlencode(params)))
    with pytest.raises(Refused, match="Signature"):
        front.verify(Request("GET", "/", urlencode(params | {"ListenerId": "als-2"})))


def test_life_of_a_rule(alb):
    changes = []
    alb.on_change = lambda: changes.append(live(alb))
    ulb = ucloud_client(alb).ulb()
    [target] = ulb.add_targets(WHERE | {"Targets": [{"ResourceId": "uhost-00000001"}]})["Targets"]
    actions = [FORWARD | {"ForwardConfig": {"Targets": [{"Id": target["Id"], "Weight": 7}]}}]
    rule_id = ulb.create_rule(WHERE | {"RuleConditions": path("/"), "RuleActions": actions})["RuleId"]
    assert live(alb)[1]["backends"] == [HOST | {"weight": 7, "enabled": True, "health": "healthy"}]
    assert [rule["IsDefault"] for rule in ulb.describe_rules(dict(WHERE))["Rules"]] == [True, False]
    assert ulb.describe_listeners(dict(WHERE))["Listeners"][0]["Targets"][0]["ResourceIP"] == "10.9.0.1"
    assert call(alb, "RemoveTargets", Ids=[target["Id"]])["RetCode"] == 230
    ulb.update_rule_attribute(WHERE | {"RuleId": rule_id, "RuleActions": [FORWARD]})
    assert live(alb)[1]["backends"] == []
    ulb.delete_rule(WHERE | {"RuleId": rule_id})
    assert [len(rules) for rules in changes] == [1, 2, 2, 1]


@pytest.mark.parametrize(
    "params",
    [
        {"RuleConditions": path("/a b")},
        {"RuleActions": [FORWARD, FORWARD]},
        {"RuleActions": [BUFFERING]},
        {"RuleActions": [BUFFERING, BUFFERING, FORWARD]},
        {"RuleActions": [{"Type": "FixedResponse", "FixedResponseConfig": {"HttpCode": 302}}]},
    ],
)
def test_bad_rules(alb, params):
    assert call(alb, "CreateRule", **{"RuleConditions": path("/"), "RuleActions": [FORWARD]} | params)["RetCode"] == 230


def test_default_rule_is_fixed(alb):
    rule_id = live(alb)[0]["rule_id"]
    assert call(alb, "DeleteRule", RuleId=rule_id)["RetCode"] == 230
    assert call(alb, "UpdateRuleAttribute", RuleId=rule_id, Pass=True)["RetCode"] == 230


@pytest.mark.parametrize("other", [False, True])
def test_options(alb, other):
    options = {"duplicates": "refuse", "new_targets": "join_default", "omitted_on_modify": "reset"}
    options |= {"unknown_ids": "error", "empty_lists": "null", "shuffle": True, "rate_limit": 1}
    alb.reset(layout({"url": "/a", "skip_when_empty": False, "backends": [HOST]}), options if other else {})
    assert (call(alb, "DescribeListeners", ListenerId="als-none")["RetCode"] != 0) == other
    assert call(alb, "DescribeListeners")["RetCode"] == (153 if other else 0)
    assert call(alb, "DescribeLoadBalancers")["LoadBalancers"][0]["Listeners"] == (None if other else [])
    assert (call(alb, "CreateRule", RuleConditions=path("/a"), RuleActions=[FORWARD])["RetCode"] != 0) == other
    call(alb, "AddTargets", Targets=[{"ResourceId": "uhost-2"}])
    call(alb, "UpdateRuleAttribute", RuleId=live(alb)[1]["rule_id"])
    assert (bool(live(alb)[0]["backends"]), live(alb)[1]["skip_when_empty"]) == (other, other)


def test_health_counts_from_joining_the_pool(alb, virtual_time):
    alb.set_health("10.9.0.1", "healthy", after=5)
    virtual_time.now = 10
    alb.edit(layout({"url": "/a", "backends": [HOST]}))
    assert live(alb)[1]["backends"][0]["health"] == "unhealthy"
    virtual_time.now = 15
    alb.edit(layout({"url": "/b", "backends": [HOST]}))
    assert live(alb)[1]["backends"][0]["health"] == "healthy"


def test_state_is_a_seed(alb):
    rule = {
        "domain": "*.example.com",
        "insert_headers": [{"name": "X-Id", "system": "RuleID"}],
        "remove_headers": ["X-Real-IP"],
        "cors": {"allow_origins": ["*"], "max_age": 5},
        "fixed_response": {"status": 503},
        "extra_actions": [BUFFERING],
    }
    seed = layout(rule, rule, {"domain": "_", "backends": [HOST | {"weight": 4}]})
    alb.reset(seed)
    state = alb.state()
    assert live(alb)[1] == live(alb)[1] | rule | {"match_mode": "wildcard", "url": None}
    assert live(alb)[0]["backends"][0]["weight"] == 4
    alb.edit(seed)
    assert alb.state() == state == Sandbox(state).state()
    read = call(alb, "DescribeRules")["Rules"][1]
    assert call(alb, "UpdateRuleAttribute", **read)["RetCode"] == 0
    assert live(alb)[1]["cors"]["allow_credentials"] is True


def upload(ulb, *names):
    return [
        ulb.create_ssl({"SSLName": name, "SSLContent": (one := issue(name)).key + one.chain})["SSLId"] for name in names
    ]


def bound(sandbox):
    return [one.get("certificates") for one in sandbox.state()["load_balancers"][0]["listeners"]]


def test_life_of_a_listener(alb):
    alb.reset(layout())
    ulb, balancer = ucloud_client(alb).ulb(), {"LoadBalancerId": WHERE["LoadBalancerId"]}
    first, extra, second = upload(ulb, "a.com", "b.com", "a.com")
    secure = {"ListenerPort": 8443, "ListenerProtocol": "HTTPS", "Certificates": [first], "HTTP2Enabled": True}
    own = balancer | {"ListenerId": ulb.create_listener(balancer | secure)["ListenerId"]}
    plain = ulb.create_listener(balancer | {"RedirectEnabled": True, "RedirectPort": 8443})["ListenerId"]
    probe = {"Type": "HTTP", "Path": "/up", "ResponseCode": "2xx,3xx"}
    ulb.update_listener_attribute(own | {"Certificates": [second], "HealthCheckConfig": probe})
    ulb.add_ssl_binding(own | {"SSLIds": [extra, first]})
    ulb.delete_ssl_binding(own | {"SSLIds": [first]})
    [read] = ulb.describe_listeners(dict(own))["Listeners"]
    assert read["Certificates"] == [{"SSLId": second, "IsDefault": True}, {"SSLId": extra, "IsDefault": False}]
    assert (read["Scheduler"], read["HealthCheckConfig"]) == ("Roundrobin", probe | {"Enabled": True})
    [stored] = ulb.describe_ssl_v2({"SSLId": extra})["DataSet"]
    assert "PRIVATE KEY" in stored["SSLContent"] and stored["Relations"][0]["ListenerId"] == own["ListenerId"]
    assert Sandbox(alb.state()).state() == alb.state()
    assert call(alb, "DeleteListener", **own, RelatedRedirectDisabled=False)["RetCode"] == 230
    ulb.delete_listener(own | {"RelatedRedirectDisabled": True})
    assert not ulb.describe_listeners({"ListenerId": plain})["Listeners"][0]["RedirectEnabled"]


def test_a_swap_that_names_no_listener_reaches_all(alb):
    alb.reset(layout())
    ulb = ucloud_client(alb).ulb()
    old, new = upload(ulb, "a.com", "a.com")
    call(alb, "UpdateListenerAttribute", Certificates=[old])
    call(alb, "CreateListener", ListenerPort=8443, ListenerProtocol="HTTPS", Certificates=[old])
    ulb.update_ssl_binding({"OldSSLId": old, "NewSSLId": new})
    assert bound(alb) == [[new], [new]]
    ulb.update_ssl_binding(WHERE | {"OldSSLId": new, "NewSSLId": old})
    assert bound(alb) == [[old], [new]]


@pytest.mark.parametrize(
    ("action", "params", "code"),
    [
        ("CreateListener", {"ListenerPort": 443}, 4107),
        ("CreateListener", {"ListenerPort": 8443, "ListenerProtocol": "HTTPS"}, 220),
        ("CreateListener", {"ListenerPort": 81, "HTTP2Enabled": True}, 230),
        ("CreateListener", {"ListenerPort": 81, "RedirectEnabled": True, "RedirectPort": 80}, 230),
        ("UpdateListenerAttribute", {"Certificates": ["ssl-none"]}, 230),
        ("UpdateListenerAttribute", {"StickinessConfig": {"Enabled": True, "Type": "UserDefined"}}, 220),
        ("DeleteListener", {}, 220),
        ("DeleteSSLBinding", {"SSLIds": ["ssl-none"]}, 230),
        ("CreateSSL", {"SSLName": "a", "UserCert": "no", "PrivateKey": "no"}, 4111),
    ],
)
def test_bad_listeners_and_certificates(alb, action, params, code):
    before = alb.state()
    assert call(alb, action, **params)["RetCode"] == code and alb.state() == before
