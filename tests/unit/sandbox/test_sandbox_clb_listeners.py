# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's CLB listeners and its store of certificates, driven by the vendor's own SDK."""

from __future__ import annotations

import datetime

import pytest
from tencentcloud.common.exception.tencent_cloud_sdk_exception import TencentCloudSDKException

from ansible_collections.l7lb.cloud.tests.unit.sandbox.vendor_sdks import clb_client, ssl_client
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue

ECDSA, RSA = issue("a.com"), issue("a.com", with_rsa=True)
WEB, PLAIN = "lbl-demo0003", "lbl-demo0004"


@pytest.fixture
def clb(https_sandbox, certificate):
    client = clb_client(https_sandbox, certificate[0])
    return lambda action, **params: client.call_json(action, {"LoadBalancerId": "lb-demo0002"} | params)["Response"]


@pytest.fixture
def store(https_sandbox, certificate):
    client = ssl_client(https_sandbox, certificate[0])
    return lambda action, **params: client.call_json(action, params)["Response"]


def upload(store, issued, **more):
    pair = {"CertificatePublicKey": issued.chain, "CertificatePrivateKey": issued.key}
    return store("UploadCertificate", **pair | more)


def test_an_upload_repeats_unless_it_is_told_not_to(https_sandbox, store):
    assert store("CheckCertificateExist", CertificatePublicKey=RSA.chain)["RepeatCertId"] == ""
    first, second, third = upload(store, RSA), upload(store, RSA), upload(store, RSA, Repeatable=False)
    assert second["CertificateId"] != first["CertificateId"] == third["CertificateId"] == third["RepeatCertId"]
    assert store("CheckCertificateExist", CertificatePublicKey=RSA.leaf)["RepeatCertId"] == first["CertificateId"]
    page = store("DescribeCertificates", Offset=1, Limit=1)
    [item] = page["Certificates"]
    assert (page["TotalCount"], item["CertificateId"], item["Domain"]) == (2, first["CertificateId"], "a.com")
    assert datetime.datetime.fromisoformat(f"{item['CertEndTime']}+08:00") == RSA.certificate.not_valid_after_utc
    assert not RSA.shows_key_in(f"{https_sandbox.calls} {https_sandbox.state()}")
    with pytest.raises(TencentCloudSDKException, match="CertificateMismatch"):
        upload(store, RSA, CertificatePrivateKey=ECDSA.key)
    https_sandbox.inject("throttled")
    with pytest.raises(TencentCloudSDKException, match=r"LimitExceeded\.RateLimitExceeded"):
        store("DescribeCertificates")


def test_life_of_a_listener(clb, store):
    def shown():
        return clb("DescribeListeners", Port=8443)["Listeners"]

    ca = upload(store, authority(), CertificateType="CA")["CertificateId"]
    rsa, ecdsa = (upload(store, one)["CertificateId"] for one in (RSA, ECDSA))
    several = {"SSLMode": "MUTUAL", "CertList": [{"CertId": one} for one in (ca, rsa, ecdsa)]}
    [listener_id] = clb("CreateListener", Ports=[8443], Protocol="HTTPS", MultiCertInfo=several)["ListenerIds"]
    clb("ModifyListener", ListenerId=listener_id, ListenerName="tls")
    assert {"CertId": rsa, "ExtCertIds": [ecdsa], "CertCaId": ca}.items() <= shown()[0]["Certificate"].items()
    clb("ModifyListener", ListenerId=listener_id, Certificate={"CertId": ecdsa})
    assert shown()[0]["Certificate"] == {
        "SSLMode": "UNIDIRECTIONAL",
        "CertId": ecdsa,
        "CertCaId": None,
        "ExtCertIds": [],
    }
    clb("ModifyListener", ListenerId=listener_id, SniSwitch=1)
    assert [(one["ListenerName"], one["SniSwitch"], one["Certificate"]) for one in shown()] == [("tls", 1, None)]
    clb("DeleteListener", ListenerId=listener_id)
    assert [one["Port"] for one in clb("DescribeListeners")["Listeners"]] == [443, 80]
    clb("DeleteLoadBalancerListeners")
    assert clb("DescribeListeners")["Listeners"] == []


@pytest.mark.parametrize(
    ("action", "params", "words"),
    [
        ("CreateListener", {"Ports": [80], "Protocol": "TCP"}, "PortCheckFailed"),
        ("CreateListener", {"Ports": [81], "Protocol": "HTTPS"}, "needs a certificate"),
        ("CreateListener", {"Ports": [81], "Protocol": "HTTPS", "Certificate": {"CertId": "x"}}, "no certificate x"),
        ("CreateListener", {"Ports": list(range(1, 50)), "Protocol": "HTTP"}, "LimitExceeded"),
        ("ModifyListener", {"ListenerId": WEB, "SniSwitch": 0}, "cannot go back"),
        ("ModifyListener", {"ListenerId": WEB, "Certificate": {"CertId": "x"}}, "each domain has its own"),
        ("ModifyListener", {"ListenerId": PLAIN, "SniSwitch": 1}, "HTTPS"),
        ("CreateRule", {"ListenerId": WEB, "Rules": [{"Domain": "a.com", "Url": "/"}]}, "needs a certificate"),
    ],
)
def test_refusals(https_sandbox, clb, action, params, words):
    clb("ModifyListener", ListenerId=WEB, SniSwitch=1)
    before = https_sandbox.state()
    with pytest.raises(TencentCloudSDKException, match=words):
        clb(action, **params)
    assert https_sandbox.state() == before
