# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""PCRE patterns, run with Python's engine only where the two agree, and never for long."""

from __future__ import annotations

import re
import signal
import threading
import warnings
from functools import cached_property, lru_cache
from itertools import takewhile

from .request import as_bytes

CUTOFF_SECONDS = 0.2

TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|.", re.DOTALL)
# What PCRE has and Python lacks, reads another way, or gained only in 3.11. Sought with escapes and classes masked.
_FOREIGN_SYNTAX = re.compile(r"(?!^\(\?i\))\(\?(?![:=!]|<[=!]|P[<=]|i:)|\(\*|[*+?}]\+|\{,|\(\?<[=!][^)]*\|")
_FOREIGN_ESCAPES = frozenset("\\cCeEgGhHkKNopPQRuUvVXzZ")
_REPEATED_GROUP = re.compile(r"\)[*+{]")


class _CutOffError(Exception):
    """A search has used up its time."""


def _cut_off(_signal: int, _frame: object) -> None:
    raise _CutOffError


def literal_of(token: str) -> str:
    """The one character that a token stands for, if it is that simple; otherwise empty."""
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
        self._masked = "".join(token if len(token) == 1 else "x" for token in self.tokens)
        # Set once a search has been cut off, so that a list of requests pays for it once.
        self.runaway = False

    @cached_property
    def foreign(self) -> bool:
        """Whether it uses syntax that Python cannot be trusted to read as PCRE does."""
        posix_class = re.search(r"\[:\^?\w+:\]", self.text)
        foreign_escapes = _FOREIGN_ESCAPES.intersection(re.findall(r"\\(.)", self.text))
        return bool(posix_class or foreign_escapes or _FOREIGN_SYNTAX.search(self._masked))

    @cached_property
    def _compiled(self) -> re.Pattern[str] | str:
        """Python's form of it; or else the syntax error, which is empty for foreign syntax."""
        if self.foreign:
            return ""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return re.compile("".join(self.tokens), re.ASCII | (re.IGNORECASE if self.caseless else 0))
        except (re.error, OverflowError, RecursionError) as error:
            return str(error)

    @property
    def syntax_error(self) -> str:
        return self._compiled if isinstance(self._compiled, str) else ""

    @property
    def repeats_group(self) -> bool:
        return bool(_REPEATED_GROUP.search(self._masked))

    @cached_property
    def may_run_long(self) -> bool:
        return self.repeats_group or sum(map(self._masked.count, "*+?|{")) > 2

    @cached_property
    def _sequence(self) -> list[str]:
        """The tokens, unless an alternative or an option could undo what they say about the ends of a match."""
        tokens = self.tokens[4:] if self.text.startswith("(?i)") else self.tokens
        depth = 0
        for token in tokens:
            depth += (token == "(") - (token == ")")
            if (token == "|" and depth <= 0) or token in ("\\Q", "\\E"):
                return []
        return [] if re.search(r"\(\?[#x]", self.text) else tokens

    @cached_property
    def prefix(self) -> str:
        """What every matching text starts with; in lower case if the pattern ignores case."""
        if self._sequence[:1] != ["^"]:
            return ""
        run = _literal_run(self._sequence[1:])
        optional_last = self._sequence[1 + len(run) : 2 + len(run)] in (["*"], ["?"], ["{"])
        return self._folded(run[:-1] if optional_last else run)

    @cached_property
    def suffix(self) -> str:
        """What every matching text ends with; in lower case if the pattern ignores case."""
        if self._sequence[-1:] != ["$"] or self.foreign or re.search(r"\\[x0-9]", self.text):
            return ""
        return self._folded(_literal_run(self._sequence[-2::-1])[::-1])

    @cached_property
    def as_literal(self) -> tuple[str, bool] | None:
        """For '^text' and '^text$': the text, and whether it is the whole of a match."""
        run = _literal_run(self._sequence[1:])
        rest = "".join(self._sequence[1 + len(run) :])
        if self.caseless or self._sequence[:1] != ["^"] or rest not in ("", "$", ".*", ".*$"):
            return None
        return run.encode("latin-1").decode(errors="replace"), rest == "$"

    def _folded(self, text: str) -> str:
        return text.lower() if self.caseless else text

    def search(self, subject: str) -> bool | None:
        """Whether it matches anywhere in the subject; None if that cannot be told."""
        if not self._folded(subject).startswith(self.prefix):
            return False
        compiled = self._compiled
        if isinstance(compiled, str) or self.runaway:
            return None
        if not self.may_run_long:
            return compiled.search(subject) is not None
        if threading.current_thread() is not threading.main_thread():
            # Only the main thread can be interrupted.
            return None if self.repeats_group else compiled.search(subject) is not None
        # This timer counts CPU time, and leaves SIGALRM to Ansible's own task timeout.
        previous = signal.signal(signal.SIGVTALRM, _cut_off)
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, CUTOFF_SECONDS)
            found = compiled.search(subject)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        except _CutOffError:
            self.runaway = True
            return None
        finally:
            signal.signal(signal.SIGVTALRM, previous)
        return found is not None

    @property
    def doubt(self) -> str:
        """Why a search could not tell."""
        if self.runaway:
            return f"the regex {self.text} backtracks without end and was cut off"
        return f"the regex {self.text} cannot be evaluated offline"


def _literal_run(tokens: list[str]) -> str:
    """The plain text that the tokens start with."""
    return "".join(takewhile(bool, map(literal_of, tokens)))


@lru_cache(maxsize=16384)
def pattern(text: str, caseless: bool = False) -> Pattern:
    """The one shared Pattern for a text, so that it is compiled or cut off only once."""
    return Pattern(text, caseless)
