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
        self._sockets: dict[tuple[str, str, str], socket.socket] = {}
        self._lines: list[Line] = []

    def serve(self, sites: list[Site]) -> None:
        try:
            lines = ConfigWriter(self._port_for, self._stand_ins.port_for).lines(sites)
            # A new nginx starts every rule's turns afresh, which would favour the heaviest backend.
            if lines != self._lines:
                self.left_out = self._serve_what_nginx_takes(lines, [self._sockets[site.key] for site in sites])
                self._lines = lines
        except OSError as error:
            raise SandboxError(f"cannot serve traffic: {error}. Each backend takes an open file (ulimit -n)") from None
        for key in self._sockets.keys() - {site.key for site in sites}:
            self._sockets.pop(key).close()
        self.listeners = [self._describe(site) for site in sites]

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

    def _port_for(self, site: Site) -> int:
        if site.key not in self._sockets:
            self._sockets[site.key] = listening_socket()
        return port_of(self._sockets[site.key])

    def _describe(self, site: Site) -> Fields:
        url = f"http://{HOST}:{self._port_for(site)}"
        return {"provider": site.provider, "load_balancer": site.balancer_name, "port": site.port, "url": url}
