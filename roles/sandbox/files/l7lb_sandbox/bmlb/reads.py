# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The describe actions, for both API versions."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from functools import cache
from typing import Literal

from ..addresses import number_for
from ..refusals import Refused
from ..tencent.calls import CREATED, TASK_STATUSES, paged
from ..tencent.codes import classes_of
from ..wire import Encoded, Fields
from .lookup import Lookup, find_rule
from .model import RUNNING, VM_IP, Backend, Balancer, Domain, Listener, Rule, lower_first

View = Literal["rules", "info", "info with backends"]

BACKEND_STATUSES = {"healthy": "Alive", "unhealthy": "Dead", "unchecked": "", "unknown": ""}
IRREGULAR_API2_NAMES = {"LocationSet": "locations", "BackendSet": "rsList", "Port": "rsPort", "SslMode": "SSLMode"}


class Reads(Lookup):
    """Builds each reply in the names of API 3.0, and respells it for API 2.0."""

    def task_result(self, params: Fields) -> Fields:
        task = re.fullmatch(r"([0-9]{1,19})(LBTASKID)?", str(params["TaskId"]))
        status = self.context.tasks.status(int(task[1])) if task else None
        if status is None:
            raise Refused("invalid_parameter", f"there is no task {params['TaskId']}")
        fields = self._spelled({"Status": TASK_STATUSES[status]})
        return {"data": fields} if self.version == 2 else fields

    def load_balancers(self, params: Fields) -> Fields:
        wanted = self.chosen(self.balancers, params.get("LoadBalancerIds"), "no_balancer")
        wanted = [one for one in wanted if self.context.is_in_region(one.id)]
        fragments = [params.get(name, "").lower() for name in ("LoadBalancerName", "SearchKey")]
        found = [balancer for balancer in wanted if all(fragment in balancer.name.lower() for fragment in fragments)]
        page = [self._balancer(balancer) for balancer in paged(found, params)]
        return self._spelled({"TotalCount": len(found), "LoadBalancerSet": self.context.or_null(page)})

    def listeners(self, params: Fields) -> Fields:
        listeners = self.tolerant(lambda: self.balancer(params).layer_7)
        found = self.chosen(listeners, params.get("ListenerIds"), "no_listener")
        return self._counted("ListenerSet", self.context.or_null([self._listener(item) for item in found]))

    def ports(self, params: Fields) -> Fields:
        return {"ListenerSet": self.context.listed(map(_port_fields, self.balancer(params).listeners.values()))}

    def listener_info(self, params: Fields) -> Fields:
        view: View = "info with backends" if params.get("IfGetBackendInfo") else "info"
        fragment, hosts = params.get("SearchKey", ""), set(params.get("InstanceIds", ()))
        found = []
        for listener in self.balancer(params).layer_7.values():
            domains = []
            for domain in listener.domains.values():
                rules = [rule for rule in domain.rules.values() if not hosts or _binds_any(rule, hosts)]
                if fragment in domain.name and (rules or not hosts):
                    domains.append(self._domain(domain, rules, view))
            if domains or not (fragment or hosts):
                found.append(self._listener(listener) | self._spelled({"RuleSet": self.context.listed(domains)}))
        return self._counted("ListenerSet", self.context.or_null(found))

    def rules(self, params: Fields) -> Fields:
        domains = self.tolerant(lambda: {domain.id: domain for domain in self.listener(params).domains.values()})
        found = self.chosen(domains, params.get("DomainIds"), "no_rule")
        shown = [self._domain(domain, domain.rules.values(), "rules") for domain in found]
        return self._counted("RuleSet", self.context.listed(shown))

    def backends(self, params: Fields) -> Fields:
        everything = params.get("QueryType") == "all"
        if not everything and not {"DomainId", "LocationId"} <= params.keys():
            raise Refused("missing_parameter", "give DomainId and LocationId, or QueryType all")

        def select() -> dict[str, Rule]:
            listener = self.listener(params)
            if everything:
                return listener.rules
            return {params["LocationId"]: find_rule(listener, params["DomainId"], params["LocationId"])}

        rules = self.tolerant(select).values()
        rows = [self._backend(rule, backend) for rule in rules for backend in rule.backends.values()]
        if self.version == 2:
            return {"data": self.context.listed(paged(rows, params))}
        if everything:
            # The vendor's example of this query passes an IP off as a server.
            for row in rows:
                if row["BindType"] == VM_IP:
                    row.update(BindType=0, InstanceId=row["LanIp"], LanIp="")
        return {"BackendSet": self.context.listed(rows)}

    def _spelled(self, fields: Fields) -> Fields:
        return fields if self.version == 3 else {_api2_name(name): value for name, value in fields.items()}

    def _counted(self, name: str, items: list[Fields] | None) -> Fields:
        return {name: items} if self.version == 3 else self._spelled({"TotalCount": len(items or ()), name: items})

    def _balancer(self, balancer: Balancer) -> Fields:
        addresses = [f"203.0.113.{number_for(balancer.id)}"] if balancer.addresses is None else balancer.addresses
        version_6 = [address for address in addresses if ":" in address]
        return self._spelled(
            {
                "LoadBalancerId": balancer.id,
                "LoadBalancerName": balancer.name,
                "LoadBalancerType": "open",
                "Domain": f"{balancer.id}.lb.example",
                "LoadBalancerVips": [address for address in addresses if address not in version_6] or [""],
                **({"LoadBalancerVipv6s": version_6} if self.version == 3 else {}),
                "Status": RUNNING,
                "ProjectId": 0,
                "UnVpcId" if self.version == 2 else "VpcId": "vpc-demo0001",
                "TgwSetType": "fullnat",
                "PayMode": "flow",
                "CreateTime": CREATED,
                "StatusTime": CREATED,
            }
        )

    def _listener(self, listener: Listener) -> Fields:
        fields = _port_fields(listener) | listener.fields() | {"ListenerType": "L7Listener", "AddTimestamp": CREATED}
        if self.version == 2:
            del fields["ForwardProtocol"]
        return self._spelled(fields)

    def _domain(self, domain: Domain, rules: Iterable[Rule], view: View) -> Fields:
        return self._spelled(
            {
                "Domain": domain.name,
                "DomainId": domain.id,
                "Status": RUNNING,
                "AddTimestamp": CREATED,
                "LocationSet": self.context.listed(self._encoded_rule(rule, view) for rule in rules),
            }
        )

    def _encoded_rule(self, rule: Rule, view: View) -> Encoded:
        """Cached rule by rule, so that a big read after a small write stays cheap."""
        health = self.context.health
        stamp: object = health.version
        if health.depends_on_time and view == "info with backends":
            stamp = [rule.health_of(backend, health) for backend in rule.backends.values()]
        slot = f"{self.version} {view}"
        cached = rule.rendered.get(slot)
        if cached is None or cached[0] != stamp or self.options["shuffle"]:
            cached = rule.rendered[slot] = (stamp, Encoded(json.dumps(self._rule(rule, view))))
        return cached[1]

    def _rule(self, rule: Rule, view: View) -> Fields:
        fields = {
            **rule.extra,
            "LocationId": rule.id,
            "Url": rule.url,
            **rule.settings,
            "Status": rule.status,
            "AddTimestamp": CREATED,
        }
        if self.version == 3:
            fields["HttpCodes"] = self.context.listed(classes_of(fields.pop("HttpCode")))
            if self.options["read_back_defect"]:
                fields.update({"UnhealthNum": fields["HealthNum"]} if view == "rules" else {"HttpCheckDomain": ""})
        elif view != "rules":
            del fields["HttpCheckDomain"]
        if view == "info with backends":
            rows = [self._backend(rule, backend, nested=True) for backend in rule.backends.values()]
            fields["BackendSet"] = self.context.listed(rows)
        return self._spelled(fields)

    def _backend(self, rule: Rule, backend: Backend, nested: bool = False) -> Fields:
        status = BACKEND_STATUSES[rule.health_of(backend, self.context.health)]
        is_ip = backend.bind_type == VM_IP
        address = backend.host if is_ip else f"10.255.0.{number_for(backend.host)}"
        if self.version == 3:
            name = "" if is_ip else backend.host
            return {
                "BindType": backend.bind_type,
                "InstanceId": name,
                "Alias": name,
                "LanIp": address,
                "Port": backend.port,
                "Weight": backend.weight,
                "Status": status,
            }
        row = {"lanIp": address, "rsPort": backend.port, "weight": backend.weight, "status": status}
        if not is_ip:
            row["instanceId"] = row["alias"] = backend.host
        if not nested:
            row["bindType"] = backend.bind_type
        return row


def _port_fields(listener: Listener) -> Fields:
    return {
        "ListenerId": listener.id,
        "ListenerName": listener.name,
        "Protocol": listener.protocol,
        "LoadBalancerPort": listener.port,
        "Bandwidth": listener.bandwidth,
        "Status": listener.status,
    }


@cache
def _api2_name(name: str) -> str:
    return IRREGULAR_API2_NAMES.get(name) or lower_first(name)


def _binds_any(rule: Rule, hosts: set[str]) -> bool:
    return any(backend.host in hosts for backend in rule.backends.values())
