# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Applies one listener's plan, and reports on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._input.policy import Policy
from .._model.problems import Findings
from .._model.rules import Listener
from .._planning.plan import DELETE, Plan
from . import verify
from .adapter import Adapter, BindingAdapter, PoolAdapter
from .applier import Applier
from .binding_schedule import BindingSchedule
from .lock import Lock
from .schedule import Schedule, StoppedError, stopped
from .target_schedule import PoolSchedule
from .write_log import WriteLog


@dataclass
class Execution:
    plan: Plan
    # The plan's changes as results show them, each with its status.
    changes: list[dict[str, Any]]
    live: Listener
    changed: bool
    stop: StoppedError | None = None


def balancer_lock(adapter: Adapter, balancer_id: str) -> Lock:
    return Lock(f"{adapter.dialect.title} {balancer_id}", adapter.client.wait_timeout)


def _dropped(domain: str, status: str) -> dict[str, Any]:
    before: dict[str, Any] = {"backends": []}
    return {"action": DELETE, "domain": domain, "url": None, "before": before, "after": None, "status": status}


def not_executed(plan: Plan, status: str) -> Execution:
    changes = [change.view() | {"status": status} for change in plan.changes]
    changes += [_dropped(domain, status) for domain in plan.dropped_domains]
    return Execution(plan, changes, plan.listener, changed=bool(plan) and status == verify.PLANNED)


def _schedule(adapter: Adapter, plan: Plan, policy: Policy) -> Schedule:
    if isinstance(adapter, PoolAdapter):
        return PoolSchedule(adapter, plan, policy)
    if isinstance(adapter, BindingAdapter):
        return BindingSchedule(adapter, plan, policy)
    raise TypeError(f"no schedule for {type(adapter).__name__}")


def execute(
    adapter: Adapter, plan: Plan, policy: Policy, lock: Lock, findings: Findings, log: WriteLog | None = None
) -> Execution:
    schedule = _schedule(adapter, plan, policy)
    applier = Applier(adapter, schedule, lock, findings, log)
    stop = None
    try:
        applier.apply()
    except StoppedError as error:
        stop = error
    changes = [change.view() | verify.status_of(schedule, applier, change, stop) for change in plan.changes]
    changes += [_dropped(domain, verify.domain_status(applier, domain, stop)) for domain in plan.dropped_domains]
    verify.warn_of_read_back(schedule, applier.live, findings)
    astray = [change.key for change, view in zip(plan.changes, changes, strict=False) if view["status"] != verify.DONE]
    if astray and stop is None:
        text = "the listener differs from the plan, so someone else is changing it too. Run again."
        stop = stopped("reading back", "ReadBackDiffers", text, astray)
    landed = any(view["status"] in (verify.DONE, verify.UNKNOWN) or "partial" in view for view in changes)
    return Execution(plan, changes, applier.live, landed or applier.wrote, stop)
