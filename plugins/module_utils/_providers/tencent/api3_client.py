# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls Tencent's API 3.0, which takes JSON signed with TC3-HMAC-SHA256."""

from __future__ import annotations

import hashlib
import hmac
import json
import time
from typing import NamedTuple

from ..._http.client import ApiResponse, Client, Params
from ..._http.credentials import Credentials
from ..._http.errors import CloudError
from ..._http.transport import Transport
from .api3_codes import explain_code

_ALGORITHM = "TC3-HMAC-SHA256"
_CONTENT_TYPE = "application/json"
_SIGNED_HEADERS = "content-type;host"


class Product(NamedTuple):
    """A service of API 3.0, and the version in which it is called."""

    service: str
    version: str
    has_regions: bool = True


def authorization(service: str, host: str, timestamp: int, body: bytes, key_id: str, secret: str) -> str:
    """Return the Authorization header that signs a request."""
    date = time.strftime("%Y-%m-%d", time.gmtime(timestamp))
    scope = f"{date}/{service}/tc3_request"
    headers = f"content-type:{_CONTENT_TYPE}\nhost:{host}\n"
    canonical = f"POST\n/\n\n{headers}\n{_SIGNED_HEADERS}\n{hashlib.sha256(body).hexdigest()}"
    text = f"{_ALGORITHM}\n{timestamp}\n{scope}\n{hashlib.sha256(canonical.encode()).hexdigest()}"
    key = f"TC3{secret}".encode()
    for message in (date, service, "tc3_request", text):
        key = hmac.digest(key, message.encode(), "sha256")
    return f"{_ALGORITHM} Credential={key_id}/{scope}, SignedHeaders={_SIGNED_HEADERS}, Signature={key.hex()}"


class TencentApi3Client(Client):
    """A client for one product of API 3.0."""

    expired_key_codes = ("AuthFailure.TokenFailure", "AuthFailure.SecretIdNotFound")

    def __init__(self, transport: Transport, wait_timeout: float, credentials: Credentials, product: Product) -> None:
        super().__init__(transport, wait_timeout, credentials)
        self._product = product

    def _exchange(self, action: str, params: Params) -> ApiResponse:
        keys = self.credentials
        body, timestamp = json.dumps(params).encode(), int(time.time())
        headers = {
            "Authorization": self._authorization(timestamp, body),
            "Content-Type": _CONTENT_TYPE,
            "X-TC-Action": action,
            "X-TC-Version": self._product.version,
            "X-TC-Timestamp": str(timestamp),
            "X-TC-Language": "en-US",
        }
        if self._product.has_regions:
            headers["X-TC-Region"] = self._region()
        if keys.token:
            headers["X-TC-Token"] = keys.token
        response = self.transport.post(action, body, headers).body.get("Response")
        if not isinstance(response, dict) or not isinstance(error := response.get("Error") or {}, dict):
            raise CloudError(action, self.transport.garbled("is not one of API 3.0"))
        request_id = str(response.get("RequestId") or "")
        if error:
            code, said = str(error.get("Code")), str(error.get("Message") or "")
            raise CloudError(action, explain_code(code, said), code, keys.hide_in(said), request_id)
        return ApiResponse(response, request_id)

    def _region(self) -> str:
        return self.credentials.region

    def _authorization(self, timestamp: int, body: bytes) -> str:
        keys, host = self.credentials, self.transport.endpoint.host
        return authorization(self._product.service, host, timestamp, body, keys.key_id, keys.secret)
