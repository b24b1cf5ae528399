# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plays a history: the real operations against the sandbox, with no sockets and no real time."""

from __future__ import annotations

import io
import os
import random
import re
import tempfile
import traceback
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

import requests
from l7lb_sandbox import Sandbox
from l7lb_sandbox.tasks import Tasks
from l7lb_sandbox.wire import Reply, Request

from ansible_collections.l7lb.cloud.plugins.module_utils._http import clock
from ansible_collections.l7lb.cloud.plugins.module_utils._http.transport import WatchedAdapter
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER as BMLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER as CLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.provider import PROVIDER as UCLOUD_ALB
from ansible_collections.l7lb.cloud.plugins.module_utils._store import choice
from ansible_collections.l7lb.cloud.plugins.module_utils._store.store import StoreKey
from ansible_collections.l7lb.cloud.plugins.module_utils._undo.history import runs_in
from ansible_collections.l7lb.cloud.plugins.module_utils._undo.record import RunRecord
from ansible_collections.l7lb.cloud.tests.unit.simulation.baton import Actor, get_without_lock
from ansible_collections.l7lb.cloud.tests.unit.simulation.git_host import GitHost
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job
from ansible_collections.l7lb.cloud.tests.unit.simulation.judge import Breach
from ansible_collections.l7lb.cloud.tests.unit.simulation.operations import OPERATIONS
from ansible_collections.l7lb.cloud.tests.unit.simulation.record import Run, Timeline, Write

PROVIDERS = {"bmlb": BMLB, "clb": CLB, "ucloud_alb": UCLOUD_ALB}
_READS = re.compile("Describe|Get|Check")
_UPLOADS = re.compile("Upload|CreateSSL")
_MOST_TURNS = 20_000
_PAST_A_LEASE = 150
_GIT_STORE = "git+file:///in-memory"
_EPOCH = 1_800_000_000


class Killed(BaseException):
    """Ends a run as SIGKILL would."""


def play(history):
    """The first broken promise or None, and the story up to there."""
    with tempfile.TemporaryDirectory(prefix="l7lb-simulation-") as folder, ExitStack() as patches:
        world = World(history, Path(folder))
        for patch in (
            mock.patch.multiple(clock, now=world.now, sleep=world.sleep, wall=lambda: _EPOCH + world.time),
            mock.patch.object(clock, "random", random.Random(history.seed)),
            mock.patch.object(WatchedAdapter, "send", world.request),
            mock.patch.object(os, "fsync", lambda _file: None),
            mock.patch.object(cached_property, "__get__", get_without_lock),
            mock.patch.object(Tasks, "submit", world.noting_timing(Tasks.submit)),
            mock.patch.object(choice, "Repository", world.git.repository),
            mock.patch.dict(os.environ, HOME=folder, XDG_STATE_HOME=""),
        ):
            patches.enter_context(patch)
        try:
            world.play()
        except Breach as breach:
            return breach, list(world.story)
        finally:
            world.kill_all()
        return None, world.story


