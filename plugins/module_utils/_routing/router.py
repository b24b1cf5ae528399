# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the rule that serves a request, in each service's way: first the domain, then a path within it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable
from functools import cache, lru_cache, partial
from typing import NamedTuple, Protocol

from .._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape, RoutingTable
from .._model.rules import Key, Rule
from .patterns import Pattern, PatternIndex, pattern
from .request import ParsedRequest, as_bytes

_HOST_REASONS = {
    HostKind.EXACT: "the host is this domain",
    HostKind.LEADING: "it is the longest leading wildcard that matches the host",
    HostKind.TRAILING: "it is the longest trailing wildcard that matches the host",
    HostKind.REGEX: "its regex matches the host, and no name or wildcard does",
    HostKind.DEFAULT: "no other domain matches the host, so the default takes it",
}


class HostMatch(NamedTuple):
    """The domain that takes a host and why, with the doubt if that is not certain."""

    # The domains that may take the host, the likeliest first. None stands for "no domain".
    shapes: tuple[HostShape | None, ...]
    reason: str
    doubt: str = ""


def host_pattern(shape: HostShape) -> Pattern:
    # nginx ignores case in a domain's regex as soon as it holds a capital.
    return pattern(shape.text, shape.text != shape.text.lower())


def host_matches(shape: HostShape, host: str) -> bool | None:
    """Return whether a domain, taken alone, matches a host; None if that cannot be told."""
    if shape.kind is HostKind.REGEX:
        return host_pattern(shape).search(as_bytes(host))
    if shape.kind is HostKind.EXACT:
        # A name that the service may read as a regex could also match inside a longer host.
        return host == shape.text or (None if not shape.sure and host_pattern(shape).search(as_bytes(host)) else False)
    if shape.kind is HostKind.LEADING:
        if shape.apex and "." + host == shape.text:
            return None
        matches = host.endswith(shape.text) or (not shape.sure and "." + host == shape.text)
    elif shape.kind is HostKind.TRAILING:
        matches = host.startswith(shape.text)
    else:
        return True
    return matches and (host != shape.text if shape.sure else None)


class HostTable:
    """Matches hosts against a listener's domains."""

    def __init__(self, shapes: Iterable[HostShape]) -> None:
        unique = list(dict.fromkeys(shapes))
        self._exact = {shape.text: shape for shape in unique if shape.kind is HostKind.EXACT}
        patterns = [shape for shape in unique if shape.kind is not HostKind.EXACT or not shape.sure]
        self._others = sorted(patterns, key=_precedence)
        # Bounded, since an access log may name any number of hosts.
        self.match = lru_cache(maxsize=8192)(self._match)

    def _match(self, host: str) -> HostMatch:
        if exact := self._exact.get(host):
            sure: list[HostShape] = [exact]
            unsure = [shape for shape in self._others if not shape.sure and shape.text == "." + host]
        else:
            sure, unsure = self._match_patterns(host)
        doubts = [_host_doubt(shape) for shape in unsure]
        if len(sure) > 1:
            doubts.append("several regex domains match, and only the order of their creation separates them")
        reason = _HOST_REASONS[sure[0].kind] if sure else "no domain matches the host"
        return HostMatch((*sure, *unsure) if sure else (None, *unsure), reason, "; ".join(doubts))

    def _match_patterns(self, host: str) -> tuple[list[HostShape], list[HostShape]]:
        """Return the wildcard, regex or default domains that take a host, and those that may."""
        sure: list[HostShape] = []
        unsure: list[HostShape] = []
        for shape in self._others:
            if sure and not (sure[0].kind is shape.kind is HostKind.REGEX):
                break
            matches = host_matches(shape, host)
            if matches:
                sure.append(shape)
            elif matches is None:
                unsure.append(shape)
        return sure, unsure


class LooselyRankedHosts(HostTable):
    """Ranks domains by kind alone, as UCloud's documents do. They do not say what kind a name in regex mode is."""

    def _match(self, host: str) -> HostMatch:
        match = super()._match(host)
        first = match.shapes[0]
        if first and first.kind is HostKind.EXACT and not first.sure:
            kinds = {HostKind.LEADING, HostKind.TRAILING, HostKind.REGEX}
            doubt = f"{first.text} has match_mode regex, so it may rank as a regex and not as a name"
        elif first and first.kind in (HostKind.LEADING, HostKind.TRAILING):
            kinds = {first.kind}
            doubt = "several wildcards match, and the vendor does not say that the longest wins"
        else:
            return match
        rivals = [shape for shape in self._others if shape.kind in kinds and shape not in match.shapes]
        rivals = [shape for shape in rivals if host_matches(shape, host) is not False]
        if not rivals:
            return match
        return HostMatch((*match.shapes, *rivals), match.reason, "; ".join(filter(None, (match.doubt, doubt))))


def _host_doubt(shape: HostShape) -> str:
    if shape.kind is HostKind.REGEX:
        return host_pattern(shape).doubt
    if shape.kind is HostKind.EXACT:
        return f"{shape.text} is matched as a regex, which may also take this host"
    if shape.apex:
        return f"the vendor does not say whether {shape.text} takes the bare name too"
    return f"the domain written with {shape.text} may or may not be read as a wildcard"


def _precedence(shape: HostShape) -> tuple[tuple[int, int], bool]:
    """Return a domain's sort key. A name that the service may read as a regex ranks among the regexes."""
    return (HostKind.REGEX, 0) if shape.kind is HostKind.EXACT else shape.rank, shape.sure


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


