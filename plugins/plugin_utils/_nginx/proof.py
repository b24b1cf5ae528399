# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Proves that each rule gets exactly the requests of its location."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._model.problems import listing
from ...module_utils._model.rules import Key
from ...module_utils._routing.patterns import pattern
from ...module_utils._routing.proofs import ProofResult, find_host, find_path, may_overlap
from ...module_utils._routing.request import ParsedRequest, as_bytes, request_for
from ...module_utils._routing.router import ANY_OTHER_HOST, DECODING_DOUBT, EVERY_PATH, Route, Router, host_matches
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME
from .actions import LocationDraft, closed_action
from .flat_rules import FlatRules
from .servers import Location, Port, Server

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
    others = [one for one in unique if one.kind is not PathKind.EXACT]
    return _Splitter(find_path, _path_matches, may_overlap, points).split(EVERY_PATH, others)


def sample_hosts(shapes: Iterable[HostShape]) -> Samples:
    unique = sorted(set(shapes))
    names = [one.text.removeprefix(".") for one in unique if one.kind is HostKind.EXACT or one.apex]
    points = {name: HostShape(HostKind.EXACT, name) for name in names}
    others = [one for one in unique if one.kind in (HostKind.LEADING, HostKind.TRAILING, HostKind.REGEX)]
    splitter = _Splitter(find_host, host_matches, lambda one, other: not find_host([one, other]).no, points)
    return splitter.split(ANY_OTHER_HOST, others)


def _plainest(shape: PathShape) -> PathShape:
    """Give shapes that match the same paths one spelling."""
    if shape.kind is not PathKind.REGEX:
        return shape if shape.kind is PathKind.EXACT else PathShape(PathKind.PREFIX, shape.text)
    literal = pattern(shape.text, shape.caseless).as_literal
    return PathShape(PathKind.EXACT if literal[1] else PathKind.PREFIX, literal[0]) if literal else shape


def _path_matches(shape: PathShape, path: str) -> bool | None:
    if shape.kind is PathKind.REGEX:
        return pattern(shape.text, shape.caseless).search(path)
    return path.startswith(as_bytes(shape.text))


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
        self._undecided: dict[str, None] = {}

    def split(self, everything: _Shape, shapes: list[_Shape]) -> Samples:
        # Each is what its texts match, what they do not, and one of them.
        kinds: list[tuple[list[_Shape], list[_Shape], str | None]] = [([], [], self._witness([everything], []))]
        for shape in shapes:
            if len(kinds) > _MAX_SAMPLES + _MORE_FOR_EACH_SHAPE * len(shapes):
                self._undecided["too many regexes can match together"] = None
                break
            earlier, kinds = kinds, []
            for matching, avoiding, text in earlier:
                if text is None or not all(self._may_meet(one, shape) for one in reversed(matching)):
                    kinds.append((matching, avoiding, text))
                    continue
                matches = self._matches(shape, text)
                inside = text if matches else self._witness([*matching, shape], avoiding)
                outside = text if matches is False else self._witness(matching or [everything], [*avoiding, shape])
                if inside is not None:
                    kinds.append((matching if outside is None else [*matching, shape], avoiding, inside))
                if outside is not None:
                    kinds.append((matching, avoiding if inside is None else [*avoiding, shape], outside))
        points = [text for text, shape in self._points.items() if self._find([shape], []).yes]
        for shape in shapes:
            if any(self._matches(shape, text) is None for text in points):
                self._undecided[f"the regex {shape.text} cannot be evaluated offline"] = None
        return Samples(
            points + [text for _matching, _avoiding, text in kinds if text is not None], list(self._undecided)
        )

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
        self._undecided.update(dict.fromkeys(map(str, answer.undecided)))
        return text


