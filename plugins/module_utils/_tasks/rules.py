# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares rules on one listener, or changes and renames paths that exist."""

from __future__ import annotations

from collections.abc import Sequence

from .._accesslog.impact import ImpactOptions
from .._accesslog.log_format import LogFormatText
from .._accesslog.reader import AccessLog, HostName
from .._apply.job import Job
from .._config.locations import SELECTORS, Locations
from .._config.pools import POOL_SETTINGS, Percentage
from .._config.rules import (
    CLOSED,
    DOMAINS,
    EXPECT,
    KEY_SETTINGS,
    PURGE_BACKENDS,
    STATE,
    Validator,
    backends_setting,
    read_expectations,
    redirect_settings,
)
from .._config.scope import SCOPE_SETTINGS, Policy, policy_settings
from .._config.site import ListenerSelector, Site, environment_for, read_documents, says_origin
from .._config.values import Boolean, FilePath, ListOf, Text, Unread, UnreadMapping
from .._model.listeners import Live
from .._model.problems import TASK, Findings, RefusalError, listing, refusal
from .._model.rules import Settings
from .._model.settings import Setting
from .._plan.declaration import form_of
from .._plan.plan import Plan
from .._plan.rule_planner import plan_rules
from .._shift.weights import SHIFT
from .._site.jobs import RulesJobs, RulesOptions
from .._site.resolve import complete_selection, group_files, resolve, select_listeners, targets_of
from .._site.undo_jobs import UndoJobs, site_of_records
from .._store.choice import SiteHint
from .._store.origin import RULES, Origin
from .._undo.reversal import records_among
from .operation import REASON, RECORDS, Operation
from .results import Result, rules_result

_FILES = (*RECORDS, Setting("undo_file", FilePath()))
_ENVIRONMENT = (Setting("env", Text()), Setting("variables", UnreadMapping()))
_FORCE = Setting("force", Boolean())
_ACCESS_LOG = Setting("access_log", FilePath())
_OF_ACCESS_LOG = (
    Setting("access_log_host", HostName()),
    Setting("access_log_format", LogFormatText()),
    Setting("max_moved", Percentage()),
)


class OneListenerOperation(Operation):
    """What the operations on one listener's rules share: their options."""

    def settings(self) -> Sequence[Setting]:
        policy = policy_settings(
            "min_serving", "min_healthy", "keep_weights", "expect_plan", "batch_size", "strict", "allow"
        )
        return (
            *self.dialect.settings,
            backends_setting(self.dialect),
            EXPECT,
            *policy,
            *_FILES,
            REASON,
            _ACCESS_LOG,
            *_OF_ACCESS_LOG,
        )

    def _impact_options(self) -> ImpactOptions | None:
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
        log = AccessLog(path, options.get("access_log_host", ""), options.get("access_log_format"))
        try:
            log.check()
        except RefusalError as error:
            self.findings.errors += error.problems
        return ImpactOptions(log, most)


class RulesOperation(OneListenerOperation):
    """The job of the *_forward_rule modules."""

    # The files may say them.
    required = ()

    def settings(self) -> Sequence[Setting]:
        one_rule = (*KEY_SETTINGS, DOMAINS, STATE, CLOSED, PURGE_BACKENDS, *POOL_SETTINGS)
        lists = (Setting("rules", ListOf(UnreadMapping())), Setting("src", Unread()), Setting("pools", UnreadMapping()))
        purge = (*policy_settings("purge", "purge_scope", "max_purge"), *SCOPE_SETTINGS)
        return (
            *one_rule,
            *redirect_settings(self.dialect),
            *lists,
            *_ENVIRONMENT,
            SHIFT,
            *purge,
            _FORCE,
            *super().settings(),
        )

    def options(self, with_access_log: bool = True) -> RulesOptions:
        """Read the options that hold for every listener."""
        policy, records = self.read_policy(), self.read_files(_FILES)
        if with_access_log:
            records["impact_options"] = self._impact_options()
        return RulesOptions(
            self.dialect, self.params, policy, records, self.read([_FORCE]).get("force", False), self.read_reason()
        )

    def _run(self, where: Settings, check_mode: bool) -> Result:
        findings, selection = self.findings, ListenerSelector(self.dialect.name, **where)
        self.read_policy()
        has_files = form_of(self.params) == "src"
        documents = read_documents(self.params["src"], findings) if has_files else []
        undos = records_among(documents)
        options = self.options(with_access_log=not undos)
        jobs: RulesJobs | UndoJobs
        if undos:
            site, jobs = site_of_records(undos), UndoJobs(options, undos, findings)
        else:
            env, variables = (self.params.get(setting.name) for setting in _ENVIRONMENT)
            site = Site(documents, findings, environment_for(self.params.get("src"), documents, env, variables))
            jobs = RulesJobs(options, site)
            if not has_files:
                self._require(where, *ListenerSelector._fields[1:3])
            self._check_before_any_request(jobs, site, selection)
        if has_files:
            findings.raise_errors()
            self.site_hint = SiteHint(documents[0][1].file, says_origin(file.sections for file in site.files))
            selection = complete_selection(site, selection, findings, str(self.params.get("region")).strip().lower())

        with self.clouds() as clouds:
            target, *others = targets_of(resolve(site, [selection], clouds), site, selection)
            if others:
                regions = listing(one.selector.region for one in (target, *others))
                raise refusal(
                    "region",
                    f"must be one of {regions}, since the files name this balancer in each. The apply playbook takes them all.",
                )
            job = jobs.job(target, clouds.adapter(self.dialect.name, target.ref.balancer), findings)
            outcome, run = self.carry_out(job, check_mode)
        return rules_result(outcome, run, job.declaration.single, check_mode)

    def _check_before_any_request(self, jobs: RulesJobs, site: Site, selection: ListenerSelector) -> None:
        """Validate the rules now, unless it takes the service to tell which files are this listener's."""
        first, *others = list(group_files(site, selection)) or [selection]
        if not others and all(file.selector.fits(selection.filled(first)) for file in site.files):
            self.findings.add(jobs.declare(site.files)[1])

    def _require(self, where: Settings, *names: str) -> None:
        faulty = {problem.field.removesuffix("_id") for problem in self.findings.errors}
        for name in names:
            if name not in where and name not in faulty:
                self.findings.error(TASK, name, "is required.")


class LocationOperation(OneListenerOperation):
    """The job of bmlb_forward_location. Its rules depend on the live ones, since a path may be named by its id."""

    required = ("load_balancer", "listener")

    def settings(self) -> Sequence[Setting]:
        return (*SELECTORS, Setting("locations", ListOf(UnreadMapping())), *super().settings())

    def _run(self, where: Settings, check_mode: bool) -> Result:
        policy, records = self.read_policy(), self.read_files(_FILES)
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

            origin = Origin(RULES, self.read_reason(), subject=str([self.params.get(one.name) for one in SELECTORS]))
            job = Job(balancer, [ref], make_plan, policy, origin, expectations, **records)
            outcome, run = self.carry_out(self.site_job(adapter, job), check_mode)
        return rules_result(outcome, run, locations.single, check_mode)
