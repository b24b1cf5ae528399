# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud's calls on listeners and certificates, held against the models in its SDK."""

from __future__ import annotations

import json
import re

from ansible_collections.l7lb.cloud.tests.unit.specs.test_against_sdk_models import faults, shape_of
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT

SETTINGS = {"name": "web", "http2": True, "scheduler": "Source", "sticky_sessions": True, "sticky_cookie": "cart"}
SETTINGS |= {"backend_protocol": "HTTPS", "tls_policy": "security-tls12s", "idle_timeout": 5, "compression": True}
PROBE = {"health_type": "HTTP", "health_path": "/", "health_domain": "a.com", "health_method": "GET"}
LIMITS = {
    "health_codes": ["2xx"],
    "health_interval": 9,
    "health_timeout": 3,
    "healthy_threshold": 2,
    "unhealthy_threshold": 4,
}


def test_requests_and_replies_are_as_the_sdk_declares(start_cloud):
    alb, actions, found = start_cloud("ucloud_alb"), set(), set()
    alb.seed(balancer={"addresses": ["203.0.113.5"]})
    honest = alb.sandbox.answer

    def answer(sent):
        reply, call = honest(sent), alb.sandbox.calls[-1]
        action, params = call["action"], call["params"] | {"Region": sent.form()["Region"]}
        actions.add(action)
        found.update(faults(params, shape_of(alb.api, f"{action}Request"), action, form=True))
        shape = shape_of(alb.api, f"{action}Response") | {"Action": str, "RetCode": int}
        found.update(faults(json.loads(reply.body), shape, action, nullable=True))
        return reply

    def run(kind, **options):
        succeeded(alb.run(kind, project_id="org-demo", **options))

    alb.sandbox.answer = answer
    run("listener", port=8443, certificates=[issue("a.com").entry, issue("b.com").entry], **SETTINGS, **PROBE, **LIMITS)
    run("listener", port=8443, certificates=[issue("b.com").entry], health_path="/up", sticky_sessions=False)
    run("listener", port=8443, certificates=[issue("a.com").entry])
    run("listener", port=80, redirect_port=8443)
    run("forward_rule", listener=8443, rules=[alb.rule("a.com", "/", [1]), {"domain": "_", "backends": [alb.host(1)]}])
    run("listener", port=8443, state="absent", force=True)
    assert found == set()
    folder = ROOT / "plugins/module_utils/_providers/ucloud_alb"
    source = (folder / "listener_api.py").read_text()
    assert {name for name in re.findall(r'"([A-Z]\w+)"', source) if shape_of(alb.api, f"{name}Request")} <= actions
