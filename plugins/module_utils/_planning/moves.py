# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which requests another rule will serve once a plan is applied."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from .._model.dialect import Dialect
from .._model.parking import is_parked
from .._model.rules import CREATE_FAILED, Key
from .._routing.router import Route, Router
from .._routing.routers import router_for
from .._routing.samples import samples
from .plan import ListenerPlan
from .rule_change import RuleChange

MOST_MOVES = 100
# A plan of thousands of new paths may move nothing; this bounds the search for what it does move.
_MOST_SAMPLES = 50_000


class Move(NamedTuple):
    """A request, and where it goes before and after a plan."""

    request: str
    before: Route
    after: Route

    def view(self) -> dict[str, Any]:
        view = {
            "request": self.request,
            "before": self.before.key.view() if self.before.key else None,
            "after": self.after.key.view() if self.after.key else None,
            "certain": self.before.certain and self.after.certain,
        }
        if not view["certain"]:
            view["reason"] = f"cannot tell: {self.after.doubt or self.before.doubt}"
        return view


class Traffic:
    """The listener's routing before and after a plan."""

    def __init__(self, dialect: Dialect, plan: ListenerPlan) -> None:
        self._dialect = dialect
        self._plan = plan
        self._sampled = 0

    @cached_property
    def before(self) -> Router:
        rules = sorted(self._plan.listener.rules.values(), key=lambda rule: rule.key)
        return router_for(self._dialect, (rule for rule in rules if rule.status != CREATE_FAILED))

    @cached_property
    def after(self) -> Router:
        return router_for(self._dialect, (rule for rule in self._plan.outcome.values() if rule.status != CREATE_FAILED))

    @cached_property
    def anything_serves(self) -> bool:
        return any(map(self._dialect.may_serve, self._plan.listener.rules.values()))

    def was_served(self, route: Route) -> list[Key]:
        """The rules among a route's candidates that serve today, or may."""
        live = self._plan.listener.rules
        in_place = [key for key in route.keys if key and key in live and not is_parked(key)]
        return [key for key in in_place if self._dialect.may_serve(live[key])]

    def reroutes(self, change: RuleChange) -> bool:
        """Whether a change bears on which requests its rule gets."""
        before, after = (rule and self._dialect.routing_signature(rule) for rule in (change.before, change.after))
        return before != after

    def of(self, change: RuleChange) -> Iterator[Move]:
        """Sample requests that a change moves."""
        if not self.reroutes(change):
            return
        for rule in (change.before, change.after):
            if rule is None or is_parked(rule.key):
                continue
            for url, request in samples(rule.key, self._dialect.shape(rule), (self.before, self.after)):
                self._sampled += 1
                before, after = self.before.route(request), self.after.route(request)
                if set(before.keys) != set(after.keys):
                    yield Move(url, before, after)

    def taken_by(self, change: RuleChange) -> Move | None:
        """A request that is served today, and that the changed rule takes or may take."""
        if not self.anything_serves:
            return None
        moves = self.of(change)
        return next((move for move in moves if change.key in move.after.keys and self.was_served(move.before)), None)

    def moves(self) -> tuple[list[Move], bool]:
        """One request for each pair of rules, of those that have a rule today; and whether there may be more."""
        found: dict[tuple[frozenset[Key | None], ...], Move] = {}
        budget = self._sampled + _MOST_SAMPLES
        if not self._plan.listener.rules:
            return [], False
        for change in self._plan.rule_changes:
            if self._sampled > budget:
                return list(found.values()), True
            for move in self.of(change):
                if any(move.before.keys):
                    found.setdefault((frozenset(move.before.keys), frozenset(move.after.keys)), move)
                if len(found) > MOST_MOVES:
                    return list(found.values())[:MOST_MOVES], True
        return list(found.values()), False
