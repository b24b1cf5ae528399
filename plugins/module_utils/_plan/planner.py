# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Compares a declared listener, with its rules and their backends, with the live one, and says what differs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from .._config.pools import TOLERANCE, distance
from .._config.scope import Policy
from .._model.dialect import Dialect, PathKind
from .._model.holds import is_among
from .._model.listeners import DeclaredListener, Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import (
    EXPECTED,
    NO_RULE,
    Address,
    Backend,
    Backends,
    DeclaredRule,
    DrainScope,
    Key,
    PoolBackends,
    Redirect,
    Rule,
    Settings,
    has_unknown_conditions,
    is_parked,
    is_parked_domain,
    known_as,
    parked,
    parked_domain,
    usable,
)
from .._model.secret_values import HEADERS, has_digest, secrets_in, with_secrets
from .._shift.weights import ShiftedBackends, ShiftPlanner, members_in
from .changes import CertificateUpload, Change, DomainChange, ListenerChange, SavedWeightChange, TlsChange
from .client_cas import ClientCas, own_client_cas
from .declaration import Declaration
from .export import without_repeats
from .guards import must_go_first
from .plan import ListenerPlan
from .redirect_guards import check_redirects
from .regex_order import with_regexes_in_order
from .renewals import own_certificates, with_renewals
from .rule_changes import RedirectChange, RuleChange, planned_redirect
from .tls_planner import TlsPlanner
from .traffic import outranked_by_order


def plan_backends(
    dialect: Dialect,
    listener: Listener,
    rule: DeclaredRule,
    bound: Backends,
    keep_weights: bool,
    findings: Findings,
    states_weights: bool = True,
) -> tuple[Backends, list[Address]]:
    """Return the rule's backends, and the declared ones that are meant to serve.

    'states_weights' is False where the weights are copied from another host, and are no wish of the user's.
    """
    if rule.backends is None:
        return bound, []
    backends: Backends = {}
    written_as: dict[Address, Address] = {}
    meant_to_serve, with_weight = [], []
    split = rule.backends if isinstance(rule.backends, PoolBackends) and rule.backends.is_split else None
    keep_weights = keep_weights or (split is not None and _has_its_shares(split, bound, listener))
    for written, options in rule.backends.items():
        address = written if written in bound else known_as(written, bound, listener.targets)
        if (first := written_as.setdefault(address, written)) != written:
            findings.error(rule.place, "backends", f"{first} and {written} are one backend. List it once.")
        weight = options.get("weight")
        if address in bound:
            backend = _reweighted(listener, rule.key, address, bound[address], None if keep_weights else weight)
            backend = _with_drain(dialect, backend, options.get("drain"))
        else:
            backend = new_backend(dialect, listener, address, options)
            if address not in listener.targets and (drain := listener.drain_of(rule.key, address)):
                backend = drained(dialect, backend, drain)
                findings.warn(TASK, (), f"{address} is drained, so it joins {rule.key} drained too.")
        backends[address] = backend
        if (weight != 0 and not options.get("drain")) or backend.in_rotation:
            meant_to_serve.append(address)
        if weight is not None:
            with_weight.append(address)
    writes_shares = states_weights and writes_unequal_weights(backends, bound, with_weight)
    backends, no_effect_reason = dialect.effective_weights(listener, rule.key, backends, with_weight)
    if no_effect_reason and split and len(split.shares) > 1:
        findings.error(
            rule.place, "split", f"needs weights, and those of {rule.key} have no effect: {no_effect_reason}"
        )
    elif no_effect_reason and not split:
        report = findings.error if writes_shares else findings.warn
        report(rule.place, "backends", f"the weights of {rule.key} have no effect: {no_effect_reason}")
    return backends, meant_to_serve


def writes_unequal_weights(wanted: Backends, bound: Backends, with_weight: Iterable[Address]) -> bool:
    """Return whether a stated weight is to be written, and asks for backends to get unequal shares."""
    is_written = any(one not in bound or bound[one].weight != wanted[one].weight for one in with_weight)
    return is_written and len({backend.weight for backend in wanted.values()}) > 1


def _has_its_shares(split: PoolBackends, bound: Backends, listener: Listener) -> bool:
    """Return whether a split comes near enough if the bound backends keep their weights.

    A drained one counts as restored.
    """
    totals = []
    for members in split.members.values():
        total = 0
        for written in members:
            backend = bound.get(written) or bound.get(known_as(written, bound, listener.targets))
            total += backend.own_weight if backend else split[written]["weight"]
        totals.append(total)
    return all(totals) and distance(totals, list(split.shares.values())) <= TOLERANCE


