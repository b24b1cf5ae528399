# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads nginx's ports, servers and locations, and finds the one that nginx gives a request to."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._routing.patterns import PatternIndex, pattern
from ...module_utils._routing.request import as_bytes
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH, HostTable
from .directives import Directive

_KINDS = {"": PathKind.PREFIX, "=": PathKind.EXACT, "^~": PathKind.FIRM_PREFIX}
_KINDS |= {"~": PathKind.REGEX, "~*": PathKind.REGEX}
HTTPS_PORT = 443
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
    # Of a server: the block around it.
    http: Directive | None = None

    @cached_property
    def _scopes(self) -> list[dict[str, list[Directive]]]:
        """The directives of this block and of those around it, innermost first, by name."""
        outer = self.parent._scopes if self.parent else [_by_name(self.http)] if self.http else []
        return [_by_name(self.directive), *outer]

    def inherited(self, *names: str) -> list[Directive]:
        """Return the directives of these names in the innermost block that has any, in their order."""
        for scope in self._scopes:
            if present := [name for name in names if name in scope]:
                return scope[" ".join(present)]
        return []

    @cached_property
    def in_force(self) -> list[Directive]:
        """For each name, the innermost directive. An include of the http block is taken to hold servers."""
        found = {name: lines[0] for scope in reversed(self._scopes) for name, lines in scope.items()}
        outermost = self._scopes[-1].get("include", ())
        return [one for name, one in found.items() if name != _ACCESS and one not in outermost]

    @cached_property
    def passes(self) -> Directive | None:
        return self.directive.first(*PASSES)

    @property
    def has_catch_all(self) -> bool:
        return any(one.shape.kind is not PathKind.EXACT for text in ("/", "") for one in self._literals.get(text, ()))

    @property
    def is_named(self) -> bool:
        return self.url.startswith("@")

    def __str__(self) -> str:
        if self.directive.name in ("if", "rewrite"):
            return str(self.directive)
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

    @cached_property
    def slashless(self) -> str | None:
        """Return the path that nginx redirects to this location, by adding a slash."""
        if self.shape.kind is not PathKind.REGEX and self.shape.text.endswith("/") and self.passes:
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
        for child, regex in self._regexes.candidates(path) if tries_regexes else ():
            if regex.search(path):
                return child.find(path), True
        return found, False

    @cached_property
    def _regexes(self) -> PatternIndex[Location]:
        regexes = (one for one in self.children if one.shape.kind is PathKind.REGEX)
        return PatternIndex((one, pattern(one.shape.text, one.shape.caseless)) for one in regexes)

    @cached_property
    def _literals(self) -> dict[str, list[Location]]:
        """The children that are no regexes, by text, the exact one first."""
        literals: dict[str, list[Location]] = {}
        for one in sorted(self.children, key=lambda one: one.shape.kind):
            if one.shape.kind is not PathKind.REGEX:
                literals.setdefault(as_bytes(one.shape.text), []).append(one)
        return literals

    def _literal(self, path: str) -> Location | None:
        # Inside a regex location, nginx looks only at regexes.
        if self.shape.kind is PathKind.REGEX or not self._literals:
            return None
        if whole := self._literals.get(path) or [one for one in self._literals.get(path + "/", ()) if one.slashless]:
            return whole[0]
        prefixes = (one for length in reversed(range(len(path))) for one in self._literals.get(path[:length], ()))
        return next((one for one in prefixes if one.shape.kind is not PathKind.EXACT), None)


# These two form one list, whose order counts.
_ACCESS = "allow deny"


def _by_name(block: Directive) -> dict[str, list[Directive]]:
    index: dict[str, list[Directive]] = {}
    for one in block.block:
        index.setdefault(one.name, []).append(one)
        if one.name in ("allow", "deny"):
            index.setdefault(_ACCESS, []).append(one)
    return index


def path_matches(shape: PathShape, path: str) -> bool | None:
    if shape.kind is PathKind.REGEX:
        return pattern(shape.text, shape.caseless).search(path)
    return path == as_bytes(shape.text) if shape.kind is PathKind.EXACT else path.startswith(as_bytes(shape.text))


def read_locations(server: Directive, http: Directive) -> Location:
    return _with_children(Location(server, EVERY_PATH, "/", http=http))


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
    # Its listen line, if that has another address than the port. Its names then only get a closed rule.
    elsewhere: Directive | None = None

    @cached_property
    def names(self) -> list[str]:
        return [name for line in self.root.directive.all("server_name") for name in line.args]


class Port:
    """The servers that share a port and an address, with their hosts."""

    def __init__(self, number: int, servers: list[Server], http: Directive) -> None:
        self.number, self.servers, self.http = number, servers, http
        self.listens = [listen for server in servers if not server.elsewhere for listen in server.listens]
        self.is_https = self.has("ssl")
        self._taken: set[HostShape] = set()
        for server in servers:
            for name in server.names:
                self._give(name, server)
        stated = (
            one
            for one in servers
            for listen in one.listens
            if not one.elsewhere and {"default_server", "default"} & {*listen.options}
        )
        self.stated_default = next(stated, None)
        (self.stated_default or servers[0]).hosts.append(ANY_OTHER_HOST)
        self.by_host = {host: server for server in servers for host in server.hosts}
        self._table = HostTable(self.by_host)

    def name(self, host: HostShape, server: Server) -> None:
        """Make some of the hosts that a server takes a domain of its own."""
        if self.by_host.setdefault(host, server) is server and host not in server.hosts:
            server.hosts.append(host)
            self._table = HostTable(self.by_host)

    def divide(self, server: Server, kind_of: Callable[[HostShape], object]) -> None:
        """Replace a server by one for each kind of its hosts."""
        kinds: dict[object, Server] = {}
        for host in server.hosts:
            blank = Server(server.root, server.listens, [], server.lost_names, server.elsewhere)
            self.by_host[host] = kinds.setdefault(kind_of(host), blank)
            self.by_host[host].hosts.append(host)
        index = self.servers.index(server)
        self.servers[index : index + 1] = list(kinds.values()) or [server]

    def has(self, option: str) -> bool:
        """Return whether an option is on. That of one listen line holds for its socket; some are also directives."""
        if any(option in one.options for one in self.listens):
            return True
        switches = (server.root.directive.first(option) or self.http.first(option) for server in self.servers)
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
        root, listens = read_locations(block, http), _listens(block)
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
        kept, others = [], []
        for server in servers:
            if own := [one for one in server.listens if one.address == address]:
                kept.append(Server(server.root, own))
            else:
                others.append(Server(server.root, server.listens, elsewhere=server.listens[0].directive))
        ports.append(Port(number, kept + others, http))
    return ports, left_out
