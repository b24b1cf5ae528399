# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The modules and the vendor's own SDKs see the same rules, over HTTPS."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import bmlb_client, legacy_client
from ansible_collections.l7lb.cloud.tests.unit.support.vendor_examples import CREATE, CREATED


@pytest.fixture(params=["bmlb2", "bmlb3"])
def secure(request, start_cloud, certificate):
    return start_cloud(request.param, certificate=certificate)


def test_the_modules_read_what_the_sdks_wrote(secure, certificate):
    ca_path = certificate[0]
    [ids] = secure.info(ca_path=ca_path)["listeners"]
    legacy = {"loadBalancerId": ids["load_balancer_id"], "listenerId": ids["listener_id"], "rules": [CREATE]}
    assert json.loads(legacy_client(secure.sandbox, ca_path).call("CreateBmForwardRules", legacy))["code"] == 0
    rule = {"Domain": "b.com", "Url": "=/b", "HealthSwitch": 1, "HttpCodes": [4], "HttpCheckDomain": "b.com"}
    current = {"LoadBalancerId": ids["load_balancer_id"], "ListenerId": ids["listener_id"], "RuleSet": [rule]}
    bmlb_client(secure.sandbox, ca_path).call_json("CreateL7Rules", current)

    first, second = secure.info(ca_path=ca_path)["config"]
    assert first == {"domain": "a.com", "url": "/", **CREATED, "backends": []}
    assert second["health_codes"] == ["4xx"]
    secure.quiet(domain="b.com", url="=/b", http_code=8, ca_path=ca_path)


def test_the_certificate_is_verified_unless_the_user_says_otherwise(secure, certificate):
    result = secure.refused(**CREATE)
    assert result["error"]["name"] == "CertificateError" and "ca_path" in result["msg"]
    assert secure.sandbox.calls == []
    assert "does not exist" in secure.refused(**CREATE, ca_path="/no/such.pem")["msg"]
    assert secure.apply(**CREATE, ca_path=certificate[0])["changed"]
    secure.quiet(**CREATE, validate_certs=False)
