# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the requests that another rule will serve after a plan, and the rules that only their order separates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from .._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape, Shape
from .._model.problems import Findings, Place
from .._model.rules import CREATE_FAILED, Key, has_unknown_conditions, is_parked
from .._routing.automata import Budget
from .._routing.classes import UNKNOWN_HOST, ProofState, Undecided
from .._routing.proofs import (
    Comparison,
    Move,
    Moves,
    ProofResult,
    find_host,
    find_path,
    may_overlap,
    moves_between,
    rival_pairs,
)
from .._routing.request import as_bytes, parse_request, url_of
from .._routing.router import Route, Router, router_for
from .plan import ListenerPlan
from .rule_changes import RuleChange


class Takeover(NamedTuple):
    """A served request that a rule takes, or else the rules that keep this from being ruled out."""

    move: Move | None = None
    undecided: tuple[Undecided, ...] = ()

    @property
    def possible(self) -> bool:
        return bool(self.move or self.undecided)


class Traffic:
    """The listener's routing before and after a plan."""

    def __init__(self, dialect: Dialect, plan: ListenerPlan) -> None:
        self._dialect = dialect
        self._plan = plan

    @cached_property
    def before(self) -> Router:
        rules = sorted(self._plan.listener.rules.values(), key=lambda rule: rule.key)
        return router_for(self._dialect, (rule for rule in rules if rule.status != CREATE_FAILED))

    @cached_property
    def after(self) -> Router:
        return router_for(self._dialect, (rule for rule in self._plan.outcome.values() if rule.status != CREATE_FAILED))

    @cached_property
    def after_in_order(self) -> Router:
        """The routing after the plan, without doubt about the order of the rules that the plan itself creates."""
        places = {key: place for place, key in enumerate(self._plan.created)}
        rules = sorted(self._plan.outcome.values(), key=lambda rule: places.get(rule.key, -1))
        return router_for(self._dialect, (rule for rule in rules if rule.status != CREATE_FAILED), places)

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self.before, self.after, self._default_hosts or ())

    @cached_property
    def _default_hosts(self) -> set[str] | None:
        """Of the hosts that only the default domain takes, those that have clients; None if all may have.

        Where a listener must have a default domain, every new domain takes hosts from it that were never meant for it.
        """
        twins = self._dialect.default_domain_hosts(self._plan.listener)
        return None if twins is None else {*twins, *self._plan.known_hosts}

    def matters(self, move: Move) -> bool:
        """Return whether a request has clients, and can really go from the one candidate to the other."""
        return self._has_clients(move) and all(self.can_win(move, route) for route in (move.before, move.after))

    def can_win(self, move: Move, route: Route) -> bool:
        """Return whether a route's first candidate can get the request, as far as the order of rules is known."""
        key = route.key
        if key is None or route.certain or key not in self._shapes:
            return True
        path = self._shapes[key].path
        # Such a rule is a candidate only since the service may redirect to it.
        if path.kind is not PathKind.REGEX and as_bytes(path.text) == parse_request(move.request).path + "/":
            return False
        return not any(rival and self.wins_by_order(rival, key) for rival in route.keys[1:])

    @cached_property
    def _shapes(self) -> Mapping[Key, Shape]:
        return {**self.before.shapes, **self.after.shapes}

    def _has_clients(self, move: Move) -> bool:
        if self._default_hosts is None or move.host in self._default_hosts:
            return True
        return any(shape and shape.kind is not HostKind.DEFAULT for shape in self.before.hosts.match(move.host).shapes)

    def is_answered(self, move: Move) -> bool:
        """Return whether a request that moves gets an answer today, or may."""
        key = move.before.key
        is_served = key is not None and key in self.was_served(move.before) and key not in self._plan.earlier_try
        return is_served and key not in self.closed_before and self.matters(move)

    @cached_property
    def closed_before(self) -> set[Key]:
        """The live rules that refuse their requests on purpose."""
        dialect, declared = self._dialect, self._plan.closed
        return {
            key
            for key, rule in self._plan.listener.rules.items()
            if dialect.is_closed(rule) or (key in declared and not (rule.backends or dialect.answers_itself(rule)))
        }

    def is_closed_after(self, key: Key | None) -> bool:
        rule = self._plan.outcome.get(key) if key else None
        return rule is not None and (key in self._plan.closed or self._dialect.is_closed(rule))

    def serves_after(self, key: Key | None) -> bool:
        rule = self._plan.outcome.get(key) if key else None
        return rule is not None and self._dialect.serves(rule) and not self.is_closed_after(key)

    @cached_property
    def new_domains(self) -> dict[str, RuleChange]:
        """The domains that will begin to take hosts, each with its first rule."""
        takes_requests, live = self._dialect.takes_requests, self._plan.listener
        arriving = [
            one for one in self._plan.rule_changes if one.after and self.reroutes(one) and takes_requests(one.after)
        ]
        if not arriving:
            return {}
        known = {"", *live.empty_domains, *(key.domain for key, rule in live.rules.items() if takes_requests(rule))}
        first = {change.key.domain: change for change in reversed(arriving) if change.key.domain not in known}
        return dict(reversed(first.items()))

    @cached_property
    def takeovers(self) -> dict[str, Takeover]:
        """The new domains that will serve requests which another domain answers today, or may."""
        found = {}
        for domain in self.new_domains if self.anything_serves else ():
            inquiry = ProofState()
            moves = (move for move in self.around(domain, inquiry) if self.is_answered(move))
            taken = (move for move in moves if move.after.key and move.after.key.domain == domain)
            takeover = Takeover(
                next((move for move in taken if self.serves_after(move.after.key)), None), inquiry.undecided
            )
            if takeover.possible:
                found[domain] = takeover
        return found

    def wins_by_order(self, one: Key, other: Key) -> bool:
        """Return whether, of two regexes on one domain, the first is known or bound to be the one that is asked first."""
        shapes, created = self._shapes, self._plan.created
        if one.domain != other.domain or any(shapes[key].path.kind is not PathKind.REGEX for key in (one, other)):
            return False
        if one in created and other in created:
            return created.index(one) < created.index(other)
        if one in created or other in created:
            return (one in created) == self._dialect.newest_regex_wins
        # No service reports the order. A rule inside another would get no request unless it won.
        return find_path([shapes[one].path], [shapes[other].path]).no

    @cached_property
    def anything_serves(self) -> bool:
        return any(map(self._dialect.may_serve, self._plan.listener.rules.values()))

    def was_served(self, route: Route) -> list[Key]:
        """Return the rules among a route's candidates that serve today, or may."""
        live = self._plan.listener.rules
        in_place = [key for key in route.keys if key and key in live and not is_parked(key)]
        return [key for key in in_place if self._dialect.may_serve(live[key])]

    def reroutes(self, change: RuleChange) -> bool:
        """Return whether a change bears on which requests its rule gets."""
        before, after = (rule and self._dialect.routing_signature(rule) for rule in (change.before, change.after))
        return before != after

    def of(self, change: RuleChange, inquiry: ProofState) -> Iterator[Move]:
        """Yield the requests that move from or to a change's rule."""
        if self.reroutes(change) and not is_parked(change.key):
            yield from self._comparison.moves(inquiry, focus=change.key)

    def around(self, domain: str, inquiry: ProofState) -> Iterator[Move]:
        """Yield the requests that move on the hosts which a domain may take."""
        return self._comparison.moves(inquiry, domain)

    def taken_by(self, change: RuleChange) -> Takeover:
        """Return whether the changed rule takes, or may take, a request that is served today."""
        if not self.anything_serves:
            return Takeover()
        inquiry = ProofState()
        for move in self.of(change, inquiry):
            if move.after.key == change.key and self.is_answered(move):
                return Takeover(move)
        return Takeover(None, inquiry.undecided)

    @cached_property
    def proof(self) -> Moves:
        """The requests that move: one for each pair of rules, of those that have a rule today."""
        live = self._plan.listener.rules
        if not live or not any(map(self.reroutes, self._plan.rule_changes)):
            return Moves([])
        found = moves_between(self.before, self.after)
        # No client asks for the path of a parked rule.
        moves = [move for move in found.moves if not any(key and is_parked(key) for key in move.pair)]
        unknown = [
            Undecided(key, "it has conditions that are not understood") for key in live if has_unknown_conditions(key)
        ]
        return Moves(moves, found.more, (*found.undecided, *unknown))


