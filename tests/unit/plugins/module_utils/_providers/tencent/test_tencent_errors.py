# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Each of the vendor's codes becomes advice in English, with the vendor's own details beside it."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import UNLISTED
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

COMMON = (
    "4000 4100 4101 4102 4103 4104 4105 4106 4110 4200 4300 4400 4500 4600 5000 5100 5200 5300 5400 5500 6000 6100 6200"
)
MODULE = (
    "9003 9006 11041 11060 12003 12013 14100 28000 30011 -12000 -12003 -12007 -12008 -12010 -12011 -12015 -12016 "
    "-12017 -12019 -12024 -12025 -21000 -21001"
)
API3 = (
    "FailedOperation InternalError InvalidParameter ResourceInUse ResourceNotFound RequestLimitExceeded.UinLimitExceeded "
    "ResourceUnavailable ServiceUnavailable ResponseSizeLimitExceeded AuthFailure.SignatureExpire AuthFailure.TokenFailure "
    "AuthFailure.SignatureFailure AuthFailure.SecretIdNotFound AuthFailure.InvalidSecretId AuthFailure.MFAFailure "
    "AuthFailure.InvalidAuthorization AuthFailure.UnauthorizedOperation UnauthorizedOperation IpInBlacklist IpNotInWhitelist "
    "InvalidParameterValue MissingParameter UnknownParameter InvalidRequest RequestSizeLimitExceeded LimitExceeded "
    "ResourceInsufficient InvalidAction ActionOffline NoSuchProduct NoSuchVersion UnsupportedRegion UnsupportedOperation "
    "UnsupportedProtocol DryRunOperation"
)


def failure(cloud, body):
    tamper(cloud, "", lambda _body: body)
    return cloud.refused(domain="a.com", url="/", wait_timeout=2)


def test_every_code_of_api_2_has_its_message(start_cloud):
    cloud = start_cloud("bmlb2")
    bodies = [(int(code), {"code": code, "message": "\u5931\u8d25"}) for code in COMMON.split()]
    bodies += [(int(code), {"code": 7777, "message": f"({code})\u5931\u8d25"}) for code in MODULE.split()]
    for code, body in bodies:
        result = failure(cloud, body)
        assert result["error"]["code"] == code and f"code {code}" in result["msg"]
        assert UNLISTED not in result["msg"] and "\u5931\u8d25" in result["msg"]


@pytest.mark.parametrize(
    ("body", "code", "name"),
    [
        (
            {"code": 4000, "message": "(-12015) x", "codeDesc": 12015},
            -12015,
            "InvalidParameter.ForwardLocationIsDuplicate",
        ),
        ({"code": 4000, "message": "(--12017)x"}, -12017, "InvalidParameter.ForwardLocationNotComplianceWithRule"),
        ({"code": 5100, "codeDesc": "InvalidRs.NotExist "}, 30011, "InvalidRs.NotExist"),
        ({"code": "5100", "message": "(-1) x", "codeDesc": "ResourceOpFailed"}, -1, "ResourceOpFailed"),
        ({"code": 1}, 1, "Unlisted"),
    ],
)
def test_the_cause_is_found_wherever_api_2_puts_it(start_cloud, body, code, name):
    error = failure(start_cloud("bmlb2"), body)["error"]
    assert (error["code"], error["name"]) == (code, name)


def test_every_code_of_api_3_has_its_message(start_cloud):
    cloud = start_cloud("bmlb3")
    for code in [*API3.split(), "Novel.Code"]:
        result = failure(cloud, {"Response": {"Error": {"Code": code, "Message": "why"}, "RequestId": "r-1"}})
        assert result["error"] == {"code": code, "name": code, "message": "why", "request_id": "r-1"}
        assert code in result["msg"] and "request id r-1" in result["msg"]
        assert (UNLISTED in result["msg"]) == (code == "Novel.Code")


@pytest.mark.parametrize("code", ["InternalError", "InvalidParameter", "Novel.Code"])
def test_clb_is_waited_for_under_whatever_code_it_says_that_it_is_busy(start_cloud, code):
    def recoded(body):
        if "Error" in body["Response"]:
            body["Response"]["Error"]["Code"] = code
        return body

    cloud = start_cloud("clb")
    cloud.seed(busy_signal="message")
    tamper(cloud, "CreateRule", recoded)
    # More often than a fault is tried again.
    cloud.sandbox.inject("busy", writes_only=True, times=6)
    assert cloud.apply(domain="a.com", url="/")["changed"] and len(cloud.writes) == 7

    # Unlike after another internal error, it is certain that nothing was written.
    cloud.sandbox.inject("busy", writes_only=True, times=0)
    result = cloud.attempt(domain="b.com", url="/", wait_timeout=20)
    assert (result["changed"], result["error"]["code"]) == (False, code) and "is busy" in result["msg"]
