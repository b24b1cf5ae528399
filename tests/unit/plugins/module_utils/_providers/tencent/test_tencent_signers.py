# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The signers against vectors that the vendor's SDKs produced."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.client import flatten
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb import api2 as tencent_api2
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent import api3_client as tencent_api3

COMMON = {
    "SecretId": "example-id",
    "Timestamp": 1700000000,
    "listenerId": "lbl-demo0001",
    "loadBalancerId": "lb-demo0001",
}
SHA256 = {"SignatureMethod": "HmacSHA256"}
REGEX_RULE = {
    "balanceMode": "ip_hash",
    "domain": "*.example.com",
    "httpCheckPath": "/ping?a=1&b=%20",
    "url": r"~*^/img/.+\.(png|jpg)$",
}
CREATE = {"Action": "CreateBmForwardRules", "Nonce": 1002, "Region": "ap-beijing", "Token": "example-token", **SHA256}
DELETE = {"Action": "DeleteBmForwardRules", "Nonce": 1003, "Region": "ap-shanghai", "domainId": "dm-demo0001", **SHA256}
DELETE_SIGNATURE = "k2bPpdNlX0B0sij6LFgfT7stOlWH3hLxlg1QeaeVyo0="


@pytest.mark.parametrize(
    ("method", "params", "signature"),
    [
        ("GET", {"Action": "DescribeBmForwardRules", "Nonce": 1001, "Region": "bj"}, "nHHsZFV2/uh4S7vaQ/fQSpZm16w="),
        ("POST", CREATE | {"rules": [REGEX_RULE]}, "BW8IaUDgfYl9qDuQbb48HwungAABeYEuD4HofJssuX0="),
        ("GET", DELETE | {"locationIds": [f"loc-{n:02}" for n in range(12)]}, DELETE_SIGNATURE),
        ("GET", DELETE | {f"locationIds_{n}": f"loc-{n:02}" for n in range(12)}, DELETE_SIGNATURE),
    ],
)
def test_api_2(method, params, signature):
    form = dict(flatten(COMMON | params))
    assert tencent_api2.sign(method, "bmlb.api.qcloud.com", "/v2/index.php", form, "example-key") == signature


@pytest.mark.parametrize(
    ("scope", "host", "timestamp", "body", "signature"),
    [
        (
            "2023-11-14/bmlb",
            "bmlb.tencentcloudapi.com",
            1700000000,
            b'{"LoadBalancerId": "lb-aaaa1111", "ListenerId": "lbl-bbbb2222"}',
            "9104defd4ce337bed0421f7b743a6b1a36a769fc716054fa669369d10194f948",
        ),
        (
            "2025-12-31/clb",
            "127.0.0.1:8443",
            1767225599,
            rb'{"LoadBalancerId": "lb-aaaa1111", "Ports": [80], "Protocol": "HTTP", "ListenerNames": ["\u7f51\u7ad9"]}',
            "1cdc29ea8e3edbca75d8927c6f80334ce79e99da9d8fff90f4d5795ca4294899",
        ),
    ],
)
def test_api_3(scope, host, timestamp, body, signature):
    header = tencent_api3.authorization(scope.split("/")[1], host, timestamp, body, "EXAMPLEID0001", "example-key-0001")
    credential = f"Credential=EXAMPLEID0001/{scope}/tc3_request"
    assert header == f"TC3-HMAC-SHA256 {credential}, SignedHeaders=content-type;host, Signature={signature}"
