# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB's two APIs differ in names more than in shape. This is the shape, in the spelling of API 3.0."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from ..._apply.steps import Call
from ..._client import clock
from ..._client.errors import CloudError
from ..._model import rules as model
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address, Backend, Backends, Key, Rule
from ..replies import PAGE_SIZE, Wire, items, pages
from ..tencent.adapter import Field, TencentAdapter, decode, encode, switch, unmodelled
from ..tencent.dialect import normalise_domain
from .dialect import BMLB

SERVER, VIRTUAL_MACHINE = 0, 1

_FIELDS = (
    Field("balance_mode", "BalanceMode", str.lower, str),
    Field("session_expire", "SessionExpire"),
    Field("health_check", "HealthSwitch", switch),
    Field("health_interval", "IntervalTime"),
    Field("healthy_threshold", "HealthNum"),
    Field("unhealthy_threshold", "UnhealthNum"),
    Field("health_path", "HttpCheckPath", str, str),
    Field("health_domain", "HttpCheckDomain", normalise_domain, str),
)
_READ_ONLY = ("LocationId", "Url", "Status", "AddTimestamp")
_STATUSES = dict(enumerate((model.CREATING, model.RUNNING, model.CREATE_FAILED, model.DELETING, model.DELETE_FAILED)))
_HEALTH = {"Alive": model.HEALTHY, "Dead": model.UNHEALTHY}
_SECONDS_TO_AGREE = 3


@dataclass(frozen=True)
class Vocabulary:
    """The actions and names that are not the same in both APIs."""

    balancers: str
    listeners: str
    listener_info: str
    rules: str
    create: str
    modify: str
    delete: str
    delete_domains: str
    reweight: str
    with_backends: str
    written_rules: str
    locations: str
    backends: str
    backend_port: str
    codes: Field


