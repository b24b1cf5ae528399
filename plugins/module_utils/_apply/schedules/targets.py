# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Orders the writes where rules name the listener's targets: add targets, wait for them, then write each rule whole."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from dataclasses import replace

from ..._config.scope import Policy
from ..._model.listeners import Listener
from ..._model.rules import Address, Backends, Rule
from ..._plan.changes import Change, TargetChange
from ..._plan.plan import ListenerPlan, Plan
from ..._plan.replanning import ChangeRulePairs, missing_health
from ..._plan.rule_changes import RuleChange
from ..._plan.traffic import Traffic
from ..adapter import Adapter
from ..steps import Call, Purpose, Step, Wait, Write
from .base import RuleSchedule, Schedule


class TargetAdapter(Adapter):
    """An API in which a rule is written whole, and names targets that have joined its listener."""

    def schedules(self, plan: Plan, policy: Policy) -> list[Schedule]:
        return [TargetSchedule(self, part, policy) for part in plan.listeners if part.changes]

    @abstractmethod
    def add_targets(self, listener: Listener, backends: Backends) -> list[Call]:
        """Return the next calls that make these the listener's targets.

        It is asked again, after a read, until they are there.
        """

    @abstractmethod
    def switch(self, listener: Listener, addresses: list[Address], enabled: bool) -> list[Call]:
        """Enable or disable targets."""

    @abstractmethod
    def remove(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        """Take targets off the listener."""

    @abstractmethod
    def create(self, listener: Listener, rule: Rule) -> Call:
        """Create a rule whose targets have joined the listener."""

    @abstractmethod
    def update(self, listener: Listener, live: Rule, new: Rule) -> Call:
        """Rewrite a live rule, keeping what the collection does not model."""

    @abstractmethod
    def delete(self, listener: Listener, rule: Rule) -> Call:
        """Delete a rule. Its targets stay with the listener."""


class TargetSchedule(RuleSchedule):
    """The order of writes for a TargetAdapter."""

    def __init__(self, adapter: TargetAdapter, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(adapter.dialect, adapter.listener_api, plan, policy)
        self._adapter = adapter
        traffic = Traffic(self.dialect, plan)
        self._at_risk = {change for change in self.kept if change.joining and self._risks_requests(change, traffic)}
        # For each target to enable (True), disable (False) or remove (None): the changes that need it.
        self._fates: dict[tuple[Address, bool | None], list[Change]] = defaultdict(list)
        for change in self.kept:
            for address, enabled in change.switched.items():
                self._fates[address, enabled].append(change)
        for target in plan.of_kind(TargetChange):
            self._fates[target.address, target.enabled].append(target)

    def _risks_requests(self, change: RuleChange, traffic: Traffic) -> bool:
        """Return whether requests that are served today would depend on the change's new backends."""
        if change.replaces:
            return change.rule.backends.keys() != change.replaces.backends.keys()
        if before := change.before:
            inherits = bool(self.deletes) and not self.dialect.serves(before)
            takes_away = change.leaving or change.lowers(before) or change.shifted_to
            if inherits or takes_away or self.dialect.answers_itself(before):
                return True
        return traffic.taken_by(change).possible

    def _next_for_rules(self, live: Listener) -> Step:
        pairs, missing, to_delete = self.locate(live)
        to_update = self._to_update(pairs)
        to_write = missing + [change for change, _rule in to_update]
        # The first stage that has work left is the next step.
        return (
            self._add_targets(live, to_write)
            or self._switch(live, enabled=True)
            or self._await_health(live, [(change, replace(change.rule, backends={})) for change in missing] + to_update)
            or self._delete(live, [pair for pair in to_delete if pair[0].key in self.plan.deleted_first])
            or self._delete(live, self.still_to_replace(live))
            # The rule that is added later wins, and the first declared should.
            or [self._create(live, change) for change in reversed(missing)]
            or [self._update(live, change, rule) for change, rule in to_update]
            or self._switch(live, enabled=False)
            or self.await_successors(live, to_delete)
            or self._delete(live, to_delete)
            or self._switch(live, enabled=None)
        )

    def _rule_writes_left(self, live: Listener) -> int:
        pairs, missing, to_delete = self.locate(live)
        to_write = missing + [change for change, _rule in self._to_update(pairs)]
        adding = self._add_targets(live, to_write)
        # The call that adds targets cannot be repeated, and is followed by one that enables them.
        enabling = [write for write in adding if not write.call.repeatable]
        switching = [write for enabled in (True, False, None) for write in self._switch(live, enabled)]
        return len(adding) + len(enabling) + len(switching) + len(to_write) + len(to_delete)

    def _to_update(self, pairs: ChangeRulePairs) -> ChangeRulePairs:
        return [pair for pair in pairs if not pair[0].is_written(pair[1], exactly=pair[0] not in self.left_as_stored)]

    def _add_targets(self, live: Listener, changes: list[RuleChange]) -> list[Write]:
        needing = [change for change in changes if change.backends.keys() - live.targets.keys()]
        new = {
            address: backend
            for change in needing
            for address, backend in change.backends.items()
            if address not in live.targets
        }
        if not new:
            return []
        return [Write(call, needing, Purpose.ADD_TARGETS) for call in self._adapter.add_targets(live, new)]

    def _await_health(self, live: Listener, to_write: ChangeRulePairs) -> Wait | None:
        reasons: dict[Change, str] = {}
        for change, rule in to_write:
            # A target's own state counts, since no rule may name it yet.
            backends = {
                address: live.targets.get(address, one) for address, one in change.wanted_backends(rule).items()
            }
            if idle := missing_health(change, rule, backends, change in self._at_risk, self.policy):
                reasons[change] = idle
        return Wait(reasons, for_health=True) if reasons else None

    def _create(self, live: Listener, change: RuleChange) -> Write:
        return Write(self._adapter.create(live, change.rule), [change], Purpose.CREATE, addresses=change.backends)

    def _update(self, live: Listener, change: RuleChange, rule: Rule) -> Write:
        new = replace(rule, settings=self.settings_to_write(change, rule), backends=change.wanted_backends(rule))
        # Whether weights are stored under every scheduler is not documented, so they count as settings here.
        # A shift is nothing without them.
        only_settings = new.backends.keys() == rule.backends.keys() and not change.shifted_to
        purpose = Purpose.SETTINGS if only_settings else Purpose.OTHER
        return Write(
            self._adapter.update(live, rule, new),
            [change],
            purpose,
            addresses=new.backends.keys() ^ rule.backends.keys(),
        )

    def _switch(self, live: Listener, enabled: bool | None) -> list[Write]:
        """Enable or disable targets; None removes them."""
        states = dict.fromkeys(live.unfinished_targets, False)
        states |= {address: target.enabled for address, target in live.targets.items()}
        due = [address for address, fate in self._fates if fate is enabled and states.get(address, fate) != fate]
        if not due:
            return []
        changes = list(dict.fromkeys(change for address in due for change in self._fates[address, enabled]))
        calls = self._adapter.remove(live, due) if enabled is None else self._adapter.switch(live, due, enabled)
        return [Write(call, changes, Purpose.BACKENDS) for call in calls]

    def _delete(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        return [Write(self._adapter.delete(live, rule), [change]) for change, rule in self.in_deletion_order(to_delete)]
