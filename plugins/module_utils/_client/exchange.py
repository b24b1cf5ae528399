# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What requests does not offer: a deadline for a whole exchange, and whether a failed request had left at all."""

from __future__ import annotations

import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any

try:
    from requests.adapters import HTTPAdapter
    from requests.utils import select_proxy
except ImportError:
    HTTPAdapter = object  # type: ignore[assignment,misc]


class Exchange:
    """One request and its reply. As a context manager, it cuts the connection when the time is up.

    A socket's own timeout starts anew with every byte, and signals work only in the main thread.
    """

    def __init__(self, seconds: float) -> None:
        # True only while it is certain that no byte of the request has left.
        self.is_unsent = False
        self.timed_out = False
        # Its host and port, without the login.
        self.proxy = ""
        self._end = time.monotonic() + seconds
        self._watched: list[tuple[threading.Timer, socket.socket]] = []

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_exception: object) -> None:
        for timer, handle in self._watched:
            timer.cancel()
            timer.join()
            handle.close()

    def watch(self, connected: socket.socket) -> None:
        seconds_left = self._end - time.monotonic()
        if seconds_left <= 0:
            self.timed_out = True
            raise TimeoutError
        # A handle of its own, since TLS takes over the original.
        handle = socket.socket(fileno=os.dup(connected.fileno()))
        timer = threading.Timer(seconds_left, self._cut, [handle])
        timer.daemon = True
        timer.start()
        self._watched.append((timer, handle))

    def _cut(self, handle: socket.socket) -> None:
        self.timed_out = True
        with suppress(OSError):
            handle.shutdown(socket.SHUT_RDWR)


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
