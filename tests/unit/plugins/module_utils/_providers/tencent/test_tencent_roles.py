# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which role a task acts as, and how its keys are renewed."""

from __future__ import annotations

import json
import os
from contextlib import closing

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.transport import Endpoint, Transport
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent import roles as issuers
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_module
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper
from ansible_collections.l7lb.cloud.tests.unit.support.roles import (
    ARN,
    NO_KEYS,
    PARTNER,
    READ_ONLY,
    ROLE,
    issuing,
    secrets_in,
    signers,
    ways,
)

APIS = ["bmlb2", "bmlb3", "clb"]
RULE = {"domain": "a.com", "url": "/"}
KEYS = {"TENCENTCLOUD_SECRET_ID": "sandbox-id", "TENCENTCLOUD_SECRET_KEY": "sandbox-secret"}
TKE = {"TKE_ROLE_ARN": ROLE, "TKE_PROVIDER_ID": "cls-1", "TKE_WEB_IDENTITY_TOKEN_FILE": "~/token"}
TCCLI, ASSUME, CAM = "TENCENTCLOUD_ROLE_ARN", "TENCENTCLOUD_ASSUME_ROLE_", "TENCENTCLOUD_CAM_ROLE_NAME"
INSTANCE = "sandbox-instance-role"


@pytest.fixture
def clb(start_cloud, tmp_path):
    (tmp_path / "token").write_text("sandbox-web-token-1\n")
    (tmp_path / "token.json").write_text('{"web_identity_token": "sandbox-web-token-2"}')
    (tmp_path / "empty").write_text("{}")
    (tmp_path / ".tccli").mkdir()
    keys = {"secretId": "sandbox-id", "secretKey": "sandbox-secret"}
    for name, content in {"plain": keys, "role": keys | {"role-arn": ROLE}, "cvm": {"type": "cvm-role"}}.items():
        (tmp_path / f".tccli/{name}.credential").write_text(json.dumps(content))
    return start_cloud("clb")


def read(cloud, monkeypatch, variables, options):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    return cloud.run("forward_rule_info", **{"listener": 443, "metadata_endpoint": cloud.sandbox.url} | options)


def rules(cloud):
    return [cloud.rule(f"d{number}.com", "/", [number]) for number in (1, 2, 3)]


def test_no_test_can_fall_back_on_the_real_metadata_host():
    assert "://" not in os.environ["L7LB_METADATA_ENDPOINT"]


@pytest.mark.parametrize(
    ("variables", "options", "role"),
    [
        ({}, {}, None),
        (KEYS | {TCCLI: ROLE}, NO_KEYS, "sandbox-role"),
        (
            KEYS | {f"{ASSUME}ARN": PARTNER, f"{ASSUME}EXTERNAL_ID": "sandbox-external-id"},
            NO_KEYS,
            "sandbox-partner-role",
        ),
        ({TCCLI: READ_ONLY, "TCCLI_PROFILE": "role"}, NO_KEYS, "sandbox-readonly-role"),
        ({TCCLI: READ_ONLY}, {"role_arn": ROLE}, "sandbox-role"),
        ({TCCLI: ROLE} | TKE, {"role_arn": "none"}, None),
        (KEYS | TKE, NO_KEYS | {"role_arn": "none"}, None),
        (KEYS | TKE, NO_KEYS, "sandbox-role"),
        (TKE, NO_KEYS | {"role_arn": READ_ONLY}, "sandbox-readonly-role"),
        (TKE | {TCCLI: READ_ONLY}, NO_KEYS, "sandbox-readonly-role"),
        ({f"{ASSUME}ARN": ROLE, f"{ASSUME}WEB_IDENTITY_TOKEN": "sandbox-web-token"}, NO_KEYS, "sandbox-role"),
        ({f"{ASSUME}WEB_IDENTITY_TOKEN_FILE": "~/token.json"}, NO_KEYS | {"role_arn": ROLE}, "sandbox-role"),
        ({TCCLI: ROLE}, NO_KEYS | {"web_identity_token_file": "~/token"}, "sandbox-role"),
        (KEYS | {CAM: INSTANCE}, NO_KEYS, INSTANCE),
        (KEYS | {CAM: INSTANCE}, NO_KEYS | {"instance_role": False}, None),
        ({}, NO_KEYS | {"profile": "role"}, "sandbox-role"),
        ({}, {"profile": "role"}, "sandbox-role"),
        ({TCCLI: ROLE}, NO_KEYS | {"profile": "role"}, "sandbox-role"),
        ({"TCCLI_PROFILE": "role"}, NO_KEYS, "sandbox-role"),
        ({"TCCLI_PROFILE": "cvm"}, NO_KEYS, INSTANCE),
        ({}, {"role_arn": ROLE, "region": "bj"}, "sandbox-role"),
    ],
)
def test_who_a_task_acts_as(clb, monkeypatch, variables, options, role):
    succeeded(read(clb, monkeypatch, variables, options))
    assert signers(clb) == {role}
    assert any(call["action"] == "Metadata" for call in issuing(clb)) == (role == INSTANCE)


