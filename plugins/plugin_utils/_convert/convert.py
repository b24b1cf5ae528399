# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts one provider's rules for another, with a verdict on each. Nothing is dropped or changed silently."""

from __future__ import annotations

import difflib
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

from ...module_utils._config.values import Integer
from ...module_utils._model.dialect import Dialect, HostKind, PathKind, Shape
from ...module_utils._model.problems import Findings, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._plan.guards import scope_of, unit_of
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH
from .._registry import dialect_named
from .._review.rules import OfflineRules, one_listener, selector_of
from .drafts import CHANGED, IMPOSSIBLE, SAME, RuleDraft, key_of, validate
from .priorities import check_priorities, drop_covered, in_target_order, plain_shape
from .settings import convert_backends, convert_closed, convert_settings, read_host_map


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
        return [replace(drafts[0], entries=[catch_all | {"health_check": False, "closed": True}], reasons=[])]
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
            draft.note(CHANGED, f"{effect} To keep them out, set {option} to {nameless}.")
    return several


def convert(
    rules: Any,
    source: str,
    target: str,
    backends: Any = None,
    max_rules: Any = None,
    default_domain: Any = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    env: Any = None,
    variables: Any = None,
) -> dict[str, Any]:
    """Return one listener's rules as the target's, with a finding for each rule and notes on the whole."""
    dialects = dialect_named(source, "source"), dialect_named(target, "target")
    if source == target:
        raise refusal("target", "is the same as source. To copy rules within a provider, export and apply them.")
    findings = Findings(strict=False)
    offline = one_listener(rules, selector_of(source, load_balancer, listener), pools, findings, env, variables)
    findings.raise_errors()
    return _convert(offline, *dialects, backends, max_rules, default_domain)


def _convert(
    offline: OfflineRules, source: Dialect, target: Dialect, backends: Any, max_rules: Any, default_domain: Any
) -> dict[str, Any]:
    hosts, limit = read_host_map(backends, target), _read_limit(max_rules)
    drafts = [RuleDraft(declared, rule) for declared, rule in zip(offline.present, offline.rules, strict=True)]
    for draft in drafts:
        draft.is_closed = draft.rule.key in offline.closed
        shared = convert_settings(draft, source, target)
        shared |= convert_closed(draft, target) if draft.is_closed else convert_backends(draft, target, hosts)
        if draft.rule.redirect:
            why_not = dict(target.lacks)["redirect"]
            draft.note(IMPOSSIBLE, f"It redirects to {draft.rule.redirect.target}, and {why_not}")
        if draft.verdict != IMPOSSIBLE:
            _write_entries(draft, shared, offline, target)
    added = choose_default_domain(drafts, default_domain, source, target)
    ordered = added + in_target_order(drafts, source, target)
    _drop_repeats(ordered, target)
    _check_quotas(added + drafts, target, limit)
    check_priorities(drafts, source, target)
    drop_covered(ordered, target)
    needs_default_domain = report_unchosen_default(ordered, target)
    by_key = {draft.declared.key: draft.finding() for draft in drafts}
    absent = {"verdict": SAME, "reason": "It is declared absent, and is left out.", "becomes": []}
    # The copies that take unknown hosts come after every other rule.
    originals = [entry for draft in ordered for entry in draft.entries[:1]]
    copies = [entry for draft in ordered for entry in draft.entries[1:]]
    return {
        "source": source.name,
        "target": target.name,
        "rules": originals + copies,
        "findings": [by_key.get(rule.key) or rule.key.view() | absent for rule in offline.declaration.rules],
        "notes": _notes(offline, target, added),
        "needs_default_domain": needs_default_domain,
    }


def _notes(offline: OfflineRules, target: Dialect, added: list[RuleDraft]) -> list[str]:
    """List what differs for the whole listener."""
    notes = [dialect.caveat for dialect in (offline.dialect, target) if dialect.caveat]
    if offline.declaration.listener:
        notes.append("The file's listener, with its settings and certificates, is not converted.")
    if offline.declaration.expectations:
        notes.append("The file's expect entries are not converted.")
    if offline.declaration.scope.owned or offline.declaration.scope.ignored:
        notes.append("The files' owns and ignore are not converted.")
    for draft in added:
        notes.append(f"{key_of(draft.entries[0])} is added with no backends, for the hosts that match no domain.")
    return notes


def _read_limit(max_rules: Any) -> int | None:
    try:
        return None if max_rules is None else Integer((1, 1_000_000)).parse(max_rules)
    except BadValueError as bad:
        raise refusal("max_rules", str(bad)) from None


