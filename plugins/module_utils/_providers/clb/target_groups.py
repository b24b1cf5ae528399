# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks rules that forward to a target group of v2, which has its own balancing, stickiness, protocol and check."""

from __future__ import annotations

from ..._model.dialect import Dialect
from ..._model.listeners import Listener
from ..._model.problems import Findings
from ..._model.rules import DeclaredRule, Rule


def group_has_settings(rule: Rule | None) -> bool:
    return bool(rule and rule.wire and rule.wire.group_has_settings)


def check_group_settings(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], findings: Findings
) -> None:
    """Refuse a change to a setting that a target group holds. Its live value may be declared, so an export is valid."""
    for rule in declared:
        live = listener.rules.get(rule.key)
        if live is None or not rule.present or not group_has_settings(live):
            continue
        for name, value in dialect.merge(rule.key, live, rule.settings).items():
            if name in rule.settings and not dialect.setting[name].per_domain and value != live.settings.get(name):
                message = f"belongs to the target group of {rule.key}. Change it there, and leave it out here."
                findings.error(rule.place, name, message)