@pytest.mark.parametrize(
    ("variables", "options", "words"),
    [
        ({}, NO_KEYS, "no credentials"),
        ({TCCLI: ROLE}, NO_KEYS, "no credentials"),
        ({TCCLI: ROLE}, {}, f"{TCCLI} asks for a role, but the credentials come from the task"),
        ({TCCLI: ROLE}, NO_KEYS | {"instance_role": True}, f"{TCCLI} asks for a role"),
        ({TCCLI: READ_ONLY}, NO_KEYS | {"profile": "role"}, f"{TCCLI} asks for a role"),
        (TKE, NO_KEYS | {"profile": "plain"}, "TKE_ROLE_ARN asks for a role"),
        ({CAM: INSTANCE}, {}, f"{CAM} asks for a role"),
        (KEYS | {"TCCLI_PROFILE": "role"}, NO_KEYS, "role.credential asks for a role"),
        (KEYS | {TCCLI: ROLE, f"{ASSUME}ARN": READ_ONLY}, NO_KEYS, "name different roles"),
        (KEYS | {"TKE_ROLE_ARN": ROLE}, NO_KEYS, "lack TKE_PROVIDER_ID and"),
        (TKE | {CAM: INSTANCE}, NO_KEYS, "only one can be used"),
        (KEYS | {f"{ASSUME}WEB_IDENTITY_TOKEN": "sandbox-web-token"}, NO_KEYS, "needs the role"),
        ({f"{ASSUME}SESSION_DURATION": "2h"}, {"role_arn": ROLE}, "number of seconds"),
        ({}, {"role_arn": " "}, "role_arn is empty"),
        ({}, {"role_arn": "deploy"}, "not a role's ARN"),
        ({}, {"role_arn": ROLE, "role_session_name": "a b"}, "session name"),
        ({}, {"role_session_name": "ci"}, "but no role"),
        ({}, {"instance_role": True}, "both keys and instance_role"),
        ({}, {"web_identity_provider": "ci"}, "needs a token"),
        (TKE, NO_KEYS | {"security_token": "sandbox-token"}, "belongs to keys"),
        ({}, NO_KEYS | {"web_identity_token_file": "~/token"}, "Give role_arn"),
        ({}, NO_KEYS | {"role_arn": ROLE, "web_identity_token_file": "~/missing"}, "cannot be read"),
        ({}, NO_KEYS | {"role_arn": ROLE, "web_identity_token_file": "~/empty"}, "holds no token"),
        ({}, NO_KEYS | {"instance_role": True, "metadata_endpoint": "here"}, "metadata_endpoint must be a URL"),
    ],
)
def test_what_is_unclear_is_refused_before_any_request(clb, monkeypatch, variables, options, words):
    assert words in read(clb, monkeypatch, variables, options)["msg"]
    assert clb.sandbox.calls == []


@pytest.mark.parametrize(
    ("variables", "options", "words"),
    [
        ({}, {"role_arn": f"{ARN}other"}, "there is no such role"),
        ({f"{ASSUME}EXTERNAL_ID": "sandbox-external-id-2"}, {"role_arn": PARTNER}, "sts:AssumeRole"),
        ({}, {"role_arn": ROLE, "secret_key": "wrong"}, "signature was rejected"),
        ({f"{ASSUME}WEB_IDENTITY_TOKEN": "x-sandbox-web-token"}, NO_KEYS | {"role_arn": ROLE}, "token is wrong"),
        (KEYS | {CAM: "other"}, NO_KEYS, "this machine has no role named other"),
    ],
)
def test_a_refused_role_fails_the_task(clb, monkeypatch, variables, options, words):
    result = read(clb, monkeypatch, variables, options)
    assert words in result["msg"] and result["error"]["name"] == "RoleNotAssumed"
    assert len(clb.sandbox.calls) == 1 and signers(clb) == set() and secrets_in(json.dumps(result)) == []


@pytest.mark.parametrize("fault", ["internal_error", "not_json", "redirect", "lost_reply"])
@pytest.mark.parametrize("way", ["assumed", "web", "instance"])
def test_no_fault_of_the_issuer_lets_other_keys_sign(clb, tmp_path, monkeypatch, way, fault):
    clb.sandbox.inject(fault, times=0)
    result = read(clb, monkeypatch, KEYS, ways(clb, tmp_path)[way][0] | {"wait_timeout": 3})
    assert result["error"]["name"] == "RoleNotAssumed" and signers(clb) == set()


def test_certificates_are_stored_under_the_role_too(clb):
    succeeded(clb.run("listener", port=443, certificates=[issue("a.com").entry], role_arn=ROLE))
    assert "UploadCertificate" in clb.writes and signers(clb) == {"sandbox-role"} and len(issuing(clb)) == 1


def test_a_passing_fault_of_the_issuer_is_waited_out(clb):
    clb.sandbox.inject("throttled", action="AssumeRole", times=6)
    clb.apply(**RULE, role_arn=ROLE)
    assert len(issuing(clb)) == 7


