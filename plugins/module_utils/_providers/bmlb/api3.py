# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls BMLB through API 3.0."""

from __future__ import annotations

from ..._apply.adapter import CloudTaskState
from ..._apply.steps import Call
from ..._http.client import ApiResponse
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address, Rule
from ..replies import Wire, items
from ..tencent.adapter import Field
from ..tencent.api3_client import Product
from .adapter import ApiNames, BmlbAdapter, bind_type_of
from .listener_api import BmlbListenerApi

PRODUCT = Product("bmlb", "2018-06-25")


def _decode_codes(digits: list[int]) -> list[str]:
    return [f"{digit}xx" for digit in sorted(set(digits))]


class Api3ListenerApi(BmlbListenerApi):
    """Reads and writes listeners and certificates through API 3.0."""

    def _list(self, balancer: Balancer) -> list[Wire]:
        return items(self.client.read("DescribeL7Listeners", {"LoadBalancerId": balancer.id}), "ListenerSet")

    def describe(self, listener: Listener) -> None:
        super().describe(listener)
        if listener.exists:
            return
        # Only a new listener can clash with one of layer 4, and not with one of UDP.
        reply = self.client.read("DescribeLoadBalancerPortInfo", {"LoadBalancerId": listener.ref.balancer.id})
        for item in items(reply, "ListenerSet"):
            if str(item.get("Protocol")).lower() == "tcp":
                listener.other_ports[int(item["LoadBalancerPort"])] = "tcp"

    def _certificate_detail(self, certificate_id: str) -> Wire:
        return self.client.read("DescribeCertDetail", {"CertId": certificate_id})

    def _upload_call(self, fields: Wire) -> Call:
        return Call("UploadCert", fields)

    def _uploaded_id(self, reply: Wire) -> str:
        return str(reply.get("CertId") or "")

    def _create_call(self, balancer: Balancer, fields: Wire) -> Call:
        return Call("CreateL7Listeners", {"LoadBalancerId": balancer.id, "ListenerSet": [fields]})

    def _modify_call(self, ref: ListenerRef, fields: Wire) -> Call:
        return Call("ModifyL7Listener", {"LoadBalancerId": ref.balancer.id, "ListenerId": ref.id} | fields)

    def delete(self, listener: Listener) -> list[Call]:
        return [Call("DeleteListeners", {"LoadBalancerId": listener.ref.balancer.id, "ListenerIds": [listener.ref.id]})]


class BmlbApi3Adapter(BmlbAdapter):
    """Reads and writes rules through API 3.0."""

    listener_api_class = Api3ListenerApi
    max_created = 1
    max_modified = 1
    names = ApiNames(
        balancers="DescribeLoadBalancers",
        listener_info="DescribeL7ListenerInfo",
        rules="DescribeL7Rules",
        create="CreateL7Rules",
        modify="ModifyL7Locations",
        delete="DeleteL7Rules",
        delete_domains="DeleteL7Domains",
        reweight="ModifyL7BackendWeight",
        with_backends="IfGetBackendInfo",
        written_rules="RuleSet",
        locations="LocationSet",
        backends="BackendSet",
        backend_port="Port",
        codes=Field("health_codes", "HttpCodes", _decode_codes, lambda codes: [int(code[0]) for code in codes]),
    )

    def spell(self, name: str) -> str:
        return name

    def _merge_reads(self, location: Wire, detail: Wire) -> Wire:
        # In the vendor's examples, DescribeL7Rules repeats HealthNum in this field.
        return location | {"UnhealthNum": detail["UnhealthNum"]} if "UnhealthNum" in detail else location

    def _binding_call(self, at: Wire, bind_type: int, backends: list[tuple[Address, int | None]]) -> Call:
        entries = [
            {"InstanceId": address.host, "Port": address.port} | ({} if weight is None else {"Weight": weight})
            for address, weight in backends
        ]
        action = "UnbindL7Backends" if backends[0][1] is None else "BindL7Backends"
        return Call(action, at | {"BindType": bind_type, "BackendSet": entries})

    def _weight_params(self, rule: Rule, address: Address, weight: int) -> Wire:
        return super()._weight_params(rule, address, weight) | {"BindType": bind_type_of(rule.backends, address)}

    def _cloud_task_id(self, answer: ApiResponse) -> str:
        return str(answer.fields.get("TaskId") or "")

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        reply = self.client.read("DescribeLoadBalancerTaskResult", {"TaskId": task_id})
        return self._cloud_task_state(reply.get("Status")), ""
