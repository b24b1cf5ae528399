# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lays a balancer's holds over every job: drains, shifts and blocks. A hold only keeps what is live."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._config.scope import Policy
from .._http import clock
from .._model.dialect import Dialect
from .._model.holds import Hold, Shift
from .._model.listeners import Listener, Live
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import Address, Key, Settings
from .._plan.plan import ListenerPlan, Plan
from .._store import origin as jobs
from .._store.origin import Origin
from .._store.store import BalancerStore
from . import state
from .blocks import ListenerBlocks
from .drains import Drains
from .shifts import is_shown, keep_shares, with_newcomers
from .state import HeldState


@dataclass(frozen=True)
class HeldPlan:
    """A job's plan with the holds laid over it."""

    plan: Plan
    # The plan as it would be without blocks. Records, backups and drains go by this one.
    unblocked: Plan
    # By port: what the store is to hold before the first write, where that is not what it holds now.
    changed: dict[int, HeldState]
    # The holds on its listeners, and those of them that keep a rule from being as it is declared.
    holds: list[Hold]
    in_the_way: list[Hold]


class Holds:
    """The holds of one balancer."""

    def __init__(self, dialect: Dialect, store: BalancerStore, drains: Drains) -> None:
        self.drains = drains
        self._dialect = dialect
        self._store = store

    def recall(self, live: Live) -> None:
        """Tell listeners their holds and saved weights, and what they are without their blocks."""
        self._recall(live, state.load(self._store), Findings())

    def _recall(
        self, live: Live, states: dict[int, HeldState], findings: Findings, with_drains: bool = True
    ) -> tuple[Live, dict[str, ListenerBlocks]]:
        """Tell listeners their holds. Returns each as it is without its blocks, and those blocks."""
        seen, blocks = {}, {}
        for name, listener in live.items():
            held = states.get(listener.ref.port, HeldState())
            blocks[name] = ListenerBlocks(self._dialect, listener, held.blocks, held.saved)
            try:
                seen[name] = blocks[name].unblocked
            except (RefusalError, LookupError, TypeError):
                raise self._store.damaged(state.FILE) from None
        drains = self.drains.recall(seen, findings) if with_drains else {}
        for name, listener in seen.items():
            held, now = states.get(listener.ref.port, HeldState()), clock.wall()
            listener.shifts = [shift for shift in held.shifts if is_shown(shift, listener)]
            listener.closed = self._still_closed(held, listener)
            others = [block.hold() for block in listener.blocks] + [shift.hold(now) for shift in listener.shifts]
            listener.holds = live[name].holds = [*drains.get(name, ()), *others]
            live[name].unblocked = None
            if listener.blocks:
                live[name].unblocked, live[name].drains = listener, listener.drains
                live[name].closed = listener.closed | blocks[name].closed_keys
            ended = [block.hold() for block in held.blocks if block.is_settled and block not in listener.blocks]
            ended += [shift.hold(now) for shift in held.shifts if shift not in listener.shifts]
            for hold in ended:
                findings.warn(TASK, (), f"this hold has ended, since the live rules no longer show it: {hold}.")
        return seen, blocks

    def _still_closed(self, held: HeldState, listener: Listener) -> frozenset[Key]:
        rules = filter(None, (listener.rules.get(Key.of(entry)) for entry in held.closed))
        return frozenset(rule.key for rule in rules if self._dialect.may_be_closed(rule))

    def plan(
        self, live: Live, make_plan: Callable[[Live], Plan], origin: Origin, policy: Policy, findings: Findings
    ) -> HeldPlan:
        """Have a job plan for the listeners without their blocks, and then keep what is held."""
        states = state.load(self._store)
        overrides = "held" in policy.allow and origin.job == jobs.RULES
        seen, blocks = self._recall(live, states, findings, with_drains=not overrides)
        parts, unblocked, changed, in_the_way = [], [], {}, []
        for part in make_plan(seen).listeners:
            name, port = part.listener.ref.key, part.listener.ref.port
            listener, held = seen[name], states.get(port, HeldState())
            part, shifts, kept_shifts = _lay_shifts_over(part, listener.shifts, origin, overrides)
            if origin.job in (jobs.RULES, jobs.SHIFT):
                _check_zeros(part, held, findings)
            # A rule that was closed on purpose counts as that until it is given something to answer with.
            part = replace(part, closed=part.closed | self._left_empty(part, listener.closed))
            lays = tuple(replace(block, by=origin.author()) for block in part.lays)
            real, blocks_after, saved = blocks[name].lay_over(replace(part, lays=lays), policy, findings)

            in_the_way += [shift.hold(clock.wall()) for shift in kept_shifts]
            in_the_way += _drains_in_the_way(part, listener) if origin.job != jobs.HOST else []
            in_the_way += [block.hold() for block in blocks[name].reached_by(part) if block not in real.lifts]

            closed = [key.entry() for key in sorted(self._left_empty(part, part.closed))]
            after = HeldState(blocks_after, saved, shifts, closed, _idle_after(part, held))
            if after.entries(port) != held.entries(port):
                changed[port] = after
            parts.append(real)
            unblocked.append(replace(part, lays=real.lays, lifts=real.lifts))
        for hold in in_the_way:
            findings.warn(TASK, (), f"{hold}, and stays so. {_WAYS_OUT[hold.kind]}")
        holds = [hold for listener in seen.values() for hold in listener.holds]
        return HeldPlan(Plan(tuple(parts)), Plan(tuple(unblocked)), changed, holds, in_the_way)

    def _left_empty(self, plan: ListenerPlan, keys: frozenset[Key]) -> set[Key]:
        """Return those of some rules that a plan leaves with nothing to serve."""
        return {key for key in keys if key in plan.outcome and self._dialect.may_be_closed(plan.outcome[key])}

    def save(self, held: HeldPlan) -> None:
        """Store the holds that a plan makes, before its first write."""
        state.save(self._store, held.changed)

    def settle(self, held: HeldPlan, live: Live, is_done: bool) -> None:
        """Forget what the listeners do not show after a run. After a failure all stays, since a write may yet land."""
        states = state.load(self._store)
        for part in held.plan.listeners if is_done else ():
            if own := states.get(part.listener.ref.port):
                staying = [block for block in own.blocks if not any(map(block.is_at, part.lifts))]
                settled = [replace(one, is_settled=one.is_settled or one in part.lays) for one in staying]
                states[part.listener.ref.port] = replace(own, blocks=settled)
        if not states:
            return
        seen, blocks = self._recall(live, states, Findings())
        for name, listener in seen.items() if is_done else ():
            if own := states.get(listener.ref.port):
                closed = [entry for entry in own.closed if Key.of(entry) in listener.closed]
                states[listener.ref.port] = HeldState(
                    listener.blocks, blocks[name].entries, listener.shifts, closed, _still_idle(own, listener)
                )
        state.save(self._store, states)


