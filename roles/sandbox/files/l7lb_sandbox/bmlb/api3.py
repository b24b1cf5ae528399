# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB API 3.0: its actions, parameters and error codes."""

from __future__ import annotations

from ..plugin import Action, Api, Context
from ..refusals import Refused, Spelling
from ..schema import OTHERS
from ..tencent.codes import mask_of
from ..wire import Fields
from .backend_writes import BackendWrites
from .certificates import CertificateCalls
from .listener_writes import ListenerWrites
from .model import DEFAULTS, Balancer
from .reads import Reads
from .rule_writes import RuleWrites

VERSION = "2018-06-25"

# The vendor does not say which cause gives which code.
CAUSES = {
    "ResourceNotFound": ("no_balancer", "no_listener", "no_rule", "no_host", "no_ip", "no_certificate"),
    "InvalidParameter": (
        "duplicate_path",
        "duplicate_ip",
        "bad_domain",
        "bad_url",
        "check_domain",
        "port_taken",
        "bad_certificate",
        "bad_key",
        "key_mismatch",
        "certificate_type",
        "certificate_time",
    ),
    "LimitExceeded": ("domain_quota", "path_quota", "backend_quota", "listener_quota"),
    "ResourceInUse": ("rule_status",),
    "FailedOperation": ("has_children",),
}
SPELLINGS = {cause: Spelling(code) for code, causes in CAUSES.items() for cause in causes}

BALANCER: Fields = {"LoadBalancerId*": str}
LISTENER: Fields = {**BALANCER, "ListenerId*": str}
RULE_IDS: Fields = {"DomainId*": str, "LocationId*": str}
BINDING: Fields = {**LISTENER, **RULE_IDS, "BindType*": int}
LISTENER_FIELDS: Fields = {"SslMode": int, "CertId": str, "CertCaId": str, "Bandwidth": int, "ForwardProtocol": int}
NEW_LISTENER: Fields = {"LoadBalancerPort*": int, "Protocol*": str, "ListenerName*": str, **LISTENER_FIELDS}
HOST_PORT: Fields = {"InstanceId*": str, "Port*": int}
SETTINGS: Fields = {name: type(value) for name, value in DEFAULTS.items() if name != "HttpCode"} | {"HttpCodes": [int]}


def build(context: Context, balancers: dict[str, Balancer]) -> Api:
    reads = Reads(context, balancers, 3)
    rules = RuleWrites(context, balancers, 3)
    backends = BackendWrites(context, balancers, 3)
    listeners = ListenerWrites(context, balancers, 3)
    certificates = CertificateCalls(context, 3)
    actions = {
        "DescribeLoadBalancerTaskResult": Action({"TaskId*": str}, reads.task_result),
        "DescribeLoadBalancers": Action(
            {"LoadBalancerIds": [str], "LoadBalancerName": str, "SearchKey": str, "Offset": int, "Limit": int},
            reads.load_balancers,
        ),
        "DescribeL7Listeners": Action({**BALANCER, "ListenerIds": [str]}, reads.listeners),
        "DescribeL7ListenerInfo": Action(
            {**BALANCER, "SearchKey": str, "InstanceIds": [str], "IfGetBackendInfo": int}, reads.listener_info
        ),
        "DescribeL7Rules": Action({**LISTENER, "DomainIds": [str]}, reads.rules),
        "DescribeL7Backends": Action(
            {**LISTENER, "DomainId": str, "LocationId": str, "QueryType": str}, reads.backends
        ),
        "DescribeLoadBalancerPortInfo": Action(BALANCER, reads.ports),
        "DescribeCertDetail": Action({"CertId*": str}, certificates.detail),
        "UploadCert": Action(
            {"CertType*": str, "Cert*": str, "Key": str, "Alias": str}, certificates.upload, write=True
        ),
        "CreateL7Listeners": Action({**BALANCER, "ListenerSet*": [NEW_LISTENER]}, listeners.create, write=True),
        "ModifyL7Listener": Action({**LISTENER, "ListenerName": str, **LISTENER_FIELDS}, listeners.modify, write=True),
        "DeleteListeners": Action({**BALANCER, "ListenerIds*": [str]}, listeners.delete, write=True),
        "CreateL7Rules": Action(
            {**LISTENER, "RuleSet*": [{"Domain*": str, "Url*": str, **SETTINGS}]},
            lambda params: rules.create(_with_masks(params)),
            write=True,
        ),
        "ModifyL7Locations": Action(
            {**LISTENER, "RuleSet*": [{**RULE_IDS, "Domain": str, "Url": str, **SETTINGS, OTHERS: None}]},
            lambda params: rules.modify(_with_masks(params)),
            write=True,
        ),
        "DeleteL7Rules": Action({**LISTENER, "DomainId*": str, "LocationIds*": [str]}, rules.delete, write=True),
        "DeleteL7Domains": Action({**LISTENER, "DomainIds*": [str]}, rules.delete_domains, write=True),
        "BindL7Backends": Action(
            {**BINDING, "BackendSet*": [{**HOST_PORT, "Weight*": int}]}, backends.bind, write=True
        ),
        "UnbindL7Backends": Action(
            {**BINDING, "BackendSet*": [{**HOST_PORT, "Weight": int}]}, backends.unbind, write=True
        ),
        "ModifyL7BackendWeight": Action({**BINDING, **HOST_PORT, "Weight*": int}, backends.set_weight, write=True),
    }
    return Api(actions, SPELLINGS)


def _with_masks(params: Fields) -> Fields:
    for item in params["RuleSet"]:
        if "HttpCode" in item:
            raise Refused("unknown_parameter", "HttpCode is not a field of a rule")
        if "HttpCodes" in item:
            if not set(item["HttpCodes"]) <= {1, 2, 3, 4, 5}:
                raise Refused("invalid_parameter", "HttpCodes takes the numbers 1 to 5")
            item["HttpCode"] = mask_of(item.pop("HttpCodes"))
    return params
