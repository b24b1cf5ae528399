# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the shortest readable path or host that some automata accept and others do not, or proves that there is none."""

from __future__ import annotations

import heapq
import string
from collections.abc import Iterable
from functools import lru_cache

from .automata import ALWAYS, NEVER, State, TooComplexError
from .regex_syntax import ANY, mask_of
from .request import UNESCAPED

_BYTE_COST = 1000
# From the most readable bytes to the least, each with what it adds to the cost of a text.
_READABLE = (
    ("x" + string.ascii_lowercase + "1234567890/", _BYTE_COST),
    ("-._" + string.ascii_uppercase, _BYTE_COST + 1),
    (UNESCAPED, _BYTE_COST + 2),
    (string.punctuation + "".join(map(chr, [32, *range(128, 256), *range(128)])), 3 * _BYTE_COST + 3),
)


def _path_automaton() -> State:
    """Build the automaton of normalised paths: no empty, '.' or '..' segment, no NUL and no line feed."""
    start, slash, dot, dots, name = State(False), State(True), State(False), State(False), State(True)
    plain = ANY & ~mask_of("/.\0\n")
    start.edges().append((mask_of("/"), slash))
    slash.edges().extend([(plain, name), (mask_of("."), dot)])
    dot.edges().extend([(plain, name), (mask_of("."), dots)])
    dots.edges().append((plain | mask_of("."), name))
    name.edges().extend([(plain | mask_of("."), name), (mask_of("/"), slash)])
    return start


def _host_automaton() -> State:
    """Build the automaton of hosts: labels in lower case, with a dot between each two."""
    start, label = State(False), State(True)
    letters = mask_of(string.ascii_lowercase + string.digits + "-_")
    start.edges().append((letters, label))
    label.edges().extend([(letters, label), (mask_of("."), start)])
    return start


PATHS, HOSTS = _path_automaton(), _host_automaton()


class Budget:
    """Limits the work on one question. It counts steps, not time, so that each run gives the same answer."""

    _INITIAL = 150_000
    _MAX_PER_SEARCH = 50_000
    # Many easy searches are no reason to give up.
    _ADDED_PER_SEARCH = 300

    def __init__(self) -> None:
        self._left = self._INITIAL
        self._stop_at = 0

    def begin_search(self) -> None:
        self._left = min(max(self._left, 0) + self._ADDED_PER_SEARCH, self._INITIAL)
        self._stop_at = max(self._left - self._MAX_PER_SEARCH, 0)

    def spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < self._stop_at:
            raise TooComplexError


@lru_cache(maxsize=4096)
def _most_readable(mask: int) -> tuple[str, int]:
    return next((one, cost) for characters, cost in _READABLE for one in characters if mask >> ord(one) & 1)


def shortest(start: str, wanted: Iterable[State], unwanted: Iterable[State], budget: Budget) -> str | None:
    """Find the cheapest text that begins with 'start', which all of the wanted accept and none of the unwanted.

    Raises TooComplexError once the budget is spent.
    """
    # In each tuple of states, the first 'count' are the wanted.
    first = tuple(state.after(start) for state in wanted)
    count = len(first)
    first += tuple(state.after(start) for state in unwanted)
    if NEVER in first[:count] or ALWAYS in first[count:]:
        return None
    # A*: no text is complete before its furthest automaton is. Of equally promising texts, the longest goes first.
    pending = [(0, 0, 0, start, first)]
    costs = {first: 0}
    pushed = 0
    while pending:
        _estimate, negative_cost, _order, text, states = heapq.heappop(pending)
        if -negative_cost > costs[states]:
            continue
        budget.spend(sum(state.weight for state in states))
        if all(state.accepting() == (index < count) for index, state in enumerate(states)):
            return text
        for mask, targets in _joint_edges(states, count):
            character, cost = _most_readable(mask)
            cost -= negative_cost
            if cost < costs.get(targets, cost + 1):
                costs[targets] = cost
                pushed += 1
                estimate = cost + _BYTE_COST * max(state.distance for state in targets[:count])
                # Of equal texts, one that ends in the filler x goes first, and then the one that was found first.
                order = (character != "x") << 40 | pushed
                heapq.heappush(pending, (estimate, -cost, order, text + character, targets))
    return None


def _joint_edges(states: tuple[State, ...], count: int) -> list[tuple[int, tuple[State, ...]]]:
    """Return where all the automata go together, without the ways that can no longer succeed."""
    joint: list[tuple[int, tuple[State, ...]]] = [(ANY, ())]
    for index, state in enumerate(states):
        hopeless = NEVER if index < count else ALWAYS
        joint = [
            (mask & own, (*targets, target))
            for own, target in state.edges()
            if target is not hopeless
            for mask, targets in joint
            if mask & own
        ]
    return joint
