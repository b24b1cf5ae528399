# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The actions of ALB, their parameters, and its error codes."""

from __future__ import annotations

from ..plugin import Action, Api, Context
from ..refusals import Spelling
from ..wire import Fields
from .model import Balancer
from .reads import Reads
from .writes import Writes

# ALB publishes no codes of its own. Those above 4000 are the classic balancer's.
SPELLINGS = {
    "no_balancer": Spelling("230"),
    "no_rule": Spelling("230"),
    "no_listener": Spelling("4088"),
    "no_target": Spelling("4093"),
    "duplicate_target": Spelling("4109"),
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


def build(context: Context, balancers: dict[str, Balancer]) -> Api:
    reads, writes = Reads(context, balancers), Writes(context, balancers)
    create = {**LISTENER, "RuleConditions*": [CONDITION], "RuleActions*": [ACTION], "Pass": bool}
    update = {**LISTENER, "RuleId*": str, "RuleConditions": [CONDITION], "RuleActions": [ACTION], "Pass": bool}
    tune = {**LISTENER, "Targets*": [{"Id*": str, **TUNING}]}
    actions = {
        "DescribeLoadBalancers": Action(FILTERS | PAGE, reads.balancers),
        "DescribeListeners": Action({"LoadBalancerId": str, "ListenerId": str, **PAGE}, reads.listeners),
        "DescribeRules": Action({**LISTENER, "RuleId": str}, reads.rules),
        "CreateRule": Action(create, writes.create_rule, write=True),
        "UpdateRuleAttribute": Action(update, writes.update_rule, write=True),
        "DeleteRule": Action({**LISTENER, "RuleId*": str}, writes.delete_rule, write=True),
        "AddTargets": Action({**LISTENER, "Targets*": [TARGET | TUNING]}, writes.add_targets, write=True),
        "UpdateTargetsAttribute": Action(tune, writes.update_targets, write=True),
        "RemoveTargets": Action({**LISTENER, "Ids*": [str]}, writes.remove_targets, write=True),
    }
    return Api(actions, SPELLINGS)