DECODING_DOUBT = "a rule holds ?, # or %, and the service may compare it before or after decoding the request"
_ESCAPABLE = re.compile(r"[?#%]")
_ESCAPABLE_IN_REGEX = re.compile(r"[#%]|\\\?|\[[^\]]*\?")


def may_be_escaped(path: PathShape) -> bool:
    """Return whether a rule's path holds a character that decoding a request can add or take away."""
    return bool((_ESCAPABLE_IN_REGEX if path.kind is PathKind.REGEX else _ESCAPABLE).search(path.text))


def match_regexes(regexes: PatternIndex[Key], path: str) -> tuple[list[Key], list[Key], list[str]]:
    """Return the rules that match, those that may match, and why the answer is in doubt."""
    sure, unsure, doubts = [], [], []
    for key, regex in regexes.candidates(path):
        matches = regex.search(path)
        if matches:
            sure.append(key)
        elif matches is None:
            unsure.append(key)
            doubts.append(regex.doubt)
    if len(sure) > 1:
        doubts.append("several regexes match, and only the order of their creation separates them")
    return sure, unsure, doubts


class RankedPaths:
    """Matches the paths of one domain, of which the highest in rank wins."""

    def __init__(self, paths: dict[Key, PathShape]) -> None:
        self._paths = paths
        self._literal: dict[PathKind, dict[str, Key]] = {kind: {} for kind in PathKind}
        regexes: list[tuple[Key, Pattern]] = []
        self._escapable: dict[Key, PathShape] = {}
        for key, path in paths.items():
            if path.kind is PathKind.REGEX:
                regexes.append((key, pattern(path.text, path.caseless)))
            else:
                self._literal[path.kind][as_bytes(path.text)] = key
            if may_be_escaped(path):
                self._escapable[key] = path
        self._regexes = PatternIndex(regexes)
        self._lengths = {kind: sorted(set(map(len, texts)), reverse=True) for kind, texts in self._literal.items()}

    def match(self, request: ParsedRequest) -> Route:
        route = self._by_priority(request.path)
        exact = route.key is not None and route.key == self._literal[PathKind.EXACT].get(request.path)
        rivals = []
        for key, path in self._escapable.items():
            if (not exact or path.kind is PathKind.EXACT) and _depends_on_decoding(path, request, key in route.keys):
                rivals.append(key)
        if rivals:
            others = RankedPaths({key: path for key, path in self._paths.items() if key not in rivals})
            without = others._by_priority(request.path)
            route = route.doubted([*rivals, *without.keys], DECODING_DOUBT)
        if not exact and (redirecting := self._redirecting(request.path)):
            route = route.doubted([redirecting], f"the request may be redirected to {redirecting.url}")
        return route

    def _redirecting(self, path: str) -> Key | None:
        """Return the rule for this path with a slash added, to which nginx would redirect."""
        if any(path in texts for texts in self._literal.values()):
            return None
        return next((texts[path + "/"] for texts in self._literal.values() if path + "/" in texts), None)

    def _longest(self, kind: PathKind, path: str) -> tuple[int, Key | None]:
        """Return the length and rule of the longest matching prefix of one kind."""
        texts = self._literal[kind]
        for length in self._lengths[kind]:
            if length <= len(path) and (key := texts.get(path[:length])):
                return length, key
        return -1, None

    def _by_priority(self, path: str) -> Route:
        if exact := self._literal[PathKind.EXACT].get(path):
            return Route((exact,), "the path matches exactly")
        firm_length, firm = self._longest(PathKind.FIRM_PREFIX, path)
        plain_length, plain = self._longest(PathKind.PREFIX, path)
        if firm and firm_length >= plain_length:
            return Route((firm,), "its ^~ prefix is the longest that matches, and outranks any regex")
        sure, unsure, doubts = match_regexes(self._regexes, path)
        if sure:
            reason = "its regex matches the path, and outranks any plain prefix"
        else:
            reason = "its prefix is the longest that matches" if plain else "none of the domain's paths matches"
        route = Route((*sure, *unsure) if sure else (plain, *unsure), reason, "; ".join(doubts))
        if firm:
            doubt = f"the vendor ranks {firm.url} first, while nginx lets a longer plain prefix override it"
            return Route((firm, *route.keys), reason, "; ".join([doubt, *doubts]))
        return route


def _depends_on_decoding(path: PathShape, request: ParsedRequest, chosen: bool) -> bool:
    """Return whether it matters if a path is compared before or after the request is decoded."""
    if path.kind is PathKind.REGEX:
        regex = pattern(path.text, path.caseless)
        return regex.search(request.target) != regex.search(request.path)
    text = as_bytes(path.text)
    if path.kind is PathKind.EXACT:
        return chosen or text in (request.target, request.target.partition("?")[0])
    return chosen or request.target.startswith(text)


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


def router_for(dialect: Dialect, rules: Iterable[Rule], created: Collection[Key] = ()) -> Router:
    """Build the router of a service. Where only order separates rules, the earlier one wins.

    'created' are those that a plan creates to that end. It settles their order only where the vendor documents it.
    """
    table = dialect.routing_table(rules)
    if dialect.ranks_paths:
        return Router(table, RankedPaths)
    return RegexPathRouter(table, partial(RegexPaths, in_known_order=created))
