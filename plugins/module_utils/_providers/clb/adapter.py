# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes the rules, targets and redirects of Tencent's Cloud Load Balancer."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..._apply.adapter import CloudTaskState, ReadsDisagreeError, Receipt
from ..._apply.schedules.binding_api import BackendAction, BackendEdit, BatchApi, BatchLimits
from ..._apply.schedules.redirects import RedirectApi
from ..._apply.steps import Call
from ..._http.client import ApiResponse, Client
from ..._http.errors import CloudError, ErrorKind
from ..._model.certificates import Tls
from ..._model.listeners import Balancer, Listener, ListenerRef, Live
from ..._model.rules import STOPPED, Address, Backends, Key, Redirect, Rule, RuleRef, Settings, is_parked_domain
from ..._plan.export import further_names
from ..replies import Wire, items, listener_gone, read_pages
from ..tencent.adapter import TencentAdapter
from ..tencent.certificate_store import UPLOAD, CertificateStore
from .dialect import CLB
from .listener_api import ClbListenerApi
from .wire import (
    PreservedFields,
    certificate_objects,
    decode_rule,
    decode_tls,
    encode_domain,
    encode_rule,
    encode_tls,
    encode_update,
    id_params,
    keeps_doubtful_check,
    redirect_target,
    takes_backends,
    why_stopped,
)


class ClbBatchApi(BatchApi):
    """Builds calls on many rules' targets. The vendor does not say that any is atomic."""

    def limits(self, verb: BackendAction) -> BatchLimits:
        if verb is BackendAction.REWEIGHT:
            return BatchLimits(rules=100, backends_of_a_rule=50, backends=500)
        return BatchLimits(rules=500, backends_of_a_rule=500, backends=500)

    def call(self, listener: Listener, verb: BackendAction, edits: list[BackendEdit]) -> Call:
        balancer = {"LoadBalancerId": listener.ref.balancer.id}
        rules = []
        for edit in edits:
            at = {"ListenerId": listener.ref.id, "LocationId": edit.rule.ids["location_id"]}
            rules.append(
                (at, encode_targets(dict.fromkeys(edit.weights) if verb is BackendAction.UNBIND else edit.weights))
            )
        if verb is BackendAction.REWEIGHT:
            entries = [at | {"Targets": targets} for at, targets in rules]
            return Call("BatchModifyTargetWeight", balancer | {"ModifyList": entries})
        action = "BatchRegisterTargets" if verb is BackendAction.BIND else "BatchDeregisterTargets"
        entries = [at | target for at, targets in rules for target in targets]
        return Call(action, balancer | {"Targets": entries})


def encode_targets(weights: Mapping[Address, int | None]) -> list[Wire]:
    """Encode backends as targets. A weight of None is left out."""
    return [
        {"EniIp" if address.option == "ip" else "InstanceId": address.host, "Port": address.port}
        | ({} if weight is None else {"Weight": weight})
        for address, weight in weights.items()
    ]


def batch_failure_reason(reply: Wire) -> str:
    """Return the failure that a successful reply reports, or ''. It names neither the rule nor the target."""
    if not reply.get("FailListenerIdSet"):
        return ""
    return str(reply.get("Message") or "no reason")


# For putting back a link whose code the service did not report: no browser remembers it.
_TEMPORARY_REDIRECT = 302


class RedirectIndex:
    """Looks up the redirects of a whole load balancer. Only a link's source says that there is one, and by id."""

    def __init__(self, listeners: Iterable[Wire]) -> None:
        self._by_id = {rule["LocationId"]: (one, rule) for one in listeners for rule in items(one, "Rules")}

    def redirect_of(self, rule: Wire) -> Redirect | None:
        """Return a rule's redirect, or None if it has none or its target is not among the balancer's rules."""
        target_id = redirect_target(rule)
        if target_id not in self._by_id:
            return None
        link, target_ids = rule["RewriteTarget"], (self._by_id[target_id][0]["ListenerId"], target_id)
        keep_path = None if link.get("TakeUrl") is None else bool(link["TakeUrl"])
        return Redirect(self._ref(target_id), int(link.get("RewriteCode") or 0) or None, keep_path, target_ids)

    def into(self, port: int) -> dict[Key, list[RuleRef]]:
        """Return the rules of other listeners that redirect to this port, by the key of their target."""
        return self._sources.get(port, {})

    @cached_property
    def _sources(self) -> dict[int, dict[Key, list[RuleRef]]]:
        sources: dict[int, dict[Key, list[RuleRef]]] = {}
        for rule_id, (listener, rule) in self._by_id.items():
            redirect = self.redirect_of(rule)
            if redirect and redirect.target.port != int(listener["Port"]):
                port, key = redirect.target
                sources.setdefault(port, {}).setdefault(key, []).append(self._ref(rule_id))
        return sources

    def _ref(self, rule_id: str) -> RuleRef:
        listener, rule = self._by_id[rule_id]
        return RuleRef(int(listener["Port"]), CLB.key(rule.get("Domain") or rule["Domains"][0], rule["Url"]))


