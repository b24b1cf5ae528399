# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Normalises a request as the balancer does before it matches rules."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from .._model.problems import shown
from .._model.settings import BadValueError

_URL = re.compile(r"(?:[A-Za-z][A-Za-z0-9+.-]*://)?(?:[^/?#@]*@)?(\[[^\]/]*\]|[^/?#:]*)(?::[0-9]*)?([/?#].*)?")
# What a path can hold without an escape, besides letters and digits.
UNESCAPED = "/-._~!$&()*+,;=:@"
_BAD_ESCAPE = re.compile(r"%(?![0-9A-Fa-f]{2})|%00")


class ParsedRequest(NamedTuple):
    """The parts of a URL that decide its route."""

    host: str
    # Decoded and resolved, one character for each byte.
    path: str
    # The path and query as they were sent.
    target: str
    # Why the balancer answers 400, if it does.
    malformed: str = ""


def as_bytes(text: str) -> str:
    """Return one character for each byte of the UTF-8 form, since nginx matches bytes."""
    return text if text.isascii() else text.encode().decode("latin-1")


def in_ascii(name: str) -> str:
    """Spell a host name as it goes over the wire: in lower case, with international labels in punycode."""
    if name.isascii():
        return name.lower()
    # The standard library's idna codec follows the rules of 2003, under which some names become other names.
    labels = unicodedata.normalize("NFKC", name).lower().replace("\u3002", ".").split(".")
    return ".".join(label if label.isascii() else "xn--" + label.encode("punycode").decode() for label in labels)


def parse_request(url: object) -> ParsedRequest:
    """Split and normalise a URL. Raises BadValueError if it is none."""
    parts = _URL.fullmatch(url.strip()) if isinstance(url, str) and url.strip().isprintable() else None
    if not parts or not parts[1] or " " in parts[1]:
        raise BadValueError(f"{shown(url)} is not a URL. Give one such as https://shop.example.com/cart.")
    host = in_ascii(parts[1])
    target = "/" + (parts[2] or "").removeprefix("/")
    if ".." in host or host == ".":
        return ParsedRequest(host, "", target, "its host has an empty label")
    path = target.partition("?")[0].partition("#")[0]
    if _BAD_ESCAPE.search(path):
        return ParsedRequest(host, "", target, "its path has a bad percent escape")
    resolved = _resolve(unquote_to_bytes(path).decode("latin-1") if "%" in path else as_bytes(path))
    if resolved is None:
        return ParsedRequest(host, "", target, "its path climbs above the root")
    return ParsedRequest(host.removesuffix("."), resolved, as_bytes(target))


def request_for(host: str, path: str) -> ParsedRequest:
    """Build the request for a host and a path that are normalised already."""
    return ParsedRequest(host, path, quote(path, safe=UNESCAPED, encoding="latin-1"))


def url_of(host: str, path: str) -> str:
    return f"http://{host}{request_for(host, path).target}"


def _resolve(path: str) -> str | None:
    """Remove //, . and .. from a path. Returns None if it climbs above the root."""
    if "//" not in path and "/." not in path:
        return path
    kept: list[str] = []
    segments = path.split("/")
    for segment in segments:
        if segment == "..":
            if not kept:
                return None
            kept.pop()
        elif segment not in ("", "."):
            kept.append(segment)
    return "/" + "/".join(kept) + ("/" if kept and segments[-1] in ("", ".", "..") else "")
