# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Carries out a plan: asks the schedule, writes, reads again. After a fault it lets the listener say what happened."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import zip_longest

from .._config.scope import Policy
from .._http import clock
from .._http.client import RetryPolicy
from .._http.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import Listener
from .._model.problems import TASK, RefusalError, listing
from .._plan.changes import DONE, FAILED, PARTIAL, PENDING, UNCONFIRMED, Change
from .._plan.plan import ListenerPlan
from .._plan.replanning import remaining_plan
from .adapter import Receipt
from .conflicts import ConflictDetector
from .schedules.base import Schedule
from .session import Session, UnfinishedError, UnfollowedError
from .steps import Purpose, Step, StoppedError, Wait, Write, stopped

# How long to look for the effect of a write whose outcome is unknown, before it counts as not applied.
_SECONDS_TO_APPEAR = 10
# A git host that is always slow must not keep a run from ever writing.
_MAX_READS_AFTER_DELAY = 2
_MAX_SENDS = 3

# Runs the guards on what is left of a plan. Raises RefusalError.
GuardCheck = Callable[[ListenerPlan], None]


class Applier:
    """Runs one schedule to its end. A write that does more than add rests on a read made after the last wait."""

    def __init__(self, session: Session, schedule: Schedule, policy: Policy, check_guards: GuardCheck) -> None:
        self._session = session
        self._adapter = session.adapter
        self._schedule = schedule
        self._check_guards = check_guards
        self._conflicts = ConflictDetector(session.adapter.dialect, schedule, policy)
        self._wait_timeout = session.adapter.client.wait_timeout
        self.changes = schedule.plan.changes
        self.live = schedule.plan.listener
        # The changes that a write may have worked on, and those for which 'live' is out of date since.
        self._touched: set[Change] = set()
        self.unread: set[Change] = set()
        # The domains that were read since the last write or wait; None for all.
        self._fresh: set[str] | None = None
        self._reads_after_delay = 0
        self._retries: RetryPolicy | None = None
        # The work that the service has accepted, which is never sent again.
        self._accepted: dict[object, Receipt] = {}
        # By signature: the writes that failed.
        self._failures: dict[str, CloudError] = {}
        self._unanswered: Counter[str] = Counter()
        # The last write that was accepted without a cloud task, until a read shows its effect.
        self._unseen: Write | None = None

    def apply(self, live: Listener, just_read: bool) -> StoppedError | None:
        """Run the schedule, and return why it stopped short, if it did. It ends with a read if one can be had."""
        self.live = live
        try:
            step = self._schedule.next(self.live) if just_read else self._read_and_schedule()
            while step or self._fresh is not None:
                if isinstance(step, Wait):
                    step = self._wait(step)
                elif step:
                    step = self._perform(step)
                else:
                    step = self._read_and_schedule()  # the last word goes to a whole read
        except (StoppedError, CloudError) as error:
            stop = error if isinstance(error, StoppedError) else StoppedError(error, ())
            if self.unread:
                with suppress(CloudError):
                    self.read()
            if stop.cause.kind is not ErrorKind.UNKNOWN and not self._may_yet_land():
                if self._unseen and stop.cause.name == "EditedMeanwhile":
                    # Noted anew, or the next run would take the other's edit for this write's effect.
                    with suppress(CloudError):
                        self._session.in_flight.sending(self._unseen, self.live)
                else:
                    self._session.in_flight.clear()
                stop.way_back = stop.way_back or self._schedule.way_back(self.live)
            return stop
        self._session.in_flight.clear()
        return None

    def status_of(self, change: Change, stop: StoppedError | None) -> str:
        """Return what became of a change, judged by the last read and not by what the writes answered."""
        if change in self.unread:
            return UNCONFIRMED
        if change.is_done(self.live, exactly=change not in self._schedule.left_as_stored):
            return DONE
        if stop is not None and change in stop.changes and stop.cause.kind is ErrorKind.UNKNOWN:
            return UNCONFIRMED
        if change in self._touched and change.state_in(self.live) != change.state_in(change.listener):
            return PARTIAL
        return FAILED if stop is None or change in stop.changes else PENDING

    def _may_yet_land(self) -> bool:
        return bool(self.unread or self._unanswered)

    def read(self, domains: set[str] | None = None) -> None:
        """Read at least these domains. A read that had to pause half-way is made once more."""
        for _attempt in range(2):
            pauses = self._adapter.client.pauses
            self._session.begin_read()
            if domains is None:
                self.live, whole = self._adapter.read([self.live.ref])[self.live.ref.key], True
            else:
                self.live, whole = self._adapter.read_again(self.live, domains)
            self._fresh = None if whole else domains
            self.unread.clear()
            if self._adapter.client.pauses == pauses:
                return

    def _read_and_schedule(self, domains: set[str] | None = None) -> Step:
        self.read(None if domains is None else domains.union(change.key.domain for change in self.unread))
        self._conflicts.check(self.live)
        step = self._schedule.next(self.live)
        if self._unseen and not _is_still_due(step, self._unseen):
            self._unseen = None
        return step

    def _perform(self, writes: list[Write]) -> Step:
        """Send the first write, and those after it that need no new read. Returns the step after that."""
        write = writes[0]
        if self._fresh is not None and not write.domains <= self._fresh:
            return self._read_and_schedule(write.domains | self._fresh)
        if self._accepted.keys() & write.work:
            return self._had_no_effect(write)
        if self._takes_another_way(write):
            return self._schedule.next(self.live)
        # New backends may need their settings before they can turn healthy.
        self._run_guards(write.changes, on_real_health=not write.only_adds and write.purpose is not Purpose.SETTINGS)
        self._session.expect(self._schedule, self.live)
        for write, following in zip_longest(writes, writes[1:]):
            if self._session.was_held_up() and self._reads_after_delay < _MAX_READS_AFTER_DELAY:
                self._reads_after_delay += 1
                return self._read_and_schedule(write.domains)
            self._reads_after_delay = 0
            try:
                receipt = self._send(write)
            except CloudError as error:
                return self._recover(write, error)
            except UnfollowedError as unfollowed:
                return self._judge_by_effect(write, unfollowed)
            except UnfinishedError as unfinished:
                if write.parts and unfinished.cause.kind is ErrorKind.REFUSED:
                    # The part that a failed task has carried out may have done harm.
                    with suppress(CloudError):
                        self._read_and_schedule()
                raise
            if receipt.left_undone:
                return self._await_effect(write, 0 if receipt.task_id else _SECONDS_TO_APPEAR)
            # Only a cloud task's end says that a write is over without a read.
            if not (receipt.task_id and write.only_adds and following and self._needs_no_read(following)):
                return self._read_and_schedule(following.domains if following else set())
        return []

    def _needs_no_read(self, write: Write) -> bool:
        tried = self._accepted.keys() & write.work or write.signature in self._failures
        return write.only_adds and not tried and self.unread.isdisjoint(write.changes)

    def _run_guards(self, changes: Collection[Change], on_real_health: bool) -> None:
        """Judge what is left of the plan, before going on with these changes."""
        located = self._schedule.rules_at_work(self.live)
        try:
            self._check_guards(
                remaining_plan(
                    self._adapter.dialect, self._schedule.plan, self.live, located, changes if on_real_health else ()
                )
            )
        except RefusalError as refused:
            name = "MinServing" if refused.problems[0].field == "min_serving" else "GuardFailed"
            text = f"the listener has changed since the plan was made. {refused}"
            raise stopped("checking again", name, text, changes) from None

    def _send(self, write: Write) -> Receipt:
        """Send a write, and keep track of what it may have changed."""
        try:
            receipt = self._session.send(write, self.live)
        except UnfinishedError as unfinished:
            self._sent(write, unfinished.receipt, unfinished.cause)
            raise
        if receipt.left_undone:
            explanation = Explanation(ErrorKind.REFUSED, "the service left part of it undone.", "PartlyApplied")
            error = CloudError(write.call.action, explanation, said=receipt.left_undone, request_id=receipt.request_id)
            self._sent(write, receipt, error)
            self._drop_shortcut(write, error)
        else:
            self._accepted |= dict.fromkeys(write.work, receipt)
            self._unseen = None if receipt.task_id else write
            self._sent(write, receipt, None)
        return receipt

    def _drop_shortcut(self, write: Write, error: CloudError) -> None:
        """Go on with plain writes. If one rule is at fault, its own write will say so."""
        self._schedule.failed_shortcuts.add(write.call.action)
        plain = write.parts[0].call.action
        if plain != write.call.action:
            self._session.findings.warn(TASK, (), f"went on with {plain}, which is slower, after {error}")

    def _sent(self, write: Write, receipt: Receipt, error: CloudError | None) -> None:
        self._retries, self._fresh = None, set()
        refused = error is not None and error.kind is not ErrorKind.UNKNOWN and not receipt.task_id
        # A refused batch may be half applied.
        if not refused or (write.batch and error is not None and error.kind is not ErrorKind.DENIED):
            self._conflicts.note_sent(write, self.live)
            self._touched.update(write.changes)
            self.unread.update(write.changes)
        self._session.record(self._schedule, self.live.ref.id, write, receipt, error)

    def _recover(self, write: Write, error: CloudError) -> Step:
        """Find out by a read whether a failed write is still needed. Stops the run if no other try could work."""
        self._retries = self._retries or RetryPolicy(self._wait_timeout, ErrorKind.NOT_SENT)
        if not self._retries.pause_after(error):
            self._sent(write, Receipt(error.request_id), error)
            self._give_up_or_remember(write, error)
        try:
            if error.kind is ErrorKind.UNKNOWN:
                return self._await_effect(write, _SECONDS_TO_APPEAR)
            return self._read_and_schedule(write.domains)
        except CloudError:
            raise StoppedError(self._failures.get(write.signature, error), write.changes) from None

    def _judge_by_effect(self, write: Write, unfollowed: UnfollowedError) -> Step:
        """Go on if the listener shows the write. It was accepted, so it is never sent again."""
        with suppress(CloudError):
            step = self._await_effect(write, _SECONDS_TO_APPEAR)
            if not _is_still_due(step, write):
                return step
        raise unfollowed

    def _give_up_or_remember(self, write: Write, error: CloudError) -> None:
        # A refusal may only mean that the work is done: by an earlier try, by part of this one, or by someone else.
        maybe_children = error.kind is ErrorKind.IN_USE and write.purpose is Purpose.CASCADE
        if error.kind is ErrorKind.UNKNOWN:
            self._unanswered[write.signature] += 1
        elif write.parts and (error.kind in (ErrorKind.REFUSED, ErrorKind.DENIED) or maybe_children):
            self._drop_shortcut(write, error)
        elif error.kind is not ErrorKind.REFUSED and not maybe_children:
            # After a try of unknown outcome, "busy" may be that very try at work.
            raise StoppedError(self._failures.get(write.signature, error), write.changes)
        elif write.batch and write.purpose is not Purpose.CASCADE:
            self._schedule.batches_work = False
        self._failures[write.signature] = error

    def _takes_another_way(self, write: Write) -> bool:
        """Return whether a write that failed, and is still needed, is now made another way. Raises if there is none."""
        error = self._failures.get(write.signature)
        if error is None:
            return False
        if error.kind is ErrorKind.UNKNOWN:
            if write.call.repeatable and self._unanswered[write.signature] < _MAX_SENDS:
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
            self._session.findings.warn(TASK, (), message)
            return True
        raise StoppedError(error, write.changes)

    def _await_effect(self, write: Write, seconds: float) -> Step:
        """Read until a write is no longer due, or the time is up."""
        step: Step = []
        for _attempt in clock.attempts(min(seconds, self._wait_timeout)):
            step = self._read_and_schedule(write.domains)
            if not _is_still_due(step, write):
                break
        return step

    def _had_no_effect(self, write: Write) -> Step:
        """Handle a write that the service accepted and that is still needed: wait for it, try another way, or stop."""
        receipt = next(self._accepted[work] for work in write.work if work in self._accepted)
        # Without a task, nothing says when the work is done.
        brief = receipt.task_id or write.purpose is Purpose.SETTINGS
        step = self._await_effect(write, _SECONDS_TO_APPEAR if brief else self._wait_timeout)
        if not _is_still_due(step, write):
            return step
        if write.batch and self._schedule.batches_work and not (write.addresses or write.parts):
            self._schedule.batches_work = False
        elif write.purpose is Purpose.SETTINGS:
            self._schedule.left_as_stored.update(write.changes)
        else:
            text = "the service accepted it, but the listener does not show it, or someone has undone it. Look in the console, then run again."
            explanation = Explanation(ErrorKind.REFUSED if receipt.task_id else ErrorKind.UNKNOWN, text, "NoEffect")
            raise StoppedError(CloudError(write.call.action, explanation, request_id=receipt.request_id), write.changes)
        return self._schedule.next(self.live)

    def _wait(self, wait: Wait) -> Step:
        """Wait for health or for the service, and return the next step.

        Others may write during a wait for health, so it ends with a new read.
        """
        if wait.for_health:
            self._run_guards(wait.reasons, on_real_health=False)
            self._session.let_others_in()
        step: Step = wait
        end = clock.now() + self._wait_timeout
        for attempt in clock.attempts(self._wait_timeout, first_pause=0.5):
            if attempt > 1:
                step = self._read_and_schedule()
            if not (isinstance(step, Wait) and _is_same_wait(step, wait)):
                break
            self._session.progress.waiting(step, end - clock.now())
        timed_out = _is_same_wait(step, wait)
        if wait.for_health:
            self._session.take_turn()
            step = self._read_and_schedule()
        if timed_out and isinstance(step, Wait) and _is_same_wait(step, wait):
            raise self._timeout(step)
        return step

    def _timeout(self, wait: Wait) -> StoppedError:
        waiting = listing((f"{change}: {reason}" for change, reason in wait.reasons.items()), 10)
        if not wait.for_health:
            text = f"the service did not finish within {self._wait_timeout:g} s: {waiting}. Run again when it has."
            return stopped("waiting for the service", "StillChanging", text, wait.reasons, ErrorKind.UNKNOWN)
        text = (
            f"declared backends did not serve within {self._wait_timeout:g} s: {waiting}. Fix them or their health "
            "check and run again, or say with min_healthy how many are enough."
        )
        stop = stopped("waiting for health", "BackendsNotServing", text, wait.reasons)
        stop.way_back = partial(self._conflicts.way_back_after_timeout, wait.reasons)
        return stop


def _is_still_due(step: Step, write: Write) -> bool:
    return not isinstance(step, Wait) and any(other.work & write.work for other in step)


def _is_same_wait(step: Step, wait: Wait) -> bool:
    return isinstance(step, Wait) and step.for_health == wait.for_health
