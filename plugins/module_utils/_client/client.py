# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls an API, and repeats a call only where that cannot do harm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

from . import clock
from .credentials import Credentials
from .errors import CloudError, ErrorKind
from .transport import Transport

Params = dict[str, Any]

_MOST_FAULTS = 4


class Answer(NamedTuple):
    """The content of a successful reply."""

    fields: dict[str, Any]
    request_id: str


class Client(ABC):
    """A subclass is a protocol: its signer and its envelope."""

    def __init__(self, transport: Transport, wait_timeout: float, credentials: Credentials) -> None:
        self.transport = transport
        self.wait_timeout = wait_timeout
        self.credentials = credentials

    @abstractmethod
    def _exchange(self, action: str, params: Params) -> Answer:
        """Sign afresh, send once, and open the reply. Raises CloudError."""

    def read(self, action: str, params: Params) -> dict[str, Any]:
        """Call an action that changes nothing, and so may be repeated after any passing fault."""
        return self._call(action, params, (ErrorKind.NOT_SENT, ErrorKind.UNKNOWN)).fields

    def write(self, action: str, params: Params) -> Answer:
        """Call an action that changes something. It is repeated only if it surely took no effect."""
        return self._call(action, params, (ErrorKind.NOT_SENT,))

    def _call(self, action: str, params: Params, retried: tuple[ErrorKind, ...]) -> Answer:
        """Repeat while the service is busy, and a few times after the 'retried' kinds of fault."""
        faults = 0
        attempts = clock.attempts(self.wait_timeout)
        next(attempts)
        while True:
            try:
                return self._exchange(action, params)
            except CloudError as error:
                faults += error.kind in retried
                again = error.kind in (ErrorKind.BUSY, ErrorKind.IN_USE, *retried) and faults < _MOST_FAULTS
                if not again or next(attempts, None) is None:
                    raise


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Nested parameters as the dotted names and texts of a form. Lists count from 0; nulls are left out."""
    if isinstance(value, (dict, list)):
        children = value.items() if isinstance(value, dict) else enumerate(value)
        for step, item in children:
            yield from flatten(item, f"{name}.{step}" if name else str(step))
    elif isinstance(value, bool):
        yield name, "true" if value else "false"
    elif value is not None:
        yield name, str(value)