class BmlbAdapter(TencentAdapter):
    dialect = BMLB
    words: Vocabulary

    @abstractmethod
    def _name(self, name: str) -> str:
        """A name as this API capitalises it."""

    @abstractmethod
    def _binding(self, at: Wire, bind_type: int, backends: list[tuple[Address, int | None]]) -> Call:
        """Bind backends of one type with their weights, or unbind them if they have none."""

    def _params(self, **params: Any) -> Wire:
        return {self._name(name): value for name, value in params.items()}

    @cached_property
    def _fields(self) -> list[Field]:
        fields = {field.setting: field._replace(name=self._name(field.name)) for field in (*_FIELDS, self.words.codes)}
        return [fields[name] for name in BMLB.setting]

    @cached_property
    def _known(self) -> frozenset[str]:
        return frozenset([*map(self._name, _READ_ONLY), *(field.name for field in self._fields)])

    def _describe_balancers(self, **filters: Any) -> list[Balancer]:
        def fetch(offset: int) -> tuple[list[Wire], Any]:
            reply = self.client.read(self.words.balancers, self._params(**filters, Offset=offset, Limit=PAGE_SIZE))
            return items(reply, self._name("LoadBalancerSet")), reply.get(self._name("TotalCount"))

        id_name = self._name("LoadBalancerId")
        return [Balancer(item[id_name], item.get(self._name("LoadBalancerName"), "")) for item in pages(fetch, id_name)]

    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        name = self._name
        reply = self.client.read(self.words.listeners, self._params(LoadBalancerId=balancer.id))
        return [
            ListenerRef(
                balancer,
                item[name("ListenerId")],
                item.get(name("ListenerName")) or "",
                int(item[name("LoadBalancerPort")]),
                str(item.get(name("Protocol"))).lower(),
            )
            for item in items(reply, name("ListenerSet"))
        ]

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        # Settings and backends come from two calls, and another writer may slip in between them.
        for _attempt in clock.attempts(min(_SECONDS_TO_AGREE, self.client.wait_timeout)):
            details = self._details(refs[0].balancer)
            listeners = [self._listener(ref, details.get(ref.id, {})) for ref in refs]
            if all(_agree(listener, details.get(listener.ref.id, {})) for listener in listeners):
                return listeners
        how = f"does not list the same rules as {self.words.listener_info}, so their backends are not known"
        raise CloudError(self.words.rules, self.client.transport.garbled(how))

    def _details(self, balancer: Balancer) -> dict[str, dict[str, Wire]]:
        """Each listener's paths with their backends, by id."""
        name = self._name
        params = self._params(LoadBalancerId=balancer.id) | {self.words.with_backends: 1}
        location_id = name("LocationId")
        return {
            listener[name("ListenerId")]: {
                location[location_id]: location
                for domain in items(listener, name("RuleSet"))
                for location in items(domain, self.words.locations)
            }
            for listener in items(self.client.read(self.words.listener_info, params), name("ListenerSet"))
        }

    def _listener(self, ref: ListenerRef, details: dict[str, Wire]) -> Listener:
        name = self._name
        # For each domain, its ids and how the service spells it.
        listener = Listener(ref, wire={})
        location_id, url, status = name("LocationId"), name("Url"), name("Status")
        for domain in items(self.client.read(self.words.rules, self._at(listener)), name("RuleSet")):
            spelling, domain_id = domain[name("Domain")], domain[name("DomainId")]
            host = normalise_domain(spelling)
            listener.wire.setdefault(host, {})[domain_id] = spelling
            for location in items(domain, self.words.locations):
                detail = details.get(location[location_id], {})
                settings = decode(self._fields, self._reconciled(location, detail))
                extra = unmodelled(location, self._known)
                rule = Rule(
                    Key(host, BMLB.normalise_url(location[url])),
                    settings,
                    self._backends(detail, settings.get("health_check", False)),
                    {"domain_id": domain_id, "location_id": location[location_id]},
                    _STATUSES.get(int(location.get(status, 1)), model.RUNNING),
                    tuple(extra),
                    wire=extra,
                )
                listener.add(rule)
        listener.empty_domains = set(listener.wire) - {key.domain for key in listener.rules}
        return listener

    def _reconciled(self, location: Wire, _detail: Wire) -> Wire:
        """A path's settings, given what the two reads say of it."""
        return location

    @cached_property
    def _backend_names(self) -> tuple[str, ...]:
        return (*map(self._name, ("InstanceId", "LanIp", "BindType", "Weight", "Status")), self.words.backend_port)

    def _backends(self, detail: Wire, checked: bool) -> Backends:
        instance_id, lan_ip, bind_type, weight, status, port = self._backend_names
        backends = {}
        for item in items(detail, self.words.backends):
            ip = item.get(lan_ip) or ""
            host = item.get(instance_id) or ip
            # A virtual machine reads back with its address in either field, and not always with its type.
            by_ip = "." in host or ":" in host
            health = _HEALTH.get(item.get(status), model.UNKNOWN) if checked else model.UNCHECKED
            wire = VIRTUAL_MACHINE if by_ip else int(item.get(bind_type) or SERVER)
            address = Address(host, int(item[port]), "ip" if by_ip else "instance_id")
            backends[address] = Backend(int(item[weight]), health, ip=ip, wire=wire)
        return backends

    def _at(self, listener: Listener, rule: Rule | None = None) -> Wire:
        at = self._params(LoadBalancerId=listener.ref.balancer.id, ListenerId=listener.ref.id)
        return at | self._ids(rule) if rule else at

    def _ids(self, rule: Rule) -> Wire:
        return self._params(DomainId=rule.ids["domain_id"], LocationId=rule.ids["location_id"])

    def _settings(self, rule: Rule) -> Wire:
        return encode(self._fields, BMLB.valid_settings(rule))

    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        entries = []
        for rule in rules:
            spelling = next(iter(listener.wire.get(rule.key.domain, {}).values()), rule.key.domain)
            entries.append(self._params(Domain=spelling, Url=rule.key.url) | self._settings(rule))
        return Call(self.words.create, self._at(listener) | {self.words.written_rules: entries})

    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        # The service may reset what is left out, and may take an unchanged url for a duplicate.
        plain = [
            self._ids(live) | self._settings(new) | (self._params(Url=new.key.url) if new.key != live.key else {})
            for live, new in pairs
        ]
        whole = [(live.wire or {}) | entry for (live, _new), entry in zip(pairs, plain, strict=True)]
        at, name = self._at(listener), self.words.written_rules
        return Call(self.words.modify, at | {name: whole}, fallback_params=at | {name: plain})

    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        domain_id = rules[0].ids["domain_id"]
        ids = [rule.ids["location_id"] for rule in rules if rule.ids["domain_id"] == domain_id]
        return Call(self.words.delete, self._at(listener) | self._params(DomainId=domain_id, LocationIds=ids))

    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        return Call(
            self.words.delete_domains, self._at(listener) | self._params(DomainIds=sorted(listener.wire[domain]))
        )

    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        return self._by_type(listener, rule, {address: backend.weight for address, backend in backends.items()})

    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        return self._by_type(listener, rule, dict.fromkeys(addresses))

    def _by_type(self, listener: Listener, rule: Rule, weights: Mapping[Address, int | None]) -> list[Call]:
        def type_of(entry: tuple[Address, int | None]) -> int:
            return bind_type_of(rule, entry[0])

        groups = groupby(sorted(weights.items(), key=type_of), type_of)
        return [self._binding(self._at(listener, rule), bind_type, list(group)) for bind_type, group in groups]

    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        return [
            Call(self.words.reweight, self._at(listener, rule) | self._reweighted(rule, address, weight))
            for address, weight in weights.items()
        ]

    def _reweighted(self, _rule: Rule, address: Address, weight: int) -> Wire:
        return self._params(InstanceId=address.host, Port=address.port, Weight=weight)


def bind_type_of(rule: Rule, address: Address) -> int:
    if address in rule.backends:
        return int(rule.backends[address].wire or SERVER)
    return VIRTUAL_MACHINE if address.option == "ip" else SERVER


def _agree(listener: Listener, details: dict[str, Wire]) -> bool:
    statuses = {rule.ids["location_id"]: rule.status for rule in listener.every_rule()}
    return details.keys() <= statuses.keys() and all(
        location in details for location, status in statuses.items() if status == model.RUNNING
    )
