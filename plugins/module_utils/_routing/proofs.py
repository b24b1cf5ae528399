# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Answers questions about all requests at once: yes with a witness, no, or undecided with the reason."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

from .._model.dialect import HostKind, HostShape, PathKind, PathShape, RoutingTable, Shape
from .._model.rules import Key
from .automata import HOSTS, PATHS, Budget, State, TooComplexError, shortest
from .classes import TOO_COMPLEX, UNKNOWN_HOST, FixedText, HostClasses, PathClasses, ProofState, Undecided
from .patterns import Pattern, may_share, pattern
from .request import ParsedRequest, as_bytes, request_for, url_of
from .router import EVERY_PATH, NO_HOST, RankedPaths, Route, Router, host_pattern, may_be_escaped

Pair = tuple["Key | None", "Key | None"]


class Move(NamedTuple):
    """A request that goes from one rule to another. Where a route is in doubt, that rule is its first candidate."""

    request: str
    before: Route
    after: Route

    @property
    def host(self) -> str:
        return self.request.split("/")[2]

    @property
    def pair(self) -> Pair:
        return self.before.key, self.after.key

    @property
    def certain(self) -> bool:
        return self.before.certain and self.after.certain

    def view(self) -> dict[str, Any]:
        view = {
            "request": self.request,
            "before": self.before.key.view() if self.before.key else None,
            "after": self.after.key.view() if self.after.key else None,
            "certain": self.certain,
        }
        if not self.certain:
            view["reason"] = f"cannot tell: {self.after.doubt or self.before.doubt}"
        return view


def moved_pairs(before: Route, after: Route) -> list[Pair]:
    """Return the rules between which a request with these routes may move, the likeliest first.

    Two rules that are candidates both before and after keep their order, so nothing moves between them.
    """
    pairs = product(before.keys, after.keys)
    return [(old, new) for old, new in pairs if old not in after.keys or new not in before.keys]


def _with_first_key(route: Route, key: Key | None) -> Route:
    return route._replace(keys=tuple(dict.fromkeys([key, *route.keys])))


def _domains(router: Router) -> dict[HostShape, Key]:
    """Map each domain to its first rule, which is named if the domain cannot be decided."""
    return {host: next(iter(paths)) for host, paths in router.groups.items()}


def _paths_of(router: Router, host: HostShape | None, with_hostless: bool) -> dict[Key, PathShape]:
    own = router.groups[host] if host else {}
    return own | router.groups.get(NO_HOST, {}) if with_hostless else own


class _HostClass(NamedTuple):
    """A class of hosts: a witness, and the domains that may take it."""

    witness: str
    before: tuple[HostShape | None, ...]
    after: tuple[HostShape | None, ...]