_WAYS_OUT = {
    "drain": "Restore the host with state: serving.",
    "shift": "Give the rule that pool or split in the files, or run the playbook rollback.",
    "block": "What is declared there waits for the playbook unblock.",
}


def _lay_shifts_over(
    plan: ListenerPlan, shifts: list[Shift], origin: Origin, overrides: bool
) -> tuple[ListenerPlan, list[Shift], list[Shift]]:
    """Return a plan that keeps the shifted shares, the shifts that stand after it, and those that hold it back."""
    kept: list[Shift] = []
    if origin.job == jobs.RULES and not overrides:
        stated = {*plan.unshifted, *(shift.key for shift in plan.shifts)}
        plan, kept, ended = keep_shares(plan, [shift for shift in shifts if shift.key not in stated])
        shifts = [shift for shift in shifts if shift not in ended]
    elif origin.job == jobs.HOST:
        shifts = [with_newcomers(shift, plan) for shift in shifts]
    new = [replace(shift, by=origin.author()) for shift in plan.shifts if shift not in shifts]
    ending = {*plan.unshifted, *(shift.key for shift in new)}
    staying = [shift for shift in shifts if shift in plan.shifts or shift.key not in ending]
    return plan, [*staying, *new], kept


def _drains_in_the_way(plan: ListenerPlan, listener: Listener) -> list[Hold]:
    """Return the drains of the hosts that a plan declares, and leaves out of rotation."""
    drains = [hold for hold in listener.holds if hold.kind == "drain"]
    if not drains:
        return []
    declared = (
        (address, plan.outcome[key].backends.get(address))
        for key, hosts in plan.declared.items()
        if key in plan.outcome
        for address in hosts
    )
    idle = {address.host for address, backend in declared if backend and not backend.in_rotation}
    return [hold for hold in drains if hold.what.partition(" ")[0] in idle]


def _idle_entry(key: Key, address: Address) -> Settings:
    return key.entry() | {"backend": str(address)}


def _idle_after(plan: ListenerPlan, held: HeldState) -> list[Settings]:
    """Return the backends whose weight of 0 is the rules' own, also if the run stops before it has raised one."""
    new = [_idle_entry(*binding) for binding in plan.idle]
    return sorted({str(entry): entry for entry in (*_still_idle(held, plan.listener), *new)}.values(), key=str)


def _still_idle(held: HeldState, listener: Listener) -> list[Settings]:
    rules = filter(None, map(listener.rules.get, {Key.of(entry) for entry in held.idle}))
    idle = {(rule.key, str(address)) for rule in rules for address, one in rule.backends.items() if not one.weight}
    return [entry for entry in held.idle if (Key.of(entry), entry.get("backend")) in idle]


def _check_zeros(plan: ListenerPlan, held: HeldState, findings: Findings) -> None:
    """Refuse to raise a weight of 0 that no rules have set, since it may be someone's drain."""
    for change in plan.rule_changes:
        old = change.old_backends
        raised = [
            address
            for address, new in change.backends.items()
            if new.weight and address in old and not old[address].weight
        ]
        if unexplained := [one for one in raised if _idle_entry(change.key, one) not in held.idle]:
            host = unexplained[0]
            message = (
                f"{listing(unexplained, 5)} has weight 0 in {change}, and the store does not say why. It may be drained "
                f"by hand, or from another machine. To leave it so, set keep_weights: true. To put it back, run the "
                f"backend module with {host.option}={host.host} state=serving weight={change.backends[host].weight}."
            )
            findings.risk("held", change.place, "backends", message)
