# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB over API 2.0."""

from __future__ import annotations

from ..._apply.adapter import CloudTaskState
from ..._apply.steps import Call
from ..._input.values import codes_of_mask, mask_of_codes
from ..._model.rules import Address
from ..replies import Wire
from ..tencent.adapter import Field
from .adapter import VIRTUAL_MACHINE, ApiNames, BmlbAdapter

ENDPOINT = "https://bmlb.api.qcloud.com/v2/index.php"


class BmlbApi2(BmlbAdapter):
    """The names and calls of API 2.0."""

    names = ApiNames(
        balancers="DescribeBmLoadBalancers",
        listeners="DescribeBmForwardListeners",
        listener_info="DescribeBmForwardListenerInfo",
        rules="DescribeBmForwardRules",
        create="CreateBmForwardRules",
        modify="ModifyBmForwardLocation",
        delete="DeleteBmForwardRules",
        delete_domains="DeleteBmForwardDomains",
        reweight="ModifyBmLocationBackendWeight",
        with_backends="ifGetRsInfo",
        written_rules="rules",
        locations="locations",
        backends="rsList",
        backend_port="rsPort",
        codes=Field("health_codes", "HttpCode", lambda mask: codes_of_mask(int(mask)), mask_of_codes),
    )

    def _spell(self, name: str) -> str:
        return name[0].lower() + name[1:]

    def _binding_call(self, at: Wire, bind_type: int, backends: list[tuple[Address, int | None]]) -> Call:
        verb = "Unbind" if backends[0][1] is None else "Bind"
        noun, name, host = ("BmLocationInstances", "backends", "instanceId")
        if bind_type == VIRTUAL_MACHINE:
            noun, name, host = ("BmL7LocationVmIp", "vmList", "vmIp")
        entries = [{host: address.host, "port": address.port, "weight": weight} for address, weight in backends]
        return Call(verb + noun, at | {name: entries})

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        data = self.client.read("DescribeBmLoadBalancersTaskResult", {"requestId": task_id}).get("data")
        return self._cloud_task_state(data.get("status") if isinstance(data, dict) else None), ""
