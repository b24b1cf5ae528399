# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent's roles: the service 'sts' and an instance's metadata service, which both issue keys that expire."""

from __future__ import annotations

import json
import re
import secrets
import time

from ..fronts.tencent_api3 import api_name
from ..keys import KEYS, Key
from ..plugin import Action, Api, Context
from ..refusals import Refused, Spelling
from ..wire import Fields, Reply

STS = api_name("sts", "2018-08-13")
METADATA_PATH = "/latest/meta-data/cam/security-credentials/"
# Parameters that are kept out of the log.
SECRET_PARAMETERS = ("WebIdentityToken", "ExternalId")

INSTANCE_ROLE, READ_ONLY_ROLE, PARTNER_ROLE = "sandbox-instance-role", "sandbox-readonly-role", "sandbox-partner-role"
ROLES = ("sandbox-role", READ_ONLY_ROLE, PARTNER_ROLE)
EXTERNAL_ID = "sandbox-external-id"
WEB_TOKEN_PREFIX = "sandbox-web-token"
USUAL_SECONDS, MOST_SECONDS = 7200, 43200
SESSION: Fields = {"RoleArn*": str, "RoleSessionName*": str, "DurationSeconds": int}


class Roles:
    """Knows every key, the issued ones too."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.keys = dict(KEYS)
        actions = {
            "AssumeRole": Action({**SESSION, "ExternalId": str}, self._assume),
            "AssumeRoleWithWebIdentity": Action(
                {**SESSION, "ProviderId*": str, "WebIdentityToken*": str}, self._assume_by_token
            ),
        }
        self.api = Api(actions, {"throttled": Spelling("InvalidParameter.OverLimit")})

    def metadata(self, name: str) -> Reply:
        """Without a name, the name of the instance's role. With it, the role's keys."""
        if self._context.options["instance_role"] == "missing" or name not in ("", INSTANCE_ROLE):
            return Reply(b"Not Found", 404, "text/plain")
        if not name:
            return Reply(INSTANCE_ROLE.encode(), 200, "text/plain")
        issued = self._issue(INSTANCE_ROLE, USUAL_SECONDS)
        keys = issued.pop("Credentials")
        return Reply(json.dumps({**keys, **issued, "Code": "Success"}).encode(), 200, "text/plain")

    def _assume(self, params: Fields) -> Fields:
        role = _role(params)
        if role == PARTNER_ROLE and params.get("ExternalId") != EXTERNAL_ID:
            raise Refused("UnauthorizedOperation", f"the external id {params.get('ExternalId')} is not the role's")
        return self._issue(role, params.get("DurationSeconds", USUAL_SECONDS))

    def _assume_by_token(self, params: Fields) -> Fields:
        role, token = _role(params), params["WebIdentityToken"]
        if not re.fullmatch(rf"{WEB_TOKEN_PREFIX}\S*", token):
            # Quoted, as a careless service might.
            raise Refused("InvalidParameter.WebIdentityTokenError", f"the token {token} is not valid")
        if role == PARTNER_ROLE:
            raise Refused("UnauthorizedOperation", "the role does not trust this provider")
        return self._issue(role, params.get("DurationSeconds", USUAL_SECONDS))

    def _issue(self, role: str, asked_seconds: int) -> Fields:
        options = self._context.options
        stated = min(asked_seconds, options["key_seconds"])
        actual = stated / 10 if options["key_expiry"] == "early" else stated
        key_id, secret, token = (f"sandbox-issued-{part}-{secrets.token_hex(8)}" for part in ("id", "secret", "token"))
        self.keys[key_id] = Key(secret, token, role != READ_ONLY_ROLE, role, self._context.clock() + actual)
        end = int(time.time()) + stated
        return {
            "Credentials": {"TmpSecretId": key_id, "TmpSecretKey": secret, "Token": token},
            "ExpiredTime": end,
            "Expiration": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(end)),
        }


def _role(params: Fields) -> str:
    """The name of the role that a well-formed request asks for."""
    arn = re.fullmatch(r"qcs::cam::uin/[0-9]+:role(?:Name)?/(.+)", params["RoleArn"])
    if not arn or not re.fullmatch(r"[\w+=,.@-]{2,128}", params["RoleSessionName"], re.ASCII):
        raise Refused("InvalidParameter.ParamError", "RoleArn or RoleSessionName is malformed")
    if not 0 < params.get("DurationSeconds", USUAL_SECONDS) <= MOST_SECONDS:
        raise Refused("InvalidParameter.OverTimeError", f"DurationSeconds is at most {MOST_SECONDS}")
    if arn[1] not in ROLES:
        raise Refused("ResourceNotFound.RoleNotFound", f"no such role; the sandbox has {', '.join(ROLES)}")
    return arn[1]
