# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the roles that a task can act as, and gets their keys from 'sts' or the instance's metadata service."""

from __future__ import annotations

import json
import os
import re
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

from ..._http.client import Params
from ..._http.credentials import Credentials, IssuedKeys, RoleCredentials, first_env
from ..._http.errors import THROTTLED, CloudError, ErrorKind, Explanation, SetupError
from ..._http.transport import Endpoint, Transport
from ..provider import Options, open_transport
from .api3_client import Product, TencentApi3Client, auxiliary_endpoint

_MAX_TOKEN_BYTES = 64 * 1024


@dataclass(frozen=True)
class Role:
    """A role to assume. 'label' is the option, variable or file that names it."""

    label: str
    arn: str
    session_name: str = ""
    external_id: str = field(default="", repr=False)
    seconds: int = 7200


class InstanceRole(NamedTuple):
    """The role of the machine that the task runs on, under whatever name if none is given."""

    label: str
    name: str = ""


@dataclass(frozen=True)
class WebIdentity:
    """A token of an identity provider, or its file, and the role that it is exchanged for."""

    label: str
    role: Role
    provider: str
    path: str = ""
    token: str = field(default="", repr=False)

    def read_token(self) -> str:
        """Read the token, as JSON (Terraform) or bare (TKE). It is not cached: the platform replaces the file."""
        if not self.path:
            return self.token.strip()
        try:
            with open(os.path.expanduser(self.path), "rb") as file:
                content = file.read(_MAX_TOKEN_BYTES + 1)
        except (OSError, ValueError) as error:
            # The path is not quoted, since the token itself may have been put there.
            cause = getattr(error, "strerror", None) or "not a path"
            raise SetupError(
                f"{self.label}: the file cannot be read ({cause}). Give its path on the host where the task runs."
            ) from None
        try:
            token = content.decode("utf-8-sig").strip()
            if token.startswith("{"):
                token = json.loads(token)["web_identity_token"].strip()
        except (ValueError, LookupError, AttributeError, RecursionError):
            token = ""
        if len(token.split()) != 1 or len(content) > _MAX_TOKEN_BYTES:
            raise SetupError(
                f"{self.label}: {self.path} holds no token. Put it there bare, or as web_identity_token in JSON."
            )
        return token


STS = Product("sts", "2018-08-13")
ASSUME, ASSUME_BY_TOKEN = "AssumeRole", "AssumeRoleWithWebIdentity"

_DEFAULT_SESSION_NAME = "l7lb.cloud"
_DEFAULT_REGION = "ap-guangzhou"
_METADATA_ENDPOINT = "http://metadata.tencentyun.com"
_METADATA_PATH = "/latest/meta-data/cam/security-credentials/"
_METADATA_SECONDS = 2

_ARN = re.compile(r"qcs::cam::uin/\d+:role\w*/\S+")
_VALID_SESSION_NAME = re.compile(r"[\w+=,.@-]{2,128}", re.ASCII)
_HEADER_SAFE = re.compile(r"[!-~]+")
_NO_SUCH_ROLE = "there is no such role. Check its ARN."
_ADVICE = {
    "InvalidParameter.OverLimit": THROTTLED,
    "InvalidParameter.OverTimeError": "the role allows no session this long. Lower TENCENTCLOUD_ASSUME_ROLE_SESSION_DURATION.",
    "InvalidParameter.WebIdentityTokenError": "the token is wrong or has expired. Get a new one, and check its provider.",
    "InvalidParameter.ParamError": "a value was rejected. Check the role's ARN, session name, external id and provider.",
    "ResourceNotFound.RoleNotFound": _NO_SUCH_ROLE,
    "InternalError.GetRoleError": _NO_SUCH_ROLE,
    "UnauthorizedOperation": (
        "this caller may not assume the role. The role must trust it, with the right role_external_id if it asks "
        "for one, and a caller with keys needs the permission sts:AssumeRole."
    ),
}


class _Sts(TencentApi3Client):
    """A client for 'sts', the service that issues a role's keys."""

    def issue(self, action: str, params: Params) -> IssuedKeys:
        try:
            fields = self._call(action, params).fields
        except CloudError as error:
            if error.code not in _ADVICE:
                raise
            advice = _ADVICE[error.code]
            explanation = Explanation(ErrorKind.BUSY if advice == THROTTLED else ErrorKind.DENIED, advice, error.name)
            raise CloudError(action, explanation, error.code, error.message, error.request_id) from None
        keys = _parse_keys(fields.get("Credentials"), fields.get("ExpiredTime"))
        if keys is None:
            raise CloudError(action, self.transport.garbled("holds no keys"))
        return keys

    def _region(self) -> str:
        # The short names of API 2.0 are unknown here, and the keys work in any region.
        return self.credentials.region if "-" in self.credentials.region else _DEFAULT_REGION


