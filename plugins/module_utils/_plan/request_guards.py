# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Guards requests: what is answered stays answered, during a run and after it, and what is closed stays closed."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._config.rules import Expectation
from .._model.dialect import Dialect, PathKind
from .._model.problems import Findings, Place, listing
from .._model.rules import Key, Rule, Settings
from .._routing.classes import ProofState
from .._routing.proofs import Comparison, Move, find_path, rivals_by_rule
from .._routing.request import parse_request
from .._routing.router import router_for
from .export import rule_input
from .plan import ListenerPlan
from .rule_changes import RuleChange
from .traffic import Traffic


def check_requests(
    dialect: Dialect, plan: ListenerPlan, traffic: Traffic, expectations: Sequence[Expectation], findings: Findings
) -> None:
    """Refuse a plan under which requests fail that the user did not ask to end, or get past a closed rule."""
    guard = _RequestGuard(dialect, plan, traffic, [one for one in expectations if one.key is None], findings)
    if traffic.anything_serves:
        guard.check_answers()
        guard.check_takeovers()
        guard.check_deletes_that_go_first()
    guard.check_closed_rules()


def rule_line(entry: Settings) -> str:
    """Write a rule as one line of YAML, which can be pasted into a list of rules."""
    return f"- {_flow(entry)}"


