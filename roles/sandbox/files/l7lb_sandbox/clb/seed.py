# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Loading, editing and dumping the balancers of CLB."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..inputs import SandboxError, mapping, texts, typed
from ..plugin import Context
from ..seeds import BalancerSeed, ListenerSeed, named_listeners, require_unique
from ..wire import Fields
from .bindings import ids_in, seeded_certificate
from .model import Balancer, Link, Listener
from .rule_format import SeededRule, dump_rule, parse_rule

# What only a seed or an edit sets, each with the value that it has unless it is given.
UNSET: Fields = {
    "stopped": False,
    "h2c": False,
    "keepalive": False,
    "snat": False,
    "compression_mode": "transparent",
    "end_port": 0,
}
LISTENER_KEYS = ("sni", *UNSET, "certificates", "client_ca", "client_certificate_optional")
# A listener, its balancer, and the seed of its new contents.
Refill = tuple[Balancer, Listener, ListenerSeed]


def load(context: Context, seeds: Sequence[BalancerSeed]) -> dict[str, Balancer]:
    require_unique([seed.id for seed in seeds if seed.id], "the load balancer id")
    balancers = {}
    refills = []
    for seed in seeds:
        mapping(seed.others, seed.where, ("provider", "id", "name", "listeners", "addresses", "tags"))
        require_unique([item.id for item in seed.listeners if item.id], f"{seed.where}: the listener id")
        balancer_id = seed.id or context.ids.new("lb", readable=True)
        balancer = balancers[balancer_id] = Balancer(balancer_id, balancer_id if seed.name is None else seed.name)
        balancer.addresses = texts(seed.others.get("addresses", []), f"{seed.where}.addresses")
        tags = seed.others.get("tags", {})
        if not isinstance(tags, dict) or not all(isinstance(part, str) for tag in tags.items() for part in tag):
            raise SandboxError(f"{seed.where}.tags must be a mapping of texts.")
        balancer.tags = dict(tags)
        for item in seed.listeners:
            listener_id, name, port, protocol = item.identity(context.ids, "lbl")
            balancer.listeners[listener_id] = Listener(listener_id, name, port, protocol)
            refills.append((balancer, balancer.listeners[listener_id], item))
    _prepare(context, refills)()
    return balancers


def prepare_edit(context: Context, balancers: dict[str, Balancer], seeds: Sequence[BalancerSeed]) -> Callable[[], None]:
    return _prepare(context, list(named_listeners(balancers.values(), seeds)))


def dump(context: Context, balancer: Balancer) -> Fields:
    listeners = [
        {
            "id": listener.id,
            "name": listener.name,
            "port": listener.port,
            "protocol": listener.protocol,
            "sni": listener.sni,
            **{name: getattr(listener, name) for name, unset in UNSET.items() if getattr(listener, name) != unset},
            **_dump_certificate(listener.certificate),
            "rules": [dump_rule(balancer, listener, rule, context.health) for rule in listener.rules.values()],
        }
        for listener in balancer.listeners.values()
    ]
    addresses = {"addresses": list(balancer.addresses)} if balancer.addresses else {}
    tags = {"tags": dict(balancer.tags)} if balancer.tags else {}
    return {"provider": "clb", "id": balancer.id, "name": balancer.name, **addresses, **tags, "listeners": listeners}


def _dump_certificate(certificate: Fields) -> Fields:
    shown = {
        "certificates": ids_in(certificate),
        "client_ca": certificate.get("CertCaId"),
        "client_certificate_optional": certificate.get("SSLVerifyClient") == "OPTIONAL",
    }
    return {name: value for name, value in shown.items() if value}