def _write_entries(draft: RuleDraft, shared: Settings, offline: OfflineRules, target: Dialect) -> None:
    """Give a draft the target's rules that match the same requests."""
    source, key = offline.dialect, draft.rule.key
    if key not in offline.router.shapes:
        draft.note(CHANGED, f"It is left out: it has no backends, and {target.title} cannot skip an empty rule.")
        return
    shape, catch_all = plain_shape(source, draft.rule), offline.router.groups.get(ANY_OTHER_HOST, {})
    shapes = [shape]
    if key in catch_all and shape.host != ANY_OTHER_HOST:
        shapes.append(Shape(ANY_OTHER_HOST, shape.path))
        draft.note(SAME, "Its domain is the default, so a copy of it takes the hosts that match no domain.")
    evenly = len({backend["weight"] for backend in shared.get("backends", ())}) <= 1
    sole_catch_all = len(catch_all) == 1 and shape.path == EVERY_PATH and evenly
    for one in shapes:
        try:
            entry = target.entry_for_shape(one, sole_catch_all)
        except BadValueError as bad:
            draft.note(IMPOSSIBLE, f"{target.title} {bad}")
            return
        if target.is_permanent(key_of(entry)) and "backends" in shared:
            shared = shared | {"backends": list(map(_without_weight, shared["backends"]))}
        draft.entries.append(entry | shared)
    _explain_new_key(draft, shape, source, target)
    draft.entries = [_accepted(draft, entry, target) for entry in draft.entries]
    if draft.verdict == IMPOSSIBLE:
        draft.entries = []


def _without_weight(backend: Settings) -> Settings:
    return {name: value for name, value in backend.items() if name != "weight"}


def _explain_new_key(draft: RuleDraft, shape: Shape, source: Dialect, target: Dialect) -> None:
    old, new = draft.rule.key, key_of(draft.entries[0])
    if new != old:
        became_regex = shape.path.kind is not PathKind.REGEX and new.url.startswith("^/")
        how = ", a regex that is anchored and escaped" if became_regex else ""
        draft.note(SAME, f"It is written {new}{how}.")
    if shape.host.kind is HostKind.EXACT and not shape.host.sure:
        draft.note(SAME, f"{old.domain} is taken as an exact name, though {source.title} matches it as a regex.")
    elif not shape.host.sure and source.ranks_paths != target.ranks_paths:
        draft.note(CHANGED, f"{old.domain} has two readings on {source.title}, and may match other hosts now.")
    if old.domain.rpartition(":")[2].isdigit() and ":" not in new.domain:
        draft.note(CHANGED, "Its domain loses its port, and matches on every port.")


def _accepted(draft: RuleDraft, entry: Settings, target: Dialect) -> Settings:
    """Have the target's own validator judge a rule. A setting that it refuses is dropped, if that helps."""
    _rule, errors = validate(target, entry, {})
    refused = {error.field: error for error in errors if error.field in entry and error.field in target.setting}
    for name, error in refused.items():
        draft.note(CHANGED, f"{name} is dropped: {error.message}")
    if refused:
        entry = {name: value for name, value in entry.items() if name not in refused}
        _rule, errors = validate(target, entry, {})
    for error in errors:
        draft.note(IMPOSSIBLE, f"{target.title} refuses its {error.field}: {error.message}")
    return entry


def _drop_repeats(drafts: list[RuleDraft], target: Dialect) -> None:
    """Keep only the first of the rules that become the same rule on the target."""
    first: dict[Key, RuleDraft] = {}
    for draft in drafts:
        winners = [first.setdefault(key_of(entry), draft) for entry in draft.entries]
        if winner := next((one for one in winners if one is not draft), None):
            draft.entries = []
            reason = f"It is left out: on {target.title} it is the same rule as {winner.rule.key}, which wins."
            draft.note(CHANGED, reason)


class _ScopedQuota(NamedTuple):
    """A quota in one of the places where it is counted."""

    name: str
    limit: int
    scope: object


def _check_quotas(drafts: list[RuleDraft], target: Dialect, max_rules: int | None) -> None:
    """Let rules in, in declared order, until a quota is full, and mark the rest as impossible."""
    used: dict[_ScopedQuota, set[object]] = defaultdict(set)
    for draft in drafts:
        needs = _needs(draft, target, max_rules)
        if full := [f"{one.limit} {one.name}" for one, units in needs.items() if len(used[one] | units) > one.limit]:
            way_out = "Split the rules over listeners, or have the quota raised and state it as max_rules."
            draft.note(IMPOSSIBLE, f"It does not fit {target.title}'s quota of {' and '.join(full)}. {way_out}")
        else:
            for allowance, units in needs.items():
                used[allowance] |= units


def _needs(draft: RuleDraft, target: Dialect, max_rules: int | None) -> dict[_ScopedQuota, set[object]]:
    """Return what a draft's rules count against each quota."""
    needs: dict[_ScopedQuota, set[object]] = defaultdict(set)
    for entry in draft.entries:
        key = key_of(entry)
        quotas = () if target.is_permanent(key) else target.quotas
        for quota in quotas:
            limit = max_rules if max_rules and quota.unit == "rule" else quota.limit
            needs[_ScopedQuota(f"{quota.name} a {quota.scope}", limit, scope_of(quota, key))].add(unit_of(quota, key))
        hosts = {(one.get("ip") or one["instance_id"], one["port"]) for one in entry.get("backends", ())}
        quota = target.backends_quota
        needs[_ScopedQuota(quota.name, quota.limit, key if quota.scope == "rule" else None)] |= hosts
    return needs
