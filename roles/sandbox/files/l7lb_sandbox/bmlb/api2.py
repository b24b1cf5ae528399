# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB API 2.0: its actions, parameters and error codes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..addresses import is_ip
from ..plugin import Action, Api, Context, Write
from ..refusals import Spelling
from ..schema import OTHERS
from ..wire import Fields
from .backend_writes import BackendWrites
from .certificates import CertificateCalls
from .listener_writes import ListenerWrites
from .model import DEFAULTS, SERVER, VM_IP, Balancer, lower_first, upper_first
from .reads import Reads
from .rule_writes import RuleWrites

Run = Callable[[Fields], Fields | Write]

INVALID = Spelling("9003", "InvalidParameter", 4000)
BAD_CONTENT = Spelling("-20002", "InvalidParameter.InvalidCertContent", 4000)
SPELLINGS = {
    "invalid_parameter": INVALID,
    "missing_parameter": INVALID,
    "has_children": INVALID,
    "busy": Spelling("12003", "IncorrectStatus.LBWrongStatus", 5100),
    "rule_status": Spelling("-12011", "IncorrectStatus.ForwardRuleWrongStatus", 5100),
    "no_balancer": Spelling("11041", "InvalidParameter.CCDBLBNotExist", 5000),
    "no_listener": Spelling("-12000", "InvalidL7Listener.NotExist", 5000),
    "no_rule": Spelling("-12003", "InvalidForwardRule.NotExist", 5000),
    "no_host": Spelling("30011", "InvalidRs.NotExist", 5000),
    "no_ip": Spelling("-12024", "InvalidVmIp.NotExist", 5000),
    "domain_quota": Spelling("-12007", "InvalidResource.ForwardDomainNumberOverLimit", 4000),
    "path_quota": Spelling("-12008", "InvalidResource.ForwardLocationNumberOverLimit", 4000),
    "backend_quota": Spelling("12013", "InvalidResource.BindCPMNumberOverLimit", 4000),
    "duplicate_path": Spelling("-12015", "InvalidParameter.ForwardLocationIsDuplicate", 4000),
    "duplicate_ip": Spelling("-12025", "InvalidVmIp.AlreadyExist", 4000),
    "listener_quota": Spelling("12014", "InvalidResource.ListenerNumberOverLimit", 4000),
    "port_taken": Spelling("-12013", "InvalidParameter.VportIsDuplicate", 4000),
    "no_certificate": INVALID,
    "certificate_time": Spelling("-12020", "InvalidParameter.certNotInValidTime", 4000),
    "certificate_type": Spelling("-20001", "InvalidParameter.InvalidCertType", 4000),
    "bad_certificate": BAD_CONTENT,
    "bad_key": BAD_CONTENT,
    "key_mismatch": BAD_CONTENT,
    "bad_domain": Spelling("-12016", "InvalidParameter.ForwardDomainNotComplianceWithRule", 4000),
    "bad_url": Spelling("-12017", "InvalidParameter.ForwardLocationNotComplianceWithRule", 4000),
    "check_domain": Spelling("-12019", "InvalidParameter.httpCheckDomainNotMatch", 4000),
}
IRREGULAR_NAMES = {
    "rules": "RuleSet",
    "listeners": "ListenerSet",
    "SSLMode": "SslMode",
    "backends": "BackendSet",
    "vmList": "BackendSet",
    "vmIp": "InstanceId",
    "requestId": "TaskId",
    "ifGetRsInfo": "IfGetBackendInfo",
}

BALANCER: Fields = {"loadBalancerId*": str}
LISTENER: Fields = {**BALANCER, "listenerId*": str}
RULE_IDS: Fields = {"domainId*": str, "locationId*": str}
LOCATION: Fields = {**LISTENER, **RULE_IDS}
PAGING: Fields = {"offset": int, "limit": int}
SETTINGS: Fields = {lower_first(name): type(default) for name, default in DEFAULTS.items()}
LISTENER_FIELDS: Fields = {"certId": str, "certCaId": str, "bandwidth": int}
NEW_LISTENER: Fields = {"loadBalancerPort*": int, "protocol*": str, "listenerName*": str, "SSLMode": int}
SERVER_PORT: Fields = {"instanceId*": str, "port*": int}
IP_PORT: Fields = {"vmIp*": str, "port*": int}
WEIGHT: Fields = {"weight*": int}


