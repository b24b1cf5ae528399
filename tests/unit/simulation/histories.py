# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes up a history from a seed: a small balancer, and steps that crowd around the moments when it is written."""

from __future__ import annotations

import random
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import APIS, PLAIN, WEB, Spelling
from ansible_collections.l7lb.cloud.tests.unit.simulation.events import Console, Fault, Health
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Drain, Job, Restore, Rollback, Sync, Undo
from ansible_collections.l7lb.cloud.tests.unit.simulation.judge import Judge

HOSTS = range(1, 7)
PATHS = ("/", "/api", "/img")


class Cue(NamedTuple):
    """A step comes this many 'calls', 'writes' or 'seconds' after the step before, or as soon as no task runs."""

    count: float
    unit: str


WHEN_QUIET = Cue(float("inf"), "seconds")


class Step(NamedTuple):
    """A job or an event, and when it starts."""

    cue: Cue
    action: object


@dataclass(frozen=True)
class History:
    """All that decides how a simulation goes."""

    # Also seeds the jitter, and how long each call takes.
    seed: int
    api: str
    # The sandbox's options.
    options: dict
    # Each host's weight at the start, by port and path.
    rules: dict
    steps: tuple
    # The web listener's rules on other domains at the start, by domain and path.
    other_rules: dict = field(default_factory=dict, kw_only=True)
    # Whether each job runs on its own 'machine', with the store in git.
    in_git: bool = field(default=False, kw_only=True)

    # What its family reads states with, and is judged by.
    spelling = Spelling
    judge = Judge


class Author:
    """Draws one history. It remembers its earlier steps, so that later ones tend to concern the same hosts."""

    def __init__(self, seed):
        self.seed = seed
        self.api = APIS[seed % len(APIS)]
        self.random = random.Random(seed)
        places = [(WEB, "/"), *(place for place in ((WEB, "/api"), (PLAIN, "/")) if self.chance(0.5))]
        self.rules = {place: self.weights(HOSTS[:3]) for place in places}
        self.jobs = []
        self.named_hosts = [host for weights in self.rules.values() for host in weights]

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *choices):
        return self.random.choice(choices)

    def weights(self, hosts):
        return {host: self.pick(10, 10, 30) for host in sorted(self.random.sample(hosts, self.pick(1, 2, 2, 3)))}

    def host(self):
        return self.pick(*self.named_hosts)

    def options(self):
        return {
            "task_seconds": self.pick(0, 2, 2, 2, 8, 30),
            "backend_writes": self.pick("immediate", "task", "task", "delayed"),
            "visible": self.pick("at_end", "at_end", "at_end", "at_once"),
            "omitted_on_modify": self.pick("keep", "reset"),
        }

    def history(self):
        options = self.options()
        # New hosts that are dead from the start make syncs wait, which is when others get in.
        steps = [Step(WHEN_QUIET, Health(host, "dead")) for host in HOSTS[3:] if self.chance(0.3)]
        for draw in self.random.choices(list(STEPS), list(STEPS.values()), k=self.random.randint(4, 9)):
            action = getattr(self, draw.__name__)()  # a family may draw a step in its own way
            is_job = isinstance(action, Job)
            steps.append(Step(WHEN_QUIET if self.chance(0.55 if is_job else 0.1) else self.cue(), action))
            if is_job:
                self.jobs.append(action)
        return History(self.seed, self.api, options, self.rules, tuple(steps))

    def cue(self):
        unit, counts = self.pick(("calls", range(12)), ("writes", (1, 1, 1, 2, 3)), ("seconds", (0, 1, 3, 10)))
        return Cue(self.pick(*counts), unit)

    def common(self):
        """The fields that every job has."""
        kill = self.pick(1, 1, 2, 3), self.pick("before", "after", "at the next call")
        return {
            "controller": 2 if self.chance(0.2) else 1,
            "check_mode": self.chance(0.05),
            "wait_timeout": self.pick(5, 20, 20, 20, 90),
            "min_serving": self.pick(1, 1, 1, 1, 2),
            "blank": self.pick("", " ") if self.chance(0.03) else None,
            "killed": kill if self.chance(0.2) else None,
        }

    def sync(self):
        rules = {}
        for path in PATHS:
            before = self.rules.get((WEB, path))
            if path == "/" or self.chance(0.7 if before else 0.25):
                rules[path] = before if before and self.chance(0.3) else self.weights(self.pick(HOSTS, HOSTS[3:]))
                self.named_hosts += rules[path]
        return Sync(
            **self.common(),
            rules=rules,
            ours=self.pick(None, 100, 200),
            purge=self.chance(0.4),
            keep_weights=self.chance(0.25),
            min_healthy=self.pick(1, "50%") if self.chance(0.15) else None,
            expect=self.chance(0.25),
        )

    def rollback(self):
        return Rollback(**self.common(), purge=self.chance(0.7)) if self.jobs else self.sync()

    def undo(self):
        return Undo(**self.common(), force=self.chance(0.3)) if self.jobs else self.sync()

    def drain(self):
        self.named_hosts.append(self.host())
        return Drain(**self.common(), host=self.named_hosts[-1])

    def restore(self):
        drained = [job.host for job in self.jobs if isinstance(job, Drain)]
        return Restore(**self.common(), host=drained[-1], weight=self.pick(None, None, 10)) if drained else self.drain()

    def retry(self):
        return replace(self.jobs[-1], killed=None) if self.jobs else self.sync()

    def health(self):
        return Health(self.host(), self.pick("dead", "dead", "healthy", "unknown"))

    def revival(self):
        return Health(self.pick(*HOSTS[3:]), "healthy")

    def console(self):
        edit = self.pick("ours", "theirs", "weight", "weight", "unbind", "add")
        # UCloud has no weight of 0.
        value = self.pick(0, 50) if edit == "weight" and self.api != "ucloud_alb" else 50
        return Console(edit, self.pick("/", "/", "/api"), self.host(), value)

    def fault(self):
        return Fault(self.pick("busy", "throttled", "lost_reply", "failed_task", "internal_error"))


# How often each kind of step is drawn.
STEPS = {
    Author.sync: 5,
    Author.drain: 4,
    Author.restore: 2,
    Author.rollback: 1,
    Author.undo: 2,
    Author.retry: 2,
    Author.health: 4,
    Author.revival: 1,
    Author.console: 3,
    Author.fault: 1,
}
