# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The probes of UCloud ALB."""

from __future__ import annotations

from typing import Any, cast

from ...module_utils._apply.steps import Call
from ...module_utils._model.rules import Backend, Settings
from ...module_utils._providers.replies import Wire, items
from ...module_utils._providers.ucloud_alb.adapter import UcloudAlbAdapter
from ...module_utils._providers.ucloud_alb.calls import at_listener
from ...module_utils._providers.ucloud_alb.client import CODES
from ...module_utils._providers.ucloud_alb.wire_actions import forward_targets
from .bench import (
    Bench,
    NotTriedError,
    Probe,
    Probes,
    Seen,
    Spares,
    answer,
    delete_of_full_listener,
    empty_list,
    held_if,
    made_up,
    order_of_reads,
    read_of_unknown_id,
)


def empty(bench: Bench) -> None:
    """By id, since no task picks among equal rules. The targets go with the listener."""
    for rule in _rules(bench):
        if not rule.get("IsDefault"):
            bench.send(_call(bench, "DeleteRule", RuleId=rule["RuleId"]))


def _api(bench: Bench) -> UcloudAlbAdapter:
    return cast(UcloudAlbAdapter, bench.adapter)


def _call(bench: Bench, action: str, **params: Any) -> Call:
    return Call(action, at_listener(bench.ref) | params)


def _answering(text: str) -> list[Wire]:
    """The actions of a rule that needs no backend."""
    return [{"Type": "FixedResponse", "FixedResponseConfig": {"HttpCode": 200, "Content": text}}]


def _creation(bench: Bench, url: str = "^/", **more: Any) -> Call:
    conditions = [
        {"Type": "Host", "HostConfig": {"MatchMode": "Wildcard", "Values": [bench.domain]}},
        {"Type": "Path", "PathConfig": {"Values": [url]}},
    ]
    return _call(bench, "CreateRule", RuleConditions=conditions, RuleActions=_answering("first"), **more)


def _rules(bench: Bench) -> list[Wire]:
    return items(bench.client.read("DescribeRules", at_listener(bench.ref)), "Rules")


def _own_rule(bench: Bench) -> Wire:
    return next(rule for rule in _rules(bench) if bench.domain in str(rule.get("RuleConditions")))


def _described(bench: Bench) -> Wire:
    return _api(bench).listener_api.read_all(bench.ref.balancer)[bench.ref.id]


def _empty_lists(bench: Bench) -> Seen:
    return empty_list(_described(bench).get("Targets"), "The targets of an empty listener")


def _delete_with_children(bench: Bench) -> Seen:
    bench.send(_creation(bench))
    return delete_of_full_listener(bench, _call(bench, "DeleteListener", RelatedRedirectDisabled=False))


def _omitted_on_modify(bench: Bench) -> Seen:
    bench.send(_creation(bench, Pass=False))
    before = _own_rule(bench)
    if before.get("Pass") is not False:
        raise NotTriedError("Pass did not read back from a new rule.")
    bench.send(_call(bench, "UpdateRuleAttribute", RuleId=before["RuleId"], RuleActions=_answering("second")))
    after = _own_rule(bench).get("Pass")
    return Seen("keep" if after is False else "reset", f"Pass was False, and {after} after an update that left it out.")


def _unknown_ids(bench: Bench) -> Seen:
    params = at_listener(bench.ref) | {"RuleId": made_up(_rules(bench)[0]["RuleId"])}
    return read_of_unknown_id(bench, "DescribeRules", params, "Rules")


def _shuffle(bench: Bench) -> Seen:
    for url in ("^/a", "^/b", "^/c"):
        bench.send(_creation(bench, url))
    return order_of_reads(lambda: [rule["RuleId"] for rule in _rules(bench)])


def _duplicates(bench: Bench) -> Seen:
    bench.send(_creation(bench))
    refusal = bench.refusal_of(_creation(bench))
    return Seen("refuse" if refusal else "accept", f"A second rule with the same conditions {answer(refusal)}")


def _new_targets(bench: Bench) -> Seen:
    # It is added disabled, and stays so.
    bench.send(_api(bench).add_targets(bench.live, {bench.backend: Backend(1)})[0])
    if not bench.shows(lambda live: bool(live.wire.by_id)):
        raise NotTriedError("A new target was accepted, and did not show.")
    default = next(rule for rule in _rules(bench) if rule.get("IsDefault"))
    if any(forward_targets(action) for action in items(default, "RuleActions")):
        return Seen("join_default", "A new, disabled target was put into the default rule.")
    return Seen("stay_out", "A new, disabled target stayed out of the default rule.")


def _error_codes(bench: Bench) -> Seen:
    call = _call(bench, "UpdateTargetsAttribute", Targets=[{"Id": "ars-000000000000", "Enabled": False}])
    refusal = bench.refusal_of(call)
    if not refusal:
        raise NotTriedError("An update of a made-up target was accepted, so there was no error to look at.")
    return held_if(refusal.code in CODES, f"One error was tried: an update of a made-up target {answer(refusal)}")


def _health_ranges(bench: Bench) -> Seen:
    def with_interval(seconds: int) -> Call:
        return _api(bench).listener_api.modify(bench.live, {"health_check": True, "health_interval": seconds})

    # First one in range, so that a refusal can have no other cause.
    bench.send(with_interval(10))
    refusal = bench.refusal_of(with_interval(100000))
    return held_if(bool(refusal), f"A health interval of 100000 s {answer(refusal)}")


def _redirect_needs_https(bench: Bench) -> Seen:
    taken = {ref.port for ref in bench.adapter.listeners(bench.ref.balancer)}
    port = next(port for port in range(8443, 65536) if port not in taken)
    refusal = bench.refusal_of(_call(bench, "UpdateListenerAttribute", RedirectEnabled=True, RedirectPort=port))
    return held_if(bool(refusal), f"A redirect to port {port}, which has no listener, {answer(refusal)}")


def _leaf_in_store(bench: Bench) -> Seen:
    if not bench.spares.certificate_ids:
        raise NotTriedError("It needs a stored certificate. Set forward_rules_verify_certificates.")
    stored = bench.adapter.listener_api.stored_certificate(bench.spares.certificate_ids[0])
    if not stored:
        raise NotTriedError("The store lacks the first of forward_rules_verify_certificates.")
    has_leaf = bool(stored.fingerprint)
    return held_if(has_leaf, f"The store gave {'the' if has_leaf else 'no readable'} leaf of {stored.id}.")


def _with_two_certificates(spares: Spares) -> Settings:
    if len(spares.certificate_ids) < 3:
        raise NotTriedError("It needs three stored certificates. Set forward_rules_verify_certificates.")
    return {"protocol": "https", "certificates": [{"id": one} for one in spares.certificate_ids[:2]]}


def _new_default_certificate(bench: Bench) -> Seen:
    extra, new = bench.spares.certificate_ids[1:3]
    bench.send(_call(bench, "UpdateListenerAttribute", Certificates=[new]))
    if extra in [one["SSLId"] for one in items(_described(bench), "Certificates")]:
        return Seen("keeps_extras", "An extra certificate stayed bound under a new default one.")
    return Seen("drops_extras", "A new default certificate unbound the extra one.")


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
