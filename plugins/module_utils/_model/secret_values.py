# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says which values are secret, and masks them for people: those of some inserted headers, and private keys."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

MASK = "********"
_DIGEST = "l7lb-sha256-"
# The one setting that can hold a secret.
HEADERS = "insert_headers"

_SECRET_NAME = re.compile(r"auth(?!or(?!iz))|cookie|credential|key|passw|secret|signature|token", re.IGNORECASE)
_LOGIN = re.compile(r"\s*(basic|bearer) \S", re.IGNORECASE)
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----")
# A line of PEM, which is also the whole of the shortest key.
_BASE64_LINE = re.compile(r"[A-Za-z0-9+/]{64,}")


def is_secret_header(name: object, value: object) -> bool:
    """Tell whether the value of a header with this name is a secret."""
    return bool(_SECRET_NAME.search(str(name)) or _LOGIN.match(str(value)) or str(value).startswith(_DIGEST))


def _has_secret_value(entry: dict[str, Any]) -> bool:
    # A rule's raw actions call a header's name its key.
    name = entry.get("name", entry.get("key"))
    return entry.get("value") is not None and is_secret_header(name, entry["value"])


def secrets_in(data: Any) -> Iterator[str]:
    """Yield the secret values in a setting, or in anything that holds settings."""
    if isinstance(data, dict) and _has_secret_value(data):
        yield str(data["value"])
    elif isinstance(data, dict | list):
        for part in data.values() if isinstance(data, dict) else data:
            yield from secrets_in(part)


def mask_for(value: str, earlier: Collection[str] | None = None) -> str:
    """Return what stands for a secret. Given the earlier ones, it tells a new value, and nothing about it."""
    if value.startswith(MASK):
        return value
    return MASK if earlier is None or value in earlier else f"{MASK} (new value)"


def masked_settings(data: Any, earlier: Collection[str] | None = None) -> Any:
    """Return a setting, or anything that holds settings, with each secret value masked."""
    return _with_secrets_as(data, lambda value: mask_for(value, earlier))


def as_digests(data: Any) -> Any:
    """Return the same with a digest for each secret value, by which one who knows the value can find it again."""
    return _with_secrets_as(data, _digest_of)


def with_secrets(data: Any, known: Iterable[str]) -> Any:
    """Return the same with these values in the place of their digests."""
    values = {_digest_of(value): value for value in known}
    return _with_secrets_as(data, lambda value: values.get(value, value))


def has_digest(data: Any) -> bool:
    return any(value.startswith(_DIGEST) for value in secrets_in(data))


def _digest_of(value: str) -> str:
    return value if value.startswith(_DIGEST) else _DIGEST + hashlib.sha256(value.encode(errors="replace")).hexdigest()


def _with_secrets_as(data: Any, replace: Callable[[str], str]) -> Any:
    if isinstance(data, list):
        return [_with_secrets_as(part, replace) for part in data]
    if not isinstance(data, dict):
        return data
    if _has_secret_value(data):
        return data | {"value": replace(str(data["value"]))}
    return {name: _with_secrets_as(part, replace) for name, part in data.items()}


def masked_change(view: dict[str, Any]) -> dict[str, Any]:
    """Mask a change's before and after, so that they still differ where a secret does."""
    before, after = view["before"] or {}, view["after"] or {}
    masked = dict(view)
    if before.get(HEADERS):
        masked["before"] = before | {HEADERS: masked_settings(before[HEADERS])}
    if after.get(HEADERS):
        earlier = {header["name"]: list(secrets_in(header)) for header in before.get(HEADERS) or ()}
        headers = [masked_settings(header, earlier.get(header["name"])) for header in after[HEADERS]]
        masked["after"] = after | {HEADERS: headers}
    return masked


def holds_private_key(text: str) -> bool:
    """Tell whether a text seems to hold a private key, with its PEM armour or without."""
    if "PRIVATE KEY" in text:
        return True
    # A long path or a digest has the same characters, but not so many letters of both cases.
    return any(
        min(sum(map(str.isupper, line)), sum(map(str.islower, line))) * 6 > len(line)
        for line in _BASE64_LINE.findall(_CERTIFICATE.sub("", text))
    )
