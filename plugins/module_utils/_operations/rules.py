# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares rules on one listener."""

from __future__ import annotations

from collections.abc import Sequence

from .._apply.pipeline import Job, run_pipeline
from .._input.declaration import Declaration, check_purge_input, declare_task
from .._input.expectations import EXPECT
from .._input.policy import Policy, policy_settings
from .._input.validator import KEY_SETTINGS, STATE, Validator, backends_setting
from .._input.values import Entry, FilePath, ListOf
from .._model.listeners import Listener, Live
from .._model.problems import Findings
from .._model.rules import DeclaredRule, Settings
from .._model.settings import Setting
from .._planning.diff import diff_text
from .._planning.export import rule_view
from .._planning.moves import Traffic
from .._planning.plan import Plan
from .._planning.planner import plan_rules
from .operation import RECORDS, Operation, Result
from .results import run_result

_SRC = Setting("src", FilePath())


class RulesOperation(Operation):
    """The job of the *_forward_rule modules."""

    def settings(self) -> Sequence[Setting]:
        forms = (*KEY_SETTINGS, STATE, Setting("rules", ListOf(Entry())), _SRC)
        return (*forms, *policy_settings("purge", "purge_scope", "max_purge"), *self._rule_settings())

    def _rule_settings(self) -> Sequence[Setting]:
        policy = policy_settings("min_serving", "min_healthy", "keep_weights", "expect_plan", "batch_size", "strict")
        return (*self.dialect.settings, backends_setting(self.dialect), EXPECT, *policy, *RECORDS)

    def _run(self, where: Settings, check_mode: bool) -> Result:
        policy = self.read_policy()
        validator = Validator(self.dialect, self.findings)
        declaration = declare_task(validator, self.params | self.read([_SRC]))
        check_purge_input(declaration.rules, declaration.single, policy, self.findings)
        return self._apply(where, policy, declaration, check_mode)

    def _rules_for(self, declaration: Declaration, listener: Listener, findings: Findings) -> list[DeclaredRule]:
        return declaration.rules

    def _apply(self, where: Settings, policy: Policy, declaration: Declaration, check_mode: bool) -> Result:
        def make_plan(live: Live, findings: Findings) -> Plan:
            [listener] = live.values()
            rules = self._rules_for(declaration, listener, findings)
            return Plan((plan_rules(self.dialect, listener, rules, policy, findings),))

        records = self.read_files()
        with self.connected(where) as (adapter, balancer, refs):
            job = Job(balancer, refs, make_plan, policy, declaration.expectations, **records)
            run = run_pipeline(adapter, job, self.findings, check_mode)

        [plan] = run.plan.listeners
        moves, more_moves = Traffic(self.dialect, plan).moves()
        result: Result = run_result(run) | {"load_balancer_id": balancer.id, "listener_id": refs[0].id}
        result["unmanaged"] = [key.view() for key in plan.unmanaged]
        result |= {"moves": [move.view() for move in moves], "more_moves": more_moves}
        result["diff"] = {"prepared": diff_text(result["changes"], result["moves"], more_moves)}
        if declaration.single:
            rules = plan.outcome if check_mode and not run.failure else run.live[refs[0].id].rules
            found = [rules[key] for key in plan.declared if key in rules]
            result["rule"] = rule_view(self.dialect, found[-1]) if found else None
        return result
