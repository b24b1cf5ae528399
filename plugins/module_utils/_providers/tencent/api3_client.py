# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls Tencent's API 3.0: chooses each service's host, signs the requests, and explains the error codes."""

from __future__ import annotations

import hashlib
import hmac
import json
import re
import time
from typing import NamedTuple

from ..._http import errors
from ..._http.client import ApiResponse, Client, Params
from ..._http.credentials import Credentials
from ..._http.errors import CloudError, ErrorKind, Explanation
from ..._http.transport import Endpoint, Transport
from ..provider import Options, given_endpoint

_REFUSED, _DENIED = ErrorKind.REFUSED, ErrorKind.DENIED
_IN_USE = "the resource is in use or not ready. Run again when other changes have ended, or raise wait_timeout."
_MALFORMED = "the service did not understand the call. Check endpoint; if that is right, report it as a bug."
_NOT_OFFERED = "the service does not offer this here, or no longer does. Check endpoint and region."
_UNKNOWN_KEY = "the key is unknown or disabled. Check secret_id."
_ABNORMAL = "the load balancer is in an abnormal state. Look at it in the console."
_DUPLICATE = "a value is there twice. List a host by its id or its address, not both."
_CALLER = "calls from this host's address are not allowed. Change the key's address rules, or call from elsewhere."
_KEY_MISFIT = "the store says that the key does not fit. If it does, give it as BEGIN RSA or BEGIN EC PRIVATE KEY."
_BAD_PEM = "the store cannot use this certificate. Check the chain; if the key is in PKCS#8, try its RSA or EC form."

# A code that is not listed has the meaning of its family: the part before the dot.
CODES = {
    "AuthFailure": (_DENIED, "authentication failed. Check secret_id and secret_key."),
    "AuthFailure.InvalidAuthorization": (_DENIED, "the signature's header was changed on the way. Check any proxy."),
    "AuthFailure.InvalidSecretId": (_DENIED, _UNKNOWN_KEY),
    "AuthFailure.MFAFailure": (_DENIED, "multi-factor authentication failed. Use keys that do not need it."),
    "AuthFailure.SecretIdNotFound": (_DENIED, _UNKNOWN_KEY),
    "AuthFailure.SignatureExpire": (_DENIED, errors.BAD_CLOCK),
    "AuthFailure.SignatureFailure": (_DENIED, "the signature was rejected. Check secret_key."),
    "AuthFailure.TokenFailure": (_DENIED, errors.BAD_TOKEN),
    "AuthFailure.UnauthorizedOperation": (_DENIED, errors.NOT_PERMITTED),
    "UnauthorizedOperation": (_DENIED, errors.NOT_PERMITTED),
    "IpInBlacklist": (_DENIED, _CALLER),
    "IpNotInWhitelist": (_DENIED, _CALLER),
    "RequestLimitExceeded": (ErrorKind.BUSY, errors.THROTTLED),
    "ResourceInUse": (ErrorKind.IN_USE, _IN_USE),
    "ResourceUnavailable": (ErrorKind.IN_USE, _IN_USE),
    "InternalError": (ErrorKind.UNKNOWN, errors.SERVER_FAULT),
    "ServiceUnavailable": (ErrorKind.UNKNOWN, errors.SERVER_FAULT),
    "ResponseSizeLimitExceeded": (ErrorKind.UNKNOWN, "the reply is too large. Spread the rules over more balancers."),
    "FailedOperation": (_REFUSED, "the operation failed. Look at the load balancer in the console, then run again."),
    "InvalidParameter": (_REFUSED, errors.BAD_PARAMETER),
    "InvalidParameterValue": (_REFUSED, errors.BAD_PARAMETER),
    "MissingParameter": (_REFUSED, _MALFORMED),
    "UnknownParameter": (_REFUSED, _MALFORMED),
    "InvalidRequest": (_REFUSED, _MALFORMED),
    "DryRunOperation": (_REFUSED, _MALFORMED),
    "RequestSizeLimitExceeded": (_REFUSED, "the call is too large. Lower batch_size."),
    "LimitExceeded": (_REFUSED, "a quota is used up. Remove what is not needed, or ask the vendor to raise it."),
    "ResourceInsufficient": (_REFUSED, "the service lacks capacity. Run again later, or ask the vendor."),
    "ResourceNotFound": (_REFUSED, "the balancer, listener, rule or host does not exist. Check region and the ids."),
    "InvalidAction": (_DENIED, _NOT_OFFERED),
    "ActionOffline": (_DENIED, _NOT_OFFERED),
    "NoSuchProduct": (_DENIED, _NOT_OFFERED),
    "NoSuchVersion": (_DENIED, _NOT_OFFERED),
    "UnsupportedOperation": (_DENIED, _NOT_OFFERED),
    "UnsupportedProtocol": (_DENIED, "the service takes HTTPS only. Correct endpoint."),
    "UnsupportedRegion": (_DENIED, "the service is not in this region. Give a long name, such as ap-guangzhou."),
    "FailedOperation.ResourceInOperating": (ErrorKind.BUSY, errors.BUSY),
    "FailedOperation.ResourceInCloning": (ErrorKind.BUSY, errors.BUSY),
    "FailedOperation.InvalidLBStatus": (_REFUSED, _ABNORMAL),
    "InvalidParameter.LBIdNotFound": (_REFUSED, "no such load balancer. Check load_balancer and region."),
    "InvalidParameter.ListenerIdNotFound": (_REFUSED, "no such listener. It may just have been deleted; run again."),
    "InvalidParameter.LocationNotFound": (_REFUSED, "no such rule. It may just have been deleted; run again."),
    "InvalidParameter.RegionNotFound": (_DENIED, "no such region. Give a long name, such as ap-guangzhou."),
    "InvalidParameter.RewriteAlreadyExist": (
        _REFUSED,
        "the rule, or by an automatic redirect its domain, redirects already. Look in the console.",
    ),
    "InvalidParameter.SomeRewriteNotFound": (_REFUSED, "no such redirect. It may just have been removed; run again."),
    "InvalidParameterValue.Duplicate": (_REFUSED, _DUPLICATE),
    "InvalidParameterValue.Length": (_REFUSED, "a value is too long. Shorten it."),
    "InvalidParameter.PortCheckFailed": (_REFUSED, "the port is taken or reserved. Give another."),
}
# Those of the service that stores certificates.
STORE_CODES = {
    "LimitExceeded.RateLimitExceeded": (ErrorKind.BUSY, errors.THROTTLED),
    "FailedOperation.CertificateNotFound": (_REFUSED, "no such certificate. Check its id."),
    "FailedOperation.CertificateMismatch": (_REFUSED, _KEY_MISFIT),
    "FailedOperation.CertificateMatchError": (_REFUSED, _KEY_MISFIT),
    "InvalidParameter.MissMatchPrivateKey": (_REFUSED, _KEY_MISFIT),
    "FailedOperation.CertificateParseError": (_REFUSED, _BAD_PEM),
    "FailedOperation.CertificateChainError": (_REFUSED, _BAD_PEM),
    "FailedOperation.CertificateInvalid": (_REFUSED, _BAD_PEM),
    "FailedOperation.CertificateCaError": (_REFUSED, "the store does not take this for a CA. Check client_ca."),
    "FailedOperation.CertificateExists": (_REFUSED, "the store has this certificate already. Give its id."),
    "FailedOperation.AuthError": (_DENIED, errors.NOT_PERMITTED),
    "FailedOperation.CAMAuthorizedFail": (_DENIED, errors.NOT_PERMITTED),
    "FailedOperation.NoProjectPermission": (_DENIED, errors.NOT_PERMITTED),
    "FailedOperation.NoRealNameAuth": (_DENIED, "the store needs a verified account. Verify it in the console."),
}

