# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Provides what Tencent's adapters share: settings under their wire names, and cloud tasks."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..._apply.adapter import CloudTaskState, Receipt
from ..._apply.schedules.binding import BindingAdapter
from ..._apply.steps import Call
from ..._http.client import ApiResponse
from ..._http.errors import CloudError
from ..._model.listeners import Balancer
from ..._model.rules import Settings
from ..replies import Wire

_BALANCER_ID = re.compile("lb-[a-z0-9]{8}")
# API 2.0 also takes these short names.
_REGIONS = {
    "bj": "ap-beijing",
    "sh": "ap-shanghai",
    "gz": "ap-guangzhou",
    "cq": "ap-chongqing",
    "cd": "ap-chengdu",
    "hk": "ap-hongkong",
}
_CLOUD_TASK_STATES = {0: CloudTaskState.SUCCEEDED, 1: CloudTaskState.FAILED, 2: CloudTaskState.RUNNING}


class Field(NamedTuple):
    """A setting's name in the API, and how its value is read and written."""

    setting: str
    name: str
    decode: Callable[[Any], Any] = int
    encode: Callable[[Any], Any] = int


def decode_flag(value: Any) -> bool:
    """Decode a flag, which Tencent writes as 1 or 0."""
    return bool(int(value))


def decode(fields: Iterable[Field], wire: Wire) -> Settings:
    """Decode fields into settings. An unset value comes back as null, as empty text, or not at all."""
    return {f.setting: f.decode(value) for f in fields if (value := wire.get(f.name)) is not None and value != ""}


def encode(fields: Iterable[Field], settings: Settings) -> Wire:
    return {field.name: field.encode(settings[field.setting]) for field in fields if field.setting in settings}


def unmodelled_fields(wire: Wire, known: frozenset[str]) -> Wire:
    """Return the fields that have a value and that the collection has no setting for."""
    if wire.keys() <= known:
        return {}
    return {name: value for name, value in wire.items() if name not in known and value not in (None, "", [], {})}


class TencentAdapter(BindingAdapter):
    """Finds balancers and sends writes. It is the base of the BMLB and CLB adapters."""

    vendor_domains = ("tencentcloudapi.com", "api.qcloud.com", "api.cloud.tencent.com")

    @abstractmethod
    def _describe_balancers(self, **filters: Any) -> list[Balancer]:
        """Read the balancers that pass these filters, which have the API's own names."""

    @property
    def region(self) -> str:
        return _REGIONS.get(super().region, super().region)

    def _balancers(self, id_or_name: str) -> list[Balancer]:
        if not id_or_name:
            return self._describe_balancers()
        # A name such as lb-shop is not asked for as an id, which the service may refuse.
        by_id = self._describe_balancers(LoadBalancerIds=[id_or_name]) if _BALANCER_ID.fullmatch(id_or_name) else []
        return by_id or self._describe_balancers(LoadBalancerName=id_or_name)

    def send(self, call: Call) -> Receipt:
        answer = self._write(call)
        return Receipt(answer.request_id, self._cloud_task_id(answer))

    def _cloud_task_id(self, answer: ApiResponse) -> str:
        """Return the id of a write's cloud task, if any. It is usually the request's id, so a lost reply loses it."""
        return answer.request_id

    def _write(self, call: Call) -> ApiResponse:
        """Send a write; if the service does not know a parameter, send its fallback."""
        try:
            return self.client.write(call.action, call.params)
        except CloudError as error:
            if error.code != "UnknownParameter" or call.fallback_params in (None, call.params):
                raise
        # A field that was read but cannot be written is no setting, so leaving it out resets nothing.
        return self.client.write(call.action, call.fallback_params or {})

    def _cloud_task_state(self, status: Any) -> CloudTaskState:
        with self._decoding("a task"):
            return _CLOUD_TASK_STATES[int(status)]
