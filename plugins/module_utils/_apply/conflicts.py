# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Looks at each read of a run for what the plan did not foresee: another writer's edit, or harm done by a write."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial

from .._config.scope import Policy
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import counted
from .._model.rules import Address, Rule, count_serving, is_parked
from .._plan.changes import DELETE, UPDATE, Change, WatchedValue
from .._plan.diff import value_text
from .._plan.plan import ListenerPlan
from .._plan.replanning import also_switched_off, changed_probe, plan_taking_back, plan_without_dead_backends
from .._plan.rule_changes import RuleChange, values_at_stake
from .schedules.base import Schedule
from .steps import Purpose, Write, stopped


class ConflictDetector:
    """Stops a schedule when a read shows another writer's edit, or harm that a write has done."""

    def __init__(self, dialect: Dialect, schedule: Schedule, policy: Policy) -> None:
        self._dialect = dialect
        self._schedule = schedule
        self._policy = policy
        # The values that were seen as planned, by name.
        self._reached: dict[Change, set[str]] = defaultdict(set)
        # The changes whose settings were sent. The service may store others.
        self._settings_sent: set[Change] = set()
        # The backends that were still to bind when a bind was sent. Other new ones are another writer's.
        self._bound: dict[Change, set[Address]] = defaultdict(set)
        # The rules that a write may yet turn out to have harmed, as they were before it.
        self._exposed: dict[RuleChange, Rule] = {}
        # Those of them whose write left the backends alone. One that has gone since is another writer's edit.
        self._backends_untouched: set[RuleChange] = set()
        # Whether the last write changed backends. On a listener's targets, that reaches every rule that names them.
        self._changed_backends = False
        # The rules as they were last judged. A narrow read keeps the others as the same objects.
        self._judged: dict[Change, Rule] = {}

    def note_sent(self, write: Write, before: Listener) -> None:
        """Note a write that has taken effect, or may."""
        if write.purpose not in (Purpose.BIND, Purpose.ADD_TARGETS, Purpose.BACKENDS):
            self._settings_sent.update(write.changes)
        # A new probe shows its effect only after a while, so it stays under watch as long as its change is unfinished.
        exposed = self._exposed.items()
        self._exposed = {one: was for one, was in exposed if changed_probe(one, was) and not one.is_done(before)}
        self._changed_backends = write.purpose is Purpose.BACKENDS
        if write.purpose in (Purpose.CREATE, Purpose.ADD_TARGETS):
            return
        for change, rule in self._schedule.rules_at_work(before):
            if change in write.changes and write.purpose is Purpose.BIND:
                self._bound[change].update(change.backends.keys() - rule.backends.keys())
            elif change in write.changes and change.action == UPDATE:
                self._exposed[change] = rule
                if write.purpose is Purpose.BACKENDS or write.addresses:
                    self._backends_untouched.discard(change)
                else:
                    self._backends_untouched.add(change)

    def check(self, live: Listener) -> None:
        """Raise StoppedError if the run must not go on from this state."""
        located = self._schedule.rules_at_work(live)
        watched = [(change, self._as_it_was(change, rule), rule) for change, rule in located if change in self._exposed]
        if self._changed_backends:
            for change in also_switched_off(self._dialect, self._schedule.plan, live):
                watched.append((change, change.before or change.rule, live.rules[change.key]))
        for change, was, now in watched:
            if harm := self._harm(change, was, now):
                stop = stopped("reading back", "MinServing", harm, [change])
                stop.way_back = partial(plan_taking_back, [(change, was) for change, was, _now in watched])
                raise stop
        for change, rule in located:
            if self._judged.get(change) is not rule:
                self._check_edits(change, values_at_stake(change, rule, live))
                self._judged[change] = rule
        for other in self._schedule.plan.changes:
            self._check_edits(other, other.values_at_stake(live))

    def _as_it_was(self, change: RuleChange, now: Rule) -> Rule:
        """Return an exposed rule before its write, less the backends that another writer has taken out since."""
        was = self._exposed[change]
        if change in self._backends_untouched:
            taken_out = was.backends.keys() - {address for address, one in now.backends.items() if one.in_rotation}
        else:
            # A drain leaves its host bound, so taking the drain back must not bind it again.
            taken_out = change.wanted_backends(was).keys() - now.backends.keys()
        return replace(
            was, backends={address: one for address, one in was.backends.items() if address not in taken_out}
        )

    def way_back_after_timeout(self, waited_for: Collection[Change], live: Listener) -> ListenerPlan:
        """Plan the way back when health did not come. With min_healthy the dead backends stay bound."""
        plan = self._schedule.plan
        pairs = [(change, rule) for change, rule in self._schedule.rules_at_work(live) if change.after is not None]
        changes = [change for change in plan.rule_changes if change in waited_for]
        way_back = partial(
            plan_without_dead_backends, plan, changes, dict(pairs), live, unbind=self._policy.min_healthy is None
        )
        # A rule that is short of serving backends keeps those of unknown health, and must not hold up the others.
        free: dict[Change, set[Address]] = dict(self._bound)
        for change, rule in pairs:
            if count_serving(rule.backends) < self._policy.min_serving:
                in_doubt = {address for address, backend in rule.backends.items() if backend.may_be_serving}
                free[change] = self._bound[change] - in_doubt
        allowed = way_back(free)
        # If nothing can go back, the guard says why.
        return allowed if allowed.changes else way_back(self._bound)

    def _harm(self, change: RuleChange, was: Rule, now: Rule) -> str:
        """Describe what a write has done to a rule, if it left too few serving.

        No API can make a write depend on a state, so a second controller or a dying host can slip in before it.
        """
        cut = [
            address
            for address in change.taken_from(was)
            if address not in now.backends or not now.backends[address].in_rotation
        ]
        reprobed = any(now.settings.get(name) != old for name, old in changed_probe(change, was).items())
        # The guards let a plan leave none in rotation only where that is asked for.
        is_meant = change in self._exposed and not any(one.in_rotation for one in change.rule.backends.values())
        if not (cut or reprobed) or is_meant or change.dialect.answers_itself(now) or is_parked(now.key):
            return ""
        had = sum(backend.serving for address, backend in was.backends.items() if address not in change.joining)
        # New backends do not raise the bar, but they do stand in for old ones that have failed since the plan.
        had = max(had, min(count_serving(change.old_backends), count_serving(was.backends)))
        # While a new probe has no result yet, health may read as unknown.
        left = count_serving(now.backends) if cut else sum(backend.may_be_serving for backend in now.backends.values())
        if left >= min(self._policy.min_serving, had):
            return ""
        cause = (
            "another writer or a failing backend took out more meanwhile" if cut else "they fail the new health check"
        )
        return (
            f"after this run's write, {counted(left, 'backend')} served, fewer than min_serving "
            f"({self._policy.min_serving}): {cause}. Run again when more are healthy."
        )

    def _check_edits(self, change: Change, values: Iterable[WatchedValue]) -> None:
        for value in values:
            reached = self._reached[change]
            if value.now == value.planned:
                reached.add(value.name)
                continue
            ours = value.is_setting and change in self._settings_sent
            if ours and value.now != value.was and change.view()["action"] == UPDATE:
                # Whether the service stored it so or someone has changed it since, it is not written again.
                self._schedule.left_as_stored.add(change)
            if value.name in reached or (value.now != value.was and not ours):
                was = value.planned if value.name in reached else value.was
                goes = value.planned is None or change.view()["action"] == DELETE
                wish = "remove it" if goes else f"set {value_text(value.planned)}"
                text = (
                    f"someone else has changed {value.name} from {value_text(was)} to {value_text(value.now)}, and "
                    f"this run was to {wish}. Their edit stays. Run again if the task should overrule it."
                )
                raise stopped("reading again", "EditedMeanwhile", text, [change])
