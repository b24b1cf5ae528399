# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Signing, credentials and error codes."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.client import flatten
from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import UNLISTED
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb import client as ucloud
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

COMMON = {
    "Region": "cn-bj2",
    "ProjectId": "org-demo",
    "LoadBalancerId": "alb-1",
    "ListenerId": "als-1",
    "PublicKey": "demo-public-key",
}
TARGETS = [{"Id": "ars-1", "Weight": 10}, {"Id": "ars-2", "Weight": 90}]
CREATE = {
    "Action": "CreateRule",
    "Pass": False,
    "RuleConditions": [{"Type": "Path", "PathConfig": {"Values": ["^/v[12]/.+"]}}],
    "RuleActions": [{"Type": "Forward", "ForwardConfig": {"Targets": TARGETS}}],
}
UPDATE = {
    "Action": "UpdateRuleAttribute",
    "RuleId": "rule-1",
    "SecurityToken": "demo-token",
    "RuleActions": [{"Type": "Forward", "ForwardConfig": {"Targets": []}}],
}
UNSET = {"public_key": None, "private_key": None, "region": None, "domain": "a.com"}


@pytest.mark.parametrize(
    ("params", "signature"),
    [
        ({"Action": "DescribeRules"}, "046118b12ad4952f09dbeccf61de0ec151d9d6cf"),
        (CREATE, "7bb6c91b853c52b92ede5d630966e7df8b83ae55"),
        (UPDATE, "32be5ae6c8e3c35a37fa1f8df223b3468c4673d7"),
    ],
)
def test_the_signer_reproduces_the_form_vectors(params, signature):
    assert ucloud.sign(dict(flatten(COMMON | params)), "demo-private-key") == signature


def test_every_documented_code_has_its_message(alb):
    for code in (110, 130, 150, 153, 160, 161, 170, 171, 172, 174, 220, 230, 292, 293, 294, 295, 299, 4207, 63031, 1):
        tamper(alb, "", lambda _body, code=code: {"RetCode": code, "Message": "why"})
        result = alb.refused(domain="a.com", wait_timeout=2)
        assert (result["error"]["code"], result["error"]["message"], UNLISTED in result["msg"]) == (
            code,
            "why",
            code == 1,
        )


def test_a_failure_carries_the_request_id(alb):
    result = alb.refused(domain="a.com", private_key="wrong-key")
    assert result["error"]["request_id"] in result["msg"]


def test_profiles_and_variables_in_order(alb, tmp_path, monkeypatch):
    (tmp_path / ".ucloud").mkdir()
    keys = [{"profile": "good", **alb.keys()}, {"profile": "bad", **alb.keys(), "private_key": "wrong-key"}]
    settings = [
        {"profile": "bad", "region": "cn-bj2", "project_id": "org-bad"},
        {"profile": "good", "active": True, "region": "cn-bj2", "project_id": "org-good"},
        {"profile": "oauth"},
    ]
    (tmp_path / ".ucloud/credential.json").write_text(json.dumps(keys))
    (tmp_path / ".ucloud/config.json").write_text(json.dumps(settings))
    sent = []
    monkeypatch.setattr(
        ucloud, "sign", lambda form, key, sign=ucloud.sign: sent.append(form.get("ProjectId")) or sign(form, key)
    )

    alb.apply(**UNSET)
    assert sent[-1] == "org-good"
    monkeypatch.setenv("UCLOUD_PROFILE", "bad")
    assert "the signature was rejected" in alb.refused(**UNSET)["msg"]
    for name, value in (alb.environment | {"UCLOUD_PROJECT_ID": "org-env"}).items():
        monkeypatch.setenv(name, value)
    alb.apply(**UNSET)
    assert sent[-1] == "org-env"
    assert "the signature was rejected" in alb.refused(**UNSET, profile="bad")["msg"]
    alb.apply(domain="a.com", profile="bad", project_id="org-task")
    assert sent[-1] == "org-task"
    assert "holds no keys" in alb.refused(**UNSET, profile="oauth")["msg"]
    assert "no profile 'none'" in alb.refused(**UNSET, profile="none")["msg"]
