# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""CLB's calls on listeners and on the store of certificates, and the sandbox's answers, held against the SDKs' models."""

from __future__ import annotations

import json

from tencentcloud.clb.v20180317 import models as clb_models
from tencentcloud.ssl.v20191205 import errorcodes as ssl_codes
from tencentcloud.ssl.v20191205 import models as ssl_models

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent.api3_client import STORE_CODES
from ansible_collections.l7lb.cloud.tests.unit.specs.test_against_sdk_models import faults, tencent_shape
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded

OF_STORE = {"UploadCertificate", "CheckCertificateExist", "DescribeCertificates"}
OF_LISTENERS = {"CreateListener", "ModifyListener", "ModifyDomainAttributes", "DeleteRewrite", "DeleteListener"}


def test_requests_and_replies_are_as_the_sdks_declare_them(start_cloud):
    cloud, actions, found = start_cloud("clb"), set(), set()
    cloud.seed([cloud.rule("a.com", "/")], others=[cloud.rule("a.com", "/", redirect_to={"listener": 443})])
    honest = cloud.sandbox.answer

    def answer(sent):
        reply, action = honest(sent), sent.headers["x-tc-action"]
        models = ssl_models if action in OF_STORE else clb_models
        actions.add(action)
        found.update(faults(json.loads(sent.body), tencent_shape(models, f"{action}Request"), action))
        shape = tencent_shape(models, f"{action}Response")
        found.update(faults(json.loads(reply.body)["Response"], shape, action, nullable=True))
        return reply

    cloud.sandbox.answer = answer
    pair = [issue("a.com", "b.com", with_rsa=with_rsa).entry for with_rsa in (True, False)]
    succeeded(cloud.run("listener", port=8443, name="a", certificates=pair, client_ca={"cert": authority().chain}))
    cloud.apply(listener=8443, domain="a.com", url="/")
    succeeded(cloud.run("listener", port=8443, certificates=[issue("a.com", "b.com").entry]))
    succeeded(cloud.run("listener", port=8443, name="b", sni=True, allow=["certificate", "exposed"]))
    cloud.apply(listener=8443, domain="b.com", url="/")
    succeeded(cloud.run("listener", port=443, state="absent", force=True))
    assert found == set() and actions >= OF_STORE | OF_LISTENERS


def test_every_listed_code_of_the_store_is_one_of_the_vendors():
    assert STORE_CODES.keys() - {value for name, value in vars(ssl_codes).items() if name.isupper()} == set()
