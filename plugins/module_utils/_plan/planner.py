# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans one listener: its own settings or its deletion, joined with the plans for its rules and certificates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from .._config.scope import Policy
from .._model.dialect import Dialect
from .._model.listeners import DeclaredListener, Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import (
    NO_RULE,
    DeclaredRule,
    Key,
    Settings,
    has_unknown_conditions,
)
from .changes import CertificateUpload, Change, DomainChange, ListenerChange, TlsChange
from .client_cas import ClientCas, own_client_cas
from .declaration import Declaration
from .export import without_repeats
from .plan import ListenerPlan
from .redirect_guards import check_redirects
from .renewals import own_certificates, with_renewals
from .rule_changes import RuleChange
from .rule_planner import plan_rules
from .tls_planner import TlsPlanner


def plan_listener(
    dialect: Dialect, live: Listener, declaration: Declaration, policy: Policy, findings: Findings
) -> ListenerPlan:
    """Plan all that is declared for a listener: itself, its certificates, its rules and their redirects."""
    declared = declaration.listener or DeclaredListener(TASK, live.ref.port)
    if not declared.present:
        return _plan_deletion(dialect, live, declared, findings)
    declaration = with_renewals(live, declaration, findings)
    declared = declaration.listener or declared
    wanted = declared.settings if live.exists else {**dialect.new_listener_settings, **declared.settings}
    settings = {name: value for name, value in wanted.items() if live.settings.get(name) != value}
    settings = dialect.writable_settings(live, settings)
    after = dialect.with_settings(live, settings)
    changes: list[Change] = []
    after_listeners: tuple[int, ...] = ()
    if declaration.listener:
        _check_protocol(dialect, live, declared, findings)
        # Listeners that the same site declares count as there, and are made first.
        coming = {
            port: protocol for port, protocol in declaration.site_listeners.items() if port not in live.other_ports
        }
        dialect.check_listener(declared, live, replace(after, other_ports=live.other_ports | coming), findings)
        after_listeners = tuple(sorted(coming.keys() & dialect.ports_needed(settings)))
        if settings or not live.exists:
            changes.append(ListenerChange(live, NO_RULE, settings))

    rules = [rule for rule in declaration.rules if rule.key not in policy.spared]
    rules += [DeclaredRule(TASK, key, {}) for key in sorted(policy.spared & live.rules.keys())]
    rules = without_repeats(dialect, after, rules)
    exact = declaration.exact_tls
    client_cas = {domain: one for domain, one in own_client_cas(rules).items() if domain not in exact}
    if client_cas or exact:
        rules = [replace(rule, settings=_unbound(rule.settings, rule.key.domain in exact)) for rule in rules]
    declaration = replace(declaration, rules=rules)
    plan = plan_rules(dialect, after, declaration.rules, policy, findings)
    # No guard, since those also judge what is left mid-run, when a rule has the values that the service filled in.
    for change in plan.rule_changes:
        if change.after is not None:
            dialect.check_grammar(change.before, change.after, change.place, findings)
    if dialect.rules_redirect:
        plan = check_redirects(dialect, plan, declaration, policy, findings)
    per_domain = dialect.has_certificates_per_domain(after)
    if any(client_cas.values()) and not per_domain:
        message = f"of a domain needs an HTTPS listener with SNI, which {live.ref} is not. Set it on the listener."
        findings.error(TASK, "client_ca", message)
    if after.ref.protocol == "https" and (declaration.listener or per_domain or exact):
        own = own_certificates(declaration.rules)
        planner = TlsPlanner(dialect, live, after, plan.outcome, declared, findings, declaration.may_go_back)
        tls = replace(planner, client_cas=client_cas if per_domain else {}, exact=exact).plan(own)
        uploads = [change for change in tls if isinstance(change, CertificateUpload)]
        changes = [*uploads, *changes, *tls[len(uploads) :]]
        plan = _with_bindings(plan, [change for change in tls if isinstance(change, TlsChange)], own.keys())
        plan = replace(plan, stated_client_cas=_stated_client_cas(declaration, plan, client_cas))
    return replace(plan, changes=(*changes, *plan.changes), after_listeners=(*after_listeners, *plan.after_listeners))


def _stated_client_cas(declaration: Declaration, plan: ListenerPlan, client_cas: ClientCas) -> frozenset[str]:
    """Return the domains whose client CA is stated. That a backup or an undo file has none does not ask for it."""
    if declaration.may_go_back or any(rule.restores for rule in declaration.rules):
        stated = {domain for domain, client_ca in client_cas.items() if client_ca}
    elif declaration.listener and declaration.listener.client_ca is False:
        stated = {"", *(key.domain for key in plan.outcome)}
    else:
        stated = set(client_cas)
    exact = declaration.exact_tls
    return frozenset(stated - exact.keys()).union(domain for domain, tls in exact.items() if tls.client_ca)


