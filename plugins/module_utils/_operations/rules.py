# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares rules on one listener."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from .._apply.adapter import Adapter
from .._apply.pipeline import Job, Run, run_pipeline
from .._apply.undo_file import UndoRequest
from .._input.declaration import Declaration, check_purge_input, declare_task, form_of
from .._input.expectations import EXPECT, read_expectations
from .._input.logs.access_log import AccessLog, HostName
from .._input.policy import Policy, policy_settings
from .._input.pools import POOL_SETTINGS, Percentage
from .._input.redirects import redirect_settings
from .._input.scope import SCOPE_SETTINGS, check_inside, read_owns
from .._input.shift import SHIFT
from .._input.site import Home, RulesFile, Site, paths_of, read_documents
from .._input.undo import Undo
from .._input.validator import DOMAINS, KEY_SETTINGS, STATE, Validator, backends_setting
from .._input.values import Boolean, Entry, FilePath, ListOf, Unread
from .._model.listeners import ListenerRef, Live, Wanted
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import Settings
from .._model.settings import Setting
from .._planning.diff import diff_text
from .._planning.export import rule_view
from .._planning.listener_planner import plan_listener
from .._planning.moves import Traffic
from .._planning.plan import ListenerPlan, Plan
from .._planning.undo import Reversal, as_before
from .._planning.weighing import Weighing
from .._planning.weighing_text import weight_diff
from .listener_results import certificates_result
from .operation import RECORDS, Operation, Result
from .results import run_result
from .selection import declared_listeners, files_for, select_listeners, task_home, wanted_ref
from .shift_results import shift_result
from .undo import balancer_of, select_undo, undos_among

_FILES = (*RECORDS, Setting("undo_file", FilePath()))
_FORCE = Setting("force", Boolean())
_ACCESS_LOG = Setting("access_log", FilePath())
_OF_ACCESS_LOG = (Setting("access_log_host", HostName()), Setting("max_moved", Percentage()))


class OneListenerOperation(Operation):
    """What the operations on one listener's rules share: their options, and their result."""

    def settings(self) -> Sequence[Setting]:
        policy = policy_settings("min_serving", "min_healthy", "keep_weights", "expect_plan", "batch_size", "strict")
        return (
            *self.dialect.settings,
            backends_setting(self.dialect),
            EXPECT,
            *policy,
            *_FILES,
            _ACCESS_LOG,
            *_OF_ACCESS_LOG,
        )

    def _records(self) -> Settings:
        """The task's files, as a job takes them."""
        records = self.read_files(_FILES)
        if path := records.pop("undo_file", None):
            records["undo"] = UndoRequest(path)
        return records

    def _weighing(self) -> Weighing | None:
        """The task's access log, tried before any request."""
        path, options = self.read_files([_ACCESS_LOG]).get("access_log"), self.read(_OF_ACCESS_LOG)
        if any(problem.field.startswith("access_log") for problem in self.findings.errors):
            return None
        most = options.get("max_moved")
        if not path:
            if most is not None:
                self.findings.error(
                    TASK, "max_moved", "is a share of a log's requests. Give access_log, or leave it out."
                )
            return None
        log = AccessLog(path, options.get("access_log_host", ""))
        try:
            log.check()
        except RefusalError as error:
            self.findings.errors += error.problems
        return Weighing(log, most)

    def _result(self, run: Run, single: bool, check_mode: bool) -> Result:
        [plan] = run.plan.listeners
        live = run.live[plan.listener.ref.key]
        proof = Traffic(self.dialect, plan).proof
        result: Result = run_result(run) | {
            "load_balancer_id": live.ref.balancer.id,
            "listener_id": live.ref.id or None,
        }
        result["unmanaged"] = [key.view() for key in plan.unmanaged]
        result |= proof.view()
        result["diff"] = {"prepared": diff_text(result["changes"], result["moves"], proof.more, proof.undecided)}
        if run.weight:
            result |= run.weight.view()
            for view, hits in zip(result["moves"], run.weight.hits_of(proof.moves), strict=True):
                view["hits"] = hits
            result["diff"]["prepared"] += weight_diff(result)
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
        return (*one_rule, *redirect_settings(self.dialect), *lists, SHIFT, *purge, _FORCE, *super().settings())

    def _run(self, where: Settings, check_mode: bool) -> Result:
        findings = self.findings
        policy, records = self.read_policy(), self._records()
        form, home = form_of(self.params), Home(self.dialect.name, **where)
        documents = read_documents(self.params["src"], findings) if form == "src" else []
        if undos := undos_among(documents):
            return self._take_back(undos, home, policy, records, check_mode)
        site = Site(documents, findings)
        records["weighing"] = self._weighing()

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
            files = site.files if all_ours else files_for(adapter, site, home, ref, refs)
            declaration = declaration or declare(files)
            if "undo" in records and form == "src":
                declaring = [file.place.file for file in files if file.declares]
                records["undo"] = replace(records["undo"], src=paths_of(self.params["src"]), files=declaring)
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

    def _take_back(self, undos: list[Undo], task: Home, policy: Policy, records: Settings, check_mode: bool) -> Result:
        """An undo file says all that is to change, so the task's purge, keep_weights, log and settings have no part."""
        dialect, findings = self.dialect, self.findings
        policy = replace(policy, purge=False, keep_weights=False)
        force = self.read([_FORCE]).get("force", False)
        validator = Validator(dialect, findings)
        expectations = read_expectations(validator, self.params.get("expect"), TASK.at("expect"))
        owned = read_owns(validator, self.params.get("owns"), TASK.at("owns"))
        if self.params.get("shift") is not None:
            findings.error(TASK, "shift", "cannot go with an undo file. Leave it out, or give rules files.")
        edits = {undo: undo.edits(validator) for undo in undos if undo.provider == dialect.name}

        with self.connected({"load_balancer": balancer_of(undos, task)}) as (adapter, balancer, refs):
            undo, others = select_undo(undos, task, balancer, refs)
            foreseen = Declaration(as_before(edits[undo]))
            foreseen.neighbours = {other.port: Declaration(as_before(edits[other])) for other in others}
            if owned:
                check_inside(owned, foreseen.rules, findings)
            if undo.not_covered:
                findings.warn(
                    TASK, "src", f"the run also changed what no undo file takes back: {listing(undo.not_covered)}."
                )
            if any(ref.port == undo.port for ref in refs) or any(rule.present for rule in foreseen.rules):
                ref = wanted_ref(select_listeners(balancer, refs, str(undo.port), undo.place)[0], foreseen)
            else:
                # The run was to create the listener, and never came to it.
                ref = ListenerRef(balancer, "", "", undo.port, "", Wanted(listener=True))

            def make_plan(live: Live, found: Findings) -> Plan:
                listener = live[ref.key]
                if not listener.exists:
                    return Plan((ListenerPlan(listener, (), listener.rules, {}),))
                rules = Reversal(dialect, listener, force, found).rules(edits[undo])
                dialect.check_declared(rules, found)
                return Plan((plan_listener(dialect, listener, replace(foreseen, rules=rules), policy, found),))

            job = Job(balancer, [ref], make_plan, policy, expectations, **records)
            run = run_pipeline(adapter, job, findings, check_mode)
        return self._result(run, False, check_mode)

    def _neighbours(
        self, adapter: Adapter, site: Site, home: Home, ref: ListenerRef, refs: list[ListenerRef]
    ) -> dict[int, Declaration]:
        """What the files declare for the balancer's other listeners. Their faults are for those listeners' own runs."""
        if len(site.files) < 2:
            return {}
        neighbours = {}
        for other in refs:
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
