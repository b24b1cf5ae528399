# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the order in which to declare live rules again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from .._model.dialect import Dialect
from .._model.problems import listing
from .._model.rules import Rule
from .._model.shapes import HostKind, HostShape, PathKind, PathShape
from .._routing.hosts import host_pattern
from .._routing.patterns import Pattern, literal_of, pattern
from .._routing.proofs import ProofResult, find_host, find_path, may_overlap

# How many pairs of regexes one export compares. Beyond that, they are ordered by how much plain text they hold.
_MAX_PAIRS = 30_000
# How many of them may use up their budget.
_MAX_HARD_PAIRS = 10


@dataclass(eq=False)
class _Part:
    """What moves as one: a rule within its domain, or a domain with its rules."""

    name: str
    shape: HostShape | PathShape
    rules: list[Rule]

    @property
    def is_regex(self) -> bool:
        return self.shape.kind is HostKind.REGEX or self.shape.kind is PathKind.REGEX

    @cached_property
    def regex(self) -> Pattern:
        shape = self.shape
        return host_pattern(shape) if isinstance(shape, HostShape) else pattern(shape.text, shape.caseless)

    @cached_property
    def plain_length(self) -> int:
        return sum(bool(literal_of(token)) for token in self.regex.tokens)

    @cached_property
    def example(self) -> str | None:
        return _find([self], []).witness

    def plainly_covers(self, other: _Part) -> bool:
        """Return whether it is a mere start, such as ^/, with which the other begins.

        This common case needs no search.
        """
        is_start = self.regex.as_literal == (self.regex.prefix, False)
        return is_start and not other.regex.caseless and other.regex.prefix.startswith(self.regex.prefix)

    def outside(self, other: _Part) -> ProofResult:
        """Return a text that it matches and the other does not."""
        if other.plainly_covers(self):
            return ProofResult()
        if self.example and other.regex.search(self.example) is False:
            return ProofResult(self.example)
        return _find([self], [other])

    def may_overlap(self, other: _Part) -> bool:
        if self.plainly_covers(other) or other.plainly_covers(self):
            return True
        if isinstance(self.shape, PathShape) and isinstance(other.shape, PathShape):
            return may_overlap(self.shape, other.shape)
        return not _find([self, other], []).no


def _find(matching: list[_Part], avoiding: list[_Part]) -> ProofResult:
    """Search for a text that matches some parts and avoids others. The parts are all rules, or all domains."""
    find: Callable[..., ProofResult] = find_host if isinstance(matching[0].shape, HostShape) else find_path
    return find([part.shape for part in matching], [part.shape for part in avoiding])


def in_export_order(dialect: Dialect, rules: Iterable[Rule]) -> tuple[list[Rule], list[str]]:
    """Group the rules by domain, with a narrower regex before a broader one. Notes say where order matters.

    Of two regexes that match a request, the first declared should win, and no service reports which that was. A narrow
    regex behind a broad one would get no request, so it is taken to have come first.
    """
    by_domain: dict[str, list[_Part]] = defaultdict(list)
    for rule in rules:
        by_domain[rule.key.domain].append(_Part(str(rule.key), dialect.shape(rule).path, [rule]))
    sorter = _Sorter()
    domains = [
        _Part(domain, dialect.shape(paths[0].rules[0]).host, sorter.narrower_first(paths))
        for domain, paths in by_domain.items()
    ]
    return sorter.narrower_first(domains), sorter.notes()


class _Sorter:
    """Moves narrower regexes ahead, and remembers which ones overlap."""

    def __init__(self) -> None:
        self._pairs_left = _MAX_PAIRS
        self._hard_pairs_left = _MAX_HARD_PAIRS
        self._overlaps: list[str] = []
        self._undecided: list[str] = []
        self._uncompared: list[str] = []

    def narrower_first(self, parts: list[_Part]) -> list[Rule]:
        regexes = [part for part in parts if part.is_regex]
        pairs = list(islice(_rivals(regexes), self._pairs_left + 1))
        if len(pairs) > self._pairs_left:
            self._uncompared += [part.name for part in regexes]
            ordered = sorted(parts, key=lambda part: -part.plain_length if part.is_regex else 0)
        else:
            self._pairs_left -= len(pairs)
            ordered = _each_after(parts, self._narrower_ones(pairs))
        return [rule for part in ordered for rule in part.rules]

    def _narrower_ones(self, pairs: list[tuple[_Part, _Part]]) -> dict[_Part, list[_Part]]:
        narrower: dict[_Part, list[_Part]] = defaultdict(list)
        for one, other in pairs:
            if not self._hard_pairs_left:
                self._undecided.append(f"{one.name} and {other.name}")
                continue
            if not one.may_overlap(other):
                continue
            mine, theirs = one.outside(other), other.outside(one)
            if theirs.no and not mine.no:
                one, other, mine, theirs = other, one, theirs, mine
            if mine.no and not theirs.no:
                narrower[other].append(one)
            elif mine.undecided or theirs.undecided:
                self._hard_pairs_left -= not (one.regex.inexact or other.regex.inexact)
                self._undecided.append(f"{one.name} and {other.name}")
                continue
            self._overlaps.append(f"{one.name} and {other.name}")
        return narrower

    def notes(self) -> list[str]:
        advice = "The first declared is assumed to win, and the service does not report their order: check it before you create them."
        notes = []
        if self._overlaps:
            pairs = listing(self._overlaps, 5)
            notes.append(f"config has regexes that overlap, with the narrower first if there is one: {pairs}. {advice}")
        if self._undecided:
            pairs = listing(self._undecided, 5)
            notes.append(f"config has regexes that may overlap, and cannot tell which is narrower: {pairs}. {advice}")
        if self._uncompared:
            names = listing(self._uncompared, 5)
            notes.append(f"config has too many regexes to compare, and puts the longer first: {names}. {advice}")
        return notes


def _rivals(parts: list[_Part]) -> Iterator[tuple[_Part, _Part]]:
    """Yield the pairs that may overlap, since the fixed start of one begins that of the other."""
    shorter: list[tuple[str, _Part]] = []
    for start, part in sorted(((part.regex.prefix.lower(), part) for part in parts), key=lambda entry: entry[0]):
        while shorter and not start.startswith(shorter[-1][0]):
            shorter.pop()
        yield from ((part, rival) for _start, rival in shorter)
        shorter.append((start, part))


def _each_after(parts: list[_Part], earlier: dict[_Part, list[_Part]]) -> list[_Part]:
    """Return the parts in their order, except that each comes after its 'earlier' ones."""
    ordered: list[_Part] = []
    seen: set[_Part] = set()

    def place(part: _Part) -> None:
        if part not in seen:
            seen.add(part)
            for one in earlier.get(part, ()):
                place(one)
            ordered.append(part)

    for part in parts:
        place(part)
    return ordered
