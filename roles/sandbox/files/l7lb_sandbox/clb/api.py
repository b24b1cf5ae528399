# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The actions, parameters and error codes of CLB."""

from __future__ import annotations

from functools import partial

from ..plugin import Action, Api, Context
from ..refusals import Spelling
from ..wire import Fields
from .domain_writes import DomainWrites
from .listener_writes import ListenerWrites
from .lookup import Account
from .model import HEALTH_DEFAULTS, RULE_DEFAULTS
from .reads import Reads
from .redirects import Redirects
from .rule_writes import RuleWrites
from .target_batches import TargetBatches
from .target_writes import TargetWrites

VERSION = "2018-03-17"

SPELLINGS = {
    "no_balancer": Spelling("InvalidParameter.LBIdNotFound"),
    "no_listener": Spelling("InvalidParameter.ListenerIdNotFound"),
    "no_rule": Spelling("InvalidParameter.LocationNotFound"),
    "redirect_exists": Spelling("InvalidParameter.RewriteAlreadyExist"),
    "no_redirect": Spelling("InvalidParameter.SomeRewriteNotFound"),
    "layer_4": Spelling("InvalidParameter.ProtocolCheckFailed"),
    "port_taken": Spelling("InvalidParameter.PortCheckFailed"),
    "bad_format": Spelling("InvalidParameter.FormatError"),
    "bad_value": Spelling("InvalidParameterValue"),
    "too_long": Spelling("InvalidParameterValue.Length"),
    "repeated": Spelling("InvalidParameterValue.Duplicate"),
    "quota": Spelling("LimitExceeded"),
}
BUSY = {
    "code": Spelling("FailedOperation.ResourceInOperating"),
    "message": Spelling("FailedOperation", remark="; the load balancer is not in normal desState"),
}


def _texts(names: str) -> Fields:
    return dict.fromkeys(names.split(), str)


BALANCER: Fields = {"LoadBalancerId*": str}
LISTENER: Fields = {**BALANCER, "ListenerId*": str}
FILTERS: Fields = {"Filters": [{"Name*": str, "Values*": [str]}]}
BALANCER_QUERY: Fields = {
    **FILTERS,
    **_texts("LoadBalancerType LoadBalancerName Domain OrderBy SearchKey VpcId SecurityGroup MasterZone"),
    **dict.fromkeys(("Forward", "Offset", "Limit", "OrderType", "ProjectId", "WithRs"), int),
    **{name: [str] for name in ("LoadBalancerIds", "LoadBalancerVips", "BackendPublicIps", "BackendPrivateIps")},
    "AdditionalFields": [str],
}
LISTENER_QUERY: Fields = {**BALANCER, "ListenerIds": [str], "Protocol": str, "Port": int}
HEALTH_QUERY: Fields = {"LoadBalancerIds*": [str], "ListenerIds": [str], "LocationIds": [str]}
HEALTH_CHECK: Fields = {
    **{name: type(value) for name, value in HEALTH_DEFAULTS.items()},
    **_texts("ContextType SendContext RecvContext CheckType HttpVersion ExtendedCode"),
    "CheckPort": int,
    "SourceIpType": int,
}
SETTINGS: Fields = {
    **{name: type(value) for name, value in RULE_DEFAULTS.items()},
    **_texts("TrpcCallee TrpcFunc CookieName"),
    "HealthCheck": HEALTH_CHECK,
}
CERTIFICATE = _texts("CertId CertName CertContent CertKey")
BINDING: Fields = {
    "Certificate": CERTIFICATE | _texts("SSLMode SSLVerifyClient CertCaId CertCaName CertCaContent"),
    "MultiCertInfo": {"SSLMode*": str, "CertList*": [CERTIFICATE], "SSLVerifyClient": str},
}
NEW_LISTENER: Fields = {
    **BALANCER,
    **BINDING,
    "Ports*": [int],
    "Protocol*": str,
    "ListenerNames": [str],
    "SniSwitch": int,
}
MODIFY_LISTENER: Fields = {**LISTENER, **BINDING, "ListenerName": str, "SniSwitch": int}
DOMAIN_SETTINGS: Fields = {**dict.fromkeys(("DefaultServer", "Http2", "Quic"), bool), **BINDING}
NEW_RULE: Fields = {**SETTINGS, **DOMAIN_SETTINGS, **_texts("Url* Domain TargetType"), "Domains": [str]}
OAUTH: Fields = {"OAuthEnable": bool, "OAuthFailureStatus": str}
MODIFY_RULE: Fields = {**LISTENER, **SETTINGS, **_texts("LocationId* Url"), "OAuth": OAUTH}
DELETE_RULE: Fields = {**LISTENER, **_texts("Domain Url NewDefaultServerDomain"), "LocationIds": [str]}
MODIFY_DOMAIN: Fields = {
    **LISTENER,
    **DOMAIN_SETTINGS,
    **_texts("Domain* NewDomain NewDefaultServerDomain"),
    "NewDomains": [str],
}
LINK: Fields = {**_texts("SourceLocationId* TargetLocationId* SourceDomain"), "RewriteCode": int, "TakeUrl": bool}
LINKS: Fields = {**BALANCER, **_texts("SourceListenerId* TargetListenerId*"), "RewriteInfos*": [LINK]}
LINK_QUERY: Fields = {**BALANCER, "SourceListenerIds": [str], "SourceLocationIds": [str]}
TARGET: Fields = {"Port*": int, "Weight": int, **_texts("InstanceId EniIp Tag")}
TARGETS: Fields = {**LISTENER, **_texts("LocationId Domain Url"), "Targets*": [{**TARGET, "Type": str}]}
BATCH: Fields = {**BALANCER, "Targets*": [TARGET | _texts("ListenerId* LocationId*")]}
WEIGHTS: Fields = {**_texts("ListenerId* LocationId*"), "Targets*": [{**TARGET, "Type": str}], "Weight": int}


