# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What refuses a plan's redirects, and which other listeners' plans they need first."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from .._config.scope import Policy
from .._model.dialect import Dialect
from .._model.problems import Findings, Place, listing
from .._model.rules import Backend, Key, Redirect, Rule, RuleRef, count_serving, is_parked
from .._routing.proofs import shared_request
from .declaration import Declaration
from .plan import ListenerPlan
from .request_guards import rule_line
from .rule_changes import RedirectChange, RuleChange, planned_redirect


def check_redirects(
    dialect: Dialect, plan: ListenerPlan, declaration: Declaration, policy: Policy, findings: Findings
) -> ListenerPlan:
    """Judge a plan's redirects, and return it with the listeners that it waits for."""
    guard = _Guard(dialect, plan, declaration.neighbours, policy, findings)
    for change in plan.of_kind(RedirectChange):
        if change.after:
            guard.check_link(change, change.after.target)
        elif change.key in plan.outcome:
            guard.check_removal(change)
    for delete in plan.rule_changes:
        if delete.after is None:
            guard.check_deletion(delete)
    for rule in declaration.rules:
        kept = plan.outcome[rule.key].redirect if rule.present else None
        if kept and kept.code is None and "code" in (rule.redirect or {}):
            message = (
                f"cannot be compared, since the service reports no code for {rule.key}. "
                "To set it, remove the redirect with redirect: false, and declare it again."
            )
            findings.warn(rule.place, ("redirect", "code"), message)
    return replace(plan, after_listeners=tuple(sorted(guard.ports_first)), redirected_to=guard.redirected_to)