_MAX_OVERLAPS = 200


def warn_of_overlaps(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    """Warn of the overlaps in which one of the given rules takes part."""
    for count, (key, other, shared) in enumerate(_overlaps(router, places)):
        if count == _MAX_OVERLAPS:
            findings.warn(places[key], (), f"more rules overlap than the {_MAX_OVERLAPS} that are listed.")
            return
        fact = f"overlap: both match {shared.witness}" if shared.yes else f"may overlap ({shared.reason})"
        message = (
            f"{key} and {other} {fact}, and only the order of their creation separates them. "
            "Rules created together are assumed to win in declared order, which the service neither reports nor changes. "
            "Make them match different requests."
        )
        findings.warn(places[key], "url" if key.url else "domain", message)


def _overlaps(router: Router, keys: Collection[Key]) -> Iterator[tuple[Key, Key, ProofResult]]:
    """Yield each overlap that is not ruled out: one of the given rules, its rival, and what both match."""
    budget = Budget()
    first_of = {router.shapes[key].host: key for key in reversed(list(keys)) if key in router.shapes}
    regex_hosts = [host for host in router.groups if host.kind is HostKind.REGEX]
    for one, other in combinations(regex_hosts, 2):
        if (one in first_of or other in first_of) and not (shared := find_host([one, other], (), budget)).no:
            mine, theirs = (other, one) if other in first_of else (one, other)
            example = f"the host {shared.witness}" if shared.yes else None
            yield first_of[mine], min(router.groups[theirs]), shared._replace(witness=example)
    for host in first_of:
        regexes = [(key, path) for key, path in router.groups[host].items() if path.kind is PathKind.REGEX]
        for key, rival, shared in _among(regexes, keys, budget):
            example = shared.witness and url_of(find_host([host]).witness or UNKNOWN_HOST, shared.witness)
            yield key, rival, shared._replace(witness=example)


def _among(
    regexes: list[tuple[Key, PathShape]], keys: Collection[Key], budget: Budget
) -> Iterator[tuple[Key, Key, ProofResult]]:
    for first, second in rival_pairs([path for _key, path in regexes]):
        (earlier, one), (later, other) = regexes[first], regexes[second]
        if (later in keys or earlier in keys) and not (shared := find_path([one, other], (), budget)).no:
            yield (later, earlier, shared) if later in keys else (earlier, later, shared)


def outranked_by_order(shapes: Mapping[Key, Shape]) -> dict[Key, tuple[Key, ...]]:
    """Find for each new rule the later ones that may match its requests and rank the same.

    'shapes' is in declared order.
    """
    regex_paths: dict[HostShape, list[Key]] = defaultdict(list)
    regex_hosts: dict[HostShape, Key] = {}
    for key, (host, path) in shapes.items():
        if path.kind is PathKind.REGEX:
            regex_paths[host].append(key)
        if host.kind is HostKind.REGEX:
            regex_hosts.setdefault(host, key)
    budget = Budget()
    hosts = (pair for pair in combinations(regex_hosts, 2) if not find_host(pair, (), budget).no)
    pairs = [(regex_hosts[one], regex_hosts[other]) for one, other in hosts]
    for keys in regex_paths.values():
        paths = [shapes[key].path for key in keys]
        for one, other in rival_pairs(paths):
            if may_overlap(paths[one], paths[other], budget):
                pairs.append((keys[one], keys[other]))
    outranked: dict[Key, list[Key]] = defaultdict(list)
    for earlier, later in pairs:
        outranked[earlier].append(later)
    return {key: tuple(sorted(later)) for key, later in outranked.items()}
