# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Sets a deadline for a whole HTTP exchange and tracks whether the request left, which requests does not offer."""

from __future__ import annotations

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

try:
    from requests.adapters import HTTPAdapter
    from requests.utils import select_proxy
except ImportError:
    HTTPAdapter = object  # type: ignore[assignment,misc]

# How long a watchdog's thread may outlive the last exchange.
_MAX_SLEEP_SECONDS = 0.5


class Exchange:
    """One request and its reply: how far it has come, and the sockets to cut when its time is up."""

    def __init__(self, seconds: float) -> None:
        # True only while it is certain that no byte of the request has left.
        self.is_unsent = False
        self.timed_out = False
        # Its host and port, without the login.
        self.proxy = ""
        self._end = time.monotonic() + seconds
        self._handles: list[socket.socket] = []

    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def watch(self, connected: socket.socket) -> None:
        # A handle of its own, since TLS takes over the original.
        self._handles.append(socket.socket(fileno=os.dup(connected.fileno())))
        # Asked second, so that a socket that comes too late for the cut is turned away here.
        if self.seconds_left() <= 0:
            self.timed_out = True
            raise TimeoutError

    def cut(self) -> None:
        self.timed_out = True
        for handle in self._handles:
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        for handle in self._handles:
            handle.close()


class Watchdog:
    """Gives each of a series of exchanges the same time, and cuts the one that takes longer.

    A socket's own timeout starts anew with every byte, and signals work only in the main thread. One thread serves
    all exchanges in a row, since starting one costs a third as much as the request.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._lock = threading.Lock()
        self._current: Exchange | None = None
        self._has_thread = False

    @contextmanager
    def exchange(self) -> Iterator[Exchange]:
        exchange = Exchange(self._seconds)
        with self._lock:
            self._current = exchange
            if not self._has_thread:
                threading.Thread(target=self._enforce_deadlines, name="l7lb-watchdog", daemon=True).start()
                self._has_thread = True
        try:
            yield exchange
        finally:
            with self._lock:
                self._current = None
            exchange.close()

    def _enforce_deadlines(self) -> None:
        while True:
            with self._lock:
                seconds_left = self._current.seconds_left() if self._current else 0
                if seconds_left <= 0:
                    if self._current:
                        self._current.cut()
                    self._has_thread = False
                    return
            # An exchange that begins meanwhile ends later than this one, so nothing needs to wake the thread.
            time.sleep(min(seconds_left, _MAX_SLEEP_SECONDS))


class WatchedAdapter(HTTPAdapter):
    """Tells the current exchange of its proxy, its socket, and how far it has come."""

    exchange: Exchange

    def send(self, request: Any, *arguments: Any, **options: Any) -> Any:
        proxy = select_proxy(request.url, options.get("proxies")) or ""
        self.exchange.proxy = proxy.rpartition("@")[2].rpartition("://")[2].rstrip("/")
        self.exchange.is_unsent = True
        return super().send(request, *arguments, **options)

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        # The one hook that every release of requests calls with the pool, just before it is used.
        super().cert_verify(conn, url, verify, cert)  # type: ignore[no-untyped-call]
        if "ConnectionCls" not in vars(conn):
            conn.ConnectionCls = _watched(conn.ConnectionCls, self)
        self.exchange.is_unsent = False


def _watched(base: Any, adapter: WatchedAdapter) -> type:
    class WatchedConnection(base):  # type: ignore[misc]
        """A connection of urllib3, of whichever kind the scheme and the proxy call for."""

        def connect(self) -> None:
            # This takes in the proxy's tunnel and the TLS handshake.
            adapter.exchange.is_unsent = True
            super().connect()
            adapter.exchange.is_unsent = False

        def _new_conn(self) -> socket.socket:
            # No public method sees the socket before the tunnel and the handshake.
            connected: socket.socket = super()._new_conn()
            self.sock = connected  # so that it is closed if the time is up already
            adapter.exchange.watch(connected)
            return connected

        def putrequest(self, *arguments: Any, **options: Any) -> None:
            if self.sock:  # it may be kept from an earlier exchange
                adapter.exchange.watch(self.sock)
            super().putrequest(*arguments, **options)

    return WatchedConnection
