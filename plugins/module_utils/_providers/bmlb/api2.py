# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls BMLB through API 2.0: its error codes, its signed forms, and the names of its actions."""

from __future__ import annotations

import base64
import hmac
import re
import secrets
import time
from collections.abc import Mapping
from typing import Any

from ..._apply.adapter import CloudTaskState
from ..._apply.steps import Call
from ..._config.values import codes_of_mask, mask_of_codes
from ..._http import errors
from ..._http.client import ApiResponse, Client, Params, flatten
from ..._http.credentials import Credentials
from ..._http.errors import CloudError, ErrorKind, Explanation
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address
from ..replies import Wire, items
from ..tencent.adapter import Field
from .adapter import VIRTUAL_MACHINE, ApiNames, BmlbAdapter
from .listener_api import BmlbListenerApi

_REFUSED, _DENIED, _BUSY, _UNKNOWN = ErrorKind.REFUSED, ErrorKind.DENIED, ErrorKind.BUSY, ErrorKind.UNKNOWN
_ACCOUNT = "the account's standing does not allow this. Check its balance and qualification in the console."

COMMON_CODES = {
    4000: Explanation(_REFUSED, errors.BAD_PARAMETER),
    4100: Explanation(_DENIED, "authentication failed. Check secret_id and secret_key."),
    4101: Explanation(_DENIED, errors.NOT_PERMITTED),
    4102: Explanation(_DENIED, errors.NOT_PERMITTED),
    4103: Explanation(_DENIED, errors.NOT_PERMITTED),
    4104: Explanation(_DENIED, "the key is unknown or disabled. Check secret_id."),
    4105: Explanation(_DENIED, errors.BAD_TOKEN),
    4106: Explanation(_DENIED, "multi-factor authentication failed. Use keys that do not need it."),
    4110: Explanation(_DENIED, errors.NOT_PERMITTED),
    4200: Explanation(ErrorKind.NOT_SENT, errors.BAD_CLOCK),
    4300: Explanation(_DENIED, "the account may not use this API, whose shutdown was announced. Try api_version: 3."),
    4400: Explanation(_BUSY, errors.THROTTLED),
    4500: Explanation(ErrorKind.NOT_SENT, errors.BAD_CLOCK),
    4600: Explanation(_DENIED, "the service takes HTTPS only. Correct endpoint."),
    5000: Explanation(_REFUSED, "the resource is gone or belongs to another account. Check region and the ids."),
    5100: Explanation(_REFUSED, "the operation failed. Look at the load balancer in the console, then run again."),
    5200: Explanation(_DENIED, _ACCOUNT),
    5300: Explanation(_DENIED, _ACCOUNT),
    5400: Explanation(_REFUSED, "only part of a batch was applied. Run again, with batch_size: 1."),
    5500: Explanation(_DENIED, _ACCOUNT),
    6000: Explanation(_UNKNOWN, errors.SERVER_FAULT),
    6100: Explanation(_DENIED, "this host does not offer the action. Check endpoint, or try api_version: 3."),
    6200: Explanation(_BUSY, "the action is down for maintenance. Run again later."),
}

_GONE = "It may just have been deleted; run again."
_MANY_DOMAINS = "the listener has too many domains. Remove one, or use another listener."
_MANY_PATHS = "the domain has too many paths. Remove one, or merge some into a regex."
_SAME_PATH = "the domain already has this path. Run again; if it persists, look for another spelling of it."
_BAD_DOMAIN = "the service does not accept this domain. Use a plain name, a wildcard, a regex or _."
_BAD_PATH = "the service does not accept this path. Use fewer special characters, or a regex."
_BAD_HEALTH_DOMAIN = "the check's domain does not match the rule's. Correct health_domain."
_PORT_TAKEN = "another listener, perhaps of layer 4, has this port. Give another."
_BAD_CERTIFICATE = "the service does not accept the certificate or its key. Try 'openssl pkey -traditional' on the key."
MODULE_CODES = {
    code: Explanation(kind, text, name)
    for code, name, kind, text in (
        (9003, "InvalidParameter", _REFUSED, errors.BAD_PARAMETER),
        (9006, "InternalError.CCDBAbnormal", _UNKNOWN, errors.SERVER_FAULT),
        (11041, "InvalidParameter.CCDBLBNotExist", _REFUSED, "no such load balancer. Check load_balancer and region."),
        (11060, "InternalError.TGWAbnormal", _UNKNOWN, errors.SERVER_FAULT),
        (12003, "IncorrectStatus.LBWrongStatus", _BUSY, errors.BUSY),
        (12013, "InvalidResource.BindCPMNumberOverLimit", _REFUSED, "the rule has too many backends. Unbind some."),
        (12014, "InvalidResource.ListenerNumberOverLimit", _REFUSED, "there are too many listeners. Remove one."),
        (14100, "InternalError.BmApiAbnormal", _UNKNOWN, errors.SERVER_FAULT),
        (28000, "InternalError.VPCAbnormal", _UNKNOWN, errors.SERVER_FAULT),
        (30011, "InvalidRs.NotExist", _REFUSED, "no such server. Check instance_id, and that it is in the same VPC."),
        (-12000, "InvalidL7Listener.NotExist", _REFUSED, f"no such layer-7 listener. {_GONE}"),
        (-12003, "InvalidForwardRule.NotExist", _REFUSED, f"no such rule. {_GONE}"),
        (-12007, "InvalidResource.ForwardDomainNumberOverLimit", _REFUSED, _MANY_DOMAINS),
        (-12008, "InvalidResource.ForwardLocationNumberOverLimit", _REFUSED, _MANY_PATHS),
        (-12010, "IncorrectStatus.ListenerWrongStatus", _BUSY, errors.BUSY),
        (-12011, "IncorrectStatus.ForwardRuleWrongStatus", _BUSY, errors.BUSY),
        (-12013, "InvalidParameter.VportIsDuplicate", _REFUSED, _PORT_TAKEN),
        (-12015, "InvalidParameter.ForwardLocationIsDuplicate", _REFUSED, _SAME_PATH),
        (-12016, "InvalidParameter.ForwardDomainNotComplianceWithRule", _REFUSED, _BAD_DOMAIN),
        (-12017, "InvalidParameter.ForwardLocationNotComplianceWithRule", _REFUSED, _BAD_PATH),
        (-12019, "InvalidParameter.httpCheckDomainNotMatch", _REFUSED, _BAD_HEALTH_DOMAIN),
        (-12020, "InvalidParameter.certNotInValidTime", _REFUSED, "the certificate is not valid now. Renew it."),
        (-12024, "InvalidVmIp.NotExist", _REFUSED, "no virtual machine has this address in the VPC. Check ip."),
        (-12025, "InvalidVmIp.AlreadyExist", _REFUSED, "this address and port are bound already. Run again."),
        (-20000, "InvalidResource.CertPlatformErr", _UNKNOWN, errors.SERVER_FAULT),
        (-20002, "InvalidParameter.InvalidCertContent", _REFUSED, _BAD_CERTIFICATE),
        (-21000, "InvalidStatus.DeviceInvalidStatus", _BUSY, "the server's state forbids this. Check that it runs."),
        (-21001, "InvalidStatus.LBInvalidStatus", _BUSY, errors.BUSY),
    )
}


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


