# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads nginx's ports, servers and locations, and finds the one that nginx gives a request to."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._routing.patterns import pattern
from ...module_utils._routing.request import as_bytes
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH, HostTable
from .directives import Directive

_KINDS = {"": PathKind.PREFIX, "=": PathKind.EXACT, "^~": PathKind.FIRM_PREFIX}
_KINDS |= {"~": PathKind.REGEX, "~*": PathKind.REGEX}
PASSES = ("proxy_pass", "fastcgi_pass", "uwsgi_pass", "scgi_pass", "grpc_pass", "memcached_pass")


@dataclass(eq=False)
class Location:
    """A location block. The server block is the outermost, and takes what no other does."""

    directive: Directive
    shape: PathShape
    # As nginx spells it.
    url: str
    parent: Location | None = None
    children: list[Location] = field(default_factory=list)

    @property
    def is_named(self) -> bool:
        return self.url.startswith("@")

    def __str__(self) -> str:
        what = f"location {self.url}" if self.parent else "the server's paths outside any location"
        return f"{what} ({self.directive.place})"

    def outwards(self) -> list[Location]:
        """Return this location and those around it, innermost first."""
        return [self, *(self.parent.outwards() if self.parent else ())]

    def walk(self) -> Iterator[Location]:
        """Yield this location and all inside it, each after its own children."""
        for child in self.children:
            yield from child.walk()
        yield self

    @property
    def slashless(self) -> str | None:
        """Return the path that nginx redirects to this location, by adding a slash."""
        if self.shape.kind is not PathKind.REGEX and self.shape.text.endswith("/") and self.directive.first(*PASSES):
            return as_bytes(self.shape.text[:-1])
        return None

    def find(self, path: str) -> Location:
        return self._search(path)[0]

    def _search(self, path: str) -> tuple[Location, bool]:
        """Return the best location so far, and whether that ends the search in the levels above too."""
        found, tries_regexes = self, True
        if literal := self._literal(path):
            if literal.shape.kind is PathKind.EXACT or literal.slashless == path:
                return literal, True
            found, is_final = literal._search(path)
            if is_final:
                return found, True
            tries_regexes = literal.shape.kind is PathKind.PREFIX
        for child in self.children if tries_regexes else ():
            if child.shape.kind is PathKind.REGEX and pattern(child.shape.text, child.shape.caseless).search(path):
                return child.find(path), True
        return found, False

    def _literal(self, path: str) -> Location | None:
        # Inside a regex location, nginx looks only at regexes.
        if self.shape.kind is PathKind.REGEX:
            return None
        literals = [(as_bytes(one.shape.text), one) for one in self.children if one.shape.kind is not PathKind.REGEX]
        whole = [one for text, one in literals if text == path]
        whole = whole or [one for _text, one in literals if one.slashless == path]
        if whole:
            return min(whole, key=lambda one: one.shape.kind)
        prefixes = [one for text, one in literals if one.shape.kind is not PathKind.EXACT and path.startswith(text)]
        return max(prefixes, key=lambda one: len(one.shape.text), default=None)


def read_locations(server: Directive) -> Location:
    return _with_children(Location(server, EVERY_PATH, "/"))


def _with_children(parent: Location) -> Location:
    seen: dict[tuple[bool, str], Directive] = {}
    for directive in parent.directive.all("location"):
        modifier, text = _split(directive)
        shape = PathShape(_KINDS[modifier], text, modifier == "~*")
        if shape.kind is PathKind.REGEX:
            if error := pattern(text).syntax_error:
                raise directive.fault(f"the location is not a valid regex: {error}. Correct it.")
        elif (first := seen.setdefault((modifier == "=", text), directive)) is not directive:
            raise directive.fault(f"the location repeats that of {first.place}, which nginx refuses. Keep one.")
        url = f"{modifier} {text}" if modifier else text
        parent.children.append(_with_children(Location(directive, shape, url, parent)))
    return parent


def _split(directive: Directive) -> tuple[str, str]:
    if len(directive.args) == 1:
        joined = re.fullmatch(r"(=|\^~|~\*|~)(.+)", directive.args[0], re.DOTALL)
        return (joined[1], joined[2]) if joined else ("", directive.args[0])
    modifier, text = directive.args
    if modifier not in _KINDS:
        raise directive.fault("the location has an unknown modifier. Use =, ^~, ~ or ~*.")
    return modifier, text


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