def test_the_metadata_service_gets_little_time_and_no_proxy(clb, tmp_path, start_cloud, monkeypatch):
    opened = []
    monkeypatch.setattr(issuers, "Transport", lambda *a, **how: opened.append((a[1], how)) or Transport(*a, **how))
    clb.seed(instance_role="missing")
    assert "this machine has no role." in clb.refused(**RULE, **ways(clb, tmp_path)["instance"][0])["msg"]
    assert opened == [(2, {"direct": True})]

    proxy = start_cloud("clb").sandbox
    clb.seed()
    monkeypatch.setenv("http_proxy", proxy.url)
    with closing(Transport(Endpoint.parse(clb.sandbox.url), 2, True, None, direct=True)) as transport:
        transport._proxies = {}  # without the exception for loopback, which would hide a proxy's use
        assert transport.get("GET", "/latest/meta-data/cam/security-credentials/") == INSTANCE


@pytest.mark.parametrize(
    ("api", "way", "expiry"),
    [
        ("bmlb2", "assumed", "as_stated"),
        ("bmlb2", "web", "early"),
        ("bmlb3", "instance", "as_stated"),
        ("bmlb3", "assumed", "early"),
        ("clb", "web", "as_stated"),
        ("clb", "chained", "early"),
    ],
)
def test_keys_that_end_during_an_apply_are_renewed(start_cloud, tmp_path, monkeypatch, api, way, expiry):
    cloud = start_cloud(api)
    cloud.seed(task_seconds=20)
    cloud.apply(rules=rules(cloud))
    writes, state = cloud.writes, cloud.snapshot()

    cloud.seed(task_seconds=20, key_seconds=30, key_expiry=expiry)
    options, role = ways(cloud, tmp_path)[way]
    cloud.sandbox.calls.clear()
    monkeypatch.setenv("_L7LB_JOURNAL", "-")
    options |= {
        "listener": 443,
        "rules": rules(cloud),
        "log_file": tmp_path / "log",
        "backup_file": tmp_path / "backup",
    }
    result = succeeded(run_module(f"{cloud.provider}_forward_rule", cloud.connection | options, diff=True, verbosity=3))

    calls = cloud.sandbox.calls
    assert signers(cloud) == {role} and cloud.snapshot() == state
    assert [call["action"] for call in calls if call["write"] and call["outcome"] == "ok"] == writes
    assert issuing(cloud)[-1]["time"] > next(call["time"] for call in calls if call["write"])
    assert any(call["outcome"] != "ok" for call in calls) == (expiry == "early")
    assert any("acting as" in line for line in result["_l7lb_trace"])
    stored = "".join((tmp_path / name).read_text() for name in ("log", "backup"))
    assert secrets_in(json.dumps(result) + stored) == []


@pytest.mark.parametrize("api", APIS)
def test_a_write_that_meets_ended_keys_takes_effect_once(start_cloud, api):
    cloud = start_cloud(api)
    cloud.seed(key_seconds=7200)
    cloud.apply(**RULE, role_arn=ROLE)
    before = next(index for index, call in enumerate(cloud.sandbox.calls) if call["write"])
    cloud.seed(key_expiry="early")

    def let_them_end(_call):
        cloud.clock.time += 1000 if len(cloud.sandbox.calls) == before else 0

    cloud.sandbox.on_call = let_them_end
    assert statuses(cloud.apply(**RULE, role_arn=ROLE)) == ["done"]
    assert [call["outcome"] == "ok" for call in cloud.sandbox.calls if call["write"]] == [False, True]


def test_a_failed_renewal_uses_the_keys_to_their_end_and_then_tells_the_truth(clb):
    clb.seed(task_seconds=65, key_seconds=100)
    clb.sandbox.inject("internal_error", at=2, action="AssumeRole", times=0)
    result = clb.attempt(rules=rules(clb), role_arn=ROLE)
    assert result["failed"] and result["changed"] and "assuming the role" in result["msg"]
    assert signers(clb) == {"sandbox-role"}
    assert issuing(clb)[1]["time"] < max(call["time"] for call in clb.sandbox.calls if call["write"]) < 100


def test_the_token_file_is_read_at_each_renewal(clb, tmp_path):
    clb.seed(task_seconds=100, key_seconds=60)
    options = ways(clb, tmp_path)["web"][0]
    clb.sandbox.on_call = lambda call: call["write"] and (tmp_path / "token").write_text("revoked-token")
    result = clb.attempt(rules=rules(clb), **options)
    assert result["changed"] and "token is wrong" in result["msg"]
    assert "revoked-token" not in json.dumps(result)


@pytest.mark.parametrize("damage", [{"ExpiredTime": "soon"}, {"Credentials": {"TmpSecretId": "id"}}])
def test_a_reply_without_whole_keys_stops_the_task(clb, damage):
    tamper(clb, "AssumeRole", lambda body: {"Response": body["Response"] | damage})
    assert "holds no keys" in clb.refused(**RULE, role_arn=ROLE)["msg"]
