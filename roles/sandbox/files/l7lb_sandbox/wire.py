# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""HTTP requests and replies as plain values, and their encodings."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any
from urllib.parse import parse_qsl

Fields = dict[str, Any]
# Random, so that no value in a reply equals it.
_MARK = uuid.uuid4().hex


@dataclass(frozen=True)
class Request:
    """One HTTP request, and the number of the connection that it came on."""

    method: str
    path: str
    query: str = ""
    headers: Mapping[str, str] = field(default_factory=dict)  # names in lower case
    body: bytes = b""
    connection: int = 0

    @property
    def media_type(self) -> str:
        return self.headers.get("content-type", "").partition(";")[0].strip().lower()

    def form(self) -> dict[str, str]:
        """The parameters of a GET's query or of a POST's form, never both."""
        if self.method == "GET":
            return dict(parse_qsl(self.query, keep_blank_values=True))
        if self.media_type != "application/x-www-form-urlencoded":
            return {}
        return dict(parse_qsl(self.body.decode(errors="replace"), keep_blank_values=True))


@dataclass(frozen=True)
class Reply:
    """One HTTP reply."""

    body: bytes
    status: int = 200
    # No charset: with one, Tencent's SDK takes an error for a success.
    content_type: str = "application/json"
    location: str = ""
    headers: tuple[tuple[str, str], ...] = ()


class Silence(Enum):
    """What the server does in place of a reply."""

    HANG_UP = "close the connection"
    STALL = "wait for the client to close it"


@dataclass(frozen=True)
class Encoded:
    """A piece of a reply that is JSON text already, so that big reads can reuse it."""

    text: str


def encode(value: Fields) -> str:
    """json cannot copy text as it is, so each Encoded leaves a mark, which its text then replaces."""
    texts = []

    def leave_mark(piece: Encoded) -> str:
        texts.append(piece.text)
        return _MARK

    start, *rests = json.dumps(value, separators=(",", ":"), default=leave_mark).split(f'"{_MARK}"')
    return start + "".join(text + rest for text, rest in zip(texts, rests, strict=True))


def nest(flat: Mapping[str, str]) -> Fields:
    """Turn {"a.0.b": "x"} into {"a": [{"b": "x"}]}. Indexes with gaps stay a mapping, which schemas refuse."""
    root: Fields = {}
    for name, value in flat.items():
        *parents, leaf = name.split(".", 16)
        node = root
        for parent in parents:
            if not isinstance(node.get(parent), dict):
                node[parent] = {}
            node = node[parent]
        node[leaf] = value
    return {name: _with_lists(value) for name, value in root.items()}


def _with_lists(node: object) -> object:
    if not isinstance(node, dict):
        return node
    indexes = [str(index) for index in range(len(node))]
    if all(index in node for index in indexes):
        return [_with_lists(node[index]) for index in indexes]
    return {name: _with_lists(value) for name, value in node.items()}