def build(context: Context, balancers: dict[str, Balancer]) -> Api:
    reads = Reads(context, balancers, 2)
    rules = RuleWrites(context, balancers, 2)
    backends = BackendWrites(context, balancers, 2)
    listeners = ListenerWrites(context, balancers, 2)
    certificates = CertificateCalls(context, 2)

    def set_weight(params: Fields) -> Write:
        return backends.set_weight({**params, "BindType": VM_IP if is_ip(params["InstanceId"]) else SERVER})

    actions = {
        "DescribeBmLoadBalancersTaskResult": _read(reads.task_result, {"requestId*": int}),
        "DescribeBmLoadBalancers": _read(
            reads.load_balancers, {"loadBalancerIds": [str], "loadBalancerName": str, "searchKey": str, **PAGING}
        ),
        "DescribeBmForwardListeners": _read(reads.listeners, {**BALANCER, "listenerIds": [str]}),
        "DescribeBmForwardListenerInfo": _read(
            reads.listener_info, {**BALANCER, "searchKey": str, "instanceIds": [str], "ifGetRsInfo": int}
        ),
        "DescribeBmForwardRules": _read(reads.rules, {**LISTENER, "domainIds": [str]}),
        "DescribeBmLocationBackends": _read(reads.backends, {**LOCATION, **PAGING}),
        "GetBmCertDetail": _read(certificates.detail, {"certId*": str}),
        "UploadBmCert": _write(certificates.upload, {"certType*": str, "cert*": str, "key": str, "alias": str}),
        "CreateBmForwardListeners": _write(
            listeners.create, {**BALANCER, "listeners*": [NEW_LISTENER | LISTENER_FIELDS]}
        ),
        # Only here is the mode spelled so, as on the vendor's Chinese page.
        "ModifyBmForwardListener": _write(
            listeners.modify, {**LISTENER, "listenerName": str, "sslMode": int, **LISTENER_FIELDS}
        ),
        "CreateBmForwardRules": _write(
            rules.create, {**LISTENER, "rules*": [{"domain*": str, "url*": str, **SETTINGS}]}
        ),
        "ModifyBmForwardLocation": _write(
            rules.modify, {**LISTENER, "rules*": [{**RULE_IDS, "url": str, **SETTINGS, OTHERS: None}]}
        ),
        "DeleteBmForwardRules": _write(rules.delete, {**LISTENER, "domainId*": str, "locationIds*": [str]}),
        "DeleteBmForwardDomains": _write(rules.delete_domains, {**LISTENER, "domainIds*": [str]}),
        "BindBmLocationInstances": _write(
            backends.bind, {**LOCATION, "backends*": [SERVER_PORT | WEIGHT]}, BindType=SERVER
        ),
        "UnbindBmLocationInstances": _write(backends.unbind, {**LOCATION, "backends*": [SERVER_PORT]}, BindType=SERVER),
        "BindBmL7LocationVmIp": _write(backends.bind, {**LOCATION, "vmList*": [IP_PORT | WEIGHT]}, BindType=VM_IP),
        "UnbindBmL7LocationVmIp": _write(backends.unbind, {**LOCATION, "vmList*": [IP_PORT]}, BindType=VM_IP),
        "ModifyBmLocationBackendWeight": _write(set_weight, LOCATION | SERVER_PORT | WEIGHT),
    }
    return Api(actions, SPELLINGS)


def _read(run: Run, schema: Fields) -> Action:
    return Action(schema, lambda params: run(_renamed(params)))


def _write(run: Run, schema: Fields, **implied: int) -> Action:
    return Action(schema, lambda params: run(_renamed(params) | implied), write=True)


def _renamed(params: Fields) -> Fields:
    """To the names of API 3.0, down to the items of a top-level list."""

    def renamed(fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        # A name that is capitalised already is not one of this API, and must not pass for one.
        known = [name for name in fields if name[:1].islower() or name in IRREGULAR_NAMES]
        return {IRREGULAR_NAMES.get(name) or upper_first(name): fields[name] for name in known}

    return {
        name: [renamed(item) for item in value] if isinstance(value, list) else value
        for name, value in renamed(params).items()
    }
