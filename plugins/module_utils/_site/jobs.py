# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what a task or a site declares into a job for each listener."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._apply.adapter import Adapter
from .._apply.job import Job
from .._config.scope import Policy
from .._config.site import ListenerSelector, RulesFile, Site, paths_of
from .._holds.shifts import shifts_of
from .._model.dialect import Dialect
from .._model.listeners import Listener, ListenerRef, Live, ReadOptions
from .._model.problems import Findings, RefusalError
from .._model.rules import Key, Settings
from .._plan.client_cas import own_client_cas
from .._plan.declaration import Declaration, check_purge_input, declare_task, form_of
from .._plan.plan import ListenerPlan, Plan
from .._plan.planner import plan_listener
from .._plan.renewals import own_certificates
from .._store import origin as kinds
from .._store.origin import Origin
from .resolve import Target
from .subfolders import Subfolders, check_purge


@dataclass(frozen=True)
class RulesOptions:
    """The options of a task that declares rules, checked as far as that can be done without its files."""

    dialect: Dialect
    # As they were typed. What they declare depends on each listener's files.
    params: Settings
    policy: Policy
    # The files to write and the access log, under the names that a Job has for them.
    records: Settings
    force: bool = False
    reason: str = ""


@dataclass(frozen=True)
class SiteJob:
    """One listener's job, as a part of a site. A job whose findings have errors is never read for or begun."""

    selector: ListenerSelector
    adapter: Adapter
    job: Job
    findings: Findings
    declaration: Declaration = field(default_factory=lambda: Declaration([]))
    # The paths of the files that declare something for the listener.
    files: Sequence[str] = ()

    def with_policy(self, policy: Policy) -> SiteJob:
        return replace(self, job=replace(self.job, policy=policy))

    def with_origin(self, **parts: Any) -> SiteJob:
        return replace(self, job=replace(self.job, origin=replace(self.job.origin, **parts)))

    def then(self, finish: Callable[[ListenerPlan], ListenerPlan]) -> SiteJob:
        """Return the job with a last step in the making of its plan."""

        def make_plan(live: Live, policy: Policy, findings: Findings) -> Plan:
            return Plan(tuple(map(finish, self.job.make_plan(live, policy, findings).listeners)))

        return replace(self, job=replace(self.job, make_plan=make_plan))


