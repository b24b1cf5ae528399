# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the compare filter, which finds the requests that move between two sets of rules."""

from __future__ import annotations

from typing import Any

from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._model.problems import TASK, Findings, refusal
from ...module_utils._model.shapes import RoutingTable
from ...module_utils._routing.proofs import moves_between
from ...module_utils._routing.ranked_paths import RankedPaths
from ...module_utils._routing.router import Router
from .._review.rules import OfflineRules, dialect_of, load_site, one_group, selector_of


def compare(
    rules: Any,
    new: Any = None,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
) -> dict[str, object]:
    """Return a request for each pair of rules between which requests move when 'rules' become 'new'."""
    if new is None:
        raise refusal("new", "is required. Give the rules as they will be, or [] for none.")
    findings = Findings(strict=False)
    wanted = selector_of(provider, load_balancer, listener)
    sites = load_site(rules, pools, findings), load_site(new, pools, findings, TASK.at("new"))
    sides = [one_group(site, wanted, findings) for site in sites]
    dialect = dialect_of(*_naming_provider(sides))
    old_rules, new_rules = (
        OfflineRules(dialect, files, site.pools, findings) for site, (_home, files) in zip(sites, sides, strict=True)
    )
    findings.raise_errors()
    return moves_between(_router(old_rules), _router(new_rules), most=None).view()


def _router(offline: OfflineRules) -> Router:
    if offline.redirect_port:
        # Not even the default rule is asked.
        return Router(RoutingTable({}, {}), RankedPaths)
    return offline.router


def _naming_provider(sides: list[tuple[ListenerSelector, list[RulesFile]]]) -> tuple[ListenerSelector, list[RulesFile]]:
    """Pick the side whose provider counts for both."""
    old, new = (selector.provider for selector, _files in sides)
    if old and new and old != new:
        raise refusal("new", f"is for {new}, and the old rules for {old}. To compare across providers, use convert.")
    return sides[0] if old else sides[1]
