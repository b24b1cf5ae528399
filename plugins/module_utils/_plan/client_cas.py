# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps closed what a client CA closes: finds the CA that a new domain inherits, and refuses a way around one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Literal, TypeAlias

from .._model.certificates import OPTIONAL_CLIENT_CERTIFICATE, Certificate, Tls
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import DeclaredRule, Key, Rule, is_parked_domain
from .._routing.classes import ProofState
from .._routing.proofs import Comparison
from .._routing.router import Router, router_for
from .plan import ListenerPlan

ClientCas: TypeAlias = "Mapping[str, Certificate | Literal[False]]"


def own_client_cas(rules: Iterable[DeclaredRule]) -> ClientCas:
    """Return the client CA, or False for none, of each domain whose rules state it."""
    found: dict[str, Certificate | Literal[False]] = {}
    for rule in rules:
        entry = rule.settings.get("client_ca") if rule.present else None
        if entry is False:
            found[rule.key.domain] = False
        elif rule.client_ca:
            found[rule.key.domain] = rule.client_ca
        elif isinstance(entry, dict) and "id" in entry:  # from an undo file
            found[rule.key.domain] = Certificate(entry["id"], is_ca=True)
    return found


def inherited_client_cas(dialect: Dialect, live: Listener, outcome: Mapping[Key, Rule]) -> dict[str, str]:
    """Return for each new domain the id of the CA that its hosts need today, unless they need several."""
    new = {key.domain for key in outcome} - {key.domain for key in live.rules}
    if not (new and any(tls.client_ca for tls in live.tls.values())):
        return {}
    needed = defaultdict(set)
    for _host, old, taker in _moving_hosts(dialect, live, outcome, ProofState()):
        if taker in new and (client_ca := _client_ca_of(live, old)):
            needed[taker].add(client_ca)
    return {domain: ids.pop() for domain, ids in needed.items() if len(ids) == 1}


def check_client_certificates(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """Refuse a plan after which a request that needs a client certificate today needs none."""
    live, stated = plan.listener, plan.stated_client_cas
    if not any(tls.client_ca for tls in live.tls.values()):
        return
    for domain, is_mutual in plan.mutual_tls.items():
        if _client_ca_of(live, domain) and not is_mutual and domain not in stated:
            message = (
                f"{domain or live.ref} needs a client certificate today, and going back would let any client in. "
                "If that is meant, first apply client_ca: false to it."
            )
            findings.risk("exposed", TASK, "client_ca", message)
    if not (plan.rule_changes and dialect.has_certificates_per_domain(live)):
        return

    old_domains = {key.domain for key in live.rules}
    lenient = {key.domain for key, rule in live.rules.items() if OPTIONAL_CLIENT_CERTIFICATE in rule.unmodelled}
    inquiry = ProofState()
    opened: dict[tuple[str, str], str] = {}
    for host, old, new in _moving_hosts(dialect, live, plan.outcome, inquiry):
        is_closed = plan.mutual_tls.get(new, bool(_client_ca_of(live, new))) and new not in lenient
        # That an old domain is stated to be open says nothing of the hosts that fall to it.
        is_asked_for = (new in stated and new not in old_domains) or plan.mutual_tls.get(old) is False
        if _client_ca_of(live, old) and old not in lenient and not (is_closed or is_asked_for):
            opened.setdefault((old, new), host)
    for (old, new), host in opened.items():
        message = (
            f"requests for {host} need a client certificate on {old} today, and would go to {new}, which lets any "
            f"client in. Give {new} a client_ca, or leave those hosts with {old}, whose rules can be closed: true."
        )
        findings.risk("exposed", TASK, "client_ca", message)
    arriving = {key.domain for key in plan.outcome} - old_domains
    doubtful = {key.domain for key, _reason in inquiry.undecided if key}
    unstated = {domain for domain in doubtful & arriving if not plan.mutual_tls.get(domain)} - stated
    leaving = {domain for domain in doubtful - {key.domain for key in plan.outcome} if _client_ca_of(live, domain)}
    if (unstated or leaving) and not opened:
        message = (
            f"it cannot be decided whether the hosts of {listing(sorted(unstated | leaving))} would lose their need "
            "for a client certificate. State client_ca on a new domain, and keep an old one with closed: true."
        )
        findings.risk("exposed", TASK, "client_ca", message)


def _client_ca_of(live: Listener, domain: str) -> str:
    return (live.tls.get(domain) or live.tls.get("") or Tls()).client_ca


def _moving_hosts(
    dialect: Dialect, live: Listener, outcome: Mapping[Key, Rule], inquiry: ProofState
) -> Iterator[tuple[str, str, str]]:
    """Yield a host for each pair of domains between which hosts may move, with the old domain and the new."""
    before, after = (_router_of_domains(dialect, rules) for rules in (live.rules, outcome))
    for move in Comparison(before, after).moves(inquiry):
        old, new = move.pair
        if old and new and old != new:
            yield move.host, old.domain, new.domain


def _router_of_domains(dialect: Dialect, rules: Mapping[Key, Rule]) -> Router:
    """Build a router in which each domain takes every path, since the handshake comes before any path."""
    by_domain = {key.domain: rule for key, rule in sorted(rules.items()) if not is_parked_domain(key.domain)}
    return router_for(dialect, [replace(one, key=Key(name, dialect.catch_all_url)) for name, one in by_domain.items()])
