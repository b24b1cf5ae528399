# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a result says of a shift."""

from __future__ import annotations

from .._apply.pipeline import Run
from .._input.shift import ShiftedBackends
from .._model.rules import UNCHECKED, DeclaredRule, Settings
from .._planning.shared_rules import first_keys
from .._planning.shift import members_in, share_of


def shift_result(run: Run, declared: list[DeclaredRule], as_planned: bool) -> list[Settings]:
    """For each shifted rule: the share of the pool that the shift goes to, and that pool's health as last read."""
    [plan] = run.plan.listeners
    live = run.live[plan.listener.ref.key].rules
    # A rule with several domains is listed once, under its first.
    repeats = first_keys(plan.listener, declared)
    entries = []
    for rule in declared:
        if not isinstance(rule.backends, ShiftedBackends) or rule.key in repeats:
            continue
        pool, entry = rule.backends.target, dict[str, object](rule.key.view())
        for name, rules in (("before", plan.listener.rules), ("after", plan.outcome if as_planned else live)):
            entry[name] = round(float(share_of(pool, rules[rule.key])), 1) if rule.key in rules else 0.0
        bound = live[rule.key].backends if rule.key in live else {}
        members = sorted(members_in(pool, bound) & bound.keys())
        in_rotation = {address: bound[address] for address in members if bound[address].in_rotation}
        entry["serving"] = sum(backend.serving for backend in in_rotation.values())
        entry["not_serving"] = [f"{address} ({one.health})" for address, one in in_rotation.items() if not one.serving]
        entry["health_check"] = not any(backend.health == UNCHECKED for backend in in_rotation.values())
        entries.append(entry)
    return entries
