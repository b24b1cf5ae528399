# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Carries out a plan: asks the schedule, writes, reads again. After a fault it lets the listener say what happened."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

from .._client import clock
from .._client.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._planning.changes import Change
from .adapter import Adapter, CloudTaskState, Receipt
from .cloud_tasks import CloudTaskWaiter
from .lock import Lock
from .schedule import Schedule
from .steps import Purpose, Step, StoppedError, Wait, Write, stopped
from .write_log import WriteLog

# How long to look for the effect of a write whose outcome is unknown, before it counts as not applied.
_SECONDS_TO_APPEAR = 10
_MOST_SENDS = 3
# Health is read again before each write that rests on it, as long as reading takes at most this share of the time.
_READING_SHARE = 0.25


class Applier:
    """Runs one schedule to its end."""

    def __init__(
        self,
        adapter: Adapter,
        schedule: Schedule,
        live: Listener,
        lock: Lock,
        findings: Findings,
        log: WriteLog | None = None,
    ) -> None:
        self._adapter = adapter
        self._schedule = schedule
        self._lock = lock
        self._findings = findings
        self._log = log
        self._tasks = CloudTaskWaiter(adapter)
        self._wait_timeout = adapter.client.wait_timeout
        self.live = live
        # Whether any write may have taken effect, and the changes for which 'live' is out of date.
        self.wrote = False
        self.unread: set[Change] = set()
        # By signature: what became of writes that were sent.
        self._accepted: dict[str, Receipt] = {}
        self._failures: dict[str, CloudError] = {}
        self._unanswered: Counter[str] = Counter()
        self._read_at = clock.now()
        self._reading_took = 0.0

    def apply(self) -> StoppedError | None:
        """Returns why it stopped short, if it did, after a last read if one can be had."""
        try:
            step = self._schedule.next(self.live)
            while step:
                step = self._wait(step) if isinstance(step, Wait) else self._perform(step)
        except StoppedError as stop:
            if self.unread:
                with suppress(CloudError):
                    self._read()
            return stop
        except CloudError as error:
            return StoppedError(error, ())
        return None

    def _read(self) -> None:
        self.live = self._adapter.read([self.live.ref])[self.live.ref.id]
        self.unread.clear()

    def _read_and_schedule(self) -> Step:
        start = clock.now()
        self._read()
        step = self._schedule.next(self.live)
        self._read_at = clock.now()
        self._reading_took = self._read_at - start
        return step

    def _perform(self, writes: list[Write]) -> Step:
        """Send writes until one of them needs a new read, and return the step after that."""
        if self._log:
            self._log.expect(self._schedule, self.live)
        for index, write in enumerate(writes):
            if write.signature in self._accepted:
                return self._read_and_schedule() if index else self._had_no_effect(write)
            if self._takes_another_way(write):
                return self._read_and_schedule() if index else self._schedule.next(self.live)
            if index and write.trusts_health and (clock.now() - self._read_at) * _READING_SHARE >= self._reading_took:
                break
            try:
                self._send(write)
            except CloudError as error:
                return self._recover(write, error)
        return self._read_and_schedule()

    def _send(self, write: Write) -> None:
        """Send one write, wait for its cloud task, and log the outcome."""
        receipt, outcome, code = Receipt(""), "unknown", None
        try:
            try:
                receipt = self._adapter.send(write.call)
            except CloudError as error:
                receipt, code = Receipt(error.request_id), error.code or error.name
                if error.kind is not ErrorKind.UNKNOWN:
                    outcome = "failed"
                    self.unread.update(write.changes if write.batch else ())
                raise
            state, reason = self._await_task(write, receipt)
            outcome = {
                CloudTaskState.SUCCEEDED: "done",
                CloudTaskState.FAILED: "failed",
                CloudTaskState.RUNNING: "unknown",
            }[state]
            if state is not CloudTaskState.SUCCEEDED:
                raise StoppedError(self._task_error(write, receipt, state, reason), write.changes)
            self._accepted[write.signature] = receipt
        finally:
            if outcome != "failed" or receipt.task_id:
                self.unread.update(write.changes)
            self.wrote |= outcome != "failed"
            if self._log:
                ids = {"request_id": receipt.request_id or None, "task_id": receipt.task_id or None}
                self._log.record(self._schedule, write, **ids, outcome=outcome, error=code)

    def _await_task(self, write: Write, receipt: Receipt) -> tuple[CloudTaskState, str]:
        try:
            return self._tasks.wait(receipt.task_id) if receipt.task_id else (CloudTaskState.SUCCEEDED, "")
        except CloudError as error:
            # The write was accepted, whatever kept the poll from being answered.
            text = f"it was accepted, but task {receipt.task_id} could not be followed: {error}"
            explanation = Explanation(ErrorKind.UNKNOWN, text, error.name)
            raise CloudError(write.call.action, explanation, error.code, request_id=receipt.request_id) from None

    def _task_error(self, write: Write, receipt: Receipt, state: CloudTaskState, reason: str) -> CloudError:
        if state is CloudTaskState.FAILED:
            text = f"task {receipt.task_id} failed. Run again; if it fails again, give the vendor the task id."
            explanation = Explanation(ErrorKind.REFUSED, text, "TaskFailed")
        else:
            text = (
                f"task {receipt.task_id} did not end within {self._wait_timeout:g} s, and may still take effect. "
                "Run again when it has ended, or raise wait_timeout."
            )
            explanation = Explanation(ErrorKind.UNKNOWN, text, "TaskTimeout")
        said = self._adapter.client.credentials.hide_in(reason)
        return CloudError(write.call.action, explanation, said=said, request_id=receipt.request_id)

    def _recover(self, write: Write, error: CloudError) -> Step:
        """After a write has failed: read whether it is still needed, or stop if no other try could work."""
        if error.kind is ErrorKind.UNKNOWN:
            self._unanswered[write.signature] += 1
            self._failures[write.signature] = error
            try:
                return self._await_effect(write, _SECONDS_TO_APPEAR)
            except CloudError:
                raise StoppedError(error, write.changes) from None
        maybe_children = error.kind is ErrorKind.IN_USE and write.purpose is Purpose.CASCADE
        if error.kind is not ErrorKind.REFUSED and not maybe_children:
            # After a try of unknown outcome, "busy" may be that very try at work.
            raise StoppedError(self._failures.get(write.signature, error), write.changes)
        # A refusal may only mean that the work is done: by an earlier try, by part of this one, or by someone else.
        self._failures[write.signature] = error
        if write.batch and write.purpose is not Purpose.CASCADE:
            self._schedule.batches_work = False
        try:
            return self._read_and_schedule()
        except CloudError:
            raise StoppedError(error, write.changes) from None

    def _takes_another_way(self, write: Write) -> bool:
        """For a write that failed and is still needed: whether another way is now taken. Raises if there is none."""
        error = self._failures.get(write.signature)
        if error is None:
            return False
        if error.kind is ErrorKind.UNKNOWN:
            if write.call.repeatable and self._unanswered[write.signature] < _MOST_SENDS:
                return False
        elif write.batch and self._schedule.batches_work:
            self._schedule.batches_work = False
            return True
        elif write.purpose is Purpose.CASCADE and self._schedule.cascades_work:
            self._schedule.cascades_work = False
            # The same call is due again once the rule is bare.
            del self._failures[write.signature]
            message = (
                f"the service refused to delete {listing(write.changes, 5)} in one step, so it is taken apart first. "
                "Where a whole domain goes, its requests may fail until it is gone."
            )
            self._findings.warn(TASK, (), message)
            return True
        raise StoppedError(error, write.changes)

    def _await_effect(self, write: Write, seconds: float) -> Step:
        """Read until a write is no longer due, or the time is up."""
        step: Step = []
        for _attempt in clock.attempts(min(seconds, self._wait_timeout)):
            step = self._read_and_schedule()
            if not _is_still_due(step, write):
                break
        return step

    def _had_no_effect(self, write: Write) -> Step:
        """The service said yes, and the write is still needed."""
        receipt = self._accepted[write.signature]
        # Without a task, nothing says when the work is done.
        brief = receipt.task_id or write.purpose is Purpose.SETTINGS
        step = self._await_effect(write, _SECONDS_TO_APPEAR if brief else self._wait_timeout)
        if not _is_still_due(step, write):
            return step
        if write.batch and self._schedule.batches_work:
            self._schedule.batches_work = False
        elif write.purpose is Purpose.SETTINGS:
            self._schedule.left_as_stored.update(write.changes)
        else:
            text = "the service accepted it, but the listener does not show it. Look in the console, then run again."
            explanation = Explanation(ErrorKind.REFUSED if receipt.task_id else ErrorKind.UNKNOWN, text, "NoEffect")
            raise StoppedError(CloudError(write.call.action, explanation, request_id=receipt.request_id), write.changes)
        return self._schedule.next(self.live)

    def _wait(self, wait: Wait) -> Step:
        """Others may write while this run waits for health, so what it read before no longer counts."""
        if not wait.for_health:
            return self._wait_until_over(wait)
        with self._lock.released():
            self._wait_until_over(wait)
        return self._read_and_schedule()

    def _wait_until_over(self, wait: Wait) -> Step:
        attempts = clock.attempts(self._wait_timeout, first_pause=0.5)
        next(attempts)
        for _attempt in attempts:
            step = self._read_and_schedule()
            if not isinstance(step, Wait) or step.for_health != wait.for_health:
                return step
            wait = step
        waiting = listing((f"{change}: {reason}" for change, reason in wait.reasons.items()), 10)
        if wait.for_health:
            text = (
                f"new backends did not serve within {self._wait_timeout:g} s: {waiting}. Requests stay where they were. "
                "Fix the backends or their health check, then run again."
            )
            raise stopped("waiting for health", "BackendsNotServing", text, wait.reasons)
        text = f"the service did not finish within {self._wait_timeout:g} s: {waiting}. Run again when it has."
        raise stopped("waiting for the service", "StillChanging", text, wait.reasons, ErrorKind.UNKNOWN)


def _is_still_due(step: Step, write: Write) -> bool:
    return not isinstance(step, Wait) and any(other.signature == write.signature for other in step)
