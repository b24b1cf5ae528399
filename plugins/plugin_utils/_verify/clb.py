# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Probes the assumptions about CLB."""

from __future__ import annotations

from dataclasses import replace

from ...module_utils._apply.steps import Call
from ...module_utils._http.errors import NOT_PERMITTED, CloudError, ErrorKind
from ...module_utils._model.listeners import Listener
from ...module_utils._model.rules import PARKED_ZONE, Key, Redirect, Rule, RuleRef, Settings
from ...module_utils._providers.clb.adapter import ClbRedirectApi, encode_targets
from ...module_utils._providers.replies import Wire, items
from . import tencent
from .probes import (
    HELD,
    NEEDS_CERTIFICATE,
    NEEDS_UPLOAD,
    PLAIN_HTTP,
    NotTriedError,
    Observation,
    Probe,
    ProbeContext,
    Probes,
    Spares,
    empty_list,
    held_if,
    outcome,
    read_of_unknown_id,
    unknown_id,
)
from .tencent import binding, calls, creation, new_rule, rule_at

_WITH_SNI = {"protocol": "https", "sni": True}


def empty_listener(context: ProbeContext) -> None:
    """Delete the listener's redirects, and then its rules."""
    for call in context.adapter.listener_api.unlink(context.live):
        context.send(call)
    live = context.live
    for domain in sorted({key.domain for key in live.rules}):
        context.send(calls(context).delete(live, [rule for rule in live.every_rule() if rule.key.domain == domain]))


def _entry(call: Call) -> Wire:
    """Return the one rule of a create, to be edited in place."""
    entry: Wire = call.params["Rules"][0]
    return entry


def _listener_for_rename(spares: Spares) -> Settings:
    return _WITH_SNI if spares.certificate_ids else PLAIN_HTTP


def _domain_rename_keeps(context: ProbeContext) -> Observation:
    """Take a domain from a parked name to its own, as a task does with one that takes over requests."""
    parked, spares = context.domain + PARKED_ZONE, context.spares
    settings: Settings = {"default_domain": True, "health_domain": f"probed.{context.domain}"}
    if spares.certificate_ids:
        settings = settings | {"certificate_id": spares.certificate_ids[0]}
    if refusal := context.refusal_of(creation(context, "/", parked, **settings)):
        if spares.certificate_ids:
            raise refusal  # the certificate may be the cause
        return held_if(False, f"The domain {parked} {outcome(refusal)}")
    if spares.backend:
        context.send(binding(context, rule_at(context, "/", parked)))
    before = rule_at(context, "/", parked)
    if refusal := context.refusal_of(calls(context).rename_domain(context.live, before, context.domain, {}, None)):
        return held_if(False, f"The rename of a domain {outcome(refusal)}")
    after = context.live.rules.get(Key(context.domain, "/"))
    if not after or before.key in context.live.rules:
        return held_if(False, "After the rename of a domain, its rule was not listed under the new name alone.")
    was, now = ({"id": rule.ids, "backends": set(rule.backends), **rule.settings} for rule in (before, after))
    if changed := [name for name in was if was[name] != now.get(name)]:
        return held_if(False, f"The rename of a domain changed these of its rule: {', '.join(changed)}.")
    kept = ["id", "settings", "probe's host", "default flag"]
    kept += [name for name, spare in (("backend", spares.backend), ("certificate", spares.certificate_ids)) if spare]
    return Observation(HELD, f"A renamed domain's rule kept these: {', '.join(kept)}. Nothing else was tried.")


def _empty_lists(context: ProbeContext) -> Observation:
    return empty_list(context.read().wire.get("Rules"), "The rules of an empty listener")


def _targets_list_every_rule(context: ProbeContext) -> Observation:
    # The usual read fails if this does not hold.
    context.send(creation(context, "/"))
    params = {"LoadBalancerId": context.ref.balancer.id, "ListenerIds": [context.ref.id]}
    listeners = items(context.client.read("DescribeTargets", params), "Listeners")
    is_listed = any(rule.get("Domain") == context.domain for one in listeners for rule in items(one, "Rules"))
    return held_if(
        is_listed, f"A rule without backends was {'listed' if is_listed else 'left out'}. No function was tried."
    )


def _unknown_ids(context: ProbeContext) -> Observation:
    params = {"LoadBalancerId": context.ref.balancer.id, "ListenerIds": [unknown_id(context.ref.id)]}
    return read_of_unknown_id(context, "DescribeListeners", params, "Listeners")


