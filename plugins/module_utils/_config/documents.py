# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a YAML or JSON file as people save it, within limits, and can tell on which line each part stood."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from typing import Any, TypeAlias

from .._model.files import FileTooLargeError, read_text
from .._model.problems import Path, Place, Problem, RefusalError, shown

EXTENSIONS = (".yml", ".yaml", ".json")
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


_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[][{}\n]|[^][{}\s,:"]+')


class _RepeatedKeyError(Exception):
    """An object has a key twice, which the standard parser would let pass."""


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _RepeatedKeyError
    return mapping


def check_json_size(text: str) -> None:
    """Raise BadFileError if the text holds too many values to parse."""
    # Every value but the first follows a comma or a bracket, so this bounds memory before the parser runs.
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise BadFileError(TOO_MANY_VALUES)


def parse_json(text: str) -> Any:
    """Parse JSON, keeping numbers as text. Raises json.JSONDecodeError for text that is not JSON."""
    check_json_size(text)
    try:
        # Numbers stay text, as in YAML: converting a million digits would take minutes.
        return json.loads(text, object_pairs_hook=_mapping, parse_int=str, parse_float=str)
    except (_RepeatedKeyError, RecursionError):
        return DocumentTree(json_events(text)).value  # meets the same fault, and names its line


def json_events(text: str) -> Iterator[Event]:
    """Yield the events of a JSON text. The text must be valid JSON up to the point where the reader stops."""
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n":
            line += 1
        elif token in "[{":
            yield EventKind.OPEN, [] if token == "[" else {}, None, line
        elif token in "]}":
            yield EventKind.CLOSE, None, None, line
        elif token[0] == '"':
            yield EventKind.SCALAR, json.loads(token) if "\\" in token else token[1:-1], None, line
        else:
            yield EventKind.SCALAR, None if token == "null" else token, None, line


_PLAIN = {"": None, "null": None, "Null": None, "NULL": None, "~": TILDE, "<<": MERGE}
_ODD_SPACE = re.compile("[\u00a0\u3000]")
_ODD_SPACE_BY_KEY = re.compile(rf"[ -]*(\w+:)?{_ODD_SPACE.pattern}")
_TAGS = {"!", "!unsafe", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "bool", "float", "map", "seq"))}


def yaml_events(text: str) -> Iterator[Event]:
    """Yield the events of a YAML text. Raises BadFileError, with the line, for text that is not valid."""
    try:
        # Imported here since most tasks read no YAML, and a remote host may lack the library.
        import yaml
    except ImportError:
        raise BadFileError("is YAML, but PyYAML is not installed here. Install it, or use a JSON file.") from None
    try:
        parser: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)(text)
        while (event := parser.get_event()) is not None:
            kind, line = event.__class__, event.start_mark.line + 1
            tag = getattr(event, "tag", None)
            if tag is not None and tag not in _TAGS:
                raise BadFileError(f"has the tag {shown(tag)}. Remove it, or put the value in quotes.", line)
            if kind is yaml.ScalarEvent:
                value = event.value if event.style or tag else _PLAIN.get(event.value, event.value)
                yield EventKind.SCALAR, value, event.anchor, line
            elif kind is yaml.AliasEvent:
                yield EventKind.ALIAS, event.anchor, None, line
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                yield EventKind.OPEN, {} if kind is yaml.MappingStartEvent else [], event.anchor, line
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                yield EventKind.CLOSE, None, None, line
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(text, error) from None
    except yaml.YAMLError:
        line = next((n for n, row in enumerate(text.split("\n"), 1) if not row.expandtabs().isprintable()), 0)
        raise BadFileError("contains a control character. Remove it.", line) from None


