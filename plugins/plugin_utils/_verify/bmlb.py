# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The probes of BMLB, on either API."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

from ...module_utils._model.listeners import Listener
from ...module_utils._model.rules import Backend, Key, Rule
from ...module_utils._providers.bmlb.adapter import BmlbAdapter
from ...module_utils._providers.bmlb.api2_adapter import BmlbApi2
from ...module_utils._providers.replies import Wire, items
from . import tencent
from .bench import (
    HELD,
    NEEDS_CERTIFICATE,
    NEEDS_UPLOAD,
    Bench,
    NotTriedError,
    Probe,
    Probes,
    Seen,
    answer,
    empty_list,
    held_if,
    made_up,
    read_of_unknown_id,
)
from .tencent import binding, creation, new_rule, rule_at


def empty(bench: Bench) -> None:
    """Children go first, as the service may demand."""
    for rule in bench.read().every_rule():
        if rule.backends:
            for call in _api(bench).unbind(bench.live, rule, list(rule.backends)):
                bench.send(call)
        bench.send(_api(bench).delete(bench.live, [rule]))
    for domain in sorted(bench.read().empty_domains):
        bench.send(_api(bench).delete_domains(bench.live, [domain]))


def _api(bench: Bench) -> BmlbAdapter:
    return cast(BmlbAdapter, bench.adapter)


def _only_on(bench: Bench, version: int) -> None:
    if isinstance(bench.adapter, BmlbApi2) != (version == 2):
        raise NotTriedError(f"It is about API {version}.0. Set api_version: {version} in the connection.")


def _spelt(bench: Bench, name: str) -> str:
    return _api(bench).spell(name)


def _params(bench: Bench, **more: Any) -> Wire:
    params = {"LoadBalancerId": bench.ref.balancer.id} | more
    return {_spelt(bench, name): value for name, value in params.items()}


def _domains(bench: Bench) -> Any:
    reply = bench.client.read(_api(bench).names.rules, _params(bench, ListenerId=bench.ref.id))
    return reply.get(_spelt(bench, "RuleSet"))


def _domains_in_info(bench: Bench, **filters: Any) -> list[Wire]:
    reply = bench.client.read(_api(bench).names.listener_info, _params(bench, **filters))
    listeners = items(reply, _spelt(bench, "ListenerSet"))
    own = [one for one in listeners if one[_spelt(bench, "ListenerId")] == bench.ref.id]
    return [domain for one in own for domain in items(one, _spelt(bench, "RuleSet"))]


def _service_answers(_bench: Bench) -> Seen:
    return Seen(HELD, "The service listed the load balancer, and has the listener.")


def _sha1_signature(bench: Bench) -> Seen:
    _only_on(bench, 2)
    return Seen(HELD, "Every call so far was signed with SHA-1.")


def _api2_role_keys(bench: Bench) -> Seen:
    _only_on(bench, 2)
    if not bench.client.credentials.token:
        raise NotTriedError("It needs temporary keys. Give role_arn in the connection.")
    return Seen(HELD, "Every call so far was signed with temporary keys.")


def _empty_lists(bench: Bench) -> Seen:
    return empty_list(_domains(bench), "The rules of an empty listener")


def _failed_create(bench: Bench) -> Seen:
    if bench.wait(bench.begin(creation(bench, "/"))) != "failed":
        raise NotTriedError("It needs a cloud task that fails, and no call is known to make one.")
    if Key(bench.domain, "/") in bench.read().rules:
        return Seen("leftover", "The cloud task of a create failed, and its path is listed.")
    return Seen("nothing", "The cloud task of a create failed, and its path is not listed.")


def _listener_status(bench: Bench) -> Seen:
    refusal = bench.refusal_of(creation(bench, "/"))
    return held_if(
        not refusal, f"No failed creation was seen. A rule on the listener, which read as ready, {answer(refusal)}"
    )


def _unknown_ids(bench: Bench) -> Seen:
    params = _params(bench, ListenerId=bench.ref.id, DomainIds=[made_up(new_rule(bench).ids["domain_id"])])
    return read_of_unknown_id(bench, _api(bench).names.rules, params, _spelt(bench, "RuleSet"))


def _delete_with_children(bench: Bench) -> Seen:
    new_rule(bench)
    refusal = bench.refusal_of(_api(bench).delete_domains(bench.live, [bench.domain]))
    return Seen("refuse" if refusal else "cascade", f"Deleting a domain with a path in it {answer(refusal)}")


