# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes BMLB's rules. Its two APIs differ mostly in names, and this file uses those of API 3.0."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..._apply.adapter import ReadsDisagreeError
from ..._apply.steps import Call
from ..._http.client import ApiResponse, Client
from ..._http.errors import CloudError
from ..._model import rules as model
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Address, Backend, Backends, Key, Rule
from ..replies import Wire, items, read_pages
from ..tencent.adapter import Field, TencentAdapter, decode, decode_flag, encode, unmodelled_fields
from ..tencent.dialect import normalise_domain
from .dialect import BMLB
from .listener_api import BmlbListenerApi

SERVER, VIRTUAL_MACHINE, COLOCATED = 0, 1, 2

_FIELDS = (
    Field("balance_mode", "BalanceMode", str.lower, str),
    Field("session_expire", "SessionExpire"),
    Field("health_check", "HealthSwitch", decode_flag),
    Field("health_interval", "IntervalTime"),
    Field("healthy_threshold", "HealthNum"),
    Field("unhealthy_threshold", "UnhealthNum"),
    Field("health_path", "HttpCheckPath", str, str),
    Field("health_domain", "HttpCheckDomain", normalise_domain, str),
)
_READ_ONLY = ("LocationId", "Url", "Status", "AddTimestamp")
_STATUSES = dict(enumerate((model.CREATING, model.RUNNING, model.CREATE_FAILED, model.DELETING, model.DELETE_FAILED)))
_HEALTH = {"Alive": model.HEALTHY, "Dead": model.UNHEALTHY}
# A narrow read takes a call for each domain, so it pays only for a few domains of a big listener.
_MAX_RULES_READ_WHOLE = 200
_MAX_DOMAINS_SEARCHED = 3


