# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs PCRE patterns: with Python's engine where the two agree, else as automata, and never for long."""

from __future__ import annotations

import re
import signal
import threading
import warnings
from collections.abc import Iterable
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import Generic, TypeVar

from .automata import ALWAYS, NEVER, Automaton, State, TooComplexError
from .regex_syntax import ANYTHING, POSIX_SET, ParsedRegex, literal_tree, pumped_text, read_regex
from .request import as_bytes

CUTOFF_SECONDS = 0.2
# For a regex that has run away once, so that a list of such requests stays quick.
_LATER_CUTOFF_SECONDS = 0.01
# On a longer text, even two repeats can take long.
_SHORT_SUBJECT = 200
# How many threads an automaton may follow through one text.
_MAX_STEPS = 200_000
# How many texts a regex remembers having run away on.
_MAX_CUT_OFF_TEXTS = 1000
# Enough repeats to keep an exponential regex busy past its cut-off.
_MANY_REPEATS = 40

Label = TypeVar("Label")

TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|.", re.DOTALL)
# What PCRE has and Python lacks, reads another way, or gained only in 3.11. Sought with escapes and classes masked.
_FOREIGN_SYNTAX = re.compile(r"(?!^\(\?i\))\(\?(?![:=!]|<[=!A-Za-z_]|P[<=]|i:)|\(\*|[*+?}]\+|\{,|\(\?<[=!][^)]*\|")
_FOREIGN_ESCAPES = frozenset("\\cCeEgGhHkKNopPQRuUvVXzZ")
_NAMED_GROUP = re.compile(r"\(\?<[A-Za-z_]")
_REPEATED_GROUP = re.compile(r"\)[*+{]")


class _CutOffError(Exception):
    """Raised when a search has used up its time."""


def _cut_off(_signal: int, _frame: object) -> None:
    raise _CutOffError


def literal_of(token: str) -> str:
    """Return the one character that a token stands for, if it is that simple; otherwise empty."""
    if len(token) == 1:
        return "" if token in "\\.^$*+?()[]{}|" else token
    if len(token) == 2 and token[0] == "\\":
        return "" if token[1].isalnum() or token[1] == "\\" else token[1]
    return token[1] if len(token) == 3 and token[0] == "[" and token[1] not in "^\\" else ""