@dataclass
class _RequestGuard:
    """Judges one listener's plan by the requests that it moves."""

    dialect: Dialect
    plan: ListenerPlan
    traffic: Traffic
    # The entries of 'expect' that ask for requests to be unserved.
    unserved: list[Expectation]
    findings: Findings

    @cached_property
    def _rerouting(self) -> list[RuleChange]:
        """The changes after which a rule may get requests that it does not get today."""
        staying = (change for change in self.plan.rule_changes if change.after and self.traffic.reroutes(change))
        return [change for change in staying if self.dialect.takes_requests(change.rule)]

    def check_answers(self) -> None:
        """Refuse to send answered requests to a rule that cannot serve, or to no rule."""
        traffic, by_domain = self.traffic, dict(self.traffic.new_domains)
        for change in self._rerouting:
            if not (traffic.serves_after(change.key) or traffic.is_closed_after(change.key)):
                self._check_idle_rule(change)
            if change.before and not change.renames and change.key.domain:
                # A setting such as default_domain gives its domain other hosts.
                by_domain.setdefault(change.key.domain, change)
        for change in by_domain.values():
            self._check_hidden_paths(change)

    def _check_idle_rule(self, change: RuleChange) -> None:
        inquiry = ProofState()
        moves = (move for move in self.traffic.of(change, inquiry) if move.after.key == change.key)
        if move := next(filter(self._is_lost, moves), None):
            message = (
                f"{change} has no serving backend, yet takes requests such as {move.request} from {move.before.key}. "
                f"Give it backends, or closed: true if it is to refuse them. To keep them where they go: "
                f"{self._line_like(change.key, move)}"
            )
        elif inquiry.undecided:
            message = (
                f"{change} has no serving backend, and it cannot be decided whether it takes served requests "
                f"({listing(inquiry.undecided)}). Give it backends, or closed: true."
            )
        else:
            return
        self.findings.risk("unserved", change.place, "backends", message)

    def _check_hidden_paths(self, change: RuleChange) -> None:
        """A domain that takes a host takes all its paths, also those for which it has no rule."""
        domain, inquiry = change.key.domain, ProofState()
        lost: dict[Key, Move] = {}
        for move in self.traffic.around(domain, inquiry):
            taker = move.after.key
            if (taker is None or not self._is_planned(taker)) and self._is_lost(move) and move.before.key:
                lost.setdefault(move.before.key, move)
        for loser, move in lost.items():
            key = self.dialect.key(domain, loser.url or self.dialect.catch_all_url)
            message = (
                f"the domain {domain} hides {loser}, so requests such as {move.request} would get no answer. "
                f"To keep them where they go, add this rule: {self._line_like(key, move)}"
            )
            self.findings.risk("unserved", change.place, "domain", message)
        if inquiry.undecided and not lost and not self._has_serving_catch_all(domain):
            message = (
                f"it cannot be decided whether the domain {domain} hides served requests ({listing(inquiry.undecided)}). "
                f"Give it a rule with backends for {self.dialect.catch_all_url}."
            )
            self.findings.risk("unserved", change.place, "domain", message)

    def _is_planned(self, key: Key) -> bool:
        return any(change.key == key for change in self._rerouting)

    def _has_serving_catch_all(self, domain: str) -> bool:
        return any(self.traffic.serves_after(Key(domain, url)) for url in ("", self.dialect.catch_all_url))

    def _is_lost(self, move: Move) -> bool:
        """Return whether an answered request ends up with no answer, though nobody asked for that."""
        traffic, (old, new) = self.traffic, move.pair
        if traffic.serves_after(new) or not traffic.is_answered(move):
            return False
        is_ended = old not in self.plan.outcome or traffic.is_closed_after(old) or traffic.is_closed_after(new)
        return not is_ended and move.pair not in self._expected_losses

    @cached_property
    def _expected_losses(self) -> set[tuple[Key | None, Key | None]]:
        """The rules between which an 'unserved' entry says that requests are to move."""
        routers = self.traffic.before, self.traffic.after
        routes = ([router.route(one.request).keys for router in routers] for one in self.unserved)
        return {(old, new) for before, after in routes for old in before for new in after}

    def check_takeovers(self) -> None:
        """Refuse a new domain that would take answered requests before it can serve them."""
        for domain, (move, undecided) in () if self.dialect.renames_domains else self.traffic.takeovers.items():
            place = self.traffic.new_domains[domain].place
            if self.dialect.listeners_have_targets:
                self._check_first_rule(domain, place)
                continue
            taken = (
                f"takes requests such as {move.request} from {move.before.key}" if move else "may take served requests"
            )
            message = (
                f"the new domain {domain} {taken}{f' ({listing(undecided)})' if not move else ''}. {self.dialect.title} "
                "gives it those as soon as it exists, so they fail until its backends are bound and healthy."
            )
            if move and move.before.key and move.after.key:
                key = Key(move.before.key.domain, move.after.key.url)
                line = rule_line(key.entry() | self._answer_of(self.plan.outcome[move.after.key]))
                message += f" To serve them with no gap, use the domain that has them: {line}"
            self.findings.risk("gap", place, "domain", message)

    def _check_first_rule(self, domain: str, place: Place) -> None:
        """Where a rule is written whole, a domain's rules come one at a time, and the first must serve for all."""
        first = [change for change in self._rerouting if change.key.domain == domain][-1]
        outcome = {**self.plan.listener.rules, first.key: first.rule}
        meanwhile = Traffic(self.dialect, replace(self.plan, changes=(first,), outcome=outcome))
        for move in meanwhile.around(domain, ProofState()):
            is_served_in_the_end = self.traffic.serves_after(self.traffic.after.route(parse_request(move.request)).key)
            if meanwhile.is_answered(move) and not meanwhile.serves_after(move.after.key) and is_served_in_the_end:
                line = self._line_like(Key(domain, self.dialect.catch_all_url), move)
                message = (
                    f"the new domain {domain} takes all its paths with its first rule, so requests such as "
                    f"{move.request} fail until the others are there. To avoid that, list this rule last: {line}"
                )
                self.findings.risk("gap", place, "domain", message)
                return

    def check_deletes_that_go_first(self) -> None:
        """Refuse to delete a rule for room, if its requests fail until a new rule serves them."""
        first = [change for change in self.plan.rule_changes if change.goes_first]
        if not first:
            return
        rules = {key: rule for key, rule in self.plan.listener.rules.items() if key not in self.plan.deleted_first}
        meanwhile = router_for(self.dialect, rules.values())
        for change in first:
            for move in self.traffic.of(change, ProofState()):
                if not (self.traffic.is_answered(move) and self.traffic.serves_after(move.after.key)):
                    continue
                stand_in = meanwhile.route(parse_request(move.request)).key
                if (
                    stand_in
                    and move.after.key
                    and stand_in.domain == move.after.key.domain
                    and self.dialect.serves(rules[stand_in])
                ):
                    continue
                message = (
                    f"the quota is full, so {change} must go before {move.after.key} can come, and requests such as "
                    f"{move.request} fail in between. To make room, first delete a rule that is not needed: "
                    f"{rule_line({'domain': 'DOMAIN', 'url': 'URL', 'state': 'absent'})}"
                )
                self.findings.risk("gap", change.place, (), message)
                break

    def check_closed_rules(self) -> None:
        """Refuse a rule that crosses a closed one: it would serve some of its requests, and others too."""
        traffic = self.traffic
        # What this very run has closed was not closed for any client before it.
        earlier = traffic.closed_before.difference(self.plan.created) if self.plan.rule_changes else ()
        closed = set(filter(traffic.is_closed_after, earlier))
        for change in self._rerouting if closed else ():
            if not traffic.is_closed_after(change.key):
                self._at_arrivals._check_arrival(change, closed)
        closing = [
            change
            for change in self.plan.rule_changes
            if traffic.is_closed_after(change.key) and (change.arrives or change.key not in traffic.closed_before)
        ]
        # The proof goes through all of a domain's rules, so it is spared where no rule is left to suspect.
        rivals = rivals_by_rule(traffic.after, {change.key.domain for change in closing}) if closing else {}
        for change in closing:
            if any(self._may_serve_after(key) and self._crosses(key, change.key) for key in rivals.get(change.key, ())):
                self._check_closing(change)

    @cached_property
    def _at_arrivals(self) -> _RequestGuard:
        """The guard for the moment at which the rules that serve have arrived.

        Where the newest rule wins, a closed rule is created after those that it is to cover.
        """
        late = set(filter(self.traffic.is_closed_after, self.plan.created))
        if not (late and self.dialect.newest_regex_wins):
            return self
        changes = tuple(change for change in self.plan.rule_changes if change.key not in late)
        outcome = {key: rule for key, rule in self.plan.outcome.items() if key not in late}
        plan = replace(self.plan, changes=changes, outcome=outcome)
        return replace(self, plan=plan, traffic=Traffic(self.dialect, plan))

    def _check_arrival(self, change: RuleChange, closed: Collection[Key]) -> None:
        inquiry = ProofState()
        opened: dict[Key, Move] = {}
        for move in self.traffic.of(change, inquiry):
            old, new = move.pair
            if old and old in closed and new == change.key and self.traffic.matters(move) and self._crosses(new, old):
                opened.setdefault(old, move)
        for key, move in opened.items():
            message = f"{change} would let in requests such as {move.request}, which {key} refuses. {self._way_out(change.key, key)}"
            self.findings.risk("exposed", change.place, "url", message)
        near = [key for key in closed if key.domain == change.key.domain and self._crosses(change.key, key)]
        if inquiry.undecided and near and not opened:
            message = f"it cannot be decided whether {change} lets in requests that {near[0]} refuses ({listing(inquiry.undecided)})."
            self.findings.risk("exposed", change.place, "url", f"{message} {self._way_out(change.key, near[0])}")

    def _check_closing(self, change: RuleChange) -> None:
        alone = router_for(self.dialect, [change.rule])
        inquiry = ProofState()
        keeping: dict[Key, str] = {}
        for move in Comparison(alone, self.traffic.after).moves(inquiry, focus=change.key):
            old, new = move.pair
            # A stronger domain has rules of its own for the path.
            if (
                old == change.key
                and self.traffic.can_win(move, move.before)
                and new
                and new.domain in (old.domain, "")
                and self._may_serve_after(new)
                and self._crosses(new, old)
            ):
                keeping.setdefault(new, move.request)
        for key, _reason in inquiry.undecided:
            if (
                key
                and key.domain == change.key.domain
                and self._may_serve_after(key)
                and self._crosses(key, change.key)
            ):
                keeping.setdefault(key, "(none could be worked out)")
        for key, request in keeping.items():
            message = f"{change} would not be closed: {key} keeps requests such as {request}. {self._way_out(key, change.key)}"
            self.findings.risk("exposed", change.place, "closed", message)

    def _may_serve_after(self, key: Key) -> bool:
        return key in self.plan.outcome and not self.traffic.is_closed_after(key)

    def _crosses(self, key: Key, closed: Key) -> bool:
        """Return whether a rule can win against a closed one, and does not lie wholly inside it."""
        shapes = self.traffic.after.shapes
        if key.domain == closed.domain and (
            shapes[key].rank > shapes[closed].rank or self.traffic.wins_by_order(closed, key)
        ):
            return False
        return not find_path([shapes[key].path], [shapes[closed].path]).no

    def _way_out(self, key: Key, closed: Key) -> str:
        path = self.traffic.after.shapes[closed].path
        if not self.dialect.ranks_paths:
            url = f"^(?!{_from_the_start(closed.url)}){_from_the_start(key.url)}"
            line = rule_line(Key(key.domain, url).entry() | self._answer_of(self.plan.outcome[key]))
            return f"A new closed rule would come too late. Leave those requests out of the rule, in place of that one: {line}"
        if key.domain != closed.domain:
            return f"Close that path on this domain too: {rule_line(Key(key.domain, closed.url).entry() | {'closed': True})}"
        if path.kind is PathKind.PREFIX:
            line = rule_line(Key(closed.domain, f"^~{path.text}").entry() | {"closed": True})
            return f"Close the path with a prefix that outranks regexes, in place of that one: {line}"
        return f"Make {key} match only paths inside {closed.url or closed}, or only paths outside it."

    def _line_like(self, key: Key, move: Move) -> str:
        """Write a rule that answers as the one which has a request today."""
        [loser] = [self.plan.listener.rules[old] for old in move.before.keys[:1] if old]
        return rule_line(key.entry() | self._answer_of(loser))

    def _answer_of(self, rule: Rule) -> Settings:
        entry = rule_input(self.dialect, rule)
        backends = [
            {name: value for name, value in backend.items() if (name, value) != ("weight", self.dialect.default_weight)}
            for backend in entry.get("backends", ())
        ]
        other = {name: entry[name] for name in ("redirect", "fixed_response") if entry.get(name)}
        # Backends that pass one probe may fail the default one.
        names = ("health_check", "health_path", "health_domain") if entry.get("health_check") else ("health_check",)
        probe = {name: entry[name] for name in names if name in entry and entry[name] != self._default_of(name)}
        return other or {"backends": backends, **probe}

    def _default_of(self, name: str) -> object:
        return self.dialect.setting[name].on_create


def _from_the_start(regex: str) -> str:
    """Rewrite a regex to follow a '^'."""
    return regex[1:] if regex.startswith("^") and "|" not in regex else f".*({regex})"


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_flow(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    # Text with a dot, a slash or a hyphen after a letter, or three dots, is never read as another type.
    is_plain = isinstance(value, str) and re.fullmatch(
        r"[A-Za-z]+\w*[./-][\w./-]+|/[\w./-]*|\d+(\.\d+){3}", value, re.ASCII
    )
    return value if is_plain else json.dumps(value, ensure_ascii=False)
