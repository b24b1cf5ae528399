# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Judges what was read of a load balancer: each rule, its pools' shares, each certificate, and the trouble among them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from ...module_utils._config.pools import PoolSource
from ...module_utils._config.rules import Validator
from ...module_utils._config.site import RulesFile
from ...module_utils._model.certificates import Certificate, time_text
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.listeners import Balancer, Listener
from ...module_utils._model.problems import TASK, Findings, RefusalError, counted, listing
from ...module_utils._model.rules import (
    CREATE_FAILED,
    RUNNING,
    UNCHECKED,
    UNHEALTHY,
    UNKNOWN,
    Address,
    Backends,
    DeclaredRule,
    Key,
    PoolBackends,
    Rule,
    RuleRef,
    Settings,
    count_serving,
    is_parked,
)
from ...module_utils._plan.declaration import declare_files
from ...module_utils._plan.export import bound_ids, certificates_of
from .._registry import dialect_named


class DeclaredPools:
    """What the files say of one listener. What is wrong in them is left to the check action."""

    def __init__(self, dialect: Dialect, files: Sequence[RulesFile], pools: Mapping[str, PoolSource]) -> None:
        self.rules: dict[Key, DeclaredRule] = {}
        self._pools: dict[str, frozenset[Address]] = {}
        self._names: dict[object, dict[Address, str]] = {}
        validator = Validator(dialect, Findings(strict=False), pools)
        with suppress(RefusalError):
            self._pools = {name: frozenset(validator.pools.pool(name, TASK) or ()) for name in pools}
            self.rules = {rule.key: rule for rule in declare_files(validator, files, {}).rules if rule.present}

    def shares(self, rule: Rule, by_weight: bool) -> list[Settings]:
        """By pool, and by host for those in none. Without 'by_weight', no percentage is known."""
        declared = self.rules[rule.key].backends if rule.key in self.rules else None
        own = tuple(declared.members) if isinstance(declared, PoolBackends) else ()
        key = own, frozenset(rule.backends)
        if key not in self._names:
            self._names[key] = self._pool_names(*key)
        return _shares(rule.backends, self._names[key], by_weight)

    def _pool_names(self, own: tuple[str, ...], bound: frozenset[Address]) -> dict[Address, str]:
        """Pools may overlap. The rule's own come first, then those that are bound whole, the largest first."""

        def rank(name: str) -> tuple[bool, bool, int]:
            return name not in own, not self._pools[name] <= bound, -len(self._pools[name] & bound)

        names: dict[Address, str] = {}
        for name in sorted(self._pools, key=rank):
            for address in self._pools[name] & bound:
                names.setdefault(address, name)
        return names


def _shares(backends: Backends, pools: dict[Address, str], by_weight: bool) -> list[Settings]:
    weights: Counter[tuple[str, str]] = Counter()
    for address, backend in backends.items():
        holder = ("pool", pools[address]) if address in pools else ("backend", str(address))
        weights[holder] += backend.weight if backend.may_be_serving else 0
    whole = sum(weights.values())
    return [
        {kind: name, "percent": round(100 * weight / whole, 1) if by_weight else None}
        for (kind, name), weight in weights.most_common()
        if whole
    ]


OK, WARNING, ERROR = "ok", "warning", "error"
# A level, and what to say of it.
Verdict = tuple[str, str]

_BY_WEIGHT = (None, "wrr", "WeightRoundrobin")


