# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Listeners, plans and schedules' steps, built by hand and put in words: no sandbox, and no HTTP.

A rule is named 'domain url', and a backend by a number.
"""

from __future__ import annotations

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.steps import Call, Wait
from ansible_collections.l7lb.cloud.plugins.module_utils._config.host import DeclaredHost
from ansible_collections.l7lb.cloud.plugins.module_utils._config.scope import Policy
from ansible_collections.l7lb.cloud.plugins.module_utils._model.listeners import Balancer, Listener, ListenerRef
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import TASK, Findings
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import (
    HEALTHY,
    Address,
    Backend,
    DeclaredRule,
    Key,
    Rule,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.host_planner import plan_host
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.rule_planner import plan_rules


def key(name):
    domain, _space, url = name.partition(" ")
    return Key(domain, url)


def address(number):
    return Address(f"host{number}", 80, "instance_id")


def backend(health=HEALTHY, weight=10, **more):
    return Backend(weight, health, **more)


def _backends(hosts):
    """From a list of healthy hosts, or a mapping of each host to its backend."""
    hosts = hosts if isinstance(hosts, dict) else dict.fromkeys(hosts, backend())
    return {address(number): one for number, one in hosts.items()}


class Builder:
    """Builds for one dialect."""

    def __init__(self, dialect):
        self.dialect = dialect

    def rule(self, name, hosts=(), created_as=None, settings=None, **more):
        """A live rule. Its id is the name that it was created under."""
        rule_key = key(name) if isinstance(name, str) else name
        ids = dict.fromkeys(self.dialect.id_names, str(created_as or name))
        return Rule(rule_key, self.dialect.merge(rule_key, None, settings or {}), _backends(hosts), ids, **more)

    def listener(self, *rules, listener_id="web", targets=(), **more):
        ref = ListenerRef(Balancer("lb", "shop"), listener_id, listener_id, 443, "https")
        listener = Listener(ref, targets=_backends(targets), **more)
        for rule in rules:
            listener.add(rule)
        return listener

    def plan(self, listener, *rules, **policy):
        findings = Findings()
        plan = plan_rules(self.dialect, listener, list(rules), Policy(**policy), findings)
        findings.raise_errors()
        return plan

    def host_plan(self, state, number, *listeners, selector="", **options):
        host, findings = DeclaredHost(state, address(number), key(selector), options), Findings()
        plan = plan_host(self.dialect, host, {listener.ref.id: listener for listener in listeners}, findings)
        findings.raise_errors()
        return plan


def declared(name, hosts=None, settings=None, **more):
    """'hosts' is a list, or a mapping of each host to its weight."""
    if isinstance(hosts, dict):
        backends = {address(number): {"weight": weight} for number, weight in hosts.items()}
    else:
        backends = None if hosts is None else {address(number): {} for number in hosts}
    return DeclaredRule(TASK, key(name), settings or {}, backends, **more)


def absent(name):
    return declared(name, present=False)


def actions(plan):
    return [f"{change.view()['action']} {change}" for change in plan.changes]


def call(verb, *subjects):
    """A call that says in words what it would do."""
    words = (subject.host if isinstance(subject, Address) else str(subject) for subject in subjects)
    return Call(" ".join((verb, *words)), {})


def in_words(step):
    """A schedule's step: its calls, or what it waits for."""
    if isinstance(step, Wait):
        what = "health" if step.for_health else "the service"
        return [f"wait for {what}: {change}: {reason}" for change, reason in step.reasons.items()]
    return [write.call.action for write in step]


def check_each_state(schedule, *stages):
    """Forwards and then backwards, since a schedule keeps no position."""
    for live, expected in (*stages, *reversed(stages)):
        assert in_words(schedule.next(live)) == expected, (in_words(schedule.next(live)), expected)
