# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The actions of ALB, their parameters, and its error codes."""

from __future__ import annotations

from collections.abc import Callable

from ..plugin import Action, Api, Context, Write
from ..refusals import Spelling
from ..schema import OTHERS, conform
from ..wire import Fields
from .certificate_actions import CertificateActions
from .listener_format import PLAIN, PROBE
from .listener_writes import ListenerWrites
from .model import Balancer
from .reads import Reads
from .rule_format import MODELLED
from .writes import Writes

# ALB publishes no codes of its own. Those above 4000 are the classic balancer's.
SPELLINGS = {
    "no_balancer": Spelling("230"),
    "no_rule": Spelling("230"),
    "no_listener": Spelling("4088"),
    "no_target": Spelling("4093"),
    "duplicate_target": Spelling("4109"),
    "no_certificate": Spelling("230"),
    "port_taken": Spelling("4107"),
    **dict.fromkeys(("bad_certificate", "bad_key", "key_mismatch"), Spelling("4111")),
    "quota": Spelling("4207"),
}
PAGE: Fields = {"Offset": int, "Limit": int}
LISTENER: Fields = {"LoadBalancerId*": str, "ListenerId*": str}
FILTERS: Fields = {"Type": str, "LoadBalancerIds": [str], "VPCId": str, "SubnetId": str, "ShowDetail": bool}
TUNING: Fields = {"Weight": int, "Enabled": bool, "IsBackup": bool}
TARGET: Fields = {"ResourceType": str, "ResourceId": str, "ResourceIP": str, "VPCId": str, "SubnetId": str, "Port": int}
CONDITION: Fields = {"Type*": str, "HostConfig": {"Values*": [str], "MatchMode": str}, "PathConfig": {"Values*": [str]}}
ACTION: Fields = {
    "Type*": str,
    "Order": int,
    "ForwardConfig": {"Targets": [{"Id*": str, "Weight": int}]},
    "FixedResponseConfig": {"HttpCode*": int, "Content": str},
    "InsertHeaderConfig": {"Key*": str, "ValueType*": str, "Value*": str},
    "RemoveHeaderConfig": {"Key*": str},
    "CorsConfig": {
        "AllowOrigin*": [str],
        "AllowHeaders": [str],
        "ExposeHeaders": [str],
        "AllowMethods": [str],
        "AllowCredentials": str,
        "MaxAge": int,
    },
    "ProxyBufferingConfig": {"CloseProxyBuffering": bool},
    "BackendConnectionConfig": {"EnablePersistentConnection": bool},
}
ANY_ACTION: Fields = {"Type*": str, OTHERS: None}
SETTINGS: Fields = {
    "Name": str,
    "Scheduler": str,
    **{field: type(unset) for field, (_name, unset) in PLAIN.items()},
    "Certificates": [str],
    "HTTP2Enabled": bool,
    "RedirectEnabled": bool,
    "RedirectPort": int,
    "StickinessConfig": {"Enabled": bool, "Type": str, "CookieName": str},
    "HealthCheckConfig": {
        "Enabled": bool,
        "ResponseCode": str,
        **{field: kind for field, (_name, kind) in PROBE.items()},
    },
}
NEW_LISTENER: Fields = {"LoadBalancerId*": str, "ListenerPort": int, "ListenerProtocol": str, **SETTINGS}
UPLOAD: Fields = dict.fromkeys(("SSLName*", "SSLType", "SSLContent", "UserCert", "PrivateKey", "CaCert"), str)
BINDING: Fields = {**LISTENER, "SSLIds*": [str]}
SWAP: Fields = dict.fromkeys(("OldSSLId*", "NewSSLId*", "LoadBalancerId", "ListenerId"), str)


def build(context: Context, balancers: dict[str, Balancer]) -> Api:
    reads, writes = Reads(context, balancers), Writes(context, balancers)
    listeners, certificates = ListenerWrites(context, balancers), CertificateActions(context, balancers)
    create = {**LISTENER, "RuleConditions*": [CONDITION], "RuleActions*": [ANY_ACTION], "Pass": bool}
    update = {**LISTENER, "RuleId*": str, "RuleConditions": [CONDITION], "RuleActions": [ANY_ACTION], "Pass": bool}
    tune = {**LISTENER, "Targets*": [{"Id*": str, **TUNING}]}
    actions = {
        "DescribeLoadBalancers": Action(FILTERS | PAGE, reads.balancers),
        "DescribeListeners": Action({"LoadBalancerId": str, "ListenerId": str, **PAGE}, reads.listeners),
        "DescribeRules": Action({**LISTENER, "RuleId": str}, reads.rules),
        "CreateRule": _rule_write(create, writes.create_rule),
        "UpdateRuleAttribute": _rule_write(update, writes.update_rule),
        "DeleteRule": Action({**LISTENER, "RuleId*": str}, writes.delete_rule, write=True),
        "AddTargets": Action({**LISTENER, "Targets*": [TARGET | TUNING]}, writes.add_targets, write=True),
        "UpdateTargetsAttribute": Action(tune, writes.update_targets, write=True),
        "RemoveTargets": Action({**LISTENER, "Ids*": [str]}, writes.remove_targets, write=True),
        "CreateListener": Action(NEW_LISTENER, listeners.create, write=True),
        "UpdateListenerAttribute": Action(LISTENER | SETTINGS, listeners.update, write=True),
        "DeleteListener": Action({**LISTENER, "RelatedRedirectDisabled*": bool}, listeners.delete, write=True),
        "DescribeSSLV2": Action({"SSLId": str, **PAGE}, certificates.describe),
        "CreateSSL": Action(UPLOAD, certificates.create, write=True),
        "AddSSLBinding": Action(BINDING, certificates.bind, write=True),
        "DeleteSSLBinding": Action(BINDING, certificates.unbind, write=True),
        "UpdateSSLBinding": Action(SWAP, certificates.swap, write=True),
    }
    return Api(actions, SPELLINGS)


def _rule_write(schema: Fields, run: Callable[[Fields], Write]) -> Action:
    """The service ignores the configs of an action's other types, so they are dropped before they can be faulted."""

    def own_parts(action: Fields) -> Fields:
        foreign = {f"{kind}Config" for kind in MODELLED if kind != action["Type"]}
        return {name: value for name, value in action.items() if name not in foreign}

    def checked(params: Fields) -> Write:
        if "RuleActions" in params:
            actions = list(map(own_parts, params["RuleActions"]))
            params = params | {"RuleActions": conform(actions, [ACTION], True, "RuleActions")}
        return run(params)

    return Action(schema, checked, write=True)
