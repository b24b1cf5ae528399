# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Real traffic as a part of the sandbox: nginx follows the cloud's state, and a visitor can be sent to it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from urllib.parse import urlsplit

from ..inputs import SandboxError, one_of
from ..sites import Site
from ..wire import Fields
from .data_plane import DataPlane
from .nginx import find_nginx
from .visitor import Visitor

TICK_SECONDS = 0.05


class TrafficFeed:
    """The caller holds the sandbox's lock. `sites` also gives the time at which its answer runs out."""

    def __init__(self, sites: Callable[[], tuple[list[Site], float]], clock: Callable[[], float]) -> None:
        self._program = find_nginx()
        self._sites = sites
        self._clock = clock
        self._good_until = -inf
        self._plane: DataPlane | None = None
        self._visitor: Visitor | None = None
        self._stopped = threading.Event()

    def start(self, tick: Callable[[], None]) -> None:
        """`tick` is called often, since tasks and health delays must end even while nobody calls the API."""
        self._plane = DataPlane(self._program)
        self.refresh(changed=True)
        self._stopped = threading.Event()
        threading.Thread(target=_keep_calling, args=(tick, self._stopped), name="l7lb-clock", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        if self._visitor:
            self.stop_visitor()
        if self._plane:
            self._plane.stop()
            self._plane = None

    def refresh(self, changed: bool) -> None:
        """Return once nginx serves the present state."""
        if self._plane and (changed or self._clock() >= self._good_until):
            self._good_until = -inf  # so that a failure is tried again
            sites, good_until = self._sites()
            self._plane.serve(sites)
            self._good_until = good_until

    def describe(self) -> Fields:
        if self._plane is None:
            raise SandboxError("the sandbox is not running")
        return {"listeners": self._plane.listeners, "left_out": self._plane.left_out}

    def start_visitor(self, url: str, domain: str, path: str) -> None:
        one_of(url, [listener["url"] for listener in self.describe()["listeners"]], "url")
        if self._visitor:
            raise SandboxError("there is a visitor already; stop it first")
        self._visitor = Visitor(urlsplit(url).port or 0, url.startswith("https:"), domain, path)

    def stop_visitor(self) -> Fields:
        if self._visitor is None:
            raise SandboxError("there is no visitor; start one first")
        visitor, self._visitor = self._visitor, None
        return visitor.stop()


def _keep_calling(tick: Callable[[], None], stopped: threading.Event) -> None:
    while not stopped.wait(TICK_SECONDS):
        # The next call to the sandbox meets the same error, and has someone to tell.
        with suppress(SandboxError):
            tick()
