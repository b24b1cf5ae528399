# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a PCRE pattern into a tree. What is not regular is replaced by something that matches more, and named."""

from __future__ import annotations

import re
from typing import NamedTuple

# Counted repeats are written out, and this bounds what they may add up to.
_MAX_NODES = 3000
_MAX_GROUP_DEPTH = 40


def mask_of(characters: str) -> int:
    """Return a set of bytes as one bit for each."""
    return sum(1 << ord(character) for character in set(characters))


def _span(first: str, last: str) -> int:
    return (2 << ord(last)) - (1 << ord(first))


ANY = _span("\0", "\xff")
_DIGIT, _LOWER, _UPPER = _span("0", "9"), _span("a", "z"), _span("A", "Z")
_ALNUM = _DIGIT | _LOWER | _UPPER
WORD = _ALNUM | mask_of("_")
_SPACE = mask_of(" \t\n\v\f\r")
_ESCAPED_SETS = {"d": _DIGIT, "w": WORD, "s": _SPACE, "h": mask_of(" \t\xa0"), "v": mask_of("\n\v\f\r\x85")}
_ESCAPED_BYTES = {"a": "\a", "e": "\x1b", "f": "\f", "n": "\n", "r": "\r", "t": "\t"}
_POSIX_SETS = {
    "alnum": _ALNUM,
    "alpha": _LOWER | _UPPER,
    "ascii": _span("\0", "\x7f"),
    "blank": mask_of(" \t"),
    "cntrl": _span("\0", "\x1f") | mask_of("\x7f"),
    "digit": _DIGIT,
    "graph": _span("!", "~"),
    "lower": _LOWER,
    "print": _span(" ", "~"),
    "punct": _span("!", "~") & ~_ALNUM,
    "space": _SPACE,
    "upper": _UPPER,
    "word": WORD,
    "xdigit": _DIGIT | _span("a", "f") | _span("A", "F"),
}


class Node(NamedTuple):
    """A node of a pattern's tree."""

    # "byte", "sequence", "choice", "repeat", "ahead", "not ahead", "start", "end", "boundary" or "no boundary".
    kind: str
    parts: tuple[Node, ...] = ()
    # Of a byte: the values that it may have.
    mask: int = 0
    # Of a repeat; None is without limit.
    least: int = 0
    most: int | None = None


NOTHING = Node("sequence")
ANYTHING = Node("repeat", (Node("byte", mask=ANY),))
_ASSERTIONS = {"A": "start", "z": "end", "Z": "end", "b": "boundary", "B": "no boundary"}


class ParsedRegex(NamedTuple):
    """A pattern's tree, with what is lost in it."""

    tree: Node
    # What makes the tree match more than the pattern does, if anything.
    inexact: str = ""
    # Whether any engine would need much memory for it.
    huge: bool = False


class _UnreadableError(Exception):
    """Raised for syntax whose meaning is not known here."""


def literal_tree(text: str, at_start: bool, at_end: bool) -> Node:
    """Build the tree that matches a fixed text, anchored at either end or at both."""
    parts = [Node("byte", mask=1 << ord(character)) for character in text]
    if at_start:
        parts.insert(0, Node("start"))
    if at_end:
        parts.append(Node("end"))
    return Node("sequence", tuple(parts))


def read_regex(text: str, caseless: bool) -> ParsedRegex:
    """Parse a pattern. 'text' has one character for each byte."""
    reader = _RegexParser(text, caseless)
    try:
        tree = reader.choice()
        if reader.position < len(text):
            raise _UnreadableError
        if _size(tree) > _MAX_NODES:
            return ParsedRegex(ANYTHING, "repeats too large to follow", huge=True)
    except _UnreadableError:
        return ParsedRegex(ANYTHING, "syntax that is not supported", huge=bool(re.search(r"\{[0-9,]*[0-9]{3}", text)))
    return ParsedRegex(tree, reader.inexact)


