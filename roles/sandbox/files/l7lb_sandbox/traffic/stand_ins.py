# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Local servers that answer in place of the backends."""

from __future__ import annotations

import selectors
import socket
import threading
from contextlib import suppress
from urllib.parse import quote

from ..sites import Peer
from .sockets import listening_socket, port_of

POLL_SECONDS = 0.05
REQUEST_SECONDS = 10


class StandIns:
    """A port for each backend, and another for it while dead. None changes or closes, so no request is cut off."""

    def __init__(self) -> None:
        self._sockets: dict[bytes, socket.socket] = {}  # by the reply that each gives
        self._selector = selectors.DefaultSelector()
        self._stopped = threading.Event()
        self._acceptor = threading.Thread(target=self._accept, name="l7lb-stand-ins", daemon=True)
        self._acceptor.start()

    def port_for(self, peer: Peer) -> int:
        reply = _reply_of(peer)
        if reply not in self._sockets:
            self._sockets[reply] = listening_socket()
            self._selector.register(self._sockets[reply], selectors.EVENT_READ, reply)
        return port_of(self._sockets[reply])

    def stop(self) -> None:
        self._stopped.set()
        self._acceptor.join()
        self._selector.close()
        for listener in self._sockets.values():
            listener.close()

    def _accept(self) -> None:
        while not self._stopped.is_set():
            for ready, _events in self._selector.select(POLL_SECONDS):
                with suppress(OSError):
                    connection, _address = self._sockets[ready.data].accept()
                    threading.Thread(target=_answer, args=(connection, ready.data), daemon=True).start()


def _reply_of(peer: Peer) -> bytes:
    name = quote(peer.name, safe=":", errors="replace")
    status, body = ("200 OK", f"{name}\n") if peer.alive else ("502 Bad Gateway", f"{name} is dead\n")
    head = [f"HTTP/1.0 {status}", f"X-Backend: {name}", "Content-Type: text/plain", f"Content-Length: {len(body)}"]
    return "\r\n".join([*head, "", body]).encode()


def _answer(connection: socket.socket, reply: bytes) -> None:
    connection.settimeout(REQUEST_SECONDS)
    with connection, connection.makefile("rb") as request, suppress(OSError):
        # nginx sends no body, so the request ends at its blank line.
        while request.readline().strip():
            pass
        connection.sendall(reply)
