# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a test or a playbook can do to the sandbox besides calling its APIs."""

from __future__ import annotations

import threading
from collections.abc import Callable

from .cloud import Cloud
from .wire import Fields, Reply, Request, Silence


class Controls:
    """Safe to use from any thread, and from within `on_change`."""

    def __init__(self, seed: object, options: object, clock: Callable[[], float]) -> None:
        self.calls: list[Fields] = []
        self.on_change: Callable[[], object] | None = None
        self.on_call: Callable[[Fields], object] | None = None
        self._clock = clock
        self._lock = threading.RLock()
        self._cloud = Cloud(seed, options, clock, self._changed, self._logged)

    def reset(self, seed: object = None, options: object = None) -> None:
        """Start afresh: state, options, calls, faults and health. The observers stay."""
        with self._lock:
            self._cloud = Cloud(seed, options, self._clock, self._changed, self._logged)
            self.calls.clear()

    def state(self) -> Fields:
        """The balancers with every setting of every rule; valid as a seed."""
        with self._lock:
            return self._cloud.state()

    def edit(self, seed: object) -> None:
        """Replace the rules of the listeners that the seed names, as somebody in the console might."""
        with self._lock:
            self._cloud.edit(seed)

    def inject(
        self, kind: str, at: int = 1, action: str | None = None, writes_only: bool = False, times: int = 1
    ) -> None:
        """Fire a fault from the at-th matching call from now, for `times` matching calls (0: for ever)."""
        with self._lock:
            self._cloud.faults.inject(kind, at, action, writes_only, times)

    def clear_faults(self) -> None:
        with self._lock:
            self._cloud.faults.clear()

    def set_health(self, host: str, health: str, after: float = 0) -> None:
        """Make a host, or "*", healthy, dead or unknown, from `after` seconds past this call and its binding."""
        with self._lock:
            self._cloud.context.health.set(host, health, after)

    def settle(self) -> None:
        """End all running tasks now. Stuck ones fail."""
        with self._lock:
            self._cloud.context.tasks.finish(everything=True)

    def forget_tasks(self) -> None:
        """Make the tasks that have ended unknown, as the vendor does in time. Running ones stay."""
        with self._lock:
            self._cloud.context.tasks.forget_finished()

    def answer(self, request: Request) -> Reply | Silence:
        with self._lock:
            return self._cloud.answer(request)

    def _changed(self) -> None:
        if self.on_change:
            self.on_change()

    def _logged(self, call: Fields) -> None:
        self.calls.append(call)
        if self.on_call:
            self.on_call(call)
