# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds plain data from a stream of parser events, within limits, and can tell on which line each part stood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypeAlias

from .._model.problems import Path, shown

MAX_VALUES = 2_000_000
MAX_DEPTH = 20
TOO_MANY_VALUES = f"holds more than {MAX_VALUES:,} values, counting each alias as what it repeats. Split the file."

# YAML's unquoted '<<' and '~', whose meaning depends on where they stand.
MERGE = object()
TILDE = object()
_NO_KEY = object()
# A regex starts with '~', so here YAML's null is more likely a slip than a wish.
_NEVER_TILDE = ("domain", "url")


class EventKind(Enum):
    """What a parser met: a single value, an alias, or the start or end of a list or mapping."""

    SCALAR, ALIAS, OPEN, CLOSE = range(4)


# Its kind, its value (for OPEN, a new list or dict), its anchor and its line.
Event: TypeAlias = "tuple[EventKind, Any, str | None, int]"


class BadFileError(Exception):
    """Why a file cannot be read, and on which line if that is known."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class _OpenContainer:
    """A list or mapping whose end has not been read yet."""

    container: Any
    anchor: str | None
    line: int
    values_before: int
    key: Any = _NO_KEY
    lines: dict[Any, int] = field(default_factory=dict)
    merges: Iterable[dict[str, Any]] = ()


class DocumentTree:
    """Builds a file's content from events, as 'value'. With keep_lines, it also knows the line of each part.

    PyYAML's own nodes (yaml.compose with CSafeLoader, then a walk) cost too much. In CPU time and peak memory, 5,000
    rules take 0.3 s and 25 MiB here against 1.1 s and 63 MiB; with 4 backends each, 0.9 s and 40 MiB against 2.2 s and
    124 MiB. And compose builds every node before any can be counted, so MAX_VALUES could not bound its memory.
    """

    def __init__(self, events: Iterable[Event], keep_lines: bool = False) -> None:
        self._keep_lines = keep_lines
        # By id; holding the container keeps its id from being reused.
        self._lines: dict[int, tuple[Any, dict[Any, int]]] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        top = _OpenContainer([], None, 1, 0)
        self._stack = [top]
        for event in events:
            self._take(*event)
        documents = [index for index, document in enumerate(top.container) if document is not None]
        if len(documents) > 1:
            message = "starts a second document. Remove the '---' and keep all rules in one list."
            raise BadFileError(message, top.lines[documents[1]])
        self.value: Any = top.container[documents[0]] if documents else None

    def line_of(self, path: Path) -> int:
        """Return the line of the part at a path, or of the nearest part around it."""
        line, node = 1, self.value
        for step in path:
            lines = self._lines.get(id(node), (None, {}))[1]
            if step not in lines:
                break
            line, node = lines[step], node[step]
        return line

    def _take(self, kind: EventKind, value: Any, anchor: str | None, line: int) -> None:
        size = 1
        if kind is EventKind.OPEN:
            if len(self._stack) > MAX_DEPTH:
                message = f"is nested more than {MAX_DEPTH} levels deep, which no rules file needs. Check its brackets."
                raise BadFileError(message, line)
            self._stack.append(_OpenContainer(value, anchor, line, self._values))
            return
        if kind is EventKind.CLOSE:
            value, anchor, line, size = self._close()
        elif kind is EventKind.ALIAS:
            if value not in self._anchors:
                hint = "Define the anchor above it, or put a value that starts with '*' in quotes."
                raise BadFileError(f"the alias {shown('*' + value)} has no finished anchor. {hint}", line)
            value, size = self._anchors[value]
            self._values += size - 1
        if anchor:
            self._anchors[anchor] = value, size
        parent = self._stack[-1]
        if parent.key is _NO_KEY and parent.container.__class__ is dict:
            self._add_key(parent, value, line)
        else:
            self._add_value(parent, value, line)

    def _close(self) -> tuple[Any, str | None, int, int]:
        """Finish the innermost list or mapping: its value, anchor, line and number of values."""
        closed = self._stack.pop()
        for source in closed.merges:
            source_lines = self._lines.get(id(source), (None, {}))[1]
            for key, item in source.items():
                closed.container.setdefault(key, item)
                closed.lines.setdefault(key, source_lines.get(key, closed.line))
        if self._keep_lines:
            self._lines[id(closed.container)] = closed.container, closed.lines
        return closed.container, closed.anchor, closed.line, self._values - closed.values_before + 1

    def _add_value(self, parent: _OpenContainer, value: Any, line: int) -> None:
        self._values += 1
        if self._values > MAX_VALUES:
            raise BadFileError(TOO_MANY_VALUES, line)
        key, parent.key = parent.key, _NO_KEY
        if value is TILDE:
            if key in _NEVER_TILDE:
                message = f"{key} is an unquoted ~, which YAML reads as null. Put the whole regex in quotes."
                raise BadFileError(message, line)
            value = None
        elif value is MERGE:
            value = "<<"
        if key is _NO_KEY:
            parent.lines[len(parent.container)] = line
            parent.container.append(value)
        elif key is MERGE:
            sources = value if isinstance(value, list) else [value]
            if not all(isinstance(source, dict) for source in sources):
                raise BadFileError("'<<' takes a mapping or a list of mappings, as in <<: *defaults.", line)
            parent.merges = sources
        else:
            parent.container[key] = value

    def _add_key(self, parent: _OpenContainer, key: Any, line: int) -> None:
        if key is not MERGE and key.__class__ is not str:
            message = "has a key that is not text. Templates such as {{ name }} are not rendered in a rules file."
            raise BadFileError(message, line)
        if key in parent.lines:
            name = shown("<<" if key is MERGE else key)
            message = f"repeats the key {name} of line {parent.lines[key]}. Keep one, or start a new rule with '-'."
            raise BadFileError(message, line)
        parent.key = key
        parent.lines[key] = line
