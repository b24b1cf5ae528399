# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox as one object: its controls, served on a local port."""

from __future__ import annotations

import os
import ssl
import time
from collections.abc import Callable

from .control_api import PREFIX, answer_control
from .controls import Controls
from .inputs import SandboxError
from .server import HOST, Server
from .wire import Reply, Request, Silence

FilePath = str | os.PathLike[str]


class Sandbox(Controls):
    """Tasks, health delays and the rate limit follow `clock`; signatures follow real time."""

    def __init__(
        self,
        seed: object = None,
        options: object = None,
        certificate: FilePath | None = None,
        key: FilePath | None = None,
        clock: Callable[[], float] = time.monotonic,
        traffic: bool = False,
    ) -> None:
        super().__init__(seed, options, clock, traffic)
        self._tls = _load_tls(certificate, key)
        self._server: Server | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self._tls else 'http'}://{HOST}:{self._started().port}"

    def start(self, port: int = 0) -> Sandbox:
        if self._server and self._server.listening:
            raise SandboxError("the sandbox is running already")
        try:
            self._server = Server(port, self._tls, self._route)
        except (OSError, OverflowError) as error:
            raise SandboxError(f"cannot listen on {HOST}:{port}: {error}") from None
        if self._feed:
            try:
                with self._lock:
                    self._feed.start(self._catch_up)
            except BaseException:
                self.stop()
                raise
        return self

    def stop(self) -> None:
        self._stop_traffic()
        if self._server:
            self._server.stop()

    def wait(self, timeout: float | None = None) -> None:
        """Block until the sandbox is stopped, or for that many real seconds."""
        self._started().stopped.wait(timeout)

    def _started(self) -> Server:
        if self._server is None:
            raise SandboxError("the sandbox has not been started")
        return self._server

    def _stop_traffic(self) -> None:
        if self._feed:
            with self._lock:
                self._feed.stop()

    def _stop_listening(self) -> None:
        self._stop_traffic()
        self._started().stop_listening()

    def _route(self, request: Request) -> Reply | Silence:
        if request.path.startswith(PREFIX):
            return answer_control(self, self._stop_listening, request)
        return self.answer(request)


def _load_tls(certificate: FilePath | None, key: FilePath | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise SandboxError("a key needs its certificate")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # The empty password keeps OpenSSL from prompting for one.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise SandboxError(f"cannot load the certificate {certificate} with its key: {error}") from None
    return context
