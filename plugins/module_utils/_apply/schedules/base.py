# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says what to do next, given a plan and the load balancer as it now is. A schedule does no I/O."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

from ..._input.policy import Policy
from ..._model.dialect import Dialect
from ..._model.listeners import Listener
from ..._model.problems import listing
from ..._model.rules import CREATE_FAILED, Key, Rule, Settings
from ..._plan.plan import ListenerPlan
from ..._plan.replanning import ChangeRulePairs
from ..._plan.rule_changes import RuleChange
from ..._planning.changes import Change
from ..._planning.health_gate import idle_successors, waits_for_successors
from ..listener_api import ListenerApi
from ..listener_stages import ListenerStages
from ..steps import Step, Wait, stopped

Item = TypeVar("Item")


class Schedule(ABC):
    """The order of writes for some of a plan's changes. It keeps no position, so it can go on from any state."""

    def __init__(self, plan: ListenerPlan) -> None:
        self.plan = plan
        # The listener to read between its steps.
        self.ref = plan.listener.ref
        # What the run has learnt about the service.
        self.batches_work = True
        self.cascades_work = True
        # By action.
        self.failed_shortcuts: set[str] = set()
        # Changes whose settings were written, and are left as the service stored them.
        self.left_as_stored: set[Change] = set()

    @abstractmethod
    def next(self, live: Listener) -> Step:
        """Return writes that can be sent in a row, or something to wait for.

        No writes means that its changes are made.
        """

    @abstractmethod
    def writes_left(self, live: Listener) -> int:
        """Return how many writes remain if all goes well."""

    def rules_at_work(self, live: Listener) -> ChangeRulePairs:
        """Return its changes of rules, each with its live rule, where there is one."""
        return []

    def way_back(self, live: Listener) -> Callable[[Listener], ListenerPlan] | None:
        """Return what takes back its work so far, if the run must not end in this state."""
        return None


class RuleSchedule(Schedule):
    """The base of the schedules for a listener's rules.

    It finds the live rules, and puts the listener's own writes around theirs.
    """

    def __init__(self, dialect: Dialect, api: ListenerApi, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(plan)
        self.listener_stages = ListenerStages(api, dialect, plan)
        self.dialect = dialect
        self.policy = policy
        self.kept = [change for change in plan.rule_changes if change.after is not None]
        self.deletes = [change for change in plan.rule_changes if change.after is None]
        # For the new rules that wait out of the way of requests: where they wait.
        self.parked: dict[Key, Key] = {}
        self._idle_successors = idle_successors(dialect, plan) if waits_for_successors(policy) else {}

    @abstractmethod
    def _next_for_rules(self, live: Listener) -> Step:
        """Return the next step on the rules of a listener that exists."""

    @abstractmethod
    def _rule_writes_left(self, live: Listener) -> int:
        """Return how many writes on rules remain if all goes well."""

    def next(self, live: Listener) -> Step:
        stages = self.listener_stages
        if step := stages.before_rules(live):
            return step
        return (self._next_for_rules(live) or stages.after_rules(live)) if live.exists else []

    def writes_left(self, live: Listener) -> int:
        on_rules = self._rule_writes_left(live) if live.exists else len(self.kept)
        return self.listener_stages.writes_left(live) + on_rules

    def locate(self, live: Listener) -> tuple[ChangeRulePairs, list[RuleChange], ChangeRulePairs]:
        """Return the rules to work on, the creates that have no rule yet, and the rules that are still to go."""
        by_id = {self.dialect.rule_id(rule): rule for rule in live.every_rule()}
        pairs, missing = [], []
        for change in self.kept:
            # A rule that comes with a new listener had no id when the plan was made.
            if change.before is not None and change.before.ids:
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

    def rules_at_work(self, live: Listener) -> ChangeRulePairs:
        if not live.exists:
            return []
        pairs, _missing, to_delete = self.locate(live)
        return pairs + to_delete

    def chunks(self, items: list[Item], most: int) -> list[list[Item]]:
        """Split items into what goes into each call: one item, once a batch has failed."""
        size = most if self.batches_work else 1
        return [items[start : start + size] for start in range(0, len(items), size)]

    def batches(self, pairs: ChangeRulePairs, most: int | None) -> list[ChangeRulePairs]:
        """Split rules into chunks, within 'batch_size' and the API's own limit, if it has one."""
        return self.chunks(pairs, min(self.policy.batch_size, most or self.policy.batch_size))

    def settings_to_write(self, change: RuleChange, rule: Rule) -> Settings:
        return rule.settings if change in self.left_as_stored else change.wanted_settings(rule)

    def in_deletion_order(self, to_delete: ChangeRulePairs) -> ChangeRulePairs:
        """Sort rules for deletion: the weakest first, and the idle before those that serve.

        So no request lands on a rule that is to go.
        """

        def strength(pair: tuple[RuleChange, Rule]) -> tuple[object, ...]:
            host, path = self.dialect.shape(pair[1]).rank
            return host, pair[1].key.domain, not self.dialect.serves(pair[1]), path

        return sorted(to_delete, key=strength, reverse=True)

    def await_successors(self, live: Listener, to_delete: ChangeRulePairs) -> Wait | None:
        """Hold back the deletion of a serving rule until the declared rules that get its requests serve."""
        reasons: dict[Change, str] = {}
        for change, _rule in to_delete:
            successors = [live.rules[key] for key in sorted(self._idle_successors.get(change, ())) if key in live.rules]
            if idle := [successor.key for successor in successors if not self.dialect.serves(successor)]:
                reasons[change] = f"the backends of {listing(idle)}, which gets its requests"
        return Wait(reasons, for_health=True) if reasons else None
