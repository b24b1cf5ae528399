# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds one path or host for each combination of shapes that can match together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ....module_utils._model.shapes import HostKind, HostShape, PathKind, PathShape
from ....module_utils._routing.hosts import host_matches
from ....module_utils._routing.patterns import pattern
from ....module_utils._routing.proofs import ProofResult, find_host, find_path, may_overlap
from ....module_utils._routing.request import as_bytes
from ....module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH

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