def _size(node: Node) -> int:
    return 1 + sum(map(_size, node.parts)) * max(node.most or node.least, 1)


def _in_both_cases(mask: int) -> int:
    """Add the other case of each letter in a mask. In ASCII, a small letter comes 32 places after its capital."""
    return mask | (mask & _LOWER) >> 32 | (mask & _UPPER) << 32


_QUANTIFIER = re.compile(r"([*+?])|\{([0-9]{1,20})(,?)([0-9]{0,20})\}")
_OPTIONS = re.compile(r"\?([ism]*)(?:-([ism]*))?([:)])")
_GROUP_KIND = re.compile(r"\?(?:[=!>|]|<[=!]|P?<[A-Za-z_]\w*>|'[A-Za-z_]\w*')")
_BACK_REFERENCE = re.compile(r"\\(?:[1-9](?![0-9])|g-?[0-9]+|[gk]\{-?\w+\}|k<\w+>|k'\w+')|\(\?P=\w+\)")
_NUMBERED_BYTE = re.compile(r"x([0-9A-Fa-f]{2})|x\{([0-9A-Fa-f]{1,2})\}|(0[0-7]{0,2})")
# It also finds [:<:] and [:>:], which are the edges of a word and no sets.
POSIX_SET = re.compile(r"\[:(\^?)(\w+|[<>]):\]")
_QUOTED = re.compile(r"\\Q(?!\\E)(.+?)(?:\\E|\Z)", re.DOTALL)
# PCRE's releases differ on whether this is a repeat.
_LOOSE_COUNT = re.compile(r"\{[0-9, ]+\}")


