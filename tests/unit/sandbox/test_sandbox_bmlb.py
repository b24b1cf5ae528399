# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The vendor's SDKs drive the sandbox over HTTPS."""

from __future__ import annotations

import json

import pytest
from l7lb_sandbox import Sandbox, SandboxError
from tencentcloud.bmlb.v20180625 import models
from tencentcloud.common.exception import TencentCloudSDKException

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import bmlb_client, legacy_client
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue

REGEX = r"~*^/img/.+\.(png|jpg)$"
ROOT = {"domain": "a.com", "url": "/", "domain_id": "dm-1", "location_id": "loc-1"}
ROOT_V2 = {"domainId": "dm-1", "locationId": "loc-1"}
ROOT_V3 = {"DomainId": "dm-1", "LocationId": "loc-1"}
NEW = {"Domain": "b.com", "Url": "/"}


def seed(*rules):
    return {"load_balancers": [{"name": "shop", "listeners": [{"port": 443, "rules": list(rules)}]}]}


def rules_of(sandbox):
    return sandbox.state()["load_balancers"][0]["listeners"][0]["rules"]


@pytest.fixture
def v2(https_sandbox, certificate):
    def call(action, config=None, **params):
        client = legacy_client(https_sandbox, certificate[0], **(config or {}))
        return json.loads(
            client.call(action, {"loadBalancerId": "lb-demo0001", "listenerId": "lbl-demo0001", **params})
        )

    return call


@pytest.fixture
def v3(https_sandbox, certificate):
    client = bmlb_client(https_sandbox, certificate[0])

    def call(action, **params):
        """Return the reply's fields, or the error's code."""
        if "TaskId" not in params:
            params["LoadBalancerId"] = "lb-demo0001"
            if action != "DescribeL7ListenerInfo":
                params["ListenerId"] = "lbl-demo0001"
        try:
            return client.call_json(action, params)["Response"]
        except TencentCloudSDKException as error:
            return error.code

    return call


@pytest.mark.parametrize("config", [{}, {"method": "POST", "SignatureMethod": "HmacSHA256"}])
def test_the_legacy_sdk_manages_a_rule(https_sandbox, v2, config):
    task = v2("CreateBmForwardRules", config, rules=[{"domain": "*.a.com", "url": REGEX, "httpCode": 6}])["requestId"]
    assert v2("DescribeBmLoadBalancersTaskResult", config, requestId=task)["data"] == {"status": 0}
    [domain] = v2("DescribeBmForwardRules", config)["ruleSet"]
    ids = {"domainId": domain["domainId"], "locationId": domain["locations"][0]["locationId"]}
    v2("ModifyBmForwardLocation", config, rules=[{**ids, "balanceMode": "ip_hash"}])
    v2("BindBmL7LocationVmIp", config, **ids, vmList=[{"vmIp": "10.0.0.5", "port": 80, "weight": 3}])
    [rule] = rules_of(https_sandbox)
    assert (rule["url"], rule["balance_mode"], rule["health_codes"]) == (REGEX, "ip_hash", ["2xx", "3xx"])
    [listener, _plain] = v2("DescribeBmForwardListenerInfo", config, ifGetRsInfo=1)["listenerSet"]
    backends = listener["ruleSet"][0]["locations"][0]["rsList"]
    assert backends == [{"lanIp": "10.0.0.5", "rsPort": 80, "weight": 3, "status": ""}]
    v2("DeleteBmForwardRules", config, domainId=ids["domainId"], locationIds=[ids["locationId"]])
    assert v2("DescribeBmForwardRules", config)["ruleSet"][0]["locations"] == []
    v2("DeleteBmForwardDomains", config, domainIds=[ids["domainId"]])
    assert v2("DescribeBmForwardRules", config)["ruleSet"] == []


