# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans for one host across a load balancer: bind it, unbind it, drain it, or put it back into service."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from .._input.host import ABSENT, DRAINED, PRESENT, SERVING, DeclaredHost
from .._model.dialect import Dialect
from .._model.listeners import Listener, Live
from .._model.problems import TASK, Findings, listing
from .._model.rules import Address, Backend, Backends, Key, Rule
from .changes import RuleChange, TargetChange
from .plan import ListenerPlan, Plan
from .planner import known_as, new_backend


def plan_host(dialect: Dialect, host: DeclaredHost, live: Live, findings: Findings) -> Plan:
    plan = Plan(tuple(_plan_listener(dialect, host, listener, findings) for listener in live.values()))
    rules = [rule for part in plan.listeners for rule in part.outcome.values() if host.selects(rule)]
    if any(host.selector) and not rules:
        findings.error(TASK, "domain" if host.selector.domain else "url", f"no rule is {host.selector}. Check it.")
    elif host.state != ABSENT and not any(part.changes or part.unchanged for part in plan.listeners):
        findings.warn(TASK, (), f"{host} is bound to none of the selected rules. Check its name and port.")
    if host.state == SERVING:
        _check_restored(host, rules, findings)
    return plan


def _plan_listener(dialect: Dialect, host: DeclaredHost, listener: Listener, findings: Findings) -> ListenerPlan:
    outcome = dict(listener.rules)
    declared: dict[Key, Collection[Address]] = {}
    changes = []
    for key, rule in sorted(listener.rules.items()):
        if not host.selects(rule) or (host.state == PRESENT and dialect.answers_itself(rule)):
            continue
        outcome[key] = replace(rule, backends=_backends(dialect, host, listener, rule, findings))
        change = RuleChange(listener, key, dialect, rule, outcome[key])
        if change.backends or change.leaving:
            changes.append(change)
        if change.leaving or host.among(outcome[key].backends):
            declared[key] = host.among(outcome[key].backends)
    unchanged = len(declared) - len(changes)
    for rule in listener.every_rule():
        if host.selects(rule) and host.among(rule.backends):
            declared.setdefault(rule.key, ())  # the second of two rules with one key
    return ListenerPlan(listener, (*changes, *_target_changes(host, listener, changes)), outcome, declared, unchanged)


def _backends(dialect: Dialect, host: DeclaredHost, listener: Listener, rule: Rule, findings: Findings) -> Backends:
    """A rule's backends, with the host in its declared state."""
    own = host.among(rule.backends)
    if host.state == ABSENT:
        return {address: backend for address, backend in rule.backends.items() if address not in own}
    backends = rule.backends | {address: _in_state(dialect, host, backend) for address, backend in own.items()}
    if host.state == PRESENT and not own:
        address = known_as(host.address, listener.targets)
        backends[address] = new_backend(dialect, listener, address, host.options)
    with_weight = host.among(backends) if "weight" in host.options else {}
    backends, no_effect_reason = dialect.effective_weights(listener, rule.key, backends, with_weight)
    if no_effect_reason:
        findings.warn(TASK, "weight", f"has no effect: {no_effect_reason}")
    return backends


def _in_state(dialect: Dialect, host: DeclaredHost, backend: Backend) -> Backend:
    weight = host.options.get("weight", backend.weight)
    if host.state == PRESENT:
        return backend._replace(weight=weight)
    if dialect.drains_by_disabling:
        return backend._replace(weight=weight, enabled=host.state == SERVING)
    # A weight of 0 may be an earlier drain's work, so it never replaces a saved one.
    weight = weight or backend.saved_weight or 0
    return backend._replace(weight=0, saved_weight=weight) if host.state == DRAINED else backend._replace(weight=weight)


def _target_changes(host: DeclaredHost, listener: Listener, changes: list[RuleChange]) -> Iterator[TargetChange]:
    shown_by_rules = {address for change in changes for address in change.switched}
    enabled = host.state == SERVING
    for address, target in host.among(listener.targets).items():
        if host.state == ABSENT and not any(host.selector):
            yield TargetChange(listener, Key("", ""), address, None)
        elif host.state in (DRAINED, SERVING) and target.enabled != enabled and address not in shown_by_rules:
            yield TargetChange(listener, Key("", ""), address, enabled)


def _check_restored(host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    """Say where a restore leaves the host without weight."""
    unsaved, idle_before = {}, {}
    for rule in rules:
        for backend in host.among(rule.backends).values():
            if not backend.weight and backend.saved_weight is None:
                unsaved[rule.key] = backend
            elif not backend.weight:
                idle_before[rule.key] = backend
    if unsaved:
        message = (
            f"no weight is saved for {host} in {listing(unsaved)}, and it will not be guessed. "
            "Give the weights_file that the drain used, or a weight."
        )
        findings.error(TASK, "weight", message)
    if idle_before:
        findings.warn(TASK, (), f"{host} had weight 0 in {listing(idle_before)} before the drain, and keeps it.")
