# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the task option 'shift': a share of the requests for one pool, in every rule that uses it or the other."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

from .._config.pools import Percentage, Pools
from .._config.values import Boolean, Record, Text
from .._model.problems import TASK, Findings, listing, shown
from .._model.rules import DeclaredRule, PoolBackends, Settings
from .._model.settings import Setting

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
