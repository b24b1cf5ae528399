# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One job's hold on a balancer: its turn at the lock, and the sending of single writes."""

from __future__ import annotations

from contextlib import suppress

from .._http import clock, journal
from .._http.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import Balancer, Listener
from .._model.problems import TASK, Findings, RefusalError
from .._store.locks import Lock
from .adapter import Adapter, CloudTaskState, Receipt
from .progress import Progress, WriteLog
from .schedules.base import Schedule
from .steps import StoppedError, Write
from .waits import CloudTaskWaiter, InFlight


class UnfinishedError(StoppedError):
    """The service accepted a write, and its cloud task failed or was not seen to end."""

    def __init__(self, cause: CloudError, write: Write, receipt: Receipt) -> None:
        super().__init__(cause, write.changes)
        self.receipt = receipt


class UnfollowedError(UnfinishedError):
    """The service accepted a write, and would not say how its cloud task went."""


class Session:
    """What all the schedules of a run share. As a context manager, it holds the balancer's lock."""

    def __init__(self, adapter: Adapter, balancer: Balancer, findings: Findings) -> None:
        self.adapter = adapter
        self.findings = findings
        self.in_flight = InFlight(adapter, balancer)
        self.log: WriteLog | None = None
        self.progress = Progress()
        # Whether any write may have taken effect.
        self.wrote = False
        self._lock = Lock(adapter.subject(balancer), adapter.client.wait_timeout)
        self._store = adapter.store(balancer)
        self._tasks = CloudTaskWaiter(adapter)
        # While it takes back harm, which must not wait for a git host.
        self._needs_lease = True
        self._delays_at_read = self._store.delays

    def __enter__(self) -> Session:
        try:
            self._wait_for_turn()
        except BaseException:
            self._lock.release()
            raise
        self.adapter.client.heartbeat = self._store.keep_alive
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_exception: object) -> None:
        try:
            if error_type is None or issubclass(error_type, Exception):
                self._release_store()
        finally:
            self._lock.release()

    @property
    def holds_lock(self) -> bool:
        return self._lock.is_held and self._store.has_turn

    def _wait_for_turn(self) -> None:
        """Take this machine's lock, and wait for other machines and for what another run has left in flight."""
        self._lock.acquire()
        journal.trace("holding the load balancer's lock")
        self._store.wait_for_turn(self.adapter.client.wait_timeout, self.in_flight.note)
        self.in_flight.wait(self.findings, holds_lock=True)

    def claim(self) -> bool:
        """Keep other machines out from now on. False if one was at work since this run's turn came, so all must be read again."""
        is_undisturbed = True
        for _attempt in clock.attempts(self.adapter.client.wait_timeout, first_pause=0.05):
            if self._store.claim():
                return is_undisturbed
            is_undisturbed = False
            self._wait_for_turn()
        text = "other machines kept coming first. Run again, or raise wait_timeout."
        raise CloudError("locking the load balancer", Explanation(ErrorKind.DENIED, text, "Locked"))

    def take_turn(self, to_mend: bool = False) -> None:
        """Take the lock again. 'to_mend' says that the run will only take back harm that it has done."""
        self._needs_lease = not to_mend
        try:
            self._wait_for_turn()
            self.claim()
        except RefusalError as error:
            if not to_mend:
                explanation = Explanation(ErrorKind.DENIED, error.problems[0].message, "LockLost")
                raise CloudError("locking the load balancer", explanation) from None

    def let_others_in(self) -> None:
        """Give up the lock until the next 'take_turn'. All writes so far must be known to have ended."""
        self.in_flight.clear()
        self._release_store()
        self._lock.release()

    def _release_store(self) -> None:
        try:
            self._store.release()
        except (RefusalError, CloudError) as error:
            self.findings.warn(
                TASK, (), f"the end of this run is recorded on this machine only, until its next run: {error}"
            )

    def begin_read(self) -> None:
        self._delays_at_read = self._store.delays

    def was_held_up(self) -> bool:
        """Renew the lease if it is due, and return whether the store has kept the run waiting since it began to read."""
        self._store.keep_alive()
        if self._needs_lease:
            # This may push too, which must not come between the last read and the write. 'send' reports a lost lease.
            with suppress(CloudError):
                self._store.check_turn()
        return self._store.delays != self._delays_at_read

    def expect(self, schedule: Schedule, live: Listener) -> None:
        """Count the writes that a schedule has left, if anyone will see the number."""
        if self.log or journal.is_heard(journal.PROGRESS) or journal.is_heard(journal.TRACE):
            self.progress.expect(schedule, schedule.writes_left(live))

    def record(
        self, schedule: Schedule, listener_id: str, write: Write, receipt: Receipt, error: CloudError | None
    ) -> None:
        self.progress.count(schedule)
        if self.log:
            self.log.record(schedule, listener_id, write, receipt, error, self.progress)

    def send(self, write: Write, live: Listener) -> Receipt:
        """Send a write once, and wait for its cloud task. Raises CloudError, or UnfinishedError once it is accepted."""
        if journal.is_abandoned():
            text = "it was not sent, since the Ansible command that began this run has ended. Run it again."
            raise CloudError(write.call.action, Explanation(ErrorKind.DENIED, text, "Abandoned"))
        if self._needs_lease:
            self._store.check_turn()
        self.progress.writing(write)
        self.in_flight.sending(write, live)
        try:
            receipt = self.adapter.send(write.call)
        except CloudError as error:
            self.wrote |= error.kind is ErrorKind.UNKNOWN
            raise
        state, reason = CloudTaskState.RUNNING, ""
        try:
            self.in_flight.accepted(receipt.task_id)
            state, reason = self._tasks.wait(receipt.task_id) if receipt.task_id else (CloudTaskState.SUCCEEDED, "")
        except CloudError as error:
            # The write was accepted, whatever kept the poll from being answered.
            text = f"it was accepted, but task {receipt.task_id} could not be followed: {error}"
            explanation = Explanation(ErrorKind.UNKNOWN, text, error.name)
            raise UnfollowedError(
                CloudError(write.call.action, explanation, error.code, request_id=receipt.request_id), write, receipt
            ) from None
        finally:
            self.wrote |= state is not CloudTaskState.FAILED
        if receipt.task_id:
            journal.trace(f"cloud task {receipt.task_id}: {state.name.lower()}")
        if state is not CloudTaskState.SUCCEEDED:
            raise UnfinishedError(self._task_error(write, receipt, state, reason), write, receipt)
        return receipt

    def _task_error(self, write: Write, receipt: Receipt, state: CloudTaskState, reason: str) -> CloudError:
        if state is CloudTaskState.FAILED:
            text = f"task {receipt.task_id} failed. Run again; if it fails again, give the vendor the task id."
            explanation = Explanation(ErrorKind.REFUSED, text, "TaskFailed")
        else:
            text = (
                f"task {receipt.task_id} did not end within {self.adapter.client.wait_timeout:g} s, and may still take effect. "
                "Run again when it has ended, or raise wait_timeout."
            )
            explanation = Explanation(ErrorKind.UNKNOWN, text, "TaskTimeout")
        said = self.adapter.client.credentials.hide_in(reason)
        return CloudError(write.call.action, explanation, said=said, request_id=receipt.request_id)
