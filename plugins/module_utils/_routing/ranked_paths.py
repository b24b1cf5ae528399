# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Ranks paths as Tencent does: '=', '^~', regex, plain. Where nginx would differ, both answers are given."""

from __future__ import annotations

import re

from .._model.rules import Key
from .._model.shapes import PathKind, PathShape
from .patterns import Pattern, PatternIndex, pattern
from .request import ParsedRequest, as_bytes
from .router import Route

DECODING_DOUBT = "a rule holds ?, # or %, and the service may compare it before or after decoding the request"
_ESCAPABLE = re.compile(r"[?#%]")
_ESCAPABLE_IN_REGEX = re.compile(r"[#%]|\\\?|\[[^\]]*\?")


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
            if (_ESCAPABLE_IN_REGEX if path.kind is PathKind.REGEX else _ESCAPABLE).search(path.text):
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