def _reweighted(listener: Listener, key: Key, address: Address, bound: Backend, weight: int | None) -> Backend:
    """Return a bound backend with its declared weight. While it is drained, that becomes its saved weight."""
    if weight is None:
        return bound
    if not bound.weight and (drain := bound.drain or listener.drain_of(key, address)):
        return bound._replace(saved_weight=weight, drain=drain)
    return bound if weight == bound.weight else bound._replace(weight=weight)


def _with_drain(dialect: Dialect, backend: Backend, drain: DrainScope | Literal[False] | None) -> Backend:
    """Drain or restore a backend, as the rollback of a restore or a drain declares. None leaves it as it is."""
    if drain is None:
        return backend
    return (
        drained(dialect, backend, drain)
        if drain
        else backend._replace(weight=backend.own_weight, enabled=True, drain=None)
    )


def drained(dialect: Dialect, backend: Backend, drain: DrainScope) -> Backend:
    """Return a backend as a drain leaves it: out of rotation, with its weight saved."""
    # One that is out of rotation already may be an earlier drain's work, so its saved weight stays.
    saved = backend.weight if backend.in_rotation else backend.saved_weight or 0
    backend = backend._replace(saved_weight=saved, drain=drain)
    return backend._replace(enabled=False) if dialect.drains_by_disabling else backend._replace(weight=0)


def drained_new_targets(plan: ListenerPlan) -> Backends:
    """Return drained hosts that a plan adds to the listener's targets."""
    new = [backend for change in plan.rule_changes for backend in change.backends.items()]
    return {address: backend for address, backend in new if backend.drain and not backend.enabled}


def new_backend(dialect: Dialect, listener: Listener, address: Address, options: Settings) -> Backend:
    """Return the backend that binding an address with these options will give."""
    weight = options.get("weight", dialect.default_weight)
    if address in listener.targets:
        return listener.targets[address]._replace(weight=weight, health=EXPECTED, saved_weight=None, drain=None)
    # What is off is as good as not given, and does not read back.
    return Backend(weight, details={name: value for name, value in options.items() if name != "weight" and value})


class _Draft(NamedTuple):
    """A present rule, with the live rule or else the parked leftover that it starts from."""

    declared: DeclaredRule
    before: Rule | None
    leftover: Rule | None
    shifted_to: frozenset[Address]
    undeclared: frozenset[Address]


