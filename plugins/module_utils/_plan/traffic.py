# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the requests that another rule will serve once a plan is applied."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from .._model.dialect import Dialect
from .._model.parking import is_parked
from .._model.rules import CREATE_FAILED, Key, has_unknown_conditions
from .._routing.classes import ProofState, Undecided
from .._routing.comparison import Comparison, Move
from .._routing.proofs import Moves, moves_between
from .._routing.router import Route, Router
from .._routing.routers import router_for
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
        return Comparison(self.before, self.after)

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
            if move.after.key == change.key and self.was_served(move.before):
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