API2_ENDPOINT = "https://bmlb.api.qcloud.com/v2/index.php"


def _spell(name: str) -> str:
    return "SSLMode" if name == "SslMode" else name[0].lower() + name[1:]


def _to_api2(fields: Wire) -> Wire:
    return {_spell(name): value for name, value in fields.items()}


def _to_api3(fields: Wire) -> Wire:
    return {"SslMode" if name == "SSLMode" else name[:1].upper() + name[1:]: value for name, value in fields.items()}


class Api2ListenerApi(BmlbListenerApi):
    """Reads and writes listeners and certificates through API 2.0."""

    def _list(self, balancer: Balancer) -> list[Wire]:
        reply = self.client.read("DescribeBmForwardListeners", {"loadBalancerId": balancer.id})
        return [_to_api3(item) for item in items(reply, "listenerSet")]

    def describe(self, listener: Listener) -> None:
        super().describe(listener)
        listener.facts["api_version"] = 2
        # This API neither shows nor takes it.
        listener.settings.pop("http2", None)

    def _certificate_detail(self, certificate_id: str) -> Wire:
        return _to_api3(self.client.read("GetBmCertDetail", {"certId": certificate_id}).get("data") or {})

    def _upload_call(self, fields: Wire) -> Call:
        return Call("UploadBmCert", _to_api2(fields))

    def _uploaded_id(self, reply: Wire) -> str:
        data = reply.get("data")
        return str(data.get("certId") or "") if isinstance(data, dict) else ""

    def _create_call(self, balancer: Balancer, fields: Wire) -> Call:
        return Call("CreateBmForwardListeners", {"loadBalancerId": balancer.id, "listeners": [_to_api2(fields)]})

    def _modify_call(self, ref: ListenerRef, fields: Wire) -> Call:
        params = {"loadBalancerId": ref.balancer.id, "listenerId": ref.id} | _to_api2(fields)
        # The vendor's pages spell it both ways here, and a mode that went unheard could end mutual TLS.
        return Call("ModifyBmForwardListener", params | {"sslMode": params.get("SSLMode")})

    def delete(self, listener: Listener) -> list[Call]:
        """Return no calls. This API cannot delete a listener, and the dialect refuses the plan."""
        return []


class BmlbApi2Adapter(BmlbAdapter):
    """Reads and writes rules through API 2.0."""

    listener_api_class = Api2ListenerApi
    names = ApiNames(
        balancers="DescribeBmLoadBalancers",
        listener_info="DescribeBmForwardListenerInfo",
        rules="DescribeBmForwardRules",
        create="CreateBmForwardRules",
        modify="ModifyBmForwardLocation",
        delete="DeleteBmForwardRules",
        delete_domains="DeleteBmForwardDomains",
        reweight="ModifyBmLocationBackendWeight",
        with_backends="ifGetRsInfo",
        written_rules="rules",
        locations="locations",
        backends="rsList",
        backend_port="rsPort",
        codes=Field("health_codes", "HttpCode", lambda mask: codes_of_mask(int(mask)), mask_of_codes),
    )

    def spell(self, name: str) -> str:
        return _spell(name)

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        listeners = super()._read(refs)
        for listener in listeners:
            listener.facts["api_version"] = 2
        return listeners

    def _binding_call(self, at: Wire, bind_type: int, backends: list[tuple[Address, int | None]]) -> Call:
        verb = "Unbind" if backends[0][1] is None else "Bind"
        noun, name, host = ("BmLocationInstances", "backends", "instanceId")
        if bind_type == VIRTUAL_MACHINE:
            noun, name, host = ("BmL7LocationVmIp", "vmList", "vmIp")
        entries = [{host: address.host, "port": address.port, "weight": weight} for address, weight in backends]
        return Call(verb + noun, at | {name: entries})

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        data = self.client.read("DescribeBmLoadBalancersTaskResult", {"requestId": task_id}).get("data")
        return self._cloud_task_state(data.get("status") if isinstance(data, dict) else None), ""
