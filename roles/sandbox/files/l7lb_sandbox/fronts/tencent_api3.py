# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent Cloud API 3.0: JSON bodies, signed with TC3-HMAC-SHA256."""

from __future__ import annotations

import hashlib
import hmac
import json
import re
import time
import uuid
from collections.abc import Callable, Mapping

from ..keys import KEYS, Key
from ..plugin import Call
from ..refusals import Refused, Spelling
from ..wire import Fields, Request

MAX_SKEW_SECONDS = 300
WITHOUT_REGIONS = ("ssl",)
# The one action that is sent unsigned. Its token stands in for keys.
UNSIGNED_SERVICE, UNSIGNED_ACTION = "sts", "AssumeRoleWithWebIdentity"
AUTHORIZATION = re.compile(
    r"TC3-HMAC-SHA256 Credential=(?P<id>[^/]+)/(?P<scope>(?P<date>[^/]+)/(?P<service>[^/]+)/tc3_request), ?"
    r"SignedHeaders=(?P<names>[a-z0-9;-]+), ?Signature=(?P<signature>[0-9a-f]{64})"
)


def api_name(service: str, version: str) -> str:
    """The key under which a service offers an API through this front."""
    return f"tencent-3.0/{service}/{version}"


class TencentApi3:
    """Takes what has the header X-TC-Action. The signature's scope names the service."""

    textual = False
    request_id_header = ""
    spellings: Mapping[str, Spelling] = {
        "invalid_parameter": Spelling("InvalidParameter"),
        "missing_parameter": Spelling("MissingParameter"),
        "unknown_parameter": Spelling("UnknownParameter"),
        "bad_authorization": Spelling("AuthFailure.InvalidAuthorization"),
        "bad_signature": Spelling("AuthFailure.SignatureFailure"),
        "read_only": Spelling("AuthFailure.UnauthorizedOperation"),
        "unknown_key": Spelling("AuthFailure.SecretIdNotFound"),
        "bad_token": Spelling("AuthFailure.TokenFailure"),
        "expired": Spelling("AuthFailure.SignatureExpire"),
        "throttled": Spelling("RequestLimitExceeded"),
        "busy": Spelling("ResourceInUse"),
        "partial": Spelling("FailedOperation"),
        "internal_error": Spelling("InternalError"),
        "unknown_action": Spelling("InvalidAction"),
    }

    def __init__(self, keys: Mapping[str, Key] = KEYS, now: Callable[[], float] = time.time) -> None:
        self._keys = keys
        self._now = now

    def claims(self, request: Request) -> bool:
        return (request.method, request.path) == ("POST", "/") and "x-tc-action" in request.headers

    def decode(self, request: Request) -> Call:
        headers = request.headers
        credential = AUTHORIZATION.fullmatch(headers.get("authorization", ""))
        unsigned = UNSIGNED_SERVICE if headers["x-tc-action"] == UNSIGNED_ACTION else ""
        api = api_name(credential["service"] if credential else unsigned, headers.get("x-tc-version", ""))
        return Call(api, headers["x-tc-action"], _parameters(request) or {}, headers.get("x-tc-region", ""))

    def verify(self, request: Request) -> Key:
        headers = request.headers
        if headers.get("x-tc-action") == UNSIGNED_ACTION:
            return _verify_unsigned(request)
        credential = AUTHORIZATION.fullmatch(headers.get("authorization", ""))
        if not credential or not {"content-type", "host"} <= set(credential["names"].split(";")):
            raise Refused("bad_authorization", "Authorization must be TC3-HMAC-SHA256 over content-type and host")
        _check_headers(headers, credential["service"])
        timestamp = int(headers["x-tc-timestamp"])
        key = self._keys.get(credential["id"])
        if key is None:
            raise Refused("unknown_key", "no such SecretId; the sandbox takes only its own keys, such as sandbox-id")
        if abs(self._now() - timestamp) > MAX_SKEW_SECONDS:
            raise Refused("expired", "the timestamp is more than five minutes off")
        if credential["date"] != time.strftime("%Y-%m-%d", time.gmtime(timestamp)):
            raise Refused("bad_signature", "the date in the credential scope is not the timestamp's UTC date")
        if not hmac.compare_digest(_signature(request, credential, key), credential["signature"]):
            raise Refused("bad_signature", "the signature does not match")
        if headers.get("x-tc-token", "") != key.token:
            raise Refused("bad_token", "the token does not belong to this key")
        if request.media_type != "application/json" or _parameters(request) is None:
            raise Refused("invalid_parameter", "the body must be a JSON object, sent as application/json")
        return key

    def success(self, call: Call, fields: Fields) -> Fields:
        return {"Response": {"RequestId": str(uuid.uuid4()), **fields}}

    def failure(self, call: Call, spelling: Spelling, refusal: Refused) -> Fields:
        return self.success(call, {"Error": {"Code": spelling.code, "Message": refusal.message + spelling.remark}})


def _check_headers(headers: Mapping[str, str], service: str) -> None:
    region = () if service in WITHOUT_REGIONS else ("X-TC-Region",)
    for name in ("X-TC-Version", "X-TC-Timestamp", *region):
        if not headers.get(name.lower()):
            raise Refused("missing_parameter", f"the header {name} is required")
    if not re.fullmatch(r"[0-9]{1,11}", headers["x-tc-timestamp"]):
        raise Refused("invalid_parameter", "X-TC-Timestamp must be Unix seconds")
    if service == "sts" and "-" not in headers["x-tc-region"]:
        raise Refused("UnsupportedRegion", "sts knows only the long names of regions")


def _verify_unsigned(request: Request) -> Key:
    if request.headers.get("authorization") != "SKIP" or "x-tc-token" in request.headers:
        raise Refused("bad_authorization", f"{UNSIGNED_ACTION} takes 'Authorization: SKIP', and no X-TC-Token")
    _check_headers(request.headers, UNSIGNED_SERVICE)
    return Key("", may_write=False)


def _parameters(request: Request) -> Fields | None:
    try:
        body = json.loads(request.body)
    except ValueError:
        return None
    return body if isinstance(body, dict) else None


def _signature(request: Request, credential: re.Match[str], key: Key) -> str:
    names = sorted(credential["names"].split(";"))
    signed_headers = "".join(f"{name}:{request.headers.get(name, '').strip().lower()}\n" for name in names)
    canonical = "\n".join(["POST", "/", "", signed_headers, ";".join(names), hashlib.sha256(request.body).hexdigest()])
    fingerprint = hashlib.sha256(canonical.encode()).hexdigest()
    text = "\n".join(["TC3-HMAC-SHA256", request.headers["x-tc-timestamp"], credential["scope"], fingerprint])
    secret = f"TC3{key.secret}".encode()
    for message in (credential["date"], credential["service"], "tc3_request", text):
        secret = hmac.digest(secret, message.encode(), "sha256")
    return secret.hex()
