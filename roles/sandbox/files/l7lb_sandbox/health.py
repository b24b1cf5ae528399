# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What health checks would find on each host."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from .inputs import one_of, seconds, typed


class _Verdict(NamedTuple):
    """What a host was set to, with what delay, and when."""

    health: str
    delay: float
    since: float


class Health:
    """The verdicts by host, for all services. That on "*" holds for the other hosts."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._verdicts = {"*": _Verdict("healthy", 0, 0)}
        # While nothing depends on the time, answers hold for as long as the version does.
        self.version = 0
        self.depends_on_time = False
        # The earliest end of a delay that a probe has met.
        self.next_change = inf

    def set(self, host: str, health: str, after: float) -> None:
        one_of(health, ("healthy", "dead", "unknown"), "health")
        self._verdicts[typed(host, str, "host")] = _Verdict(health, seconds(after, "after"), self._clock())
        self.version += 1
        self.depends_on_time = any(verdict.delay for verdict in self._verdicts.values())

    def finding(self, host: str, bound_at: float, address: str = "") -> str:
        """As the state shows it: healthy, unhealthy or unknown."""
        found = self.probe(host, bound_at, address)
        return "unhealthy" if found in ("dead", "waiting") else found

    def probe(self, host: str, bound_at: float, address: str = "") -> str:
        """Healthy, dead, unknown, or waiting for a delay to end. A verdict on the host beats one on its address."""
        health, delay, since = self._verdicts.get(host) or self._verdicts.get(address) or self._verdicts["*"]
        if health == "dead":
            return "dead"
        ready_at = max(since, bound_at) + delay
        if delay and self._clock() < ready_at:
            self.next_change = min(self.next_change, ready_at)
            return "waiting"
        return health
