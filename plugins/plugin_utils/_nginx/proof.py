# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Proves that each rule gets exactly the requests of its location."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._model.problems import listing
from ...module_utils._model.rules import Key
from ...module_utils._routing.automata import PATHS
from ...module_utils._routing.patterns import PatternIndex, pattern
from ...module_utils._routing.proofs import ProofResult, find_host, find_path, may_overlap
from ...module_utils._routing.request import ParsedRequest, as_bytes, request_for
from ...module_utils._routing.router import ANY_OTHER_HOST, DECODING_DOUBT, Route, host_matches
from .._convert.drafts import CHANGED, SAME
from .actions import Actions, LocationDraft, ServerDrafts
from .flat_rules import FlatRules
from .servers import Location, Port, Server, path_matches

_Shape = TypeVar("_Shape", bound=PathShape | HostShape)
# Regexes that can all match together double the combinations with each one.
_MAX_SAMPLES, _MORE_FOR_EACH_SHAPE = 300, 5


class Samples(NamedTuple):
    """A text for each combination of shapes, and why there may be more."""

    witnesses: list[str]
    undecided: list[str]


def sample_paths(shapes: Iterable[PathShape]) -> Samples:
    unique = sorted(set(map(_plainest, shapes)), key=lambda one: (-one.kind, one))
    points = {as_bytes(one.text): one for one in unique if one.kind is PathKind.EXACT}
    regexes = PatternIndex((one, pattern(one.text, one.caseless)) for one in unique if one.kind is PathKind.REGEX)
    splitter = _Splitter(_find_path, path_matches, may_overlap, points)
    paths = splitter.points([])
    for text in paths:
        splitter.check(text, [one for one, _regex in regexes.candidates(text)])
    # Fixed starts divide all paths into cells, and each cell meets only a few regexes.
    starts = {"/", *(one.text for one in unique if one.kind is PathKind.PREFIX)}
    loose = []
    for one in (one for one in unique if one.kind is PathKind.REGEX):
        regex = pattern(one.text, one.caseless)
        if regex.caseless or not regex.prefix.isascii():
            loose.append((one, regex))
        else:
            starts.add(regex.prefix)
    inner: dict[str, list[PathShape]] = defaultdict(list)
    cells = sorted(start for start in starts if start.startswith("/"))
    for start in cells[1:]:
        outer = next(start[:length] for length in reversed(range(len(start))) if start[:length] in starts)
        inner[outer].append(PathShape(PathKind.PREFIX, start))
    for start in cells:
        own = [one for one, _regex in regexes.candidates(as_bytes(start))]
        own += [one for one, regex in loose if regex.may_start(as_bytes(start)) and one not in own]
        paths += splitter.split(PathShape(PathKind.PREFIX, start), inner[start], own)
    return Samples(paths, list(splitter.undecided))


def _find_path(matching: Sequence[PathShape], avoiding: Sequence[PathShape]) -> ProofResult:
    """Find a path. A literal alone is its own, which saves most searches."""
    if len(matching) == 1 and not avoiding and matching[0].kind is not PathKind.REGEX:
        text = as_bytes(matching[0].text)
        if PATHS.after(text).accepting():
            return ProofResult(text)
    return find_path(matching, avoiding)


def sample_hosts(shapes: Iterable[HostShape]) -> Samples:
    unique = sorted(set(shapes))
    names = [one.text.removeprefix(".") for one in unique if one.kind is HostKind.EXACT or one.apex]
    points = {name: HostShape(HostKind.EXACT, name) for name in names}
    others = [one for one in unique if one.kind in (HostKind.LEADING, HostKind.TRAILING, HostKind.REGEX)]
    splitter = _Splitter(find_host, host_matches, lambda one, other: not find_host([one, other]).no, points)
    return Samples(splitter.points(others) + splitter.split(ANY_OTHER_HOST, [], others), list(splitter.undecided))


def _plainest(shape: PathShape) -> PathShape:
    """Give shapes that match the same paths one spelling."""
    if shape.kind is not PathKind.REGEX:
        return shape if shape.kind is PathKind.EXACT else PathShape(PathKind.PREFIX, shape.text)
    literal = pattern(shape.text, shape.caseless).as_literal
    return PathShape(PathKind.EXACT if literal[1] else PathKind.PREFIX, literal[0]) if literal else shape