def test_the_current_sdk_manages_a_rule(https_sandbox, certificate):
    client = bmlb_client(https_sandbox, certificate[0])

    def call(action, **params):
        request = getattr(models, f"{action}Request")()
        request.from_json_string(json.dumps({"LoadBalancerId": "lb-demo0001", "ListenerId": "lbl-demo0001", **params}))
        return getattr(client, action)(request)

    call("CreateL7Rules", RuleSet=[{"Domain": "a.com", "Url": REGEX, "HttpCodes": [4]}])
    [domain] = call("DescribeL7Rules").RuleSet
    ids = {"DomainId": domain.DomainId, "LocationId": domain.LocationSet[0].LocationId}
    call("ModifyL7Locations", RuleSet=[{**ids, "Url": "=/new"}])
    [location] = call("DescribeL7Rules").RuleSet[0].LocationSet
    assert (location.Url, location.HttpCodes, location.UnhealthNum) == ("=/new", [4], 5)
    call("BindL7Backends", **ids, BindType=0, BackendSet=[{"InstanceId": "cpm-1", "Port": 80, "Weight": 1}])
    call("ModifyL7BackendWeight", **ids, BindType=0, InstanceId="cpm-1", Port=80, Weight=7)
    assert [backend.Weight for backend in call("DescribeL7Backends", **ids).BackendSet] == [7]
    call("UnbindL7Backends", **ids, BindType=0, BackendSet=[{"InstanceId": "cpm-1", "Port": 80}])
    assert rules_of(https_sandbox)[0]["backends"] == []
    call("DeleteL7Rules", DomainId=domain.DomainId, LocationIds=[location.LocationId])
    assert rules_of(https_sandbox) == []


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({"url": "/"}, "-12015"),
        ({"url": "= /x"}, "-12017"),
        ({"url": "~a{2}"}, "-12017"),
        ({"domain": "a.*.com"}, "-12016"),
        ({"httpCheckDomain": "b.com"}, "-12019"),
        ({"sessionExpire": 29}, "9003"),
        ({"domain": "full.com"}, "-12008"),
    ],
)
def test_a_bad_rule_is_refused(https_sandbox, v2, rule, code):
    https_sandbox.reset(seed(ROOT, *({"domain": "full.com", "url": f"/{index}"} for index in range(100))))
    reply = v2("CreateBmForwardRules", rules=[{"domain": "a.com", "url": "/new", **rule}])
    assert reply["message"].startswith(f"({code})")
    assert len(rules_of(https_sandbox)) == 101


@pytest.mark.parametrize(
    ("rules", "code"),
    [
        ([NEW, {**NEW, "Url": "/b"}], "InvalidParameter"),
        ([{**NEW, "HealthNum": "3"}], "InvalidParameter"),
        ([{**NEW, "HttpCode": 3}], "UnknownParameter"),
        ([{"Domain": "b.com"}], "MissingParameter"),
    ],
)
def test_api_3_is_strict_about_parameters(v3, rules, code):
    assert v3("CreateL7Rules", RuleSet=rules) == code


def test_keys_have_their_limits(https_sandbox, v2):
    read_only = {"secret_id": "sandbox-readonly-id", "secret_key": "sandbox-readonly-secret"}
    temporary = {"secret_id": "sandbox-temporary-id", "secret_key": "sandbox-temporary-secret"}
    v2("DescribeBmForwardRules", read_only)
    v2("CreateBmForwardRules", read_only, rules=[{"domain": "a.com", "url": "/"}])
    v2("DescribeBmForwardRules", temporary)
    v2("DescribeBmForwardRules", {**temporary, "Token": "sandbox-token"})
    assert [call["outcome"] for call in https_sandbox.calls] == ["ok", "4102", "4105", "ok"]
    assert "sandbox-" not in json.dumps(https_sandbox.calls)