def plan_rules(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], policy: Policy, findings: Findings
) -> ListenerPlan:
    """Compare the declared rules with the listener's, and return the changes that make them equal."""
    resumed, discarded = _sort_parked_domains(dialect, listener, declared)
    leftovers = _leftovers(listener, declared) | resumed
    # The live rules that a declared rule accounts for.
    named: dict[Key, Collection[Address]] = {rule.renamed_from or rule.key: () for rule in declared}
    claimed = {rule.key for rule in declared}.union(named, discarded, (rule.key for rule in leftovers.values()))

    # What each declared rule will be.
    outcome: dict[Key, Rule] = {}
    drafts: list[_Draft] = []
    idle: set[tuple[Key, Address]] = set()
    shifts = ShiftPlanner(dialect, listener, findings)
    for rule in declared:
        if not rule.present:
            continue
        before, leftover = usable(listener.rules.get(rule.renamed_from or rule.key)), None
        if before is None and usable(leftovers.get(rule.key)):
            leftover = leftovers.pop(rule.key)
        start = before or leftover
        bound = start.backends if start else {}
        if has_digest(rule.settings.get(HEADERS)):
            rule = _with_live_secrets(rule, listener, findings)
        keep_weights, shifted_to = policy.keep_weights, frozenset[Address]()
        undeclared = _undeclared_backends(listener, rule, before, findings)
        if isinstance(rule.backends, ShiftedBackends):
            keep_weights, shifted_to = False, members_in(rule.backends.target, bound, listener.targets)
            rule = replace(rule, backends=shifts.split_for(rule, rule.backends, start))
        backends, meant_to_serve = plan_backends(dialect, listener, rule, bound, keep_weights, findings)
        if leftover and dialect.shape(replace(leftover, key=rule.key)).path.kind is PathKind.REGEX:
            # It may be the copy of a rule that was to be created anew, and all that is left of its settings.
            own = {
                name: value
                for name, value in dialect.as_input(leftover).items()
                if not dialect.setting[name].per_domain
            }
            rule = replace(rule, settings=own | rule.settings)
        all_backends = backends | undeclared if undeclared else backends
        outcome[rule.key] = _declared_rule(
            dialect, rule, before, all_backends, planned_redirect(rule, before, leftover)
        )
        named[rule.key] = meant_to_serve
        if rule.backends and len(meant_to_serve) < len(backends):
            # A shift also leaves at 0 what it finds so, which is no wish of the user's.
            at_zero = (
                one for one, backend in backends.items() if not backend.weight and (backend.drain or not shifted_to)
            )
            idle.update((rule.key, address) for address in at_zero if address not in meant_to_serve)
        drafts.append(_Draft(rule, before, leftover, shifted_to, frozenset(undeclared)))
    shifts.warn_of_skew(outcome[draft.declared.key] for draft in drafts if draft.shifted_to)
    if not policy.has_shift_checks:
        shifts.refuse_unchecked(outcome[draft.declared.key] for draft in drafts if draft.shifted_to)

    # What becomes of the others.
    domains = {key.domain for key in outcome}
    in_scope = [key for key in listener.rules if policy.purges(key, domains) and not dialect.is_permanent(key)]
    purged = sorted(set(in_scope) - claimed)
    staying = sorted(listener.rules.keys() - claimed - set(purged))
    if not outcome and all(is_parked_domain(key.domain) for key in staying):
        # Left alone on the listener, a parked domain would become the default one.
        discarded, staying = discarded + staying, []
    outcome |= {key: listener.rules[key] for key in staying}
    dialect.add_service_effects(listener, declared, outcome, findings)

    # What differs.
    changes: list[Change] = []
    for draft in drafts:
        if outcome[draft.declared.key] is not draft.before:
            changes += _differences(dialect, listener, draft, outcome[draft.declared.key], named[draft.declared.key])
    absent = {rule.key: rule.place for rule in declared if not rule.present}
    going = {key: place for key, place in absent.items() if key in listener.rules}
    going |= dict.fromkeys([*(rule.key for rule in leftovers.values()), *discarded, *purged], TASK)
    remaining_domains = {key.domain for key in outcome}
    for key, place in going.items():
        if listener.rules[key].redirect:
            changes.append(RedirectChange(listener, key, listener.rules[key], None, place))
        delete = RuleChange(listener, key, dialect, listener.rules[key], None, place)
        changes.append(replace(delete, purged=key not in claimed, ends_domain=key.domain not in remaining_domains))
    unchanged = len({rule.key for rule in declared} - {change.key for change in changes})
    for domain in sorted(listener.empty_domains & {key.domain for key in absent} - domains):
        changes.append(DomainChange(listener, Key(domain, "")))

    unmanaged = tuple(key for key in staying if not is_parked(key) and not policy.scope.ignored.covering(key))
    plan = ListenerPlan(listener, tuple(changes), outcome, named, unchanged, unmanaged, tuple(in_scope))
    plan = replace(plan, closed=frozenset(rule.key for rule in declared if rule.present and rule.closed))
    restored = (rule.key for rule in declared if rule.present and rule.restores)
    plan = replace(plan, restored=frozenset(key for key in restored if dialect.counts_as_closed(outcome[key], True)))
    plan = with_regexes_in_order(dialect, plan, declared, findings)
    return replace(_with_order(dialect, plan), targets=drained_new_targets(plan), idle=frozenset(idle))


def _undeclared_backends(listener: Listener, rule: DeclaredRule, before: Rule | None, findings: Findings) -> Backends:
    """Return the backends that stay only because of purge_backends: false. Those of a shift's pools are not such."""
    if rule.purge_backends or rule.backends is None or before is None:
        return {}
    shift = rule.backends if isinstance(rule.backends, ShiftedBackends) else None
    declared = members_in([*shift.source, *shift.target] if shift else rule.backends, before.backends, listener.targets)
    held = {host for one in listener.shifts if one.key == rule.key for host in (*one.files_hosts, *one.other_hosts)}
    others = {
        address: backend
        for address, backend in before.backends.items()
        if address not in declared and not is_among(address, backend, held)
    }
    if shift and others:
        message = f"keeps {listing(others, 5)} in {rule.key}, so a shift cannot set its shares. Add them to a pool, or unbind them."
        findings.error(rule.place, "purge_backends", message)
    return others


def _with_live_secrets(rule: DeclaredRule, listener: Listener, findings: Findings) -> DeclaredRule:
    """Give a rule from a git store the secret values that it has only as digests."""
    settings = with_secrets(rule.settings, secrets_in([live.settings for live in listener.rules.values()]))
    if has_digest(settings):
        message = "has a secret value that the git store keeps only as a digest, and no live rule or rules file has it."
        findings.error(rule.place, HEADERS, f"{message} Put the value back into the files, and apply those.")
    return replace(rule, settings=settings)


