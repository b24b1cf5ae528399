# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Works out the backends that a rule will have: their weights, and which of them are drained."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from .._config.pools import meets_shares
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings
from .._model.rules import (
    EXPECTED,
    Address,
    Backend,
    Backends,
    DeclaredRule,
    DrainScope,
    Key,
    PoolBackends,
    Settings,
    known_as,
)
from .plan import ListenerPlan


def plan_backends(
    dialect: Dialect,
    listener: Listener,
    rule: DeclaredRule,
    bound: Backends,
    keep_weights: bool,
    findings: Findings,
    states_weights: bool = True,
) -> tuple[Backends, list[Address]]:
    """Return the rule's backends, and the declared ones that are meant to serve.

    'states_weights' is False where the weights are copied from another host, and are no wish of the user's.
    """
    if rule.backends is None:
        return bound, []
    backends: Backends = {}
    written_as: dict[Address, Address] = {}
    meant_to_serve, with_weight = [], []
    split = rule.backends if isinstance(rule.backends, PoolBackends) and rule.backends.is_split else None
    keep_weights = keep_weights or (split is not None and _has_its_shares(split, bound, listener))
    for written, options in rule.backends.items():
        address = written if written in bound else known_as(written, bound, listener.targets)
        if (first := written_as.setdefault(address, written)) != written:
            findings.error(rule.place, "backends", f"{first} and {written} are one backend. List it once.")
        weight = options.get("weight")
        if address in bound:
            backend = _reweighted(listener, rule.key, address, bound[address], None if keep_weights else weight)
            backend = _with_drain(dialect, backend, options.get("drain"))
        else:
            backend = new_backend(dialect, listener, address, options)
            if address not in listener.targets and (drain := listener.drain_of(rule.key, address)):
                backend = drained(dialect, backend, drain)
                findings.warn(TASK, (), f"{address} is drained, so it joins {rule.key} drained too.")
        backends[address] = backend
        if (weight != 0 and not options.get("drain")) or backend.in_rotation:
            meant_to_serve.append(address)
        if weight is not None:
            with_weight.append(address)
    writes_shares = states_weights and writes_unequal_weights(backends, bound, with_weight)
    backends, no_effect_reason = dialect.effective_weights(listener, rule.key, backends, with_weight)
    if no_effect_reason and split and len(split.shares) > 1:
        findings.error(
            rule.place, "split", f"needs weights, and those of {rule.key} have no effect: {no_effect_reason}"
        )
    elif no_effect_reason and not split:
        report = findings.error if writes_shares else findings.warn
        report(rule.place, "backends", f"the weights of {rule.key} have no effect: {no_effect_reason}")
    return backends, meant_to_serve


def writes_unequal_weights(wanted: Backends, bound: Backends, with_weight: Iterable[Address]) -> bool:
    """Return whether a stated weight is to be written, and asks for backends to get unequal shares."""
    is_written = any(one not in bound or bound[one].weight != wanted[one].weight for one in with_weight)
    return is_written and len({backend.weight for backend in wanted.values()}) > 1


def _has_its_shares(split: PoolBackends, bound: Backends, listener: Listener) -> bool:
    """Return whether a split comes near enough if the bound backends keep their weights.

    A drained one counts as restored.
    """
    totals = []
    for members in split.members.values():
        total = 0
        for written in members:
            backend = bound.get(written) or bound.get(known_as(written, bound, listener.targets))
            total += backend.own_weight if backend else split[written]["weight"]
        totals.append(total)
    return meets_shares(totals, split)


def _reweighted(listener: Listener, key: Key, address: Address, bound: Backend, weight: int | None) -> Backend:
    """Return a bound backend with its declared weight. While it is drained, that becomes its saved weight."""
    if weight is None:
        return bound
    if not bound.weight and (drain := bound.drain or listener.drain_of(key, address)):
        return bound._replace(saved_weight=weight, drain=drain)
    return bound if weight == bound.weight else bound._replace(weight=weight)


def _with_drain(dialect: Dialect, backend: Backend, drain: DrainScope | Literal[False] | None) -> Backend:
    """Drain or restore a backend, as the rollback of a restore or a drain declares. None leaves it as it is."""
    if drain is None:
        return backend
    return (
        drained(dialect, backend, drain)
        if drain
        else backend._replace(weight=backend.own_weight, enabled=True, drain=None)
    )


def drained(dialect: Dialect, backend: Backend, drain: DrainScope) -> Backend:
    """Return a backend as a drain leaves it: out of rotation, with its weight saved."""
    # One that is out of rotation already may be an earlier drain's work, so its saved weight stays.
    saved = backend.weight if backend.in_rotation else backend.saved_weight or 0
    backend = backend._replace(saved_weight=saved, drain=drain)
    return backend._replace(enabled=False) if dialect.drains_by_disabling else backend._replace(weight=0)


def drained_new_targets(plan: ListenerPlan) -> Backends:
    """Return drained hosts that a plan adds to the listener's targets."""
    new = [backend for change in plan.rule_changes for backend in change.backends.items()]
    return {address: backend for address, backend in new if backend.drain and not backend.enabled}


def new_backend(dialect: Dialect, listener: Listener, address: Address, options: Settings) -> Backend:
    """Return the backend that binding an address with these options will give."""
    weight = options.get("weight", dialect.default_weight)
    if address in listener.targets:
        return listener.targets[address]._replace(weight=weight, health=EXPECTED, saved_weight=None, drain=None)
    # What is off is as good as not given, and does not read back.
    return Backend(weight, details={name: value for name, value in options.items() if name != "weight" and value})
