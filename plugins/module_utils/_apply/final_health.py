# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks the health of a job's declared backends, once its writes are made."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from .._http import clock
from .._model.listeners import Listener, Live
from .._model.problems import TASK, Findings, listing
from .._model.rules import UNCHECKED, UNHEALTHY, Address, Key, Rule
from .._plan.plan import Plan
from .adapter import Adapter
from .progress import Progress
from .steps import stopped


def declared_backends(plan: Plan, live: Live) -> Iterator[tuple[Listener, Rule, Address]]:
    """Yield the backends that a job declares, where they are bound now."""
    for part in plan.listeners:
        listener = live[part.listener.ref.key]
        for key in sorted(part.declared.keys() & listener.rules.keys()):
            rule = listener.rules[key]
            yield from ((listener, rule, address) for address in sorted(part.declared[key]) if address in rule.backends)


def warn_of_unhealthy(plan: Plan, live: Live, findings: Findings) -> None:
    """Warn of the declared backends that are in rotation and unhealthy."""
    unhealthy: dict[Address, list[Key]] = defaultdict(list)
    for _listener, rule, address in declared_backends(plan, live):
        if rule.backends[address].health == UNHEALTHY and rule.backends[address].in_rotation:
            unhealthy[address].append(rule.key)
    for address, keys in unhealthy.items():
        findings.warn(TASK, (), f"{address} is unhealthy in {listing(keys, 5)}, and gets no requests there.")


def await_health(adapter: Adapter, plan: Plan, live: Live, findings: Findings, progress: Progress) -> None:
    """Wait until the declared backends serve, keeping 'live' up to date. Raises StoppedError if they do not."""
    refs = {listener.ref.key: listener.ref for listener, _rule, _address in declared_backends(plan, live)}
    idle = []
    end = clock.now() + adapter.client.wait_timeout
    for attempt in clock.attempts(adapter.client.wait_timeout, first_pause=0.5):
        if attempt > 1:
            live.update(adapter.read(list(refs.values())))
        bound = [
            (rule.key, address, rule.backends[address]) for _listener, rule, address in declared_backends(plan, live)
        ]
        awaited = [(key, address, backend) for key, address, backend in bound if backend.in_rotation]
        if unchecked := {key: None for key, _address, backend in awaited if backend.health == UNCHECKED}:
            message = f"the health check is off on {listing(unchecked)}, so there is no health to wait for there."
            findings.warn(TASK, "wait_healthy", message)
        idle = [f"{address} in {key} ({backend.health})" for key, address, backend in awaited if not backend.serving]
        if not idle:
            return
        progress.waiting_for("health", idle, end - clock.now())
    text = (
        f"not healthy after {adapter.client.wait_timeout:g} s: {listing(idle, 10)}. It has its weight, and gets "
        "requests once it is healthy. Fix the host or the health check, or raise wait_timeout."
    )
    raise stopped("waiting for health", "BackendsNotServing", text, ())
