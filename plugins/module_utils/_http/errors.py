# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the errors of a call, sorted by what they say about whether a write took effect."""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import NamedTuple


class ErrorKind(Enum):
    """Says whether a failed call took effect, and whether to try again."""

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


# A private key's block, whole or cut off. Quoting may have changed its spaces and line breaks.
_KEY_BLOCK = re.compile(r"-*BEGIN[^-]{0,30}PRIVATE.{1,3}KEY.*?(END[^-]{0,30}KEY-*|$)", re.DOTALL)
_BASE64_LINE = re.compile(r"[A-Za-z0-9+/%=]{48,}")


def _without_keys(text: str) -> str:
    """Mask private keys in a text. A service may quote the upload that it refuses."""

    def hide(run: re.Match[str]) -> str:
        # A long path has the same characters, but hardly so many capitals.
        return "********" if sum(map(str.isupper, run[0])) * 6 > len(run[0]) else run[0]

    return _BASE64_LINE.sub(hide, _KEY_BLOCK.sub("********", text))


class CloudError(Exception):
    """A call that failed, with the service's code and advice for the user."""

    def __init__(
        self, action: str, explanation: Explanation, code: str | int | None = None, said: str = "", request_id: str = ""
    ) -> None:
        said, explanation = _without_keys(said), explanation._replace(text=_without_keys(explanation.text))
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
        """Return the error as a task's result shows it."""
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
