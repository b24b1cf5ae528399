# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Packs the backend edits of many rules into few calls, and keeps each rule's own order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from enum import IntEnum, auto
from typing import NamedTuple

from ..._model.listeners import Listener
from ..._model.rules import Address, Rule
from ..._plan.rule_changes import RuleChange
from ..steps import Call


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
