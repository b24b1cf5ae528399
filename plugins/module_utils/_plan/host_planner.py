# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans for one host across a load balancer: bind it, also beside another, unbind it, drain it, or restore it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from .._config.host import ABSENT, DRAINED, PRESENT, SERVING, DeclaredHost
from .._model.dialect import Dialect
from .._model.listeners import Listener, Live
from .._model.problems import TASK, Findings, listing, nearest
from .._model.rules import NO_RULE, Address, Backend, Backends, DeclaredRule, DrainScope, Key, Rule, Settings, known_as
from .backend_planner import drained, drained_new_targets, new_backend, plan_backends, writes_unequal_weights
from .changes import TargetChange
from .plan import ListenerPlan, Plan
from .rule_changes import RuleChange


def backends_like(dialect: Dialect, host: DeclaredHost, listener: Listener, rule: Rule, findings: Findings) -> Backends:
    """Return a rule's backends with the host beside its model. As in a sync, a drained host stays drained."""
    declared: dict[Address, Settings] = {address: {} for address in rule.backends}
    for model_address, model in host.model.among(rule.backends).items():
        address = known_as(host.address._replace(port=model_address.port), rule.backends, listener.targets)
        # A weight of 0 may be a drain's work, so it never takes a bound host out of service.
        keeps_weight = address in rule.backends and not model.own_weight
        declared[address] = ({} if keeps_weight else {"weight": model.own_weight}) | host.options
    wanted = DeclaredRule(TASK, rule.key, {}, declared)
    states_weights = "weight" in host.options
    return plan_backends(dialect, listener, wanted, rule.backends, False, findings, states_weights)[0]


