# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent Cloud API 2.0: flat parameters, signed with HMAC-SHA1 or HMAC-SHA256."""

from __future__ import annotations

import base64
import hmac
import re
import time
from collections.abc import Callable, Mapping

from ..keys import KEYS, Key
from ..plugin import Call
from ..refusals import Refused, Spelling
from ..wire import Fields, Request, nest

PATH = "/v2/index.php"
API = "tencent-2.0"
MAX_SKEW_SECONDS = 300
REQUIRED = ("Action", "Region", "Timestamp", "Nonce", "SecretId", "Signature")
COMMON = (*REQUIRED, "SignatureMethod", "Token", "RequestClient")


class TencentApi2:
    """Takes what is sent to PATH, and each nonce only once."""

    textual = True
    request_id_header = ""
    spellings: Mapping[str, Spelling] = {
        "invalid_parameter": Spelling("4000", "InvalidParameter"),
        "missing_parameter": Spelling("4000", "InvalidParameter"),
        "unknown_parameter": Spelling("4000", "InvalidParameter"),
        "bad_signature": Spelling("4100", "AuthFailure"),
        "read_only": Spelling("4102", "UnauthorizedOperation"),
        "unknown_key": Spelling("4104", "AuthFailure"),
        "bad_token": Spelling("4105", "AuthFailure"),
        "expired": Spelling("4200", "RequestExpired"),
        "throttled": Spelling("4400", "RequestLimitExceeded"),
        "replayed": Spelling("4500", "ReplayAttack"),
        "busy": Spelling("5100", "ResourceOpFailed"),
        "partial": Spelling("5400", "PartialSuccess"),
        "internal_error": Spelling("6000", "InternalError"),
        "unknown_action": Spelling("6100", "InvalidAction"),
    }

    def __init__(self, keys: Mapping[str, Key] = KEYS, now: Callable[[], float] = time.time) -> None:
        self._keys = keys
        self._now = now
        self._used_nonces: set[tuple[str, str, str]] = set()

    def claims(self, request: Request) -> bool:
        return request.path == PATH and request.method in ("GET", "POST")

    def decode(self, request: Request) -> Call:
        flat = _parameters(request)
        return Call(
            API,
            flat.get("Action", ""),
            nest({name: flat[name] for name in flat if name not in COMMON}),
            flat.get("Region", ""),
        )

    def verify(self, request: Request) -> Key:
        flat = _parameters(request)
        for name in REQUIRED:
            if not flat.get(name):
                raise Refused("missing_parameter", f"{name} is required")
        for name in ("Timestamp", "Nonce"):
            if not re.fullmatch(r"[1-9][0-9]{0,19}", flat[name]):
                raise Refused("invalid_parameter", f"{name} must be a positive integer")
        key = self._keys.get(flat["SecretId"])
        if key is None:
            raise Refused("unknown_key", "no such SecretId; the sandbox takes only its own keys, such as sandbox-id")
        signature = flat.pop("Signature")
        pairs = "&".join(f"{name}={flat[name]}" for name in sorted(flat))
        text = f"{request.method}{request.headers.get('host', '')}{PATH}?{pairs}"
        digest = "sha256" if flat.get("SignatureMethod") == "HmacSHA256" else "sha1"
        expected = base64.b64encode(hmac.digest(key.secret.encode(), text.encode(), digest))
        if not hmac.compare_digest(expected, signature.encode()):
            raise Refused("bad_signature", "the signature does not match")
        if flat.get("Token", "") != key.token:
            raise Refused("bad_token", "the token does not belong to this key")
        if abs(self._now() - int(flat["Timestamp"])) > MAX_SKEW_SECONDS:
            raise Refused("expired", "the timestamp is more than five minutes off")
        nonce = (flat["SecretId"], flat["Timestamp"], flat["Nonce"])
        if nonce in self._used_nonces:
            raise Refused("replayed", "this nonce has been used")
        self._used_nonces.add(nonce)
        return key

    def success(self, call: Call, fields: Fields) -> Fields:
        return {"code": 0, "message": "", "codeDesc": "Success", **fields}

    def failure(self, call: Call, spelling: Spelling, refusal: Refused) -> Fields:
        message = f"({spelling.code}){refusal.message}" if spelling.outer_code else refusal.message
        return {"code": spelling.outer_code or int(spelling.code), "message": message, "codeDesc": spelling.name}


def _parameters(request: Request) -> dict[str, str]:
    return {name.replace("_", "."): value for name, value in request.form().items()}
