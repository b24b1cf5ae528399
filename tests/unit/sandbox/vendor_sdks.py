# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The vendors' own SDKs, pointed at a sandbox. Tencent's need one that serves HTTPS."""

from __future__ import annotations

import ssl
from functools import partial
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import requests
from QcloudApi.modules.base import Base
from tencentcloud.bmlb.v20180625.bmlb_client import BmlbClient
from tencentcloud.clb.v20180317.clb_client import ClbClient
from tencentcloud.common.common_client import CommonClient
from tencentcloud.common.credential import Credential
from tencentcloud.common.profile.client_profile import ClientProfile
from tencentcloud.common.profile.http_profile import HttpProfile
from ucloud.client import Client
from ucloud.core.transport import RequestsTransport


def legacy_client(sandbox, ca_path, secret_id="sandbox-id", secret_key="sandbox-secret", **config):
    """API 2.0. `call(action, params)` returns JSON bytes; `config` takes method, SignatureMethod and Token."""
    endpoint = urlsplit(sandbox.url).netloc
    # The SDK's BMLB class is this one with the vendor's host fixed.
    client = Base({"secretId": secret_id, "secretKey": secret_key, "Region": "bj", "endpoint": endpoint, **config})
    # The SDK has no setting for a CA, and would take a proxy from the environment.
    client.apiRequest.conn = HTTPSConnection(endpoint, context=ssl.create_default_context(cafile=ca_path))
    client.apiRequest.conn.request_length = 0
    return client


def bmlb_client(sandbox, ca_path, secret_id="sandbox-id", secret_key="sandbox-secret", token=None):
    """API 3.0. `call_json(action, params)` returns the decoded reply, or raises TencentCloudSDKException."""
    return _api3_client(BmlbClient, sandbox, ca_path, Credential(secret_id, secret_key, token))


def clb_client(sandbox, ca_path, secret_id="sandbox-id", secret_key="sandbox-secret", token=None):
    """Used like bmlb_client."""
    return _api3_client(ClbClient, sandbox, ca_path, Credential(secret_id, secret_key, token))


def ssl_client(sandbox, ca_path):
    """Tencent's store of certificates, which takes no region. The SDK's own class only fixes the service and version."""
    credential = Credential("sandbox-id", "sandbox-secret")
    return _api3_client(partial(CommonClient, "ssl", "2019-12-05"), sandbox, ca_path, credential, region="")


def _api3_client(client_class, sandbox, ca_path, credential, region="ap-beijing"):
    profile = HttpProfile(endpoint=urlsplit(sandbox.url).netloc, certification=str(ca_path))
    client = client_class(credential, region, ClientProfile(httpProfile=profile))
    # Never through a proxy from the environment.
    client.request.conn.proxy = None
    client.request.conn._session.trust_env = False
    return client


class _DirectTransport(RequestsTransport):
    """The SDK's own transport would take a proxy from the environment."""

    def _send(self, req, **options):
        with requests.Session() as session:
            session.trust_env = False
            reply = session.post(req.url, data=req.data, headers=req.headers, timeout=options.get("timeout"))
        return self.convert_response(reply)


def ucloud_client(sandbox, public_key="sandbox-id", private_key="sandbox-secret"):
    """Over HTTP. `invoke(action, params)` and the methods of `ulb()` return the reply, or raise RetCodeException."""
    config = {"public_key": public_key, "private_key": private_key, "region": "cn-bj2", "base_url": sandbox.url}
    return Client(config | {"project_id": "org-demo"}, transport=_DirectTransport())
