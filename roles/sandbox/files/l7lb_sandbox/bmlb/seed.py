# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Between the state of BMLB and the seed format, which uses the option names of the collection."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..inputs import SandboxError, mapping, texts, typed
from ..plugin import Context
from ..rules_files import RuleSeed
from ..seeds import BalancerSeed, ListenerSeed, named_listeners, require_unique, take_text
from ..tencent.codes import classes_of
from ..tencent.rule_seeds import BackendSeed, parse_backends, parse_setting, rule_fields
from ..wire import Fields
from .model import (
    COLOCATED,
    DEFAULTS,
    HTTP2,
    RUNNING,
    SERVER,
    SPDY,
    VM_IP,
    Backend,
    Balancer,
    Listener,
    Rule,
    upper_first,
)

OPTIONS = {
    "balance_mode": "BalanceMode",
    "session_expire": "SessionExpire",
    "health_check": "HealthSwitch",
    "health_interval": "IntervalTime",
    "healthy_threshold": "HealthNum",
    "unhealthy_threshold": "UnhealthNum",
    "health_codes": "HttpCode",
    "health_path": "HttpCheckPath",
    "health_domain": "HttpCheckDomain",
}
RULE_KEYS = {*OPTIONS, "domain", "url", "backends", "domain_id", "location_id", "status", "extra"}
# A listener's own keys, each with the value that it has unless it is given.
LISTENER_DEFAULTS: Fields = {
    "certificates": [],
    "client_ca": "",
    "http2": False,
    "spdy": False,
    "bandwidth": 0,
    "status": RUNNING,
}


@dataclass
class _Contents:
    """A listener's part of a seed, checked but not yet stored."""

    rules: list[tuple[Rule, str | None]]  # each with its domain's id; ids that the seed omits are still empty
    empty_domains: list[str]
    own: Fields  # those of the listener's own keys that are given


def load(context: Context, seeds: Sequence[BalancerSeed]) -> dict[str, Balancer]:
    require_unique([seed.id for seed in seeds if seed.id], "the load balancer id")
    balancers = {}
    filling = []
    for seed in seeds:
        mapping(seed.others, seed.where, ("provider", "id", "name", "addresses", "listeners"))
        require_unique([item.id for item in seed.listeners if item.id], f"{seed.where}: the listener id")
        balancer_id = seed.id or context.ids.new("lb", readable=True)
        balancer = balancers[balancer_id] = Balancer(balancer_id, balancer_id if seed.name is None else seed.name)
        if "addresses" in seed.others:
            balancer.addresses = texts(seed.others["addresses"], f"{seed.where}.addresses")
        for item in seed.listeners:
            listener = Listener(*item.identity(context.ids, "lbl"))
            balancer.listeners[listener.id] = listener
            filling.append((listener, _contents(context, item)))
    # Only now are all the seed's own ids reserved.
    for listener, contents in filling:
        _fill(context, listener, contents)
    return balancers


def prepare_edit(context: Context, balancers: dict[str, Balancer], seeds: Sequence[BalancerSeed]) -> Callable[[], None]:
    named = named_listeners(balancers.values(), seeds)
    filling = [(listener, _contents(context, item)) for _balancer, listener, item in named]

    def carry_out() -> None:
        for listener, contents in filling:
            _fill(context, listener, contents)

    return carry_out


def dump(context: Context, balancer: Balancer) -> Fields:
    listeners = [
        {
            "id": listener.id,
            "name": listener.name,
            "port": listener.port,
            "protocol": listener.protocol,
            **{name: value for name, value in _own_keys(listener).items() if value != LISTENER_DEFAULTS[name]},
            "rules": [_dump_rule(context, listener, rule) for rule in listener.rules.values()],
            "empty_domains": [name for name, domain in listener.domains.items() if not domain.rules],
        }
        for listener in balancer.listeners.values()
    ]
    addresses = {} if balancer.addresses is None else {"addresses": list(balancer.addresses)}
    return {"provider": "bmlb", "id": balancer.id, "name": balancer.name, **addresses, "listeners": listeners}


def _own_keys(listener: Listener) -> Fields:
    return {
        "certificates": [listener.certificate] if listener.certificate else [],
        "client_ca": listener.client_ca if listener.mutual else "",
        "http2": bool(listener.forward_protocol & HTTP2),
        "spdy": bool(listener.forward_protocol & SPDY),
        "bandwidth": listener.bandwidth,
        "status": listener.status,
    }


