# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Holds temporary keys, and renews them during a run."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from .._http import clock, journal
from .._http.credentials import Credentials
from .._http.errors import CloudError, ErrorKind, Explanation

_RENEWAL_MARGIN_SECONDS = 300
# Between two requests for keys, while those in hand may still work.
_RENEWAL_PAUSE_SECONDS = 15
# Whatever became of the request for keys, the call that needed them was not sent.
_RENEWAL_ERROR_KINDS = {
    ErrorKind.BUSY: ErrorKind.BUSY,
    ErrorKind.NOT_SENT: ErrorKind.NOT_SENT,
    ErrorKind.UNKNOWN: ErrorKind.NOT_SENT,
}


@dataclass(frozen=True, repr=False)
class IssuedKeys:
    """Temporary keys, and their end in Unix seconds."""

    key_id: str
    secret: str
    token: str
    expires_at: float


class RoleCredentials(Credentials):
    """Holds and renews a role's keys. It never holds the caller's, so no failure can leave them in use.

    'issue' asks once. Retries are those of the call that needs the keys, so a write is decided anew after any pause.
    """

    def __init__(self, caller: Credentials, role: str, issue: Callable[[], IssuedKeys]) -> None:
        super().__init__("", "", "", caller.region, hosts=caller.hosts, secrets=caller.secrets)
        self._role = role
        self._issue = issue
        self._renew_at = self._end = -inf

    def renew_if_due(self) -> None:
        if clock.now() < self._renew_at:
            return
        try:
            self._use_keys(self._issue())
        except CloudError as error:
            if clock.now() >= self._end:
                # Without its code, which an adapter would take for the balancer's answer.
                explanation = Explanation(
                    _RENEWAL_ERROR_KINDS.get(error.kind, ErrorKind.DENIED), str(error), "RoleNotAssumed"
                )
                raise CloudError(f"assuming {self._role}", explanation) from None
            journal.trace(f"the keys of {self._role} were not renewed, and stay in use")
            self._renew_at = min(clock.now() + _RENEWAL_PAUSE_SECONDS, self._end)

    def discard(self) -> bool:
        self._renew_at = self._end = -inf
        return True

    def _use_keys(self, keys: IssuedKeys) -> None:
        self.key_id, self.secret, self.token = keys.key_id, keys.secret, keys.token
        self.secrets.update((keys.key_id, keys.secret, keys.token))
        seconds = max(keys.expires_at - time.time(), _RENEWAL_PAUSE_SECONDS)
        self._end = clock.now() + seconds
        self._renew_at = self._end - min(_RENEWAL_MARGIN_SECONDS, seconds / 2)
        journal.trace(f"acting as {self._role}, with keys for {seconds:.0f} s")
