# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Divides paths and hosts into the classes that two tables of rules tell apart, and finds a witness for each.

Literals divide all texts into cells. Within a cell, a route depends only on which regexes match. Of their 2^n
combinations, it is enough to try one regex of each table at a time, first with no other matching and then with any.
Nothing here ranks rules: a Router judges each witness.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product, takewhile
from typing import Any, NamedTuple

from .._model.dialect import HostKind, HostShape, PathKind, PathShape
from .._model.rules import Key
from .automata import HOSTS, PATHS, Budget, State, TooComplexError, literal_automaton, shortest
from .patterns import Pattern, PatternIndex, may_share, pattern
from .request import as_bytes
from .router import host_pattern

TOO_COMPLEX = "it takes more work to compare than the budget allows"
UNKNOWN_HOST = "unknown.invalid"


class Undecided(NamedTuple):
    """A rule about which a proof could not be finished."""

    # None where the question was about shapes and not rules.
    key: Key | None
    reason: str

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


class ProofState:
    """Holds one question's budget, and records what the proof had to leave open."""

    def __init__(self) -> None:
        self.budget = Budget()
        self._reasons: dict[Key | None, str] = {}

    def leave_open(self, key: Key | None, reason: str) -> None:
        self._reasons.setdefault(key, reason)

    @property
    def undecided(self) -> tuple[Undecided, ...]:
        return tuple(Undecided(*entry) for entry in self._reasons.items())


class FixedText(NamedTuple):
    """A fixed text at the start of a path or host, at its end, or as the whole of it."""

    text: str
    at_start: bool
    at_end: bool

    def start(self) -> State:
        return literal_automaton(*self).start()


class _Regex(NamedTuple):
    """A regex with the rule that is named if it cannot be decided."""

    key: Key
    pattern: Pattern


class _Cell(NamedTuple):
    """The texts with this start and end that no more specific literal matches."""

    start: str
    end: str = ""
    # Set for the one cell that ignores plain prefixes, since they lose to any regex.
    coarse: bool = False


class _Partition(ABC):
    """Divides all paths or all hosts as the tables before and after a change do."""

    universe: State

    def __init__(self, before: Iterable[_Regex], after: Iterable[_Regex]) -> None:
        self._before, self._after = dict.fromkeys(before), dict.fromkeys(after)
        self._every = self._before | self._after
        self._all = list(self._every)
        self._gone = [regex for regex in self._before if regex not in self._after]
        self._new = [regex for regex in self._after if regex not in self._before]
        self._index = PatternIndex((regex, regex.pattern) for regex in self._all)

    @abstractmethod
    def _narrower_literals(self, cell: _Cell, text: str) -> list[FixedText]:
        """Return the literals that put a text into another cell."""

    def _pairs(self) -> Iterator[tuple[_Regex, _Regex]]:
        """Yield pairs of a regex of each table, of which at least one is not in the other."""
        yield from product(self._before, self._new)
        yield from product(self._gone, [regex for regex in self._after if regex in self._before])

    def _point(self, text: str, inquiry: ProofState) -> Iterator[str]:
        """Yield a text that is a class of its own, if it is a valid path or host."""
        if self.universe.after(text).accepting():
            for regex, matches in self._index.matching(text):
                if matches is None:
                    inquiry.leave_open(regex.key, regex.pattern.doubt)
            yield text

    def _witnesses(self, cell: _Cell, wanted: Sequence[_Regex], inquiry: ProofState) -> Iterator[str]:
        """Yield texts of a cell that the wanted regexes match: with no other regex, none of one table, or any."""
        patterns = [regex.pattern for regex in wanted]
        if not all(one.may_start(cell.start) for one in patterns) or (patterns[1:] and not may_share(*patterns)):
            return
        found: list[str | None] = []
        avoided: list[_Regex] = []
        try:
            loose = self._find(cell, patterns, (), avoided, inquiry)
            if loose is None:
                return
            found.append(loose)
            for regex in wanted:
                if regex.pattern.inexact:
                    inquiry.leave_open(regex.key, regex.pattern.inexact)
            if self._others(loose, patterns):
                for table in self._tables_to_avoid(wanted):
                    avoided = []
                    # The loose witness stays last, since its route is the likeliest to be in doubt.
                    found.insert(-1, self._find(cell, patterns, table, avoided, inquiry))
        except TooComplexError:
            for regex in [*wanted, *avoided] or self._all[:1]:
                inquiry.leave_open(regex.key, TOO_COMPLEX)
            if not self._all:
                inquiry.leave_open(None, TOO_COMPLEX)
        yield from (text for text in dict.fromkeys(found) if text is not None)

    def _tables_to_avoid(self, wanted: Sequence[_Regex]) -> list[Collection[_Regex]]:
        tables: list[Collection[_Regex]] = [self._every]
        tables += [table for table in (self._before, self._after) if 0 < len(table) < len(self._all)]
        if not self._before and wanted:
            # Where the order of creation is known, only the earlier regexes hide this one.
            tables.append(set(self._all[: self._all.index(wanted[0])]))
        return tables

    def _others(self, text: str, wanted: list[Pattern]) -> list[_Regex]:
        """Return the other regexes that match. An inexact one cannot be avoided; its own turn leaves it open."""
        matching = (regex for regex, _matches in self._index.matching(text))
        return [regex for regex in matching if regex.pattern not in wanted and not regex.pattern.inexact]

    def _find(
        self, cell: _Cell, wanted: list[Pattern], table: Collection[_Regex], avoided: list[_Regex], inquiry: ProofState
    ) -> str | None:
        """Find a text that avoids a table's other regexes. One joins the search only once it spoils a witness."""
        inquiry.budget.begin_search()
        states = [self.universe, *(one.start() for one in wanted)]
        if cell.end:
            states.append(FixedText(cell.end, False, True).start())
        unwanted: list[State] = []
        while (text := shortest(cell.start, states, unwanted, inquiry.budget)) is not None:
            literals = self._narrower_literals(cell, text)
            others = self._others(text, wanted) if table else []
            regexes = [regex for regex in others if regex in table and regex not in avoided]
            if not literals and not regexes:
                break
            avoided += regexes
            unwanted += [literal.start() for literal in literals] + [regex.pattern.start() for regex in regexes]
        return text


