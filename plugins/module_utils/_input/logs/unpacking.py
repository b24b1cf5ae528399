# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Unpacks a log file, which may be plain, gzipped, or a tar archive of either."""

from __future__ import annotations

import codecs
import gzip
import io
import tarfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