def _same_url_on_modify(bench: Bench) -> Seen:
    rule = new_rule(bench)
    # First without the url, so that a refusal can have no other cause.
    bench.send(_api(bench).modify(bench.live, [(rule, rule)]))
    as_if_moved = replace(rule, key=Key(bench.domain, "/elsewhere"))
    refusal = bench.refusal_of(_api(bench).modify(bench.live, [(as_if_moved, rule)]))
    return Seen("duplicate" if refusal else "accept", f"An update with the rule's own url {answer(refusal)}")


def _last_path(bench: Bench) -> Seen:
    rule = new_rule(bench)
    bench.send(_api(bench).delete(bench.live, [rule]))
    if bench.domain in bench.read().empty_domains:
        return Seen("keeps_domain", "A domain was listed after its only path was deleted.")
    return Seen("removes_domain", "A domain went with its only path.")


def _has_backends(rule: Rule, count: int, listener: Listener) -> bool:
    return len(listener.rules[rule.key].backends) == count


def _backend_writes(bench: Bench) -> Seen:
    _only_on(bench, 2)
    backend, rule = bench.backend, new_rule(bench)
    if bench.send(binding(bench, rule)).task_id:
        return Seen("task", f"Binding {backend} gave a task id.")
    if _has_backends(rule, 1, bench.read()):
        return Seen("immediate", f"Binding {backend} gave no task id, and showed in the first read.")
    if bench.shows(lambda live: _has_backends(rule, 1, live)):
        return Seen("delayed", f"Binding {backend} gave no task id, and showed later.")
    raise NotTriedError(f"Binding {backend} was accepted, and did not show.")


def _weight_by_address(bench: Bench) -> Seen:
    _only_on(bench, 2)
    backend = bench.backend
    if backend.option != "ip":
        raise NotTriedError("It needs a spare backend that is given by its address.")
    rule = new_rule(bench)
    bench.send(binding(bench, rule))
    refusal = bench.refusal_of(_api(bench).reweight(bench.live, rule, {backend: 1})[0])
    if refusal:
        return held_if(False, f"A weight change by address {answer(refusal)}")
    has_shown = bench.shows(lambda live: [one.weight for one in live.rules[rule.key].backends.values()] == [1])
    return held_if(
        has_shown, f"A weight change by address was accepted, and {'showed' if has_shown else 'did not show'}."
    )


def _twenty_backends(bench: Bench) -> Seen:
    backend, rule = bench.backend, new_rule(bench, "/one")
    bench.send(binding(bench, rule))
    rule, first = new_rule(bench, "/twenty"), min(backend.port, 65535 - 19)
    backends = {backend._replace(port=port): Backend(0) for port in range(first, first + 20)}
    refusal = bench.refusal_of(_api(bench).bind(bench.live, rule, backends)[0])
    is_whole = not refusal and bench.shows(lambda live: _has_backends(rule, 20, live))
    count = len(rule_at(bench, "/twenty").backends)
    return held_if(is_whole, f"{count} of 20 ports of one host were bound by one call, which {answer(refusal)}")


def _read_back_defect(bench: Bench) -> Seen:
    _only_on(bench, 3)
    new_rule(bench, health_check=True, health_domain=bench.domain, healthy_threshold=2, unhealthy_threshold=5)
    in_rules, in_info = (
        next(one for one in domains if one["Domain"] == bench.domain)["LocationSet"][0].get("UnhealthNum")
        for domains in (_domains(bench), _domains_in_info(bench))
    )
    evidence = f"An unhealthy threshold of 5 read as {in_rules} in the rules, and as {in_info} in the listener info."
    return Seen("false" if in_rules == in_info else "true", evidence)


def _search_key(bench: Bench) -> Seen:
    domains = {new_rule(bench, domain=name).key.domain for name in (bench.domain, f"www.{bench.domain}")}
    found = {one[_spelt(bench, "Domain")] for one in _domains_in_info(bench, SearchKey=bench.domain)}
    return held_if(domains <= found, f"A search found {len(domains & found)} of 2 domains that contain its text.")


def _underscore_domain(bench: Bench) -> Seen:
    refusal = bench.refusal_of(creation(bench, "/", "_"))
    return held_if(not refusal, f"A rule for the domain _ {answer(refusal)}")


def _widest_grammar(bench: Bench) -> Seen:
    urls = ("/a-b_c.d?e=f&g%20#h", "^~/prefix", r"~*\.(png|jpg)$", "/" + "a" * 79)
    for url in urls:
        if refusal := bench.refusal_of(creation(bench, url)):
            return held_if(False, f"The url {url} {answer(refusal)}")
    return Seen(HELD, "4 sample urls were accepted: every special character, a prefix, a regex, the greatest length.")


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
