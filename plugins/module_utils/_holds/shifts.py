# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps the share that a shift has given to a pool, until the files catch up with it or change that rule's pool."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

from .._model.holds import Shift, is_among
from .._model.listeners import Listener
from .._model.rules import Key
from .._plan.changes import Change, SavedWeightChange
from .._plan.declaration import Declaration
from .._plan.plan import ListenerPlan
from .._plan.rule_changes import RuleChange
from .._shift.weights import share_of


def shifts_of(
    declaration: Declaration, plan: ListenerPlan, run_id: str = "", running_until: float = 0
) -> tuple[Shift, ...]:
    """Return the holds for a declared shift, with the shares that a plan leaves."""
    if declaration.shift is None:
        return ()
    target, shifts = declaration.shift.target, []
    for key, named in declaration.shifted.items():
        if key in plan.outcome:
            pools = sorted((declaration.shift.source, target), key=lambda pool: pool.label != named)
            own, other = ([str(address) for address in pool] for pool in pools)
            percent = round(float(share_of(target, plan.outcome[key])), 1)
            shifts.append(
                Shift(plan.listener.ref.port, *key, target.label, percent, named, own, other, run_id, running_until)
            )
    return tuple(shifts)


def is_shown(shift: Shift, listener: Listener) -> bool:
    """Return whether a rule still has a backend of the pool that the files do not name."""
    rule = listener.rules.get(shift.key)
    bound = rule.backends.items() if rule else ()
    return any(backend.own_weight and is_among(address, backend, shift.other_hosts) for address, backend in bound)


def keep_shares(plan: ListenerPlan, shifts: Iterable[Shift]) -> tuple[ListenerPlan, list[Shift], list[Shift]]:
    """Leave the backends of shifted rules as they are. Also returns the shifts that hold the plan back, and those that it ends."""
    changes = {change.key: change for change in plan.rule_changes}
    kept, ended = [], []
    for shift in shifts:
        change = changes.get(shift.key)
        if change and change.declares_backends and _names_the_same_pool(change, shift):
            kept.append(shift)
        elif plan.declared.get(shift.key) or shift.key in plan.closed:
            ended.append(shift)
    return _with_live_backends(plan, {shift.key for shift in kept}) if kept else plan, kept, ended


def with_newcomers(shift: Shift, plan: ListenerPlan) -> Shift:
    """Count a host that joins a fully shifted rule as one of its new pool, so that replacing hosts ends no hold."""
    bound = plan.outcome[shift.key].backends if shift.key in plan.outcome else {}
    if any(is_among(address, backend, shift.files_hosts) for address, backend in bound.items()):
        return shift
    return replace(shift, other_hosts=list(dict.fromkeys([*shift.other_hosts, *map(str, bound)])))


def _names_the_same_pool(change: RuleChange, shift: Shift) -> bool:
    """Return whether a rule is declared as it was when the shift began. An export lists the pool, or names it otherwise."""
    declared = change.rule.backends.items()
    same_hosts = bool(declared) and all(is_among(address, backend, shift.files_hosts) for address, backend in declared)
    return change.before is not None and (change.pool == shift.files_pool or same_hosts)


def _with_live_backends(plan: ListenerPlan, keys: Collection[Key]) -> ListenerPlan:
    outcome, changes = dict(plan.outcome), list[Change]()
    for change in plan.changes:
        if change.key in keys and isinstance(change, RuleChange):
            outcome[change.key] = replace(change.rule, backends=change.old_backends)
            rest = replace(change, after=outcome[change.key], declares_backends=False, meant_to_serve=(), pool="")
            changes += [rest] if rest.settings or rest.renames else []
        elif not (change.key in keys and isinstance(change, SavedWeightChange)):
            changes.append(change)
    unchanged = plan.unchanged + len(set(keys) - {change.key for change in changes})
    declared = {**plan.declared, **dict.fromkeys(keys, ())}
    return replace(plan, changes=tuple(changes), outcome=outcome, declared=declared, unchanged=unchanged)
