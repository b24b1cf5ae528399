# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds automata over bytes, and searches them for the shortest path or host that some accept and others do not."""

from __future__ import annotations

import heapq
import string
from collections import defaultdict, deque
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .regex_syntax import ANY, ANYTHING, WORD, Node, literal_tree, mask_of
from .request import UNESCAPED

# What stands on either side of a position in the text.
_EDGE, _WORD_BYTE, _OTHER_BYTE = range(3)
_MATCH = 0
# States are kept for later searches, up to this many for one pattern.
_MAX_STATES = 4000


class State:
    """A state of an automaton: what it knows after some text."""

    def __init__(self, accepting: bool, distance: int = 0) -> None:
        self._accepting = accepting
        self._edges: list[tuple[int, State]] = []
        # At least this many more bytes come before it accepts.
        self.distance = distance
        # How dear it is to follow.
        self.weight = 1

    def accepting(self) -> bool:
        return self._accepting

    def edges(self) -> list[tuple[int, State]]:
        """Return the sets of bytes, which do not overlap, each with the state that it leads to."""
        return self._edges

    def after(self, text: str) -> State:
        """Return the state that a text leads to."""
        state = self
        for character in text:
            if state is NEVER or state is ALWAYS:
                break
            bit = 1 << ord(character)
            for mask, target in state.edges():
                if mask & bit:
                    state = target
                    break
            else:
                return NEVER
        return state


# No further text changes the answer of these two.
NEVER, ALWAYS = State(False), State(True)
NEVER.edges().append((ANY, NEVER))
ALWAYS.edges().append((ANY, ALWAYS))


class _Instruction(NamedTuple):
    """One instruction of the nondeterministic automaton."""

    kind: str
    # For a lookahead: where to go on, then where its own pattern starts.
    targets: list[int]
    mask: int = 0


# One way through the pattern: its step, and the lookaheads still open, each with whether it has to match.
_Thread = tuple[int, frozenset[tuple[bool, State]]]


class _Threads(State):
    """A state that holds all the ways through a pattern that are still open."""

    def __init__(self, automaton: Automaton, threads: frozenset[_Thread], previous: int) -> None:
        super().__init__(False, min(automaton.distances[step] for step, _open in threads))
        self.weight = sum(1 + len(lookaheads) for _step, lookaheads in threads)
        self._automaton, self._threads, self._previous = automaton, threads, previous
        self._is_accepting_known = False

    def accepting(self) -> bool:
        if not self._is_accepting_known:
            self._accepting = any(
                step == _MATCH and all(state.accepting() == wanted for wanted, state in lookaheads)
                for step, lookaheads in self._automaton.settle(self._threads, self._previous, _EDGE)
            )
            self._is_accepting_known = True
        return self._accepting

    def edges(self) -> list[tuple[int, State]]:
        if not self._edges:
            self._edges = self._automaton.edges_of(self._threads, self._previous)
        return self._edges


