# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Probes the assumptions about UCloud ALB."""

from __future__ import annotations

from typing import Any, cast

from ...module_utils._apply.steps import Call
from ...module_utils._model.rules import Backend, Settings
from ...module_utils._providers.replies import Wire, items
from ...module_utils._providers.ucloud_alb.adapter import UcloudAlbAdapter
from ...module_utils._providers.ucloud_alb.client import CODES
from ...module_utils._providers.ucloud_alb.wire import forward_targets, listener_params
from .probes import (
    NotTriedError,
    Observation,
    Probe,
    ProbeContext,
    Probes,
    Spares,
    delete_of_full_listener,
    empty_list,
    held_if,
    order_of_reads,
    outcome,
    read_of_unknown_id,
    unknown_id,
)


def empty_listener(context: ProbeContext) -> None:
    """Delete the listener's rules by id, since no task picks among equal rules. The targets go with the listener."""
    for rule in _rules(context):
        if not rule.get("IsDefault"):
            context.send(_call(context, "DeleteRule", RuleId=rule["RuleId"]))


def _api(context: ProbeContext) -> UcloudAlbAdapter:
    return cast(UcloudAlbAdapter, context.adapter)


def _call(context: ProbeContext, action: str, **params: Any) -> Call:
    return Call(action, listener_params(context.ref) | params)


def _answering(text: str) -> list[Wire]:
    """Return the actions of a rule that needs no backend."""
    return [{"Type": "FixedResponse", "FixedResponseConfig": {"HttpCode": 200, "Content": text}}]


def _creation(context: ProbeContext, url: str = "^/", **more: Any) -> Call:
    conditions = [
        {"Type": "Host", "HostConfig": {"MatchMode": "Wildcard", "Values": [context.domain]}},
        {"Type": "Path", "PathConfig": {"Values": [url]}},
    ]
    return _call(context, "CreateRule", RuleConditions=conditions, RuleActions=_answering("first"), **more)


def _rules(context: ProbeContext) -> list[Wire]:
    return items(context.client.read("DescribeRules", listener_params(context.ref)), "Rules")


def _own_rule(context: ProbeContext) -> Wire:
    return next(rule for rule in _rules(context) if context.domain in str(rule.get("RuleConditions")))


def _described(context: ProbeContext) -> Wire:
    return _api(context).listener_api.read_all(context.ref.balancer)[context.ref.id]


def _empty_lists(context: ProbeContext) -> Observation:
    return empty_list(_described(context).get("Targets"), "The targets of an empty listener")


def _delete_with_children(context: ProbeContext) -> Observation:
    context.send(_creation(context))
    return delete_of_full_listener(context, _call(context, "DeleteListener", RelatedRedirectDisabled=False))


def _omitted_on_modify(context: ProbeContext) -> Observation:
    context.send(_creation(context, Pass=False))
    before = _own_rule(context)
    if before.get("Pass") is not False:
        raise NotTriedError("Pass did not read back from a new rule.")
    context.send(_call(context, "UpdateRuleAttribute", RuleId=before["RuleId"], RuleActions=_answering("second")))
    after = _own_rule(context).get("Pass")
    return Observation(
        "keep" if after is False else "reset", f"Pass was False, and {after} after an update that left it out."
    )


def _unknown_ids(context: ProbeContext) -> Observation:
    params = listener_params(context.ref) | {"RuleId": unknown_id(_rules(context)[0]["RuleId"])}
    return read_of_unknown_id(context, "DescribeRules", params, "Rules")


def _shuffle(context: ProbeContext) -> Observation:
    for url in ("^/a", "^/b", "^/c"):
        context.send(_creation(context, url))
    return order_of_reads(lambda: [rule["RuleId"] for rule in _rules(context)])


def _duplicates(context: ProbeContext) -> Observation:
    context.send(_creation(context))
    refusal = context.refusal_of(_creation(context))
    return Observation("refuse" if refusal else "accept", f"A second rule with the same conditions {outcome(refusal)}")


