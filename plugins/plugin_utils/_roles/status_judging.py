# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Judges what was read of a load balancer: the state of each rule and certificate, and the trouble among them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

from ...module_utils._input.pools import PoolSource
from ...module_utils._model.parking import is_parked
from ...module_utils._model.problems import counted, listing
from ...module_utils._model.rules import (
    CREATE_FAILED,
    RUNNING,
    UNCHECKED,
    UNHEALTHY,
    UNKNOWN,
    Address,
    Backend,
    Key,
    Rule,
    Settings,
    count_serving,
)
from .._offline.registry import dialect_named
from .status_pools import Declared
from .status_reading import Reading

OK, WARNING, ERROR = "ok", "warning", "error"
# A level, and what to say of it.
Verdict = tuple[str, str]

_BY_WEIGHT = (None, "wrr", "WeightRoundrobin")


class Judge:
    """Gives one load balancer's part of the result, and collects its 'trouble'."""

    def __init__(self, reading: Reading, pools: Mapping[str, PoolSource], least_days: int, now: datetime) -> None:
        self._reading, self._pools, self._least_days, self._now = reading, pools, least_days, now
        self._dialect = dialect_named(reading.provider)
        self._by_port = {listener["port"]: listener for listener in reading.listeners.values()}
        self._rules = {
            (port, Key.of(view)): view for port, listener in self._by_port.items() for view in listener["rules"]
        }
        self.trouble: list[Settings] = []

    def balancer(self) -> Settings:
        reading = self._reading
        for level, messages in ((ERROR, reading.errors), (WARNING, reading.warnings)):
            for message in messages:
                self._note(level, None, message)
        covered = [listener for listener_id, listener in reading.listeners.items() if listener_id in reading.covered]
        return {
            "provider": reading.provider,
            "name": reading.name,
            "id": reading.id or None,
            "addresses": reading.addresses,
            "read": reading.is_read,
            "listeners": list(map(self._listener, covered)),
        }

    def _note(self, level: str, port: int | None, message: str, rules: list[str] | None = None) -> None:
        where = {"provider": self._reading.provider, "load_balancer": self._reading.name, "listener": port}
        self.trouble.append({"level": level, **where, "message": message, "rules": rules or []})

    def _listener(self, listener: Settings) -> Settings:
        port, redirect_port = listener["port"], listener.get("redirect_port") or None
        declared = Declared(self._dialect, self._reading.covered[listener["listener_id"]], self._pools)
        rules = [self._rule(listener, view, declared) for view in listener["rules"]]
        if listener.get("stopped"):
            self._note(ERROR, port, f"serves nothing: {listener['stopped']}")
        elif redirect_port and (redirect_port not in self._by_port or self._by_port[redirect_port].get("stopped")):
            self._note(ERROR, port, f"redirects every request to port {redirect_port}, where nothing serves")
        elif not redirect_port:
            self._note_rules(port, rules)
        present = {key for rule in map(self._as_rule, listener["rules"]) for key in (rule.key, *rule.other_keys)}
        if missing := [str(key) for key in declared.rules if key not in present]:
            self._note(WARNING, port, "in the files, but not on the listener", missing)
        certificates = [
            self._certificate(port, view, is_ca)
            for name, is_ca in (("certificates", False), ("client_cas", True))
            for view in listener.get(name, ())
        ]
        return {name: listener[name] for name in ("listener_id", "name", "port", "protocol")} | {
            "stopped": listener.get("stopped"),
            "redirect_port": redirect_port,
            "certificates": certificates,
            "rules": rules,
        }

    def _note_rules(self, port: int, rules: list[Settings]) -> None:
        """One entry for each cause, since one dead host may be in thousands of rules."""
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

    def _rule(self, listener: Settings, view: Settings, declared: Declared) -> Settings:
        rule = self._as_rule(view)
        level, reason = self._verdict(listener, view)
        # A rule that answers by itself sends nothing to the backends that it may still have.
        backends = {} if self._dialect.answers_itself(rule) else rule.backends
        method = view.get("balance_mode") or listener.get("scheduler")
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
            "served_by": view.get("served_by"),
            "redirect": view.get("redirect"),
            "fixed_response": view.get("fixed_response") or None,
            "other_domains": view.get("other_domains") or [],
        }

    def _as_rule(self, view: Settings) -> Rule:
        backends = {}
        for one in view["backends"]:
            option = next(name for name in ("instance_id", "ip", *one) if name in one)
            backends[Address(one[option], one["port"], option)] = Backend(
                one["weight"], one["health"], one.get("enabled", True), saved_weight=one.get("saved_weight")
            )
        return Rule(Key.of(view), view, backends, status=view["status"], facts=view)

    def _verdict(self, listener: Settings, view: Settings, follow: bool = True) -> Verdict:
        rule = self._as_rule(view)
        if listener.get("stopped"):
            return ERROR, "cannot serve: the listener is stopped"
        if listener.get("redirect_port"):
            return OK, ""
        if is_parked(rule.key):
            return WARNING, "parked by a run that is under way or was interrupted"
        if rule.status == CREATE_FAILED:
            return ERROR, "cannot serve: the service failed to create it"
        if view.get("redirect"):
            return self._of_redirect(view["redirect"]) if follow else (OK, "")
        if view.get("served_by"):
            return WARNING, f"served by a {view['served_by'].replace('_', ' ')}, whose health is unknown"
        # A rule that every listener has is empty on purpose, where unknown hosts are to get nothing.
        if not self._dialect.serves(rule) and (rule.backends or not self._dialect.is_permanent(rule.key)):
            return ERROR, self._why_not_serving(rule)
        if rule.status != RUNNING:
            return WARNING, f"the service gives its status as {rule.status}"
        return OK, ""

    def _of_redirect(self, redirect: Settings) -> Verdict:
        port = redirect["listener"]
        target = self._rules.get((port, Key.of(redirect)))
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

    def _certificate(self, port: int, view: Settings, is_ca: bool) -> Settings:
        days, level, state = None, WARNING, "has an unknown expiry date"
        if view["expires"]:
            days = (datetime.fromisoformat(view["expires"].replace("Z", "+00:00")) - self._now).days
            level = ERROR if days < self._least_days else OK
            date = view["expires"][:10]
            state = f"expired on {date}" if days < 0 else f"has {counted(days, 'day')} left, until {date}"
        names = f" for {listing(view['names'], 3)}" if view["names"] else ""
        summary = f"{'client CA' if is_ca else 'certificate'} {view['id']}{names} {state}"
        if level != OK:
            self._note(level, port, summary)
        return view | {"client_ca": is_ca, "days_left": days, "level": level, "summary": summary}


def _in_rotation(rule: Rule, health: str) -> list[str]:
    """A drained host is often down on purpose, so its health is no trouble."""
    return [str(address) for address, one in rule.backends.items() if one.in_rotation and one.health == health]
