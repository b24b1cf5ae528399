# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is CLB's own: tasks, busy signals, read-back forms, the default domain, redirects and quotas."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import clb_client
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.filters import name_of
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for, serves
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

ROOT = {"domain": "a.com", "url": "/"}
EVERYTHING = {
    "balance_mode": "least_conn",
    "health_interval": 3,
    "health_timeout": 2,
    "health_method": "GET",
    "health_codes": ["2xx"],
    "health_domain": "probe.example",
    "backend_protocol": "HTTPS",
    "default_domain": True,
    "http2": True,
    "certificate_id": "AbCd1234",
}


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def seed_with_sni(clb, rules, certificate_id):
    stored = [{"provider": "clb", "id": certificate_id, **issue("a.com").entry}]
    clb.sandbox.reset(clb.layout(rules, {"sni": True}) | {"certificates": stored})


def default_domain(clb):
    [domain] = {rule["domain"] for rule in clb.live().values() if rule["default_domain"]}
    return domain


def sent(clb, action):
    return [call["params"] for call in clb.sandbox.calls if call["action"] == action]


def test_every_setting_arrives_in_one_write_and_reads_back_quietly(clb):
    seed_with_sni(clb, [], "AbCd1234")
    clb.apply(**ROOT, **EVERYTHING)
    assert clb.writes == ["CreateRule"] and EVERYTHING.items() <= clb.live()["a.com", "/"].items()
    clb.quiet(**ROOT, **EVERYTHING | {"health_method": "get"})


def test_a_new_rule_has_clbs_defaults(clb):
    rule = clb.apply(**ROOT)["rule"]
    assert (rule["health_check"], rule["unhealthy_threshold"], rule["health_domain"], rule["default_domain"]) == (
        True,
        3,
        "a.com",
        True,
    )
    assert "health_domain" in clb.refused(domain="*.a.com", url="/")["msg"]


def test_the_task_is_followed_by_the_writes_request_id(clb, tmp_path):
    clb.sandbox.inject("failed_task", writes_only=True)
    result = clb.attempt(**ROOT, log_file=tmp_path / "log")
    [poll] = sent(clb, "DescribeTaskStatus")
    assert poll["TaskId"] == result["error"]["request_id"] == json.loads((tmp_path / "log").read_text())["task_id"]
    assert "the service said" in result["msg"]


def test_a_lost_reply_loses_the_task_and_the_listener_tells_instead(clb):
    clb.seed(task_seconds=3)
    clb.sandbox.inject("lost_reply", writes_only=True)
    assert statuses(clb.apply(**ROOT)) == ["done"]
    assert (clb.writes, sent(clb, "DescribeTaskStatus")) == (["CreateRule"], [])


@pytest.mark.parametrize("signal", ["code", "message"])
def test_busy_is_known_by_its_code_or_only_by_its_message(clb, signal):
    clb.seed(busy_signal=signal)
    clb.sandbox.inject("busy", writes_only=True, times=6)
    assert clb.apply(**ROOT)["changed"] and len(clb.writes) == 7


def test_the_plain_calls_take_twenty_targets_at_a_time_and_a_success_is_not_taken_on_trust(clb):
    clb.apply(**clb.rule("a.com", "/", range(41)), batch_size=1)
    assert [len(call["Targets"]) for call in sent(clb, "RegisterTargets")] == [20, 20, 1]
    assert not any(action.startswith("Batch") for action in clb.writes)
    clb.sandbox.inject("failed_task", action="RegisterTargets", times=0)
    tamper(clb, "DescribeTaskStatus", lambda body: {"Response": body["Response"] | {"Status": 0}})
    assert clb.attempt(**clb.rule("a.com", "/", range(42)))["error"]["name"] == "NoEffect"