class World:
    """One balancer, the controllers that write to it, and the clock that they share."""

    def __init__(self, history, files):
        self.history = history
        self.files = files
        self.spelling = history.spelling(history.api)
        self.time = 0.0
        self.sandbox = Sandbox(seed=self.spelling.seed(history), options=history.options, clock=self.now)
        self.story = []
        self.git = GitHost(self._wait_for_git, lambda text: self._tell(f"  {self._actors[self._actor]} pushes {text}"))
        self._health = {}
        self._timeline = Timeline([self._moment(None)])
        self._runs = []
        self._judge = history.judge(history.api, self._timeline, self._runs)
        self._latency = random.Random(history.seed)
        # Each actor with its run; the console's have none.
        self._actors = {}
        self._actor = None
        self._turns = 0
        # How the sandbox carries out the latest call: 'immediate', as a 'task', or 'delayed' with no task to ask about.
        self._timing = None
        # The latest write that keeps the balancer busy, and until when.
        self._slow_write = None
        self._busy_until = 0
        self._files_at_kill = {}

    def now(self):
        return self.time

    def noting_timing(self, submit):
        """Wraps the way by which the sandbox starts every write to a balancer that it accepts."""

        def noted(tasks, change, fault):
            self._timing = change.timing
            return submit(tasks, change, fault)

        return noted

    def play(self):
        self._tell(f"at first: {', '.join(map(str, self._timeline[0].things.values()))}")
        for cue, action in self.history.steps:
            self._run_until(cue.count + self._progress(cue.unit), cue.unit)
            if not isinstance(action, Job):
                self._tell(str(action))
            action.start(self)
        self._run_until(float("inf"), "seconds")
        self._advance(self.time + self.history.options.get("task_seconds", 0))

    def kill_all(self):
        """Leave no thread behind."""
        self._judge = mock.Mock()
        for actor, run in self._actors.items():
            if run and not actor.finished:
                run.killed = True
            while not actor.finished:
                self._actor, self.time = actor, max(self.time, actor.wakes_at)
                actor.take_turn()

    def _progress(self, unit):
        if unit == "writes":
            return sum(len(run.writes) for run in self._runs)
        return len(self.sandbox.calls) if unit == "calls" else self.time

    def _run_until(self, goal, unit):
        while self._actors and self._progress(unit) < goal:
            actor = min(self._actors, key=lambda one: one.wakes_at)
            if unit == "seconds" and actor.wakes_at > goal:
                self._advance(goal)
                return
            self._turns += 1
            if self._turns > _MOST_TURNS:
                raise Breach("ends", "the runs go on for ever")
            self._advance(actor.wakes_at)
            if run := self._actors[actor]:
                os.environ["L7LB_LOCK_DIR"] = os.environ["HOME"] = str(self._home_of(run.job))
            self._actor = actor
            actor.take_turn()
            if actor.finished:
                del self._actors[actor]

    def _advance(self, time):
        task_ends = self.time < self._busy_until <= time
        self.time = time
        if task_ends:
            self._observe(self._slow_write)

    def _moment(self, cause):
        return self.spelling.moment(self.sandbox.state(), self._health, cause)

    def _observe(self, cause):
        """Put down a new moment if anything has changed, and have the judge look at a write's."""
        before, moment = self._timeline[-1], self._moment(cause)
        old, new = before.things, moment.things
        if (new, moment.health, moment.pools, moment.routes) == (old, before.health, before.pools, before.routes):
            return
        self._timeline.append(moment)
        changes = [str(thing) for thing_id, thing in new.items() if thing != old.get(thing_id)]
        changes += [f"{thing.name} is gone" for thing_id, thing in old.items() if thing_id not in new]
        changes = changes or ["the pool changed"]
        if cause == "console":
            self._tell(f"  the console leaves {', '.join(changes)}")
        elif cause != "health":
            self._tell(f"  {cause.action} of {cause.run} leaves {', '.join(changes)}")
            self._judge.write_landed(cause)

    def _tell(self, text):
        self.story.append(f"{self.time:7.2f} s  {text.replace(str(self.files), '.')}")

    # What steps do.

    def set_health(self, host, health):
        self.sandbox.set_health(self.spelling.host(host), health)
        self._health[host] = health
        if health == "healthy":
            del self._health[host]
        self._observe("health")

    def edit_when_idle(self, change):
        """The console too has to wait for a running task."""

        def edit():
            while self.time < self._busy_until:
                self._actor.pause_until(self._busy_until)
            state = self.sandbox.state()
            change(state, self.spelling)
            self.sandbox.edit({"load_balancers": state["load_balancers"]})
            self._observe("console")

        self._actors[Actor(edit, self.time)] = None

    def _home_of(self, job):
        return self.files / (f"machine-{job.machine}" if self.history.in_git else f"controller-{job.controller}")

    def store_folder(self, store):
        """Where a store's records and backups can be read. For one in git, that is a checkout of the branch."""
        if not self.history.in_git:
            return self.files / store
        folder = self.files / f"checkout-{self.git.tip}"
        for name, text in () if folder.exists() else self.git.files().items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return folder

    def recorded_runs(self, store):
        """The records of each run in a store, newest run first."""
        root = self.store_folder(store)
        folders = (folder.parent.relative_to(root).parts for folder in root.glob("*/*/*/runs"))
        parts = [
            choice.Store(str(root)).of(StoreKey(unquote(one[0]), one[1], *one[2].split("-", 1))) for one in folders
        ]
        return ([RunRecord.load(one.path) for one in records] for records in runs_in(parts))

    def run_named(self, reason):
        """Each run gives its name as its reason, so that a killed one's record can be told too."""
        return next(run for run in self._runs if str(run) == reason)

    def launch(self, job):
        run = Run(len(self._runs) + 1, job, job.declared(self), self.time, self._timeline.now)
        options = job.options(self, run)
        if options is None:
            return
        self._home_of(job).mkdir(exist_ok=True)
        options = {"load_balancer": "shop", "wait_timeout": job.wait_timeout, "min_serving": job.min_serving} | options
        options |= {"store": _GIT_STORE if self.history.in_git else self.files / job.store, "reason": str(run)}
        if job.blank is not None:
            options["listener"] = job.blank
        options = {name: str(value) if isinstance(value, Path) else value for name, value in options.items()}
        self._runs.append(run)
        self._tell(f"{run} starts: {job}")
        self._actors[Actor(lambda: self._carry_out(run, self.spelling.connection() | options), self.time)] = run

    # What happens in a run's thread.

    def _carry_out(self, run, params):
        operation = OPERATIONS[run.job.operation](PROVIDERS[self.spelling.provider])
        try:
            run.result = operation.run(params, run.job.check_mode)
        except Killed:
            self._undo_tidying()
            self._tell(f"{run} is killed")
        except Exception:  # pylint: disable=broad-except
            raise Breach("no traceback", traceback.format_exc(limit=-4)) from None
        else:
            outcome = "ok" if run.ok else f"{run.error_name}: {run.result['msg']}"
            self._tell(f"{run} says {outcome}" + "".join(f" Note: {note}" for note in run.result["notes"]))
        run.ended, run.last = self.time, self._timeline.now
        self._judge.run_ended(run)
        if self.history.in_git and run.result:
            self._check_record_is_pushed(run)

    def _check_record_is_pushed(self, run):
        run_id = run.result.get("run_id")
        if run_id and not any("on this machine only" in note for note in run.result["notes"]):
            names = [name for name in self.git.files() if "/runs/" in name and run_id in name]
            if not names:
                raise Breach("no record is lost", f"the branch lacks the record of {run}")

    def _kill(self, run):
        run.killed = True
        self._files_at_kill = {path: path.read_bytes() for path in self.files.rglob("*") if path.is_file()}
        raise Killed

    def _undo_tidying(self):
        """A killed process runs no 'finally', so put the files back as they were at the kill."""
        for path in self.files.rglob("*"):
            if path.is_file() and path not in self._files_at_kill:
                path.unlink()
        for path, content in self._files_at_kill.items():
            path.write_bytes(content)

    def _pause(self, seconds):
        run = self._actors[self._actor]
        if not run.killed:
            self._actor.pause_until(self.time + seconds)
        if run.killed:
            raise Killed
        return run

    def _wait_for_git(self, seconds):
        (self.sleep if seconds > 1 else self._pause)(seconds)

    def sleep(self, seconds):
        # Not less, or a rounding error could keep the clock from moving.
        run = self._pause(max(seconds, 1e-6))
        run.is_reading, run.has_waited = False, True

    def request(self, sent, **_how):
        run = self._pause(self._latency.uniform(0.01, 0.2))
        headers = {name.lower(): value for name, value in sent.headers.items()}
        request = Request("POST", urlsplit(sent.url).path, "", headers, sent.body)
        action = headers.get("x-tc-action") or request.form()["Action"]
        is_write = not _READS.match(action)
        if run.job.killed == (len(run.writes), "at the next call"):
            self._kill(run)
        if is_write and run.job.killed == (len(run.writes) + 1, "before"):
            self._kill(run)
        if is_write:
            self._stand_still_if(run, len(run.writes) + 1, "before")
        self._timing = None
        reply = self.sandbox.answer(request)
        if is_write:
            self._note_write(run, action, reply)
            self._stand_still_if(run, len(run.writes), "after")
        elif "Task" in action:
            run.is_reading, run.has_waited = False, True
        else:
            run.reads.append(self._timeline.now)
            run.read_at = self.time
            if not run.is_reading:
                run.knows, run.is_reading, run.has_waited = self._timeline.now, True, False
        if not isinstance(reply, Reply):
            raise requests.ConnectionError("the reply was lost")
        response = requests.Response()
        response.status_code, response.raw = reply.status, io.BytesIO(reply.body)
        response.headers.update(reply.headers)
        return response

    def _stand_still_if(self, run, *moment):
        if run.job.paused == moment:
            self._tell(f"{run} is paused")
            self._pause(_PAST_A_LEASE)

    def _note_write(self, run, action, reply):
        outcome = self.sandbox.calls[-1]["outcome"]
        was_busy = self.time < self._busy_until
        # An upload is no write to a balancer, so it has no timing and never has to wait.
        is_upload = bool(_UPLOADS.match(action))
        accepted = bool(self._timing) or (is_upload and outcome in ("ok", "lost_reply", "failed_task"))
        # A batch that is refused as invalid may be half applied, for all that its sender can tell.
        in_doubt = outcome in ("lost_reply", "internal_error", "InvalidParameter")
        turned_away = outcome in ("busy", "throttled") or (was_busy and not accepted and not in_doubt)
        write = Write(run, action, self.time, self._timeline.now, run.knows, run.has_waited, accepted, turned_away)
        if accepted or not run.writes or run.writes[-1].accepted:
            self._tell(f"  {run} sends {action}" + ("" if outcome == "ok" else f": {outcome}"))
        run.writes.append(write)
        write.outlived_lease = run.job.paused == (len(run.writes), "before")
        run.is_reading = False
        self._judge.write_sent(write)
        if self._timing in ("task", "delayed"):
            self._slow_write, self._busy_until = write, self.time + self.history.options.get("task_seconds", 0)
        if accepted:
            self._observe(write)
        if run.job.killed == (len(run.writes), "after"):
            self._kill(run)
        write.answered = isinstance(reply, Reply)
        write.has_task = write.answered and self._timing == "task"
