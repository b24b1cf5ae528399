# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud's API gateway: flat parameters, signed with a plain SHA-1."""

from __future__ import annotations

import hashlib
import hmac
from collections.abc import Mapping

from ..keys import KEYS, Key
from ..plugin import Call
from ..refusals import Refused, Spelling
from ..wire import Fields, Request, nest

API = "ucloud"
COMMON = ("Action", "Region", "PublicKey", "Signature", "SecurityToken")


class Ucloud:
    """Takes any call to /, so it must be the last front."""

    textual = True
    request_id_header = "X-UCLOUD-REQUEST-UUID"
    spellings: Mapping[str, Spelling] = {
        "internal_error": Spelling("130"),
        "throttled": Spelling("153"),
        "busy": Spelling("153"),
        "missing_action": Spelling("160"),
        "unknown_action": Spelling("161"),
        "missing_signature": Spelling("170"),
        "bad_signature": Spelling("171"),
        "unknown_key": Spelling("172"),
        "bad_token": Spelling("174"),
        "missing_parameter": Spelling("220"),
        "invalid_parameter": Spelling("230"),
        "unknown_parameter": Spelling("230"),
        "read_only": Spelling("299"),
    }

    def __init__(self, keys: Mapping[str, Key] = KEYS) -> None:
        self._keys = keys

    def claims(self, request: Request) -> bool:
        return request.path == "/" and (request.method == "POST" or (request.method == "GET" and bool(request.query)))

    def decode(self, request: Request) -> Call:
        flat = request.form()
        return Call(
            API,
            flat.get("Action", ""),
            nest({name: flat[name] for name in flat if name not in COMMON}),
            flat.get("Region", ""),
        )

    def verify(self, request: Request) -> Key:
        flat = request.form()
        if not flat.get("Action"):
            raise Refused("missing_action", "Missing Action")
        signature = flat.pop("Signature", "")
        if not signature:
            raise Refused("missing_signature", "Missing Signature")
        key = self._keys.get(flat.get("PublicKey", ""))
        if key is None:
            raise Refused("unknown_key", "User Not Exists; the sandbox takes only its own keys, such as sandbox-id")
        text = "".join(name + flat[name] for name in sorted(flat)) + key.secret
        if not hmac.compare_digest(hashlib.sha1(text.encode()).hexdigest().encode(), signature.encode()):
            raise Refused("bad_signature", "Signature VerifyAC Error")
        if flat.get("SecurityToken", "") != key.token:
            raise Refused("bad_token", "Token Not Exists")
        if not flat.get("Region"):
            raise Refused("missing_parameter", "Missing params [Region]")
        return key

    def success(self, call: Call, fields: Fields) -> Fields:
        return {"Action": f"{call.action}Response", "RetCode": 0, **fields}

    def failure(self, call: Call, spelling: Spelling, refusal: Refused) -> Fields:
        code = int(spelling.code)
        # The gateway's own errors, below 200, name no action.
        action = {"Action": f"{call.action}Response"} if code >= 200 else {}
        return {**action, "RetCode": code, "Message": refusal.message}
