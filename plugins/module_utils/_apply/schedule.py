# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What to do next, given a plan and the load balancer as it now is. A schedule does no I/O."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.listeners import Listener, ListenerRef
from .._model.problems import counted
from .._model.rules import CREATE_FAILED, Address, Backends, Key, Rule, count_serving
from .._planning.changes import Change, RuleChange
from .._planning.plan import ListenerPlan
from .steps import Step, stopped

# Changes, each with the live rule that it is at work on.
Pairs = list[tuple[RuleChange, Rule]]


class Schedule(ABC):
    """The order of writes for some of a plan's changes. It keeps no position, so it can go on from any state."""

    def __init__(self, ref: ListenerRef, changes: Sequence[Change]) -> None:
        # The listener to read between its steps.
        self.ref = ref
        self.changes = changes
        # What the run has learnt about the service.
        self.batches_work = True
        self.cascades_work = True
        # Changes whose settings were written, and are left as the service stored them.
        self.left_as_stored: set[Change] = set()

    @abstractmethod
    def next(self, live: Listener) -> Step:
        """Writes that can be sent in a row, or something to wait for. No writes: its changes are made."""

    @abstractmethod
    def writes_left(self, live: Listener) -> int:
        """How many writes remain if all goes well."""


class RuleSchedule(Schedule):
    """What the schedules of a listener's rules share."""

    def __init__(self, dialect: Dialect, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(plan.listener.ref, plan.changes)
        self.dialect = dialect
        self.plan = plan
        self.policy = policy
        self.kept = [change for change in plan.rule_changes if change.after is not None]
        self.deletes = [change for change in plan.rule_changes if change.after is None]
        # For the new rules that wait out of the way of requests: where they wait.
        self.parked: dict[Key, Key] = {}

    def locate(self, live: Listener) -> tuple[Pairs, list[RuleChange], Pairs]:
        """The rules to work on, the creates that have no rule yet, and the rules that are still to go."""
        by_id = {self.dialect.rule_id(rule): rule for rule in live.every_rule()}
        pairs, missing = [], []
        for change in self.kept:
            if change.before is not None:
                found = [by_id.get(self.dialect.rule_id(change.before))]
            else:
                found = [live.rules.get(change.key), live.rules.get(self.parked.get(change.key, change.key))]
            usable = [rule for rule in found if rule and rule.status != CREATE_FAILED]
            if usable:
                pairs.append((change, usable[0]))
            elif change.before is None:
                missing.append(change)
            else:
                raise stopped("reading back", "RuleMissing", "someone else has deleted the rule. Run again.", [change])
        to_delete = [(change, by_id.get(self.dialect.rule_id(change.rule))) for change in self.deletes]
        return pairs, missing, [(change, rule) for change, rule in to_delete if rule]

    def in_deletion_order(self, to_delete: Pairs) -> Pairs:
        """The weakest first, and the idle before those that serve, so that no request lands on a rule that is to go."""

        def strength(pair: tuple[RuleChange, Rule]) -> tuple[object, ...]:
            host, path = self.dialect.shape(pair[1]).rank
            return host, pair[1].key.domain, not self.dialect.serves(pair[1]), path

        return sorted(to_delete, key=strength, reverse=True)

    def fewest_serving(self, change: RuleChange) -> int:
        """How many serving backends a rule must keep."""
        return min(self.policy.min_serving, count_serving(change.old_backends))

    def check_remaining(self, change: RuleChange, rule: Rule, remaining: Backends) -> None:
        """Stop if too few would serve, since health may have changed after the plan was judged."""
        left = count_serving(remaining)
        if left < min(self.fewest_serving(change), count_serving(rule.backends)):
            text = (
                f"health has changed since the plan was made, and {counted(left, 'backend')} would be left serving, "
                f"fewer than min_serving ({self.policy.min_serving}). The others stay. Run again when more are healthy."
            )
            raise stopped("taking backends out", "MinServing", text, [change])


def not_serving(backends: Backends, addresses: Iterable[Address]) -> list[str]:
    """Those of the addresses that are bound and do not serve, each with its health."""
    bound = [address for address in addresses if address in backends]
    return [f"{address} ({backends[address].health})" for address in bound if not backends[address].serving]
