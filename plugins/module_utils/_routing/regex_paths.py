# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Matches rules as UCloud does: every path is a regex, and a rule may name no host."""

from __future__ import annotations

from collections.abc import Collection

from .._model.rules import Key
from .._model.shapes import HostKind, PathShape
from .hosts import LooselyRankedHosts
from .patterns import PatternIndex, pattern
from .ranked_paths import match_regexes
from .request import ParsedRequest
from .router import NO_HOST, Route, Router


class RegexPaths:
    """Matches the paths of one domain, each of which is a regex."""

    def __init__(self, paths: dict[Key, PathShape], in_known_order: Collection[Key] = ()) -> None:
        self._in_known_order = in_known_order
        self._regexes = PatternIndex((key, pattern(path.text)) for key, path in paths.items())

    def match(self, request: ParsedRequest) -> Route:
        sure, unsure, doubts = match_regexes(self._regexes, request.path)
        if not sure:
            return Route((None, *unsure), "none of the domain's paths matches", "; ".join(doubts))
        if sure[1:] and not unsure and all(key in self._in_known_order for key in sure):
            return Route((sure[0],), "of the regexes that match and that this plan creates, it is declared first")
        reason = "its regex matches the path" if sure[0].url else "it takes every path"
        return Route((*sure, *unsure), reason, "; ".join(doubts))


class RegexPathRouter(Router):
    """A router that also weighs the rules that name no domain."""

    _host_table = LooselyRankedHosts

    def route(self, request: ParsedRequest) -> Route:
        route = super().route(request)
        if request.malformed or NO_HOST not in self.groups:
            return route
        hostless = self._match_in(NO_HOST, request)
        rivals = [key for key in hostless.keys if key]
        if not rivals:
            return route
        [host, *others] = self.hosts.match(request.host).shapes
        if hostless.key and not others and host and host.kind is HostKind.DEFAULT:
            return Route(hostless.keys, f"no domain matches the host, and {hostless.reason}", hostless.doubt)
        return route.doubted(rivals, hostless.doubt or "the vendor does not say how a rule without a domain ranks")
