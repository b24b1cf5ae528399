# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses the domain that gets the hosts that match none, on a target where one of them must."""

from __future__ import annotations

import difflib
from dataclasses import replace
from typing import Any

from ....module_utils._model.dialect import Dialect
from ....module_utils._model.problems import listing, refusal, shown
from ....module_utils._model.rules import Settings
from ....module_utils._model.shapes import Shape
from ....module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH
from ..._convert.drafts import CHANGED, SAME, RuleDraft


def _catch_all(target: Dialect) -> Settings:
    """Return a rule on a default domain that no real host has."""
    return target.entry_for_shape(Shape(ANY_OTHER_HOST, EVERY_PATH), sole_catch_all=True)


def _defaults(drafts: list[RuleDraft]) -> list[RuleDraft]:
    return [draft for draft in drafts if any(entry.get("default_domain") for entry in draft.entries)]


def choose_default_domain(drafts: list[RuleDraft], choice: Any, source: Dialect, target: Dialect) -> list[RuleDraft]:
    """Make the user's choice the default. Returns the drafts that this adds, which stand for no source rule."""
    if choice is None:
        return []
    if "default_domain" not in target.setting:
        raise refusal("default_domain", f"{target.title} has no default domain. Leave it out.")
    catch_all = _catch_all(target)
    if choice == catch_all["domain"]:
        if _defaults(drafts) or not drafts:
            return []
        return [replace(drafts[0], entries=[catch_all | {"health_check": False}], reasons=[])]
    chosen = _drafts_of(choice, drafts, source, catch_all["domain"])
    for draft in _defaults(drafts):
        if draft not in chosen:
            draft.entries = []
            draft.note(CHANGED, f"It is left out: the hosts that match no domain now go to {choice}.")
    for draft in chosen:
        if draft.entries and not draft.entries[0].get("default_domain"):
            draft.entries[0]["default_domain"] = True
            draft.note(CHANGED, "Its domain is the chosen default, so it also gets the hosts that match no domain.")
    return []


def _drafts_of(choice: Any, drafts: list[RuleDraft], source: Dialect, nameless: str) -> list[RuleDraft]:
    """Return the drafts of a domain, which is spelt as on the source."""
    domain = source.normalise_domain(str(choice))
    known = [name for name in dict.fromkeys(draft.rule.key.domain for draft in drafts) if name]
    if domain not in known:
        close = difflib.get_close_matches(domain[:200], [*known, nameless], n=1)
        way_out = f"Did you mean '{close[0]}'?" if close else f"Give one of {listing([*known[:10], nameless])}."
        raise refusal("default_domain", f"{shown(choice)} is not a domain of these rules. {way_out}")
    return [draft for draft in drafts if draft.rule.key.domain == domain]


def report_unchosen_default(drafts: list[RuleDraft], target: Dialect) -> bool:
    """Say which rules get the unknown hosts if no rule names a default. Returns whether the user has a choice to make."""
    converted = [draft for draft in drafts if draft.entries]
    if "default_domain" not in target.setting or not converted or _defaults(converted):
        return False
    first = [draft for draft in converted if draft.entries[0]["domain"] == converted[0].entries[0]["domain"]]
    option = "default_domain (in the role, forward_rules_target_default_domain)"
    nameless = _catch_all(target)["domain"]
    several = len(first) < len(converted)
    for draft in first:
        if several:
            effect = "Its domain comes first, so it would become the default and get the hosts that match no domain."
            draft.note(CHANGED, f"{effect} Set {option} to the domain that should, or to {nameless} for none.")
        else:
            effect = "As the only domain, it also gets the hosts that match no domain."
            draft.note(SAME, f"{effect} To keep them out, set {option} to {nameless}.")
    return several
