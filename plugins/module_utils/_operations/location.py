# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Changes and renames paths that exist."""

from __future__ import annotations

from collections.abc import Sequence

from .._apply.pipeline import Job
from .._config.locations import SELECTORS, Locations
from .._config.rules import Validator
from .._config.values import ListOf, UnreadMapping
from .._input.expectations import read_expectations
from .._input.policy import Policy
from .._model.listeners import Live
from .._model.problems import TASK, Findings
from .._model.rules import Settings
from .._model.settings import Setting
from .._plan.plan import Plan
from .._plan.planner import plan_rules
from .._site.resolve import select_listeners
from .._tasks.results import Result, rules_result
from .._tasks.rules import OneListenerOperation


class LocationOperation(OneListenerOperation):
    """The job of bmlb_forward_location. Its rules depend on the live ones, since a path may be named by its id."""

    required = ("load_balancer", "listener")

    def settings(self) -> Sequence[Setting]:
        return (*SELECTORS, Setting("locations", ListOf(UnreadMapping())), *super().settings())

    def _run(self, where: Settings, check_mode: bool) -> Result:
        policy, records = self.read_policy(), self._records()
        records["impact_options"] = self._impact_options()
        validator = Validator(self.dialect, self.findings)
        locations = Locations(validator, self.params)
        expectations = read_expectations(validator, self.params.get("expect"), TASK.at("expect"))
        with self.connected(where) as (adapter, balancer, refs):
            [ref] = select_listeners(balancer, refs, where["listener"])

            def make_plan(live: Live, policy: Policy, findings: Findings) -> Plan:
                listener = live[ref.key]
                return Plan(
                    (plan_rules(self.dialect, listener, locations.resolve(listener, findings), policy, findings),)
                )

            job = Job(balancer, [ref], make_plan, policy, expectations, **records)
            outcome, run = self.carry_out(self.site_job(adapter, job), check_mode)
        return rules_result(outcome, run, locations.single, check_mode)
