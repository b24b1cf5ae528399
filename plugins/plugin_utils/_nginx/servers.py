# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Groups nginx's servers by port, and finds the hosts that each of them gets."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ...module_utils._model.shapes import HostKind, HostShape
from ...module_utils._routing.hosts import HostTable
from ...module_utils._routing.router import ANY_OTHER_HOST
from .._offline.nginx.locations import Location, read_locations
from .directives import Directive

ANY_ADDRESSES = ("0.0.0.0", "::")


class Listen(NamedTuple):
    """One listen line of a server."""

    directive: Directive
    address: str
    port: int
    options: list[str]


@dataclass(eq=False)
class Server:
    """A server block on one port."""

    root: Location
    listens: list[Listen]
    hosts: list[HostShape] = field(default_factory=list)
    # Those that nginx ignores, or that no rule can spell.
    lost_names: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [name for line in self.root.directive.all("server_name") for name in line.args]


class Port:
    """The servers that share a port and an address, with their hosts."""

    def __init__(self, number: int, servers: list[Server], http: Directive) -> None:
        self.number, self.servers, self._http = number, servers, http
        self.listens = [listen for server in servers for listen in server.listens]
        self._taken: set[HostShape] = set()
        for server in servers:
            for name in server.names:
                self._give(name, server)
        stated = (one for one in servers for listen in one.listens if {"default_server", "default"} & {*listen.options})
        self.stated_default = next(stated, None)
        (self.stated_default or servers[0]).hosts.append(ANY_OTHER_HOST)
        self.by_host = {host: server for server in servers for host in server.hosts}
        self._table = HostTable(self.by_host)

    def has(self, option: str) -> bool:
        """Return whether an option is on. That of one listen line holds for its socket; some are also directives."""
        if any(option in one.options for one in self.listens):
            return True
        switches = (server.root.directive.first(option) or self._http.first(option) for server in self.servers)
        return any(one and one.args == ["on"] for one in switches)

    def server_for(self, host: str) -> Server:
        return self.by_host[self._table.match(host).shapes[0] or ANY_OTHER_HOST]

    def _give(self, name: str, server: Server) -> None:
        if name in ("", "_"):
            return
        shapes = _shapes(name)
        for shape in shapes:
            if shape in self._taken:
                shapes = []
                break
            self._taken.add(shape)
        server.hosts += shapes
        if not shapes:
            server.lost_names.append(name)


def _shapes(name: str) -> list[HostShape]:
    if name.startswith("~"):
        return [HostShape(HostKind.REGEX, name[1:])]
    name = name.lower()
    if "$" in name:
        return []
    if name.startswith("."):
        return [HostShape(HostKind.EXACT, name[1:]), HostShape(HostKind.LEADING, name)]
    if name.startswith("*."):
        return [HostShape(HostKind.LEADING, name[1:])]
    return [HostShape(HostKind.TRAILING, name[:-1]) if name.endswith(".*") else HostShape(HostKind.EXACT, name)]


def split_address(text: str, directive: Directive) -> tuple[str, int]:
    """Split an address into its host and its port, which is 80 unless it is stated. A socket has none."""
    if text.startswith("unix:"):
        return text, 0
    parts = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\[\]@]+))(?::([0-9]{1,5}))?", text)
    if not parts or not 0 < int(parts[3] or 80) < 65536:
        raise directive.fault(f"{directive.name} has no valid address. Write host:port, with a port from 1 to 65535.")
    return (parts[1] or parts[2]).lower(), int(parts[3] or 80)


def is_local(host: str) -> bool:
    """Return whether only nginx's own machine can reach a host."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.startswith("unix:")


def _listens(server: Directive) -> list[Listen]:
    listens = []
    for line in server.all("listen"):
        text, *options = line.args
        host, port = split_address(f"*:{text}" if text.isdigit() else text, line)
        listens.append(Listen(line, "0.0.0.0" if host == "*" else host, port, options))
    return listens or [Listen(server, "0.0.0.0", 80, [])]


def read_ports(http: Directive) -> tuple[list[Port], list[tuple[Server, str]]]:
    """Return the ports, and the servers that are left out on some port, each with the reason."""
    by_port: dict[int, list[Server]] = {}
    left_out = []
    for block in http.all("server"):
        root, listens = read_locations(block), _listens(block)
        for number in dict.fromkeys(one.port for one in listens):
            own = [one for one in listens if one.port == number]
            public = [one for one in own if not is_local(one.address) and "quic" not in one.options]
            if public:
                by_port.setdefault(number, []).append(Server(root, public))
            else:
                why = "listens there only on loopback, a socket or QUIC, and is not made public"
                left_out.append((Server(root, own), why))
    ports = []
    for number, servers in sorted(by_port.items()):
        # nginx keeps the servers of each address apart, and a listener has one address.
        addresses = [one.address for server in servers for one in server.listens]
        address = next(one for one in (*ANY_ADDRESSES, *addresses) if one in addresses)
        kept = []
        for server in servers:
            if own := [one for one in server.listens if one.address == address]:
                kept.append(Server(server.root, own))
            else:
                left_out.append((server, f"does not listen on {address} as others on its port do"))
        ports.append(Port(number, kept, http))
    return ports, left_out
