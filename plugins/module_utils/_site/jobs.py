# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what a task or a site declares into a job for each listener."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from .._apply.adapter import Adapter
from .._apply.pipeline import Job
from .._config.rules import Validator, read_expectations
from .._config.scope import Policy, check_inside, read_owns
from .._config.site import ListenerSelector, RulesFile, Site, paths_of
from .._model.dialect import Dialect
from .._model.listeners import Listener, ListenerRef, Live, ReadOptions
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import DeclaredRule, Key, Settings
from .._plan.client_cas import own_client_cas
from .._plan.declaration import Declaration, check_purge_input, declare_task, form_of
from .._plan.plan import ListenerPlan, Plan
from .._plan.planner import plan_listener
from .._plan.renewals import own_certificates
from .._undo.reversal import RecordedChange, Reversal, Undo, as_before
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
        dialect, records = self._options.dialect, dict(self._options.records)
        declaration, found = self.declare(target.files)
        findings.add(found)
        declaring = [file.place.file for file in target.files if file.declares]
        if "undo" in records and declaring:
            records["undo"] = replace(records["undo"], src=paths_of(self._options.params["src"]), files=declaring)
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
                return Plan((plan,))
            # A listener that is declared without rules has none to keep, so it is not purged.
            plan = plan_listener(dialect, listener, whole, replace(policy, purge=False), found)
            if stray_rules(dialect, plan) and any(file.has_rules for file in target.files):
                check_purge_input(whole, False, policy, found)
            return Plan((plan,))

        policy = replace(self._options.policy, scope=declaration.scope)
        job = Job(ref.balancer, [ref], make_plan, policy, declaration.expectations, **records)
        return SiteJob(target.selector, adapter, job, findings, declaration, declaring)

    def _neighbours(self, target: Target, listener: Listener) -> dict[int, Declaration]:
        """Declare the listeners at the other end of this one's redirects. Their faults are for their own jobs."""
        sources = (source.port for refs in listener.sources_elsewhere.values() for source in refs)
        ports = {*listener.ref.wanted.neighbours, *sources} - {listener.ref.port}
        return {port: self.declare(target.on.files[port])[0] for port in ports if port in target.on.files}


class UndoJobs:
    """Makes the jobs that take back a run. An undo file says all that is to change, so purge and settings have no part."""

    def __init__(self, options: RulesOptions, undos: list[Undo], findings: Findings) -> None:
        self._options = options
        validator = Validator(options.dialect, findings)
        self._expectations = read_expectations(validator, options.params.get("expect"), TASK.at("expect"))
        self._owned = read_owns(validator, options.params.get("owns"), TASK.at("owns"))
        if options.params.get("shift") is not None:
            findings.error(TASK, "shift", "cannot go with an undo file. Leave it out, or give rules files.")
        self._undos = {undo.place.file: undo for undo in undos if undo.provider == options.dialect.name}
        self._edits = {path: undo.edits(validator) for path, undo in self._undos.items()}

    def job(self, target: Target, adapter: Adapter, findings: Findings) -> SiteJob:
        """Make a listener's job. The target comes from the site that 'site_of_undos' gives."""
        dialect, force = self._options.dialect, self._options.force
        paths = [file.place.file for file in target.files]
        if len(paths) > 1:
            message = f"has several undo files that fit: {listing(paths)}. Name a listener, and give one file for it."
            findings.error(TASK, "src", message)
        undo, edits = self._undos[paths[0]], self._edits[paths[0]]
        others = {port: files for port, files in target.on.files.items() if port != target.ref.port}
        foreseen = _foreseen(edits)
        foreseen.neighbours = {port: _foreseen(self._edits[files[0].place.file]) for port, files in others.items()}
        if self._owned:
            check_inside(self._owned, foreseen.rules, findings)
        if undo.not_covered:
            message = f"the run also changed what no undo file takes back: {listing(undo.not_covered)}."
            findings.warn(TASK, "src", message)
        if not target.ref.id and any(rule.present for rule in foreseen.rules):
            message = f"{undo.balancer_id} has no layer-7 listener on port {undo.port}. Create it, and run again."
            findings.error(undo.place, "listener", message)
        # The certificates that may come back are read too, so that the plan can check them.
        earlier = [DeclaredRule(one.place, one.before.key, one.before.settings) for one in edits if one.before]
        ref = wanted_ref(target.ref, foreseen)
        ref = ref._replace(wanted=ref.wanted._replace(certificate_ids=_named_ids(replace(foreseen, rules=earlier))))
        # Without an id, the run was to create the listener, and never came to it.
        if not target.ref.id:
            ref = target.ref._replace(wanted=ReadOptions(listener=True))

        def make_plan(live: Live, policy: Policy, found: Findings) -> Plan:
            listener = live[ref.key]
            if not listener.exists:
                return Plan((ListenerPlan(listener, (), listener.rules, {}),))
            rules = Reversal(dialect, listener, force, found).rules(edits)
            dialect.check_declared(rules, found)
            return Plan((plan_listener(dialect, listener, replace(foreseen, rules=rules), policy, found),))

        policy = replace(self._options.policy, purge=False, keep_weights=False)
        job = Job(ref.balancer, [ref], make_plan, policy, self._expectations, **self._options.records)
        return SiteJob(target.selector, adapter, job, findings)


def site_of_undos(undos: list[Undo]) -> Site:
    """Present undo files as files that declare their listeners, so that the resolver can place them."""
    headers = [
        ({"provider": undo.provider, "load_balancer": undo.balancer_id, "listener": {"port": undo.port}}, undo.place)
        for undo in undos
    ]
    return Site(headers, Findings())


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


def _foreseen(edits: list[RecordedChange]) -> Declaration:
    return Declaration(as_before(edits), may_go_back=True)


def _declaring_listeners(target: Target) -> list[RulesFile]:
    return [file for files in target.on.files.values() for file in files if file.listener]


def _is_only_a_listener(declaration: Declaration) -> bool:
    return declaration.listener is not None and not declaration.bounds_a_purge
