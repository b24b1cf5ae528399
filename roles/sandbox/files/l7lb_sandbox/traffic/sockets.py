# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Free ports on the loopback interface."""

from __future__ import annotations

import socket

from ..server import HOST


def listening_socket() -> socket.socket:
    listener = socket.create_server((HOST, 0), backlog=511)
    # Two nginx may wake for one connection, and the slower must not hang in accept().
    listener.setblocking(False)
    return listener


def port_of(listener: socket.socket) -> int:
    return int(listener.getsockname()[1])
