# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
""" "ok" stays true: a run waits for what an earlier one has left in flight."""

from __future__ import annotations

import os

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, around_write, in_rotation, kill, killed


@pytest.fixture(params=["bmlb2", "bmlb3", "clb"])
def slow(request, start_cloud):
    """A service whose cloud tasks take 40 s."""
    cloud = start_cloud(request.param)
    options = {"backend_writes": "task"} if request.param == "bmlb2" else {}
    cloud.seed(
        [cloud.checked("a.com", path, [cloud.host(1, weight=30), 2]) for path in ("/", "/b")],
        task_seconds=40,
        **options,
    )
    return cloud


def leave_in_flight(cloud, monkeypatch, how, run):
    if how == "timeout":
        assert run(wait_timeout=5)["error"]["name"] == "TaskTimeout"
    else:
        around_write(monkeypatch, 1, after=kill)
        killed(run)


@pytest.mark.parametrize("how", ["timeout", "kill"])
def test_a_restore_waits_for_the_drain_and_then_restores(slow, monkeypatch, tmp_path, how):
    file = {"weights_file": tmp_path / "weights.json"}
    leave_in_flight(slow, monkeypatch, how, lambda **more: act(slow, "drained", 1, **file, **more))
    assert succeeded(act(slow, "serving", 1, **file))["changed"]
    slow.sandbox.settle()
    assert in_rotation(slow)[1] == 30


@pytest.mark.parametrize("how", ["timeout", "kill"])
def test_a_backup_waits_for_the_delete_also_in_check_mode_and_then_recreates(slow, monkeypatch, tmp_path, how):
    before, backup = in_rotation(slow, "/b"), tmp_path / "backup.json"
    delete = {"domain": "a.com", "url": "/b", "state": "absent", "backup_file": backup}
    leave_in_flight(slow, monkeypatch, how, lambda **more: slow.attempt(**delete, **more))
    for check in (True, False):
        assert slow.apply(src=backup, check=check)["summary"]["created"] == 1
    slow.sandbox.settle()
    assert in_rotation(slow, "/b") == before


def test_a_cloud_task_that_still_runs_fails_the_next_run_until_its_note_is_old(slow):
    slow.sandbox.inject("stuck_task", writes_only=True)
    act(slow, "drained", 1, wait_timeout=5)
    assert slow.refused(rules=[], wait_timeout=5)["error"]["name"] == "StillChanging"
    slow.clock.sleep(3600)
    slow.quiet(rules=[], wait_timeout=5)


def test_a_task_that_the_service_has_forgotten_blocks_nothing(slow):
    act(slow, "drained", 1, wait_timeout=5)
    slow.sandbox.settle()
    slow.sandbox.forget_tasks()
    slow.quiet(rules=[])
    assert slow.clock.time < 10


def test_a_write_that_never_left_holds_up_one_run_for_a_minute(cloud, monkeypatch):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    around_write(monkeypatch, 1, before=kill)
    killed(lambda: act(cloud, "drained", 1))
    assert "will still take effect" in notes(cloud.quiet(rules=[], wait_timeout=5))
    for _run in range(2):
        assert notes(cloud.quiet(rules=[])) == "" and cloud.clock.time == pytest.approx(60)


@pytest.mark.parametrize("damage", [b"", b"\xff{", b"[]", b'{"time": "x"}', b'{"time": 0, "keys": 5}'])
def test_a_damaged_note_blocks_nothing(slow, damage):
    act(slow, "drained", 1, wait_timeout=5)
    [note] = [entry.path for entry in os.scandir(os.environ["L7LB_LOCK_DIR"]) if entry.name.endswith(".write")]
    with open(note, "wb") as file:
        file.write(damage)
    slow.quiet(rules=[], wait_timeout=1)


def test_a_link_in_place_of_a_note_is_not_followed(slow, tmp_path):
    act(slow, "drained", 1)
    [note] = [entry.path for entry in os.scandir(os.environ["L7LB_LOCK_DIR"]) if entry.name.endswith(".write")]
    (tmp_path / "precious").write_text("kept")
    os.remove(note)
    os.symlink(tmp_path / "precious", note)
    result = slow.refused(domain="a.com", url="/", session_expire=60)
    assert "L7LB_LOCK_DIR" in result["msg"] and (tmp_path / "precious").read_text() == "kept"


def test_the_note_does_not_depend_on_tmpdir_and_belongs_to_its_endpoint(slow, start_cloud, monkeypatch, tmp_path):
    act(slow, "drained", 1, wait_timeout=5)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert slow.refused(rules=[], wait_timeout=5)["error"]["name"] == "StillChanging"
    elsewhere = start_cloud(slow.api)
    elsewhere.quiet(rules=[])
    assert not any("Task" in call["action"] for call in elsewhere.sandbox.calls)
