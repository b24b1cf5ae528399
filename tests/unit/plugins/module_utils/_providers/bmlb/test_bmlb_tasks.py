# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The service's tasks, and reads that disagree with what was written."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

ROOT = {"domain": "a.com", "url": "/"}


@pytest.mark.parametrize(
    ("fault", "name", "status", "changed"),
    [("failed_task", "TaskFailed", "failed", False), ("stuck_task", "TaskTimeout", "unknown", True)],
)
def test_a_task_that_fails_or_never_ends_is_named_with_its_rule(bmlb, fault, name, status, changed):
    bmlb.sandbox.inject(fault, writes_only=True)
    result = bmlb.attempt(**ROOT, wait_timeout=20)
    assert (result["error"]["name"], statuses(result), result["changed"]) == (name, [status], changed)
    assert result["msg"].startswith("a.com /: ") and "task 7001" in result["msg"]
    assert bmlb.clock.time <= 20


def test_a_write_that_did_not_appear_is_sent_again_but_not_for_ever(bmlb):
    bmlb.sandbox.inject("bad_gateway", writes_only=True, times=0)
    result = bmlb.attempt(**ROOT)
    assert (statuses(result), result["changed"], len(bmlb.writes)) == (["unknown"], True, 3)


def test_a_duplicate_after_a_slow_lost_write_means_read_again(bmlb):
    bmlb.seed(task_seconds=40)
    bmlb.sandbox.inject("lost_reply", writes_only=True)
    assert statuses(bmlb.apply(**ROOT)) == ["done"]
    assert len(bmlb.writes) > 1 and list(bmlb.live()) == [("a.com", "/")]


def test_recovery_never_goes_beyond_the_plan(bmlb):
    bmlb.seed([ROOT])

    def someone_adds_a_rule(call):
        if call["outcome"] == "internal_error":
            bmlb.edit([ROOT, bmlb.rule("a.com", "/theirs")])

    bmlb.sandbox.on_call = someone_adds_a_rule
    bmlb.sandbox.inject("internal_error", writes_only=True)
    bmlb.apply(rules=[bmlb.rule("a.com", "/ours")], purge=True)
    assert set(bmlb.live()) == {("a.com", "/theirs"), ("a.com", "/ours")}


@pytest.mark.parametrize(
    ("rules", "then", "name"),
    [
        ([ROOT | {"session_expire": 60}], [], "RuleMissing"),
        ([ROOT | {"state": "absent"}], [ROOT], "ReadBackDiffers"),
        ([{"domain": "a.com", "url": "/new"}], [ROOT], "NoEffect"),
    ],
)
def test_a_missing_or_surplus_rule_at_the_end_is_a_failure(bmlb, rules, then, name):
    bmlb.seed([ROOT])
    bmlb.sandbox.on_call = lambda call: bmlb.edit(then) if "TaskResult" in call["action"] else None
    result = bmlb.attempt(rules=rules)
    assert (result["error"]["name"], statuses(result)) == (name, ["failed"])


def test_a_setting_that_reads_back_differently_is_a_warning(bmlb):
    bmlb.seed([ROOT, bmlb.rule("a.com", "/b")])
    tamper(bmlb, "Rules", lambda body: json.loads(json.dumps(body).replace('Expire": 61', 'Expire": 60')))
    result = bmlb.apply(rules=[ROOT, bmlb.rule("a.com", "/b")], session_expire=61)
    assert "session_expire: a.com / was written with 61, but reads back as 60" in notes(result)
    assert len(bmlb.writes) <= 3


def test_a_field_that_can_be_read_but_not_written_does_not_block_updates(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([ROOT])
    tamper(cloud, "L7Rules", lambda body: json.loads(json.dumps(body).replace('"Url"', '"Hits": 5, "Url"')))
    cloud.apply(**ROOT, session_expire=60)
    assert cloud.live()["a.com", "/"]["session_expire"] == 60


def test_reads_that_disagree_are_an_error_and_never_a_rule_without_backends(bmlb):
    bmlb.seed([bmlb.rule("a.com", "/", [1])])
    tamper(bmlb, "ListenerInfo", lambda body: json.loads(json.dumps(body).replace('"loc-', '"other-')))
    assert "backends are not known" in bmlb.refused(**ROOT)["msg"]


def test_polling_is_prompt_and_within_the_rate_limit(bmlb):
    bmlb.seed(task_seconds=2, rate_limit=100)
    bmlb.apply(rules=[bmlb.rule("a.com", f"/{n}") for n in range(60)], batch_size=1)
    assert {call["outcome"] for call in bmlb.sandbox.calls} == {"ok"}
    assert bmlb.clock.time <= 1.3 * 2 * 60  # on the virtual clock
