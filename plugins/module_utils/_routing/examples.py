# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Texts that a regex matches, made from the regex itself."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache

from .patterns import Pattern, literal_of

_MOST = 6
_TRIALS = "xa1A0-_./" + "".join(map(chr, range(33, 127)))
_GROUP_OPENING = re.compile(r"\?(?::|i:|P<\w+>|i(?=\)))")


@lru_cache(maxsize=16384)
def examples(regex: Pattern, repeats: int = 1) -> tuple[str, ...]:
    """A few texts that follow the regex, one for each alternative. Lookarounds are skipped: verify before use."""
    if regex.foreign or regex.syntax_error:
        return (regex.prefix,) if regex.prefix else ()
    return tuple(dict.fromkeys(_alternatives(iter(regex.tokens), repeats)))


def _alternatives(tokens: Iterator[str], repeats: int) -> list[str]:
    """Texts for the tokens up to the end of their group."""
    finished: list[str] = []
    parts: list[list[str]] = []
    for token in tokens:
        if token == ")":
            break
        if token == "|":
            finished += _joined(parts)
            parts = []
        elif token == "(":
            parts.append(_group(tokens, repeats))
        elif token in "*+" and parts:
            texts = [(text * repeats)[:400] for text in parts[-1]]
            parts[-1] = [*texts, ""] if token == "*" else texts
        elif token == "?" and parts:
            parts[-1] = [*parts[-1], ""]
        elif token not in ("^", "$", "\\b", "\\B", "\\A"):
            parts.append([_one_character(token)])
    return (finished + _joined(parts))[:_MOST]


def _group(tokens: Iterator[str], repeats: int) -> list[str]:
    """Texts for the group whose '(' has just been read."""
    inner: list[str] = []
    depth = 1
    for token in tokens:
        depth += (token == "(") - (token == ")")
        inner.append(token)
        if not depth:
            break
    if inner[:1] == ["?"]:
        opening = _GROUP_OPENING.match("".join(inner))
        if not opening:
            return [""]
        inner = inner[opening.end() :]
    return _alternatives(iter(inner), repeats)


def _joined(parts: list[list[str]]) -> list[str]:
    """Every choice of every part appears in some text, without the product of them all."""
    width = max(map(len, parts), default=1)
    return ["".join(part[min(index, len(part) - 1)] for part in parts) for index in range(min(width, _MOST))]


@lru_cache(maxsize=1024)
def _one_character(token: str) -> str:
    single = Pattern(token, caseless=False)
    return literal_of(token) or next((trial for trial in _TRIALS if single.search(trial)), "")
