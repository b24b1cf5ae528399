# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Injected faults and the rate limit."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass

from .inputs import at_least, one_of, typed
from .refusals import Refused
from .wire import Reply, Silence

REDIRECT_PATH = "/_redirected"

# Answered in place of the call, which is not applied.
REFUSALS = ("throttled", "busy", "internal_error", "read_only")
STRAY_REPLIES = {
    "bad_gateway": Reply(b"<html><body><h1>502 Bad Gateway</h1></body></html>", 502, "text/html"),
    "not_json": Reply(b"Down for maintenance.", 200, "text/plain"),
    "redirect": Reply(b"", 307, "text/plain", REDIRECT_PATH),
}
# The call is applied, but the client never hears of it.
SILENCES = {"lost_reply": Silence.HANG_UP, "timeout": Silence.STALL}
TASK_FAULTS = ("failed_task", "stuck_task")
KINDS = (*REFUSALS, *STRAY_REPLIES, *SILENCES, *TASK_FAULTS)


@dataclass
class _Fault:
    """One injected fault, and how many matching calls it has seen."""

    kind: str
    at: int
    action: str | None
    writes_only: bool
    times: int
    seen: int = 0


class Faults:
    """The injected faults, the oldest first."""

    def __init__(self) -> None:
        self._faults: list[_Fault] = []

    def inject(self, kind: str, at: int, action: str | None, writes_only: bool, times: int) -> None:
        self._faults.append(
            _Fault(
                one_of(kind, KINDS, "kind"),
                at_least(at, 1, "at"),
                None if action is None else typed(action, str, "action"),
                typed(writes_only, bool, "writes_only"),
                at_least(times, 0, "times"),
            )
        )

    def clear(self) -> None:
        self._faults.clear()

    def draw(self, action: str, write: bool) -> str | None:
        """Count the call against every fault that it matches, and return the oldest one that fires."""
        firing = []
        for fault in self._faults:
            if fault.action in (None, action) and (write or not fault.writes_only):
                fault.seen += 1
                due = fault.seen >= fault.at and (not fault.times or fault.seen < fault.at + fault.times)
                if due and (write or fault.kind not in TASK_FAULTS):
                    firing.append(fault.kind)
        return firing[0] if firing else None


class RateLimit:
    """Counts each action's calls in the last minute."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._admitted: defaultdict[str, deque[float]] = defaultdict(deque)

    def admit(self, action: str, now: float) -> None:
        if not self._per_minute:
            return
        recent = self._admitted[action]
        while recent and recent[0] <= now - 60:
            recent.popleft()
        if len(recent) >= self._per_minute:
            raise Refused("throttled", f"more than {self._per_minute} calls of {action} in a minute")
        recent.append(now)
