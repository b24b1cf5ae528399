# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls Tencent's API 2.0, which takes signed forms and gives numeric error codes."""

from __future__ import annotations

import base64
import hmac
import re
import secrets
import time
from collections.abc import Mapping
from typing import Any

from ..._http import errors
from ..._http.client import ApiResponse, Client, Params, flatten
from ..._http.credentials import Credentials
from ..._http.errors import CloudError, ErrorKind, Explanation
from .api2 import COMMON_CODES, MODULE_CODES

_MODULE_CODE = re.compile(r"\s*\((-{0,2})(\d{1,9})\)")


def sign(method: str, host: str, path: str, form: Mapping[str, str], secret: str) -> str:
    """Return the signature of a form."""
    pairs = sorted((name.replace("_", "."), value) for name, value in form.items())
    text = f"{method}{host}{path}?" + "&".join(f"{name}={value}" for name, value in pairs)
    digest = "sha256" if form.get("SignatureMethod") == "HmacSHA256" else "sha1"
    return base64.b64encode(hmac.digest(secret.encode(), text.encode(), digest)).decode()


class TencentApi2Client(Client):
    """A client for API 2.0."""

    expired_key_codes = (4104, 4105)

    def _exchange(self, action: str, params: Params) -> ApiResponse:
        keys, endpoint = self.credentials, self.transport.endpoint
        # No SignatureMethod, so SHA-1: the only one that the bare-metal service documents.
        common = {
            "Action": action,
            "Region": keys.region,
            "Timestamp": int(time.time()),
            "Nonce": secrets.randbelow(2**63 - 1) + 1,
            "SecretId": keys.key_id,
            "Token": keys.token or None,
        }
        form = dict(flatten(params | common))
        form["Signature"] = sign("POST", endpoint.host, endpoint.path, form, keys.secret)
        body = self.transport.post_form(action, form).body
        if not re.fullmatch(r"-?\d{1,9}", str(body.get("code"))):
            raise CloudError(action, self.transport.garbled("is not one of API 2.0"))
        if int(body["code"]):
            raise _decode_error(action, body, keys)
        return ApiResponse(body, str(body.get("requestId") or ""))


def _decode_error(action: str, body: dict[str, Any], keys: Credentials) -> CloudError:
    """Decode an error reply. Its outer code is general; the cause is in brackets before the message, or in codeDesc."""
    common, said, described = int(body["code"]), str(body.get("message") or ""), str(body.get("codeDesc") or "").strip()
    if inner := _MODULE_CODE.match(said):
        code = int(inner[1][:1] + inner[2])
    else:
        code = next((n for n, known in MODULE_CODES.items() if described in (known.name, str(n))), common)
    explanation = MODULE_CODES.get(code) or COMMON_CODES.get(common) or Explanation(ErrorKind.REFUSED, errors.UNLISTED)
    explanation = explanation._replace(name=explanation.name or described or "Unlisted")
    return CloudError(action, explanation, code, keys.hide_in(said), str(body.get("requestId") or ""))