def _set_own_keys(listener: Listener, given: Fields) -> None:
    """An edit keeps what it does not name."""
    own = _own_keys(listener) | given
    listener.certificate = next(iter(own["certificates"]), "")
    listener.client_ca, listener.mutual = own["client_ca"], bool(own["client_ca"])
    listener.forward_protocol = HTTP2 * own["http2"] + SPDY * own["spdy"]
    listener.bandwidth, listener.status = own["bandwidth"], own["status"]


def _fill(context: Context, listener: Listener, contents: _Contents) -> None:
    _set_own_keys(listener, contents.own)
    former = {(rule.domain, rule.url): rule for rule in listener.rules.values()}
    domain_ids = {name: domain.id for name, domain in listener.domains.items()}
    claimed = {rule.id for rule, _domain_id in contents.rules}
    listener.domains, listener.rules = {}, {}
    now = context.clock()
    for rule, domain_id in contents.rules:
        before = former.get((rule.domain, rule.url))
        rule.id = rule.id or (before.id if before and before.id not in claimed else context.ids.new("loc"))
        for key, backend in rule.backends.items():
            backend.bound_at = before.backends[key].bound_at if before and key in before.backends else now
        # An edited export may carry the id of another domain.
        if rule.domain not in domain_ids and domain_id and domain_id not in domain_ids.values():
            domain_ids[rule.domain] = domain_id
        listener.add(rule, context.ids, domain_ids.get(rule.domain))
    for name in contents.empty_domains:
        listener.ensure_domain(name, context.ids, domain_ids.get(name))


def _contents(context: Context, seed: ListenerSeed) -> _Contents:
    others = mapping(
        seed.others, seed.where, ("id", "name", "port", "protocol", "rules", "empty_domains", *LISTENER_DEFAULTS)
    )
    empty_domains = texts(others.pop("empty_domains", []), f"{seed.where}.empty_domains")
    own = {name: typed(value, type(LISTENER_DEFAULTS[name]), f"{seed.where}.{name}") for name, value in others.items()}
    if len(texts(own.get("certificates", []), f"{seed.where}.certificates")) > 1:
        raise SandboxError(f"{seed.where}.certificates has several, and a listener of BMLB takes one")
    rules = [_rule(item) for item in seed.rules]
    require_unique([f"{rule.domain} {rule.url}" for rule, _domain_id in rules], f"{seed.where}: the rule")
    require_unique([rule.id for rule, _domain_id in rules if rule.id], f"{seed.where}: the location id")
    for rule, domain_id in rules:
        context.ids.reserve(rule.id)
        context.ids.reserve(domain_id)
    return _Contents(rules, empty_domains, own)


def _rule(seed: RuleSeed) -> tuple[Rule, str | None]:
    where = seed.where
    given = rule_fields(seed, RULE_KEYS)
    settings = {
        wire: parse_setting(wire, given[name], DEFAULTS[wire], f"{where}.{name}")
        for name, wire in OPTIONS.items()
        if name in given
    }
    backends = [
        Backend(_bind_type(item), item.host, item.port, item.weight)
        for item in parse_backends(given, where, ["colocated"])
    ]
    rule = Rule(
        take_text(given, "location_id", where) or "",
        typed(given["domain"], str, f"{where}.domain"),
        typed(given["url"], str, f"{where}.url"),
        {**DEFAULTS, **settings},
        typed(given.get("status", RUNNING), int, f"{where}.status"),
        {upper_first(name): copy.deepcopy(value) for name, value in _extra(given, where).items()},
        {backend.key: backend for backend in backends},
    )
    return rule, take_text(given, "domain_id", where)


def _bind_type(backend: BackendSeed) -> int:
    if backend.is_ip:
        return VM_IP
    return COLOCATED if backend.colocated else SERVER


def _extra(given: Fields, where: str) -> Fields:
    return mapping(given.get("extra", {}), f"{where}.extra")


def _dump_rule(context: Context, listener: Listener, rule: Rule) -> Fields:
    return {
        "domain": rule.domain,
        "url": rule.url,
        **{name: rule.settings[wire] for name, wire in OPTIONS.items()},
        "health_check": bool(rule.settings["HealthSwitch"]),
        "health_codes": [f"{number}xx" for number in classes_of(rule.settings["HttpCode"])],
        "backends": [
            {
                "ip" if backend.bind_type == VM_IP else "instance_id": backend.host,
                "port": backend.port,
                "weight": backend.weight,
                **({"colocated": True} if backend.bind_type == COLOCATED else {}),
                "health": rule.health_of(backend, context.health),
            }
            for backend in rule.backends.values()
        ],
        "domain_id": listener.domains[rule.domain].id,
        "location_id": rule.id,
        "status": rule.status,
        "extra": copy.deepcopy(rule.extra) if rule.extra else {},
    }
