# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks on what the user hands to the sandbox itself: seeds, options and control requests."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

T = TypeVar("T")
KIND_NAMES: dict[type, str] = {str: "text", int: "a whole number", bool: "true or false", list: "a list"}
_PRIVATE_KEY = re.compile(r"-----BEGIN [A-Z ]*PRIVATE KEY-----.*?(-----END [A-Z ]*PRIVATE KEY-----|\Z)", re.DOTALL)


class SandboxError(ValueError):
    """The sandbox was given something that it cannot use."""

    def __init__(self, message: str) -> None:
        super().__init__(without_keys(message))


def without_keys(value: Any) -> Any:
    """A copy that is fit for a log or a message."""
    if isinstance(value, dict):
        return {name: without_keys(item) for name, item in value.items()}
    if isinstance(value, list):
        return [without_keys(item) for item in value]
    return _PRIVATE_KEY.sub("(a private key)", value) if isinstance(value, str) else value


def typed(value: object, kind: type[T], where: str) -> T:
    if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
        raise SandboxError(f"{where} must be {KIND_NAMES[kind]}, not {value!r:.60}")
    return value


def texts(value: object, where: str) -> list[str]:
    return [typed(item, str, f"{where}[{index}]") for index, item in enumerate(typed(value, list, where))]


def mapping(
    value: object, where: str, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """Return a copy without nulls, which mean "not given"."""
    if not isinstance(value, Mapping):
        raise SandboxError(f"{where} must be a mapping, not {value!r:.60}")
    given = {typed(name, str, f"a key of {where}"): item for name, item in value.items() if item is not None}
    for name in given:
        if known is not None and name not in known:
            raise SandboxError(f"{where} has the unknown key {name!r}; known keys: {', '.join(sorted(known))}")
    for name in required:
        if name not in given:
            raise SandboxError(f"{where} needs {name!r}")
    return given


def one_of(value: object, choices: Collection[str], where: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SandboxError(f"{where} must be one of {', '.join(choices)}, not {value!r:.60}")
    return value


def at_least(value: object, minimum: int, where: str) -> int:
    number = typed(value, int, where)
    if number < minimum:
        raise SandboxError(f"{where} must be at least {minimum}, not {number}")
    return number


def seconds(value: object, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 <= value < math.inf:
        raise SandboxError(f"{where} must be a number of seconds, 0 or more, not {value!r:.60}")
    return value