@pytest.mark.parametrize("port", [443, 80])
def test_an_update_sends_back_only_what_is_valid_and_keeps_the_rest(clb, port):
    extra = {"CookieName": "sid", "HealthCheck": {"SourceIpType": 1}}
    live = [{"domain": "*.a.com", "url": "/", "health_check": False, "health_method": "GET", "extra": extra}]
    clb.seed(live, others=live, omitted_on_modify="reset")
    before = clb.live(port)["*.a.com", "/"]
    assert "CookieName" in notes(clb.info(listener=port))
    assert notes(clb.apply(domain="*.a.com", url="/", session_expire=86400, listener=port)) == ""
    assert clb.live(port)["*.a.com", "/"] == before | {"session_expire": 86400}


def test_a_timeout_that_equals_the_interval_is_exported_quietly_and_lowered_in_the_open(clb):
    clb.seed([ROOT | {"health_timeout": 5, "health_interval": 5}])
    clb.quiet(rules=clb.info()["config"], purge=True)
    assert clb.apply(**ROOT, session_expire=60)["changes"][0]["after"] == {"session_expire": 60, "health_timeout": 4}
    assert "must be below health_interval" in clb.refused(**ROOT, health_interval=4)["msg"]


def test_the_default_domain_goes_only_with_a_successor(clb):
    rules = [clb.rule(domain, "/", [1]) for domain in ("a.com", "oldest.com", "heir.com")]
    clb.seed(rules)
    for task in (
        {"rules": rules[1:], "purge": True, "purge_scope": "listener"},
        ROOT | {"state": "absent"},
        ROOT | {"default_domain": False},
    ):
        assert "no successor is declared" in clb.refused(**task)["msg"]
    defaults = []
    clb.sandbox.on_change = lambda: defaults.append(default_domain(clb))
    result = clb.apply(rules=[ROOT | {"state": "absent"}, rules[2] | {"default_domain": True}])
    assert defaults == ["heir.com", "heir.com"]
    assert ("http://a.com/", "heir.com /") in {(move["request"], name_of(move["after"])) for move in result["moves"]}
    clb.sandbox.on_change = None
    assert clb.apply(rules=rules, state="absent")["summary"]["deleted"] == 2


def test_a_new_default_domain_gets_unknown_hosts_only_once_it_serves(clb):
    clb.seed([clb.rule("a.com", "/", [1]), clb.rule("idle.com", "/")])
    assert "no serving backend" in clb.refused(domain="idle.com", url="/", default_domain=True)["msg"]
    clb.sandbox.set_health("ins-00000002", "healthy", after=5)
    served = []
    clb.sandbox.on_change = lambda: served.append(serves(rule_for("clb", clb.listener()["rules"], "other.net", "/")))
    clb.apply(**clb.rule("new.com", "/", [2]), default_domain=True)
    assert default_domain(clb) == "new.com" and served == [True] * 3


def test_domain_settings_take_one_write_and_must_agree(clb):
    rules = [clb.rule("a.com", path) for path in ("/", "/b")]
    seed_with_sni(clb, rules, "AbCd1234")
    clb.apply(rules=rules, http2=True, certificate_id="AbCd1234")
    assert clb.writes == ["ModifyDomainAttributes"]
    assert clb.apply(**clb.rule("a.com", "/c"))["rule"]["http2"] is True
    assert "rules[0] has true" in clb.refused(rules=[rules[0] | {"http2": True}, rules[1] | {"http2": False}])["msg"]
    assert "one default domain" in clb.refused(rules=[ROOT, clb.rule("b.com", "/")], default_domain=True)["msg"]


