# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Failures of a call, sorted by what they say about whether a write took effect."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple


class ErrorKind(Enum):
    """Whether a failed call took effect, and whether to try again."""

    # Not applied, and the same call would fail again.
    REFUSED = auto()
    # Not applied, and so would any other call be: keys, permissions, endpoint.
    DENIED = auto()
    # Not applied; try again later.
    BUSY = auto()
    # Not applied; either busy or refused, and only time tells which.
    IN_USE = auto()
    # Not applied; a second try may get through.
    NOT_SENT = auto()
    # May or may not have been applied.
    UNKNOWN = auto()


class Explanation(NamedTuple):
    """A vendor's error code in our words: what happened, and what to do."""

    kind: ErrorKind
    text: str
    name: str = ""


class CloudError(Exception):
    """A call that failed, with the service's code and advice for the user."""

    def __init__(
        self, action: str, explanation: Explanation, code: str | int | None = None, said: str = "", request_id: str = ""
    ) -> None:
        self.kind = explanation.kind
        self.code = code
        self.name = explanation.name
        self.message = said or explanation.text
        self.request_id = request_id
        details = [
            f"code {code}" if code not in (None, self.name) else "",
            self.name,
            f"request id {request_id}" if request_id else "",
            f"the service said: {said[:500]}" if said else "",
        ]
        detail = "; ".join(part for part in details if part)
        super().__init__(f"{action}: {explanation.text}" + (f" ({detail})" if detail else ""))

    def view(self) -> dict[str, str | int | None]:
        """The error as a task's result shows it."""
        return {"code": self.code, "name": self.name, "message": self.message, "request_id": self.request_id or None}


class SetupError(Exception):
    """The connection cannot be set up from the options, the environment and the profiles."""


# Advice that several protocols give for the same cause.
THROTTLED = "too many calls. Raise wait_timeout, or run fewer tasks at once."
BUSY = "the load balancer is busy with another change. Run again when that ends, or raise wait_timeout."
SERVER_FAULT = "the service had an internal fault. Run the task again; if it persists, give the vendor the request id."
BAD_CLOCK = "the request's time was rejected. Set this host's clock right."
NOT_PERMITTED = "these keys may not do this. Grant the permission, or use other keys."
BAD_TOKEN = "the security token is wrong or has expired. Get new temporary credentials."
BAD_PARAMETER = "the service rejected a value. Compare the rule with the service's message."
UNLISTED = "the service refused the call. Look up the code in the vendor's reference."
