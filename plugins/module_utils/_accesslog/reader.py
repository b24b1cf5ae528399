# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads an access log as a stream of requests, in bounded memory. Only hosts, targets and counts leave this file."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import json
import os
import re
import string
import tarfile
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO, TypeAlias
from urllib.parse import quote

from .._config.values import Text
from .._model.problems import counted, refusal, shown
from .._model.settings import BadValueError
from .._routing.request import ParsedRequest, parse_request
from .log_format import TARGET_FIELDS, LogFormat

_HEAD_BYTES = 512
# A gzipped archive of gzipped files has three.
_MAX_LAYERS = 3
_DAMAGE = (OSError, EOFError, zlib.error, tarfile.TarError)


class LogText(NamedTuple):
    """One file's text, and a look at how it starts."""

    head: str
    stream: io.TextIOWrapper


class _Salvaged(io.RawIOBase):
    """A stream that ends where its source is damaged, so that what came before still counts."""

    def __init__(self, source: Any, on_damage: Callable[[], None]) -> None:
        super().__init__()
        self._source = source
        self._on_damage = on_damage
        self._ended = False
        self.head = b""
        while len(self.head) < _HEAD_BYTES and not self._ended:
            self.head += self._more(_HEAD_BYTES)
        self._unread = self.head

    def _more(self, size: int) -> bytes:
        data = b""
        try:
            if not self._ended:
                data = self._source.read1(size)
        except _DAMAGE:
            self._on_damage()
        self._ended = not data
        return data

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread or self._more(len(buffer))
        size = min(len(data), len(buffer))
        buffer[:size], self._unread = data[:size], data[size:]
        return size


def texts_in(source: Any, on_damage: Callable[[], None], layers: int = 0) -> Iterator[LogText]:
    """Yield the texts in a file, unpacking it by its content and not its name.

    Nothing is written to disk, and each text must be read before the next.
    """
    raw = _Salvaged(source, on_damage)
    stream = io.BufferedReader(raw)
    if layers < _MAX_LAYERS and raw.head.startswith(b"\x1f\x8b"):
        yield from texts_in(gzip.GzipFile(fileobj=stream), on_damage, layers + 1)
    elif layers < _MAX_LAYERS and raw.head[257:263] in (b"ustar\0", b"ustar "):
        try:
            with tarfile.open(fileobj=stream, mode="r|") as archive:
                for member in archive:
                    if member.isfile():
                        yield from texts_in(archive.extractfile(member), on_damage, layers + 1)
        except _DAMAGE:
            on_damage()
    elif raw.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield _decoded(raw.head, stream, "utf-16", "replace")
    else:
        yield _decoded(raw.head, stream, "utf-8-sig", "surrogateescape")


def _decoded(head: bytes, stream: Any, encoding: str, errors: str) -> LogText:
    return LogText(head.decode(encoding, errors), io.TextIOWrapper(stream, encoding, errors))


# The host, the path with its query, the listener's port and the balancer's id, as logged. All but the path may be empty.
LogEntry: TypeAlias = "tuple[str, str, str, str]"

_MAX_ENTRY_LENGTH = 100_000
# A spreadsheet may have a title above its header.
_MAX_TITLE_LINES = 10
_SEPARATORS = ",;\t|"
_REQUEST_LINE = re.compile(r"[A-Z_-]+ +(?:[Hh][Tt][Tt][Pp][Ss]?://([^/? ]+)|(?=/))(\S*)(?: +HTTP/[0-9.]+)?", re.ASCII)
# The client may be a forwarded-for list.
_COMBINED = re.compile(r'[^\s,]+(?: ?, *[^\s,]+)* \S+ \S+ \[[^\]]*\] "([^"]*)" [0-9]{3} ')
_LONE_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")
_ARRAY = re.compile(r"\s*\[\s*[{\]]")
_BETWEEN_ITEMS = re.compile(r"[\s,\[\]]*")
# No string holds this, since its quotes are escaped. The brace comes first, which makes the search fast.
_NEXT_ITEM = re.compile(r'\{(?<=[\s,\[]\{)\s{0,100}"')
_NEXT_ITEM_LENGTH = 103
# Where CLB's text has server_addr:server_port, request and http_host.
_CLB_ADDRESS, _CLB_REQUEST, _CLB_HOST = 3, 10, 13

# Not strict, since a logger may leave a control character in a string.
_decode_json = json.JSONDecoder(strict=False).raw_decode