@pytest.mark.parametrize(
    ("live", "expected"),
    [
        (
            {},
            {
                "Certificate": {
                    "SSLMode": "MUTUAL",
                    "SSLVerifyClient": "OPTIONAL",
                    "CertId": "New12345",
                    "CertCaId": "Ca",
                }
            },
        ),
        (
            {"ExtCertIds": ["Ecc"]},
            {
                "MultiCertInfo": {
                    "SSLMode": "MUTUAL",
                    "SSLVerifyClient": "OPTIONAL",
                    "CertList": [{"CertId": n} for n in ("New12345", "Ecc", "Ca")],
                }
            },
        ),
    ],
)
def test_a_new_certificate_keeps_mutual_tls_and_further_certificates(clb, live, expected):
    def mutual(body):
        for listener in body["Response"]["Listeners"]:
            for rule in listener["Rules"] or ():
                rule["Certificate"] |= {"SSLMode": "MUTUAL", "CertCaId": "Ca", "SSLVerifyClient": "OPTIONAL", **live}
        return body

    seed_with_sni(clb, [ROOT | {"certificate_id": "Old12345"}], "New12345")
    tamper(clb, "DescribeListeners", mutual)
    clb.apply(**ROOT, certificate_id="New12345")
    assert expected.items() <= sent(clb, "ModifyDomainAttributes")[0].items()


def test_a_delete_always_names_its_rules_by_id(clb):
    rules = [clb.rule(domain, f"/{n}") for domain in ("a.com", "b.com") for n in range(3)]
    clb.seed(rules)
    clb.apply(rules=rules[:1], purge=True, purge_scope="listener", batch_size=1)
    calls = sent(clb, "DeleteRule")
    assert all(call.keys() == {"LoadBalancerId", "ListenerId", "LocationIds"} for call in calls)
    assert sorted(len(call["LocationIds"]) for call in calls) == [1, 1, 3] and list(clb.live()) == [("a.com", "/0")]


def test_a_rule_with_several_domains_goes_only_if_all_are_declared(clb):
    clb.seed([ROOT | {"other_domains": ["b.com"]}])
    alias = {"domain": "b.com", "url": "/"}
    assert "also serves b.com" in clb.refused(**ROOT, state="absent")["msg"]
    for state in ("present", "absent"):
        assert "one rule with a.com /" in clb.refused(**alias, state=state)["msg"]
    clb.apply(rules=[ROOT, alias], state="absent")
    assert clb.live() == {}


def test_a_target_groups_rule_takes_no_backends(clb):
    clb.seed([ROOT | {"target_type": "TARGETGROUP"}])
    clb.quiet(rules=clb.info()["config"])
    assert "target group" in clb.refused(**clb.rule("a.com", "/", [1]))["msg"]


def test_quotas_are_the_accounts_and_no_change_on_a_full_listener_takes_six_calls(clb):
    rules = [clb.rule("a.com", f"/{n}", [1, 2]) for n in range(60)]
    clb.seed(rules, rule_quota=60, target_quota=2)
    clb.quiet(rules=rules)
    assert len(clb.sandbox.calls) == 6
    assert "61 rules, and the quota is 60" in clb.refused(**ROOT)["msg"]
    assert "the quota is 2" in clb.refused(**clb.rule("a.com", "/0", [1, 2, 3]))["msg"]
    tamper(clb, "DescribeQuota", lambda _body: {"Response": {"Error": {"Code": "UnauthorizedOperation"}}})
    assert clb.attempt(**ROOT)["error"]["code"] == "LimitExceeded"


def test_a_server_is_found_by_its_address_too(clb):
    clb.seed([clb.rule("a.com", "/", [1, 2])])
    clb.quiet(**clb.rule("a.com", "/", [{"ip": "10.9.0.1", "port": 80}, 2]))
    assert succeeded(clb.run("backend", ip="10.9.0.2", state="drained"))["backends"][0]["weight"] == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"domain": "_"}, "default_domain: true"),
        ({"url": "/a%20b"}, "contains '%'"),
        ({"url": "/" + "x" * 200}, "201 characters"),
        ({"http_code": 0}, "1-31"),
        ({"session_expire": 86401}, "30-86400"),
        ({"health_timeout": 5}, "must be below health_interval, which is 5"),
        ({"http2": True, "listener": 80}, "needs an HTTPS listener"),
        ({"backend_protocol": "grpc", "listener": 80}, "needs an HTTPS listener"),
        ({"certificate_id": "AbCd1234"}, "needs SNI"),
        ({"default_domain": False}, "needs a default domain"),
    ],
)
def test_refusals(clb, options, words):
    clb.seed(listener={"sni": False})
    assert words in clb.refused(**ROOT | options)["msg"]


