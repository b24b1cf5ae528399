# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the rule that serves a request: first the domain, then a path within it, with no falling back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple, Protocol

from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathKind, PathShape, RoutingTable
from .hosts import HostTable
from .request import ParsedRequest

# The hosts of a rule that names no domain, and of the default domain.
NO_HOST = HostShape(HostKind.ANY, "")
ANY_OTHER_HOST = HostShape(HostKind.DEFAULT, "")
EVERY_PATH = PathShape(PathKind.PREFIX, "/")


class Route(NamedTuple):
    """The rule that a request goes to and why, with the doubt if that is not certain."""

    # The rules that may serve the request, the likeliest first. None stands for "no rule".
    keys: tuple[Key | None, ...]
    reason: str
    doubt: str = ""

    @property
    def key(self) -> Key | None:
        return self.keys[0]

    @property
    def certain(self) -> bool:
        return not self.doubt

    def doubted(self, rivals: Iterable[Key | None], doubt: str) -> Route:
        """Return the same route, with more rules that may take the request instead."""
        keys = tuple(dict.fromkeys([*self.keys, *rivals]))
        return Route(keys, self.reason, f"{self.doubt}; {doubt}" if self.doubt else doubt)

    def explain(self) -> str:
        return f"Not certain: {self.doubt}." if self.doubt else f"{self.reason[0].upper()}{self.reason[1:]}."


class PathTable(Protocol):
    """Matches the paths of one domain in a provider's way."""

    def match(self, request: ParsedRequest) -> Route:
        """Return the rule of this domain that takes the request's path."""


class Router:
    """Tells offline which of a listener's rules serves a request."""

    _host_table = HostTable

    def __init__(self, table: RoutingTable, path_table: Callable[[dict[Key, PathShape]], PathTable]) -> None:
        self.shapes, aliases, other_hosts = table
        self.groups: dict[HostShape, dict[Key, PathShape]] = {}
        for key, shape in self.shapes.items():
            for host in (shape.host, *other_hosts.get(key, ())):
                self.groups.setdefault(host, {})[key] = shape.path
        self.groups |= {alias: self.groups[host] for alias, host in aliases.items() if alias not in self.groups}
        self.hosts = self._host_table(host for host in self.groups if host.kind is not HostKind.ANY)
        # A domain's paths are prepared only once a request reaches it.
        self._paths_of = cache(lambda host: path_table(self.groups[host]))

    def _match_in(self, host: HostShape | None, request: ParsedRequest) -> Route:
        return Route((None,), "") if host is None else self._paths_of(host).match(request)

    def route(self, request: ParsedRequest) -> Route:
        if request.malformed:
            return Route((None,), f"the balancer answers 400, since {request.malformed}")
        hosts = self.hosts.match(request.host)
        routes = [self._match_in(shape, request) for shape in hosts.shapes]
        reason = f"{hosts.reason}; {routes[0].reason}" if routes[0].reason else hosts.reason
        if len(routes) == 1:
            return Route(routes[0].keys, reason, routes[0].doubt)
        keys = tuple(dict.fromkeys(key for route in routes for key in route.keys))
        doubts = [hosts.doubt, *(route.doubt for route in routes)] if len(keys) > 1 else []
        return Route(keys, reason, "; ".join(doubt for doubt in doubts if doubt))
