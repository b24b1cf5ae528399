# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Whether the targets of a site's redirects are among its rules."""

from __future__ import annotations

from collections.abc import Mapping

from ...module_utils._config.site import ListenerSelector
from ...module_utils._model.problems import Findings
from ...module_utils._model.rules import DeclaredRule, RuleRef


def check_redirect_targets(listeners: Mapping[ListenerSelector, list[DeclaredRule]], findings: Findings) -> None:
    """'listeners' has the declared rules. Only a run can judge a target on a port that no file is for."""
    declared = {selector: {rule.key: rule for rule in rules} for selector, rules in listeners.items()}
    for selector, rules in listeners.items():
        for rule in rules:
            redirect = rule.wanted_redirect if rule.present else None
            theirs = declared.get(selector._replace(listener=str(redirect.target.port))) if redirect else None
            if redirect and theirs is not None:
                _check_target(rule, redirect.target, theirs.get(redirect.target.key), findings)


def _check_target(source: DeclaredRule, ref: RuleRef, target: DeclaredRule | None, findings: Findings) -> None:
    place = source.place
    if target is None:
        findings.warn(place, "redirect", f"no file declares its target {ref}, so that must exist already. Declare it.")
    elif target is source:
        findings.error(place, "redirect", f"would send {source.key} to itself. Give another listener, domain or url.")
    elif not target.present:
        message = f"its target {ref} is declared absent in {target.place.describe()}. Keep that rule, or name another."
        findings.error(place, "redirect", message)
    elif target.redirect:
        message = f"its target {ref} redirects too, in {target.place.describe()}. Name the rule that serves."
        findings.error(place, "redirect", message)
    elif target.backends == {}:
        findings.warn(
            place, "redirect", f"its target {ref} is declared with no backends, so min_serving will refuse it."
        )
