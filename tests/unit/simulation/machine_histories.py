# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The other families' histories, on machines that share only a store in git. The judge takes them for one controller."""

from __future__ import annotations

import random
from dataclasses import dataclass, replace

from ansible_collections.l7lb.cloud.tests.unit.simulation.git_host import LOST, REFUSED, SLOW, SLOW_ANSWER
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import Author, Cue, Step
from ansible_collections.l7lb.cloud.tests.unit.simulation.hold_histories import HoldAuthor
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job
from ansible_collections.l7lb.cloud.tests.unit.simulation.shift_histories import ShiftAuthor

FIRST_SEED = 5_000_000


@dataclass(frozen=True)
class Pushes:
    """The next pushes meet these faults. None is no fault."""

    faults: tuple

    def start(self, world):
        world.git.faults += self.faults


def machine_history(seed):
    draw = random.Random(-seed)
    history = draw.choice((Author, Author, ShiftAuthor, HoldAuthor))(seed).history()
    steps, job = [], None
    for cue, action in history.steps:
        if not isinstance(action, Job):
            steps.append(Step(cue, action))
            continue
        if job and job.paused:
            cue = Cue(draw.choice((5, 30)), "seconds")  # so that it can take over
        pause = draw.choice((1, 1, 2)), draw.choice(("before", "after"))
        job = replace(
            action,
            controller=1,
            machine=draw.randint(1, 3),
            paused=pause if draw.random() < 0.15 else None,
            # Most are to outwait a lease.
            wait_timeout=draw.choice((action.wait_timeout, 120, 120)),
        )
        steps.append(Step(cue, job))
        if draw.random() < 0.25:
            faults = (draw.choice((REFUSED, LOST, SLOW, SLOW_ANSWER)),) * draw.choice((1, 1, 2, 4))
            steps.append(Step(Cue(0, "calls"), Pushes((None,) * draw.randint(0, 3) + faults)))
    return replace(history, steps=tuple(steps), in_git=True)