def check_model(dialect: Dialect, host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    """Say what cannot be copied from the selected rules."""
    model = host.model
    if any(host.among(model.among(rule.backends)) for rule in rules):
        findings.error(TASK, "like", f"{host.like} and {host.address.host} are one host. Name the host to copy.")
        return
    bound = [rule for rule in rules if model.among(rule.backends)]
    if skipped := [rule.key for rule in bound if dialect.answers_itself(rule)]:
        findings.warn(TASK, "like", f"{host} is not added to rules that use no backend now: {listing(skipped, 5)}.")
    if not bound:
        _report_no_model(host, rules, findings)
    elif "weight" not in host.options:
        _check_weights(host, [rule for rule in bound if not dialect.answers_itself(rule)], findings)


def _report_no_model(host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    cause = f"{host.model} is bound to none of the selected rules"
    if not host.require_bound and any(host.among(rule.backends) for rule in rules):
        # A playbook that replaces a host must be able to run twice.
        findings.warn(TASK, "like", f"{cause}, so {host} stays as it is bound.")
        return
    others = {address.host for rule in rules for address in rule.backends} - {host.like, host.address.host}
    findings.error(TASK, "like", f"{cause}. Check its name and port.{nearest(host.like, sorted(others))}")


def _check_weights(host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    bindings = [(rule.key, backend) for rule in rules for backend in host.model.among(rule.backends).values()]
    idle = listing(dict.fromkeys(key for key, backend in bindings if not backend.own_weight), 5)
    if not idle:
        return
    way_out = "The store knows of no drain there, so give a weight."
    if any(backend.weight or backend.saved_weight is not None for _key, backend in bindings):
        message = f"{host.model} has weight 0 in {idle}, so {host} gets no weight there. {way_out}"
        findings.warn(TASK, "like", message)
    else:
        findings.error(TASK, "like", f"{host.model} has weight 0 in every selected rule, and none is saved. {way_out}")


def plan_host(dialect: Dialect, host: DeclaredHost, live: Live, findings: Findings, check_mode: bool = False) -> Plan:
    """Plan the state of one host in all the rules that its task selects."""
    if host.state != PRESENT:
        host = host.with_aliases(
            [*(rule.backends for rule in _rules_of(live)), *(one.targets for one in live.values())]
        )
    _check_serves_no_block(host, live, findings)
    rules = [rule for rule in _rules_of(live) if host.selects(rule)]
    bound = [backend for rule in rules for backend in host.among(rule.backends).values()]
    # A host that has no weight anywhere may be drained with its record lost. Saving its zeros would hide that.
    saves = dialect.drains_by_disabling or any(backend.own_weight for backend in bound)
    plan = Plan(tuple(_HostPlanner(dialect, host, listener, saves, findings).plan() for listener in live.values()))

    _warn_of_further_domain(host, live, findings)
    if lacks_rule(host, live):
        _report_no_rule(host, live, findings, check_mode)
    elif host.like:
        check_model(dialect, host, rules, findings)
    elif host.state != ABSENT and not any(part.declared or part.targets for part in plan.listeners):
        report = findings.error if host.require_bound else findings.warn
        if host.state == PRESENT and rules and all(map(dialect.answers_itself, rules)):
            names = listing([rule.key for rule in rules], 5)
            report(TASK, (), f"{host} is not added to rules that use no backend now: {names}. Select another rule.")
        else:
            known = sorted(
                {address.host for rule in _rules_of(live) for address in rule.backends} - {host.address.host}
            )
            report(
                TASK,
                (),
                f"{host} is bound to none of the selected rules. Check its name and port.{nearest(host.address.host, known)}",
            )
    elif host.require_bound and not any(part.changes for part in plan.listeners) and host.state == ABSENT:
        findings.error(TASK, (), f"{host} is bound to none of the selected rules. Check its name and port.")
    if host.state == SERVING:
        _check_restored(host, plan, findings)
    return plan


def _check_serves_no_block(host: DeclaredHost, live: Live, findings: Findings) -> None:
    """Refuse to take out a host of a block's pool, since the plan is for the rules as they are without blocks."""
    for block in (block for listener in live.values() for block in listener.blocks if host.state in (DRAINED, ABSENT)):
        pool = {Address.of(one): Backend(0) for one in block.backends}
        if host.among(pool):
            findings.error(
                TASK, (), f"{host} serves a block: {block.hold()}. Block with another pool first, or unblock."
            )


def _rules_of(live: Live) -> Iterator[Rule]:
    return (rule for listener in live.values() for rule in listener.rules.values())


def lacks_rule(host: DeclaredHost, live: Live) -> bool:
    """Return whether the task names a domain or url that no rule has."""
    return any(host.selector) and not any(map(host.selects, _rules_of(live)))


def _warn_of_further_domain(host: DeclaredHost, live: Live, findings: Findings) -> None:
    """Warn of the rules that the task passes over, since a rule with several domains is known only by its first."""
    domain, url = host.selector
    passed_over = [rule.key for rule in _rules_of(live) if domain in rule.other_domains and url in ("", rule.key.url)]
    if passed_over:
        cause = f"{domain} is also served by {listing(passed_over, 5)}, which only its first domain selects"
        findings.warn(TASK, "domain", f"{cause}. To change it, for all its domains, give that one.")


def _report_no_rule(host: DeclaredHost, live: Live, findings: Findings, check_mode: bool) -> None:
    option, cause = "domain" if host.selector.domain else "url", f"no rule is {host.selector}"
    if host.state == PRESENT and check_mode:
        findings.warn(
            TASK, option, f"{cause} yet. A real run binds {host} if an earlier task creates it, or else fails."
        )
    elif host.state == ABSENT and not host.require_bound:
        # The rule may have been torn down. A typing error matters only if it leaves the host bound.
        bound = [rule.key for rule in _rules_of(live) if host.among(rule.backends)]
        if bound:
            findings.warn(TASK, option, f"{cause}, so nothing is unbound. {host} stays in {listing(bound, 5)}.")
    else:
        findings.error(TASK, option, f"{cause}. Check it.")


@dataclass
class _HostPlanner:
    """Plans for a host on one listener."""

    dialect: Dialect
    host: DeclaredHost
    listener: Listener
    # Whether a drain saves what it finds.
    saves: bool
    findings: Findings

    def plan(self) -> ListenerPlan:
        dialect, host, listener = self.dialect, self.host, self.listener
        outcome = dict(listener.rules)
        declared: dict[Key, Collection[Address]] = {}
        changes = []
        skipped = self._perhaps_closed()
        if skipped:
            message = (
                f"{host} is not added to {listing(sorted(skipped), 5)}: a rule without backends may be closed on purpose. "
                "To bind it there, give that url."
            )
            self.findings.warn(TASK, (), message)
        for key, rule in sorted(listener.rules.items()):
            if key in skipped or not host.selects(rule) or (host.state == PRESENT and dialect.answers_itself(rule)):
                continue
            if host.like and not host.model.among(rule.backends):
                continue
            outcome[key] = replace(rule, backends=self._backends(rule))
            change = RuleChange(listener, key, dialect, rule, outcome[key])
            if change.backends or change.leaving:
                changes.append(change)
            if change.leaving or host.among(outcome[key].backends):
                declared[key] = host.among(outcome[key].backends)
        unchanged = len(declared) - len(changes)
        sought = host.model if host.like else host
        for key, duplicates in listener.duplicates.items():
            if any(host.selects(rule) and sought.among(rule.backends) for rule in duplicates):
                declared.setdefault(key, ())
        every_change = (*changes, *self._target_changes(changes))
        plan = ListenerPlan(listener, every_change, outcome, declared, unchanged, targets=self._targets)
        return replace(plan, targets=drained_new_targets(plan)) if host.like else plan

    def _perhaps_closed(self) -> set[Key]:
        """Return the empty rules of a domain that serves, which binding a host to the whole domain must not open."""
        host = self.host
        if host.state != PRESENT or host.like or host.selector.url:
            return set()
        selected = [rule for rule in self.listener.rules.values() if host.selects(rule)]
        empty = {rule.key for rule in selected if self.dialect.may_be_closed(rule)}
        # Drained or dead backends count too, or an outage would open what is closed.
        return empty if len(empty) < len(selected) else set()

    @cached_property
    def _targets(self) -> Backends:
        """The host's targets as a drain or a restore leaves them."""
        if self.host.state not in (DRAINED, SERVING):
            return {}
        return {address: self._in_state(target) for address, target in self.host.among(self.listener.targets).items()}

    def _backends(self, rule: Rule) -> Backends:
        """Return a rule's backends, with the host in its declared state."""
        host, own = self.host, self.host.among(rule.backends)
        if host.like:
            return backends_like(self.dialect, host, self.listener, rule, self.findings)
        if host.state == ABSENT:
            return {address: backend for address, backend in rule.backends.items() if address not in own}
        backends = dict(rule.backends)
        for address, backend in own.items():
            if address in self._targets:
                weight = host.options.get("weight", backend.weight)
                backends[address] = backend._replace(weight=weight, enabled=self._targets[address].enabled)
            else:
                backends[address] = self._in_state(backend)
        if host.state == PRESENT and not own:
            address = known_as(host.address, self.listener.targets)
            backends[address] = new_backend(self.dialect, self.listener, address, host.options)
        with_weight = host.among(backends) if "weight" in host.options else {}
        writes_shares = writes_unequal_weights(backends, rule.backends, with_weight)
        backends, no_effect_reason = self.dialect.effective_weights(self.listener, rule.key, backends, with_weight)
        if no_effect_reason:
            report = self.findings.error if writes_shares else self.findings.warn
            report(TASK, "weight", f"has no effect: {no_effect_reason}")
        return backends

    def _in_state(self, backend: Backend) -> Backend:
        host = self.host
        if host.state == PRESENT:
            return backend._replace(weight=host.options.get("weight", backend.weight))
        if host.state == DRAINED:
            scope = DrainScope(self.listener.ref.id if host.names_listener else "", *host.selector, host.address.port)
            return drained(self.dialect, backend, scope) if self.saves else backend
        if backend.saved_weight == 0 and "weight" not in host.options:
            return backend._replace(drain=None)
        if self.dialect.drains_by_disabling:
            return backend._replace(enabled=True)
        return backend._replace(weight=host.options.get("weight") or backend.own_weight)

    def _target_changes(self, changes: list[RuleChange]) -> Iterator[TargetChange]:
        listener = self.listener
        if self.host.state == ABSENT and not any(self.host.selector):
            every_target = dict.fromkeys(listener.unfinished_targets, Backend(1)) | listener.targets
            yield from (TargetChange(listener, NO_RULE, address, None) for address in self.host.among(every_target))
        shown_by_rules = {address for change in changes for address in change.switched}
        for address, target in self._targets.items():
            if target.enabled != listener.targets[address].enabled and address not in shown_by_rules:
                yield TargetChange(listener, NO_RULE, address, target.enabled)


def _check_restored(host: DeclaredHost, plan: Plan, findings: Findings) -> None:
    """Say where a restore leaves the host out of rotation."""
    unsaved, idle_before = {}, {}
    for part in plan.listeners:
        for key, addresses in part.declared.items():
            for backend in (part.outcome[key].backends[address] for address in addresses):
                if not backend.weight and backend.saved_weight is None:
                    unsaved[key] = backend
                elif not backend.weight:
                    idle_before[key] = backend
        if not all(target.enabled for target in part.targets.values()):
            message = f"{host} was disabled on {part.listener.ref} before the drain, and stays so. To enable it, give a weight."
            findings.warn(TASK, (), message)
    if unsaved:
        message = (
            f"no weight is saved for {host} in {listing(unsaved)}, and it will not be guessed. "
            "Give a weight, or the store or weights_file that the drain used."
        )
        findings.error(TASK, "weight", message)
    if idle_before:
        findings.warn(TASK, (), f"{host} had weight 0 in {listing(idle_before)} before the drain, and keeps it.")
