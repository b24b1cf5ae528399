# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the option 'shift', and gives each rule the weights that move that share of its requests to a pool."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

from .._config.pools import MAX_WEIGHT, Percentage, Pools, weighted
from .._config.values import Boolean, Record, Text
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing, shown
from .._model.rules import Address, Backends, DeclaredRule, Key, PoolBackends, Rule, Settings, known_as
from .._model.settings import BadValueError, Setting

SHIFT = Setting(
    "shift",
    Record(
        Setting("from", Text(), required=True),
        Setting("to", Text(), required=True),
        Setting("percent", Percentage(), required=True),
        Setting("nothing_else", Boolean()),
    ),
)


class ShiftedBackends(PoolBackends):
    """The backends of a shift. They get their weights once it is known which of them are drained."""

    def __init__(self, source: PoolBackends, target: PoolBackends, percent: Fraction, nothing_else: bool) -> None:
        super().__init__()
        self.source, self.target, self.nothing_else = source, target, nothing_else
        self.shares = {source.label: 100 - percent, target.label: percent}
        for pool in (source, target):
            self.update(pool if self.shares[pool.label] else {})


def uses_pool(rule: DeclaredRule, *names: str) -> bool:
    """Return whether the rule names one of these as its 'pool'."""
    backends = rule.backends
    return rule.present and isinstance(backends, PoolBackends) and not backends.is_split and backends.label in names


def read_shift(given: Any, pools: Pools, findings: Findings) -> ShiftedBackends | None:
    """Read the option and its two pools, or report what is wrong and return None."""
    fields = Record(SHIFT).read_reporting({"shift": given}, TASK, findings)
    if "shift" not in fields:
        return None
    shift: Settings = fields["shift"]
    place = TASK.at("shift")
    source, target = (pools.pool(shift[end], place, end) for end in ("from", "to"))
    if not source or not target:
        return None
    if source is target:
        findings.error(place, "to", f"is {shown(shift['to'])}, and so is 'from'. Name two pools.")
        return None
    if shared := sorted(source.keys() & target.keys()):
        message = f"both pools have {listing(shared)}, which then has no one share. Take it out of one."
        findings.error(place, (), message)
        return None
    return ShiftedBackends(source, target, shift["percent"], shift.get("nothing_else", False))


def shift_rules(rules: list[DeclaredRule], shift: ShiftedBackends, findings: Findings) -> list[DeclaredRule]:
    """Return the rules with the shift's backends in place of either pool."""
    names = source, target = shift.source.label, shift.target.label
    on_target = [rule.key for rule in rules if uses_pool(rule, target)]
    on_source = [rule.key for rule in rules if uses_pool(rule, source)]
    if not (on_source or on_target or findings.errors):
        message = f"no rule of this listener has {shown(source)} or {shown(target)} as its pool. Check the names."
        findings.error(TASK, "shift", message)
    if on_source and on_target:
        message = f"also covers {listing(on_target, 5)}, whose pool is {target} already."
        findings.warn(TASK, "shift", f"{message} To keep a rule out of it, give it a pool of another name.")
    if shift.nothing_else:
        return [DeclaredRule(rule.place, rule.key, {}, shift) for rule in rules if uses_pool(rule, *names)]
    return [replace(rule, backends=shift) if uses_pool(rule, *names) else rule for rule in rules]


def members_in(pool: Iterable[Address], *known: Backends) -> frozenset[Address]:
    """Return a pool's addresses as the service names them."""
    return frozenset(known_as(written, *known) for written in pool)


def share_of(pool: PoolBackends, rule: Rule) -> Fraction:
    """Return the pool's part of a rule's weights, in percent."""
    members = members_in(pool, rule.backends)
    weights = {address: backend.weight for address, backend in rule.backends.items() if backend.in_rotation}
    own = sum(weight for address, weight in weights.items() if address in members)
    return Fraction(100 * own, sum(weights.values()) or 1)


