# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Waits for cloud tasks, with few polls and little idle time."""

from __future__ import annotations

from .._http import clock
from .adapter import Adapter, CloudTaskState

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
        pause, seen_running = self._expected_seconds, 0.0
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