class _Splitter(Generic[_Shape]):
    """Splits all texts by one shape after another. 'points' are the shapes that match one text each.

    Nested locations rank in ways that no flat table does, so no combination can be skipped as one that cannot matter.
    """

    def __init__(
        self,
        find: Callable[[Sequence[_Shape], Sequence[_Shape]], ProofResult],
        matches: Callable[[_Shape, str], bool | None],
        may_meet: Callable[[_Shape, _Shape], bool],
        points: dict[str, _Shape],
    ) -> None:
        self._find: Callable[[Sequence[_Shape], Sequence[_Shape]], ProofResult] = find
        self._matches: Callable[[_Shape, str], bool | None] = matches
        self._may_meet: Callable[[_Shape, _Shape], bool] = may_meet
        self._points: dict[str, _Shape] = points
        self.undecided: dict[str, None] = {}

    def points(self, shapes: list[_Shape]) -> list[str]:
        points = [text for text, shape in self._points.items() if self._find([shape], []).yes]
        for text in points:
            self.check(text, shapes)
        return points

    def check(self, text: str, shapes: list[_Shape]) -> None:
        for shape in shapes:
            if self._matches(shape, text) is None:
                self.undecided[f"the regex {shape.text} cannot be evaluated offline"] = None

    def split(self, cell: _Shape, without: list[_Shape], shapes: list[_Shape]) -> list[str]:
        """Return a text for each combination of shapes, among the texts of a cell that avoid some others."""
        # Each is what its texts match, what they do not, and one of them.
        kinds = [([cell], without, self._witness([cell], without))]
        for shape in shapes:
            if len(kinds) > _MAX_SAMPLES + _MORE_FOR_EACH_SHAPE * len(shapes):
                self.undecided["too many regexes can match together"] = None
                break
            earlier, kinds = kinds, []
            for matching, avoiding, text in earlier:
                if text is None or not all(self._may_meet(one, shape) for one in reversed(matching)):
                    kinds.append((matching, avoiding, text))
                    continue
                matches = self._matches(shape, text)
                inside = text if matches else self._witness([*matching, shape], avoiding)
                outside = text if matches is False else self._witness(matching, [*avoiding, shape])
                if inside is not None:
                    kinds.append((matching if outside is None else [*matching, shape], avoiding, inside))
                if outside is not None:
                    kinds.append((matching, avoiding if inside is None else [*avoiding, shape], outside))
        return [text for _matching, _avoiding, text in kinds if text is not None]

    def _witness(self, matching: list[_Shape], avoiding: list[_Shape]) -> str | None:
        """Find a text that matches some shapes and avoids others. One joins the search only once it spoils a text."""
        avoided: list[_Shape] = []
        while (text := (answer := self._find(matching, avoided)).witness) is not None:
            spoilers = [one for one in avoiding if self._matches(one, text) is not False]
            spoilers += [self._points[text]] if text in self._points else []
            spoilers = [one for one in spoilers if one not in avoided]
            if not spoilers:
                break
            avoided += spoilers
        self.undecided.update(dict.fromkeys(map(str, answer.undecided)))
        return text


