# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Probes the assumptions about BMLB, on either API."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

from ...module_utils._model.listeners import Listener
from ...module_utils._model.rules import Backend, Key, Rule
from ...module_utils._providers.bmlb.adapter import BmlbAdapter
from ...module_utils._providers.bmlb.api2 import BmlbApi2Adapter
from ...module_utils._providers.replies import Wire, items
from . import tencent
from .probes import (
    HELD,
    NEEDS_CERTIFICATE,
    NEEDS_UPLOAD,
    NotTriedError,
    Observation,
    Probe,
    ProbeContext,
    Probes,
    empty_list,
    held_if,
    outcome,
    read_of_unknown_id,
    unknown_id,
)
from .tencent import binding, creation, new_rule, rule_at


def empty_listener(context: ProbeContext) -> None:
    """Delete the listener's backends, rules and domains. Children go first, as the service may demand."""
    for rule in context.read().every_rule():
        if rule.backends:
            for call in _api(context).unbind(context.live, rule, list(rule.backends)):
                context.send(call)
        context.send(_api(context).delete(context.live, [rule]))
    for domain in sorted(context.read().empty_domains):
        context.send(_api(context).delete_domains(context.live, [domain]))


def _api(context: ProbeContext) -> BmlbAdapter:
    return cast(BmlbAdapter, context.adapter)


def _only_on(context: ProbeContext, version: int) -> None:
    if isinstance(context.adapter, BmlbApi2Adapter) != (version == 2):
        raise NotTriedError(f"It is about API {version}.0. Set api_version: {version} in the connection.")


def _spelt(context: ProbeContext, name: str) -> str:
    return _api(context).spell(name)


def _params(context: ProbeContext, **more: Any) -> Wire:
    params = {"LoadBalancerId": context.ref.balancer.id} | more
    return {_spelt(context, name): value for name, value in params.items()}


def _domains(context: ProbeContext) -> Any:
    reply = context.client.read(_api(context).names.rules, _params(context, ListenerId=context.ref.id))
    return reply.get(_spelt(context, "RuleSet"))


def _domains_in_info(context: ProbeContext, **filters: Any) -> list[Wire]:
    reply = context.client.read(_api(context).names.listener_info, _params(context, **filters))
    listeners = items(reply, _spelt(context, "ListenerSet"))
    own = [one for one in listeners if one[_spelt(context, "ListenerId")] == context.ref.id]
    return [domain for one in own for domain in items(one, _spelt(context, "RuleSet"))]


def _service_answers(_context: ProbeContext) -> Observation:
    return Observation(HELD, "The service listed the load balancer, and has the listener.")


def _sha1_signature(context: ProbeContext) -> Observation:
    _only_on(context, 2)
    return Observation(HELD, "Every call so far was signed with SHA-1.")


def _api2_role_keys(context: ProbeContext) -> Observation:
    _only_on(context, 2)
    if not context.client.credentials.token:
        raise NotTriedError("It needs temporary keys. Give role_arn in the connection.")
    return Observation(HELD, "Every call so far was signed with temporary keys.")


def _empty_lists(context: ProbeContext) -> Observation:
    return empty_list(_domains(context), "The rules of an empty listener")


def _failed_create(context: ProbeContext) -> Observation:
    if context.wait(context.begin(creation(context, "/"))) != "failed":
        raise NotTriedError("It needs a cloud task that fails, and no call is known to make one.")
    if Key(context.domain, "/") in context.read().rules:
        return Observation("leftover", "The cloud task of a create failed, and its path is listed.")
    return Observation("nothing", "The cloud task of a create failed, and its path is not listed.")


def _listener_status(context: ProbeContext) -> Observation:
    refusal = context.refusal_of(creation(context, "/"))
    return held_if(
        not refusal, f"No failed creation was seen. A rule on the listener, which read as ready, {outcome(refusal)}"
    )


def _unknown_ids(context: ProbeContext) -> Observation:
    params = _params(context, ListenerId=context.ref.id, DomainIds=[unknown_id(new_rule(context).ids["domain_id"])])
    return read_of_unknown_id(context, _api(context).names.rules, params, _spelt(context, "RuleSet"))


def _delete_with_children(context: ProbeContext) -> Observation:
    new_rule(context)
    refusal = context.refusal_of(_api(context).delete_domains(context.live, [context.domain]))
    return Observation("refuse" if refusal else "cascade", f"Deleting a domain with a path in it {outcome(refusal)}")


def _same_url_on_modify(context: ProbeContext) -> Observation:
    rule = new_rule(context)
    # First without the url, so that a refusal can have no other cause.
    context.send(_api(context).modify(context.live, [(rule, rule)]))
    as_if_moved = replace(rule, key=Key(context.domain, "/elsewhere"))
    refusal = context.refusal_of(_api(context).modify(context.live, [(as_if_moved, rule)]))
    return Observation("duplicate" if refusal else "accept", f"An update with the rule's own url {outcome(refusal)}")


def _last_path(context: ProbeContext) -> Observation:
    rule = new_rule(context)
    context.send(_api(context).delete(context.live, [rule]))
    if context.domain in context.read().empty_domains:
        return Observation("keeps_domain", "A domain was listed after its only path was deleted.")
    return Observation("removes_domain", "A domain went with its only path.")


