# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which keys and region a task uses, and which API."""

from __future__ import annotations

import json
import time

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent import credentials as tencent_files

RULE = {"domain": "a.com", "url": "/"}
NO_KEYS = {"secret_id": None, "secret_key": None}
GOOD = {"secretId": "sandbox-id", "secretKey": "sandbox-secret"}
WRONG = {"secretId": "sandbox-id", "secretKey": "not-the-secret"}


def save_profile(home, name, keys, configuration=None):
    (home / ".tccli").mkdir(exist_ok=True)
    (home / f".tccli/{name}.credential").write_text(keys if isinstance(keys, str) else json.dumps(keys))
    (home / f".tccli/{name}.configure").write_text(json.dumps(configuration or {}))


def export(monkeypatch, keys, **more):
    for name, value in {"SECRET_ID": keys["secretId"], "SECRET_KEY": keys["secretKey"], **more}.items():
        monkeypatch.setenv(f"TENCENTCLOUD_{name}", value)


def test_the_machines_file_counts_only_where_the_user_has_none(tmp_path, monkeypatch):
    own, shared = tmp_path / "own", tmp_path / "shared"
    monkeypatch.setattr(tencent_files, "_SDK_FILES", (str(own), str(shared)))
    for path in (shared, own):
        path.write_text("[default]\nsecret_id = id\nsecret_key = key\n")
        assert tencent_files.read_sdk_file().key_source.label == str(path)


def test_each_source_beats_those_after_it(bmlb, tmp_path, monkeypatch):
    (tmp_path / ".tencentcloud").mkdir()
    (tmp_path / ".tencentcloud/credentials").write_text(
        "[default]\nsecret_id = sandbox-id\nsecret_key = sandbox-secret\n"
    )
    bmlb.apply(**RULE, **NO_KEYS)
    save_profile(tmp_path, "default", WRONG)
    assert "the signature does not match" in bmlb.refused(**RULE, **NO_KEYS)["msg"]
    export(monkeypatch, GOOD)
    bmlb.apply(**RULE, **NO_KEYS)
    save_profile(tmp_path, "other", WRONG)
    assert "the signature does not match" in bmlb.refused(**RULE, **NO_KEYS, profile="other")["msg"]
    bmlb.apply(**RULE, profile="other")


@pytest.mark.parametrize("configuration", [{"_sys_param": {"region": "bj"}}, {"region": "bj"}])
def test_a_profile_gives_token_and_region(bmlb, tmp_path, monkeypatch, configuration):
    keys = {"secretId": "sandbox-temporary-id", "secretKey": "sandbox-temporary-secret", "token": "sandbox-token"}
    save_profile(tmp_path, "work", keys, configuration)
    monkeypatch.setenv("TCCLI_PROFILE", "work")
    assert bmlb.apply(**RULE, **NO_KEYS, region=None)["changed"]


def test_a_pair_is_never_mixed_and_a_token_stays_with_its_keys(bmlb, monkeypatch):
    export(
        monkeypatch,
        {"secretId": "sandbox-temporary-id", "secretKey": "sandbox-temporary-secret"},
        TOKEN="sandbox-token",
    )
    assert "never mixed" in bmlb.refused(**RULE, secret_key=None)["msg"]
    assert bmlb.apply(**RULE, **NO_KEYS)["changed"]
    assert "token" in bmlb.refused(**RULE, **bmlb.keys("-temporary"))["msg"]


@pytest.mark.parametrize(
    ("profile", "options", "words"),
    [
        ({}, {}, "no credentials"),
        (GOOD, {"region": None}, "no region"),
        (GOOD, {"profile": "missing"}, "there is no profile 'missing'"),
        (GOOD | {"role-arn": "qcs::cam::uin/1:roleName/x"}, {}, "there is no such role"),
        (
            GOOD | {"type": "oauth", "expiresAt": 1700000000},
            {},
            "Log in again with: tccli auth login --profile default",
        ),
        (GOOD | {"type": "sso", "expiresAt": 1700000000}, {}, "Log in again with: tccli sso login"),
        ({"type": "cvm-role"}, {"instance_role": False}, "instance_role is false"),
        ({"type": "sso"}, {"profile": "default"}, "holds no keys"),
        ('{"secretKey": "sandbox-secret"', {}, "is not a profile in JSON"),
        (GOOD | {"token": "line\nbreak"}, {}, "the token contains"),
    ],
)
def test_unusable_credentials_say_why(bmlb, tmp_path, profile, options, words):
    save_profile(tmp_path, "default", profile)
    message = bmlb.refused(**RULE, **NO_KEYS, **options)["msg"]
    assert words in message and "sandbox-secret" not in message


def test_a_login_that_still_lasts_is_used(bmlb, tmp_path):
    save_profile(tmp_path, "default", GOOD | {"type": "sso", "expiresAt": time.time() + 3600})
    assert bmlb.apply(**RULE, **NO_KEYS)["changed"]


def test_a_broken_sdk_file_is_not_quoted(bmlb, tmp_path):
    (tmp_path / ".tencentcloud").mkdir()
    (tmp_path / ".tencentcloud/credentials").write_text("secret_key = sandbox-secret\n")
    message = bmlb.refused(**RULE, **NO_KEYS)["msg"]
    assert "not a valid INI file" in message and "sandbox-secret" not in message


def test_the_api_follows_the_endpoint_unless_it_is_named(start_cloud, monkeypatch):
    cloud = start_cloud("bmlb3")
    monkeypatch.setenv("L7LB_ENDPOINT", cloud.sandbox.url + "/v2/index.php")
    cloud.apply(domain="a.com", url="/1", endpoint=None)
    assert cloud.writes == ["CreateBmForwardRules"]
    cloud.apply(domain="a.com", url="/2")
    assert cloud.writes == ["CreateL7Rules"]
    cloud.apply(domain="a.com", url="/3", api_version=2)
    assert cloud.writes == ["CreateBmForwardRules"]
    assert "Change one of them" in cloud.refused(**RULE, endpoint=None, api_version=3)["msg"]
