# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A fault at a call of a mixed run: it converges, or its report is true, and a rerun converges.

Each class of fault meets each action of each API once. A full sweep puts each kind of fault at each call.
"""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of

PASSING = ("throttled", "busy", "internal_error", "bad_gateway", "lost_reply", "timeout")
TASK_FAULTS = ("failed_task", "stuck_task")
HARD_READINGS = {
    "bmlb": {
        "omitted_on_modify": "reset",
        "visible": "at_once",
        "failed_create": "leftover",
        "backend_writes": "delayed",
        "delete_with_children": "refuse",
        "last_path": "removes_domain",
    },
    "clb": {"omitted_on_modify": "reset", "visible": "at_once"},
    "ucloud_alb": {"omitted_on_modify": "reset", "duplicates": "accept", "new_targets": "join_default"},
}
# One fault of each class: the call is turned away, may have landed, has landed unheard, or its cloud task goes wrong.
CLASSES = [
    ("busy", "plain"),
    ("internal_error", "hard"),
    ("lost_reply", "plain"),
    ("failed_task", "hard"),
    ("stuck_task", "plain"),
]
# The client sorts each of these into one of those classes.
LOOKALIKES = [("throttled", "plain"), ("bad_gateway", "plain"), ("timeout", "plain")]
OTHER_READINGS = [("internal_error", "plain"), ("lost_reply", "hard"), ("failed_task", "plain"), ("stuck_task", "hard")]

pytestmark = pytest.mark.sweep


class MixedRun:
    def __init__(self, cloud, reading):
        self.cloud = cloud
        self.reading = {"task_seconds": 0.1} | reading if reading else {}
        self.live, self.rules = self.rules_before_and_after()
        self.initial = self.reset()
        self.attempt()
        self.calls = list(cloud.sandbox.calls)
        self.final = cloud.snapshot()

    def rules_before_and_after(self):
        cloud = self.cloud
        before = [
            cloud.checked("keep.com", "/", [9]),
            cloud.checked("a.com", "/", [1, cloud.host(2, weight=50)], **cloud.tuned(1)),
            cloud.checked("a.com", "/old", [1]),
            cloud.checked("gone.com", "/", [1]),
        ]
        after = [
            cloud.checked("a.com", "/", [cloud.host(2, weight=20), 3], **cloud.tuned(2)),
            cloud.checked("a.com", "/new", [4]),
            cloud.rule("b.com", "/1"),
            cloud.rule("b.com", "/2"),
            cloud.rule("gone.com", "/", state="absent"),
        ]
        return before, after

    def reset(self):
        self.cloud.seed(self.live, **self.reading)
        return self.cloud.snapshot()

    def places(self, kind):
        """List where to put a fault, with the call there."""
        seen, places = set(), []
        for at, call in enumerate(self.calls, 1):
            is_new = call["action"] not in seen
            seen.add(call["action"])
            if kind in TASK_FAULTS and not call["write"]:
                continue
            # Most kinds are alike to a read, so even a full sweep takes most reads once.
            is_worth_repeating = call["write"] or "Task" in call["action"] or kind == "internal_error"
            if is_new or (sweeps.IS_FULL and is_worth_repeating):
                places.append((at, call))
        return places

    def few_places(self, kind):
        """List the first read and the first write, or in a full sweep all places."""
        places = self.places(kind)
        return places if sweeps.IS_FULL else [places[0], next(place for place in places if place[1]["write"])]

    def attempt(self, **options):
        return self.cloud.attempt(rules=self.rules, purge=True, wait_timeout=30, **options)

    def suffer(self, kind, at, times):
        cloud = self.cloud
        self.reset()
        cloud.sandbox.inject(kind, at=at, times=times)
        result = self.attempt(timeout=0.1 if kind == "timeout" else 60)
        cloud.sandbox.clear_faults()
        cloud.sandbox.settle()
        self.check_report(result, cloud.snapshot())
        rerun = self.attempt()
        assert not rerun.get("failed"), rerun["msg"]
        assert cloud.snapshot() == self.final
        assert not cloud.listener().get("empty_domains")
        return result

    def check_report(self, result, state):
        assert result["changed"] or state == self.initial
        if not result.get("failed"):
            assert state == self.final
            return
        assert result["error"]["name"] and "Traceback" not in result["msg"]
        for change in result.get("changes", ()):
            now, first, last = (one.get(key_of(change)) for one in (state, self.initial, self.final))
            if change["status"] == "done":
                assert now == last
            elif change["status"] != "unknown":
                assert now == first or (change["status"] == "failed" and change["partial"]), change
        assert state[key_of(self.live[0])] == self.initial[key_of(self.live[0])]


@pytest.mark.parametrize(("kind", "reading"), sweeps.cases(CLASSES + LOOKALIKES, OTHER_READINGS))
def test_one_fault(cloud, kind, reading):
    run = MixedRun(cloud, HARD_READINGS[cloud.provider] if reading == "hard" else {})
    assert run.final != run.initial
    for at, call in run.few_places(kind) if (kind, reading) in LOOKALIKES else run.places(kind):
        result = run.suffer(kind, at, times=1)
        # A create that may have landed is the one write that is never sent again.
        never_resent = call["action"] in ("CreateRule", "AddTargets") and cloud.provider == "ucloud_alb"
        if kind in PASSING and not never_resent:
            assert not result.get("failed"), (call["action"], result["msg"])


@pytest.mark.parametrize("kind", ["busy", "internal_error", "lost_reply"])
def test_a_fault_that_stays(provider_cloud, kind):
    run = MixedRun(provider_cloud, {})
    # A lost reply is the hardest to report truly, since its write has landed.
    for at, _call in run.places(kind) if kind == "lost_reply" else run.few_places(kind):
        assert run.suffer(kind, at, times=0)["failed"]


class BatchRun(MixedRun):
    """On CLB, each write to backends is for two rules."""

    def rules_before_and_after(self):
        cloud = self.cloud
        old = [1, cloud.host(2, weight=50)]
        new = [cloud.host(2, weight=20), 3]
        before, after = ([cloud.checked("a.com", path, hosts) for path in ("/", "/b")] for hosts in (old, new))
        return [cloud.checked("keep.com", "/", [9]), *before], after


@pytest.mark.parametrize(
    ("kind", "option", "reading"),
    [
        ("internal_error", "target_batches", "accept"),
        ("lost_reply", "target_batches", "accept"),
        ("stuck_task", "target_batches", "accept"),
        ("lost_reply", "target_batches", "half_reported"),
        ("failed_task", "target_batches", "half_reported"),
        ("busy", "target_batches", "denied"),
    ],
)
def test_one_fault_among_batches(start_cloud, kind, option, reading):
    run = BatchRun(start_cloud("clb"), {option: reading})
    assert len({call["action"] for call in run.calls if call["action"].startswith("Batch")}) == 3
    for at, call in enumerate(run.calls, 1):
        follows_batch = "Task" in call["action"] and run.calls[at - 2]["action"].startswith("Batch")
        if call["write"] or (follows_batch and kind not in TASK_FAULTS):
            result = run.suffer(kind, at, times=1)
            assert kind in TASK_FAULTS or not result.get("failed"), (call["action"], result["msg"])