class Comparison:
    """Compares two routers. It remembers the classes of requests that it has worked out so far."""

    def __init__(self, before: Router, after: Router, named_hosts: Collection[str] = ()) -> None:
        """'named_hosts' each get moves of their own, where otherwise one host stands for all that are routed alike."""
        self._before, self._after, self._named_hosts = before, after, named_hosts
        self._about_hosts = ProofState()
        self._paths: dict[tuple[HostShape | None, HostShape | None, tuple[bool, ...]], PathClasses | None] = {}

    @cached_property
    def _hosts(self) -> list[_HostClass]:
        classes: dict[object, _HostClass] = {}
        witnesses = HostClasses(_domains(self._before), _domains(self._after)).witnesses(self._about_hosts)
        for host in (*witnesses, *sorted(self._named_hosts)):
            found = _HostClass(host, self._before.hosts.match(host).shapes, self._after.hosts.match(host).shapes)
            classes.setdefault(found if host in self._named_hosts else found[1:], found)
        return list(classes.values())

    @cached_property
    def _hosts_by_domain(self) -> dict[str, list[_HostClass]]:
        by_domain = defaultdict(list)
        for hosts in self._hosts:
            sides = (self._before, hosts.before), (self._after, hosts.after)
            groups = [router.groups[shape] for router, shapes in sides for shape in shapes if shape]
            for domain in {key.domain for group in groups for key in group}:
                by_domain[domain].append(hosts)
        return by_domain

    @cached_property
    def _changed_domains(self) -> set[str]:
        old, new = self._before.groups, self._after.groups
        changed = (host for host in old.keys() | new.keys() if old.get(host) != new.get(host))
        return {key.domain for host in changed for groups in (old, new) for key in groups.get(host, ())}

    def _path_classes(
        self, old: HostShape | None, new: HostShape | None, hostless: tuple[bool, ...]
    ) -> PathClasses | None:
        """Divide two domains' paths; None if they are equal. 'hostless' says which sides get domainless rules."""
        if (old, new, hostless) not in self._paths:
            before, after = _paths_of(self._before, old, hostless[0]), _paths_of(self._after, new, hostless[1])
            self._paths[old, new, hostless] = None if before == after else PathClasses(before, after)
        return self._paths[old, new, hostless]

    def moves(
        self, inquiry: ProofState, domain: str = "", focus: Key | None = None, unserved: bool = False
    ) -> Iterator[Move]:
        """Yield at least one request for each pair of rules. At the end, the inquiry has what was left open.

        'domain' keeps to the hosts that this domain may take, and 'focus' to the moves from and to one rule.
        'unserved' adds the requests that no rule takes before.
        """
        domain = focus.domain if focus else domain
        has_hostless = NO_HOST in self._before.groups or NO_HOST in self._after.groups
        for hosts in self._hosts_by_domain.get(domain, []) if domain else self._hosts:
            for old, new in product(hosts.before, hosts.after):
                # Two domains that are candidates on both sides keep their order.
                if old != new and old in hosts.after and new in hosts.before:
                    continue
                if old is None and not unserved and not has_hostless:
                    continue
                # A rule without a domain is a candidate beside a domain's own, and need not hide them or their 404.
                for hostless in product((True, False) if has_hostless else (False,), repeat=2):
                    classes = self._path_classes(old, new, hostless)
                    if classes and (focus is None or focus in classes):
                        for path in classes.witnesses(inquiry, focus):
                            yield from self._moves_of(hosts.witness, path, focus, unserved)
        self._pass_on_open_hosts(inquiry, domain)

    def _pass_on_open_hosts(self, inquiry: ProofState, domain: str) -> None:
        """Report each undecided domain that matters: it changes, or another domain comes or goes around it."""
        if not self._about_hosts.undecided:
            return
        old, new = self._before.groups, self._after.groups
        shifted = [host for host in old.keys() ^ new.keys() if host.kind is not HostKind.EXACT]
        shifted_domains = {key.domain for host in shifted for key in old.get(host) or new[host]}
        for key, reason in self._about_hosts.undecided:
            own = key.domain if key else domain
            if domain:
                matters = domain in shifted_domains or (domain == own and own in self._changed_domains)
            else:
                matters = bool(shifted) or not own or own in self._changed_domains
            if matters:
                inquiry.leave_open(key, reason)

    def _moves_of(self, host: str, path: str, focus: Key | None, unserved: bool) -> Iterator[Move]:
        request = request_for(host, path)
        before, after = self._before.route(request), self._after.route(request)
        for old, new in moved_pairs(before, after):
            if (old or unserved) and (focus is None or focus in (old, new)):
                yield Move(url_of(host, path), _with_first_key(before, old), _with_first_key(after, new))


MAX_MOVES = 100


class ProofResult(NamedTuple):
    """The result of a proof: yes if it has a witness; else undecided if anything was left open; else no.

    A witness is the shortest readable one. Paths are normalised, with one character for each byte.
    The proofs cover every path without a line feed, and every host made of letters, digits, '-', '_' and dots. A plain
    name that the service may read as a regex stands for that name alone.
    """

    witness: str | None = None
    undecided: tuple[Undecided, ...] = ()

    @property
    def yes(self) -> bool:
        return self.witness is not None

    @property
    def no(self) -> bool:
        return self.witness is None and not self.undecided

    @property
    def reason(self) -> str:
        """Say why it is undecided, in words."""
        return "; ".join(map(str, self.undecided))


class Moves(NamedTuple):
    """The requests that move between two routers."""

    # One for each pair of rules: a certain one if there is any, and of those the shortest.
    moves: list[Move]
    # Whether the list was cut off.
    more: bool = False
    undecided: tuple[Undecided, ...] = ()

    @property
    def complete(self) -> bool:
        return not self.more and not self.undecided

    def view(self) -> dict[str, object]:
        """Return the moves as a module's result has them."""
        view: dict[str, object] = {"moves": [move.view() for move in self.moves]}
        view |= {"more_moves": self.more, "moves_complete": self.complete}
        if self.undecided:
            view["undecided"] = [(key or Key("", "")).view() | {"reason": reason} for key, reason in self.undecided]
        return view


