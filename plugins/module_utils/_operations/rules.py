# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares rules on one listener."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from .._apply.adapter import Adapter
from .._apply.pipeline import Job, Run, run_pipeline
from .._input.declaration import Declaration, check_purge_input, declare_task, form_of
from .._input.expectations import EXPECT
from .._input.policy import Policy, policy_settings
from .._input.pools import POOL_SETTINGS
from .._input.redirects import redirect_settings
from .._input.scope import SCOPE_SETTINGS
from .._input.shift import SHIFT
from .._input.site import Home, RulesFile, Site
from .._input.validator import DOMAINS, KEY_SETTINGS, STATE, backends_setting
from .._input.values import Entry, ListOf, Unread
from .._model.listeners import ListenerRef, Live
from .._model.problems import TASK, Findings, RefusalError
from .._model.rules import Settings
from .._model.settings import Setting
from .._planning.diff import diff_text
from .._planning.export import rule_view
from .._planning.listener_planner import plan_listener
from .._planning.moves import Traffic
from .._planning.plan import Plan
from .listener_results import certificates_result
from .operation import RECORDS, Operation, Result
from .results import run_result
from .selection import declared_listeners, files_for, select_listeners, task_home, wanted_ref
from .shift_results import shift_result


class OneListenerOperation(Operation):
    """What the operations on one listener's rules share: their options, and their result."""

    def settings(self) -> Sequence[Setting]:
        policy = policy_settings("min_serving", "min_healthy", "keep_weights", "expect_plan", "batch_size", "strict")
        return (*self.dialect.settings, backends_setting(self.dialect), EXPECT, *policy, *RECORDS)

    def _result(self, run: Run, single: bool, check_mode: bool) -> Result:
        [plan] = run.plan.listeners
        live = run.live[plan.listener.ref.key]
        moves, more_moves = Traffic(self.dialect, plan).moves()
        result: Result = run_result(run) | {
            "load_balancer_id": live.ref.balancer.id,
            "listener_id": live.ref.id or None,
        }
        result["unmanaged"] = [key.view() for key in plan.unmanaged]
        result |= {"moves": [move.view() for move in moves], "more_moves": more_moves}
        result["diff"] = {"prepared": diff_text(result["changes"], result["moves"], more_moves)}
        if plan.after_listeners:
            result["after_listeners"] = sorted(set(plan.after_listeners))
        if single:
            rules = plan.outcome if check_mode and not run.failure else live.rules
            found = [rules[key] for key in plan.declared if key in rules]
            result["rule"] = rule_view(self.dialect, found[-1]) if found else None
        return result


class RulesOperation(OneListenerOperation):
    """The job of the *_forward_rule modules."""

    # The files may say them.
    required = ()

    def settings(self) -> Sequence[Setting]:
        one_rule = (*KEY_SETTINGS, DOMAINS, STATE, *POOL_SETTINGS)
        lists = (Setting("rules", ListOf(Entry())), Setting("src", Unread()), Setting("pools", Entry()))
        purge = (*policy_settings("purge", "purge_scope", "max_purge"), *SCOPE_SETTINGS)
        return (*one_rule, *redirect_settings(self.dialect), *lists, SHIFT, *purge, *super().settings())

    def _run(self, where: Settings, check_mode: bool) -> Result:
        findings = self.findings
        policy, records = self.read_policy(), self.read_files()
        form, home = form_of(self.params), Home(self.dialect.name, **where)
        site = Site.read(self.params["src"], findings) if form == "src" else Site([], findings)

        def declare(files: list[RulesFile]) -> Declaration:
            declaration = declare_task(self.dialect, self.params, files, site.pools, findings)
            check_purge_input(declaration, form == "rule", policy, findings)
            findings.raise_errors()
            return declaration

        # Files are checked before any request, unless it takes the service to tell which are this listener's.
        homes = list(site.homes(home)) or [home]
        all_ours = len(homes) == 1 and all(file.home.fits(home.filled(homes[0])) for file in site.files)
        if form != "src":
            self._require(where, *Home._fields[1:])
        declaration = declare(site.files) if all_ours else None
        if form == "src":
            home = task_home(site, home, findings)

        with self.connected(home._asdict()) as (adapter, balancer, refs):
            declared = declared_listeners(site, home, balancer)
            refs += [ref for ref in declared if ref.port not in {other.port for other in refs}]
            [ref] = select_listeners(balancer, refs, home.listener)
            declaration = declaration or declare(files_for(adapter, site, home, ref, refs))
            declaration.site_listeners = {one.port: one.protocol for one in declared if one.protocol}
            if self.dialect.rules_redirect:
                declaration.neighbours = self._neighbours(adapter, site, home, ref, refs)
            run = self._apply(adapter, wanted_ref(ref, declaration), declaration, policy, records, check_mode)
        result = self._result(run, declaration.single, check_mode)
        if declaration.listener:
            result |= certificates_result(run, declaration.listener.certificates or (), check_mode and not run.failure)
        if declaration.shift:
            result["shifted"] = shift_result(run, declaration.rules, check_mode and not run.failure)
        return result

    def _neighbours(
        self, adapter: Adapter, site: Site, home: Home, ref: ListenerRef, refs: list[ListenerRef]
    ) -> dict[int, Declaration]:
        """What the files declare for the balancer's other listeners. Their faults are for those listeners' own runs."""
        neighbours = {}
        for other in refs if len(site.files) > 1 else ():
            with suppress(RefusalError):
                files = [] if other == ref else files_for(adapter, site, home, other, refs)
                if files:
                    neighbours[other.port] = declare_task(self.dialect, self.params, files, site.pools, Findings())
        return neighbours

    def _apply(
        self,
        adapter: Adapter,
        ref: ListenerRef,
        declaration: Declaration,
        policy: Policy,
        records: Settings,
        check_mode: bool,
    ) -> Run:
        policy = replace(policy, scope=declaration.scope)

        def make_plan(live: Live, findings: Findings) -> Plan:
            return Plan((plan_listener(self.dialect, live[ref.key], declaration, policy, findings),))

        job = Job(ref.balancer, [ref], make_plan, policy, declaration.expectations, **records)
        return run_pipeline(adapter, job, self.findings, check_mode)

    def _require(self, where: Settings, *names: str) -> None:
        faulty = {problem.field.removesuffix("_id") for problem in self.findings.errors}
        for name in names:
            if name not in where and name not in faulty:
                self.findings.error(TASK, name, "is required.")
