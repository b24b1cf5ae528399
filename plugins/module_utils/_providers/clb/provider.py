# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects to CLB and to its store of certificates."""

from __future__ import annotations

from ..._apply.adapter import Adapter
from ..._http.credentials import Credentials
from ..provider import Options, Provider, open_transport
from ..tencent.api3_client import Product, TencentApi3Client, auxiliary_endpoint, main_endpoint
from ..tencent.certificate_store import SSL, CertificateStore
from ..tencent.credentials import TENCENT_OPTIONS, tencent_credentials
from .adapter import ClbAdapter
from .dialect import CLB

_PRODUCT = Product("clb", "2018-03-17")


def _connect(options: Options, credentials: Credentials) -> Adapter:
    endpoint = main_endpoint(_PRODUCT, options, credentials)
    transport, seconds = open_transport(options, endpoint), options["wait_timeout"]
    of_store = auxiliary_endpoint(SSL, options, credentials, endpoint)
    store_transport = transport if of_store == endpoint else open_transport(options, of_store)
    store = CertificateStore(TencentApi3Client(store_transport, seconds, credentials, SSL))
    return ClbAdapter(TencentApi3Client(transport, seconds, credentials, _PRODUCT), store)


PROVIDER = Provider(CLB, TENCENT_OPTIONS, tencent_credentials, _connect)