class Routes(NamedTuple):
    """The routes that a set of requests takes."""

    # URLs with their routes, no two alike. Every rule that may get one of the requests, and None if one may get
    # no rule, is among the candidates of some route.
    routes: list[tuple[str, Route]]
    undecided: tuple[Undecided, ...] = ()


def find_path(
    matching: Sequence[PathShape], avoiding: Sequence[PathShape] = (), budget: Budget | None = None
) -> ProofResult:
    """Find a path that all of some shapes match, and none of others, each taken alone.

    With one shape: can it match at all? With two: do they overlap? No, with one of each: the second covers the first.
    Many questions can share one budget.
    """
    wanted = [_path_language(shape) for shape in matching]
    if len(matching) == 2 and not may_share(*map(_as_pattern, matching)):
        return ProofResult()
    return _find(PATHS, wanted, [_path_language(shape) for shape in avoiding], budget)


def find_host(
    matching: Sequence[HostShape], avoiding: Sequence[HostShape] = (), budget: Budget | None = None
) -> ProofResult:
    """Find a host as find_path finds a path. The default domain and a missing one match every host."""
    wanted, unwanted = ([_host_language(shape) for shape in shapes] for shapes in (matching, avoiding))
    if not avoiding and all(shape.kind in (HostKind.ANY, HostKind.DEFAULT) for shape in matching):
        return ProofResult(UNKNOWN_HOST)
    regexes = [one for one in wanted if isinstance(one, Pattern)]
    return ProofResult() if len(regexes) == 2 and not may_share(*regexes) else _find(HOSTS, wanted, unwanted, budget)


def shared_request(one: Shape, other: Shape) -> ProofResult:
    """Find the URL of a request that two shapes both match."""
    host = find_host([one.host, other.host])
    path = ProofResult() if host.no else find_path([one.path, other.path])
    if host.witness is not None and path.witness is not None:
        return ProofResult(url_of(host.witness, path.witness))
    return ProofResult() if path.no else ProofResult(None, host.undecided + path.undecided)


def may_overlap(one: PathShape, other: PathShape, budget: Budget | None = None) -> bool:
    """Return False only if it is proven that no path matches both. On many pairs it is quicker than find_path."""
    first, second = _as_pattern(one), _as_pattern(other)
    if not may_share(first, second):
        return False
    mine, theirs = _own_path(one), _own_path(other)
    if mine and theirs:
        # Regexes that are open at an end mostly meet in their own witnesses, end to end.
        for path in (mine.rstrip("/") + theirs, theirs.rstrip("/") + mine):
            if first.search(path) and second.search(path):
                return True
    return not find_path([one, other], (), budget).no


def moves_between(before: Router, after: Router, most: int | None = MAX_MOVES) -> Moves:
    """Find a request for every pair of rules between which requests move, or may; 'after' may be no rule."""
    inquiry = ProofState()
    best: dict[Pair, Move] = {}
    for move in Comparison(before, after).moves(inquiry):
        if move.pair not in best and len(best) == most:
            return Moves(list(best.values()), True, inquiry.undecided)
        best[move.pair] = min(best.get(move.pair, move), move, key=_preference)
    return Moves(list(best.values()), False, inquiry.undecided)


def _preference(move: Move) -> tuple[bool, bool, int]:
    """Rank moves as examples. A default domain's own name reads better than the made-up host, even if longer."""
    return not move.certain, move.request.startswith(f"http://{UNKNOWN_HOST}/"), len(move.request)


def rival_pairs(paths: Sequence[PathShape]) -> list[tuple[int, int]]:
    """Return the indexes of the pairs in which one's fixed start begins the other's. No other pair overlaps."""
    pairs = []
    shorter: list[tuple[bytes, int]] = []
    starts = (_as_pattern(path).prefix.encode("latin-1").lower() for path in paths)
    for start, index in sorted((start, index) for index, start in enumerate(starts)):
        while shorter and not start.startswith(shorter[-1][0]):
            shorter.pop()
        pairs += [(min(index, rival), max(index, rival)) for _start, rival in shorter]
        shorter.append((start, index))
    return sorted(pairs)


