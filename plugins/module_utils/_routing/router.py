# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which rule serves a request: first the domain, then a path within it, with no falling back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathShape, RoutingTable
from .hosts import HostTable
from .request import Request


class Route(NamedTuple):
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
        keys = tuple(dict.fromkeys([*self.keys, *rivals]))
        return Route(keys, self.reason, f"{self.doubt}; {doubt}" if self.doubt else doubt)

    def explain(self) -> str:
        return f"Not certain: {self.doubt}." if self.doubt else f"{self.reason[0].upper()}{self.reason[1:]}."


class PathTable(ABC):
    @abstractmethod
    def match(self, request: Request) -> Route:
        """The rule of this domain that takes the request's path."""


class Router(ABC):
    def __init__(self, table: RoutingTable) -> None:
        shapes, aliases = table
        self.shapes = shapes
        self.groups: dict[HostShape, dict[Key, PathShape]] = {}
        for key, shape in shapes.items():
            self.groups.setdefault(shape.host, {})[key] = shape.path
        self.groups |= {alias: self.groups[host] for alias, host in aliases.items() if alias not in self.groups}
        self.hosts = HostTable(host for host in self.groups if host.kind is not HostKind.ANY)
        self._tables: dict[HostShape, PathTable] = {}

    @abstractmethod
    def _table(self, paths: dict[Key, PathShape]) -> PathTable:
        """The matcher for one domain's paths."""

    def _match_in(self, host: HostShape | None, request: Request) -> Route:
        if host is None:
            return Route((None,), "")
        if host not in self._tables:
            self._tables[host] = self._table(self.groups[host])
        return self._tables[host].match(request)

    def domain_of(self, host: str) -> str | None:
        """The domain whose rules most likely get a host's requests."""
        shape = self.hosts.match(host).shapes[0]
        return next(iter(self.groups[shape])).domain if shape else None

    def route(self, request: Request) -> Route:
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
