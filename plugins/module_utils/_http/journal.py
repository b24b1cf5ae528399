# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a run says while it is at work. It goes nowhere unless someone listens."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# The kinds of line: how far a long run has come, and each call and decision.
PROGRESS, TRACE = "progress", "trace"

_SECRET_NAME = re.compile("key|secret|token|signature|password|content|^value$", re.IGNORECASE)
_LONGEST_VALUE = 200
_LONGEST_PARAMS = 1000

_listeners: dict[str, Callable[[str], None]] = {}
_departures: list[Callable[[], bool]] = []


@contextmanager
def listening(listeners: Mapping[str, Callable[[str], None]], has_left: Callable[[], bool] = bool) -> Iterator[None]:
    """Give each line to the listener for its kind. 'has_left' tells whether whoever began the run is gone."""
    _listeners.update(listeners)
    _departures.append(has_left)
    try:
        yield
    finally:
        _listeners.clear()
        _departures.clear()


def is_abandoned() -> bool:
    """Tell whether nobody would learn of a write any more."""
    return any(has_left() for has_left in _departures)


def is_heard(kind: str) -> bool:
    return kind in _listeners


def say(kind: str, line: str) -> None:
    if listener := _listeners.get(kind):
        # A service's words must not start a line of their own, or steer a terminal.
        listener("".join(character if character.isprintable() else " " for character in line))


def trace(line: str) -> None:
    say(TRACE, line)


def shown_params(params: dict[str, Any], hide_in: Callable[[str], str]) -> str:
    """A call's parameters, without whatever is or could be a secret."""
    text = hide_in(json.dumps(_without_secrets(params), default=str))
    return text if len(text) <= _LONGEST_PARAMS else f"{text[:_LONGEST_PARAMS]}... ({len(text)} characters)"


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            name: "********" if _SECRET_NAME.search(name) else _without_secrets(item) for name, item in value.items()
        }
    if isinstance(value, (list, tuple)):
        return list(map(_without_secrets, value))
    if isinstance(value, str) and ("-----" in value or "\n" in value or len(value) > _LONGEST_VALUE):
        return "********"
    return value