def rivals_by_rule(router: Router, domains: Collection[str]) -> dict[Key, list[Key]]:
    """Map the rules of some domains to those, of their own domain or of none, that may compete for their requests."""
    by_domain: dict[str, dict[Key, PathShape]] = defaultdict(dict)
    for key, shape in router.shapes.items():
        # A path that may be compared undecoded can match requests with another start.
        by_domain[key.domain][key] = EVERY_PATH if may_be_escaped(shape.path) else shape.path
    rivals = defaultdict(list)
    for domain in domains:
        paths = by_domain[domain] | by_domain[""]
        keys = list(paths)
        for first, second in rival_pairs(list(paths.values())):
            for key, rival in (keys[first], keys[second]), (keys[second], keys[first]):
                if key.domain == domain:
                    rivals[key].append(rival)
    return rivals


@lru_cache(maxsize=1)
def _comparison_with_empty(router: Router) -> Comparison:
    """Compare a router with an empty one. It is cached, since a router is asked about each rule in turn."""
    return Comparison(Router(RoutingTable({}, {}), RankedPaths), router)


def reach(router: Router, key: Key) -> ProofResult:
    """Find the URL of a request that a rule serves: for certain if there is one, or else as one of several."""
    inquiry = ProofState()
    doubtful = None
    for move in _comparison_with_empty(router).moves(inquiry, focus=key, unserved=True):
        if move.certain:
            return ProofResult(move.request)
        doubtful = doubtful or move.request
    return ProofResult(doubtful, inquiry.undecided)


def routes_under(router: Router, prefix: ParsedRequest) -> Routes:
    """Find the routes of all requests for a host whose path starts with the prefix's."""
    inquiry = ProofState()
    found: dict[object, tuple[str, Route]] = {}
    hostless = router.groups.get(NO_HOST, {})
    for host in router.hosts.match(prefix.host).shapes:
        own = router.groups[host] if host else {}
        for table in [own | hostless, own] if hostless else [own]:
            for path in PathClasses({}, table).witnesses(inquiry, under=prefix.path):
                route = router.route(request_for(prefix.host, path))
                found.setdefault((route.keys, route.certain), (url_of(prefix.host, path), route))
    return Routes(list(found.values()), inquiry.undecided)


def _path_language(shape: PathShape) -> Pattern | FixedText:
    if shape.kind is PathKind.REGEX:
        return pattern(shape.text, shape.caseless)
    return FixedText(as_bytes(shape.text), True, shape.kind is PathKind.EXACT)


def _host_language(shape: HostShape) -> Pattern | FixedText:
    if shape.kind is HostKind.REGEX:
        return host_pattern(shape)
    return FixedText(shape.text, shape.kind is not HostKind.LEADING, shape.kind in (HostKind.EXACT, HostKind.LEADING))


@lru_cache(maxsize=16384)
def _as_pattern(shape: PathShape) -> Pattern:
    if shape.kind is PathKind.REGEX:
        return pattern(shape.text, shape.caseless)
    escaped = "".join(one if one.isalnum() or not one.isascii() else "\\" + one for one in shape.text)
    return pattern(f"^{escaped}$" if shape.kind is PathKind.EXACT else f"^{escaped}")


@lru_cache(maxsize=16384)
def _own_path(shape: PathShape) -> str | None:
    return find_path([shape]).witness


def _find(
    universe: State, wanted: list[Pattern | FixedText], unwanted: list[Pattern | FixedText], budget: Budget | None
) -> ProofResult:
    inexact_wanted, inexact_unwanted = (
        [one for one in languages if isinstance(one, Pattern) and one.inexact] for languages in (wanted, unwanted)
    )
    budget = budget or Budget()
    budget.begin_search()
    avoided = [one.start() for one in unwanted if one not in inexact_unwanted]
    try:
        text = shortest("", [universe, *(one.start() for one in wanted)], avoided, budget)
    except TooComplexError:
        regexes = [one for one in wanted + unwanted if isinstance(one, Pattern)]
        return _undecided(
            regexes, lambda one: f"the regex {one.text} takes more work to compare than the budget allows"
        )
    if text is None:
        return ProofResult()
    # An inexact automaton accepts too much, so its witness counts only if the regex itself agrees.
    if all(one.search(text) for one in inexact_wanted) and all(one.search(text) is False for one in inexact_unwanted):
        return ProofResult(text)
    return _undecided(inexact_wanted + inexact_unwanted, lambda one: one.inexact)


def _undecided(regexes: Iterable[Pattern], reason: Callable[[Pattern], str]) -> ProofResult:
    return ProofResult(None, tuple(Undecided(None, reason(one)) for one in regexes) or (Undecided(None, TOO_COMPLEX),))
