# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The verifiers against signatures that the vendor's SDKs computed."""

from __future__ import annotations

from dataclasses import replace

import pytest
from l7lb_sandbox.fronts.tencent_api2 import TencentApi2
from l7lb_sandbox.fronts.tencent_api3 import TencentApi3
from l7lb_sandbox.keys import Key
from l7lb_sandbox.refusals import Refused
from l7lb_sandbox.wire import Request

API2_HEADERS = {"host": "bmlb.api.qcloud.com", "content-type": "application/x-www-form-urlencoded"}
COMMON = "SecretId=example-id&Timestamp=1700000000&listenerId=lbl-demo0001&loadBalancerId=lb-demo0001"
SHA1_QUERY = f"Action=DescribeBmForwardRules&Nonce=1001&Region=bj&{COMMON}&Signature=nHHsZFV2%2Fuh4S7vaQ%2FfQSpZm16w%3D"
TOKEN_FORM = (
    f"Action=CreateBmForwardRules&Nonce=1002&Region=ap-beijing&SignatureMethod=HmacSHA256&Token=example-token&{COMMON}"
    "&rules.0.balanceMode=ip_hash&rules.0.domain=%2A.example.com&rules.0.httpCheckPath=%2Fping%3Fa%3D1%26b%3D%2520"
    "&rules.0.url=~%2A%5E%2Fimg%2F.%2B%5C.%28png%7Cjpg%29%24&Signature=BW8IaUDgfYl9qDuQbb48HwungAABeYEuD4HofJssuX0%3D"
)
LONG_ARRAY_QUERY = (
    f"Action=DeleteBmForwardRules&Nonce=1003&Region=ap-shanghai&SignatureMethod=HmacSHA256&{COMMON}"
    "&domainId=dm-demo0001&Signature=k2bPpdNlX0B0sij6LFgfT7stOlWH3hLxlg1QeaeVyo0%3D"
) + "".join(f"&locationIds.{index}=loc-{index:02d}" for index in range(12))


def api2(method, text, token=""):
    query, body = (text, b"") if method == "GET" else ("", text.encode())
    request = Request(method, "/v2/index.php", query, API2_HEADERS, body)
    return TencentApi2, {"example-id": Key("example-key", token)}, 1700000000, request


def api3(scope, host, timestamp, body, signature, token=""):
    headers = {
        "authorization": f"TC3-HMAC-SHA256 Credential=EXAMPLEID0001/{scope}/tc3_request, "
        f"SignedHeaders=content-type;host, Signature={signature}",
        "content-type": "application/json",
        "host": host,
        "x-tc-version": "2018-06-25",
        "x-tc-region": "ap-beijing",
        "x-tc-timestamp": str(timestamp),
        "x-tc-token": token,
    }
    keys = {"EXAMPLEID0001": Key("example-key-0001", token)}
    return TencentApi3, keys, timestamp, Request("POST", "/", "", headers, body)


VECTORS = {
    "sha1": api2("GET", SHA1_QUERY),
    "form with token": api2("POST", TOKEN_FORM, "example-token"),
    "long array": api2("GET", LONG_ARRAY_QUERY),
    "underscores": api2("GET", LONG_ARRAY_QUERY.replace("locationIds.", "locationIds_")),
    "tc3": api3(
        "2023-11-14/bmlb",
        "bmlb.tencentcloudapi.com",
        1700000000,
        b'{"LoadBalancerId": "lb-aaaa1111", "ListenerId": "lbl-bbbb2222"}',
        "9104defd4ce337bed0421f7b743a6b1a36a769fc716054fa669369d10194f948",
    ),
    "tc3 with port and token": api3(
        "2025-12-31/clb",
        "127.0.0.1:8443",
        1767225599,
        rb'{"LoadBalancerId": "lb-aaaa1111", "Ports": [80], "Protocol": "HTTP", "ListenerNames": ["\u7f51\u7ad9"]}',
        "1cdc29ea8e3edbca75d8927c6f80334ce79e99da9d8fff90f4d5795ca4294899",
        "example-token",
    ),
}


def refusal(front, request):
    with pytest.raises(Refused) as caught:
        front.verify(request)
    return caught.value.cause


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_passes_unless_tampered_with_or_stale(name):
    front, keys, moment, request = VECTORS[name]
    tampered = replace(request, query=request.query.replace("lb-", "lb-x"), body=request.body.replace(b"lb-", b"lb-x"))
    assert front(keys, lambda: moment).verify(request) in keys.values()
    assert refusal(front(keys, lambda: moment), tampered) == "bad_signature"
    assert refusal(front(keys, lambda: moment + 301), request) == "expired"


def test_a_nonce_works_once():
    _front, keys, moment, request = VECTORS["sha1"]
    front = TencentApi2(keys, lambda: moment)
    front.verify(request)
    assert refusal(front, request) == "replayed"
