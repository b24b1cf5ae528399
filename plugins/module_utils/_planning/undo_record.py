# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Works out what an undo file says of a plan: each rule's two sides, and what it cannot take back."""

from __future__ import annotations

from .._model.dialect import Dialect
from .._model.parking import is_parked
from .._model.problems import listing
from .._model.rules import CREATE_FAILED, Key, Rule, Settings
from .._plan.plan import ListenerPlan
from .._plan.rule_changes import RuleChange
from .changes import DomainChange, SavedWeightChange, TargetChange
from .export_order import in_export_order
from .redirect_change import RedirectChange
from .shared_rules import for_other_domain

_OF_RULES = (RuleChange, RedirectChange, SavedWeightChange, TargetChange)


def recorded_rules(dialect: Dialect, plan: ListenerPlan) -> dict[Key, Settings]:
    """Return each changed rule with its two sides.

    It goes by the outcome and not by the changes, since the service changes some rules along with others.
    """
    live = {key: rule for key, rule in plan.listener.rules.items() if rule.status != CREATE_FAILED}
    old_keys = {change.key: change.before.key for change in plan.rule_changes if change.before and change.renames}
    sides: dict[Key, tuple[Settings | None, Settings | None]] = {}
    for key, after in plan.outcome.items():
        before = live.get(old_keys.get(key, key))
        if before is None and after.status != CREATE_FAILED:
            sides[key] = None, _whole(after, after.settings)
            for other in after.other_keys:
                sides[other] = None, _whole(after, for_other_domain(dialect, after.settings))
        elif before is not None and before is not after:
            sides[key] = _difference(before, after), _difference(after, before)

    gone = sorted(live.keys() - plan.outcome.keys() - set(old_keys.values()))
    of_domain = {key.domain: dialect.per_domain(rule.settings) for key, rule in plan.outcome.items()}
    for rule in in_export_order(dialect, [live[key] for key in gone])[0]:
        # What its domain keeps is not deleted with it, and may be changed by others before the rule comes back.
        kept = of_domain.get(rule.key.domain, {})
        settings = {name: value for name, value in dialect.as_input(rule).items() if kept.get(name) != value}
        sides[rule.key] = _whole(rule, settings), None
        for other in rule.other_keys:
            sides[other] = _whole(rule, for_other_domain(dialect, settings)), None
    return {
        key: key.entry() | {"before": before, "after": after}
        for key, (before, after) in sides.items()
        if before != after and not is_parked(key)
    }


def not_covered(plan: ListenerPlan) -> list[str]:
    """Name the changes that an undo file cannot take back."""
    left = []
    for change in plan.changes:
        if isinstance(change, DomainChange):
            left.append(f"the removal of the empty domain {change.key.domain}")
        elif not isinstance(change, _OF_RULES):
            left.append(f"{change}")
        elif isinstance(change, RuleChange) and change.after is None and change.rule.unmodelled:
            left.append(f"the loss of {listing(change.rule.unmodelled)} with {change}")
    return left


def _whole(rule: Rule, settings: Settings) -> Settings:
    return _without_empty(
        settings={name: value for name, value in settings.items() if value is not None},
        backends=_differing_backends(rule, None),
        redirect=rule.redirect and rule.redirect.view(),
    )


def _difference(rule: Rule, other: Rule) -> Settings:
    """Return what a rule has otherwise than its other side."""
    return _without_empty(
        url=rule.key != other.key and rule.key.url,
        settings={name: value for name, value in rule.settings.items() if other.settings.get(name) != value},
        backends=_differing_backends(rule, other),
        redirect=rule.redirect != other.redirect and rule.redirect and rule.redirect.view(),
    )


def _differing_backends(rule: Rule, other: Rule | None) -> list[Settings]:
    """List the backends that the other side lacks or weights otherwise.

    A drain is no change of the rules, so a drained backend has the weight that it will get back.
    """
    theirs = {address: backend.own_weight for address, backend in other.backends.items()} if other else {}
    return [
        {**address.entry(backend.own_weight), **backend.details}
        for address, backend in sorted(rule.backends.items())
        if theirs.get(address) != backend.own_weight and address.option in ("instance_id", "ip")
    ]


def _without_empty(**parts: object) -> Settings:
    return {name: part for name, part in parts.items() if part}
