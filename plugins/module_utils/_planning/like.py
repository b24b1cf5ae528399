# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Binds a host wherever another one, its model, is bound."""

from __future__ import annotations

from .._config.host import DeclaredHost
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing, nearest
from .._model.rules import Backends, DeclaredRule, Rule, known_as
from .backends import plan_backends


def backends_like(dialect: Dialect, host: DeclaredHost, listener: Listener, rule: Rule, findings: Findings) -> Backends:
    """Return a rule's backends with the host beside its model. As in a sync, a drained host stays drained."""
    declared = {}
    for model_address, model in host.model.among(rule.backends).items():
        address = known_as(host.address._replace(port=model_address.port), rule.backends, listener.targets)
        # A weight of 0 may be a drain's work, so it never takes a bound host out of service.
        keeps_weight = address in rule.backends and not model.own_weight
        declared[address] = ({} if keeps_weight else {"weight": model.own_weight}) | host.options
    wanted = DeclaredRule(TASK, rule.key, {}, declared)
    return rule.backends | plan_backends(dialect, listener, wanted, rule.backends, False, findings)[0]


def check_model(dialect: Dialect, host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    """Say what cannot be copied from the selected rules."""
    model = host.model
    if any(host.among(model.among(rule.backends)) for rule in rules):
        findings.error(TASK, "like", f"{host.like} and {host.address.host} are one host. Name the host to copy.")
        return
    bound = [rule for rule in rules if model.among(rule.backends)]
    if skipped := [rule.key for rule in bound if dialect.answers_itself(rule)]:
        findings.warn(TASK, "like", f"{host} is not added to rules that use no backend now: {listing(skipped, 5)}.")
    if not bound:
        _report_no_model(host, rules, findings)
    elif "weight" not in host.options:
        _check_weights(host, [rule for rule in bound if not dialect.answers_itself(rule)], findings)


def _report_no_model(host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    cause = f"{host.model} is bound to none of the selected rules"
    if not host.require_bound and any(host.among(rule.backends) for rule in rules):
        # A playbook that replaces a host must be able to run twice.
        findings.warn(TASK, "like", f"{cause}, so {host} stays as it is bound.")
        return
    others = {address.host for rule in rules for address in rule.backends} - {host.like, host.address.host}
    findings.error(TASK, "like", f"{cause}. Check its name and port.{nearest(host.like, sorted(others))}")


def _check_weights(host: DeclaredHost, rules: list[Rule], findings: Findings) -> None:
    bindings = [(rule.key, backend) for rule in rules for backend in host.model.among(rule.backends).values()]
    idle = listing(dict.fromkeys(key for key, backend in bindings if not backend.own_weight), 5)
    if not idle:
        return
    way_out = "If it is drained, give the weights_file that the drain used. Otherwise give a weight."
    if any(backend.weight or backend.saved_weight is not None for _key, backend in bindings):
        message = f"{host.model} has weight 0 in {idle}, so {host} gets no weight there. {way_out}"
        findings.warn(TASK, "like", message)
    else:
        findings.error(TASK, "like", f"{host.model} has weight 0 in every selected rule, and none is saved. {way_out}")