def entries_in(text: LogText, log_format: LogFormat | None) -> Iterator[LogEntry | None]:
    """Yield the entries of a log in the given or any known format, and None for each that cannot be read."""
    lines = _lines(text.stream)
    if log_format:
        return (_of_record(log_format.record(line.strip())) for line in lines)
    if _ARRAY.match(text.head):
        return map(_of_record, _array_items(text.stream))
    first = []
    for line in islice(lines, _MAX_TITLE_LINES):
        first.append(line)
        if _of_line(line):
            break
        for separator in _SEPARATORS:
            if not TARGET_FIELDS.isdisjoint(_columns(line, separator)):
                return _of_rows(line, separator, lines)
    return map(_of_line, chain(first, lines))


def _lines(stream: TextIO) -> Iterator[str]:
    """Yield the lines that are not blank. One that is too long to hold comes as an empty one."""
    while line := stream.readline(_MAX_ENTRY_LENGTH):
        if len(line) == _MAX_ENTRY_LENGTH and not line.endswith("\n"):
            while line and not line.endswith("\n"):
                line = stream.readline(_MAX_ENTRY_LENGTH)
            yield ""
        elif not line.isspace():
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
            # The next item may start in the window's last characters.
            searched = len(window) if ended else len(window) - _NEXT_ITEM_LENGTH
            position, lost = (found.start(), False) if found else (searched, True)
        elif (gap := _BETWEEN_ITEMS.match(window, position)) and gap.end() > position:
            position = gap.end()
        else:
            try:
                item, position = _decode_json(window, position)
            except (ValueError, RecursionError):
                item, lost = None, True
            yield item


def _of_line(line: str) -> LogEntry | None:
    line = line.strip()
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
        return _of_request(fields[_CLB_REQUEST], fields[_CLB_HOST], fields[_CLB_ADDRESS].rpartition(":")[2], "")
    combined = _COMBINED.match(line)
    return _of_request(combined[1], "", "", "") if combined else None


def _cells(line: str, separator: str) -> list[str]:
    """Split one line of CSV. Going line by line keeps a torn quote from swallowing the rows after it."""
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        return []
    return [cell.strip() for cell in cells or line.split(separator)]


def _columns(header: str, separator: str) -> list[str]:
    names = [re.sub(r"[ -]", "_", name.lower()) for name in _cells(header, separator)]
    # One cell alone is a header with any separator, and so cannot tell which it is.
    return names if len(names) > 1 or separator == _SEPARATORS[-1] else []


def _of_rows(header: str, separator: str, lines: Iterator[str]) -> Iterator[LogEntry | None]:
    columns = _columns(header, separator)
    for line in lines:
        cells = _cells(line, separator)
        is_empty_row = bool(line and cells) and not any(cells)
        if line != header and not is_empty_row:
            yield _of_record(dict(zip(columns, cells, strict=True))) if len(cells) == len(columns) else None


def _of_record(record: object) -> LogEntry | None:
    """Read an entry from its fields, by the names that CLB, UCloud and nginx give them."""
    if not isinstance(record, dict):
        return None
    # The usual fields are read without a call, since this runs for every line.
    host = record.get("http_host")
    if not isinstance(host, str) or host in ("", "-"):
        host = _field(record, "host")
    port = str(record.get("server_port") or "")
    balancer = record.get("lb_id") or record.get("alb_id") or ""
    request = record.get("request")
    if isinstance(request, str) and (entry := _of_request(request, host, port, balancer)):
        return entry
    target = _field(record, "request_uri") or _LONE_PERCENT.sub("%25", _field(record, "uri"))
    return (host, target, port, balancer) if target.startswith("/") else None


def _field(record: Mapping[str, Any], name: str) -> str:
    value = record.get(name)
    return value if isinstance(value, str) and value != "-" else ""


def _of_request(request: str, host: str, port: str, balancer: str) -> LogEntry | None:
    """Read an entry from its request line. A host in the request line beats the header, as it does in nginx."""
    parts = _REQUEST_LINE.fullmatch(request)
    if not parts:
        return None
    named, target = parts.groups()
    if named:
        return named, "/" + target.removeprefix("/"), port, balancer
    return "" if host == "-" else host, target, port, balancer


# Equal requests are gathered up to here, and then handed on, so that a frequent one is routed seldom.
_MAX_DISTINCT = 110_000
_MAX_CHARACTERS = 10_000_000
_HOST = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]{1,253})(?::[0-9]*)?")
# How nginx writes a byte that is not printable.
_ESCAPED_BYTE = re.compile(r"\\x(?=[0-9A-Fa-f]{2})")


class HostName(Text):
    """The host that the requests of a log were for."""

    def parse(self, value: object) -> str:
        text = super().parse(value)
        if not _is_host(text):
            raise BadValueError(f"{shown(text)} is not a host name. Give one such as shop.example.com.")
        return text


