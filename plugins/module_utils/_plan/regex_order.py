# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Decides which of two overlapping regexes is to win, and plans to create a live one anew where only that gets it so."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .._model.dialect import Dialect, PathKind, PathShape
from .._model.problems import Findings, listing
from .._model.rules import DeclaredRule, Key, Rule, RuleRef, parked, usable
from .._routing.classes import UNKNOWN_HOST
from .._routing.proofs import find_host, find_path, rival_pairs
from .._routing.request import url_of
from .export import rule_input
from .guards import limit_of, scope_of
from .plan import ListenerPlan
from .request_guards import rule_line
from .rule_changes import RuleChange


def with_regexes_in_order(
    dialect: Dialect, plan: ListenerPlan, declared: Sequence[DeclaredRule], findings: Findings
) -> ListenerPlan:
    """Refuse a new regex whose place among the live ones would be wrong, or create those anew if a gap is allowed."""
    if not plan.listener.rules or not any(change.before is None for change in plan.rule_changes):
        return plan
    order = _RegexOrder(dialect, plan, {rule.key: rule for rule in declared if rule.present}, findings)
    return order.with_recreated(order.find_misplaced())


@dataclass
class _RegexOrder:
    """Compares the regexes that a plan creates with the live ones of their domains."""

    dialect: Dialect
    plan: ListenerPlan
    declared: dict[Key, DeclaredRule]
    findings: Findings

    @cached_property
    def _position(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self.declared)}

    @cached_property
    def _new(self) -> dict[Key, RuleChange]:
        return {change.key: change for change in self.plan.rule_changes if change.before is None}

    @cached_property
    def _rivals(self) -> dict[Key, list[Key]]:
        """For each regex of a domain that gets a new one: the live regexes that may overlap it."""
        domains = {key.domain for key in self._new if self._path(key).kind is PathKind.REGEX}
        by_domain = defaultdict(list)
        for key in self.plan.outcome:
            if key.domain in domains and self._path(key).kind is PathKind.REGEX and not self.dialect.is_permanent(key):
                by_domain[key.domain].append(key)
        rivals = defaultdict(list)
        for keys in by_domain.values():
            for first, second in rival_pairs([self._path(key) for key in keys]):
                for key, rival in ((keys[first], keys[second]), (keys[second], keys[first])):
                    if usable(self.plan.listener.rules.get(rival)):
                        rivals[key].append(rival)
        return rivals

    def _path(self, key: Key) -> PathShape:
        return self.dialect.shape(self.plan.outcome[key]).path

    def _covers(self, key: Key, other: Key) -> bool:
        return find_path([self._path(other)], [self._path(key)]).no

    def _is_listed_before(self, key: Key, other: Key) -> bool:
        return key in self._position and other in self._position and self._position[key] < self._position[other]

    def _wanted_winner(self, new: Key, live: Key) -> Key | None:
        """Return the narrower rule, or else the first declared. None leaves it to the service."""
        new_is_inside, live_is_inside = self._covers(live, new), self._covers(new, live)
        if new_is_inside != live_is_inside:
            return new if new_is_inside else live
        if live in self.declared:
            return live if self._is_listed_before(live, new) else new
        return None

    def _overlapping(self, new: Key) -> Iterator[tuple[Key, str]]:
        """Yield each live regex that is proven to overlap this one, with a request that both match."""
        rule = self.plan.outcome[new]
        for live in self._rivals.get(new, ()):
            if not any(map(self.dialect.takes_requests, (rule, self.plan.outcome[live]))):
                continue
            if path := find_path([self._path(new), self._path(live)]).witness:
                yield live, url_of(find_host([self.dialect.shape(rule).host]).witness or UNKNOWN_HOST, path)

    def find_misplaced(self) -> list[Key]:
        """Return the live rules to create anew. Each is then a new rule itself, and may displace others."""
        newest_wins = self.dialect.newest_regex_wins
        misplaced: list[Key] = []
        waiting = [key for key in self._new if not self.declared[key].covers]
        while waiting:
            new = waiting.pop(0)
            for live, request in self._overlapping(new):
                if live in misplaced:
                    continue
                if not newest_wins and self._is_listed_before(live, new) and self._covers(live, new):
                    message = (
                        f"{new} would never get a request: {live} is listed before it, and takes them all, "
                        f"such as {request}. List it before that rule."
                    )
                    self.findings.risk("unserved", self.declared[new].place, "url", message)
                    continue
                loser = live if newest_wins else new
                if self._wanted_winner(new, live) == loser and self._may_recreate(
                    live, new, request, len(misplaced) + 1
                ):
                    misplaced.append(live)
                    waiting.append(live)
        return misplaced

    def _may_recreate(self, live: Key, new: Key, request: str, copies: int) -> bool:
        """Report that the wrong rule would win, and return whether the run may mend that."""
        place, newest_wins = self.declared[new].place, self.dialect.newest_regex_wins
        wanted, actual = (live, new) if newest_wins else (new, live)
        cause = (
            f"requests such as {request} are meant for {wanted}, but {actual} would get them, "
            f"since on {self.dialect.title} the {'newer' if newest_wins else 'older'} regex wins."
        )
        way_out = f"Make {actual} leave those requests out"
        if obstacle := self._obstacle(live, new, copies):
            self.findings.error(place, "url", f"{cause} {live} cannot be created anew: {obstacle}. {way_out}.")
            return False
        message = f"{cause} {way_out}, or let {live} be created anew, which fails its requests for some seconds."
        missing = self._missing_declaration(live, new)
        if missing and self.findings.allows("gap"):
            self.findings.error(place, "url", f"{cause} {live} has to be created anew. {missing}")
            return False
        self.findings.risk("gap", place, "url", f"{message} {missing}".strip())
        return self.findings.allows("gap")

    def _obstacle(self, key: Key, new: Key, copies: int) -> str:
        """Say why no copy can take a live rule's place; empty if one can."""
        listener = self.plan.listener
        old = listener.rules[key]
        if old.redirect or self.plan.outcome[key].redirect or self._is_redirected_to(old):
            return "it is part of a redirect"
        if old.other_domains:
            return f"it also serves {listing(old.other_domains)}"
        if lost := [*old.unmodelled, *filter(None, [old.served_by])]:
            return f"it would lose {listing(lost)}"
        if self.dialect.newest_regex_wins:
            return ""
        stated = (self.declared[key].backends if key in self.declared else None) or {}
        for address, backend in old.backends.items():
            # Weights are saved by the rule's id, so a restore would not find those of the copy.
            if not backend.weight and stated.get(address, {}).get("weight") != 0:
                return f"{address} may be drained, and has to be restored first"
        if parked(key) in listener.rules and parked(new) not in listener.rules:
            return f"an interrupted run left a copy of it parked, which a run without {new} removes"
        for quota in (quota for quota in self.dialect.quotas if quota.unit == "rule"):
            keys = {*listener.rules, *self.plan.outcome} - {parked(one) for one in self.declared}
            used = sum(scope_of(quota, one) == scope_of(quota, key) for one in keys)
            if used + copies + listener.used_elsewhere.get(quota.name, 0) > limit_of(quota, listener):
                return f"the quota of {quota.name} has no room for its copy"
        return ""

    def _is_redirected_to(self, rule: Rule) -> bool:
        listener = self.plan.listener
        own = (*listener.rules.values(), *self.plan.outcome.values())
        targets = {one.redirect.target for one in own if one.redirect}
        return RuleRef(listener.ref.port, rule.key) in targets or bool(listener.sources_elsewhere.get(rule.key))

    def _missing_declaration(self, key: Key, new: Key) -> str:
        """Say what the next run would need in order to finish this one, if that stopped once the old rule is gone."""
        declared, rule = self.declared.get(key), self.plan.outcome[key]
        reason = "That takes a rule which is declared, as in a backup, in case the run is cut short. So"
        if not self.dialect.newest_regex_wins:
            # The parked copy holds all but the url.
            return "" if declared else f"{reason} list it after the new rule: {rule_line(key.entry())}"
        if declared and self._is_listed_before(key, new) and self._states_all_of(declared, rule):
            return ""
        return f"{reason} list all of it before the new rule: {rule_line(rule_input(self.dialect, rule))}"

    def _states_all_of(self, declared: DeclaredRule, rule: Rule) -> bool:
        weights = [options.get("weight", self.dialect.default_weight) for options in (declared.backends or {}).values()]
        same_backends = sorted(weights) == sorted(backend.weight for backend in rule.backends.values())
        return same_backends and self.dialect.merge(rule.key, None, declared.settings) == rule.settings

    def with_recreated(self, keys: list[Key]) -> ListenerPlan:
        """Return the plan with a create for each of these rules, in its declared place."""
        if not keys:
            return self.plan
        superseded = {*keys, *map(parked, keys)}
        kept = [one for one in self.plan.changes if not (isinstance(one, RuleChange) and one.key in superseded)]
        last = len(self._position)
        changes = sorted([*map(self._recreation, keys), *kept], key=lambda one: self._position.get(one.key, last))
        were_unchanged = set(keys) - {change.key for change in self.plan.changes}
        return replace(self.plan, changes=tuple(changes), unchanged=self.plan.unchanged - len(were_unchanged))

    def _recreation(self, key: Key) -> RuleChange:
        listener, rule, declared = self.plan.listener, self.plan.outcome[key], self.declared[key]
        leftover = usable(listener.rules.get(parked(key)))
        backends = rule.backends
        if leftover and not backends and declared.backends is None:
            # An interrupted run was taking the old rule apart.
            backends = leftover.backends
        copy = Rule(key, self.dialect.merge(key, None, self.dialect.as_input(rule)), backends)
        change = RuleChange(listener, key, self.dialect, None, copy, declared.place, leftover, declares_backends=True)
        return replace(change, meant_to_serve=tuple(self.plan.declared[key]), replaces=listener.rules[key])
