# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The policies of docs/permissions.md are what the adapters call, and a refusal says which action is missing."""

from __future__ import annotations

import ast
import json
import re
import time

import pytest
from l7lb_sandbox.cloud import Cloud

from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import NOT_PERMITTED
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

HEADINGS = {"clb": "CLB", "bmlb3": "BMLB", "bmlb2": "BMLB on API 2.0", "ucloud_alb": "UCloud ALB"}
# For each prefix in a policy: the sandbox's name of the API, and the code that calls it.
SERVICES = {
    "clb": {"clb": ("/clb/", "clb/*.py"), "ssl": ("/ssl/", "tencent/*.py")},
    "bmlb3": {"bmlb": ("/bmlb/", "bmlb/*.py")},
    "bmlb2": {"bmlb": ("tencent-2.0", "bmlb/*.py")},
    "ucloud_alb": {"ulb": ("ucloud", "ucloud_alb/*.py")},
}


def policies(api):
    """The actions of the read-only policy, and those that read-write adds."""
    page = (ROOT / "docs/permissions.md").read_text(encoding="utf-8")
    section = page.partition(f"\n## {HEADINGS[api]}\n")[2].partition("\n## ")[0]
    documents = [json.loads(text) for text in re.findall("```json(.*?)```", section, re.DOTALL)]
    return [
        set(one["statement"][0]["action"] if "version" in one else one["Statement"][0]["Action"]) for one in documents
    ]


def spelt_in(pattern):
    """The words in these files' texts, and each two of a file joined, as a verb and a noun can be."""
    found = set()
    for path in (ROOT / "plugins/module_utils/_providers").glob(pattern):
        constants = [node.value for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Constant)]
        words = {value for value in constants if isinstance(value, str) and value.isalnum()}
        found |= words | {first + second for first in words for second in words}
    return found


@pytest.mark.parametrize("api", HEADINGS)
def test_the_policies_list_exactly_the_adapters_actions(api):
    """The sandbox tells which words are actions, and which of those write. It refuses any action that it lacks."""
    offered = Cloud({"load_balancers": []}, {}, time.monotonic, list, len)._apis
    reads, writes = set(), set()
    for prefix, (name, pattern) in SERVICES[api].items():
        [actions] = [one.actions for key, one in offered.items() if name in key]
        for action in actions.keys() & spelt_in(pattern):
            (writes if actions[action].write else reads).add(f"{prefix}:{action}")
    assert policies(api) == [reads, writes]


def test_the_read_only_policy_is_enough_to_plan_export_and_watch(cloud, tmp_path, certificate):
    files = dict(zip(("cert_file", "key_file"), certificate, strict=True))
    succeeded(cloud.run("listener", port=8443, protocol="https", certificates=[files]))
    cloud.apply(**cloud.checked("a.com", "/", [1, 2]))
    cloud.sandbox.calls.clear()
    connection = {name: value for name, value in cloud.connection.items() if name != "load_balancer"}
    variables = {"src": f"{tmp_path}/site/", "provider": cloud.provider, "load_balancer": "shop"}
    variables["connection"] = connection | cloud.keys("-readonly")

    def step(name, **arguments):
        return succeeded(steps.step(name, variables, {}, arguments))

    step("export")
    assert step("drift")["drifted"] == []
    step("status")
    new = {"provider": cloud.provider, "load_balancer": "shop", "rules": [cloud.rule("localhost", "/", [3])]}
    save(tmp_path / "site/new.yml", new | {"listener": {"port": 9443, "protocol": "https", "certificates": [files]}})
    assert step("plan")["changed"]
    granted = {action.partition(":")[2] for action in policies(cloud.api)[0]}
    assert set() < {call["action"] for call in cloud.sandbox.calls} <= granted


def test_a_refusal_names_the_action(cloud):
    rule = cloud.rule("a.com", "/", [1])
    cloud.apply(**rule)
    actions = {call["action"] for call in cloud.sandbox.calls}
    done_without = set()
    for action in sorted(actions):
        cloud.seed()
        cloud.sandbox.inject("read_only", action=action, times=0)
        result = cloud.attempt(**rule)
        if result.get("failed"):
            assert f"{action}: {NOT_PERMITTED}" in result["msg"]
        else:
            done_without.add(action)
    # A read of the listener tells what became of a cloud task that cannot be followed.
    polls = {"DescribeTaskStatus", "DescribeLoadBalancerTaskResult", "DescribeBmLoadBalancersTaskResult"}
    assert (
        done_without - polls <= {"DescribeQuota", "DescribeCertificates", "BatchRegisterTargets"} and len(actions) > 3
    )


@pytest.mark.parametrize("code", ["AuthError", "CAMAuthorizedFail", "NoProjectPermission"])
def test_so_does_one_in_the_certificate_stores_own_codes(start_cloud, certificate, code):
    cloud = start_cloud("clb")
    error = {"Code": f"FailedOperation.{code}", "Message": "no"}
    tamper(cloud, "UploadCertificate", lambda _body: {"Response": {"Error": error}})
    files = dict(zip(("cert_file", "key_file"), certificate, strict=True))
    result = cloud.run("listener", port=8443, protocol="https", certificates=[files])
    assert f"UploadCertificate: {NOT_PERMITTED}" in result["msg"]