# CLB may say "busy" in its message alone, under any code. Even under InternalError, the call was then not carried out.
_BUSY_PHRASES = (
    "is not in normal desState",
    "Your task is working",
    "is not in normal status",
    "desState is abnormal",
    "des status abnormal",
)


def explain_code(code: str, said: str) -> Explanation:
    """Explain an error, given its code and the service's message."""
    if any(phrase in said for phrase in _BUSY_PHRASES):
        return Explanation(ErrorKind.BUSY, errors.BUSY, code)
    listed = CODES.get(code) or STORE_CODES.get(code)
    kind, text = listed or CODES.get(code.partition(".")[0]) or (_REFUSED, errors.UNLISTED)
    return Explanation(kind, text, code)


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


API2_PATH = "/v2/index.php"

_DOMAIN, _API2_DOMAIN = "tencentcloudapi.com", "api.qcloud.com"
_SITES = ("intl", "internal")
# These are cut off from the public access points.
_FINANCE_REGION = re.compile(r"[a-z0-9-]{1,50}-fsi")


def main_endpoint(product: Product, options: Options, credentials: Credentials) -> Endpoint:
    """Return the endpoint of the load balancers' service."""
    return (
        given_endpoint(options) or _profile_endpoint(product, credentials) or _vendor_endpoint(product, credentials, [])
    )


def auxiliary_endpoint(
    product: Product, options: Options, credentials: Credentials, main: Endpoint | None = None
) -> Endpoint:
    """Return the endpoint of 'sts' or 'ssl', on the balancers' site. One that is not the vendor's serves all."""
    given = given_endpoint(options)
    if not given and (own := _profile_endpoint(product, credentials)):
        return own
    beside = given or main
    if beside is None:
        return _vendor_endpoint(product, credentials, [])
    name = beside.host.removesuffix(":443").removesuffix(".")
    if name.endswith((f".{_DOMAIN}", f".{_API2_DOMAIN}")):
        return _vendor_endpoint(product, credentials, [label for label in name.split(".") if label in _SITES])
    return beside._replace(path=beside.path.removesuffix(API2_PATH) or "/")


def _profile_endpoint(product: Product, credentials: Credentials) -> Endpoint | None:
    host = credentials.hosts.get(product.service, "").strip()
    # tccli writes the public host into every profile, which is no choice of the user's.
    if host in ("", f"{product.service}.{_DOMAIN}"):
        return None
    return Endpoint.parse(host if "://" in host else f"https://{host}", f"the profile's {product.service}.endpoint")


def _vendor_endpoint(product: Product, credentials: Credentials, site: list[str]) -> Endpoint:
    if not site and product.has_regions and _FINANCE_REGION.fullmatch(credentials.region):
        site = [credentials.region]
    return Endpoint("https", ".".join([product.service, *site, _DOMAIN]), "/")
