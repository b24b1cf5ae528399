# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Shares a balancer's store through git, with a lease that admits one machine at a time.

A push succeeds only on the commit that it was made on, which is the compare-and-set that the services lack.
"""

from __future__ import annotations

import json
import platform
import secrets
from contextlib import suppress
from typing import Any

from ..._http import clock, journal
from ..._http.errors import CloudError, ErrorKind, Explanation
from ..._model.problems import RefusalError, shown
from ..locks import SharedNote
from ..store import BalancerStore, StoreKey
from .copy import Lineage, LocalCopy
from .repository import Repository, UnreachableError

_LEASE = "lease.json"
# A lease lapses once a waiter has seen it unchanged for this long, by the waiter's own clock.
_LAPSE_SECONDS = 90
_RENEW_SECONDS = 15
# A write begins only on a lease this young, so that it has a minute to land before anyone takes over.
_WRITE_SECONDS = 30
# How long a push is tried again while other balancers' runs keep moving the branch.
_PUSH_SECONDS = 60
# A push that takes longer counts as a wait, after which the balancer is read again.
_PROMPT_SECONDS = 3


class SharedStore(BalancerStore):
    """A balancer's files in the default folder, kept level with the store's branch."""

    def __init__(self, folder: str, key: StoreKey, repository: Repository) -> None:
        super().__init__(folder, key, is_default=False)
        self._repository = repository
        self._copy = LocalCopy(BalancerStore(folder, key, is_default=False), repository)
        self._token = secrets.token_hex(8)
        self._has_history = False
        # The lease as it was last seen, and as it was when this run's turn came.
        self._lease: dict[str, Any] | None = None
        self._awaited: dict[str, Any] = {}
        # While this run has the lease: when it last set out to renew it, by two clocks, since one stops in a laptop's sleep.
        self._renewed: tuple[float, float] | None = None
        self._last_try = 0.0
        self._has_claimed = False
        self._note: SharedNote | None = None

    def refresh(self, with_history: bool = False) -> None:
        if self._lease is None or (with_history and not self._has_history):
            self._has_history |= with_history
            with self._repository.lock():
                self._pull(fetch=self._repository.tip is None)

    def _pull(self, fetch: bool) -> dict[str, Any]:
        """Bring the folder up to date, and return the lease."""
        repository = self._repository
        if fetch:
            repository.fetch()
        theirs = repository.files_in(self.key.path)
        lease = None
        with suppress(ValueError, LookupError, RecursionError):
            lease = json.loads(repository.texts([theirs[_LEASE]])[theirs[_LEASE]])
        # One that cannot be read counts as held, and so lapses like any other.
        lease = lease if isinstance(lease, dict) else {"holder": theirs[_LEASE]} if _LEASE in theirs else {}
        self._copy.pull(theirs, Lineage.of(lease), self._has_history)
        self._lease = lease
        return lease

    def wait_for_turn(self, seconds: float, note: SharedNote) -> None:
        self.refresh()
        lease, since, self._note = self._lease or {}, clock.now(), note
        for attempt in clock.attempts(seconds, first_pause=0.5):
            if attempt > 1:
                with self._repository.lock():
                    if (seen := self._pull(fetch=True)) != lease:
                        lease, since = seen, clock.now()
            if lease.get("holder") in (None, self._token) or clock.now() - since >= _LAPSE_SECONDS:
                self._awaited = lease
                return
            journal.trace("another machine has the load balancer's lease")
        text = (
            f"a run on {shown(lease.get('machine'))} is still at work on it. Run again, or raise wait_timeout. "
            f"If that run was killed, a task that waits for {_LAPSE_SECONDS} s takes over."
        )
        raise CloudError(f"locking {self.key.balancer_id}", Explanation(ErrorKind.DENIED, text, "Locked"))

    def left_in_flight(self) -> dict[str, Any]:
        self.refresh()
        lease = self._lease or {}
        note = lease.get("in_flight")
        if not isinstance(note, dict) or not note or self._token in (lease.get("holder"), lease.get("released_by")):
            return {}
        # A lease outlasts any write that has no cloud task. The other machine's time means nothing here.
        return note | {"time": clock.wall()} if note.get("task") or not lease.get("holder") else {}

    @property
    def has_turn(self) -> bool:
        return self._renewed is not None and (self._lease or {}).get("holder") == self._token

    @property
    def needs_a_turn(self) -> bool:
        with self._repository.lock():
            return bool(self._awaited.get("holder") or self._awaited.get("in_flight") or self._copy.changes()[0])

    def claim(self) -> bool:
        if self._renewed is None and not self._push("Lock", holds=True, expected=self._awaited):
            return False
        self._has_claimed = True
        return True

    def publish(self) -> None:
        if self._renewed and not self._push("Record a run on", holds=True):
            raise _lost(self.key)
        if self._renewed is None and self._lease is not None:
            self._push("Record a run on", holds=None)

    def release(self) -> None:
        is_published = not self._has_claimed
        try:
            if self._renewed or (self._lease or {}).get("holder") == self._token:
                is_published = self._push("Unlock", holds=False)
        finally:
            self._renewed, self._has_claimed = None, False
        if not is_published:
            self.publish()  # the lease is lost, but the run's record must not be

    def keep_alive(self) -> None:
        if self._renewed and self._age > _RENEW_SECONDS and clock.now() - self._last_try > _RENEW_SECONDS / 3:
            with suppress(RefusalError, CloudError):  # the next write finds out
                self._push("Keep the lock of", holds=True)
            self._last_try = clock.now()

    def check_turn(self) -> None:
        if self._renewed and self._age > _WRITE_SECONDS:
            try:
                self._push("Keep the lock of", holds=True)
            except RefusalError as error:
                explanation = Explanation(ErrorKind.DENIED, error.problems[0].message, "LockLost")
                raise CloudError("keeping the lock", explanation) from None
        if self._renewed is None or self._age > _WRITE_SECONDS:
            raise _lost(self.key)

    @property
    def _age(self) -> float:
        started, started_wall = self._renewed or (0.0, 0.0)
        return max(clock.now() - started, clock.wall() - started_wall)

    def _push(self, verb: str, holds: bool | None, expected: dict[str, Any] | None = None) -> bool:
        """Push this machine's changes with the lease as held or free, or with None as it is. False if it is another's now."""
        repository, cause, begun = self._repository, "", clock.now()
        for attempt in clock.attempts(_PUSH_SECONDS, first_pause=0.1, longest_pause=2):
            lock = repository.lock()
            with lock:
                self.delays += attempt > 1 or lock.was_contested
                tried = repository.tip
                lease = self._pull(fetch=attempt > 1)
                if attempt > 2 and repository.tip == tried:
                    break  # it was not the race that failed
                # After a push whose answer was lost, the lease is this run's already.
                if (
                    holds is not None
                    and self._token not in (lease.get("holder"), lease.get("released_by"))
                    and lease != expected
                ):
                    self._renewed = None
                    return False
                texts, pushed = self._copy.changes()
                if holds is not None:
                    lease = self._lease_after(lease, holds)
                    texts = texts | {_LEASE: json.dumps(lease) + "\n"}
                if not texts:
                    return True
                files = {f"{self.key.path}/{name}": text for name, text in texts.items()}
                started = clock.now(), clock.wall()
                if not (cause := repository.push(files, f"{verb} {self.key.path}")):
                    self.delays += clock.now() - begun > _PROMPT_SECONDS
                    pushed(repository.files_in(self.key.path), Lineage.of(lease))
                    self._lease, self._renewed = lease, started if holds else None
                    return True
        raise UnreachableError(repository.remote.url, cause)

    def _lease_after(self, last: dict[str, Any], holds: bool) -> dict[str, Any]:
        # Each renewal differs from the last, which is all that a waiter needs to know of time.
        lease = {"version": 1, "holder" if holds else "released_by": self._token, "turn": secrets.token_hex(4)}
        root, leases = Lineage.of(last)
        lease |= Lineage(root or self._token, leases + 1)._asdict()
        return lease | {"machine": platform.node(), "in_flight": self._note.read() if self._note else {}}


def _lost(key: StoreKey) -> CloudError:
    text = "this run was held up for so long that another machine may have taken over. Run again."
    return CloudError(f"keeping the lock of {key.balancer_id}", Explanation(ErrorKind.DENIED, text, "LockLost"))
