# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The order in which a run applies its listeners' plans: a redirect is made after its target, and removed before it."""

from __future__ import annotations

from collections.abc import Callable

from ...module_utils._input.site import Home
from ...module_utils._model.problems import refusal
from ...module_utils._operations.operation import Result
from .results import home_in


def in_order(plans: list[Result], port_of: Callable[[Home], int]) -> list[Result]:
    """Each plan after those that it waits for, and otherwise in the order of the files."""
    if not any(plan.get("after_listeners") for plan in plans):
        return plans
    index_of = {
        (plan["provider"], plan["load_balancer_id"], port_of(home_in(plan))): index for index, plan in enumerate(plans)
    }
    ordered: list[int] = []

    def add(index: int, waiting: list[int]) -> None:
        if index in waiting:
            circle = "; ".join(str(home_in(plans[one])) for one in waiting[waiting.index(index) :])
            way_out = "Leave the redirects of one of them as they are for a first apply, and change them in a second."
            raise refusal("", f"Through their redirects, these listeners each wait for another: {circle}. {way_out}")
        if index in ordered:
            return
        plan = plans[index]
        for port in plan.get("after_listeners", ()):
            first = index_of.get((plan["provider"], plan["load_balancer_id"], port))
            if first is None:
                way_out = "Apply that one first, or unset forward_rules_listener to apply both."
                raise refusal(
                    "", f"{home_in(plan)} waits for the listener on port {port}, which this run leaves out. {way_out}"
                )
            if first != index:
                add(first, [*waiting, index])
        ordered.append(index)

    for index in range(len(plans)):
        add(index, [])
    return [plans[index] for index in ordered]
