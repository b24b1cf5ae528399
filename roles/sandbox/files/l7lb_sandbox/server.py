# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""HTTP/1.1 and HTTPS on the loopback interface, with a thread per connection."""

from __future__ import annotations

import itertools
import socket
import socketserver
import ssl
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from .wire import Reply, Request, Silence

HOST = "127.0.0.1"
MAX_BODY_BYTES = 64 * 2**20


class Server(socketserver.ThreadingTCPServer):
    """Listens from the moment that it is made, and can cut its open connections when it stops."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, port: int, tls: ssl.SSLContext | None, answer: Callable[[Request], Reply | Silence]) -> None:
        super().__init__((HOST, port), _Handler)
        self.port = self.server_address[1]
        self.answer = answer
        self.connection_numbers = itertools.count(1)
        self.stopped = threading.Event()
        self._tls = tls
        self._listening = True
        self._closing = threading.Lock()
        self._connections: set[socket.socket] = set()
        self._acceptor = threading.Thread(target=self._accept, name="l7lb-sandbox", daemon=True)
        self._acceptor.start()

    @property
    def listening(self) -> bool:
        return self._listening

    def stop_listening(self) -> None:
        with self._closing:
            if self._listening:
                self._listening = False
                # A last connection wakes the acceptor at once, where serve_forever() would poll.
                with suppress(OSError):
                    socket.create_connection((HOST, self.port), timeout=1).close()
                self._acceptor.join()
                self.server_close()

    def stop(self) -> None:
        self.stop_listening()
        for connection in list(self._connections):
            with suppress(OSError):
                # Below TLS, whose state belongs to the connection's own thread.
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        self.stopped.set()

    def get_request(self) -> tuple[socket.socket, Any]:
        connection, address = self.socket.accept()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if self._tls:
            # The first read shakes hands, so a slow client does not hold up the acceptor.
            connection = self._tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        self._connections.add(connection)
        return connection, address

    def shutdown_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Clients that hang up or distrust the certificate are routine."""
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, client_address)

    def _accept(self) -> None:
        while self._listening:
            self.handle_request()


class _Handler(BaseHTTPRequestHandler):
    """One connection: reads each request, and sends the reply or keeps the silence that the sandbox chose."""

    protocol_version = "HTTP/1.1"
    server: Server
    number = 0

    def log_message(self, *args: Any, **kwargs: Any) -> None:
        """Stay silent: a request line may hold a signature."""

    def _serve(self) -> None:
        self.number = self.number or next(self.server.connection_numbers)
        answer = self._answer()
        if isinstance(answer, Reply):
            self._send(answer)
        else:
            self.close_connection = True
            while answer is Silence.STALL and self.rfile.read(1):
                pass

    do_GET = do_POST = do_DELETE = _serve

    def _answer(self) -> Reply | Silence:
        headers = {name.lower(): value for name, value in self.headers.items()}
        length = headers.get("content-length", "0").strip()
        if "transfer-encoding" in headers or not length.isdecimal() or int(length) > MAX_BODY_BYTES:
            self.close_connection = True
            return Reply(b"A body needs a Content-Length, of at most 64 MiB.", 400, "text/plain")
        path, _mark, query = self.path.partition("?")
        request = Request(self.command, path, query, headers, self.rfile.read(int(length)), self.number)
        try:
            return self.server.answer(request)
        except Exception:  # pylint: disable=broad-except
            # Hanging up would pass for an injected fault.
            traceback.print_exc()
            return Reply(f"The sandbox failed.\n{traceback.format_exc()}".encode(), 500, "text/plain")

    def _send(self, reply: Reply) -> None:
        head = [
            f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}",
            f"Content-Type: {reply.content_type}",
            f"Content-Length: {len(reply.body)}",
            *(f"{name}: {value}" for name, value in reply.headers),
        ]
        if reply.location:
            head.append(f"Location: {reply.location}")
        if self.close_connection:
            head.append("Connection: close")
        try:
            # One write, or the client's delayed acknowledgement stalls the body.
            self.wfile.write("\r\n".join([*head, "", ""]).encode() + reply.body)
        finally:
            # A request to stop closes the port first, and everything else once it is answered.
            if not self.server.listening and self.path.startswith("/_sandbox/stop"):
                self.server.stop()