@dataclass
class LineCounts:
    """What became of a log's lines."""

    requests: int = 0
    skipped: int = 0
    other_ports: int = 0
    other_balancers: int = 0
    # Whether the file broke off before its end.
    truncated: bool = False


@dataclass(frozen=True)
class AccessLog:
    """A log file. No message quotes its content, which is about the site's visitors."""

    path: str
    # For the lines that name none.
    host: str = ""
    log_format: LogFormat | None = None
    # What messages call the three.
    path_option: str = "access_log"
    host_option: str = "access_log_host"
    format_option: str = "access_log_format"

    def check(self) -> None:
        """Refuse a log that has no readable line. It reads only as far as the first."""
        lines, lacks_host = 0, False
        with closing(self._entries(LineCounts())) as entries:
            for entry in entries:
                lines += 1
                if entry and _is_host(host := entry[0] or self.host) and _parsed(host + entry[1]):
                    return
                lacks_host |= entry is not None and not (entry[0] or self.host)
        if lacks_host:
            message = f"is required, since the lines of {shown(self.path)} name no host. Give the site's host name."
            raise refusal(self.host_option, message)
        way_out = (
            f"Give CLB's text, nginx's combined format, another with {self.format_option}, or JSON or CSV with the "
            "field request, request_uri or uri. CLB exports those to CSV only if they are indexed."
        )
        if self.log_format:
            way_out = f"See that {self.format_option} is the log_format that wrote it."
        message = f"{shown(self.path)} has {counted(lines, 'line')} and no readable request. {way_out}"
        raise refusal(self.path_option, message)

    def requests(
        self, balancer_id: str, port: int | None, with_queries: bool, counts: LineCounts
    ) -> Iterator[tuple[ParsedRequest, int]]:
        """Yield the requests to a balancer's port, each with its hits. One may come again.

        'counts' is whole once they end.
        """
        for url, hits in self._urls(balancer_id, port, with_queries, counts):
            if request := _parsed(url):
                counts.requests += hits
                yield request, hits
            else:
                counts.skipped += hits

    def _urls(
        self, balancer_id: str, port: int | None, with_queries: bool, counts: LineCounts
    ) -> Iterator[tuple[str, int]]:
        own_port = str(port or "")
        hits: dict[str, int] = {}
        characters = 0
        for entry in self._entries(counts):
            if entry is None:
                counts.skipped += 1
                continue
            host, target, logged_port, logged_id = entry
            if logged_id and balancer_id and str(logged_id).strip().lower() not in (balancer_id.lower(), "-", ""):
                counts.other_balancers += 1
                continue
            if own_port and logged_port != own_port and _names_another(logged_port, own_port):
                counts.other_ports += 1
                continue
            host = host or self.host
            if not _is_host(host):
                counts.skipped += 1
                continue
            url = host + (target if with_queries else target.partition("?")[0])
            if url in hits:
                hits[url] += 1
                continue
            hits[url] = 1
            characters += len(url)
            if len(hits) >= _MAX_DISTINCT or characters >= _MAX_CHARACTERS:
                yield from hits.items()
                hits, characters = {}, 0
        yield from hits.items()

    def _entries(self, counts: LineCounts) -> Generator[LogEntry | None, None, None]:
        def note_damage() -> None:
            counts.truncated = True

        # Opening a pipe could wait for ever.
        if not os.path.isfile(self.path):
            raise refusal(self.path_option, f"{shown(self.path)} is no file. Give the path of one access log.")
        try:
            with open(self.path, "rb") as file:
                for text in texts_in(file, note_damage):
                    yield from entries_in(text, self.log_format)
        except OSError as error:
            message = f"cannot read {shown(self.path)}: {error.strerror}. Give a copy that this user may read."
            raise refusal(self.path_option, message) from None


def _names_another(logged_port: str, own_port: str) -> bool:
    number = logged_port.strip().removesuffix(".0")
    return number.isdigit() and number != own_port


@lru_cache(maxsize=256)
def _is_host(text: str) -> bool:
    return bool(_HOST.fullmatch(text))


def _parsed(url: str) -> ParsedRequest | None:
    try:
        if "\\x" in url:
            url = _ESCAPED_BYTE.sub("%", url)
        if not url.isprintable() or url.endswith(" "):
            host, slash, rest = url.partition("/")
            url = host + slash + quote(rest, safe=string.punctuation, errors="surrogateescape")
        return parse_request(url)
    except (BadValueError, UnicodeError):
        return None
