# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls an API, and repeats a call only where that cannot do harm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from . import clock, journal
from .credentials import Credentials
from .errors import CloudError, ErrorKind
from .transport import Transport

Params = dict[str, Any]

_MAX_FAULTS = 4


class ApiResponse(NamedTuple):
    """The content of a successful reply."""

    fields: dict[str, Any]
    request_id: str


class RetryPolicy:
    """Decides whether a call is retried: while the service is busy, and a few times after the given faults."""

    def __init__(self, seconds: float, *faults: ErrorKind) -> None:
        self._faults = faults
        self._faults_seen = 0
        self._attempts = clock.attempts(seconds)
        next(self._attempts)

    def pause_after(self, error: CloudError) -> bool:
        """Pause and return True if another try is due."""
        self._faults_seen += error.kind in self._faults
        passing = error.kind in (ErrorKind.BUSY, ErrorKind.IN_USE, *self._faults)
        is_due = passing and self._faults_seen < _MAX_FAULTS and next(self._attempts, None) is not None
        if is_due:
            journal.trace("the fault may pass, so another try follows after a pause")
        return is_due


class Client(ABC):
    """Sends an API's reads and writes. A subclass signs the requests and decodes the replies of one protocol."""

    # The codes with which the service turns away temporary keys that have ended.
    expired_key_codes: tuple[str | int, ...] = ()

    def __init__(self, transport: Transport, wait_timeout: float, credentials: Credentials) -> None:
        self.transport = transport
        self.wait_timeout = wait_timeout
        self.credentials = credentials
        # How often a read had to pause. What was read before a pause may be out of date after it.
        self.pauses = 0
        # What the run does before each read, to show that it is still there. Nothing may delay a write.
        self.heartbeat: Callable[[], None] = lambda: None

    @abstractmethod
    def _exchange(self, action: str, params: Params) -> ApiResponse:
        """Sign afresh, send once, and open the reply. Raises CloudError."""

    def read(self, action: str, params: Params) -> dict[str, Any]:
        """Call an action that changes nothing, and so may be repeated after any passing fault."""
        retries = RetryPolicy(self.wait_timeout, ErrorKind.NOT_SENT, ErrorKind.UNKNOWN)
        while True:
            self.heartbeat()
            try:
                return self._call(action, params).fields
            except CloudError as error:
                if not retries.pause_after(error):
                    raise
                self.pauses += 1

    def write(self, action: str, params: Params) -> ApiResponse:
        """Call an action that changes something, once: only a new read can tell whether to send it again."""
        return self._call(action, params)

    def _call(self, action: str, params: Params) -> ApiResponse:
        self.credentials.renew_if_due()
        start = clock.now()
        try:
            answer = self._exchange(action, params)
        except CloudError as error:
            self._trace(action, params, start, f"failed: {str(error).removeprefix(f'{action}: ')}")
            if error.code in self.expired_key_codes and self.credentials.discard():
                error.kind = ErrorKind.NOT_SENT
            raise
        self._trace(action, params, start, f"ok, request id {answer.request_id}" if answer.request_id else "ok")
        return answer

    def _trace(self, action: str, params: Params, start: float, outcome: str) -> None:
        """Write a call to the trace, with its parameters as they were before signing."""
        if journal.is_heard(journal.TRACE):
            hide_in = self.credentials.hide_in
            shown = journal.shown_params(params, hide_in)
            journal.trace(f"call {action} {shown} ({(clock.now() - start) * 1000:.0f} ms): {hide_in(outcome)}")


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Yield nested parameters as the dotted names and texts of a form. Lists count from 0; nulls are left out."""
    if isinstance(value, (dict, list)):
        children = value.items() if isinstance(value, dict) else enumerate(value)
        for step, item in children:
            yield from flatten(item, f"{name}.{step}" if name else str(step))
    elif isinstance(value, bool):
        yield name, "true" if value else "false"
    elif value is not None:
        yield name, str(value)