class RoutingProof:
    """Compares one port with its rules, and tells the drafts of every difference.

    Requests that match the same domains and paths, on both sides, go the same way. So one of each kind decides for all.
    """

    def __init__(self, port: Port, drafts: list[LocationDraft], flat: FlatRules, router: Router) -> None:
        self._port, self._flat, self._router = port, flat, router
        self._drafts = {draft.location: draft for draft in drafts}
        # The pairs of a location and of who gets its requests that have had their example.
        self._mentioned: set[tuple[LocationDraft, LocationDraft | None, bool]] = set()
        self._redirected: list[tuple[LocationDraft, Route, str]] = []
        self.reached: set[LocationDraft] = set()
        self.is_complete = True

    def run(self) -> None:
        hosts, undecided = sample_hosts([*self._port.by_host, *self._router.groups])
        pairs: dict[tuple[Server, tuple[HostShape | None, ...]], str] = {}
        # Real names make the better examples.
        for host in sorted(hosts, key=lambda host: host.endswith(".invalid")):
            pairs.setdefault((self._port.server_for(host), self._router.hosts.match(host).shapes), host)
        for (server, domains), host in pairs.items():
            rules = {key: path for domain in domains if domain for key, path in self._router.groups[domain].items()}
            self._compare_paths(server, host, rules)
        if undecided:
            # A server with fewer rules than hosts could lose its requests to another.
            holds = all(len(one.keys) >= len(one.server.hosts) for one in self._drafts.values() if one.is_guarded)
            self._note_unproven(undecided, list(self._drafts.values()), list(self._flat.owners), holds)
        # Last, since it depends on which rules were closed.
        for redirected in self._redirected:
            self._slash_is_added(*redirected)

    def _compare_paths(self, server: Server, host: str, rules: dict[Key, PathShape]) -> None:
        locations = [one for one in server.root.walk() if one in self._drafts]
        shapes = [one.shape for one in locations]
        shapes += [PathShape(PathKind.EXACT, one.shape.text[:-1]) for one in locations if one.slashless]
        paths, undecided = sample_paths([*shapes, *rules.values()])
        for path in paths:
            self._compare(server.root.find(path), request_for(host, path))
        if undecided:
            drafts = [self._drafts[one] for one in locations]
            owners = {self._flat.owners.get(key) for key in rules}
            has_guards = all(draft in owners for draft in drafts if draft.is_guarded)
            self._note_unproven(undecided, drafts, list(rules), has_guards and _is_flat(locations))

    def _compare(self, location: Location, request: ParsedRequest) -> None:
        route, before = self._router.route(request), self._drafts[location]
        after = self._flat.owners.get(route.key) if route.key else None
        url = request.host + request.target
        if location.slashless == request.path:
            self._redirected.append((before, route, url))
            return
        self.reached.add(before)
        if after is not before:
            self._moves(before, after, url, "")
        for rival in self._rivals(route, request, after):
            self._moves(before, rival, url, route.doubt)

    def _rivals(self, route: Route, request: ParsedRequest, taker: LocationDraft | None) -> list[LocationDraft | None]:
        """List who else may get a request, other than by the order of rules, which the file states."""
        rivals = []
        for key in route.keys[1:]:
            rival = self._flat.owners.get(key) if key else None
            shape = self._router.shapes[key] if key else None
            if rival is taker:
                continue
            if taker and shape and route.key and shape.ordered and self._router.shapes[route.key].ordered:
                taker.note(SAME, "Only order gives it priority: keep it above the rules it overlaps.")
                if DECODING_DOUBT not in route.doubt:
                    continue
            # A rule with no backends may draw the redirect too, which takes nothing to a backend that nginx did not.
            if shape and shape.path.text == request.path + "/" and rival and not rival.forwards:
                continue
            rivals.append(rival)
        return rivals

    def _slash_is_added(self, before: LocationDraft, route: Route, url: str) -> None:
        after, *others = (self._flat.owners.get(key) if key else None for key in route.keys)
        if self._flat.target.ranks_paths and before.forwards and before in others:
            before.note(SAME, "nginx redirects its path without the last slash to it, and the service may.")
        elif after and after is not before and self._is_first_mention(before, after, True):
            after.note(CHANGED, f"It now gets {url}, which nginx redirects to {before.location}.")

    def _is_first_mention(self, before: LocationDraft, after: LocationDraft | None, is_redirect: bool = False) -> bool:
        is_first = (before, after, is_redirect) not in self._mentioned
        self._mentioned.add((before, after, is_redirect))
        return is_first

    def _moves(self, before: LocationDraft, after: LocationDraft | None, url: str, doubt: str) -> None:
        if not self._is_first_mention(before, after):
            return
        if after is before:
            before.note(CHANGED, f"It may not get requests such as {url}: {doubt}.")
            return
        may, why = ("may ", f": {doubt}") if doubt else ("", "")
        taker = f"the rule of {after.location}" if after else "no rule"
        before.note(CHANGED, f"Requests such as {url} {may}now go to {taker}{why}.")
        if after:
            after.note(CHANGED, f"Requests such as {url}, which were for {before.location}, {may}now come to it{why}.")
            if before.is_guarded and after.forwards:
                self._close(after, f"That would make {before.location} public")

    def _note_unproven(
        self, undecided: list[str], drafts: list[LocationDraft], keys: list[Key], guards_hold: bool
    ) -> None:
        """Mark rules as unproven, and close any that could expose a guarded location, unless the guards hold anyway."""
        self.is_complete = False
        guarded = [draft for draft in drafts if draft.is_guarded]
        for draft in dict.fromkeys(self._flat.owners[key] for key in keys if key in self._flat.owners):
            draft.note(CHANGED, f"Which requests it gets is not proven: {listing(undecided, 3)}.")
            if guarded and draft.forwards and not guards_hold:
                self._close(draft, f"It could make {guarded[0].location} public")

    def _close(self, draft: LocationDraft, cause: str) -> None:
        """Make a rule let nobody in. If it were left out, its requests would only fall to the next rule."""
        draft.action = closed_action(self._flat.target)
        draft.note(IMPOSSIBLE, f"{cause}, so its rule lets nobody in. Add one that keeps those out, then its backends.")


def _is_flat(locations: list[Location]) -> bool:
    """Return whether the rules have the very paths and priorities of these locations."""
    firm = tuple(one.shape.text for one in locations if one.shape.kind is PathKind.FIRM_PREFIX)
    inner = [one for one in locations if one.parent]
    is_promoted = any(one.shape.kind is PathKind.PREFIX and one.shape.text.startswith(firm) for one in inner)
    return not is_promoted and not any(one.children for one in inner)