def _with_bindings(plan: ListenerPlan, bindings: list[TlsChange], own: Collection[str]) -> ListenerPlan:
    """Show the new client CAs in the outcome, and keep the changes of rules from writing back what is replaced."""
    rebound = {change.key.domain: change for change in bindings}
    outcome, changes = dict(plan.outcome), []
    for key, rule in plan.outcome.items():
        if key.domain and (binding := rebound.get(key.domain)):
            # One that is yet to be uploaded has no id to show.
            client_ca = binding.wanted(plan.listener).client_ca
            if client_ca or (rule.settings.get("client_ca") and not binding.client_ca):
                entry = {"id": client_ca} if client_ca else False
                outcome[key] = replace(rule, settings=rule.settings | {"client_ca": entry})
    for change in plan.changes:
        if isinstance(change, RuleChange) and change.after:
            is_replaced = change.key.domain in rebound and change.key.domain not in own
            change = replace(change, after=replace(change.after, settings=_unbound(change.after.settings, is_replaced)))
        changes.append(change)
    mutual_tls = {domain: bool(change.client_ca) for domain, change in rebound.items()}
    return replace(plan, changes=tuple(changes), outcome=outcome, mutual_tls=mutual_tls)


def _unbound(settings: Settings, with_certificate: bool) -> Settings:
    """Leave out what the TLS planner binds: the client CA, and perhaps the certificate."""
    names = ("client_ca", "certificate_id") if with_certificate else ("client_ca",)
    return {name: value for name, value in settings.items() if name not in names}


def _check_protocol(dialect: Dialect, live: Listener, declared: DeclaredListener, findings: Findings) -> None:
    place, protocol = declared.place, live.ref.protocol
    if not live.exists and declared.port in live.other_ports:
        findings.error(
            place, "port", f"is taken by a {live.other_ports[declared.port].upper()} listener. Give another."
        )
    elif live.create_failed:
        message = f"is held by {live.ref}, whose creation failed. Delete it with state: absent, then run again."
        findings.error(place, "port", message)
    elif not protocol:
        findings.error(place, "protocol", f"is required, since there is no listener on port {declared.port} yet.")
    elif declared.protocol not in (None, protocol):
        way_out = (
            "No service can change it: delete the listener with state: absent and create it anew, or use another port."
        )
        findings.error(place, "protocol", f"is {declared.protocol}, but {live.ref} is {protocol}. {way_out}")
    else:
        of_tls = {"certificates": declared.certificates, "client_ca": declared.client_ca}
        needs = {name: "https" for name, given in of_tls.items() if given}
        needs |= {one.name: one.protocol for one in dialect.listener_settings if declared.settings.get(one.name)}
        for name, needed in needs.items():
            if needed not in ("", protocol):
                findings.error(
                    place,
                    name,
                    f"needs an {needed.upper()} listener, and {live.ref} is {protocol.upper()}. Leave it out.",
                )


def _plan_deletion(dialect: Dialect, live: Listener, declared: DeclaredListener, findings: Findings) -> ListenerPlan:
    """Plan the deletion of a listener.

    Its rules go first, since a service may refuse to delete a listener that has any.
    """
    if not live.exists:
        return ListenerPlan.no_change(live)
    in_use = [
        key
        for key, rule in live.rules.items()
        if not dialect.is_permanent(key) or has_unknown_conditions(key) or rule.backends or dialect.answers_itself(rule)
    ]
    if declared.protocol not in (None, live.ref.protocol):
        findings.error(
            declared.place,
            "protocol",
            f"is {declared.protocol}, but {live.ref} is {live.ref.protocol}. Check the port.",
        )
    if not declared.force:
        for what, items in (("has the rules", in_use), ("is the target of redirects from", live.redirected_from)):
            if items:
                findings.error(
                    declared.place,
                    "force",
                    f"{live.ref} {what} {listing(items, 10)}. Remove them first, or set force: true.",
                )
    dialect.check_listener(declared, live, live, findings)
    changes: list[Change] = []
    for key, rule in live.rules.items():
        if not dialect.is_permanent(key):
            changes.append(
                RuleChange(
                    live, key, dialect, replace(rule, undeletable_reason=""), None, declared.place, ends_domain=True
                )
            )
    changes += [DomainChange(live, Key(domain, "")) for domain in sorted(live.empty_domains)]
    outcome = {key: rule for key, rule in live.rules.items() if dialect.is_permanent(key)}
    return ListenerPlan(live, (*changes, ListenerChange(live, NO_RULE, None)), outcome, {})
