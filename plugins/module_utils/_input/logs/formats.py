# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Parses the host, target and port of each entry of an access log. No other field leaves this file."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, TextIO, TypeAlias

from .unpacking import LogText

# The host, the path with its query, and the listener's port, as logged. The host and the port may be empty.
LogEntry: TypeAlias = "tuple[str, str, str]"

_MAX_ENTRY_LENGTH = 100_000
_TARGET_FIELDS = frozenset(("request", "request_uri", "uri"))
_REQUEST_LINE = re.compile(r"[A-Z_-]+ +(?:[Hh][Tt][Tt][Pp][Ss]?://([^/? ]+)|(?=/))(\S*)(?: +HTTP/[0-9.]+)?", re.ASCII)
_COMBINED = re.compile(r'\S+ \S+ \S+ \[[^\]]*\] "([^"]*)" [0-9]{3} ')
_LONE_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")
_ARRAY = re.compile(r"\s*\[\s*[{\]]")
_BETWEEN_ITEMS = re.compile(r"[\s,\[\]]*")
_NEXT_ITEM = re.compile(r"(?<=[\s,\[])\{")
# Where CLB's text has server_addr:server_port, request and http_host.
_CLB_ADDRESS, _CLB_REQUEST, _CLB_HOST = 3, 10, 13

# Not strict, since a logger may leave a control character in a string.
_decode_json = json.JSONDecoder(strict=False).raw_decode


def entries_in(text: LogText) -> Iterator[LogEntry | None]:
    """Yield the entries of a log in any known format, and None for each that cannot be read."""
    if _ARRAY.match(text.head):
        yield from map(_of_record, _array_items(text.stream))
        return
    lines = _lines(text.stream)
    first = next(lines, None)
    if first is None:
        return
    columns = [] if first.startswith(("{", "[")) else [name.strip() for name in _cells(first)]
    is_csv_header = not _TARGET_FIELDS.isdisjoint(columns)
    if is_csv_header:
        yield from (_of_row(columns, row) for row in lines)
    else:
        yield _of_line(first)
        yield from map(_of_line, lines)


def _lines(stream: TextIO) -> Iterator[str]:
    """Yield the lines that are not blank. One that is too long to hold comes as an empty one."""
    while line := stream.readline(_MAX_ENTRY_LENGTH):
        if len(line) == _MAX_ENTRY_LENGTH and not line.endswith("\n"):
            while line and not line.endswith("\n"):
                line = stream.readline(_MAX_ENTRY_LENGTH)
            yield ""
        elif line := line.strip():
            # Files that were joined may each have begun with a byte order mark.
            yield line.removeprefix("\ufeff")


def _array_items(stream: TextIO) -> Iterator[object]:
    """Yield the items of a JSON array, which may be one line of any length.

    A broken item comes as None, and reading goes on at the next.
    """
    window, position, ended, lost = "", 0, False, False
    while True:
        if not ended and len(window) - position < _MAX_ENTRY_LENGTH:
            more = stream.read(_MAX_ENTRY_LENGTH)
            window, position, ended = window[position:] + more, 0, not more
        elif position >= len(window):
            return
        elif lost:
            found = _NEXT_ITEM.search(window, position + 1)
            position, lost = (found.start(), False) if found else (len(window), True)
        elif (gap := _BETWEEN_ITEMS.match(window, position)) and gap.end() > position:
            position = gap.end()
        else:
            try:
                item, position = _decode_json(window, position)
            except (ValueError, RecursionError):
                item, lost = None, True
            yield item


def _of_line(line: str) -> LogEntry | None:
    if line.startswith("{"):
        try:
            record, end = _decode_json(line)
        except (ValueError, RecursionError):
            return None
        return _of_record(record) if line[end:] in ("", ",") else None
    if line.startswith("["):
        fields = line.replace("]  [", "] [").split("] [", _CLB_HOST + 1)
        if len(fields) <= _CLB_HOST + 1:
            return None
        return _of_request(fields[_CLB_REQUEST], fields[_CLB_HOST], fields[_CLB_ADDRESS].rpartition(":")[2])
    combined = _COMBINED.match(line)
    return _of_request(combined[1], "", "") if combined else None


def _cells(line: str) -> list[str]:
    """Split one line of CSV. Going line by line keeps a torn quote from swallowing the rows after it."""
    if '"' not in line:
        return line.split(",")
    try:
        return next(csv.reader([line]))
    except csv.Error:
        return []


def _of_row(columns: list[str], line: str) -> LogEntry | None:
    cells = _cells(line)
    return _of_record(dict(zip(columns, cells, strict=True))) if len(cells) == len(columns) else None


def _of_record(record: object) -> LogEntry | None:
    """Read an entry from its fields, by the names that CLB, UCloud and nginx give them."""
    if not isinstance(record, dict):
        return None
    host = _field(record, "http_host") or _field(record, "host")
    port = str(record.get("server_port") or "")
    if entry := _of_request(_field(record, "request"), host, port):
        return entry
    target = _field(record, "request_uri") or _LONE_PERCENT.sub("%25", _field(record, "uri"))
    return (host, target, port) if target.startswith("/") else None


def _field(record: Mapping[str, Any], name: str) -> str:
    value = record.get(name)
    return value if isinstance(value, str) and value != "-" else ""


def _of_request(request: str, host: str, port: str) -> LogEntry | None:
    """Read an entry from its request line. A host in the request line beats the header, as it does in nginx."""
    parts = _REQUEST_LINE.fullmatch(request)
    if not parts:
        return None
    if parts[1]:
        return parts[1], "/" + parts[2].removeprefix("/"), port
    return "" if host == "-" else host, parts[2], port