@dataclass
class _Guard:
    """Judges links by the load balancer as it will be, once this plan and the site's other files are applied."""

    dialect: Dialect
    plan: ListenerPlan
    neighbours: Mapping[int, Declaration]
    policy: Policy
    findings: Findings
    ports_first: set[int] = field(default_factory=set)
    redirected_to: dict[Key, tuple[int, ...]] = field(default_factory=dict)

    def check_link(self, change: RedirectChange, target: RuleRef) -> None:
        rule, place = self._future(target, self.plan.listener.rule_at(target)), change.place
        if target == self._here(change.key):
            message = f"would send {change.key} to itself. Give another listener, domain or url."
            self.findings.error(place, "redirect", message)
        elif rule is None:
            message = f"its target {target} does not exist, or is to be deleted. Declare that rule, or name another."
            self.findings.error(place, "redirect", message)
        elif rule.redirect:
            message = f"its target {target} redirects too, to {rule.redirect.target}. Name the rule that serves."
            self.findings.error(place, "redirect", message)
        elif sources := self._lasting_sources(change.key):
            message = f"{change.key} is the target of a redirect from {listing(sources)}. Point that elsewhere first."
            self.findings.error(place, "redirect", message)
        elif not self.dialect.may_serve(rule) and not self._is_closed(target):
            self._refuse_as_unserved(place, f"{change.key} would redirect to {target}, which has no serving backend")
        now = self.plan.listener.rule_at(target)
        if rule and target.port != self.plan.listener.ref.port and self._is_yet_to_be(rule, now):
            self.ports_first.add(target.port)
        if change.before and change.source and not is_parked(change.source.key):
            self._check_relinking(change, change.source)

    def _check_relinking(self, change: RedirectChange, source: Rule) -> None:
        cause = f"the service cannot change a redirect, so that of {change.key} is removed and made anew."
        if count_serving(source.backends):
            self.findings.warn(change.place, "redirect", f"{cause} In between, its requests go to its own backends.")
            return
        example = shared_request(*[self.dialect.shape(source)] * 2).witness
        line = rule_line(change.key.entry() | {"backends": [{"ip": "ADDRESS", "port": 80}]})
        message = f"{cause} In between, requests such as {example} fail. To serve them meanwhile, first give it backends: {line}"
        self.findings.risk("gap", change.place, "redirect", message)

    def check_removal(self, change: RedirectChange) -> None:
        # Where the rule changes too, the guard on its backends says the same.
        judged = any(other.key == change.key for other in self.plan.rule_changes)
        is_meant = change.key in self.plan.closed or change.key in self.plan.restored
        if not judged and not is_meant and not self.dialect.serves(self.plan.outcome[change.key]):
            self._refuse_as_unserved(change.place, f"without its redirect, {change.key} has no serving backend")

    def check_deletion(self, delete: RuleChange) -> None:
        live, here = self.plan.listener, self._here(delete.key)
        own = [key for key, rule in live.rules.items() if rule.redirect and rule.redirect.target == here]
        reason = ""
        if sources := self._lasting_sources(delete.key):
            reason = f"it is the target of a redirect from {listing(sources)}. Give that rule redirect: false, or another target."
        elif delete.goes_first and set(own) - self.plan.deleted_first:
            reason = f"a full quota needs it gone while {listing(own)} still redirects to it. Change that in a run of its own."
        elif waiting := [one for one in live.sources_elsewhere.get(delete.key, ()) if self._awaits_this_plan(one)]:
            reason = (
                f"{listing(waiting)} redirects to it until this listener has the new target. "
                "Keep the rule for this run, and delete it in the next."
            )
        if reason:
            self.findings.error(delete.place, (), f"{delete} cannot be deleted: {reason}")

    def _is_yet_to_be(self, target: Rule, now: Rule | None) -> bool:
        """Whether it takes its own listener's plan to make a rule fit to be a target."""
        if now is None or now.redirect:
            return True
        return self.dialect.may_serve(target) and not self.dialect.may_serve(now)

    def _refuse_as_unserved(self, place: Place, harm: str) -> None:
        self.findings.risk("unserved", place, "min_serving", f"{harm}, so requests fail. Give it a backend.")

    def _is_closed(self, ref: RuleRef) -> bool:
        if ref.port == self.plan.listener.ref.port:
            return ref.key in self.plan.closed
        declared = self.neighbours[ref.port].rules if ref.port in self.neighbours else ()
        return any(rule.key == ref.key and rule.closed for rule in declared)

    def _here(self, key: Key) -> RuleRef:
        return RuleRef(self.plan.listener.ref.port, key)

    def _lasting_sources(self, key: Key) -> list[RuleRef]:
        """The rules that will redirect to one of this listener's. Links that other files remove must go first."""
        here = self._here(key)
        rules = self.plan.outcome.values()
        lasting = [self._here(rule.key) for rule in rules if rule.redirect and rule.redirect.target == here]
        for source in self.plan.listener.sources_elsewhere.get(key, ()):
            if self._future_target(source, here) == here:
                lasting.append(source)
            elif key in self.plan.outcome or key in self.plan.deleted_first:
                self.ports_first.add(source.port)
            else:
                self.redirected_to[key] = (*self.redirected_to.get(key, ()), source.port)
        return lasting

    def _awaits_this_plan(self, source: RuleRef) -> bool:
        """Whether another listener's rule is to redirect to a rule that this plan creates."""
        target = self._future_target(source, None)
        return any(target == self._here(change.key) for change in self.plan.rule_changes if change.arrives)

    def _future_target(self, source: RuleRef, target_now: RuleRef | None) -> RuleRef | None:
        now = Rule(source.key, {}, {}, redirect=Redirect(target_now) if target_now else None)
        rule = self._future(source, now)
        return rule.redirect.target if rule and rule.redirect else None

    def _future(self, ref: RuleRef, now: Rule | None) -> Rule | None:
        """A rule as it will be. Of another listener's, only the redirect and whether it serves are foreseen."""
        if ref.port == self.plan.listener.ref.port:
            return self.plan.outcome.get(ref.key)
        files = self.neighbours.get(ref.port)
        if files is None:
            return now
        declared = next((rule for rule in files.rules if rule.key == ref.key), None)
        if declared is None:
            domains = {rule.key.domain for rule in files.rules if rule.present}
            purged = bool(files.rules) and replace(self.policy, scope=files.scope).purges(ref.key, domains)
            return None if purged or (files.listener and not files.listener.present) else now
        if not declared.present:
            return None
        rule = replace(now or Rule(ref.key, {}, {}), redirect=planned_redirect(declared, now))
        if declared.backends is not None:
            rule.backends = {
                address: rule.backends.get(address, Backend(options.get("weight", self.dialect.default_weight)))
                for address, options in declared.backends.items()
            }
        return rule
