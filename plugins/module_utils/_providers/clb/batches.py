# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds CLB's three calls on the targets of many rules."""

from __future__ import annotations

from collections.abc import Mapping

from ..._apply.schedules.binding_api import BackendAction, BackendEdit, BatchApi, BatchLimits
from ..._apply.steps import Call
from ..._model.listeners import Listener
from ..._model.rules import Address
from ..replies import Wire


class ClbBatchApi(BatchApi):
    """Builds calls on many rules' targets. The vendor does not say that any is atomic, or that all are cloud tasks."""

    def limits(self, verb: BackendAction) -> BatchLimits:
        if verb is BackendAction.REWEIGHT:
            return BatchLimits(rules=100, backends_of_a_rule=50, backends=500)
        return BatchLimits(rules=500, backends_of_a_rule=500, backends=500)

    def call(self, listener: Listener, verb: BackendAction, edits: list[BackendEdit]) -> Call:
        balancer = {"LoadBalancerId": listener.ref.balancer.id}
        rules = []
        for edit in edits:
            at = {"ListenerId": listener.ref.id, "LocationId": edit.rule.ids["location_id"]}
            rules.append(
                (at, encode_targets(dict.fromkeys(edit.weights) if verb is BackendAction.UNBIND else edit.weights))
            )
        if verb is BackendAction.REWEIGHT:
            entries = [at | {"Targets": targets} for at, targets in rules]
            return Call("BatchModifyTargetWeight", balancer | {"ModifyList": entries})
        action = "BatchRegisterTargets" if verb is BackendAction.BIND else "BatchDeregisterTargets"
        entries = [at | target for at, targets in rules for target in targets]
        return Call(action, balancer | {"Targets": entries}, task_in_doubt=True)


def encode_targets(weights: Mapping[Address, int | None]) -> list[Wire]:
    """Encode backends as targets. A weight of None is left out."""
    return [
        {"EniIp" if address.option == "ip" else "InstanceId": address.host, "Port": address.port}
        | ({} if weight is None else {"Weight": weight})
        for address, weight in weights.items()
    ]


def batch_failure_reason(reply: Wire) -> str:
    """Return the failure that a successful reply reports, or ''. It names neither the rule nor the target."""
    if not reply.get("FailListenerIdSet"):
        return ""
    return str(reply.get("Message") or "no reason")
