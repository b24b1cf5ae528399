# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Parses JSON with the standard parser for speed, and as events where a message needs a line."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from ..._config.documents import MAX_VALUES, TOO_MANY_VALUES, BadFileError, DocumentTree, Event, EventKind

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
