# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns live rules into what results show, and into input that declares them again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.listeners import Listener, ListenerRef
from .._model.parking import is_parked
from .._model.problems import listing
from .._model.rules import (
    CREATE_FAILED,
    EXPECTED,
    UNKNOWN,
    Address,
    Backend,
    Key,
    Redirect,
    Rule,
    Settings,
    has_unknown_conditions,
)
from .._planning.export_order import in_export_order
from .._planning.shared_rules import for_other_domain


def _backend_input(address: Address, backend: Backend) -> Settings:
    """Return a backend as a rules file declares it.

    A drain is no part of the rules, so a drained backend has the weight that it will get back.
    """
    weight = backend.weight if backend.saved_weight is None else backend.saved_weight
    return {**address.entry(weight), **backend.details}


def backend_view(dialect: Dialect, address: Address, backend: Backend) -> Settings:
    """Return a backend as results show it, with its health."""
    health = UNKNOWN if backend.health == EXPECTED else backend.health
    view = _backend_input(address, backend) | {"weight": backend.weight, "health": health}
    return view | ({"enabled": backend.enabled} if dialect.drains_by_disabling else {})


def rule_view(dialect: Dialect, rule: Rule) -> dict[str, Any]:
    """Return a rule as results show it."""
    return {
        **rule.key.view(),
        **{name: rule.ids.get(name) for name in dialect.id_names},
        "status": rule.status if rule.ids else "planned",
        **{name: rule.settings.get(name) for name in dialect.setting},
        "backends": [backend_view(dialect, *entry) for entry in sorted(rule.backends.items())],
        **({"redirect": None} if dialect.rules_redirect else {}),
        **(rule.facts or {}),
        **({"redirect": rule.redirect.view(), "served_by": "redirect"} if rule.redirect else {}),
    }


def _redirect_input(source: Key, redirect: Redirect) -> Settings:
    """Return a redirect as a rules file declares it.

    The rule's own domain and url are left out, so that rules on several domains can share an entry.
    """
    own = source.view()
    return {name: value for name, value in redirect.view().items() if value not in (None, own.get(name))}


def rule_input(dialect: Dialect, rule: Rule, other_key: Key | None = None) -> Settings:
    """Return a rule as a rules file declares it, under its own key or that of a further domain."""
    key, settings = other_key or rule.key, dialect.as_input(rule)
    entry = key.entry()
    entry |= for_other_domain(dialect, settings) if other_key else settings
    if rule.redirect:
        entry["redirect"] = _redirect_input(key, rule.redirect)
    backends = [_backend_input(*backend) for backend in sorted(rule.backends.items())]
    return dialect.with_backends(rule, entry, backends)


def export(dialect: Dialect, listener: Listener, rules: Iterable[Rule]) -> tuple[list[Settings], list[str]]:
    """Turn rules into valid input, with notes on what that leaves out or cannot know."""
    exported = []
    notes = [
        f"config leaves out twins: {describe_duplicates(dialect, *duplicates)}"
        for duplicates in listener.duplicates.items()
    ]
    unmodelled: dict[str, list[str]] = {}
    for rule in sorted(rules, key=lambda rule: rule.key):
        if is_parked(rule.key):
            notes.append(f"config leaves out {rule.key}, a new rule that an interrupted run left parked.")
        elif rule.status == CREATE_FAILED:
            notes.append(f"config leaves out {rule.key}, which the service failed to create.")
        elif has_unknown_conditions(rule.key):
            notes.append(f"config leaves out {dialect.rule_id(rule)}, whose conditions are empty or not understood.")
        elif rule.key not in listener.duplicates:
            exported.append(rule)
            for name in rule.unmodelled:
                unmodelled.setdefault(name, []).append(str(rule.key))
    for name, keys in unmodelled.items():
        notes.append(
            f"config leaves out {name}, which the collection does not model, on {listing(keys, 5)}. "
            "Updates keep it, but a rule that is created from config will lack it."
        )
    ordered, overlaps = in_export_order(dialect, exported)
    return [rule_input(dialect, rule, key) for rule in ordered for key in (None, *rule.other_keys)], notes + overlaps


def describe_duplicates(dialect: Dialect, key: Key, duplicates: list[Rule]) -> str:
    """Say in a sentence which rules share a key."""
    return f"the listener has {len(duplicates)} rules for {key}: {listing(sorted(map(dialect.rule_id, duplicates)))}."


def certificates_of(listener: Listener, ids: Iterable[str]) -> list[Certificate]:
    """Look up certificates by id. Of one that could not be read, only the id is known."""
    return [listener.certificates.get(one, Certificate(one)) for one in dict.fromkeys(ids) if one]


def bound_ids(listener: Listener) -> list[str]:
    return [one for _domain, tls in sorted(listener.tls.items()) for one in tls.ids]


def listener_input(dialect: Dialect, listener: Listener) -> Settings:
    """Return the mapping that declares a listener again, with its certificates by id."""
    entry: Settings = {"port": listener.ref.port, "protocol": listener.ref.protocol}
    for setting in dialect.listener_settings:
        value = listener.settings.get(setting.name)
        if setting.protocol in ("", listener.ref.protocol) and value not in (None, "") and setting.kind.accepts(value):
            entry[setting.name] = value
    # Where each domain has its own certificates, its rules name them.
    if own := listener.tls.get(""):
        entry["certificates"] = [{"id": one} for one in own.ids]
    client_cas = {tls.client_ca for tls in listener.tls.values()}
    if len(client_cas) == 1 and dialect.has_mutual_tls:
        [client_ca] = client_cas
        entry["client_ca"] = {"id": client_ca} if client_ca else False
    return entry


@dataclass(frozen=True)
class ListenerExport:
    """A listener in the words of a rules file, with what such a file cannot say of it."""

    ref: ListenerRef
    rules: list[Settings]
    # What declares the listener itself. None if its own settings were not read.
    mapping: Settings | None = None
    certificates: Sequence[Certificate] = ()
    client_cas: Sequence[Certificate] = ()
    # The rules that a target group or a function serves, each with which of the two.
    other_servers: Mapping[Key, str] = field(default_factory=dict)
    # Whether it is yet to be made from a conversion, so that its mapping is written as it is.
    is_converted: bool = False


def export_listener(dialect: Dialect, listener: Listener) -> ListenerExport:
    """Put a listener that has been read into the words of a rules file."""
    rules = listener.every_rule()
    others = [rule for rule in rules if rule.served_by in ("target_group", "function")]
    return ListenerExport(
        listener.ref,
        export(dialect, listener, rules)[0],
        listener_input(dialect, listener) if listener.ref.wanted.listener else None,
        certificates_of(listener, bound_ids(listener)),
        certificates_of(listener, (tls.client_ca for tls in listener.tls.values())),
        {key: rule.served_by.replace("_", " ") for rule in others for key in (rule.key, *rule.other_keys)},
    )