@dataclass(frozen=True)
class ApiNames:
    """The actions and names that are not the same in both APIs."""

    balancers: str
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
    """Reads BMLB's rules, and builds the calls that change them. A subclass supplies the names of one API."""

    dialect = BMLB
    names: ApiNames
    listener_api: BmlbListenerApi
    listener_api_class: type[BmlbListenerApi]

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self.listener_api = self.listener_api_class(client, self.subject)

    @abstractmethod
    def spell(self, name: str) -> str:
        """Return a name as this API capitalises it."""

    @abstractmethod
    def _binding_call(self, at: Wire, bind_type: int, backends: list[tuple[Address, int | None]]) -> Call:
        """Build the call that binds backends of one type with their weights, or unbinds them if they have none."""

    def _params(self, **params: Any) -> Wire:
        """Return parameters under this API's spelling of their names."""
        return {self.spell(name): value for name, value in params.items()}

    @cached_property
    def _fields(self) -> list[Field]:
        fields = {field.setting: field._replace(name=self.spell(field.name)) for field in (*_FIELDS, self.names.codes)}
        return [fields[name] for name in BMLB.setting]

    @cached_property
    def _known(self) -> frozenset[str]:
        """Return the fields of a path that the collection understands."""
        return frozenset([*map(self.spell, _READ_ONLY), *(field.name for field in self._fields)])

    def _describe_balancers(self, **filters: Any) -> list[Balancer]:
        spell, params = self.spell, self._params(**filters)
        id_name = spell("LoadBalancerId")
        found = read_pages(self.client, self.names.balancers, params, spell("LoadBalancerSet"), id_name, spell)
        return [self._balancer(item) for item in found]

    def _balancer(self, item: Wire) -> Balancer:
        spell = self.spell
        # A balancer with no address has the list [""].
        addresses = [*items(item, spell("LoadBalancerVips")), *items(item, spell("LoadBalancerVipv6s"))]
        name, wire = item.get(spell("LoadBalancerName"), ""), {"PayMode": item.get(spell("PayMode"))}
        return Balancer(item[spell("LoadBalancerId")], name, wire, tuple(filter(None, addresses)))

    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        return self.listener_api.refs(balancer)

    def _write(self, call: Call) -> ApiResponse:
        answer = super()._write(call)
        self.listener_api.keep_uploaded_id(call, answer.fields)
        return answer

    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        described = self._describe_backends(refs[0].balancer)
        return [self._listener(ref, described.get(ref.id, [])) for ref in refs]

    def read_again(self, listener: Listener, domains: Collection[str]) -> tuple[Listener, bool]:
        wanted = set(domains)
        if len(listener.rules) > _MAX_RULES_READ_WHOLE and 0 < len(wanted) <= _MAX_DOMAINS_SEARCHED:
            with suppress(CloudError, ReadsDisagreeError), self._decoding("the rules"):
                if part := self._read_domains(listener, wanted):
                    return _with_domains(listener, wanted, part), False
        return super().read_again(listener, domains)

    def _read_domains(self, listener: Listener, domains: set[str]) -> Listener | None:
        """Read only these domains of a listener. Return None if only a whole read can tell what became of them."""
        found: dict[str, Wire] = {}
        ids: set[str] = set()
        for domain in sorted(domains):
            spellings = listener.wire.get(domain, {})
            matches = self._search(listener.ref, domain, spellings.values())
            if not spellings and not matches:
                return None
            found |= matches
            ids.update(spellings, matches)
        part = self._listener(listener.ref, list(found.values()), DomainIds=sorted(ids))
        listed = {domain_id for spellings in part.wire.values() for domain_id in spellings}
        # An id that now belongs to another name means that a domain was renamed.
        return part if found.keys() <= listed and part.wire.keys() <= domains else None

    def _search(self, ref: ListenerRef, domain: str, spellings: Collection[str]) -> dict[str, Wire]:
        """Read a domain's entries with their backends, by id. The service's search also gives substring matches."""
        matches = {}
        for text in sorted({domain, *(spelling for spelling in spellings if domain not in spelling)}):
            for entry in self._describe_backends(ref.balancer, SearchKey=text).get(ref.id, []):
                if normalise_domain(entry[self.spell("Domain")]) == domain:
                    matches[entry[self.spell("DomainId")]] = entry
        return matches

    def _describe_backends(self, balancer: Balancer, **filters: Any) -> dict[str, list[Wire]]:
        """Read the domains of each listener, by listener id, with their paths and those paths' backends."""
        spell = self.spell
        params = self._params(LoadBalancerId=balancer.id, **filters) | {self.names.with_backends: 1}
        listeners = items(self.client.read(self.names.listener_info, params), spell("ListenerSet"))
        return {listener[spell("ListenerId")]: items(listener, spell("RuleSet")) for listener in listeners}

    def _listener(self, ref: ListenerRef, with_backends: list[Wire], **filters: Any) -> Listener:
        """Read a listener's rules, and give them the backends of the domains in 'with_backends'."""
        spell = self.spell
        # For each domain, its ids and how the service spells it.
        listener = Listener(ref, wire={})
        location_id, url, status = spell("LocationId"), spell("Url"), spell("Status")
        details = {path[location_id]: path for domain in with_backends for path in items(domain, self.names.locations)}
        reply = self.client.read(self.names.rules, self._id_params(listener) | self._params(**filters))
        for domain in items(reply, spell("RuleSet")):
            spelling, domain_id = domain[spell("Domain")], domain[spell("DomainId")]
            host = normalise_domain(spelling)
            listener.wire.setdefault(host, {})[domain_id] = spelling
            for location in items(domain, self.names.locations):
                detail = details.get(location[location_id], {})
                settings = decode(self._fields, self._merge_reads(location, detail))
                extra = unmodelled_fields(location, self._known)
                key = Key(host, BMLB.normalise_url(location[url]))
                backends = self._backends(detail, settings.get("health_check", False))
                ids = {"domain_id": domain_id, "location_id": location[location_id]}
                state = _STATUSES.get(int(location.get(status, 1)), model.RUNNING)
                listener.add(Rule(key, settings, backends, ids, state, tuple(extra), wire=extra))
        if not _reads_agree(listener, details):
            raise ReadsDisagreeError(self.names.rules, self.names.listener_info)
        listener.empty_domains = set(listener.wire) - {key.domain for key in listener.rules}
        return listener

    def _merge_reads(self, location: Wire, _detail: Wire) -> Wire:
        """Return a path's settings, given what the two reads say of it."""
        return location

    @cached_property
    def _backend_names(self) -> tuple[str, ...]:
        return (*map(self.spell, ("InstanceId", "LanIp", "BindType", "Weight", "Status")), self.names.backend_port)

    def _backends(self, detail: Wire, checked: bool) -> Backends:
        instance_id, lan_ip, bind_type, weight, status, port = self._backend_names
        backends = {}
        for item in items(detail, self.names.backends):
            ip = item.get(lan_ip) or ""
            host = item.get(instance_id) or ip
            # A virtual machine reads back with its address in either field, and not always with its type.
            by_ip = "." in host or ":" in host
            health = _HEALTH.get(item.get(status), model.UNKNOWN) if checked else model.UNCHECKED
            details = {"colocated": True} if not by_ip and int(item.get(bind_type) or SERVER) == COLOCATED else {}
            address = Address(host, int(item[port]), "ip" if by_ip else "instance_id")
            backends[address] = Backend(int(item[weight]), health, ip=ip, details=details)
        return backends

    def _id_params(self, listener: Listener, rule: Rule | None = None) -> Wire:
        """Return the parameters that name a listener, or one of its rules."""
        at = self._params(LoadBalancerId=listener.ref.balancer.id, ListenerId=listener.ref.id)
        return at | self._rule_id_params(rule) if rule else at

    def _rule_id_params(self, rule: Rule) -> Wire:
        return self._params(DomainId=rule.ids["domain_id"], LocationId=rule.ids["location_id"])

    def _settings(self, rule: Rule) -> Wire:
        return encode(self._fields, BMLB.valid_settings(rule))

    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        entries = []
        for rule in rules:
            spelling = next(iter(listener.wire.get(rule.key.domain, {}).values()), rule.key.domain)
            entries.append(self._params(Domain=spelling, Url=rule.key.url) | self._settings(rule))
        return Call(self.names.create, self._id_params(listener) | {self.names.written_rules: entries})

    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        # The service may reset what is left out, and may take an unchanged url for a duplicate.
        plain, whole = [], []
        for live, new in pairs:
            entry = self._rule_id_params(live) | self._settings(new)
            if new.key != live.key:
                entry |= self._params(Url=new.key.url)
            plain.append(entry)
            whole.append((live.wire or {}) | entry)
        at, name = self._id_params(listener), self.names.written_rules
        return Call(self.names.modify, at | {name: whole}, fallback_params=at | {name: plain})

    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        domain_id = rules[0].ids["domain_id"]
        ids = [rule.ids["location_id"] for rule in rules if rule.ids["domain_id"] == domain_id]
        return Call(self.names.delete, self._id_params(listener) | self._params(DomainId=domain_id, LocationIds=ids))

    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        return self.delete_domains(listener, [domain])

    def delete_domains(self, listener: Listener, domains: list[str]) -> Call:
        domain_ids = [domain_id for domain in domains for domain_id in sorted(listener.wire[domain])]
        return Call(self.names.delete_domains, self._id_params(listener) | self._params(DomainIds=domain_ids))

    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        weights = {address: backend.weight for address, backend in backends.items()}
        return self._binding_calls(self._id_params(listener, rule), backends, weights)

    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        return self._binding_calls(self._id_params(listener, rule), rule.backends, dict.fromkeys(addresses))

    def _binding_calls(self, at: Wire, backends: Backends, weights: Mapping[Address, int | None]) -> list[Call]:
        """Build one call for each type of backend, since a call takes only one."""
        by_type: dict[int, list[tuple[Address, int | None]]] = {}
        for address, weight in weights.items():
            by_type.setdefault(bind_type_of(backends, address), []).append((address, weight))
        return [self._binding_call(at, kind, by_type[kind]) for kind in sorted(by_type)]

    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        return [
            Call(self.names.reweight, self._id_params(listener, rule) | self._weight_params(rule, address, weight))
            for address, weight in weights.items()
        ]

    def _weight_params(self, _rule: Rule, address: Address, weight: int) -> Wire:
        return self._params(InstanceId=address.host, Port=address.port, Weight=weight)


