# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Between the state of ALB and the seed format: balancers, listeners and their pools."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..inputs import SandboxError, mapping, one_of, texts, typed
from ..plugin import Context
from ..seeds import BalancerSeed, ListenerSeed, named_listeners, require_unique, take_text
from ..wire import Fields
from .listener_format import SEED_KEYS, with_seed
from .model import RESOURCE_TYPES, Balancer, Listener, Rule, Target
from .rule_format import KEYS, dump_rule, entries, parse_rule

BALANCER_KEYS = ("provider", "id", "name", "listeners", "vpc_id", "subnet_id", "addresses")
LISTENER_KEYS = ("id", "name", "port", "protocol", "rules", "targets", *SEED_KEYS)
MEMBER_KINDS: dict[str, type] = {
    **dict.fromkeys(("instance_id", "ip", "resource_type", "subnet_id", "vpc_id", "health"), str),
    **dict.fromkeys(("port", "weight"), int),
    "enabled": bool,
}
# Host, port, and how many entries of the same list had them before: a pool may hold a target twice.
Slot = tuple[str, int, int]
Members = dict[Slot, Fields]


@dataclass
class _Contents:
    """A listener's part of a seed, checked but not yet stored."""

    rules: list[tuple[Rule, Members]]  # the default one first
    targets: Members | None
    revised: Listener  # a copy with the seed's settings and certificates


def load(context: Context, seeds: Sequence[BalancerSeed]) -> dict[str, Balancer]:
    require_unique([seed.id for seed in seeds if seed.id], "the load balancer id")
    require_unique([item.id for seed in seeds for item in seed.listeners if item.id], "the listener id")
    balancers = {}
    filling = []
    for seed in seeds:
        given = mapping(seed.others, seed.where, BALANCER_KEYS)
        balancer_id = seed.id or context.ids.new("alb", readable=True)
        balancer = balancers[balancer_id] = Balancer(
            balancer_id,
            balancer_id if seed.name is None else seed.name,
            take_text(given, "vpc_id", seed.where) or "uvnet-demo",
            take_text(given, "subnet_id", seed.where) or "subnet-demo",
            texts(given.get("addresses", []), f"{seed.where}.addresses"),
        )
        for item in seed.listeners:
            listener = Listener(*item.identity(context.ids, "als"))
            balancer.listeners[listener.id] = listener
            filling.append((balancer, listener, _contents(context, listener, item)))
    # Only now are all the seed's own ids reserved.
    for job in filling:
        _fill(context, *job)
    return balancers


def prepare_edit(context: Context, balancers: dict[str, Balancer], seeds: Sequence[BalancerSeed]) -> Callable[[], None]:
    named = named_listeners(balancers.values(), seeds)
    filling = [(balancer, listener, _contents(context, listener, item)) for balancer, listener, item in named]

    def carry_out() -> None:
        for job in filling:
            _fill(context, *job)

    return carry_out


def dump(context: Context, balancer: Balancer) -> Fields:
    return {
        "provider": "ucloud_alb",
        "id": balancer.id,
        "name": balancer.name,
        "vpc_id": balancer.vpc_id,
        "subnet_id": balancer.subnet_id,
        **({"addresses": list(balancer.addresses)} if balancer.addresses else {}),
        "listeners": [_dump_listener(context, balancer, listener) for listener in balancer.listeners.values()],
    }


def _contents(context: Context, listener: Listener, seed: ListenerSeed) -> _Contents:
    others = mapping(seed.others, seed.where, LISTENER_KEYS)
    rules = []
    for item in seed.rules:
        given = mapping(item.defaults | item.own, item.where, KEYS)
        if item.closed and not given.get("fixed_response"):
            given["fixed_response"] = {"status": 403}
        rule = parse_rule(given, item.where)
        if rule.fixed_response and item.own.get("backends"):
            raise SandboxError(f"{item.where} has both 'backends' and 'fixed_response'")
        context.ids.reserve(rule.id)
        rules.append((rule, {} if rule.fixed_response else _members(given, "backends", item.where)))
    require_unique([rule.id for rule, _backends in rules if rule.id], f"{seed.where}: the rule id")
    require_unique(["_" for rule, _backends in rules if rule.is_default], f"{seed.where}: the default rule")
    default = [pair for pair in rules if pair[0].is_default] or [(Rule("", is_default=True), {})]
    return _Contents(
        default + [pair for pair in rules if not pair[0].is_default],
        _members(others, "targets", seed.where) if "targets" in others else None,
        with_seed(listener, others, seed.where),
    )


