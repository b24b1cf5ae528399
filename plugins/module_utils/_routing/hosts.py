# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the domain that takes a host: exact, leading wildcard, trailing wildcard, regex, default."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .._model.shapes import HostKind, HostShape
from .patterns import Pattern, pattern
from .request import as_bytes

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