def bind_type_of(backends: Backends, address: Address) -> int:
    """Return whether a backend is bound as a server, a virtual machine or a colocated server."""
    if address.option == "ip":
        return VIRTUAL_MACHINE
    return COLOCATED if address in backends and backends[address].details.get("colocated") else SERVER


def _with_domains(listener: Listener, domains: set[str], part: Listener) -> Listener:
    """Return a copy of a listener in which these domains are as in 'part'. It shares the other domains' rules."""
    rules: dict[Key, Rule] = {}
    unplaced = set(domains)
    for key, rule in listener.rules.items():
        if key.domain not in domains:
            rules[key] = rule
        elif key.domain in unplaced:
            # A domain keeps its place, as it would in a whole read.
            unplaced.remove(key.domain)
            rules.update(entry for entry in part.rules.items() if entry[0].domain == key.domain)
    duplicates = {key: same for key, same in listener.duplicates.items() if key.domain not in domains}
    return replace(
        listener,
        rules=rules | part.rules,
        duplicates=duplicates | part.duplicates,
        empty_domains=(listener.empty_domains - domains) | part.empty_domains,
        wire={domain: ids for domain, ids in listener.wire.items() if domain not in domains} | part.wire,
    )


def _reads_agree(listener: Listener, details: dict[str, Wire]) -> bool:
    """Return whether the read of backends has every running rule, and none that the read of rules lacks."""
    statuses = {rule.ids["location_id"]: rule.status for rule in listener.every_rule()}
    running = {location for location, status in statuses.items() if status == model.RUNNING}
    return running <= details.keys() <= statuses.keys()
