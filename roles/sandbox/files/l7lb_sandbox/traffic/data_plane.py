# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps nginx serving the sites that it is given, each on a port of its own."""

from __future__ import annotations

import socket

from ..inputs import SandboxError
from ..server import HOST
from ..sites import Site
from ..wire import Fields
from .config import ConfigWriter, Line
from .nginx import Nginx, RejectedLineError
from .sockets import listening_socket, port_of
from .stand_ins import StandIns


class DataPlane:
    """Not for several threads at once. A listener keeps its port for as long as it exists."""

    def __init__(self, program: str) -> None:
        self.listeners: list[Fields] = []
        self.left_out: list[Fields] = []
        self._nginx = Nginx(program)
        self._stand_ins = StandIns()
        self._sockets: dict[tuple[str, ...], socket.socket] = {}
        self._lines: list[Line] = []

    def serve(self, sites: list[Site]) -> None:
        used: dict[tuple[str, ...], socket.socket] = {}

        def port_for(site: Site, side: str) -> int:
            key = (*site.key, side)
            if key not in self._sockets:
                self._sockets[key] = listening_socket()
            used[key] = self._sockets[key]
            return port_of(used[key])

        try:
            writer = ConfigWriter(port_for, self._stand_ins.port_for)
            lines = writer.lines(sites)
            # A new nginx starts every rule's turns afresh, which would favour the heaviest backend.
            if lines != self._lines:
                with self._nginx.given(writer.files):
                    self.left_out = self._serve_what_nginx_takes(lines, list(used.values()))
                self._lines = lines
        except OSError as error:
            raise SandboxError(f"cannot serve traffic: {error}. Each backend takes an open file (ulimit -n)") from None
        for key in self._sockets.keys() - used.keys():
            self._sockets.pop(key).close()
        self.listeners = [_describe(site, port_for(site, "outer")) for site in sites]

    def stop(self) -> None:
        self._nginx.stop()
        self._stand_ins.stop()
        for listener in self._sockets.values():
            listener.close()

    def _serve_what_nginx_takes(self, lines: list[Line], sockets: list[socket.socket]) -> list[Fields]:
        """Return the rules that had to be left out."""
        left_out: list[Fields] = []
        while True:
            try:
                self._nginx.serve(lines, sockets)
                return left_out
            except RejectedLineError as error:
                if not error.line.owner:
                    raise
                left_out.append({"rule": error.line.owner, "reason": error.reason})
                lines = [line for line in lines if line.owner != error.line.owner]


def _describe(site: Site, port: int) -> Fields:
    url = f"{'https' if site.tls else 'http'}://{HOST}:{port}"
    return {"provider": site.provider, "load_balancer": site.balancer_name, "port": site.port, "url": url}