def _busy_signal(context: ProbeContext) -> Observation:
    live, second = context.read(), creation(context, "/second")
    first = context.begin(creation(context, "/first"))
    try:
        receipt = context.begin_once(second, live)
    except CloudError as error:
        context.wait(first)
        if error.kind not in (ErrorKind.BUSY, ErrorKind.IN_USE):
            raise
        in_code = error.kind is ErrorKind.IN_USE or str(error.code).startswith("FailedOperation.ResourceIn")
        return Observation("code" if in_code else "message", f"A write during another's cloud task {outcome(error)}")
    context.wait(first)
    context.wait(receipt)
    raise NotTriedError("A write straight after another was accepted, so the load balancer was never seen busy.")


def _check_read_back(context: ProbeContext, **sent: object) -> tuple[Wire, CloudError | None]:
    call = creation(context, "/", health_check=True, health_domain=context.domain)
    _entry(call)["HealthCheck"] |= sent
    refusal = context.refusal_of(call)
    own = [rule for rule in items(context.read().wire, "Rules") if rule.get("Domain") == context.domain]
    return (own[0].get("HealthCheck") or {} if own else {}), refusal


def _omitted_on_modify(context: ProbeContext) -> Observation:
    rule = new_rule(context, health_check=True, health_domain=context.domain, healthy_threshold=7)
    call = calls(context).modify(context.live, [(rule, rule)])
    if not call.params["HealthCheck"].pop("HealthNum", None):
        raise NotTriedError("The threshold of a new rule's check did not read back.")
    context.send(call)
    after = rule_at(context, "/").settings.get("healthy_threshold")
    evidence = f"A threshold of 7 read as {after} after an update whose check left it out."
    return Observation("keep" if after == 7 else "reset", evidence)


def _tcp_checks(context: ProbeContext) -> Observation:
    check, refusal = _check_read_back(context, CheckType="TCP", CheckPort=8081)
    if refusal:
        return Observation("refuse", f"A rule with a TCP check on port 8081 {outcome(refusal)}")
    kind, port = check.get("CheckType"), check.get("CheckPort")
    evidence = f"A rule that was sent with a TCP check on port 8081 ended up with type {kind} and port {port}."
    return Observation("accept" if (kind, port) == ("TCP", 8081) else "refuse", evidence)


def _check_type_read_back(context: ProbeContext) -> Observation:
    check, refusal = _check_read_back(context, HttpCheckPath="/health")
    if refusal:
        raise refusal
    return held_if(
        check.get("CheckType") != "TCP", f"A check with a path read back with type {check.get('CheckType')}."
    )


def _colon_in_path(context: ProbeContext) -> Observation:
    refusal = context.refusal_of(creation(context, "/a:b"))
    return held_if(not refusal, f"The url /a:b {outcome(refusal)}")


def _regex_characters(context: ProbeContext) -> Observation:
    allowed, other = r"~^/(a|b)[0-9]+\.x$", "~^/a{2}"
    if refusal := context.refusal_of(creation(context, allowed)):
        return held_if(False, f"The url {allowed} {outcome(refusal)}")
    refusal = context.refusal_of(creation(context, other))
    return held_if(bool(refusal), f"The url {allowed} was accepted, and {other} {outcome(refusal)}")


def _shared_domains(context: ProbeContext) -> Observation:
    call = creation(context, "/first")
    _entry(call)["Domains"] = [_entry(call).pop("Domain"), f"www.{context.domain}"]
    context.send(call)
    if refusal := context.refusal_of(creation(context, "/second")):
        return held_if(False, f"A second path with both names of a domain {outcome(refusal)}")
    count = 1 + len(rule_at(context, "/second").other_domains)
    return held_if(count == 2, f"A second path read back with {count} of its domain's 2 names.")


def _default_quotas(context: ProbeContext) -> Observation:
    quotas = {one["QuotaId"]: one["QuotaLimit"] for one in items(context.client.read("DescribeQuota", {}), "QuotaSet")}
    rules, targets = quotas["TOTAL_LISTENER_RULE_QUOTA"], quotas["TOTAL_TARGET_BIND_QUOTA"]
    return held_if(
        (rules, targets) == (50, 100), f"This account may have {rules} rules, and {targets} backends in each."
    )


def _link(context: ProbeContext, source: Rule) -> Call:
    target = new_rule(context, "/target")
    redirect = Redirect(RuleRef(context.ref.port, target.key), 302, True, (context.ref.id, target.ids["location_id"]))
    return ClbRedirectApi().link(context.live, source, redirect)


def _delete_in_redirect(context: ProbeContext) -> Observation:
    context.send(_link(context, new_rule(context, "/source")))
    refusal = context.refusal_of(calls(context).delete(context.live, [rule_at(context, "/target")]))
    harmless = "" if refusal else " Removing the link first is then needless, and does no harm."
    return held_if(bool(refusal), f"Deleting a rule that another redirects to {outcome(refusal)}{harmless}")