class _UnsignedSts(_Sts):
    """A client for 'sts' that does not sign, for a caller who has a token and no keys."""

    def _authorization(self, timestamp: int, body: bytes) -> str:
        return "SKIP"


def assume_role(role: Role, caller: Credentials, options: Options) -> Credentials:
    params, endpoint = _session_params(role, options), auxiliary_endpoint(STS, options, caller)
    if external_id := options.get("role_external_id") or role.external_id:
        params["ExternalId"] = external_id
        caller.secrets.add(external_id)

    def issue() -> IssuedKeys:
        with closing(open_transport(options, endpoint)) as transport:
            return _Sts(transport, options["wait_timeout"], caller, STS).issue(ASSUME, params)

    return RoleCredentials(caller, f"the role {role.arn} (from {role.label})", issue)


def web_identity_credentials(identity: WebIdentity, keyless: Credentials, options: Options) -> Credentials:
    params = _session_params(identity.role, options) | {"ProviderId": identity.provider}
    endpoint = auxiliary_endpoint(STS, options, keyless)
    identity.read_token()

    def issue() -> IssuedKeys:
        try:
            token = identity.read_token()
        except SetupError as error:
            # In the middle of a run, which must still report what it has done. The file may be back at once.
            raise CloudError(ASSUME_BY_TOKEN, Explanation(ErrorKind.NOT_SENT, str(error))) from None
        keyless.secrets.add(token)
        with closing(open_transport(options, endpoint)) as transport:
            sts = _UnsignedSts(transport, options["wait_timeout"], keyless, STS)
            return sts.issue(ASSUME_BY_TOKEN, params | {"WebIdentityToken": token})

    return RoleCredentials(keyless, f"the role {identity.role.arn} (from {identity.role.label})", issue)


def instance_credentials(role: InstanceRole, keyless: Credentials, options: Options) -> Credentials:
    url = options.get("metadata_endpoint") or first_env("L7LB_METADATA_ENDPOINT") or _METADATA_ENDPOINT
    endpoint, seconds = Endpoint.parse(url, "metadata_endpoint"), min(options["timeout"], _METADATA_SECONDS)

    def issue() -> IssuedKeys:
        # A proxy would see the keys, or answer with those of its own machine.
        transport = Transport(endpoint, seconds, options["validate_certs"], options.get("ca_path"), direct=True)
        with closing(transport):
            try:
                return _ask_metadata(transport, role.name)
            except CloudError as error:
                if error.code == 404:
                    text = f"this machine has no role{role.name and f' named {role.name}'}. Attach one to the instance."
                else:
                    text = f"it gave no keys within {seconds:g} s. Run the task on a CVM instance, or check metadata_endpoint."
                explanation = Explanation(error.kind, text, error.name)
                raise CloudError(f"the metadata service at {endpoint}", explanation, error.code) from None

    return RoleCredentials(keyless, f"the instance's role (from {role.label})", issue)


def _ask_metadata(transport: Transport, name: str) -> IssuedKeys:
    name = name or transport.get("GET", _METADATA_PATH).strip().partition("\n")[0]
    try:
        fields = json.loads(transport.get("GET", _METADATA_PATH + quote(name, safe="")))
    except (ValueError, RecursionError):
        fields = None
    succeeded = isinstance(fields, dict) and fields.get("Code") == "Success"
    keys = _parse_keys(fields, fields.get("ExpiredTime")) if succeeded else None
    if keys is None:
        raise CloudError("GET", transport.garbled("holds no keys"))
    return keys


def _session_params(role: Role, options: Options) -> Params:
    """Return the parameters that both ways to assume a role have."""
    if not _ARN.fullmatch(role.arn):
        raise SetupError(f"{role.label}: this is not a role's ARN. Write it as qcs::cam::uin/ACCOUNT:roleName/NAME.")
    name = options.get("role_session_name") or role.session_name or _DEFAULT_SESSION_NAME
    if not _VALID_SESSION_NAME.fullmatch(name):
        raise SetupError(f"the role's session name {name!a} must be 2 to 128 letters, digits or any of _+=,.@-")
    return {"RoleArn": role.arn, "RoleSessionName": name, "DurationSeconds": role.seconds}


def _parse_keys(fields: Any, expires_at: Any) -> IssuedKeys | None:
    """Return the keys in a reply, if they are whole."""
    if not isinstance(fields, dict) or not re.fullmatch(r"[0-9]{1,12}", str(expires_at)):
        return None
    parts = [fields.get(name) for name in ("TmpSecretId", "TmpSecretKey", "Token")]
    if not all(isinstance(part, str) and _HEADER_SAFE.fullmatch(part) for part in parts):
        return None
    return IssuedKeys(fields["TmpSecretId"], fields["TmpSecretKey"], fields["Token"], int(expires_at))
