# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Splits one nginx file into directives, by nginx's own rules for words, quotes and Lua blocks."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from ...module_utils._model.problems import Problem, RefusalError, shown

MAX_DEPTH = 50
MAX_DIRECTIVES = 500_000
TOO_LARGE = (
    f"the configuration has more than {MAX_DEPTH} levels of blocks and includes, or {MAX_DIRECTIVES:,} directives. "
    "Import one site's file at a time."
)

# As in nginx, "#", "}" and quotes are special only where a word starts, and "{" ends a word unless it follows "$".
_TOKEN = re.compile(
    r"""(?P<blank>[ \t\r\n]+|\#[^\n]*)
    |(?P<mark>[;{}])
    |(?P<quoted>"[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*')
    |(?P<word>(?!["'])(?:[^ \t\r\n;{\\$]+|\\.|\$\{*)+)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\([\\"'trn])""")
_ESCAPES = {"t": "\t", "r": "\r", "n": "\n"}
# A long string or comment that is never closed takes the rest of the file, and a short one the rest of its line.
_LUA_TOKEN = re.compile(
    r"""(?:--)?\[(=*)\[.*?(?:\]\1\]|\Z)|--[^\n]*|"(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?|[{}]""", re.DOTALL
)


@dataclass(eq=False)
class Directive:
    """One statement, and where it stands."""

    name: str
    args: list[str]
    file: str
    line: int
    has_block: bool = False
    block: list[Directive] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}"

    def __str__(self) -> str:
        """Name it and its place. Its arguments are left out, since they may be secret."""
        return f"{self.name} ({self.place})"

    def view(self) -> dict[str, object]:
        """Return its place as a finding has it."""
        return {"file": self.file, "line": self.line}

    def all(self, *names: str) -> list[Directive]:
        return [one for one in self.block if one.name in names]

    def first(self, *names: str) -> Directive | None:
        return next(iter(self.all(*names)), None)

    def fault(self, message: str) -> RefusalError:
        return fault_at(self.file, self.line, message)


def fault_at(file: str, line: int, message: str) -> RefusalError:
    return RefusalError(Problem(f"{file} line {line}", "", message))


def parse(text: str, file: str) -> list[Directive]:
    """Return a file's directives. Includes stay as they are, and a block of Lua comes empty."""
    blocks: list[list[Directive]] = [[]]
    current: Directive | None = None
    position, line, count = 0, 1, 0
    while token := _TOKEN.match(text, position):
        kind, value, end = token.lastgroup, token[0], token.end()
        if kind in ("word", "quoted"):
            if kind == "quoted" and text[end : end + 1] not in " \t\r\n;{)":
                raise fault_at(file, line, "has text right after a closing quote. Add a space, or correct the quotes.")
            word = _unescaped(value[1:-1] if kind == "quoted" else value)
            if current:
                current.args.append(word)
            else:
                current, count = Directive(word, [], file, line), count + 1
                blocks[-1].append(current)
                if count > MAX_DIRECTIVES or len(blocks) > MAX_DEPTH:
                    raise current.fault(TOO_LARGE)
        elif kind == "mark" and current:
            if value == "}":
                break
            current.has_block = value == "{"
            if current.has_block and current.name.endswith("_by_lua_block"):
                end = _end_of_lua(text, end, current)
            elif current.has_block:
                blocks.append(current.block)
            current = None
        elif kind == "mark":
            if value != "}" or len(blocks) == 1:
                raise fault_at(file, line, f'unexpected "{value}". Correct the syntax.')
            blocks.pop()
        line += text.count("\n", position, end)
        position = end
    if current:
        raise current.fault(f'{shown(current.name)} is not ended by ";". Add it, or close the quote.')
    if position < len(text):
        raise fault_at(file, line, "has a quote or a backslash that nothing ends. Correct the syntax.")
    if len(blocks) > 1:
        raise fault_at(file, text.rstrip().count("\n") + 1, 'unexpected end of file. Add the missing "}".')
    return blocks[0]


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda found: _ESCAPES.get(found[1], found[1]), text) if "\\" in text else text


def _end_of_lua(text: str, start: int, directive: Directive) -> int:
    """Find the end of a block of Lua, whose strings and comments may hold braces and quotes."""
    depth = 1
    for token in _LUA_TOKEN.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(token[0], 0)
        if not depth:
            return token.end()
    raise directive.fault('its Lua is not ended by "}". Add it, or close the string or comment.')
