# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Everything that can be said against rules without a listener."""

from __future__ import annotations

from datetime import datetime, timezone
from typing import Any

from ...module_utils._config.values import Integer
from ...module_utils._model.problems import Findings, Problem, RefusalError, refusal, shown
from ...module_utils._planning.expectations import check_expectations
from ...module_utils._planning.overlaps import warn_of_overlaps
from ...module_utils._planning.quotas import check_quotas
from ...module_utils._site.resolve import group_files
from .._review.lint import warn_of_dead_rules, warn_of_hidden_paths
from .._review.rules import OfflineRules, dialect_of, load_site, selector_of
from .lint_redirects import check_redirect_targets

_MAX_RULES = Integer((1, 1_000_000))


def lint(
    rules: Any, provider: str | None = None, strict: bool = True, pools: Any = None, max_rules: Any = None
) -> list[dict[str, str]]:
    default, everything = selector_of(provider), Findings(strict)
    if max_rules is not None and not _MAX_RULES.accepts(max_rules):
        raise refusal("max_rules", f"must be a whole number above 0, not {shown(max_rules)}.")
    try:
        site = load_site(rules, pools, everything)
        selectors = group_files(site, default)
    except RefusalError as refused:
        everything.errors += refused.problems
        selectors = {}
    declared = {}
    for selector, files in selectors.items():
        findings = Findings(strict)
        try:
            offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
            declared[selector] = offline.declaration.rules
            _check(offline, None if max_rules is None else _MAX_RULES.parse(max_rules), findings)
        except RefusalError as refused:
            findings.errors += refused.problems
        everything.errors += findings.errors
        everything.warnings += findings.warnings
    check_redirect_targets(declared, everything)
    levels: dict[Problem, str] = dict.fromkeys(everything.errors, "error")
    levels |= dict.fromkeys(everything.warnings, "warning")
    return [problem._asdict() | {"level": level} for problem, level in levels.items()]


def _check(offline: OfflineRules, max_rules: int | None, findings: Findings) -> None:
    dialect, router = offline.dialect, offline.router
    # Where quotas differ by account, only a run can tell whether they are exceeded, unless the user knows.
    if max_rules and not dialect.quotas_are_fixed:
        offline.plan.listener.limits["rules"] = max_rules
    quotas = findings if dialect.quotas_are_fixed or max_rules else Findings(strict=False, warnings=findings.warnings)
    check_quotas(dialect, offline.plan, quotas)
    places = {rule.key: rule.place for rule in offline.present if rule.key in router.shapes}
    if not findings.errors:  # otherwise the validator has done this
        for declared, rule in zip(offline.present, offline.rules, strict=True):
            dialect.check_written(None, rule, declared.place, findings)
    if listener := offline.declaration.listener:
        for certificate in listener.every_certificate:
            # Whether it is bound already, or would be refused, only a run can tell.
            if reason := certificate.invalid_because(datetime.now(timezone.utc)):
                findings.warn(
                    listener.place,
                    "client_ca" if certificate.is_ca else "certificates",
                    f"{certificate} {reason}. Renew it.",
                )
    warn_of_dead_rules(router, places, findings)
    warn_of_overlaps(router, places, findings)
    warn_of_hidden_paths(router, places, findings)
    check_expectations(offline.declaration.expectations, router, findings)
