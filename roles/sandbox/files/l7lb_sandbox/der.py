# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the few facts that the services show about a certificate. The standard library has no public way to."""

from __future__ import annotations

from datetime import datetime, timezone
from typing import NamedTuple

VERSION, EXTENSIONS, DNS_NAME, SHORT_TIME = 0xA0, 0xA3, 0x82, 0x17
COMMON_NAME = bytes.fromhex("550403")
ALTERNATIVE_NAMES = bytes.fromhex("551d11")
ELLIPTIC_CURVE_KEY = bytes.fromhex("2a8648ce3d0201")


class Facts(NamedTuple):
    """What a certificate covers, when it is valid, and the kind of its key."""

    names: tuple[str, ...]
    starts: datetime
    expires: datetime
    algorithm: str


class Element(NamedTuple):
    """One value in DER. Its content may be more of them."""

    tag: int
    content: bytes

    def parts(self) -> list[Element]:
        parts, rest = [], self.content
        while rest:
            tag, length = rest[:2]
            start = 2
            if length > 0x7F:  # then it counts the bytes of the real length
                start += length & 0x7F
                length = int.from_bytes(rest[2:start], "big")
            if start + length > len(rest):
                raise ValueError("cut short")
            parts.append(Element(tag, rest[start : start + length]))
            rest = rest[start + length :]
        return parts


def read_facts(der: bytes) -> Facts:
    """Raises ValueError or IndexError if it is no certificate."""
    [certificate] = Element(0, der).parts()
    fields = [field for field in certificate.parts()[0].parts() if field.tag != VERSION]
    _serial, _signature, _issuer, validity, subject, public_key, *optional = fields
    starts, expires = map(_time, validity.parts())
    algorithm = "ECDSA" if public_key.parts()[0].parts()[0].content == ELLIPTIC_CURVE_KEY else "RSA"
    names = _alternative_names(optional) or _common_names(subject)
    return Facts(tuple(dict.fromkeys(name.decode(errors="replace") for name in names)), starts, expires, algorithm)


def _time(element: Element) -> datetime:
    text = element.content.decode()
    if element.tag == SHORT_TIME:
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%SZ").replace(tzinfo=timezone.utc)


def _alternative_names(fields: list[Element]) -> list[bytes]:
    extensions = [one for field in fields if field.tag == EXTENSIONS for one in field.parts()[0].parts()]
    for extension in extensions:
        kind, *_critical, value = extension.parts()
        if kind.content == ALTERNATIVE_NAMES:
            return [name.content for name in value.parts()[0].parts() if name.tag == DNS_NAME]
    return []


def _common_names(subject: Element) -> list[bytes]:
    attributes = [attribute.parts() for group in subject.parts() for attribute in group.parts()]
    return [value.content for kind, value in attributes if kind.content == COMMON_NAME]
