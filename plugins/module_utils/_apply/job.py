# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines what is asked of the pipeline, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .._accesslog.impact import ImpactOptions, TrafficImpact
from .._config.rules import Expectation
from .._config.scope import Policy
from .._holds.holds import HeldPlan
from .._model.listeners import Balancer, ListenerRef, Live
from .._model.problems import Findings, RefusalError
from .._plan.changes import PLANNED, Change
from .._plan.plan import Plan
from .._store.origin import Origin
from .steps import StoppedError


@dataclass(frozen=True)
class Job:
    """What an operation hands to the pipeline."""

    balancer: Balancer
    refs: list[ListenerRef]
    # Does no I/O, and may be called again.
    make_plan: Callable[[Live, Policy, Findings], Plan]
    policy: Policy
    origin: Origin
    expectations: Sequence[Expectation] = ()
    backup_file: str | None = None
    log_file: str | None = None
    weights_file: str | None = None
    # Whether the store gets a backup too.
    keeps_backup: bool = False
    # Only for a job on one listener.
    undo_file: str | None = None
    impact_options: ImpactOptions | None = None


@dataclass
class Run:
    """What came of a job."""

    held: HeldPlan
    # The load balancer as it was last read.
    live: Live
    statuses: dict[Change, str]
    changed: bool = False
    backup_files: list[str] = field(default_factory=list)
    undo_file: str = ""
    # Empty unless it is in the store's history.
    run_id: str = ""
    impact: TrafficImpact | None = None
    # Whether a real run would bring the store up to date, also if it has nothing to write.
    updates_store: bool = False
    # Why the plan was not begun, or not finished.
    failure: RefusalError | StoppedError | None = None

    @property
    def plan(self) -> Plan:
        return self.held.plan

    @property
    def wrote(self) -> bool:
        """Whether it may have changed something. A preview has only planned to."""
        return self.changed and PLANNED not in self.statuses.values()
