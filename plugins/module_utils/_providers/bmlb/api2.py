# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Explains each error code of API 2.0, and says whether the call may be repeated."""

from __future__ import annotations

from ..._http import errors
from ..._http.errors import ErrorKind, Explanation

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