class ClbRedirectApi(RedirectApi):
    """Builds the calls that add and remove redirects, one a call, since the vendor states no limit.

    AutoRewrite is never used: it would redirect whole domains, and make rules.
    """

    def link(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        # The service has no stated default for the code, and takes one only with the other two.
        how = {"RewriteCode": redirect.code or _TEMPORARY_REDIRECT, "TakeUrl": redirect.keep_path is not False}
        return _rewrite_call("ManualRewrite", listener, source, redirect, how | {"SourceDomain": source.wire.domain})

    def unlink(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        return _rewrite_call("DeleteRewrite", listener, source, redirect, {})


def _rewrite_call(action: str, listener: Listener, source: Rule, redirect: Redirect, more: Wire) -> Call:
    listener_id, rule_id = redirect.target_ids
    link = {"SourceLocationId": source.ids["location_id"], "TargetLocationId": rule_id} | more
    ends = {"SourceListenerId": listener.ref.id, "TargetListenerId": listener_id}
    return Call(action, {"LoadBalancerId": listener.ref.balancer.id, **ends, "RewriteInfos": [link]})


_QUOTAS = {"TOTAL_LISTENER_RULE_QUOTA": "rules", "TOTAL_TARGET_BIND_QUOTA": CLB.backends_quota.name}
_TKE_TAGS = ("tke-createdBy-flag", "tke-clusterId", "tke-lb-ingress-uuid", "tke-lb-serviceuuid", "tke-lifecycle-owner")
_MAX_LISTENER_IDS = 20
# How the codes begin with which the service turns down a parameter.
_PARAMETER_REFUSALS = ("InvalidParameter", "UnknownParameter", "UnsupportedOperation")


class ClbAdapter(TencentAdapter):
    """Reads CLB's rules, and builds the calls that change them."""

    dialect = CLB
    max_modified = 1
    redirect_api = ClbRedirectApi()
    batch_api = ClbBatchApi()
    listener_api: ClbListenerApi

    def __init__(self, client: Client, store: CertificateStore) -> None:
        super().__init__(client)
        self._store = store
        self.listener_api = ClbListenerApi(client, store)

    def close(self) -> None:
        super().close()
        self._store.client.transport.close()

    def send(self, call: Call) -> Receipt:
        if call.action == UPLOAD:
            return self._store.send(call)
        answer = self._write(call)
        reason = self.client.credentials.hide_in(batch_failure_reason(answer.fields))
        return Receipt(answer.request_id, self._cloud_task_id(answer), reason)

    def _write(self, call: Call) -> ApiResponse:
        """Send a write. A check that the update does not change is left out whole if it is refused, never in part."""
        try:
            return super()._write(call)
        except CloudError as error:
            may_omit_check = "HealthCheck" in call.params.keys() - (call.fallback_params or call.params).keys()
            if not (may_omit_check and str(error.code).startswith(_PARAMETER_REFUSALS)):
                raise
        return self.client.write(call.action, call.fallback_params or {})

    def _describe_balancers(self, **filters: Any) -> list[Balancer]:
        # Oldest first, so that a new balancer does not shift the pages.
        params = filters | {"Forward": 1, "OrderBy": "CreateTime", "OrderType": 0}
        found = read_pages(self.client, "DescribeLoadBalancers", params, "LoadBalancerSet", "LoadBalancerId")
        return list(map(_balancer, found))

    def _describe_listeners(self, balancer: Balancer) -> list[Wire]:
        found = self.listener_api.read_listeners(balancer)
        return [item for item in found if str(item.get("Protocol")).upper() in ("HTTP", "HTTPS")]

    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        return [_ref(balancer, item) for item in self._describe_listeners(balancer)]

    @cached_property
    def _limits(self) -> dict[str, int]:
        """Return the account's own quotas, by name."""
        try:
            quotas = items(self.client.read("DescribeQuota", {}), "QuotaSet")
        except CloudError as error:
            if error.kind is not ErrorKind.DENIED:
                raise
            # Keys that may only manage one balancer can still work; the service then enforces its quotas itself.
            return dict.fromkeys(_QUOTAS.values(), sys.maxsize)
        relevant = [quota for quota in quotas if quota.get("QuotaId") in _QUOTAS]
        return {_QUOTAS[quota["QuotaId"]]: int(quota["QuotaLimit"]) for quota in relevant}

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        balancer = refs[0].balancer
        # All listeners, since only a redirect's source says that there is one.
        described = {item["ListenerId"]: item for item in self._describe_listeners(balancer)}
        links = RedirectIndex(described.values())
        own_ports = {ref.port for ref in refs}
        wanted_ports = {port for ref in refs for port in ref.wanted.neighbours}
        refs = refs + [
            _ref(balancer, item) for item in described.values() if int(item["Port"]) in wanted_ports - own_ports
        ]
        only = {"ListenerIds": [ref.id for ref in refs]} if len(refs) <= _MAX_LISTENER_IDS else {}
        bound = self.client.read("DescribeTargets", {"LoadBalancerId": balancer.id} | only)
        reply = self.client.read("DescribeTargetHealth", {"LoadBalancerIds": [balancer.id]} | only)
        listeners = []
        for ref in refs:
            if ref.id not in described:
                raise listener_gone(ref)
            targets, health = _by_location([bound], ref), _by_location(items(reply, "LoadBalancers"), ref)
            listeners.append(self._listener(ref, described[ref.id], targets, health, links))
        neighbours = {one.ref.port: one for one in listeners if one.ref.port in wanted_ports}
        return [replace(one, neighbours=_wanted_by(one, neighbours)) for one in listeners if one.ref.port in own_ports]

    def _read_wanted(self, refs: list[ListenerRef]) -> Live:
        """Read the listeners. One that is yet to be created gets its neighbours and the account's quotas too."""
        live = super()._read_wanted(refs)
        for listener in live.values():
            ports = listener.ref.wanted.neighbours
            if not listener.exists:
                listener.limits = self._limits
            if ports and not listener.exists:
                others = [ref for ref in self._listeners(listener.ref.balancer) if ref.port in ports]
                listener.neighbours = {one.ref.port: one for one in self._read(others)} if others else {}
        return live

    def _listener(
        self, ref: ListenerRef, wire: Wire, targets: dict[str, Wire], health: dict[str, Wire], links: RedirectIndex
    ) -> Listener:
        """Decode a listener from its description and from its rules' targets and health, by rule id."""
        rules = {rule["LocationId"]: rule for rule in items(wire, "Rules")}
        with_backends = {location for location, rule in rules.items() if takes_backends(rule)}
        if not with_backends <= targets.keys() <= rules.keys():
            raise ReadsDisagreeError("DescribeTargets", "DescribeListeners")
        listener = Listener(ref, limits=self._limits, facts={"sni": bool(wire.get("SniSwitch"))}, wire=wire)
        if "H2cSwitch" in items(wire, "AttrFlags"):
            listener.facts["h2c"] = True
        listener.tls = {domain: decode_tls(bound) for domain, bound in certificate_objects(wire).items()}
        for location, rule in rules.items():
            listener.add(
                decode_rule(rule, targets.get(location, {}), health.get(location, {}), links.redirect_of(rule))
            )
        _add_client_cas(listener)
        listener.sources_elsewhere = links.into(ref.port)
        listener.stopped = why_stopped(ref.balancer, wire, listener.every_rule(), health)
        if listener.stopped:
            for idle in listener.every_rule():
                idle.backends = {address: one._replace(health=STOPPED) for address, one in idle.backends.items()}
        return listener

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        reply = self.client.read("DescribeTaskStatus", {"TaskId": task_id})
        return self._cloud_task_state(reply.get("Status")), str(reply.get("Message") or "")

    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        spellings = {key.domain: rule.wire.domain for key, rule in listener.rules.items()}
        further = further_names(listener)
        for live in listener.rules.values():
            spellings = dict(zip(live.other_domains, live.wire.other_domains, strict=True)) | spellings
        entries = []
        for rule in rules:
            names = [spellings.get(name, name) for name in (rule.key.domain, *further.get(rule.key.domain, ()))]
            entry: Wire = {"Domains": names} if len(names) > 1 else {"Domain": names[0]}
            entry["Url"] = rule.key.url
            entry |= encode_rule(rule, _is_https(listener) or "h2c" in listener.facts)
            if is_parked_domain(rule.key.domain) and "health_domain" in rule.settings:
                # Even with the check off, or the service would fill in the parked name.
                entry["HealthCheck"]["HttpCheckDomain"] = rule.settings["health_domain"]
            if rule.key.domain not in spellings:
                # Beside other domains, the default flag moves only once this one serves.
                shared = CLB.per_domain(rule.settings) | ({"default_domain": False} if spellings else {})
                if rule.tls:
                    shared.pop("certificate_id", None)
                    # A CA that is stated is demanded, however leniently other domains verify their clients.
                    alike = self.listener_api.tls_params(listener, rule.key.domain, rule.tls)
                    entry |= encode_tls(rule.tls, {}) if (rule.facts or {}).get("own_client_ca") else alike
                entry |= encode_domain(shared, _is_https(listener), {})
            entries.append(entry)
        return Call("CreateRule", id_params(listener) | {"Rules": entries})

    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        [(live, new)] = pairs
        at = id_params(listener, live) | ({"Url": new.key.url} if new.key != live.key else {})
        preserved: PreservedFields = live.wire or PreservedFields({}, {}, {}, live.key.domain)
        whole = at | encode_update(live, new, _is_https(listener), preserved)
        documented = at | encode_update(live, new, _is_https(listener), preserved.documented())
        if keeps_doubtful_check(live, new):
            documented.pop("HealthCheck", None)
        return Call("ModifyRule", whole, fallback_params=documented)

    def modify_domain(self, listener: Listener, rule: Rule, shared: Settings) -> list[Call]:
        preserved = rule.wire or PreservedFields({}, {}, {}, rule.key.domain)
        wire = encode_domain(shared, _is_https(listener), preserved.certificate)
        return (
            [Call("ModifyDomainAttributes", id_params(listener) | {"Domain": preserved.domain} | wire)] if wire else []
        )

    def rename_domain(self, listener: Listener, rule: Rule, name: str, shared: Settings, tls: Tls | None) -> Call:
        preserved = rule.wire or PreservedFields({}, {}, {}, rule.key.domain)
        if tls:
            shared = {setting: value for setting, value in shared.items() if setting != "certificate_id"}
        wire = encode_domain(shared, _is_https(listener), preserved.certificate)
        if tls and tls != decode_tls(preserved.certificate):
            wire |= self.listener_api.tls_params(listener, name, tls)
        return Call(
            "ModifyDomainAttributes", id_params(listener) | {"Domain": preserved.domain, "NewDomain": name} | wire
        )

    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        # Always by id, and never by none: without a selector the service may delete far more.
        first, *rest = (rule.ids["location_id"] for rule in rules)
        return Call("DeleteRule", id_params(listener) | {"LocationIds": [first, *rest]})

    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        return self.delete(listener, rules)

    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        return _target_calls("RegisterTargets", listener, rule, {a: backend.weight for a, backend in backends.items()})

    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        return _target_calls("ModifyTargetWeight", listener, rule, weights)

    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        return _target_calls("DeregisterTargets", listener, rule, dict.fromkeys(addresses))


def _add_client_cas(listener: Listener) -> None:
    """Give each rule the client CA of its domain, where domains have their own."""
    is_any_mutual = any(tls.client_ca for tls in listener.tls.values())
    for rule in listener.every_rule():
        if tls := listener.tls.get(rule.key.domain):
            rule.settings["client_ca"] = {"id": tls.client_ca} if tls.client_ca else False
            rule.wire = rule.wire._replace(beside_mutual_tls=is_any_mutual)


def _balancer(item: Wire) -> Balancer:
    # The name comes first: where there is one, the addresses may change.
    addresses = [item.get("LoadBalancerDomain"), *items(item, "LoadBalancerVips"), item.get("AddressIPv6")]
    name = item.get("LoadBalancerName") or ""
    flags = tuple(items(item, "AttributeFlags"))
    # Older clusters put their mark into a tag's value.
    of_tke = tuple(
        tag["TagKey"]
        for tag in items(item, "Tags")
        if tag.get("TagKey") in _TKE_TAGS or tag.get("TagValue") == "tke-lb-serviceId"
    )
    return Balancer(item["LoadBalancerId"], name, flags, tuple(dict.fromkeys(filter(None, addresses))), of_tke)


def _ref(balancer: Balancer, item: Wire) -> ListenerRef:
    name = item.get("ListenerName") or ""
    return ListenerRef(balancer, item["ListenerId"], name, int(item["Port"]), item["Protocol"].lower())


def _wanted_by(listener: Listener, others: dict[int, Listener]) -> dict[int, Listener]:
    return {port: others[port] for port in listener.ref.wanted.neighbours - {listener.ref.port} if port in others}


def _is_https(listener: Listener) -> bool:
    return listener.ref.protocol == "https"


def _by_location(balancers: list[Wire], ref: ListenerRef) -> dict[str, Wire]:
    """Return one listener's rules in a reply, by their id."""
    listeners = (one for balancer in balancers for one in items(balancer, "Listeners") if one["ListenerId"] == ref.id)
    return {rule["LocationId"]: rule for listener in listeners for rule in items(listener, "Rules")}


def _target_calls(action: str, listener: Listener, rule: Rule, weights: Mapping[Address, int | None]) -> list[Call]:
    return [Call(action, id_params(listener, rule) | {"Targets": encode_targets(weights)})]