def _members(owner: Fields, name: str, where: str) -> Members:
    members = []
    for item, place in entries(owner, name, where):
        given = mapping(item, place, MEMBER_KINDS, ["port"])
        for key, value in given.items():
            typed(value, MEMBER_KINDS[key], f"{place}.{key}")
        if ("ip" in given) == ("instance_id" in given):
            raise SandboxError(f"{place} needs either 'instance_id' or 'ip'")
        one_of(given.get("resource_type", "uhost"), RESOURCE_TYPES, f"{place}.resource_type")
        members.append(given)
    slots = _slots([(one.get("ip", one.get("instance_id", "")), one["port"]) for one in members])
    return dict(zip(slots, members, strict=True))


def _slots(keys: list[tuple[str, int]]) -> list[Slot]:
    seen: Counter[tuple[str, int]] = Counter()
    slots = []
    for key in keys:
        slots.append((*key, seen[key]))
        seen[key] += 1
    return slots


def _fill(context: Context, balancer: Balancer, listener: Listener, contents: _Contents) -> None:
    pool = _pool(context, balancer, listener, contents)
    claimed = {rule.id for rule, _backends in contents.rules}
    former = [rule for rule in listener.rules.values() if rule.id not in claimed]
    for name in ("scheduler", "health_check", "settings", "default_certificate", "extra_certificates"):
        setattr(listener, name, getattr(contents.revised, name))
    listener.targets = {target.id: target for target in pool.values()}
    listener.rules = {}
    for rule, backends in contents.rules:
        same = [
            one.id
            for one in former
            if (one.domain, one.url) == (rule.domain, rule.url) and one.id not in listener.rules
        ]
        rule.id = rule.id or (same[0] if same else context.ids.new("rule"))
        rule.weights = {pool[slot].id: given.get("weight", 1) for slot, given in backends.items()}
        listener.rules[rule.id] = rule


def _pool(context: Context, balancer: Balancer, listener: Listener, contents: _Contents) -> dict[Slot, Target]:
    """Targets that stay keep their ids. An edit drops the unused ones only if it gives `targets`."""
    targets = list(listener.targets.values())
    former = dict(zip(_slots([target.key for target in targets]), targets, strict=True))
    wanted: Members = {slot: {} for slot in (former if contents.targets is None else contents.targets)}
    for rule, backends in contents.rules:
        for slot, given in backends.items():
            # Only the default rule's weights are the pool's.
            shared = {name: value for name, value in given.items() if name != "weight" or rule.is_default}
            wanted.setdefault(slot, {}).update(shared)
    for slot, given in (contents.targets or {}).items():
        wanted[slot].update(given)
    pool = {}
    for slot, given in wanted.items():
        target = former.get(slot)
        if target is None:
            kind = "IP" if "ip" in given else _implied_type(slot[0])
            target = Target(context.ids.new("ars"), kind, slot[0], slot[1], balancer.vpc_id, balancer.subnet_id)
            target.joined_at = context.clock()
        settings: Fields = {name: given[name] for name in ("weight", "enabled", "vpc_id", "subnet_id") if name in given}
        if "resource_type" in given and "ip" not in given:
            settings["resource_type"] = RESOURCE_TYPES[given["resource_type"]]
        pool[slot] = replace(target, **settings)
    return pool


def _implied_type(instance_id: str) -> str:
    return RESOURCE_TYPES.get(instance_id.partition("-")[0], "UHost")


def _dump_listener(context: Context, balancer: Balancer, listener: Listener) -> Fields:
    def backend(name: str, weight: int) -> Fields:
        target = listener.targets[name]
        return {**_dump_member(target), "weight": weight, "health": listener.health_of(target, context.health)}

    return {
        "id": listener.id,
        "name": listener.name,
        "port": listener.port,
        "protocol": listener.protocol,
        "scheduler": listener.scheduler,
        "health_check": listener.health_check,
        **copy.deepcopy(listener.settings),
        **({"certificates": listener.certificates} if listener.certificates else {}),
        "targets": [_dump_member(target) | _unusual(balancer, target) for target in listener.targets.values()],
        "rules": [
            dump_rule(rule, [backend(*pair) for pair in listener.weights_of(rule).items()])
            for rule in listener.rules.values()
        ],
    }


def _dump_member(target: Target) -> Fields:
    name = "ip" if target.resource_type == "IP" else "instance_id"
    return {name: target.host, "port": target.port, "weight": target.weight, "enabled": target.enabled}


def _unusual(balancer: Balancer, target: Target) -> Fields:
    """What a seed would not assume about a target."""
    names = [name for name in ("vpc_id", "subnet_id") if getattr(target, name) != getattr(balancer, name)]
    shown = {name: getattr(target, name) for name in names}
    if target.resource_type not in ("IP", _implied_type(target.host)):
        shown["resource_type"] = target.resource_type.lower()
    return shown