def _syntax_error(text: str, error: Any) -> BadFileError:
    """Return PyYAML's complaint, with the line to look at and the likeliest way out."""
    cause = " ".join(part for part in (error.problem, error.context) if part)
    mark = error.problem_mark or error.context_mark
    if error.context_mark and any(words in cause for words in ("simple key", "end of stream")):
        mark = error.context_mark
    rows = text.split("\n", mark.line + 1)[: mark.line + 1]
    # After a key, such a space makes the line plain text, and the parser stumbles only on a later one.
    odd_spaces = (n for n, row in enumerate(rows, 1) if _ODD_SPACE_BY_KEY.match(row))
    if "\t" in rows[-1][: mark.column + 1]:
        hint = "Indent with spaces, not tabs."
    elif line := next(odd_spaces, len(rows) if _ODD_SPACE.search(rows[-1]) else 0):
        return BadFileError("holds a non-breaking or wide space. Replace it with a plain one.", line)
    elif "alias" in cause:
        hint = "Put a value that starts with '*' in quotes."
    elif "escape" in cause:
        hint = "Put a regex in single quotes, where a backslash is itself."
    else:
        hint = "Check the indentation, and put values with special characters in single quotes."
    return BadFileError(f"is not valid YAML: {cause}. {hint}", mark.line + 1)


# The 'format' by which an undo file is told from a rules file.
UNDO_FORMAT = "l7lb.cloud undo"
MAX_BYTES = 32 * 1024 * 1024
_TOO_LARGE = f"is larger than {MAX_BYTES >> 20} MiB. Check the path, or split the file."


def read_document(path: str) -> tuple[Any, Place]:
    """Read a file, and return its content with the place from which messages about it start."""
    try:
        text = _read(path)
        value, events = _parse(text, path.lower().endswith(".json"))
    except BadFileError as bad:
        raise _refusal(path, bad) from None

    @cache
    def with_lines() -> DocumentTree:
        try:
            return DocumentTree(events(text), keep_lines=True)
        except BadFileError as bad:
            raise _refusal(path, bad) from None

    return value, Place((), path, lambda inner: with_lines().line_of(inner))


def check_readable_json(text: str) -> None:
    """Raise BadFileError if JSON text that is about to be saved is past the limits of reading it again."""
    if len(text.encode()) > MAX_BYTES:
        raise BadFileError(_TOO_LARGE)
    check_json_size(text)


def _refusal(path: str, bad: BadFileError) -> RefusalError:
    name = path if path.isprintable() else shown(path)
    return RefusalError(Problem(f"{name} line {bad.line}" if bad.line else name, "", str(bad)))


def _read(path: str) -> str:
    """Read a file's text with plain line ends, whichever editor saved it."""
    try:
        text = read_text(path, MAX_BYTES)
    except FileTooLargeError:
        raise BadFileError(_TOO_LARGE) from None
    except UnicodeDecodeError as error:
        line = error.object[: int(error.start)].decode(error.encoding, "replace").count("\n") + 1
        raise BadFileError("is in an encoding other than UTF-8 or UTF-16. Save it as UTF-8.", line) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        where = "" if os.path.isabs(path) else f" A relative path starts at {os.getcwd()}."
        raise BadFileError(f"cannot be read: {cause}. Give a file on the host where the task runs.{where}") from None
    if text.startswith("$ANSIBLE_VAULT"):
        raise BadFileError("is encrypted with Ansible Vault. Load it with include_vars and pass it as 'rules'.", 1)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _parse(text: str, named_json: bool) -> tuple[Any, Callable[[str], Iterator[Event]]]:
    """Return the content, and the parser that can go over the text again for line numbers."""
    if "```" in text and (fence := re.search(r"^```", text, re.MULTILINE)):
        message = "has a Markdown code fence. Remove the lines that start with ```, and any text outside them."
        raise BadFileError(message, text.count("\n", 0, fence.start()) + 1)
    if text.lstrip().startswith(("[", "{", "//", "/*") if named_json else ("[", "{")):
        try:
            return parse_json(text), json_events
        except json.JSONDecodeError as error:
            if named_json:
                hint = "Check commas and quotes there; JSON has no comments, and a backslash is written twice."
                if error.msg == "Extra data":
                    hint = "A second document starts there; keep all rules in one list."
                raise BadFileError(f"is not valid JSON: {error.msg}. {hint}", error.lineno) from None
    return DocumentTree(yaml_events(text)).value, yaml_events