@pytest.mark.parametrize(("visible", "while_running"), [("at_end", []), ("at_once", [0])])
def test_a_task_keeps_the_balancer_busy(https_sandbox, virtual_time, v3, visible, while_running):
    https_sandbox.reset(options={"task_seconds": 5, "visible": visible})
    changes = []
    https_sandbox.on_change = lambda: changes.append(len(rules_of(https_sandbox)))
    task = str(v3("CreateL7Rules", RuleSet=[NEW])["TaskId"])
    assert v3("CreateL7Rules", RuleSet=[{**NEW, "Url": "/b"}]) == "ResourceInUse"
    assert [rule["status"] for rule in rules_of(https_sandbox)] == while_running
    virtual_time.now += 5
    assert v3("DescribeLoadBalancerTaskResult", TaskId=task)["Status"] == 0
    assert ([rule["status"] for rule in rules_of(https_sandbox)], changes) == ([1], [1])


@pytest.mark.parametrize(
    ("kind", "statuses"),
    [("busy", []), ("bad_gateway", []), ("lost_reply", [1]), ("failed_task", [2]), ("stuck_task", [])],
)
def test_what_a_fault_leaves(https_sandbox, v3, kind, statuses):
    https_sandbox.reset(options={"failed_create": "leftover"})
    https_sandbox.inject(kind, writes_only=True)
    v3("DescribeL7Rules")
    v3("CreateL7Rules", RuleSet=[NEW])
    https_sandbox.settle()
    assert [call["outcome"] for call in https_sandbox.calls] == ["ok", kind]
    assert [rule["status"] for rule in rules_of(https_sandbox)] == statuses


def test_a_partial_batch_applies_its_first_half(https_sandbox, v2):
    https_sandbox.reset(options={"batches": "partial"})
    assert v2("CreateBmForwardRules", rules=[{"domain": "a.com", "url": url} for url in "abcde"])["code"] == 5400
    assert [rule["url"] for rule in rules_of(https_sandbox)] == ["a", "b"]


def test_the_reset_reading_drops_what_is_omitted(https_sandbox, v2):
    rule = {**ROOT, "session_expire": 60, "extra": {"Gzip": 1, "Note": "x"}}
    https_sandbox.reset(seed(rule), {"omitted_on_modify": "reset"})
    v2("ModifyBmForwardLocation", rules=[{**ROOT_V2, "gzip": 2}])
    [rule] = rules_of(https_sandbox)
    assert (rule["session_expire"], rule["extra"]) == (0, {"Gzip": 2})


def test_reads_follow_health_from_the_time_of_binding(https_sandbox, virtual_time, v3):
    def status():
        listener = v3("DescribeL7ListenerInfo", IfGetBackendInfo=1)["ListenerSet"][0]
        return listener["RuleSet"][0]["LocationSet"][0]["BackendSet"][0]["Status"]

    https_sandbox.reset(seed({**ROOT, "health_check": True}))
    https_sandbox.set_health("*", "healthy", after=10)
    virtual_time.now = 100
    v3("BindL7Backends", **ROOT_V3, BindType=1, BackendSet=[{"InstanceId": "10.0.0.5", "Port": 80, "Weight": 1}])
    assert status() == "Dead"
    virtual_time.now = 110
    assert status() == "Alive"
    https_sandbox.set_health("10.0.0.5", "dead")
    assert status() == "Dead"