class RulesJobs:
    """Makes the jobs that apply a task's own rules, or a site's files on one provider."""

    def __init__(self, options: RulesOptions, site: Site) -> None:
        self._options = options
        self._site = site
        self._declared: dict[tuple[str, ...], tuple[Declaration, Findings]] = {}

    @cached_property
    def _subfolders(self) -> Subfolders:
        return Subfolders(self._options.dialect, self._options.params, self._site)

    def declare(self, files: Sequence[RulesFile]) -> tuple[Declaration, Findings]:
        """Validate one listener's files, once."""
        key, options = tuple(sorted(file.place.file for file in files)), self._options
        if key not in self._declared:
            findings, declaration = options.policy.findings(), Declaration([])
            try:
                declaration = declare_task(options.dialect, options.params, files, self._site.pools, findings)
                if not _is_only_a_listener(declaration):
                    check_purge_input(declaration, form_of(options.params) == "rule", options.policy, findings)
            except RefusalError as error:
                findings.errors += error.problems
            self._declared[key] = declaration, findings
        return self._declared[key]

    def job(self, target: Target, adapter: Adapter, findings: Findings) -> SiteJob:
        """Make a listener's job. What is wrong with its files goes to the findings."""
        dialect, records = self._options.dialect, self._options.records
        declaration, found = self.declare(target.files)
        findings.add(found)
        declaring = [file.place.file for file in target.files if file.declares]
        declared = (file.declared_ref(target.ref.balancer) for file in _declaring_listeners(target))
        declaration = replace(declaration, site_listeners={ref.port: ref.protocol for ref in declared if ref.protocol})
        ref = wanted_ref(target.ref, declaration)
        unread = self._subfolders.claims_on(target.ref) if self._options.policy.purge and target.files else {}

        def make_plan(live: Live, policy: Policy, found: Findings) -> Plan:
            listener = live[ref.key]
            whole = replace(declaration, neighbours=self._neighbours(target, listener))
            if not (policy.purge and _is_only_a_listener(whole)):
                plan = plan_listener(dialect, listener, whole, policy, found)
                check_purge(plan, unread, found)
                # A backup is applied to get its state back, whatever was shifted since.
                unshifted = frozenset(plan.declared if declaration.is_backup else ())
                return Plan((replace(plan, shifts=shifts_of(declaration, plan), unshifted=unshifted),))
            # A listener that is declared without rules has none to keep, so it is not purged.
            plan = plan_listener(dialect, listener, whole, replace(policy, purge=False), found)
            if stray_rules(dialect, plan) and any(file.has_rules for file in target.files):
                check_purge_input(whole, False, policy, found)
            return Plan((plan,))

        policy = replace(self._options.policy, scope=declaration.scope)
        if declaration.is_backup:
            policy = replace(policy, purge_scope="listener")
        job = Job(
            ref.balancer,
            [ref],
            make_plan,
            policy,
            self._origin(declaration, declaring, target.selector.region),
            declaration.expectations,
            **records,
        )
        return SiteJob(target.selector, adapter, job, findings, declaration, declaring)

    def _origin(self, declaration: Declaration, files: Sequence[str], region: str) -> Origin:
        options = self._options
        kind = kinds.SHIFT if declaration.shift and declaration.shift.nothing_else else kinds.RULES
        if files:
            return Origin(
                kind, options.reason, paths_of(options.params["src"]), files, self._site.environment.name, region
            )
        return Origin(kind, options.reason, subject=" ".join(str(rule.key) for rule in declaration.rules))

    def _neighbours(self, target: Target, listener: Listener) -> dict[int, Declaration]:
        """Declare the listeners at the other end of this one's redirects. Their faults are for their own jobs."""
        sources = (source.port for refs in listener.sources_elsewhere.values() for source in refs)
        ports = {*listener.ref.wanted.neighbours, *sources} - {listener.ref.port}
        return {port: self.declare(target.on.files[port])[0] for port in ports if port in target.on.files}


def stray_rules(dialect: Dialect, plan: ListenerPlan) -> list[Key]:
    """List the undeclared rules, except those that every listener has."""
    return [key for key in plan.unmanaged if not dialect.is_permanent(key)]


def wanted_ref(ref: ListenerRef, declaration: Declaration) -> ListenerRef:
    """Add to a listener's ref what a read must tell for this declaration to be planned."""
    present = [rule for rule in declaration.rules if rule.present]
    ids = _named_ids(declaration)
    to_find = tuple(dict.fromkeys(one for one in own_client_cas(present).values() if one and not one.id))
    domains = frozenset(rule.key.domain for rule in present) - {*own_certificates(present), *declaration.exact_tls}
    neighbours = frozenset(rule.redirect["listener"] for rule in present if rule.redirect)
    declared = declaration.listener
    if declared is None:
        return ref._replace(wanted=ReadOptions("" in declaration.exact_tls, to_find, domains, neighbours, ids))
    protocol = declared.protocol or ("https" if declared.certificates or declaration.exact_tls else "")
    wanted = ReadOptions(True, (*declared.every_certificate, *to_find), domains, neighbours, ids)
    return ListenerRef(ref.balancer, ref.id, ref.name, declared.port, protocol, wanted)


def _named_ids(declaration: Declaration) -> frozenset[tuple[str, str]]:
    """Return the ids of certificates and client CAs that are named for a domain, each with that domain."""
    named = [*own_certificates(declaration.rules).items()]
    named += [(domain, one.id) for domain, one in own_client_cas(declaration.rules).items() if one]
    named += [(domain, one) for domain, tls in declaration.exact_tls.items() for one in (*tls.ids, tls.client_ca)]
    return frozenset(pair for pair in named if pair[1])


def _declaring_listeners(target: Target) -> list[RulesFile]:
    return [file for files in target.on.files.values() for file in files if file.listener]


def _is_only_a_listener(declaration: Declaration) -> bool:
    return declaration.listener is not None and not declaration.bounds_a_purge