def _certificate(live: Listener, given: Fields, sni: bool, where: str) -> Fields:
    if sni or live.protocol != "https":
        if given.get("certificates") or given.get("client_ca"):
            raise SandboxError(f"{where}: only an HTTPS listener without SNI has certificates. With SNI, rules do")
        return {}
    certificate = seeded_certificate(given, "certificates", live.certificate, where)
    if "client_certificate_optional" in given and "CertCaId" in certificate:
        optional = typed(given["client_certificate_optional"], bool, f"{where}.client_certificate_optional")
        certificate["SSLVerifyClient"] = "OPTIONAL" if optional else "ON"
    return certificate


def _prepare(context: Context, refills: list[Refill]) -> Callable[[], None]:
    """Build the new contents aside, so that a bad seed changes nothing."""
    parsed = [(balancer, live, seed, _rules(context, live, seed)) for balancer, live, seed in refills]
    # Only now are all the seed's own ids reserved.
    drafts = {(balancer.id, live.id): _draft(context, live, seed, rules) for balancer, live, seed, rules in parsed}
    for balancer, _live, _seed, rules in parsed:
        listeners = [drafts.get((balancer.id, one.id), one) for one in balancer.listeners.values()]
        for seeded in rules:
            _link(seeded, listeners)

    def carry_out() -> None:
        # In place, because running tasks hold the listeners.
        for balancer, live, _seed in refills:
            vars(live).update(vars(drafts[balancer.id, live.id]))

    return carry_out


def _rules(context: Context, listener: Listener, seed: ListenerSeed) -> list[SeededRule]:
    if seed.rules and listener.protocol == "tcp":
        raise SandboxError(f"{seed.where}: a tcp listener has no rules")
    seeded = [parse_rule(item) for item in seed.rules]
    rules = [item.rule for item in seeded]
    require_unique([f"{name} {rule.url}" for rule in rules for name in rule.names], f"{seed.where}: the rule")
    require_unique([rule.id for rule in rules if rule.id], f"{seed.where}: the location id")
    if len({item.rule.domain for item in seeded if item.is_default}) > 1:
        raise SandboxError(f"{seed.where} has more than one default domain")
    for rule in rules:
        context.ids.reserve(rule.id)
    return seeded


def _draft(context: Context, live: Listener, seed: ListenerSeed, rules: list[SeededRule]) -> Listener:
    others = mapping(seed.others, seed.where, ("id", "name", "port", "protocol", "rules", *LISTENER_KEYS))
    has_own = any(item.domain.certificate_id for item in rules)
    usual_sni = (live.sni or has_own) and not others.get("certificates")
    sni = typed(others.get("sni", usual_sni), bool, f"{seed.where}.sni") and live.protocol == "https"
    draft = replace(live, sni=sni, rules={}, domains={}, default_domain=None)
    for name, unset in UNSET.items():
        setattr(draft, name, typed(others.get(name, getattr(live, name)), type(unset), f"{seed.where}.{name}"))
    draft.certificate = _certificate(live, others, sni, seed.where)
    former = {(rule.domain, rule.url): rule for rule in live.rules.values()}
    claimed = {seeded.rule.id for seeded in rules}
    now = context.clock()
    for seeded in rules:
        rule = seeded.rule
        before = former.get((rule.domain, rule.url))
        rule.id = rule.id or (before.id if before and before.id not in claimed else context.ids.new("loc"))
        for key, target in rule.targets.items():
            target.bound_at = before.targets[key].bound_at if before and key in before.targets else now
        # What any rule turns on holds for its whole domain.
        vars(draft.add(rule)).update({name: value for name, value in vars(seeded.domain).items() if value})
        if seeded.is_default:
            draft.default_domain = rule.domain
    return draft


def _link(seeded: SeededRule, listeners: list[Listener]) -> None:
    if seeded.redirect is None:
        return
    port, domain, url = (seeded.redirect[name] for name in ("listener", "domain", "url"))
    for listener in listeners:
        if listener.port == port and (target := listener.find(domain, url)):
            seeded.rule.redirect = Link(listener.id, target.id, seeded.redirect["code"], seeded.redirect["keep_path"])
            return
    raise SandboxError(f"{seeded.where}: there is no rule {domain} {url} on port {port} to redirect to")