def _differences(
    dialect: Dialect, listener: Listener, draft: _Draft, after: Rule, meant_to_serve: Collection[Address]
) -> Iterator[Change]:
    rule, before, leftover, shifted_to, undeclared = draft
    declares_backends = rule.backends is not None
    change = RuleChange(
        listener, rule.key, dialect, before, after, rule.place, leftover, declares_backends, tuple(meant_to_serve)
    )
    if before is None or change.renames or change.settings or change.backends or change.leaving:
        if isinstance(rule.backends, PoolBackends) and rule.backends.label:
            change = replace(change, pool=rule.backends.label, shifted_to=shifted_to if before else frozenset())
        yield replace(change, undeclared=undeclared) if undeclared else change
    link = RedirectChange(listener, rule.key, before or leftover, after.redirect, rule.place)
    if link.before != link.after:
        yield link
    for address, old in change.old_backends.items():
        saved = after.backends.get(address, old).saved_weight
        if saved is not None and saved != old.saved_weight and not old.in_rotation:
            yield SavedWeightChange(listener, rule.key, address, old.saved_weight, saved)


def _with_order(dialect: Dialect, plan: ListenerPlan) -> ListenerPlan:
    """Make the order of writes part of the changes, where it shapes the result or opens a gap."""
    first = must_go_first(dialect, plan)
    arriving = {change.key: dialect.shape(change.rule) for change in plan.rule_changes if change.arrives}
    outranked = outranked_by_order(arriving)
    changes = list(plan.changes)
    for index, change in enumerate(changes):
        if isinstance(change, RuleChange) and (change.key in first or change.key in outranked):
            changes[index] = replace(change, goes_first=change.key in first, outranks=outranked.get(change.key, ()))
    created = tuple(change.key for change in plan.rule_changes if change.before is None)
    return replace(plan, changes=tuple(changes), created=created)


def _leftovers(listener: Listener, declared: list[DeclaredRule]) -> dict[Key, Rule]:
    """Return the parked rules that belong to declared rules, by the key that they wait for."""
    if not any(map(is_parked, listener.rules)):
        return {}
    undeclared = listener.rules.keys() - {rule.key for rule in declared}
    return {rule.key: listener.rules[parked(rule.key)] for rule in declared if parked(rule.key) in undeclared}


def _sort_parked_domains(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule]
) -> tuple[dict[Key, Rule], list[Key]]:
    """Sort what earlier runs left parked of the declared domains: the rules to go on with, and those to delete.

    A parked domain is renamed whole, so it is taken up whole or not at all.
    """
    by_domain: dict[str, list[Rule]] = {}
    for key, rule in listener.rules.items():
        if is_parked_domain(key.domain):
            by_domain.setdefault(key.domain, []).append(rule)
    resumed: dict[Key, Rule] = {}
    discarded: list[Key] = []
    for domain in dict.fromkeys(rule.key.domain for rule in declared) if by_domain else ():
        if not (left := by_domain.get(parked_domain(domain))):
            continue
        wanted = {rule.key for rule in declared if rule.present and rule.key.domain == domain}
        found = {Key(domain, rule.key.url): rule for rule in left}
        exists = any(key.domain == domain for key in listener.rules)
        # Regexes rank in the order of their creation, which no read shows.
        regexes = [key for key in wanted if dialect.shape(Rule(key, {}, {})).path.kind is PathKind.REGEX]
        if exists or len(regexes) > 1 or not found.keys() <= wanted:
            discarded += [rule.key for rule in left]
        else:
            resumed |= found
    return resumed, discarded


def _declared_rule(
    dialect: Dialect, rule: DeclaredRule, before: Rule | None, backends: Backends, redirect: Redirect | None
) -> Rule:
    """Return the rule as it will be: the very object 'before' if nothing differs, which spares comparisons."""
    unstated = dialect.settings_of_closed(rule.key) if rule.closed and before is None else {}
    settings = dialect.merge(rule.key, before, unstated | rule.settings)
    if before is None:
        expected = {address: backend._replace(health=EXPECTED) for address, backend in backends.items()}
        return Rule(rule.key, settings, expected, redirect=redirect)
    same_answer = backends == before.backends and redirect is before.redirect
    if rule.key == before.key and settings is before.settings and same_answer:
        return before
    return replace(before, key=rule.key, settings=settings, backends=backends, redirect=redirect)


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
