# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lets a bound certificate stay where the declared one would undo its renewal, or the mending of its chain."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timezone

from .._model.certificates import Certificate, Tls
from .._model.listeners import Listener
from .._model.problems import Findings, Place
from .._model.rules import DeclaredRule
from .declaration import Declaration


def own_certificates(rules: Iterable[DeclaredRule]) -> dict[str, str]:
    """Return the id for each domain whose rules name a certificate."""
    naming = (rule for rule in rules if rule.present and "certificate_id" in rule.settings)
    return {rule.key.domain: rule.settings["certificate_id"] for rule in naming}


def with_renewals(live: Listener, declaration: Declaration, findings: Findings) -> Declaration:
    """Return the declaration with each certificate that is to stay in the place of the one that it names."""
    if declaration.may_go_back or not live.certificates:
        return declaration
    everywhere = [one for tls in live.tls.values() for one in tls.ids]
    rules, staying = [], {}
    for rule in declaration.rules:
        if rule.present and (named := live.certificates.get(rule.settings.get("certificate_id", ""))):
            bound = live.tls.get(rule.key.domain, Tls()).ids or tuple(everywhere)
            if (named.id, bound) not in staying:
                stays = (
                    named if named.id in bound else _staying(live, named, bound, rule.place, "certificate_id", findings)
                )
                staying[named.id, bound] = stays.id
            rule = replace(rule, settings=rule.settings | {"certificate_id": staying[named.id, bound]})
        rules.append(rule)
    declared = declaration.listener
    if declared and declared.certificates:
        certificates = [
            one
            if live.id_of(one) in live.tls.get("", Tls()).ids
            else _staying(
                live, live.certificates.get(one.id, one), everywhere, declared.place, "certificates", findings
            )
            for one in declared.certificates
        ]
        declared = replace(declared, certificates=tuple(dict.fromkeys(certificates)))
    return replace(declaration, rules=rules, listener=declared)


def _staying(
    live: Listener, named: Certificate, bound_ids: Iterable[str], place: Place, option: str, findings: Findings
) -> Certificate:
    """Return the bound certificate that outlives a named one, and say so. If there is none, return the named one."""
    now = datetime.now(timezone.utc)
    bound = [live.certificates[one] for one in dict.fromkeys(bound_ids) if one in live.certificates]
    bound = [one for one in bound if named.invalid_because(now) or not one.invalid_because(now)]
    # Only a file falls behind by itself. A task that steps back is refused, and can be allowed to.
    if place.file and (renewals := [one for one in bound if one.renews(named)]):
        latest = max(renewals, key=lambda one: one.starts or now)
        findings.warn(place, option, f"{latest} stays, since it is a renewal of {named}. Export again, or name it.")
        return latest
    if (named.id or named.is_bare) and live.id_of(named) not in {one.id for one in bound}:
        for one in bound:
            if one.has_leaf_of(named) and (named.id or one.leaf):
                way_out = "To change its chain, give the whole chain as a file, such as fullchain.pem."
                findings.warn(place, option, f"{one} stays, since it has the same leaf as {named}. {way_out}")
                return one
    return named
