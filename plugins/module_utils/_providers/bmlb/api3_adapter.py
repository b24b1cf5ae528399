# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB over API 3.0."""

from __future__ import annotations

from ..._apply.adapter import CloudTaskState
from ..._apply.steps import Call
from ..._client.client import Answer
from ..._model.rules import Address, Rule
from ..replies import Wire
from ..tencent.adapter import Field
from ..tencent.api3_client import Product
from .adapter import ApiNames, BmlbAdapter, bind_type_of

ENDPOINT = "https://bmlb.tencentcloudapi.com/"
PRODUCT = Product("bmlb", "2018-06-25")


def _decode_codes(digits: list[int]) -> list[str]:
    return [f"{digit}xx" for digit in sorted(set(digits))]


class BmlbApi3(BmlbAdapter):
    """The names and calls of API 3.0."""

    most_created = 1
    most_modified = 1
    names = ApiNames(
        balancers="DescribeLoadBalancers",
        listeners="DescribeL7Listeners",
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

    def _spell(self, name: str) -> str:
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
        return super()._weight_params(rule, address, weight) | {"BindType": bind_type_of(rule, address)}

    def _cloud_task_id(self, answer: Answer) -> str:
        return str(answer.fields.get("TaskId") or "")

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        reply = self.client.read("DescribeLoadBalancerTaskResult", {"TaskId": task_id})
        return self._cloud_task_state(reply.get("Status")), ""
