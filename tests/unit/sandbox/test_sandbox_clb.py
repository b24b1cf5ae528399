# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's CLB, driven by the vendor's own SDK."""

from __future__ import annotations

import pytest
from tencentcloud.common.exception.tencent_cloud_sdk_exception import TencentCloudSDKException

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import clb_client

BALANCER = {"LoadBalancerId": "lb-demo0002"}
WEB = {**BALANCER, "ListenerId": "lbl-demo0003"}
RULE = {"Domain": "a.example.com", "Url": "/"}


@pytest.fixture
def call(https_sandbox, certificate):
    client = clb_client(https_sandbox, certificate[0])
    return lambda action, scope, **params: client.call_json(action, scope | params)["Response"]


def rules_of(sandbox):
    return sandbox.state()["load_balancers"][-1]["listeners"][0]["rules"]


def test_life_of_a_rule(https_sandbox, call):
    call("ModifyListener", WEB, SniSwitch=1)
    created = call("CreateRule", WEB, Rules=[RULE | {"Certificate": {"CertId": "first"}}])
    assert call("DescribeTaskStatus", {}, TaskId=created["RequestId"])["Status"] == 0
    located = {**WEB, "LocationId": created["LocationIds"][0]}
    call("ModifyRule", located, Url="=/.l7lb-parked/0123abcd", HealthCheck={"HttpCheckMethod": "GET"})
    call("ModifyDomainAttributes", WEB, Domain="a.example.com", Http2=True, Certificate={"CertId": "abc"})
    [rule] = call("DescribeListeners", BALANCER, Port=443)["Listeners"][0]["Rules"]
    assert (rule["DefaultServer"], rule["Http2"], rule["Certificate"]["CertId"]) == (True, True, "abc")
    assert (rule["HealthCheck"]["HttpCheckMethod"], rule["HealthCheck"]["CheckType"]) == ("get", "HTTP")

    targets = [{"InstanceId": "ins-00000001", "Port": 80}, {"EniIp": "10.0.0.5", "Port": 80}]
    call("RegisterTargets", located, Targets=targets)
    call("ModifyTargetWeight", located, Targets=targets[:1], Weight=0)
    shown = call("DescribeTargets", BALANCER)["Listeners"][0]["Rules"][0]["Targets"]
    assert [(one["Type"], *one["PrivateIpAddresses"], one["Weight"]) for one in shown] == [
        ("CVM", "10.9.0.1", 0),
        ("ENI", "10.0.0.5", 10),
    ]
    https_sandbox.set_health("10.0.0.5", "healthy", after=5)
    [health] = call("DescribeTargetHealth", {}, LoadBalancerIds=["lb-demo0002"])["LoadBalancers"]
    assert [one["HealthStatusDetail"] for one in health["Listeners"][0]["Rules"][0]["Targets"]] == ["Alive", "Unknown"]

    call("DeleteRule", WEB, LocationIds=created["LocationIds"])
    assert rules_of(https_sandbox) == []


def test_the_oldest_domain_silently_becomes_the_default(https_sandbox, call):
    call("CreateRule", WEB, Rules=[{"Domain": f"{name}.example.com", "Url": "/"} for name in "acb"])
    call("DeleteRule", WEB, Domain="a.example.com")
    assert [rule["domain"] for rule in rules_of(https_sandbox) if rule["default_domain"]] == ["c.example.com"]


def test_a_batch_reports_its_failure_in_a_success(https_sandbox, call):
    [location_id] = call("CreateRule", WEB, Rules=[RULE])["LocationIds"]
    target = {"ListenerId": WEB["ListenerId"], "LocationId": location_id, "EniIp": "10.0.0.5", "Port": 80}
    assert call("BatchRegisterTargets", BALANCER, Targets=[target])["FailListenerIdSet"] == []
    again = call("BatchRegisterTargets", BALANCER, Targets=[target, target | {"Port": 81}])
    assert again["FailListenerIdSet"] == []
    absent = call("BatchDeregisterTargets", BALANCER, Targets=[target | {"Port": 82}])
    assert absent["FailListenerIdSet"] == [WEB["ListenerId"]]
    assert [backend["port"] for backend in rules_of(https_sandbox)[0]["backends"]] == [80, 81]


