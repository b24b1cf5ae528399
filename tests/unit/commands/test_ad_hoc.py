# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The modules through the real ansible command."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.vendor_examples import CREATE, CREATED, MODIFY

SECRETS = {"SECRET_ID": "sandbox-temporary-id", "SECRET_KEY": "sandbox-temporary-secret", "TOKEN": "sandbox-token"}


def ad_hoc(cloud, kind, arguments, *flags, **environment):
    cloud.sandbox.calls.clear()
    variables = {f"TENCENTCLOUD_{name}": value for name, value in (SECRETS | {"REGION": "ap-beijing"}).items()}
    variables |= {"L7LB_ENDPOINT": cloud.connection["endpoint"], **environment}
    return run_ansible("ansible", "localhost", "-m", f"l7lb.cloud.bmlb_{kind}", "-a", arguments, *flags, **variables)


def pairs(options):
    return " ".join(f"{name}={value}" for name, value in {"load_balancer": "shop", "listener": 443, **options}.items())


@pytest.mark.parametrize("api", ["bmlb2", "bmlb3"])
def test_the_vendors_examples(start_cloud, api):
    cloud = start_cloud(api, real_time=True)
    for kind, example in (("forward_rule", CREATE), ("forward_location", MODIFY)):
        for writes, word in ((1, "CHANGED"), (0, "SUCCESS")):
            code, output = ad_hoc(cloud, kind, pairs(example))
            assert (code, len(cloud.writes)) == (0, writes) and word in output, output
    assert (CREATED | {"session_expire": 1000, "health_check": False}).items() <= cloud.live()["a.com", "/a"].items()


def test_backslashes_and_backends_arrive_through_json(start_cloud):
    cloud = start_cloud("bmlb3", real_time=True)
    rule = cloud.rule("a.com", r"~^/u/\d+\.png$", [1])
    code, output = ad_hoc(
        cloud, "forward_rule", json.dumps({"load_balancer": "shop", "listener": 443, **rule}), "--diff"
    )
    assert code == 0 and "+  backend: cpm-00000001:80 weight 10" in output, output
    assert list(cloud.live()) == [("a.com", rule["url"])]


@pytest.mark.parametrize("options", [{}, {"secret_id": "sandbox-id", "secret_key": "the-wrong-secret"}])
def test_no_secret_shows_at_vvv(start_cloud, options):
    code, output = ad_hoc(start_cloud("bmlb2", real_time=True), "forward_rule", pairs(CREATE | options), "-vvv")
    assert (code == 0) == (not options)
    assert [secret for secret in (*SECRETS.values(), *options.values(), "Traceback") if secret in output] == []


def test_a_missing_requests_is_a_clear_error(start_cloud, tmp_path):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/requests.py").write_text("raise ImportError('not installed')\n")
    cloud = start_cloud("bmlb3", real_time=True)
    code, output = ad_hoc(cloud, "forward_rule", pairs(CREATE), PYTHONPATH=str(tmp_path / "hidden"))
    assert code != 0 and "required Python library (requests)" in output and "Traceback" not in output