def _redirect_keeps(context: ProbeContext) -> Observation:
    backend, source = context.backend, new_rule(context, "/source")
    context.send(binding(context, source))
    context.send(_link(context, source))
    source = rule_at(context, "/source")
    context.send(calls(context).modify(context.live, [(source, replace(source, key=Key(context.domain, "/moved")))]))
    moved = rule_at(context, "/moved")
    if not moved.redirect:
        return held_if(False, "A rule lost its link when its url changed.")
    context.send(ClbRedirectApi().unlink(context.live, moved, moved.redirect))
    is_bound = bool(rule_at(context, "/moved").backends)
    evidence = f"A rule kept its link under a new url. Without the link, it {'still had' if is_bound else 'had lost'} {backend}."
    return held_if(is_bound, evidence)


def _redirect_code_zero(context: ProbeContext) -> Observation:
    call = _link(context, new_rule(context, "/source"))
    [link] = call.params["RewriteInfos"]
    call.params["RewriteInfos"] = [{name: link[name] for name in ("SourceLocationId", "TargetLocationId")}]
    context.send(call)
    redirect = rule_at(context, "/source").redirect
    if not redirect or redirect.code:
        raise NotTriedError(f"No code of 0 was seen: a link that was made without a code read as {redirect}.")
    return Observation(HELD, "A link that was made without a code read back with 0, or with none.")


def _batch(context: ProbeContext) -> tuple[Call, list[Rule]]:
    """Build a call that binds the spare backend in two rules. A plain call first shows that it can be bound."""
    backend = context.backend
    context.send(binding(context, new_rule(context, "/plain")))
    rules = [new_rule(context, url) for url in ("/a", "/b")]
    [target] = encode_targets({backend: 0})
    targets = [{"ListenerId": context.ref.id, "LocationId": rule.ids["location_id"]} | target for rule in rules]
    params = {"LoadBalancerId": context.ref.balancer.id, "Targets": targets}
    return Call("BatchRegisterTargets", params), rules


def _bound(rules: list[Rule], live: Listener) -> int:
    return sum(bool(live.rules[rule.key].backends) for rule in rules)


def _target_batches(context: ProbeContext) -> Observation:
    call, rules = _batch(context)
    try:
        receipt = context.begin(call)
    except CloudError as error:
        if error.kind is ErrorKind.REFUSED:
            return Observation("classic_network", f"The plain action worked, and the batch {outcome(error)}")
        if error.kind is ErrorKind.DENIED:
            return Observation("denied" if NOT_PERMITTED in str(error) else "unknown", f"The batch {outcome(error)}")
        raise
    end = context.wait(receipt)
    count = _bound(rules, context.read())
    evidence = f"A batch bound {count} of 2 backends."
    if receipt.left_undone:
        return Observation("half_reported", f"{evidence} Its reply said: {receipt.left_undone[:200]}")
    if end == "failed":
        return Observation("half_failed", f"{evidence} Its cloud task failed.")
    return Observation("accept" if count == len(rules) else "half_silent", f"{evidence} It reported no failure.")


def _sni_without_certificate(context: ProbeContext) -> Observation:
    refusal = context.refusal_of(creation(context, "/"))
    return Observation(
        "refuse" if refusal else "accept", f"With SNI, a domain without a certificate {outcome(refusal)}"
    )


PROBES: Probes = {
    "domain_rename_keeps": Probe(_domain_rename_keeps, _listener_for_rename),
    "empty_lists": Probe(_empty_lists),
    "targets_list_every_rule": Probe(_targets_list_every_rule),
    "omitted_on_modify": Probe(_omitted_on_modify),
    "unknown_ids": Probe(_unknown_ids),
    "shuffle": Probe(tencent.shuffle),
    "batches": Probe(tencent.batches),
    "visible": Probe(tencent.visible),
    "busy_signal": Probe(_busy_signal),
    "tcp_checks": Probe(_tcp_checks),
    "check_type_read_back": Probe(_check_type_read_back),
    "firm_prefix": Probe(tencent.firm_prefix),
    "colon_in_path": Probe(_colon_in_path),
    "regex_characters": Probe(_regex_characters),
    "shared_domains": Probe(_shared_domains),
    "default_quotas": Probe(_default_quotas),
    "target_batches": Probe(_target_batches),
    "delete_in_redirect": Probe(_delete_in_redirect),
    "redirect_keeps": Probe(_redirect_keeps),
    "redirect_code_zero": Probe(_redirect_code_zero),
    "sni_without_certificate": Probe(_sni_without_certificate, lambda _spares: _WITH_SNI),
    "grpcs_kept": NEEDS_CERTIFICATE,
    "listener_update_keeps": NEEDS_CERTIFICATE,
    "sni_inheritance": NEEDS_CERTIFICATE,
    "group_settings": "It needs a target group of v2, which only the console makes.",
    "certificate_lookup": NEEDS_UPLOAD,
    "known_leaf": NEEDS_UPLOAD,
}
