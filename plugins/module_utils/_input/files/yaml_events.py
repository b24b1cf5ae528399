# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Parses YAML as events.

Scalars stay text, so that each setting reads its own: 0900 is not octal, nor is 'no' a boolean.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ..._config.documents import MERGE, TILDE, BadFileError, Event, EventKind
from ..._model.problems import shown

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
