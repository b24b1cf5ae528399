# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Adapts BMLB's reads and writes to API 2.0."""

from __future__ import annotations

from ..._apply.adapter import CloudTaskState
from ..._apply.steps import Call
from ..._config.values import codes_of_mask, mask_of_codes
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address
from ..replies import Wire, items
from ..tencent.adapter import Field
from .adapter import VIRTUAL_MACHINE, ApiNames, BmlbAdapter
from .listener_api import BmlbListenerApi

API2_ENDPOINT = "https://bmlb.api.qcloud.com/v2/index.php"


def _spell(name: str) -> str:
    return "SSLMode" if name == "SslMode" else name[0].lower() + name[1:]


def _to_api2(fields: Wire) -> Wire:
    return {_spell(name): value for name, value in fields.items()}


def _to_api3(fields: Wire) -> Wire:
    return {"SslMode" if name == "SSLMode" else name[:1].upper() + name[1:]: value for name, value in fields.items()}


class Api2ListenerApi(BmlbListenerApi):
    """Reads and writes listeners and certificates through API 2.0."""

    def _list(self, balancer: Balancer) -> list[Wire]:
        reply = self.client.read("DescribeBmForwardListeners", {"loadBalancerId": balancer.id})
        return [_to_api3(item) for item in items(reply, "listenerSet")]

    def describe(self, listener: Listener) -> None:
        super().describe(listener)
        listener.facts["api_version"] = 2
        # This API neither shows nor takes it.
        listener.settings.pop("http2", None)

    def _certificate_detail(self, certificate_id: str) -> Wire:
        return _to_api3(self.client.read("GetBmCertDetail", {"certId": certificate_id}).get("data") or {})

    def _upload_call(self, fields: Wire) -> Call:
        return Call("UploadBmCert", _to_api2(fields))

    def _uploaded_id(self, reply: Wire) -> str:
        data = reply.get("data")
        return str(data.get("certId") or "") if isinstance(data, dict) else ""

    def _create_call(self, balancer: Balancer, fields: Wire) -> Call:
        return Call("CreateBmForwardListeners", {"loadBalancerId": balancer.id, "listeners": [_to_api2(fields)]})

    def _modify_call(self, ref: ListenerRef, fields: Wire) -> Call:
        params = {"loadBalancerId": ref.balancer.id, "listenerId": ref.id} | _to_api2(fields)
        # The vendor's pages spell it both ways here, and a mode that went unheard could end mutual TLS.
        return Call("ModifyBmForwardListener", params | {"sslMode": params.get("SSLMode")})

    def delete(self, listener: Listener) -> list[Call]:
        """Return no calls. This API cannot delete a listener, and the dialect refuses the plan."""
        return []


class BmlbApi2Adapter(BmlbAdapter):
    """Reads and writes rules through API 2.0."""

    listener_api_class = Api2ListenerApi
    names = ApiNames(
        balancers="DescribeBmLoadBalancers",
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

    def spell(self, name: str) -> str:
        return _spell(name)

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        listeners = super()._read(refs)
        for listener in listeners:
            listener.facts["api_version"] = 2
        return listeners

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
