# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects to BMLB through one of its two APIs."""

from __future__ import annotations

from ..._apply.adapter import Adapter
from ..._http.credentials import Credentials
from ..._http.errors import SetupError
from ..._http.transport import Endpoint
from ..provider import Options, Provider, given_endpoint, open_transport
from ..tencent.api3_client import API2_PATH, TencentApi3Client, main_endpoint
from ..tencent.credentials import TENCENT_OPTIONS, tencent_credentials
from .api2 import API2_ENDPOINT, BmlbApi2Adapter, TencentApi2Client
from .api3 import PRODUCT, BmlbApi3Adapter
from .dialect import BMLB

_OPTIONS = TENCENT_OPTIONS | {"api_version": {"type": "int", "choices": [2, 3]}}


def _connect(options: Options, credentials: Credentials) -> Adapter:
    endpoint = given_endpoint(options)
    looks_legacy = endpoint is not None and endpoint.path.endswith(API2_PATH)
    if (options.get("api_version") or (2 if looks_legacy else 3)) == 2:
        endpoint = endpoint or Endpoint.parse(API2_ENDPOINT)
        transport = open_transport(options, endpoint._replace(path=API2_PATH) if endpoint.path == "/" else endpoint)
        return BmlbApi2Adapter(TencentApi2Client(transport, options["wait_timeout"], credentials))
    if looks_legacy:
        raise SetupError(f"api_version is 3, but endpoint ends in {API2_PATH}, which is API 2.0. Change one of them.")
    transport = open_transport(options, main_endpoint(PRODUCT, options, credentials))
    return BmlbApi3Adapter(TencentApi3Client(transport, options["wait_timeout"], credentials, PRODUCT))


PROVIDER = Provider(BMLB, _OPTIONS, tencent_credentials, _connect)
