# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Threads that take turns on a virtual clock. Only the one with the baton runs, so a history always goes the same way."""

from __future__ import annotations

import threading

# A turn takes milliseconds, unless the actor blocks on something that only another could release.
_LONGEST_TURN = 60


def get_without_lock(cached, instance, _owner=None):
    """For cached_property. Before Python 3.12 it holds one lock for all instances, even while an actor pauses."""
    if instance is None:
        return cached
    return vars(instance).setdefault(cached.attrname, cached.func(instance))


class Actor:
    """A function that runs in a thread of its own, from one pause to the next."""

    def __init__(self, function, wakes_at):
        self.wakes_at = wakes_at
        self.finished = False
        self._function = function
        self._may_go = threading.Semaphore(0)
        self._has_stopped = threading.Semaphore(0)
        self._error = None
        threading.Thread(target=self._live, daemon=True).start()

    def take_turn(self):
        """From the main thread: let it run until it pauses or ends."""
        self._may_go.release()
        if not self._has_stopped.acquire(timeout=_LONGEST_TURN):
            self.finished = True
            raise RuntimeError("an actor blocks without handing the baton back")
        if self._error:
            raise self._error

    def pause_until(self, time):
        """From its own thread: hand the baton back."""
        self.wakes_at = time
        self._has_stopped.release()
        self._may_go.acquire()

    def _live(self):
        self._may_go.acquire()
        try:
            self._function()
        except BaseException as error:  # pylint: disable=broad-except
            self._error = error
        self.finished = True
        self._has_stopped.release()
