# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes what a run leaves behind: its records, backups and holds in the store, and the files that its task names."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from .._config.documents import BadFileError, check_readable_json
from .._holds.drains import Restorations
from .._holds.holds import Holds
from .._http.errors import CloudError
from .._model.files import write_atomically
from .._model.problems import TASK, Findings, RefusalError, in_task, refusal
from .._model.rules import Settings
from .._plan.changes import HeldChange
from .._plan.export import listener_input
from .._plan.plan import ListenerPlan
from .._store import origin as jobs
from .._store.backup import backup_text
from .._store.files import store_new
from .._undo import history
from .._undo.record import RunRecord
from .adapter import Adapter
from .job import Job, Run


class Recorder:
    """Records one job's run. Both its steps are for a run that has the balancer's lock."""

    def __init__(self, adapter: Adapter, job: Job, holds: Holds, run: Run, findings: Findings) -> None:
        self._adapter, self._job, self._holds, self._run, self._findings = adapter, job, holds, run, findings
        self._store, self._seconds = adapter.store(job.balancer), adapter.client.wait_timeout
        pairs = zip(run.plan.listeners, run.held.unblocked.listeners, strict=True)
        # For each listener that changes: its plan, the same without blocks, and its record.
        self._parts = [
            (part, unblocked, RunRecord.of_plan(adapter.dialect, unblocked, run.plan.id, job.origin))
            for part, unblocked in pairs
            if part.changes
        ]
        # The names of what it has added to the store.
        self._added: list[str] = []
        self._is_recording = True
        self._has_begun = False

    def begin(self) -> None:
        """Save all that must be there before the first write. Raises RefusalError."""
        job, run, drains = self._job, self._run, self._holds.drains
        backups = {
            part.listener.ref.port: self._backup_of(part)
            for _real, part, _record in self._parts
            if self._wants_backup(part)
        }
        for text in backups.values() if job.backup_file else ():
            run.backup_files.append(store_new("backup_file", job.backup_file or "", text))
        author = job.origin.author() if job.origin.job in (jobs.HOST, jobs.ROLLBACK) else {}
        try:
            self._begin_in_store(backups, author)
        except RefusalError as error:
            self._remove_added()
            if not self._store.is_default or self._needs_store():
                raise
            self._is_recording = False
            self._findings.warn(TASK, (), f"this run is not recorded, so no rollback will find it: {in_task(error)}")
        if drains.named:
            drains.save(drains.named, run.held.unblocked, author, self._seconds)
        if job.undo_file and self._parts:
            run.undo_file = store_new("undo_file", job.undo_file, self._parts[0][2].text())
        self._has_begun = True

    def _needs_store(self) -> bool:
        """Return whether the run makes or changes a hold, which would be lost."""
        plan, drains = self._run.plan, self._holds.drains
        holds = any(part.lays or part.lifts or part.shifts or part.of_kind(HeldChange) for part in plan.listeners)
        return holds or (not drains.named and drains.are_made_by(self._run.held.unblocked))

    def _begin_in_store(self, backups: dict[int, str], author: Settings) -> None:
        store, origin, drains = self._store, self._job.origin, self._holds.drains
        for _real, _part, record in self._parts:
            name, text = history.file_name(record, origin), record.text()
            try:
                check_readable_json(text)
            except BadFileError as bad:
                raise refusal("store", f"the run's record could not be read again, since it {bad}") from None
            self._added.append(name)
            store.write(name, text)
            if self._job.keeps_backup and record.port in backups:
                self._added.append(history.backup_name(name))
                self._run.backup_files.append(store.write(self._added[-1], backups[record.port]))
        if self._parts:
            is_first = history.unfinished_run(store, origin) != origin.run_id
            name = history.mark_unfinished(store, origin, self._run.plan)
            self._added += [name] if is_first else []
        self._holds.save(self._run.held)
        drains.save(drains.own, self._run.held.unblocked, author, self._seconds)
        if self._parts:
            store.publish()

    def _wants_backup(self, plan: ListenerPlan) -> bool:
        return bool(self._job.backup_file or self._job.keeps_backup) and plan.listener.exists

    def _backup_of(self, plan: ListenerPlan) -> str:
        adapter, live = self._adapter, self._run.live[plan.listener.ref.key]
        if not live.ref.wanted.listener:
            # It takes no call: the run has listed the listeners to find this one.
            live = replace(live, facts=dict(live.facts), tls=dict(live.tls))
            adapter.listener_api.describe(live)
        text, notes = backup_text(adapter.dialect, plan, listener_input(adapter.dialect, live), self._job.policy.scope)
        for note in notes:
            self._findings.warn(TASK, "backup_file", note)
        return text

    def end(self, holds_lock: bool) -> None:
        """Save what came of the run. Its writes are made, so a failure here is only a warning."""
        run = self._run
        if self._has_begun and holds_lock and self._is_recording:
            self._try(
                "the holds that have ended stay in the store",
                lambda: self._holds.settle(run.held, run.live, not run.failure),
            )
        for part, _unblocked, record in self._parts if self._has_begun else ():
            record.settle(part, run.statuses, run.live[part.listener.ref.key], is_done=not run.failure)
        if run.undo_file:
            self._try(f"{run.undo_file} holds the plan, and not how far the run came", self._rewrite_undo_file)
        if self._is_recording:
            self._try("the store holds the plan, and not how far the run came", self._end_in_store)
        # After a lost lease, the store may have drains that are newer than what this run has read.
        if not run.failure and run.plan.changes and self._store.has_turn:
            self._try("the change is made, but its saved weights stay", self._forget_restored)

    def _rewrite_undo_file(self) -> None:
        write_atomically(self._run.undo_file, self._parts[0][2].text())

    def _end_in_store(self) -> None:
        run, origin = self._run, self._job.origin
        if not run.changed:
            self._remove_added()  # a run that wrote nothing is no run
        for _real, _part, record in self._parts if run.changed else ():
            name, run.run_id = history.file_name(record, origin), origin.run_id
            run.undo_file = run.undo_file or self._store.path_of(name)
            self._store.write(name, record.text())
        if not (run.failure or origin.goes_on):
            history.mark_finished(self._store, origin.run_id, origin.takes_back)

    def _remove_added(self) -> None:
        self._run.backup_files = [
            path for path in self._run.backup_files if not path.startswith(self._store.folder + os.sep)
        ]
        while self._added:
            with suppress(RefusalError):
                self._store.remove(self._added.pop())

    def _forget_restored(self) -> None:
        adapter, run, drains = self._adapter, self._run, self._holds.drains
        live = {name: listener.unblocked or listener for name, listener in run.live.items()}
        Restorations(adapter.dialect, adapter.subject(self._job.balancer)).record(run.held.unblocked, live)
        for file in filter(None, (drains.own if self._is_recording else None, drains.named)):
            drains.forget_restored(file, live, self._seconds)

    def _try(self, consequence: str, save: Callable[[], object]) -> None:
        try:
            save()
        except (RefusalError, CloudError, OSError) as error:
            self._findings.warn(TASK, (), f"{consequence}: {error}")