class _RegexParser:
    """Parses one pattern by recursive descent."""

    def __init__(self, text: str, caseless: bool) -> None:
        self._text = text
        self._caseless = caseless
        self._approximations = 0
        self._depth = 0
        self.position = 0
        self.inexact = ""

    def _ahead(self, length: int = 1) -> str:
        return self._text[self.position : self.position + length]

    def _skip(self, text: str) -> bool:
        found = self._text.startswith(text, self.position)
        if found:
            self.position += len(text)
        return found

    def _take(self, form: re.Pattern[str]) -> re.Match[str] | None:
        if found := form.match(self._text, self.position):
            self.position = found.end()
        return found

    def _next(self) -> str:
        if self.position >= len(self._text):
            raise _UnreadableError
        self.position += 1
        return self._text[self.position - 1]

    def _approximate(self, what: str, broader: Node) -> Node:
        self.inexact = self.inexact or what
        self._approximations += 1
        return broader

    def _byte(self, mask: int) -> Node:
        return Node("byte", mask=_in_both_cases(mask) if self._caseless else mask)

    def choice(self) -> Node:
        options = [self._sequence()]
        while self._skip("|"):
            options.append(self._sequence())
        return options[0] if len(options) == 1 else Node("choice", tuple(options))

    def _sequence(self) -> Node:
        parts = []
        while self._ahead() not in ("", "|", ")"):
            if quoted := self._take(_QUOTED):
                parts += [self._byte(mask_of(character)) for character in quoted[1]]
            else:
                parts.append(self._atom())
            parts[-1] = self._repeated(parts[-1])
        return Node("sequence", tuple(parts))

    def _repeated(self, node: Node) -> Node:
        found = self._take(_QUANTIFIER)
        if not found:
            return node
        if found[1]:
            least, most = {"*": (0, None), "+": (1, None), "?": (0, 1)}[found[1]]
        elif found[3]:
            least, most = int(found[2]), int(found[4]) if found[4] else None
        else:
            least = most = int(found[2])
        if most is not None and most < least:
            raise _UnreadableError
        repeat = Node("repeat", (node,), least=least, most=most)
        if self._skip("+"):
            return self._approximate("a possessive repeat", repeat)
        self._skip("?")
        return repeat

    def _atom(self) -> Node:
        if self._take(_BACK_REFERENCE):
            return self._approximate("a back-reference", ANYTHING)
        if self._take(_QUANTIFIER) or self._take(_LOOSE_COUNT):
            raise _UnreadableError
        character = self._next()
        if character == "(":
            return self._group()
        if character == "[":
            return self._set()
        if character in "^$":
            return Node("start" if character == "^" else "end")
        if character == ".":
            return Node("byte", mask=ANY)
        if character != "\\":
            return self._byte(mask_of(character))
        if self._ahead() in _ASSERTIONS:
            return Node(_ASSERTIONS[self._next()])
        return self._byte(self._escape())

    def _group(self) -> Node:
        outer_caseless, approximations = self._caseless, self._approximations
        # The options s and m bear only on line feeds, which no automaton is asked about.
        if options := self._take(_OPTIONS):
            self._caseless = (self._caseless or "i" in options[1]) and "i" not in (options[2] or "")
            if options[3] == ")":
                return NOTHING
        opening = None if options else self._take(_GROUP_KIND)
        kind = opening[0] if opening else ""
        self._depth += 1
        if self._depth > _MAX_GROUP_DEPTH:
            raise _UnreadableError
        inner = self.choice()
        if not self._skip(")"):
            raise _UnreadableError
        self._depth -= 1
        self._caseless = outer_caseless
        if kind in ("?<=", "?<!"):
            return self._approximate("a lookbehind", NOTHING)
        if kind == "?>":
            return self._approximate("an atomic group", inner)
        if kind == "?!":
            # To rule out more than the pattern does would match less.
            return Node("not ahead", (inner,)) if approximations == self._approximations else NOTHING
        return Node("ahead", (inner,)) if kind == "?=" else inner

    def _escape(self) -> int:
        """Read an escape after its backslash, and return the bytes that it stands for."""
        if number := self._take(_NUMBERED_BYTE):
            return 1 << (int(number[3], 8) if number[3] else int(number[1] or number[2], 16))
        character = self._next()
        if mask := _ESCAPED_SETS.get(character.lower()):
            return mask if character.islower() else ANY & ~mask
        if character.isascii() and character.isalnum() and character not in _ESCAPED_BYTES:
            raise _UnreadableError
        return mask_of(_ESCAPED_BYTES.get(character, character))

    def _set(self) -> Node:
        negated = self._skip("^")
        mask = self._range()
        while not self._skip("]"):
            mask |= self._range()
        mask = self._byte(mask).mask
        return Node("byte", mask=ANY & ~mask if negated else mask)

    def _range(self) -> int:
        first = self._member()
        if self._ahead(2) == "-]" or not self._skip("-"):
            return first
        last = self._member()
        if first.bit_count() != 1 or last.bit_count() != 1 or last < first:
            raise _UnreadableError
        # Every bit from the first's to the last's.
        return 2 * last - first

    def _member(self) -> int:
        if posix := self._take(POSIX_SET):
            name = "alpha" if self._caseless and posix[2] in ("lower", "upper") else posix[2]
            if name not in _POSIX_SETS:
                raise _UnreadableError
            return ANY & ~_POSIX_SETS[name] if posix[1] else _POSIX_SETS[name]
        character = self._next()
        return self._escape() if character == "\\" else mask_of(character)


def pumped_text(node: Node, repeats: int, option: int) -> str:
    """Build a text that follows a tree, goes round each loop many times, and takes one option of every choice."""
    if node.kind == "byte":
        return chr((node.mask & WORD or node.mask or 1).bit_length() - 1)
    if node.kind == "choice":
        return pumped_text(node.parts[min(option, len(node.parts) - 1)], repeats, option)
    if node.kind not in ("sequence", "repeat"):
        return ""
    text = "".join(pumped_text(part, repeats, option) for part in node.parts)
    return text if node.kind == "sequence" else (text * min(repeats, node.most or repeats))[: 10 * repeats]