def _among(regexes: Mapping[Any, _Regex], table: Iterable[object]) -> list[_Regex]:
    """Return the regexes of one table, in its order."""
    return [regexes[entry] for entry in table if entry in regexes]


def _starting_with(texts: list[str], start: str) -> list[str]:
    """Return the texts that have this start. 'texts' must be sorted."""
    following = (texts[index] for index in range(bisect_left(texts, start), len(texts)))
    return list(takewhile(lambda text: text.startswith(start), following))


def _starts_of(text: str, among: Collection[str], longer_than: int = -1) -> list[str]:
    """Return the texts in 'among' that this one starts with."""
    return [text[:length] for length in range(longer_than + 1, len(text) + 1) if text[:length] in among]


class PathClasses(_Partition):
    """The classes of paths in which the rules of two tables may differ."""

    universe = PATHS

    def __init__(self, before: Mapping[Key, PathShape], after: Mapping[Key, PathShape]) -> None:
        self._paths = {**before, **after}
        # With one table alone, the question is where paths go, and that includes those that no rule takes.
        self._alone = not before
        self._regexes = {
            key: _Regex(key, pattern(path.text, path.caseless))
            for key, path in self._paths.items()
            if path.kind is PathKind.REGEX
        }
        super().__init__(_among(self._regexes, before), _among(self._regexes, after))
        # The texts of all prefixes, of the ^~ ones, of the paths that are classes of their own, and of what changes.
        self._prefixes, self._firm, self._points, self._changed = {"/"}, set[str](), set[str](), set[str]()
        for key, path in self._paths.items():
            if path.kind is PathKind.REGEX:
                continue
            text = as_bytes(path.text)
            (self._points if path.kind is PathKind.EXACT else self._prefixes).add(text)
            if path.kind is PathKind.FIRM_PREFIX:
                self._firm.add(text)
            if text.endswith("/"):
                # It may be redirected.
                self._points.add(text[:-1])
            if (key in before) != (key in after):
                self._changed.add(text)
        self._sorted_prefixes, self._sorted_points = sorted(self._prefixes), sorted(self._points)

    def __contains__(self, key: Key) -> bool:
        return key in self._paths

    def _narrower_literals(self, cell: _Cell, text: str) -> list[FixedText]:
        longer = _starts_of(text, self._firm) if cell.coarse else _starts_of(text, self._prefixes, len(cell.start))
        literals = [FixedText(start, True, False) for start in longer]
        return [*literals, FixedText(text, True, True)] if text in self._points else literals

    def witnesses(self, inquiry: ProofState, focus: Key | None = None, under: str = "/") -> Iterator[str]:
        """Yield a path of each class. With a focus, only of the classes in which that rule may be chosen."""
        singles, changed, pairs = self._all, self._gone + self._new, self._pairs()
        if focus in self._regexes:
            own = self._regexes[focus]
            singles = changed = [own]
            rivals = [*(self._before if own in self._after else ()), *(self._after if own in self._before else ())]
            pairs = ((own, rival) for rival in dict.fromkeys(rivals) if rival != own)
        elif focus is not None:
            under = as_bytes(self._paths[focus].text)
            if self._paths[focus].kind is PathKind.EXACT:
                yield from self._point(under, inquiry)
            else:
                yield from self._in_cells(under, singles, singles, inquiry, with_none=True)
            if under.endswith("/"):
                yield from self._point(under[:-1], inquiry)
            return
        yield from self._in_cells(under, singles, changed, inquiry, with_none=focus is None)
        cells = [_Cell(under, coarse=True)]
        if self._firm:
            cells += [_Cell(start) for start in self._cell_starts(under) if _starts_of(start, self._firm)]
        for pair in pairs:
            for cell in cells:
                yield from self._witnesses(cell, pair, inquiry)

    def _cell_starts(self, under: str) -> list[str]:
        return list(dict.fromkeys([under, *_starting_with(self._sorted_prefixes, under)]))

    def _in_cells(
        self, under: str, singles: list[_Regex], changed: list[_Regex], inquiry: ProofState, with_none: bool
    ) -> Iterator[str]:
        """Try each cell with one regex at a time. Where no literal changed, only a changed regex can matter."""
        for start in self._cell_starts(under):
            touched = self._alone or bool(_starts_of(start, self._changed))
            if touched and with_none:
                yield from self._witnesses(_Cell(start), (), inquiry)
            for regex in singles if touched else changed:
                if regex.pattern.may_start(start):
                    yield from self._witnesses(_Cell(start), (regex,), inquiry)
        for text in _starting_with(self._sorted_points, under):
            touched = with_none and (self._alone or bool(_starts_of(text + "/", self._changed)))
            if touched or any(regex.pattern.search(text) is not False for regex in changed):
                yield from self._point(text, inquiry)