class Pattern:
    """A rule's regex, and what can be told about it offline."""

    def __init__(self, text: str, caseless: bool) -> None:
        self.text = text
        self.caseless = caseless or text.startswith("(?i)")
        self.tokens: list[str] = TOKEN.findall(as_bytes(text))
        # One character for each token, so that no escape or class is taken for syntax.
        self._masked = "".join(token if len(token) == 1 else "x" for token in self.tokens)
        # Set once a search has been cut off.
        self.runaway = False
        self._cut_off_at: set[str] = set()

    @cached_property
    def _syntax(self) -> ParsedRegex:
        return read_regex(as_bytes(self.text), self.caseless)

    @cached_property
    def inexact(self) -> str:
        """Say why its automaton accepts more than it matches, so that it proves nothing. Empty if it is exact."""
        return f"the regex {self.text} has {self._syntax.inexact}" if self._syntax.inexact else ""

    @cached_property
    def _automaton(self) -> Automaton:
        if self._syntax.tree is ANYTHING and not self.caseless:
            return Automaton(literal_tree(self.prefix, True, False))
        return Automaton(self._syntax.tree)

    def start(self) -> State:
        return self._automaton.start()

    @cached_property
    def foreign(self) -> bool:
        """Return whether it uses syntax that Python cannot be trusted to read as PCRE does."""
        foreign_escapes = _FOREIGN_ESCAPES.intersection(re.findall(r"\\(.)", self.text))
        if foreign_escapes or "\\x{" in self.text or POSIX_SET.search(self.text):
            return True
        return bool(_FOREIGN_SYNTAX.search(self._masked))

    @cached_property
    def _compiled(self) -> re.Pattern[str] | str:
        """Compile it with Python, or else return the syntax error, which is empty for foreign syntax."""
        if self.foreign:
            return ""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return re.compile(self._in_python, re.ASCII | (re.IGNORECASE if self.caseless else 0))
        except (re.error, OverflowError, RecursionError) as error:
            return str(error)

    @property
    def _in_python(self) -> str:
        """Spell it for Python, which writes a named group with a P."""
        tokens = list(self.tokens)
        for group in _NAMED_GROUP.finditer(self._masked):
            tokens[group.start()] = "(?P"
            tokens[group.start() + 1] = ""
        return "".join(tokens)

    @property
    def syntax_error(self) -> str:
        return self._compiled if isinstance(self._compiled, str) else ""

    @cached_property
    def may_run_long(self) -> bool:
        return bool(_REPEATED_GROUP.search(self._masked)) or sum(map(self._masked.count, "*+?|{")) > 2

    @cached_property
    def _sequence(self) -> list[str]:
        """Return the tokens, unless an alternative or an option could undo what they say about the ends of a match."""
        tokens = self.tokens[4:] if self.text.startswith("(?i)") else self.tokens
        depth = 0
        for token in tokens:
            depth += (token == "(") - (token == ")")
            if (token == "|" and depth <= 0) or token in ("\\Q", "\\E"):
                return []
        return [] if re.search(r"(?!^\(\?i\))\(\?(#|[a-zA-Z^-]+\)|[a-z-]*x)|\(\*", self.text) else tokens

    @cached_property
    def prefix(self) -> str:
        """Return what every matching text starts with; in lower case if the pattern ignores case."""
        if self._sequence[:1] != ["^"]:
            return ""
        run = _literal_run(self._sequence[1:])
        optional_last = self._sequence[1 + len(run) : 2 + len(run)] in (["*"], ["?"], ["{"])
        return self._folded(run[:-1] if optional_last else run)

    @cached_property
    def suffix(self) -> str:
        """Return what every matching text ends with; in lower case if the pattern ignores case."""
        if self._sequence[-1:] != ["$"] or re.search(r"\\[x0-9]", self.text) or self.foreign:
            return ""
        return self._folded(_literal_run(self._sequence[-2::-1])[::-1])

    @cached_property
    def as_literal(self) -> tuple[str, bool] | None:
        """Return the text of '^text' or '^text$', and whether it is the whole of a match. None for any other."""
        run = _literal_run(self._sequence[1:])
        rest = "".join(self._sequence[1 + len(run) :])
        if self.caseless or self._sequence[:1] != ["^"] or rest not in ("", "$", ".*", ".*$"):
            return None
        return run.encode("latin-1").decode(errors="replace"), rest == "$"

    def _folded(self, text: str) -> str:
        return _lower(text) if self.caseless else text

    def may_start(self, start: str) -> bool:
        """Return False only if no text with this start matches."""
        start = self._folded(start)
        return start.startswith(self.prefix) or self.prefix.startswith(start)

    def search(self, subject: str) -> bool | None:
        """Return whether it matches anywhere in the subject; None if that cannot be told."""
        if not self._folded(subject).startswith(self.prefix):
            return False
        compiled = self._compiled
        if isinstance(compiled, str) or ("{" in self.text and self._syntax.huge):
            return None if self.syntax_error else self._follow(subject)
        if not self.may_run_long and len(subject) <= _SHORT_SUBJECT:
            return compiled.search(subject) is not None
        if threading.current_thread() is not threading.main_thread():
            # Only the main thread can be interrupted.
            return self._follow(subject)
        return None if subject in self._cut_off_at else self._search_briefly(compiled, subject)

    def _follow(self, subject: str) -> bool | None:
        """Search with the automaton, which never backtracks."""
        if "\n" in subject:
            return None
        state, steps = self.start(), 0
        try:
            for character in subject:
                steps += state.weight
                if steps > _MAX_STEPS:
                    return None
                if state is NEVER or state is ALWAYS:
                    break
                state = state.after(character)
            if not state.accepting():
                return False
            return None if self.inexact else True
        except TooComplexError:
            return None

    def _search_briefly(self, compiled: re.Pattern[str], subject: str) -> bool | None:
        # This timer counts CPU time, and leaves SIGALRM to Ansible's own task timeout.
        previous = signal.signal(signal.SIGVTALRM, _cut_off)
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, _LATER_CUTOFF_SECONDS if self.runaway else CUTOFF_SECONDS)
            found = compiled.search(subject)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        except _CutOffError:
            self.runaway = True
            if len(self._cut_off_at) < _MAX_CUT_OFF_TEXTS:
                self._cut_off_at.add(subject)
            return None
        finally:
            # A timer that outlived its handler, as after a task's timeout, would kill the process.
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.signal(signal.SIGVTALRM, previous)
        return found is not None

    def can_run_away(self) -> bool:
        """Try crafted requests, and return whether one keeps it busy until it is cut off."""
        options = range(6) if self.may_run_long else ()
        for text in dict.fromkeys(pumped_text(self._syntax.tree, _MANY_REPEATS, option) for option in options):
            for subject in (text + "\x01\n\n", text[:-1] + "\x01\n\n"):
                if not self.runaway:
                    self.search(subject)
        return self.runaway

    @property
    def doubt(self) -> str:
        """Say why a search could not tell."""
        if self.runaway:
            return f"the regex {self.text} backtracks without end and was cut off"
        return f"the regex {self.text} cannot be evaluated offline"