def build(context: Context, account: Account) -> Api:
    reads = Reads(context, account)
    listeners = ListenerWrites(context, account)
    rules = RuleWrites(context, account)
    redirects = Redirects(context, account)
    targets = TargetWrites(context, account)
    batches = TargetBatches(context, account)
    actions = {
        "DescribeLoadBalancers": Action(BALANCER_QUERY, reads.load_balancers),
        "DescribeListeners": Action(LISTENER_QUERY, reads.listeners),
        "DescribeTargets": Action(LISTENER_QUERY | FILTERS, reads.targets),
        "DescribeTargetHealth": Action(HEALTH_QUERY, reads.target_health),
        "DescribeQuota": Action({}, reads.quota),
        "DescribeTaskStatus": Action(_texts("TaskId* DealName"), reads.task_status),
        "CreateListener": Action(NEW_LISTENER, listeners.create, write=True),
        "ModifyListener": Action(MODIFY_LISTENER, listeners.modify, write=True),
        "DeleteListener": Action(LISTENER, listeners.delete, write=True),
        "DeleteLoadBalancerListeners": Action(BALANCER | {"ListenerIds": [str]}, listeners.delete_several, write=True),
        "CreateRule": Action({**LISTENER, "Rules*": [NEW_RULE]}, rules.create, write=True),
        "ModifyRule": Action(MODIFY_RULE, rules.modify, write=True),
        "DeleteRule": Action(DELETE_RULE, rules.delete, write=True),
        "ModifyDomainAttributes": Action(MODIFY_DOMAIN, DomainWrites(context, account).modify, write=True),
        "DescribeRewrite": Action(LINK_QUERY, redirects.describe),
        "ManualRewrite": Action(LINKS, redirects.create, write=True),
        "DeleteRewrite": Action(LINKS, redirects.delete, write=True),
        "RegisterTargets": Action(TARGETS, partial(targets.single, "register"), write=True),
        "DeregisterTargets": Action(TARGETS, partial(targets.single, "deregister"), write=True),
        "ModifyTargetWeight": Action({**TARGETS, "Weight": int}, partial(targets.single, "weigh"), write=True),
        "BatchRegisterTargets": Action(BATCH, partial(batches.bind, "register"), write=True),
        "BatchDeregisterTargets": Action(BATCH, partial(batches.bind, "deregister"), write=True),
        "BatchModifyTargetWeight": Action({**BALANCER, "ModifyList*": [WEIGHTS]}, batches.weigh, write=True),
    }
    return Api(actions, {**SPELLINGS, "busy": BUSY[context.options["busy_signal"]]})