def _new_targets(context: ProbeContext) -> Observation:
    # It is added disabled, and stays so.
    context.send(_api(context).add_targets(context.live, {context.backend: Backend(1)})[0])
    if not context.shows(lambda live: bool(live.wire.by_id)):
        raise NotTriedError("A new target was accepted, and did not show.")
    default = next(rule for rule in _rules(context) if rule.get("IsDefault"))
    if any(forward_targets(action) for action in items(default, "RuleActions")):
        return Observation("join_default", "A new, disabled target was put into the default rule.")
    return Observation("stay_out", "A new, disabled target stayed out of the default rule.")


def _error_codes(context: ProbeContext) -> Observation:
    call = _call(context, "UpdateTargetsAttribute", Targets=[{"Id": "ars-000000000000", "Enabled": False}])
    refusal = context.refusal_of(call)
    if not refusal:
        raise NotTriedError("An update of a made-up target was accepted, so there was no error to look at.")
    return held_if(refusal.code in CODES, f"One error was tried: an update of a made-up target {outcome(refusal)}")


def _health_ranges(context: ProbeContext) -> Observation:
    def with_interval(seconds: int) -> Call:
        return _api(context).listener_api.modify(context.live, {"health_check": True, "health_interval": seconds})

    # First one in range, so that a refusal can have no other cause.
    context.send(with_interval(10))
    refusal = context.refusal_of(with_interval(100000))
    return held_if(bool(refusal), f"A health interval of 100000 s {outcome(refusal)}")


def _redirect_needs_https(context: ProbeContext) -> Observation:
    taken = {ref.port for ref in context.adapter.listeners(context.ref.balancer)}
    port = next(port for port in range(8443, 65536) if port not in taken)
    refusal = context.refusal_of(_call(context, "UpdateListenerAttribute", RedirectEnabled=True, RedirectPort=port))
    return held_if(bool(refusal), f"A redirect to port {port}, which has no listener, {outcome(refusal)}")


def _leaf_in_store(context: ProbeContext) -> Observation:
    if not context.spares.certificate_ids:
        raise NotTriedError("It needs a stored certificate. Set forward_rules_verify_certificates.")
    stored = context.adapter.listener_api.stored_certificate(context.spares.certificate_ids[0])
    if not stored:
        raise NotTriedError("The store lacks the first of forward_rules_verify_certificates.")
    has_leaf = bool(stored.fingerprint)
    return held_if(has_leaf, f"The store gave {'the' if has_leaf else 'no readable'} leaf of {stored.id}.")


def _with_two_certificates(spares: Spares) -> Settings:
    if len(spares.certificate_ids) < 3:
        raise NotTriedError("It needs three stored certificates. Set forward_rules_verify_certificates.")
    return {"protocol": "https", "certificates": [{"id": one} for one in spares.certificate_ids[:2]]}


def _new_default_certificate(context: ProbeContext) -> Observation:
    extra, new = context.spares.certificate_ids[1:3]
    context.send(_call(context, "UpdateListenerAttribute", Certificates=[new]))
    if extra in [one["SSLId"] for one in items(_described(context), "Certificates")]:
        return Observation("keeps_extras", "An extra certificate stayed bound under a new default one.")
    return Observation("drops_extras", "A new default certificate unbound the extra one.")


PROBES: Probes = {
    "empty_lists": Probe(_empty_lists),
    "delete_with_children": Probe(_delete_with_children),
    "omitted_on_modify": Probe(_omitted_on_modify),
    "unknown_ids": Probe(_unknown_ids),
    "shuffle": Probe(_shuffle),
    "duplicates": Probe(_duplicates),
    "error_codes": Probe(_error_codes),
    "new_targets": Probe(_new_targets),
    "leaf_in_store": Probe(_leaf_in_store),
    "health_ranges": Probe(_health_ranges),
    "redirect_needs_https": Probe(_redirect_needs_https),
    "new_default_certificate": Probe(_new_default_certificate, _with_two_certificates),
}