@pytest.mark.parametrize(
    "fields",
    [
        {"HealthCheck": {"HttpCheckMethod": "get"}},
        {"HealthCheck": {"CheckType": "PING"}},
        {"HealthCheck": {"TimeOut": 5}},
        {"CookieName": None},
        {"Domain": "*.example.com"},
        {"Domain": "_"},
    ],
)
def test_bad_input_is_refused(call, fields):
    with pytest.raises(TencentCloudSDKException, match="InvalidParameter"):
        call("CreateRule", WEB, Rules=[RULE | fields])


def test_busy_may_show_only_in_the_message(https_sandbox, call):
    https_sandbox.reset(options={"busy_signal": "message", "task_seconds": 5})
    call("CreateRule", WEB, Rules=[RULE])
    with pytest.raises(TencentCloudSDKException, match="is not in normal desState") as caught:
        call("DeleteRule", WEB)
    assert caught.value.code == "FailedOperation"


def test_life_of_a_redirect(https_sandbox, call):
    source, target = call("CreateRule", WEB, Rules=[RULE, RULE | {"Url": "/new"}])["LocationIds"]
    ends = BALANCER | {"SourceListenerId": WEB["ListenerId"], "TargetListenerId": WEB["ListenerId"]}
    link = {"SourceLocationId": source, "TargetLocationId": target}
    with pytest.raises(TencentCloudSDKException, match="needs TakeUrl"):
        call("ManualRewrite", ends, RewriteInfos=[link | {"RewriteCode": 301}])
    call("ManualRewrite", ends, RewriteInfos=[link])
    [row] = call("DescribeRewrite", BALANCER, SourceLocationIds=[source])["RewriteSet"]
    assert (row["RewriteTarget"]["TargetLocationId"], row["RewriteTarget"]["RewriteCode"]) == (target, 0)
    with pytest.raises(TencentCloudSDKException, match="RewriteAlreadyExist"):
        call("ManualRewrite", ends, RewriteInfos=[link])
    call("DeleteRewrite", ends, RewriteInfos=[link])
    assert call("DescribeRewrite", BALANCER)["RewriteSet"] == []
    with pytest.raises(TencentCloudSDKException, match="SomeRewriteNotFound"):
        call("DeleteRewrite", ends, RewriteInfos=[link])


def test_the_state_is_a_valid_seed_and_edit(https_sandbox):
    rule = {"domain": "a.example.com", "url": "/", "quic": True, "health_source": "reserved_range"}
    link = {"listener": 443, "domain": "a.example.com", "url": "/", "code": 307, "keep_path": False}
    source = rule | {"redirect_to": link}
    listeners = [{"port": 80, "rules": [source]}, {"port": 443, "rules": [rule]}, {"port": 22, "protocol": "tcp"}]
    https_sandbox.reset({"load_balancers": [{"provider": "clb", "listeners": listeners}]})
    state = https_sandbox.state()
    assert source.items() <= rules_of(https_sandbox)[0].items()
    https_sandbox.reset(state)
    https_sandbox.edit(state)
    assert https_sandbox.state() == state


def test_unknown_health_a_stopped_listener_and_forgotten_tasks(https_sandbox, call):
    def detail():
        [balancer] = call("DescribeTargetHealth", {}, LoadBalancerIds=["lb-demo0002"])["LoadBalancers"]
        return balancer["Listeners"][0]["Rules"][0]["Targets"][0]["HealthStatusDetail"]

    call("CreateRule", WEB, Rules=[RULE])
    task = call("RegisterTargets", WEB | RULE, Targets=[{"EniIp": "10.0.0.5", "Port": 80}])["RequestId"]
    https_sandbox.set_health("10.0.0.5", "unknown")
    assert (detail(), rules_of(https_sandbox)[0]["backends"][0]["health"]) == ("Unknown", "unknown")

    state = https_sandbox.state()
    state["load_balancers"][-1]["listeners"][0]["stopped"] = True
    https_sandbox.edit(state)
    assert detail() == "Close"
    assert [one["AttrFlags"] for one in call("DescribeListeners", BALANCER)["Listeners"]] == [["Stop"], []]

    https_sandbox.forget_tasks()
    with pytest.raises(TencentCloudSDKException, match="there is no task"):
        call("DescribeTaskStatus", {}, TaskId=task)