class Automaton:
    """Accepts the texts without a line feed in which a pattern matches somewhere."""

    def __init__(self, tree: Node) -> None:
        self._steps = [_Instruction("byte", [_MATCH], ANY)]
        self._first = self._compile(tree, _MATCH)
        if not self._anchored():
            self._first = self._compile(ANYTHING, self._first)
        self._sees_words = any(step.kind.endswith("boundary") for step in self._steps)
        self.distances = self._distances()
        self._states: dict[tuple[frozenset[_Thread], int], State] = {}

    def start(self) -> State:
        if len(self._states) > _MAX_STATES:
            self._states = {}
        return self._state([(self._first, frozenset())], _EDGE)

    def _add(self, kind: str, targets: list[int], mask: int = 0) -> int:
        self._steps.append(_Instruction(kind, targets, mask))
        return len(self._steps) - 1

    def _compile(self, node: Node, then: int) -> int:
        """Add the instructions of a node, given the one that follows it, and return the first."""
        if node.kind == "sequence":
            for part in reversed(node.parts):
                then = self._compile(part, then)
            return then
        if node.kind == "choice":
            return self._add("fork", [self._compile(part, then) for part in node.parts])
        if node.kind == "repeat":
            return self._compile_repeat(node, then)
        return self._add(node.kind, [then, *(self._compile(part, _MATCH) for part in node.parts)], node.mask)

    def _compile_repeat(self, node: Node, then: int) -> int:
        """Add the copies that a repeat must have, and after them a loop or the optional ones."""
        [body], start, copies = node.parts, then, node.least
        if node.most is None:
            loop = self._add("fork", [then])
            again = self._compile(body, loop)
            self._steps[loop].targets.append(again)
            if copies:
                # The loop's own body is the last of them.
                start, copies = again, copies - 1
            else:
                start = loop
        else:
            for _optional in range(node.most - node.least):
                start = self._add("fork", [then, self._compile(body, start)])
        for _copy in range(copies):
            start = self._compile(body, start)
        return start

    def _onward(self, index: int) -> list[int]:
        step = self._steps[index]
        return step.targets if step.kind == "fork" else step.targets[:1]

    def _anchored(self) -> bool:
        """Return whether a match can only begin where the text does."""
        pending, seen = [self._first], set()
        while pending:
            index = pending.pop()
            if self._steps[index].kind == "byte":
                return False
            if self._steps[index].kind != "start" and index not in seen:
                seen.add(index)
                pending += self._onward(index)
        return True

    def _distances(self) -> dict[int, int]:
        """Count, for each instruction, the fewest bytes from there to a match."""
        sources = defaultdict(list)
        for index in range(len(self._steps)):
            for target in self._onward(index):
                sources[target].append(index)
        distances: dict[int, int] = {}
        pending = deque([(_MATCH, 0)])
        while pending:
            index, distance = pending.popleft()
            if index not in distances:
                distances[index] = distance
                for source in sources[index]:
                    if self._steps[source].kind == "byte":
                        pending.append((source, distance + 1))
                    else:
                        pending.appendleft((source, distance))
        return distances

    def _state(self, threads: Iterable[_Thread], previous: int) -> State:
        alive = frozenset(threads)
        if not alive:
            return NEVER
        if (_MATCH, frozenset()) in alive:
            return ALWAYS
        if (alive, previous) not in self._states:
            self._states[alive, previous] = _Threads(self, alive, previous)
        return self._states[alive, previous]

    def settle(self, threads: Iterable[_Thread], previous: int, following: int) -> list[_Thread]:
        """Take each thread as far as it gets without reading a byte."""
        boundary = (previous == _WORD_BYTE) != (following == _WORD_BYTE)
        holds = {"start": previous == _EDGE, "end": following == _EDGE, "boundary": boundary}
        holds["no boundary"] = not boundary
        pending, seen, settled = list(threads), set(), []
        while pending:
            thread = pending.pop()
            if thread in seen:
                continue
            seen.add(thread)
            if len(seen) > 4 * len(self._steps) + _MAX_STATES:
                raise TooComplexError
            index, lookaheads = thread
            kind, targets, _mask = self._steps[index]
            if kind == "byte":
                settled.append(thread)
            elif kind in ("ahead", "not ahead"):
                opened = kind == "ahead", self._state([(targets[1], frozenset())], previous)
                pending.append((targets[0], lookaheads | {opened}))
            elif kind == "fork" or holds[kind]:
                pending += [(target, lookaheads) for target in targets]
        return settled

    def edges_of(self, threads: frozenset[_Thread], previous: int) -> list[tuple[int, State]]:
        """Cut the bytes into the sets that no thread tells apart, and follow each set."""
        sides = {_WORD_BYTE: WORD, _OTHER_BYTE: ANY & ~WORD} if self._sees_words else {_OTHER_BYTE: ANY}
        masks: dict[State, int] = defaultdict(int)
        for side, side_mask in sides.items():
            settled = self.settle(threads, previous, side)
            cuts = {self._steps[index].mask for index, _open in settled}
            for state in {state for _index, lookaheads in settled for _wanted, state in lookaheads}:
                cuts.update(mask for mask, _target in state.edges())
            parts = [side_mask]
            for cut in cuts:
                parts = [piece for part in parts for piece in (part & cut, part & ~cut) if piece]
            for part in parts:
                masks[self._state(self._advance(settled, part), side)] |= part
        return sorted(((mask, state) for state, mask in masks.items()), key=lambda edge: edge[0])

    def _advance(self, settled: list[_Thread], part: int) -> Iterable[_Thread]:
        """Yield the threads that survive a byte of a set which none of them tells apart."""
        character = chr(part.bit_length() - 1)
        for index, lookaheads in settled:
            step = self._steps[index]
            if step.mask & part:
                if lookaheads:
                    lookaheads = frozenset((wanted, state.after(character)) for wanted, state in lookaheads)
                    if (True, NEVER) in lookaheads or (False, ALWAYS) in lookaheads:
                        continue
                    lookaheads -= {(True, ALWAYS), (False, NEVER)}
                yield step.targets[0], lookaheads


class TooComplexError(Exception):
    """Raised when following a pattern any further would take too long."""


@lru_cache(maxsize=1024)
def literal_automaton(text: str, at_start: bool, at_end: bool) -> Automaton:
    return Automaton(literal_tree(text, at_start, at_end))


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