def test_doubtful_rules_are_warned_of(clb):
    warnings = notes(clb.apply(**ROOT, balance_mode="ip_hash", session_expire=60))
    assert "unless balance_mode is wrr" in warnings


def test_the_modules_read_what_the_vendors_sdk_wrote(start_cloud, certificate):
    clb = start_cloud("clb", certificate=certificate)
    [ids] = clb.info(ca_path=certificate[0])["listeners"]
    rule = {
        "Domain": "a.com",
        "Url": "/",
        "Scheduler": "IP_HASH",
        "HealthCheck": {"HttpCode": 8, "HttpCheckMethod": "GET"},
    }
    at = {"LoadBalancerId": ids["load_balancer_id"], "ListenerId": ids["listener_id"]}
    clb_client(clb.sandbox, certificate[0]).call_json("CreateRule", at | {"Rules": [rule]})
    clb.quiet(**ROOT, balance_mode="ip_hash", health_codes=["4xx"], health_method="GET", ca_path=certificate[0])


def test_keys_that_a_failed_task_quotes_are_hidden(clb, monkeypatch):
    for name, value in clb.environment.items():
        monkeypatch.setenv(name, value)
    tamper(clb, "DescribeTaskStatus", lambda _body: {"Response": {"Status": 1, "Message": "sandbox-id may not"}})
    result = clb.attempt(**ROOT, **dict.fromkeys(clb.keys()))
    assert result["error"]["message"] == "******** may not" and "sandbox-id" not in json.dumps(result)


@pytest.mark.parametrize("with_listener", [False, True])
def test_the_default_flag_may_pass_between_domains_that_are_all_deleted(start_cloud, with_listener):
    cloud = start_cloud("clb")
    keys = [{"domain": domain, "url": url} for domain in ("c.com", "a.com", "b.com", "d.com") for url in ("/a", "/b")]
    cloud.seed([key | {"backends": [cloud.host(1)]} for key in keys])
    if with_listener:
        assert cloud.run("listener", port=443, state="absent", force=True)["listener"] is None
    else:
        cloud.apply(rules=[key | {"state": "absent"} for key in keys])
        assert cloud.live() == {}


def test_the_kind_of_check_follows_a_new_backend_protocol(clb):
    clb.seed([ROOT | {"backend_protocol": "HTTP"}])
    clb.apply(**ROOT, backend_protocol="HTTPS")
    [sent] = [call["params"] for call in clb.sandbox.calls if call["write"]]
    assert sent["ForwardType"] == "HTTPS" and sent["HealthCheck"]["CheckType"] == "HTTPS"


def test_a_setting_that_the_service_stores_otherwise_is_written_once_and_warned_of(clb):
    def rounded(body):
        return json.loads(json.dumps(body).replace('"SessionExpireTime": 125', '"SessionExpireTime": 100'))

    clb.seed([ROOT | {"session_expire": 100}])
    tamper(clb, "DescribeListeners", rounded)
    result = clb.apply(**ROOT, session_expire=125)
    assert clb.writes == ["ModifyRule"] and "written with 125, but reads back as 100" in notes(result)


def test_a_task_that_cannot_be_followed_and_shows_no_effect_is_not_sent_again(clb):
    clb.sandbox.inject("stuck_task", writes_only=True)
    refusal = {"Error": {"Code": "UnauthorizedOperation", "Message": "no"}, "RequestId": "1"}
    tamper(clb, "DescribeTaskStatus", lambda _body: {"Response": refusal})
    result = clb.attempt(**ROOT)
    assert (result["failed"], statuses(result), clb.writes) == (True, ["unknown"], ["CreateRule"])
