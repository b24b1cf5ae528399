# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares the calls of an API that binds backends to a rule, and packs edits of backends into few of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from enum import IntEnum, auto
from typing import NamedTuple

from ..._model.certificates import Tls
from ..._model.listeners import Listener
from ..._model.rules import Address, Backends, Rule, Settings
from ..._plan.rule_changes import RuleChange
from ..steps import Call, Purpose, Write, shortcut
from .base import RuleSchedule
from .redirects import RedirectApi


class BackendAction(IntEnum):
    """What is done to backends. Where rules differ in what is next, the earlier verb goes first."""

    BIND = auto()
    REWEIGHT = auto()
    UNBIND = auto()


class BackendEdit(NamedTuple):
    """One verb on some backends of one rule. The rule must keep serving whichever of them it reaches first."""

    verb: BackendAction
    change: RuleChange
    rule: Rule
    # An unbind ignores the weights.
    weights: dict[Address, int]


def binding(change: RuleChange, rule: Rule, addresses: list[Address]) -> BackendEdit:
    """Make the edit that binds these backends, with their planned weights."""
    return BackendEdit(
        BackendAction.BIND, change, rule, {address: change.backends[address].weight for address in addresses}
    )


def unbinding(change: RuleChange, rule: Rule, addresses: list[Address]) -> BackendEdit:
    """Make the edit that unbinds these backends."""
    return BackendEdit(BackendAction.UNBIND, change, rule, dict.fromkeys(addresses, 0))


class BatchLimits(NamedTuple):
    """The most that one call carries."""

    rules: int
    backends_of_a_rule: int
    backends: int


class BatchApi(ABC):
    """An API's calls on the backends of several rules at once."""

    @abstractmethod
    def limits(self, verb: BackendAction) -> BatchLimits:
        """Return what fits into one call."""

    @abstractmethod
    def call(self, listener: Listener, verb: BackendAction, edits: list[BackendEdit]) -> Call:
        """Make one call for these edits, each of another rule."""


def in_rounds(edits: list[BackendEdit]) -> list[list[BackendEdit]]:
    """Group edits by action, with no rule twice in a group. A rule's edits stay in the order given."""
    queues: dict[RuleChange, deque[BackendEdit]] = {}
    for edit in edits:
        queues.setdefault(edit.change, deque()).append(edit)
    rounds = []
    while waiting := [queue for queue in queues.values() if queue]:
        verb = min(queue[0].verb for queue in waiting)
        rounds.append([queue.popleft() for queue in waiting if queue[0].verb is verb])
    return rounds


def packed(edits: list[BackendEdit], limits: BatchLimits) -> list[list[BackendEdit]]:
    """Pack one round into calls. A rule with too many backends is split across calls, never within one."""
    calls = []
    while edits:
        # The rules that need the most calls start first, or their tails would each need a call of their own.
        edits = sorted(edits, key=lambda edit: (len(edit.weights) - 1) // limits.backends_of_a_rule, reverse=True)
        call: list[BackendEdit] = []
        left, room = [], limits.backends
        for edit in edits:
            most = min(room, limits.backends_of_a_rule) if len(call) < limits.rules else 0
            weights = list(edit.weights.items())
            if taken := dict(weights[:most]):
                call.append(edit._replace(weights=taken))
                room -= len(taken)
            if rest := dict(weights[most:]):
                left.append(edit._replace(weights=rest))
        calls.append(call)
        edits = left
    return calls


class BindingApi(ABC):
    """The writes of an API in which a rule is created bare, and its backends are bound afterwards."""

    # How many rules one call creates or modifies, and how many backends it carries; None if no limit is known.
    max_created: int | None = None
    max_modified: int | None = None
    most_backends = 20
    # Where the dialect's rules can redirect.
    redirect_api: RedirectApi | None = None
    # Where one call can reach the backends of several rules.
    batch_api: BatchApi | None = None

    @abstractmethod
    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        """Create these rules, without their backends."""

    @abstractmethod
    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        """Give each live rule the url and settings of the rule beside it."""

    def modify_domain(self, listener: Listener, rule: Rule, shared: Settings) -> list[Call]:
        """Set what a rule shares with its whole domain. Called only where the dialect has such settings."""
        raise NotImplementedError

    def rename_domain(self, listener: Listener, rule: Rule, name: str, shared: Settings, tls: Tls | None) -> Call:
        """Give a rule's whole domain this name, these settings and this TLS at once. Called only where the dialect can."""
        raise NotImplementedError

    @abstractmethod
    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        """Delete rules of one domain."""

    @abstractmethod
    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        """Delete a domain with these, all of its rules."""

    def delete_domains(self, listener: Listener, domains: list[str]) -> Call | None:
        """Delete several domains with all their rules, if one call can."""
        return None

    @abstractmethod
    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        """Add backends to a rule."""

    @abstractmethod
    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        """Set the weights of backends that are bound."""

    @abstractmethod
    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        """Take backends off a rule."""


class BackendWrites:
    """Chooses the calls for a schedule's edits, by what its run has learnt about the service."""

    def __init__(self, api: BindingApi, schedule: RuleSchedule) -> None:
        self._api = api
        self._schedule = schedule

    def writes(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """Return the fewest writes that make these edits, with each rule's in the order given."""
        edits = [edit for edit in edits if edit.weights]
        batch_api, batch_size = self._api.batch_api, self._schedule.policy.batch_size
        if batch_api is None or not self._schedule.batches_work or batch_size == 1:
            return self._plain(live, edits)
        writes = []
        for alike in in_rounds(edits):
            verb = alike[0].verb
            limits = batch_api.limits(verb)
            batches = packed(alike, limits._replace(rules=min(limits.rules, batch_size)))
            calls = [batch_api.call(live, verb, batch) for batch in batches]
            if calls[0].action in self._schedule.failed_shortcuts:
                writes += self._plain(live, alike)
                continue
            for call, batch in zip(calls, batches, strict=True):
                # A plain call that does as much needs no further permission, and reports its failure better.
                parts = self._plain(live, batch)
                writes += [shortcut(call, parts)] if len(parts) > 1 else parts
        return writes

    def _plain(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """Return writes that each work on one rule."""
        writes = []
        for verb, change, rule, weights in edits:
            for chunk in self._schedule.chunks(list(weights), self._api.most_backends):
                if verb is BackendAction.BIND:
                    calls = self._api.bind(live, rule, {address: change.backends[address] for address in chunk})
                elif verb is BackendAction.REWEIGHT:
                    calls = self._api.reweight(live, rule, {address: weights[address] for address in chunk})
                else:
                    calls = self._api.unbind(live, rule, chunk)
                purpose = Purpose.BIND if verb is BackendAction.BIND else Purpose.BACKENDS
                # Where the adapter needs several calls, only it knows which has which backend.
                named = chunk if len(calls) == 1 else []
                writes += [Write(call, [change], purpose, len(chunk) > 1, named) for call in calls]
        return writes
