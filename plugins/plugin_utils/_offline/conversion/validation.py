# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks converted rules with the target's own validator."""

from __future__ import annotations

from ....module_utils._config.site import Site
from ....module_utils._model.dialect import Dialect
from ....module_utils._model.problems import TASK, Findings, Problem
from ....module_utils._model.rules import Rule, Settings
from ..._review.rules import OfflineRules

# The start of the advice to set 'strict', an option that no conversion takes.
_ADVICE = " (If the service"


def offline_rules(target: Dialect, entries: list[Settings], pools: Settings, findings: Findings) -> OfflineRules:
    site = Site([({"pools": pools, "rules": entries}, TASK)], findings)
    return OfflineRules(target, site.files, site.pools, findings)


def validate(target: Dialect, entry: Settings, pools: Settings) -> tuple[Rule | None, list[Problem]]:
    """Return the rule that an entry would create, or else the errors in it."""
    findings = Findings()
    offline = offline_rules(target, [entry], pools, findings)
    if not findings.errors:
        [rule] = offline.rules
        target.check_grammar(None, rule, TASK, findings)
        target.check_written(None, rule, TASK, findings)
        if not findings.errors:
            return rule, []
    return None, [error._replace(message=error.message.partition(_ADVICE)[0]) for error in findings.errors]
