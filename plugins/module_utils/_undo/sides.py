# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Describes both sides of all that a plan changes: rules, the listener itself, and what it binds for HTTPS."""

from __future__ import annotations

from collections.abc import Iterator

from .._model.certificates import Tls
from .._model.dialect import Dialect
from .._model.problems import listing
from .._model.rules import (
    CREATE_FAILED,
    HOST_OPTIONS,
    SHARED_BY_DOMAINS,
    Address,
    Backend,
    Backends,
    DrainScope,
    Key,
    Rule,
    Settings,
    is_parked,
)
from .._plan.changes import ListenerChange, TlsChange
from .._plan.export import for_other_domain, in_export_order
from .._plan.plan import ListenerPlan


def recorded_rules(dialect: Dialect, plan: ListenerPlan) -> dict[Key, Settings]:
    """Return each changed rule with its two sides.

    It goes by the outcome and not by the changes, since the service changes some rules along with others.
    """
    live = {key: rule for key, rule in plan.listener.rules.items() if rule.status != CREATE_FAILED}
    old_keys = {change.key: change.before.key for change in plan.rule_changes if change.before and change.renames}
    sides: dict[Key, tuple[Settings | None, Settings | None]] = {}
    outcome = {} if plan.deletes_listener else plan.outcome
    targets = {**plan.listener.targets, **plan.targets}
    for key, after in outcome.items():
        before = live.get(old_keys.get(key, key))
        if before is None and after.status != CREATE_FAILED:
            sides[key] = None, _whole(after, after.settings)
            for other in after.other_keys:
                sides[other] = None, _whole(after, for_other_domain(dialect, after.settings))
        elif before is not None and before is not after:
            sides[key] = _difference(before, after, plan.listener.targets), _difference(after, before, targets)

    gone = sorted(live.keys() - outcome.keys() - set(old_keys.values()))
    of_domain = {key.domain: dialect.per_domain(rule.settings) for key, rule in plan.outcome.items()}
    for rule in in_export_order(dialect, [live[key] for key in gone])[0]:
        # What its domain keeps is not deleted with it, and may be changed by others before the rule comes back.
        kept = of_domain.get(rule.key.domain, {})
        settings = {name: value for name, value in dialect.as_input(rule).items() if kept.get(name) != value}
        sides[rule.key] = _whole(rule, settings), None
        for other in rule.other_keys:
            sides[other] = _whole(rule, for_other_domain(dialect, settings)), None
    # The sides of an updated rule hold only what differs, and so do not show that it had nothing to answer.
    empty = {key for key in sides.keys() & live.keys() if _is_empty(dialect, live[key])}
    filled = {key for key in empty & plan.outcome.keys() if not _is_empty(dialect, plan.outcome[key])}
    return {
        key: key.entry() | {"before": before, "after": after} | _without_empty(was_empty=key in filled)
        for key, (before, after) in sides.items()
        if before != after and not is_parked(key)
    }


def _is_empty(dialect: Dialect, rule: Rule) -> bool:
    return not (rule.backends or dialect.answers_itself(rule))


def not_covered(dialect: Dialect, plan: ListenerPlan) -> Iterator[str]:
    """Name the changes that no rollback can take back."""
    if _turns_sni_on(dialect, plan):
        yield "the turning on of SNI, with the certificates that came with it"
    if plan.deletes_listener and plan.listener.redirected_from:
        yield f"the end of the redirects from {listing(plan.listener.redirected_from, 5)}"
    for change in plan.rule_changes:
        # A shared rule comes back as one for each domain, which serve alike.
        lost = [name for name in change.rule.unmodelled if name != SHARED_BY_DOMAINS]
        if change.after is None and lost:
            yield f"the loss of {listing(lost)} with {change}"


def _whole(rule: Rule, settings: Settings) -> Settings:
    return _without_empty(
        settings={name: value for name, value in settings.items() if value is not None},
        backends=[_backend_entry(*one) for one in sorted(rule.backends.items()) if one[0].option in HOST_OPTIONS],
        redirect=rule.redirect and rule.redirect.view(),
    )


def _difference(rule: Rule, other: Rule, targets: Backends) -> Settings:
    """Return what a rule has otherwise than its other side."""
    return _without_empty(
        url=rule.key != other.key and rule.key.url,
        settings={name: value for name, value in rule.settings.items() if other.settings.get(name) != value},
        backends=list(_differing_backends(rule, other, targets)),
        redirect=rule.redirect != other.redirect and rule.redirect and rule.redirect.view(),
    )


def _backend_entry(address: Address, backend: Backend) -> Settings:
    """Describe a backend. A drained one has the weight that it will get back."""
    return {**address.entry(backend.own_weight), **backend.details}


def _differing_backends(rule: Rule, other: Rule, targets: Backends) -> Iterator[Settings]:
    """Yield the backends that the other side lacks, weights otherwise, or has drained or restored."""
    for address, backend in sorted(rule.backends.items()):
        theirs = other.backends.get(address)
        if address.option not in HOST_OPTIONS:
            continue
        if theirs and is_drained(theirs) != is_drained(backend):
            scope = backend.drain or targets.get(address, backend).drain or DrainScope()
            drain = _without_empty(**scope._asdict()) if is_drained(backend) else False
            yield _backend_entry(address, backend) | {"drain": drain}
        elif theirs is None or theirs.own_weight != backend.own_weight:
            yield _backend_entry(address, backend)


def is_drained(backend: Backend) -> bool:
    return not backend.enabled or bool(backend.drain and not backend.weight)


def _without_empty(**parts: object) -> Settings:
    return {name: part for name, part in parts.items() if part}


def recorded_listener(dialect: Dialect, plan: ListenerPlan) -> Settings:
    """Return the listener's own two sides, if it changes. Of an update they hold only the settings that differ."""
    for change in plan.of_kind(ListenerChange):
        old, protocol = change.listener, {"protocol": change.listener.ref.protocol}
        if change.settings is None:
            return {"before": protocol | old.settings, "after": None}
        if not old.exists:
            return {"before": None, "after": protocol | change.settings}
        if not _turns_sni_on(dialect, plan):
            return {"before": {name: old.settings.get(name) for name in change.settings}, "after": change.settings}
    return {}


def recorded_bindings(dialect: Dialect, plan: ListenerPlan) -> dict[str, Settings]:
    """Return what was bound for HTTPS, by domain, wherever that changes or goes. An upload has no id yet, so 'after' comes later."""
    staying = {key.domain for key in plan.outcome} | {""}
    going = {domain for domain in plan.listener.tls if domain not in staying or plan.deletes_listener}
    changed = set() if _turns_sni_on(dialect, plan) else {change.key.domain for change in plan.of_kind(TlsChange)}
    bound = {domain: tls for domain, tls in plan.listener.tls.items() if domain in going | changed and tls.ids}
    return {domain: {"domain": domain, "before": tls_side(tls)} for domain, tls in bound.items()}


def tls_side(tls: Tls) -> Settings:
    return _without_empty(certificates=list(tls.ids), client_ca=tls.client_ca)


def _turns_sni_on(dialect: Dialect, plan: ListenerPlan) -> bool:
    before = (change.listener for change in plan.of_kind(ListenerChange) if change.listener.exists)
    return any(
        dialect.has_certificates_per_domain(plan.listener) != dialect.has_certificates_per_domain(one) for one in before
    )
