# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Answers questions about all requests at once: yes with a witness, no, or undecided with the reason."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathKind, PathShape, RoutingTable, Shape
from .automata import State, TooComplexError
from .classes import TOO_COMPLEX, UNKNOWN_HOST, FixedText, PathClasses, ProofState, Undecided
from .comparison import Comparison, Move, Pair
from .hosts import host_pattern
from .patterns import Pattern, may_share, pattern
from .ranked_paths import RankedPaths
from .request import ParsedRequest, as_bytes, request_for, url_of
from .router import NO_HOST, Route, Router
from .search import HOSTS, PATHS, Budget, shortest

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