class PatternIndex(Generic[Label]):
    """Indexes patterns by their fixed starts, so that a text meets only those whose start it has."""

    def __init__(self, patterns: Iterable[tuple[Label, Pattern]]) -> None:
        self._by_prefix: dict[str, list[tuple[int, Label, Pattern]]] = {}
        for order, (label, regex) in enumerate(patterns):
            self._by_prefix.setdefault(_lower(regex.prefix), []).append((order, label, regex))
        self._lengths = sorted(set(map(len, self._by_prefix)))

    def candidates(self, subject: str) -> list[tuple[Label, Pattern]]:
        """Return the patterns whose fixed start the subject has, in the order in which they were given."""
        folded = _lower(subject)
        starts = (folded[:length] for length in self._lengths if length <= len(folded))
        return [entry[1:] for entry in sorted(entry for start in starts for entry in self._by_prefix.get(start, ()))]

    def matching(self, subject: str) -> list[tuple[Label, bool | None]]:
        """Return the labels of the patterns that match, with True, and of those that may, with None."""
        answers = ((label, regex.search(subject)) for label, regex in self.candidates(subject))
        return [answer for answer in answers if answer[1] is not False]


def may_share(one: Pattern, other: Pattern) -> bool:
    """Return False if the fixed starts or ends of two patterns show that no text matches both."""
    head, other_head, tail, other_tail = one.prefix, other.prefix, one.suffix, other.suffix
    if one.caseless or other.caseless:
        head, other_head, tail, other_tail = map(_lower, (head, other_head, tail, other_tail))
    heads_agree = head.startswith(other_head) or other_head.startswith(head)
    return heads_agree and (tail.endswith(other_tail) or other_tail.endswith(tail))


def _lower(text: str) -> str:
    """Put ASCII letters in lower case. PCRE knows the case of no others."""
    return text.lower() if text.isascii() else text.encode("latin-1").lower().decode("latin-1")


def _literal_run(tokens: list[str]) -> str:
    """Return the plain text that the tokens start with."""
    return "".join(takewhile(bool, map(literal_of, tokens)))


@lru_cache(maxsize=16384)
def pattern(text: str, caseless: bool = False) -> Pattern:
    """Return the one shared Pattern for a text, so that it is compiled or cut off only once."""
    return Pattern(text, caseless)