def _has_backends(rule: Rule, count: int, listener: Listener) -> bool:
    return len(listener.rules[rule.key].backends) == count


def _backend_writes(context: ProbeContext) -> Observation:
    _only_on(context, 2)
    backend, rule = context.backend, new_rule(context)
    if context.send(binding(context, rule)).task_id:
        return Observation("task", f"Binding {backend} gave a task id.")
    if _has_backends(rule, 1, context.read()):
        return Observation("immediate", f"Binding {backend} gave no task id, and showed in the first read.")
    if context.shows(lambda live: _has_backends(rule, 1, live)):
        return Observation("delayed", f"Binding {backend} gave no task id, and showed later.")
    raise NotTriedError(f"Binding {backend} was accepted, and did not show.")


def _weight_by_address(context: ProbeContext) -> Observation:
    _only_on(context, 2)
    backend = context.backend
    if backend.option != "ip":
        raise NotTriedError("It needs a spare backend that is given by its address.")
    rule = new_rule(context)
    context.send(binding(context, rule))
    refusal = context.refusal_of(_api(context).reweight(context.live, rule, {backend: 1})[0])
    if refusal:
        return held_if(False, f"A weight change by address {outcome(refusal)}")
    has_shown = context.shows(lambda live: [one.weight for one in live.rules[rule.key].backends.values()] == [1])
    return held_if(
        has_shown, f"A weight change by address was accepted, and {'showed' if has_shown else 'did not show'}."
    )


def _twenty_backends(context: ProbeContext) -> Observation:
    backend, rule = context.backend, new_rule(context, "/one")
    context.send(binding(context, rule))
    rule, first = new_rule(context, "/twenty"), min(backend.port, 65535 - 19)
    backends = {backend._replace(port=port): Backend(0) for port in range(first, first + 20)}
    refusal = context.refusal_of(_api(context).bind(context.live, rule, backends)[0])
    is_whole = not refusal and context.shows(lambda live: _has_backends(rule, 20, live))
    count = len(rule_at(context, "/twenty").backends)
    return held_if(is_whole, f"{count} of 20 ports of one host were bound by one call, which {outcome(refusal)}")


def _read_back_defect(context: ProbeContext) -> Observation:
    _only_on(context, 3)
    new_rule(context, health_check=True, health_domain=context.domain, healthy_threshold=2, unhealthy_threshold=5)
    in_rules, in_info = (
        next(one for one in domains if one["Domain"] == context.domain)["LocationSet"][0].get("UnhealthNum")
        for domains in (_domains(context), _domains_in_info(context))
    )
    evidence = f"An unhealthy threshold of 5 read as {in_rules} in the rules, and as {in_info} in the listener info."
    return Observation("false" if in_rules == in_info else "true", evidence)


def _search_key(context: ProbeContext) -> Observation:
    domains = {new_rule(context, domain=name).key.domain for name in (context.domain, f"www.{context.domain}")}
    found = {one[_spelt(context, "Domain")] for one in _domains_in_info(context, SearchKey=context.domain)}
    return held_if(domains <= found, f"A search found {len(domains & found)} of 2 domains that contain its text.")


def _underscore_domain(context: ProbeContext) -> Observation:
    refusal = context.refusal_of(creation(context, "/", "_"))
    return held_if(not refusal, f"A rule for the domain _ {outcome(refusal)}")


def _widest_grammar(context: ProbeContext) -> Observation:
    urls = ("/a-b_c.d?e=f&g%20#h", "^~/prefix", r"~*\.(png|jpg)$", "/" + "a" * 79)
    for url in urls:
        if refusal := context.refusal_of(creation(context, url)):
            return held_if(False, f"The url {url} {outcome(refusal)}")
    return Observation(
        HELD, "4 sample urls were accepted: every special character, a prefix, a regex, the greatest length."
    )


PROBES: Probes = {
    "empty_lists": Probe(_empty_lists),
    "service_answers": Probe(_service_answers),
    "sha1_signature": Probe(_sha1_signature),
    "api2_role_keys": Probe(_api2_role_keys),
    "failed_create": Probe(_failed_create),
    "listener_status": Probe(_listener_status),
    "omitted_on_modify": Probe(tencent.omitted_on_modify),
    "delete_with_children": Probe(_delete_with_children),
    "unknown_ids": Probe(_unknown_ids),
    "shuffle": Probe(tencent.shuffle),
    "batches": Probe(tencent.batches),
    "visible": Probe(tencent.visible),
    "same_url_on_modify": Probe(_same_url_on_modify),
    "firm_prefix": Probe(tencent.firm_prefix),
    "last_path": Probe(_last_path),
    "read_back_defect": Probe(_read_back_defect),
    "search_key": Probe(_search_key),
    "underscore_domain": Probe(_underscore_domain),
    "widest_grammar": Probe(_widest_grammar),
    "backend_writes": Probe(_backend_writes),
    "weight_by_address": Probe(_weight_by_address),
    "twenty_backends": Probe(_twenty_backends),
    "colocated_read_back": "It needs a colocated server.",
    "api2_keeps_http2": NEEDS_CERTIFICATE,
    "ssl_mode_spelling": NEEDS_CERTIFICATE,
    "equal_uploads": NEEDS_UPLOAD,
}
