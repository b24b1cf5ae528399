# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Waits for cloud tasks, for a write that an earlier run left in flight, and for health after the last write."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .._http import clock
from .._http.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import Balancer, Listener, ListenerRef, Live, ReadOptions
from .._model.problems import TASK, Findings, listing, shown
from .._model.rules import UNCHECKED, UNHEALTHY, Address, Key, Rule, places_of
from .._plan.changes import backends_view
from .._plan.plan import Plan
from .._store.locks import SharedNote
from .adapter import Adapter, CloudTaskState
from .progress import Progress
from .steps import Write, stopped

_MIN_PAUSE = 0.2
_MAX_PAUSE = 5.0


class CloudTaskWaiter:
    """Polls a cloud task until it ends.

    The tasks of one run take about equally long, so each first poll is timed by the task before.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._expected_seconds = 0.0

    def wait(self, task_id: str) -> tuple[CloudTaskState, str]:
        """Wait for a task and return how it ended, or RUNNING if wait_timeout passes first."""
        start = clock.now()
        end = start + self._adapter.client.wait_timeout
        # Never long, since a shared store's lease is renewed between calls.
        pause, seen_running = min(self._expected_seconds, _MAX_PAUSE), 0.0
        while True:
            clock.sleep(max(0.0, min(pause, end - clock.now())))
            asked = clock.now() - start
            state, reason = self._adapter.task_state(task_id)
            if state is not CloudTaskState.RUNNING:
                # Aim a little early after a hit, so that one slow task does not slow all that follow.
                self._expected_seconds = (
                    (asked + seen_running) / 2 if seen_running else min(asked, self._expected_seconds) * 0.9
                )
                return state, reason
            if clock.now() >= end:
                return state, reason
            seen_running = asked
            pause = min(max(asked / 5, _MIN_PAUSE), _MAX_PAUSE)


# A note older than this blocks nothing.
_SECONDS_WITH_TASK = 3600
_SECONDS_WITHOUT_TASK = 60


class InFlight:
    """A balancer's note of its last write. Without it, a run could report "ok" for a state that is about to change."""

    def __init__(self, adapter: Adapter, balancer: Balancer) -> None:
        self._adapter = adapter
        self._balancer = balancer
        self.note = SharedNote(adapter.subject(balancer), "write")
        # What this run has noted, and not cleared.
        self._own: dict[str, Any] = {}
        # An earlier run's note that this run gave up waiting for. It stands until the service accepts another write.
        self._inherited: dict[str, Any] = {}

    def sending(self, write: Write, live: Listener) -> None:
        keys = [change.key for change in write.changes]
        # A listener that the job declares is known by its port, since it may come or go.
        listener = live.ref.port if live.ref.wanted.listener else live.ref.id
        where = {"listener": listener, "keys": keys, "state": _state_of(live, keys)}
        self._own = {"time": clock.wall(), "action": write.call.action, "task": "", **where}
        self.note.write(self._own)

    def accepted(self, task_id: str) -> None:
        self._inherited = {}
        if task_id:
            with suppress(CloudError):  # the write is on its way, and is noted without the id
                self.note.write(self._own | {"task": task_id})

    def clear(self) -> None:
        """Take back this run's note, since it has nothing in flight."""
        if self._own:
            self._own = {}
            with suppress(CloudError):  # a note of a write that has ended costs the next run one call
                self.note.write(self._inherited)

    def wait(self, findings: Findings, holds_lock: bool) -> None:
        """Wait for what an earlier run left in flight. Raises CloudError if its cloud task does not end."""
        self._inherited = {}
        self._wait_for(self.note.read(), findings, holds_lock)
        self._wait_for(self._adapter.store(self._balancer).left_in_flight(), findings, holds_lock)
        if holds_lock and self._inherited:
            self.note.write(self._inherited)

    def _wait_for(self, note: dict[str, Any], findings: Findings, holds_lock: bool) -> None:
        try:
            age = clock.wall() - float(note["time"])
            keys = [Key(str(domain), str(url)) for domain, url in note["keys"]]
            action, task_id = (str(note[name]) for name in ("action", "task"))
            listener_id, state = note["listener"], note["state"]
        except (LookupError, TypeError, ValueError):
            return
        if not abs(age) < _SECONDS_WITH_TASK:
            return
        if not (task_id and self._task_has_ended(action, task_id)):
            seconds = _SECONDS_WITHOUT_TASK - abs(age)
            if not self._has_landed_or_expired(listener_id, keys, state, seconds):
                message = f"passed before it was known whether an earlier run's {shown(action)} will still take effect."
                findings.warn(TASK, "wait_timeout", f"{message} Run again in a minute to be sure.")
                self._inherited = note
                return
        if holds_lock:
            self.note.write({})

    def _task_has_ended(self, action: str, task_id: str) -> bool:
        """Wait for an earlier run's task, and return False if the service cannot say.

        Raises if it is still running after wait_timeout.
        """
        try:
            state, _reason = CloudTaskWaiter(self._adapter).wait(task_id)
        except CloudError as error:
            # It has forgotten the task.
            return error.kind is ErrorKind.REFUSED
        if state is CloudTaskState.RUNNING:
            text = (
                f"the task {shown(task_id)} of an earlier run's {shown(action)} did not end within "
                f"{self._adapter.client.wait_timeout:g} s, and may still take effect. Run again when it has ended."
            )
            raise CloudError("waiting for the service", Explanation(ErrorKind.UNKNOWN, text, "StillChanging"))
        return True

    def _has_landed_or_expired(self, listener_id: object, keys: list[Key], state: object, seconds: float) -> bool:
        """Watch a write's rules until they change or its time is up. This is for a write with no task to ask about."""
        if seconds <= 0:
            return True
        wait_timeout = self._adapter.client.wait_timeout
        if isinstance(listener_id, int):
            refs = [ListenerRef(self._balancer, "", "", listener_id, "", ReadOptions(listener=True))]
        else:
            refs = [ref for ref in self._adapter.listeners(self._balancer) if ref.id == listener_id]
        for _attempt in clock.attempts(min(seconds, wait_timeout), first_pause=0.5):
            if all(_state_of(live, keys) != state for live in self._adapter.read(refs).values()):
                return True
        return seconds <= wait_timeout


def _state_of(live: Listener, keys: list[Key]) -> str:
    """Return a digest of all that a write on these rules could alter."""
    rules = [live.rules.get(place) for key in keys for place in places_of(key)]
    content = [
        [rule and (rule.settings, backends_view(rule.backends)) for rule in rules],
        [key.domain in live.empty_domains for key in keys],
        backends_view(live.targets),
        sorted(live.unfinished_targets),
        [live.exists, live.settings, live.tls, live.redirected_from],
    ]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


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
