# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Splits log lines by an nginx log_format string. It only searches for the format's own text, in one pass a line."""

from __future__ import annotations

import re
import shlex
from typing import NamedTuple

from .._model.problems import shown
from .._model.settings import BadValueError, Kind

TARGET_FIELDS = frozenset(("request", "request_uri", "uri"))
_USED = TARGET_FIELDS | {"http_host", "host", "server_port", "lb_id", "alb_id"}
_MAX_LENGTH = 10_000
_VARIABLES = re.compile(r"((?:\$\w+|\$\{\w+\})+)")
# How many spaces a value holds, where that is fixed.
_SPACES = {"time_local": 1, "request": 2}


class _Field(NamedTuple):
    """One variable, or a host and a path that touch, with the text that follows."""

    names: tuple[str, ...]
    after: str


class LogFormat(NamedTuple):
    """The layout of a log's lines."""

    start: str
    fields: tuple[_Field, ...]

    def record(self, line: str) -> dict[str, str] | None:
        """Return a line's values by their variables, or None if it has another layout."""
        if not line.startswith(self.start):
            return None
        record, position = {}, len(self.start)
        for names, after in self.fields:
            end = _end_of_value(line, position, names[0], after)
            if end < 0:
                return None
            value, position = line[position:end], end + len(after)
            if len(names) == 2:
                value, slash, path = value.partition("/")
                record[names[1]] = slash + path
            record[names[0]] = value
        # A status that is no number shows that the values have slipped.
        return record if record.get("status", "0").isdigit() else None


def _end_of_value(line: str, start: int, name: str, after: str) -> int:
    if not after:
        return len(line)
    end = line.find(after, start)
    if after == " " and not line.startswith("- ", start):
        for _space in range(_SPACES.get(name, 0)):
            end = line.find(after, end + 1) if end >= 0 else end
        # nginx joins addresses and upstreams' values with ", " or " : ".
        while name not in _USED and end > start and (line[end - 1] in ",:" or line.startswith(" : ", end)):
            end = line.find(after, end + 1)
    # With escape=json, a quote in a value has a backslash before it.
    while after[0] == '"' and end > start and _is_escaped(line, end):
        end = line.find(after, end + 1)
    return end


def _is_escaped(line: str, position: int) -> bool:
    first = position
    while first and line[first - 1] == "\\":
        first -= 1
    return (position - first) % 2 == 1


class LogFormatText(Kind):
    """An nginx log_format string, or the whole directive as it stands in nginx.conf."""

    def parse(self, value: object) -> LogFormat:
        if not isinstance(value, str) or len(value) > _MAX_LENGTH:
            raise BadValueError(f"must be nginx's log_format as text, of at most {_MAX_LENGTH:,} characters.")
        start, *rest = _VARIABLES.split(_unquoted(value.strip()).replace("\\t", "\t").replace('\\"', '"').strip())
        fields = tuple(_Field(_names(run), after) for run, after in zip(rest[::2], rest[1::2], strict=True))
        if not any(TARGET_FIELDS.intersection(one.names) for one in fields):
            raise BadValueError("has no $request, $request_uri or $uri. Give the log_format's text, not its name.")
        return LogFormat(start, fields)


def _unquoted(text: str) -> str:
    if not text.startswith(("log_format", "'")):
        return text
    try:
        words = shlex.split(text.removesuffix(";"), comments=True)
    except ValueError:
        raise BadValueError("has a quote that is not closed. Copy the whole log_format.") from None
    return "".join(
        word for word in words[2 if text.startswith("log_format") else 0 :] if not word.startswith("escape=")
    )


def _names(run: str) -> tuple[str, ...]:
    """Name what a run of variables with nothing between them holds."""
    names = re.findall(r"\w+", run.lower())
    if names[-3:] in (["uri", "is_args", "args"], ["uri", "is_args", "query_string"]):
        names[-3:] = ["uri"]
    if len(names) == 2 and names[0] in ("host", "http_host") and names[1] in ("uri", "request_uri"):
        return tuple(names)
    if len(names) > 1 and _USED.intersection(names):
        raise BadValueError(f"has nothing between the variables of {shown(run)}. Log them with a space between.")
    return (names[0],)
