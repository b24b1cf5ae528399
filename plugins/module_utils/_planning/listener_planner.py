# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans a whole listener: its existence, its own settings and its certificates, around the plan for its rules."""

from __future__ import annotations

from dataclasses import replace

from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.listeners import DeclaredListener, Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import NO_RULE, DeclaredRule, Key, has_unknown_conditions
from .._plan.changes import CertificateUpload, ListenerChange
from .._plan.declaration import Declaration
from .._plan.plan import ListenerPlan
from .._plan.planner import plan_rules
from .._plan.redirect_guards import check_redirects
from .._plan.rule_changes import RuleChange
from .._plan.tls_planner import TlsPlanner
from .changes import Change, DomainChange
from .shared_rules import without_repeats


def plan_listener(
    dialect: Dialect, live: Listener, declaration: Declaration, policy: Policy, findings: Findings
) -> ListenerPlan:
    """Plan all that is declared for a listener: itself, its certificates, its rules and their redirects."""
    declared = declaration.listener or DeclaredListener(TASK, live.ref.port)
    if not declared.present:
        return _plan_deletion(dialect, live, declared, findings)
    settings = {name: value for name, value in declared.settings.items() if live.settings.get(name) != value}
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
    declaration = replace(declaration, rules=without_repeats(dialect, after, rules))
    plan = plan_rules(dialect, after, declaration.rules, policy, findings)
    # No guard, since those also judge what is left mid-run, when a rule has the values that the service filled in.
    for change in plan.rule_changes:
        if change.after is not None:
            dialect.check_grammar(change.before, change.after, change.place, findings)
    if dialect.rules_redirect:
        plan = check_redirects(dialect, plan, declaration, policy, findings)
    if after.ref.protocol == "https" and (declaration.listener or dialect.has_certificates_per_domain(after)):
        own = {
            rule.key.domain: rule.settings["certificate_id"]
            for rule in declaration.rules
            if rule.present and "certificate_id" in rule.settings
        }
        tls = TlsPlanner(dialect, live, after, plan.outcome, declared, findings).plan(own)
        uploads = [change for change in tls if isinstance(change, CertificateUpload)]
        changes = [*uploads, *changes, *tls[len(uploads) :]]
        rebound = {change.key.domain for change in tls} - own.keys()
        plan = replace(plan, changes=tuple(_without_old_certificate(change, rebound) for change in plan.changes))
    return replace(plan, changes=(*changes, *plan.changes), after_listeners=(*after_listeners, *plan.after_listeners))


def _without_old_certificate(change: Change, rebound: set[str]) -> Change:
    """Take the certificate out of a rule's change, so that it does not write back one that the plan replaces."""
    if not (isinstance(change, RuleChange) and change.after and change.key.domain in rebound):
        return change
    settings = {name: value for name, value in change.after.settings.items() if name != "certificate_id"}
    return replace(change, after=replace(change.after, settings=settings))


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
        return ListenerPlan(live, (), live.rules, {})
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