def test_the_state_is_a_seed_and_an_edit_keeps_ids():
    sandbox = Sandbox(seed({"domain": "a.com", "url": "/", "backends": [{"ip": "10.0.0.5", "port": 80}]}))
    [before] = rules_of(sandbox)
    assert Sandbox(sandbox.state()).state() == sandbox.state()
    sandbox.edit(seed({"domain": "a.com", "url": "/", "session_expire": 60}))
    assert rules_of(sandbox) == [{**before, "session_expire": 60, "backends": []}]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": seed({"domain": "a.com"})}, r"rules\[0\] needs 'url'"),
        ({"seed": seed({**ROOT, "colour": 1})}, "unknown key 'colour'"),
        ({"options": {"batches": "maybe"}}, "one of accept, refuse, partial"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(SandboxError, match=message):
        Sandbox(**arguments)


def listeners_of(sandbox):
    return {listener["port"]: listener for listener in sandbox.state()["load_balancers"][0]["listeners"]}


def test_the_legacy_sdk_manages_a_listener(https_sandbox, v2):
    site, post = issue("a.com"), {"method": "POST"}
    server = v2("UploadBmCert", post, certType="SVR", cert=site.chain, key=site.key)["data"]["certId"]
    client_ca = v2("UploadBmCert", post, certType="CA", cert=authority().leaf)["data"]["certId"]
    detail = v2("GetBmCertDetail", certId=server)["data"]
    assert (detail["certContent"], detail["certSubjectDomain"]) == (site.chain, ["a.com"])
    new = {"loadBalancerPort": 8443, "protocol": "https", "listenerName": "new", "SSLMode": 1, "certId": server}
    [listener_id] = v2("CreateBmForwardListeners", listeners=[new])["listenerIds"]
    assert v2("CreateBmForwardListeners", listeners=[new])["message"].startswith("(-12013)")
    v2("ModifyBmForwardListener", listenerId=listener_id, sslMode=2, certCaId=client_ca)
    [shown] = v2("DescribeBmForwardListeners", listenerIds=[listener_id])["listenerSet"]
    assert (shown["SSLMode"], shown["certCaId"], "forwardProtocol" in shown) == (2, client_ca, False)
    state = https_sandbox.state()
    https_sandbox.reset(state)
    assert https_sandbox.state() == state and listeners_of(https_sandbox)[8443]["client_ca"] == client_ca


def test_the_current_sdk_manages_a_listener(https_sandbox, certificate, virtual_time):
    https_sandbox.reset(seed(), {"task_seconds": 5})
    client, site = bmlb_client(https_sandbox, certificate[0]), issue("a.com")

    def call(action, **params):
        request = getattr(models, f"{action}Request")()
        balancer = {"LoadBalancerId": "lb-demo0001"} if hasattr(request, "LoadBalancerId") else {}
        request.from_json_string(json.dumps(balancer | params))
        return getattr(client, action)(request)

    first, second = (call("UploadCert", CertType="SVR", Cert=site.chain, Key=site.key).CertId for _upload in range(2))
    assert first != second and call("DescribeCertDetail", CertId=second).CertContent == site.chain
    new = {"LoadBalancerPort": 8443, "Protocol": "https", "ListenerName": "new", "SslMode": 1, "CertId": first}
    ids = call("CreateL7Listeners", ListenerSet=[new]).ListenerIds
    ports = call("DescribeLoadBalancerPortInfo").ListenerSet
    assert [(one.LoadBalancerPort, one.Status) for one in ports] == [(443, 1), (8443, 0)]
    virtual_time.now += 5
    call("ModifyL7Listener", ListenerId=ids[0], CertId=second, ForwardProtocol=2)
    virtual_time.now += 5
    [shown] = call("DescribeL7Listeners", ListenerIds=ids).ListenerSet
    assert (shown.Status, shown.CertId, shown.ForwardProtocol) == (1, second, 2)
    call("DeleteListeners", ListenerIds=ids)
    virtual_time.now += 5
    assert list(listeners_of(https_sandbox)) == [443]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"certId": "expired"}, "-12020"),
        ({"certId": "ca"}, "-20001"),
        ({"certId": "unknown"}, "9003"),
        ({"sslMode": 2}, "9003"),
        ({"sslMode": 0}, "9003"),
    ],
)
def test_a_listener_is_given_no_unfit_certificate(https_sandbox, v2, fields, code):
    store = [{"id": "expired", **issue("a.com", starts=-100).entry}, {"id": "ca", "cert": authority().leaf, "ca": True}]
    https_sandbox.reset(seed() | {"certificates": store})
    before = https_sandbox.state()
    reply = v2("ModifyBmForwardListener", **fields)
    assert reply["message"].startswith(f"({code})") and https_sandbox.state() == before