class ShiftPlanner:
    """Turns a shift into a split for each rule of a listener."""

    def __init__(self, dialect: Dialect, listener: Listener, findings: Findings) -> None:
        self._dialect = dialect
        self._listener = listener
        self._findings = findings
        # By the hosts that are drained, which most rules have in common.
        self._splits: dict[frozenset[Address], PoolBackends] = {}
        # The pool that each rule is shifted to.
        self._targets: dict[Key, PoolBackends] = {}

    def split_for(self, rule: DeclaredRule, shift: ShiftedBackends, live: Rule | None) -> PoolBackends | None:
        """Return the backends and weights that a shift gives a rule, or report why there are none and return None."""
        if live is None and shift.nothing_else:
            message = f"{rule.key} is not on the listener, so it has no requests to shift. Apply the rules first."
            self._findings.error(rule.place, (), message)
            return None
        bound = live.backends if live else {}
        drained = frozenset(written for written in shift if self._is_drained(rule.key, written, bound))
        try:
            if drained not in self._splits:
                self._splits[drained] = self._split(shift, drained)
        except BadValueError as bad:
            self._findings.error(TASK, "shift", str(bad))
            return None
        self._targets[rule.key] = shift.target
        return _with_options(self._splits[drained], self._staying_at_zero(rule.key, shift, bound))

    def _is_drained(self, key: Key, written: Address, bound: Backends) -> bool:
        listener = self._listener
        address = known_as(written, bound, listener.targets)
        if backend := bound.get(address):
            restored_without_share = backend.enabled and backend.saved_weight == 0 and not backend.drain
            return not (backend.in_rotation or restored_without_share)
        if address in listener.targets:
            return not listener.targets[address].enabled
        return listener.drain_of(key, address) is not None

    def _staying_at_zero(self, key: Key, shift: ShiftedBackends, bound: Backends) -> dict[Address, Settings]:
        """Return the hosts drained to weight 0 whose weight is not the split's to give, with their options."""
        staying = {}
        for written, options in (shift.source | shift.target).items():
            address = known_as(written, bound)
            if address not in bound or bound[address].weight or options.get("weight") == 0:
                continue
            if not self._is_drained(key, written, bound):
                continue
            has_drain = bound[address].drain or self._listener.drain_of(key, address)
            if written not in shift:
                # Unbound, it would be drained no longer, and a shift back would put it in service.
                staying[written] = options | {"weight": 0}
                if not has_drain:
                    message = f"{written} is drained and stays bound, so a restore would give its pool a share again."
                    self._findings.warn(TASK, "shift", f"{message} The store does not know of that drain.")
            elif not has_drain:
                staying[written] = {name: value for name, value in options.items() if name != "weight"}
        return staying

    def _split(self, shift: ShiftedBackends, drained: frozenset[Address]) -> PoolBackends:
        pools = {pool.label: pool for pool in (shift.source, shift.target) if shift.shares[pool.label]}
        active = {
            name: {address: options for address, options in pool.items() if address not in drained}
            for name, pool in pools.items()
        }
        for name in pools:
            if not active[name]:
                raise BadValueError(f"every backend of {name} is drained, so it can have no share. Restore one first.")
        default = self._dialect.default_weight
        if len(pools) == 1:
            # The pool's own weights, so that a rule which names it has no drift.
            [only] = pools.values()
            whole = PoolBackends({address: {"weight": default} | options for address, options in only.items()})
            whole.label = only.label
            return whole
        split = weighted(self._dialect, {name: shift.shares[name] for name in pools}, active)
        # A drained host is to come back in proportion to the others of its pool.
        for name, pool in pools.items():
            written = sum(options.get("weight", default) for options in active[name].values())
            scale = sum(split[address].get("weight", default) for address in active[name]) / written
            for address in drained & pool.keys():
                own = pool[address].get("weight", default)
                split[address] = pool[address] | {"weight": own and min(MAX_WEIGHT, max(1, round(own * scale)))}
        return split

    def refuse_unchecked(self, shifted: Iterable[Rule]) -> None:
        """Refuse to raise the new pool's share in a rule where nothing would notice that the pool is dead."""
        blind = []
        for rule in shifted:
            # A health check is a setting of each rule, or else of the whole listener.
            is_checked = rule.settings.get("health_check", self._listener.facts.get("health_check", True))
            if rule.key in self._targets and not is_checked and not self._dialect.answers_itself(rule):
                pool, live = self._targets[rule.key], self._listener.rules.get(rule.key)
                if share_of(pool, rule) > (share_of(pool, live) if live else 0):
                    blind.append(rule.key)
        if blind:
            message = (
                f"the health check is off on {listing(blind, 5)}, so requests there would go to "
                f"{self._targets[blind[0]].label} and fail if it is dead. First apply health_check: true, "
                "or give the shift playbook checks of your own as forward_rules_shift_checks."
            )
            self._findings.risk("unchecked", TASK, "shift", message)

    def warn_of_skew(self, shifted: Iterable[Rule]) -> None:
        """Say where the shares of requests will not be those of the weights."""
        by_reason: dict[str, list[Key]] = {}
        for rule in shifted:
            reasons = self._dialect.what_skews_shares(self._listener, rule)
            if self._dialect.answers_itself(rule):
                reasons = ["neither pool gets requests, since the rule uses no backend now."]
            for reason in reasons:
                by_reason.setdefault(reason, []).append(rule.key)
        for reason, keys in by_reason.items():
            self._findings.warn(TASK, "shift", f"in {listing(keys, 5)}, {reason}")


def _with_options(split: PoolBackends, options: dict[Address, Settings]) -> PoolBackends:
    if not options:
        return split
    copy = PoolBackends(split | options)
    vars(copy).update(vars(split))
    return copy