class HostClasses(_Partition):
    """The classes of hosts that the domains of two tables tell apart. Each domain comes with one of its rules."""

    universe = HOSTS

    def __init__(self, before: Mapping[HostShape, Key], after: Mapping[HostShape, Key]) -> None:
        domains = {**before, **after}
        regexes = {
            host: _Regex(key, host_pattern(host)) for host, key in domains.items() if host.kind is HostKind.REGEX
        }
        super().__init__(_among(regexes, before), _among(regexes, after))
        self._ends = dict.fromkeys(host.text for host in domains if host.kind is HostKind.LEADING)
        self._starts = dict.fromkeys(host.text for host in domains if host.kind is HostKind.TRAILING)
        self._points = dict.fromkeys(host.text for host in domains if host.kind is HostKind.EXACT)
        for host in domains:
            if host.kind is HostKind.LEADING and (host.apex or not host.sure):
                self._points[host.text.removeprefix(".")] = None
        self._unsure = {host.text for host in domains if not host.sure}

    def _narrower_literals(self, cell: _Cell, text: str) -> list[FixedText]:
        ends = [text[-length:] for length in range(len(cell.end) + 1, len(text) + 1) if text[-length:] in self._ends]
        literals = [FixedText(end, False, True) for end in ends]
        literals += [FixedText(start, True, False) for start in _starts_of(text, self._starts, len(cell.start))]
        return [*literals, FixedText(text, True, True)] if text in self._points else literals

    def witnesses(self, inquiry: ProofState) -> Iterator[str]:
        """Yield a host of each class."""
        for text in self._points:
            yield from self._point(text, inquiry)
        for cell in (_Cell(start, end) for start in ("", *self._starts) for end in ("", *self._ends)):
            if (
                cell == _Cell("")
                and not self._narrower_literals(cell, UNKNOWN_HOST)
                and not self._index.matching(UNKNOWN_HOST)
            ):
                yield UNKNOWN_HOST
            else:
                yield from self._witnesses(cell, (), inquiry)
            for regex in self._all:
                yield from self._witnesses(cell, (regex,), inquiry)
            if all(not text or text in self._unsure for text in (cell.start, cell.end)):
                for pair in self._pairs():
                    yield from self._witnesses(cell, pair, inquiry)
