# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds deterministic automata over bytes. Their states are made only when a search reaches them."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .regex_syntax import ANY, ANYTHING, WORD, Node, literal_tree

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
