# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads an access log as a stream of requests, in memory that does not grow with it."""

from __future__ import annotations

import os
import re
import string
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import quote

from .._config.values import Text
from .._input.logs.formats import LogEntry, entries_in
from .._input.logs.unpacking import texts_in
from .._model.problems import counted, refusal, shown
from .._model.settings import BadValueError
from .._routing.request import ParsedRequest, parse_request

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
    # Whether the file broke off before its end.
    truncated: bool = False


@dataclass(frozen=True)
class AccessLog:
    """A log file. No message quotes its content, which is about the site's visitors."""

    path: str
    # For the lines that name none.
    host: str = ""
    # What messages call the two.
    path_option: str = "access_log"
    host_option: str = "access_log_host"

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
        message = (
            f"{shown(self.path)} has {counted(lines, 'line')} and no readable request. Give CLB's text, nginx's "
            "combined format, or JSON or CSV with the field request, request_uri or uri. "
            "CLB exports those to CSV only if they are indexed."
        )
        raise refusal(self.path_option, message)

    def requests(self, port: int | None, with_queries: bool, counts: LineCounts) -> Iterator[tuple[ParsedRequest, int]]:
        """Yield the requests to a port, each with its hits. One may come again. 'counts' is whole once they end."""
        for url, hits in self._urls(port, with_queries, counts):
            if request := _parsed(url):
                counts.requests += hits
                yield request, hits
            else:
                counts.skipped += hits

    def _urls(self, port: int | None, with_queries: bool, counts: LineCounts) -> Iterator[tuple[str, int]]:
        own_port = str(port or "")
        hits: dict[str, int] = {}
        characters = 0
        for entry in self._entries(counts):
            if entry is None:
                counts.skipped += 1
                continue
            host, target, logged_port = entry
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
                    yield from entries_in(text)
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