@dataclass
class Reading:
    """One load balancer, as far as it could be read."""

    provider: str
    spelling: str
    balancer: Balancer | None
    # By port: all of them, since a redirect may lead to one that the run does not cover. None if they could not be read.
    listeners: dict[int, Listener] | None = None
    # By port: the files of the listeners that the run covers.
    covered: dict[int, list[RulesFile]] = field(default_factory=dict)
    # By port: the files of every listener that has some, since they say which targets of redirects are closed.
    files: Mapping[int, list[RulesFile]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return (self.balancer and self.balancer.name) or self.spelling


class BalancerJudge:
    """Gives one load balancer's part of the result, and collects its 'trouble'."""

    def __init__(self, reading: Reading, pools: Mapping[str, PoolSource], least_days: int, now: datetime) -> None:
        self._reading, self._pools, self._least_days, self._now = reading, pools, least_days, now
        self._dialect = dialect_named(reading.provider)
        self._by_port = reading.listeners or {}
        self._declared: dict[int, DeclaredPools] = {}
        self.trouble: list[Settings] = []

    def balancer(self) -> Settings:
        reading = self._reading
        for level, messages in ((ERROR, reading.errors), (WARNING, reading.warnings)):
            for message in messages:
                self._note(level, None, message)
        return {
            "provider": reading.provider,
            "name": reading.name,
            "id": reading.balancer.id if reading.balancer else None,
            "addresses": list(reading.balancer.addresses) if reading.balancer else [],
            "read": reading.listeners is not None,
            "listeners": [self._listener(self._by_port[port]) for port in sorted(reading.covered)],
        }

    def _note(self, level: str, port: int | None, message: str, rules: list[str] | None = None) -> None:
        where = {"provider": self._reading.provider, "load_balancer": self._reading.name, "listener": port}
        self.trouble.append({"level": level, **where, "message": message, "rules": rules or []})

    def _declared_on(self, port: int) -> DeclaredPools:
        if port not in self._declared:
            files = self._reading.covered.get(port) or self._reading.files.get(port, [])
            self._declared[port] = DeclaredPools(self._dialect, files, self._pools)
        return self._declared[port]

    def _is_declared_closed(self, listener: Listener, rule: Rule) -> bool:
        declared = self._declared_on(listener.ref.port).rules.get(rule.key)
        return declared is not None and declared.closed

    def _is_closed(self, listener: Listener, rule: Rule) -> bool:
        return self._dialect.counts_as_closed(
            rule, rule.key in listener.closed or self._is_declared_closed(listener, rule)
        )

    def _listener(self, listener: Listener) -> Settings:
        ref, redirect_port = listener.ref, listener.settings.get("redirect_port") or None
        declared = self._declared_on(ref.port)
        live = sorted(listener.every_rule(), key=lambda rule: rule.key)
        rules = [self._rule(listener, rule, declared) for rule in live]
        if listener.why_idle:
            self._note(ERROR, ref.port, f"serves nothing: {listener.why_idle}")
        elif redirect_port and (redirect_port not in self._by_port or self._by_port[redirect_port].why_idle):
            self._note(ERROR, ref.port, f"redirects every request to port {redirect_port}, where nothing serves")
        elif not redirect_port:
            self._note_rules(ref.port, rules)
        present = {
            key for rule in (listener.unblocked or listener).every_rule() for key in (rule.key, *rule.other_keys)
        }
        if missing := [str(key) for key in declared.rules if key not in present]:
            self._note(WARNING, ref.port, "in the files, but not on the listener", missing)
        certificates = []
        if ref.wanted.listener:
            for ids, is_ca in ((bound_ids(listener), False), ((tls.client_ca for tls in listener.tls.values()), True)):
                certificates += [self._certificate(ref.port, one, is_ca) for one in certificates_of(listener, ids)]
        return {"listener_id": ref.id, "name": ref.name, "port": ref.port, "protocol": ref.protocol} | {
            "stopped": listener.why_idle or None,
            "redirect_port": redirect_port,
            "certificates": certificates,
            "holds": [hold.view() | {"summary": str(hold)} for hold in listener.holds],
            "rules": rules,
        }

    def _note_rules(self, port: int, rules: list[Settings]) -> None:
        """Note each cause once, since one dead host may be in thousands of rules."""
        by_cause: dict[Verdict, list[str]] = defaultdict(list)
        for rule in rules:
            causes = [(rule["level"], rule["reason"])] if rule["reason"] else []
            if rule["level"] != ERROR:
                causes += [(WARNING, f"{backend} is unhealthy") for backend in rule["unhealthy"]]
                causes += [(WARNING, f"the health of {backend} is unknown") for backend in rule["unknown"]]
            for cause in causes:
                by_cause[cause].append(str(Key.of(rule)))
        for (level, message), keys in by_cause.items():
            self._note(level, port, message, keys)

    def _rule(self, listener: Listener, rule: Rule, declared: DeclaredPools) -> Settings:
        level, reason = self._verdict(listener, rule)
        # A rule that answers by itself sends nothing to the backends that it may still have.
        backends = {} if self._dialect.answers_itself(rule) else dict(sorted(rule.backends.items()))
        method = rule.settings.get("balance_mode") or listener.settings.get("scheduler")
        unhealthy, unknown = _in_rotation(rule, UNHEALTHY), _in_rotation(rule, UNKNOWN)
        is_ailing = bool(backends and (unhealthy or unknown))
        return rule.key.view() | {
            "level": WARNING if level == OK and is_ailing else level,
            "reason": reason or None,
            "serving": count_serving(backends),
            "bound": len(backends),
            "unhealthy": unhealthy if backends else [],
            "unknown": unknown if backends else [],
            "unchecked": any(backend.health == UNCHECKED for backend in backends.values()),
            "drained": [
                {"backend": str(address), "saved_weight": backend.own_weight or None}
                for address, backend in backends.items()
                if not backend.in_rotation
            ],
            "shares": declared.shares(rule, method in _BY_WEIGHT) if backends else [],
            "balanced_by": method,
            "closed": self._is_closed(listener, rule),
            "served_by": rule.served_by or None,
            "redirect": rule.redirect and rule.redirect.view(),
            "fixed_response": rule.settings.get("fixed_response") or None,
            "other_domains": rule.other_domains,
        }

    def _verdict(self, listener: Listener, rule: Rule, follow: bool = True) -> Verdict:
        if listener.why_idle:
            return ERROR, "cannot serve: the listener is stopped"
        if listener.settings.get("redirect_port"):
            return OK, ""
        if is_parked(rule.key):
            return WARNING, "parked by a run that is under way or was interrupted"
        if rule.status == CREATE_FAILED:
            return ERROR, "cannot serve: the service failed to create it"
        if self._is_closed(listener, rule):
            return OK, ""
        if self._is_declared_closed(listener, rule):
            return WARNING, "closed in the files, but open on the listener"
        if rule.redirect:
            return self._of_redirect(rule.redirect.target) if follow else (OK, "")
        if rule.served_by:
            return WARNING, f"served by a {rule.served_by.replace('_', ' ')}, whose health is unknown"
        # A rule that every listener has is empty on purpose, where unknown hosts are to get nothing.
        if not self._dialect.serves(rule) and (rule.backends or not self._dialect.is_permanent(rule.key)):
            return ERROR, self._why_not_serving(rule)
        if rule.status != RUNNING:
            return WARNING, f"the service gives its status as {rule.status}"
        return OK, ""

    def _of_redirect(self, ref: RuleRef) -> Verdict:
        port = ref.port
        target = self._by_port[port].rules.get(ref.key) if port in self._by_port else None
        if target is None:
            return ERROR, "cannot serve: it redirects to a rule that is not there"
        if self._verdict(self._by_port[port], target, follow=False)[0] == ERROR:
            return ERROR, f"cannot serve: it redirects to a rule on port {port} that cannot"
        return OK, ""

    def _why_not_serving(self, rule: Rule) -> str:
        if not rule.backends:
            skipped = "" if self._dialect.takes_requests(rule) else ", so its requests go to another rule"
            return f"cannot serve: no backend is bound{skipped}"
        states = {
            "unhealthy": _in_rotation(rule, UNHEALTHY),
            "unknown health": _in_rotation(rule, UNKNOWN),
            "drained": [str(address) for address, backend in rule.backends.items() if not backend.in_rotation],
        }
        causes = "; ".join(f"{state} {listing(hosts, 3)}" for state, hosts in states.items() if hosts)
        return f"{'not known to serve' if self._dialect.may_serve(rule) else 'cannot serve'}: {causes}"

    def _certificate(self, port: int, certificate: Certificate, is_ca: bool) -> Settings:
        days, level, state = None, WARNING, "has an unknown expiry date"
        if until := certificate.valid_until:
            days, date = (until - self._now).days, time_text(until)[:10]
            level = ERROR if days < self._least_days else OK
            state = f"expired on {date}" if days < 0 else f"has {counted(days, 'day')} left, until {date}"
            state += "" if until == certificate.expires else ", with an issuer in its chain"
        names = f" for {listing(certificate.names, 3)}" if certificate.names else ""
        summary = f"{'client CA' if is_ca else 'certificate'} {certificate.id}{names} {state}"
        if level != OK:
            self._note(level, port, summary)
        return certificate.view() | {"client_ca": is_ca, "days_left": days, "level": level, "summary": summary}


def _in_rotation(rule: Rule, health: str) -> list[str]:
    """List the backends in rotation that have this health. A drained host is often down on purpose, so its health is no trouble."""
    return [str(address) for address, one in sorted(rule.backends.items()) if one.in_rotation and one.health == health]