class RoutingProof:
    """Compares one port with its rules, and tells the drafts of every difference.

    Requests that match the same domains and paths, on both sides, go the same way. So one of each kind decides for all.
    """

    def __init__(self, port: Port, servers: list[ServerDrafts], flat: FlatRules, actions: Actions) -> None:
        self._port, self._flat, self._actions, self._router = port, flat, actions, flat.router()
        self._servers = {own.server: own for own in servers}
        # The pairs of a location and of who gets its requests that have had their example.
        self._mentioned: set[tuple[LocationDraft, LocationDraft | None]] = set()
        self.reached: set[LocationDraft] = set()
        self.is_complete = True
        # Whether it has changed an action, so that the rules must be made and proven again.
        self.has_mended = False

    def run(self) -> None:
        hosts, undecided = sample_hosts([*self._port.by_host, *self._router.groups])
        pairs: dict[tuple[Server, tuple[HostShape | None, ...]], str] = {}
        # Real names make the better examples.
        for host in sorted(hosts, key=lambda host: host.endswith(".invalid")):
            pairs.setdefault((self._port.server_for(host), self._router.hosts.match(host).shapes), host)
        for (server, domains), host in pairs.items():
            rules = {key: path for domain in domains if domain for key, path in self._router.groups[domain].items()}
            self._compare_paths(self._servers[server], host, rules)
        if undecided:
            # A server with fewer domains than hosts could lose its requests to another.
            short = [own for own in self._servers.values() if own.server in self._flat.unnamed]
            self._note_unproven(undecided, [one for own in short for one in own.every()], list(self._flat.owners))

    def _compare_paths(self, own: ServerDrafts, host: str, rules: dict[Key, PathShape]) -> None:
        drafts = own.every()
        shapes = [one.location.shape for one in (*drafts, *own.slashes.values())]
        paths, undecided = sample_paths([*shapes, *rules.values()])
        slashes = set(own.slashes.values())
        for path in paths:
            before = own.find(path)
            self._compare(before, request_for(host, path), before in slashes)
        if undecided:
            owners = {self._flat.owners.get(key) for key in rules}
            is_alike = own.server not in self._flat.rearranged and _is_flat([one.location for one in drafts])
            self._note_unproven(undecided, [one for one in drafts if not (is_alike and one in owners)], list(rules))

    def _compare(self, before: LocationDraft, request: ParsedRequest, is_slash: bool) -> None:
        route = self._router.route(request)
        after = self._flat.owners.get(route.key) if route.key else None
        url = request.host + request.target
        self.reached.add(before)
        if is_slash and not before.keys and any(self._adds_slash(key, request) for key in route.keys):
            return
        if after is not before:
            self._moves(before, after, url, "")
        for rival in self._rivals(route, request, after):
            self._moves(before, rival, url, route.doubt)

    def _adds_slash(self, key: Key | None, request: ParsedRequest) -> bool:
        """Return whether a rule gets a request only as a redirect to its own path."""
        path = self._router.shapes[key].path if key else None
        return bool(path and path.kind is not PathKind.REGEX and as_bytes(path.text) == request.path + "/")

    def _rivals(self, route: Route, request: ParsedRequest, taker: LocationDraft | None) -> list[LocationDraft | None]:
        """List who else may get a request, other than by the order of rules, which the file states."""
        rivals = []
        for key in route.keys[1:]:
            rival = self._flat.owners.get(key) if key else None
            shape = self._router.shapes[key] if key else None
            if rival is taker or self._adds_slash(key, request):
                continue
            if taker and shape and route.key and shape.ordered and self._router.shapes[route.key].ordered:
                taker.routing.note(SAME, "Only order gives it priority: keep it above the rules it overlaps.")
                if DECODING_DOUBT not in route.doubt:
                    continue
            rivals.append(rival)
        return rivals

    def _moves(self, before: LocationDraft, after: LocationDraft | None, url: str, doubt: str) -> None:
        if (before, after) in self._mentioned or (after and after.is_fallback and before.is_fallback):
            return
        self._mentioned.add((before, after))
        if after is before:
            before.routing.note(CHANGED, f"It may not get requests such as {url}: {doubt}.")
            return
        may, why = ("may ", f": {doubt}") if doubt else ("", "")
        taker = f"the rule of {after.location}" if after else "no rule"
        before.routing.note(CHANGED, f"Requests such as {url} {may}now go to {taker}{why}.")
        if after:
            gain = f"Requests such as {url}, which were for {before.location}, {may}now come to it{why}."
            after.routing.note(CHANGED, gain)
            self._mend(before, after, f"With requests such as {url}, it would")

    def _mend(self, before: LocationDraft, after: LocationDraft, cause: str) -> None:
        """Hand a rule over if it must not get another's requests. Left out, its own would only fall to the next."""
        exposes = after.reaches_application and not before.reaches_application
        diverts = self._actions.has_fallback and before.forwards and after.action != before.action
        if before.client_guard and not before.reaches_application and after.forwards:
            after.client_guard = before.client_guard
        elif after.is_fallback or (after.is_closed and after.client_guard) or not (exposes or diverts):
            return
        harm = "make {} public" if after.forwards and not before.reaches_application else "take them from {}"
        self._actions.hand_over(after, f"{cause} {harm.format(before.location)}")
        self.has_mended = True

    def _note_unproven(self, undecided: list[str], at_risk: list[LocationDraft], keys: list[Key]) -> None:
        """Mark rules as unproven, and mend each as if it got the requests of the drafts that may lose theirs."""
        self.is_complete = False
        guarded = [draft for draft in at_risk if not draft.reaches_application]
        worst = max(guarded, key=lambda draft: bool(draft.client_guard), default=None)
        for draft in dict.fromkeys(self._flat.owners[key] for key in keys if key in self._flat.owners):
            draft.routing.note(CHANGED, f"Which requests it gets is not proven: {listing(undecided, 3)}.")
            if worst and draft.forwards:
                self._mend(worst, draft, "It could")


def _is_flat(locations: list[Location]) -> bool:
    """Return whether the rules have the very paths and priorities of these locations."""
    firm = tuple(one.shape.text for one in locations if one.shape.kind is PathKind.FIRM_PREFIX)
    inner = [one for one in locations if one.parent]
    is_promoted = any(one.shape.kind is PathKind.PREFIX and one.shape.text.startswith(firm) for one in inner)
    return not is_promoted and not any(one.children or one.directive.name != "location" for one in inner)
