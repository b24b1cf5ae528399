# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a test or a playbook can do to the sandbox besides calling its APIs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .cloud import Cloud
from .inputs import SandboxError
from .sites import Site
from .traffic.feed import TrafficFeed
from .wire import Fields, Reply, Request, Silence


class Controls:
    """Safe to use from any thread, and from within `on_change`."""

    def __init__(self, seed: object, options: object, clock: Callable[[], float], traffic: bool) -> None:
        self.calls: list[Fields] = []
        self.on_change: Callable[[], object] | None = None
        self.on_call: Callable[[Fields], object] | None = None
        self._clock = clock
        self._lock = threading.RLock()
        self._cloud = Cloud(seed, options, clock, self._changed, self._logged)
        self._feed = TrafficFeed(self._sites, clock) if traffic else None

    def reset(self, seed: object = None, options: object = None) -> None:
        """Start afresh: state, options, calls, faults and health. The observers stay."""
        with self._then_served(changed=True):
            self._cloud = Cloud(seed, options, self._clock, self._changed, self._logged)
            self.calls.clear()

    def state(self) -> Fields:
        """The balancers with every setting of every rule; valid as a seed."""
        with self._then_served():
            return self._cloud.state()

    def edit(self, seed: object) -> None:
        """Replace the rules of the listeners that the seed names, as somebody in the console might."""
        with self._then_served(changed=True):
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
        with self._then_served(changed=True):
            self._cloud.context.health.set(host, health, after)

    def settle(self) -> None:
        """End all running tasks now. Stuck ones fail."""
        with self._lock:
            self._cloud.context.tasks.finish(everything=True)

    def forget_tasks(self) -> None:
        """Make the tasks that have ended unknown, as the vendor does in time. Running ones stay."""
        with self._lock:
            self._cloud.context.tasks.forget_finished()

    def traffic(self) -> Fields:
        """The `listeners` with the URL at which nginx serves each, and the rules that it `left_out`."""
        with self._lock:
            self._catch_up()
            return self._required_feed().describe()

    def start_visitor(self, url: str, domain: str, path: str = "/") -> None:
        """Keep asking the listener at `url` for one page."""
        with self._lock:
            self._required_feed().start_visitor(url, domain, path)

    def stop_visitor(self) -> Fields:
        """How many requests were sent, how many failed, and who answered."""
        with self._lock:
            return self._required_feed().stop_visitor()

    def answer(self, request: Request) -> Reply | Silence:
        with self._then_served():
            return self._cloud.answer(request)

    @contextmanager
    def _then_served(self, changed: bool = False) -> Iterator[None]:
        """Hold the lock until nginx has caught up, so that nobody learns of a state that it does not serve."""
        with self._lock:
            yield
            if self._feed:
                self._feed.refresh(changed)

    def _catch_up(self) -> None:
        with self._then_served():
            self._cloud.context.tasks.finish()

    def _required_feed(self) -> TrafficFeed:
        if self._feed is None:
            raise SandboxError("this sandbox serves no traffic; start it with --traffic or sandbox_traffic: true")
        return self._feed

    def _sites(self) -> tuple[list[Site], float]:
        return self._cloud.sites()

    def _changed(self) -> None:
        if self._feed:
            self._feed.refresh(changed=True)
        if self.on_change:
            self.on_change()

    def _logged(self, call: Fields) -> None:
        self.calls.append(call)
        if self.on_call:
            self.on_call(call)
