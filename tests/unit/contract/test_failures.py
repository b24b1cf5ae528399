# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The truth after a failure, and the records that a run leaves."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, statuses

RESTORE = {"purge": True, "purge_scope": "listener", "max_purge": 100}


def log_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_when_the_third_of_five_writes_fails_the_report_says_so_and_the_backup_restores(cloud, tmp_path):
    cloud.seed([cloud.rule("a.com", f"/{n}", **cloud.tuned(0)) for n in range(5)])
    before = cloud.snapshot()
    cloud.sandbox.inject("throttled", at=3, writes_only=True, times=0)
    rules = [cloud.rule("a.com", f"/{n}", **cloud.tuned(1)) for n in range(5)]
    result = cloud.attempt(rules=rules, batch_size=1, backup_file=tmp_path / "b.json", log_file=tmp_path / "log")

    assert (result["failed"], result["changed"], result["summary"]["updated"]) == (True, True, 2)
    assert statuses(result) == ["done", "done", "failed", "pending", "pending"]
    assert "2 done, 1 failed, 2 pending" in result["msg"] and rules[2]["url"] in result["msg"]
    lines = log_lines(tmp_path / "log")
    assert [(one["n"], one["of"], one["outcome"]) for one in lines] == [
        (1, 5, "done"),
        (2, 5, "done"),
        (3, 5, "failed"),
    ]
    assert [key_of(line["rules"][0]) for line in lines] == list(map(key_of, rules[:3]))
    cloud.sandbox.clear_faults()
    cloud.apply(src=result["backup_file"], **RESTORE)
    assert cloud.snapshot() == before


def test_the_backup_undoes_a_mistaken_apply(cloud, tmp_path):
    live = [cloud.checked("a.com", "/", [cloud.host(1, weight=7), 2], **cloud.tuned(1)), cloud.rule("b.com", "/x", [3])]
    cloud.seed([*live, cloud.rule("c.com", "/", [])])
    before = cloud.info()["config"]
    mistake = [
        cloud.rule("a.com", "/", [4], **cloud.tuned(2)),
        cloud.checked("c.com", "/", [5]),
        cloud.rule("d.com", "/"),
    ]
    backup = cloud.apply(rules=mistake, **RESTORE, backup_file=tmp_path / "b.json")["backup_file"]
    assert cloud.info()["config"] != before
    cloud.apply(src=backup, **RESTORE, min_serving=0)
    assert cloud.info()["config"] == before


def test_a_backup_is_written_only_before_a_write_and_never_over_another(cloud, tmp_path):
    folder = tmp_path / "backups"
    folder.mkdir()
    records = {"backup_file": folder / "shop.json", "log_file": folder / "log"}
    assert "backup_file" not in cloud.apply(rules=[cloud.rule("a.com", "/0")], **records, check=True)
    cloud.quiet(rules=[], **records)
    assert list(folder.iterdir()) == []
    names = [cloud.apply(rules=[cloud.rule("a.com", f"/{n}")], **records)["backup_file"] for n in range(3)]
    assert names == [str(folder / name) for name in ("shop.json", "shop.1.json", "shop.2.json")]
    saved = [json.loads((folder / name).read_text()) for name in names]
    assert [(one["version"], len(one["rules"]) - len(saved[0]["rules"])) for one in saved] == [(2, 0), (2, 1), (2, 2)]
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize("option", ["backup_file", "log_file"])
def test_a_record_that_cannot_be_written_stops_the_run_first(cloud, tmp_path, option):
    for path in (tmp_path / "no/such/file", tmp_path):
        assert option in cloud.refused(rules=[cloud.rule("a.com", "/")], **{option: path})["msg"]


def test_the_log_counts_every_write_and_is_flushed_as_it_goes(cloud, tmp_path):
    log = tmp_path / "log"
    cloud.seed([cloud.checked("a.com", "/", [1]), cloud.rule("b.com", "/", [1])])
    seen = []
    cloud.sandbox.on_call = lambda call: seen.append(len(log_lines(log))) if call["write"] else None
    rules = [cloud.rule("a.com", "/", [2]), cloud.rule("a.com", "/n", [3]), cloud.rule("b.com", "/", state="absent")]
    result = cloud.apply(rules=rules, log_file=log)
    lines, total = log_lines(log), len(cloud.writes)
    assert seen == list(range(total))
    assert [(line["n"], line["of"], line["action"]) for line in lines] == [
        (n, total, action) for n, action in enumerate(cloud.writes, 1)
    ]
    assert {(line["version"], line["plan_id"]) for line in lines} == {(1, result["plan_id"])}
    assert "sandbox-" not in log.read_text()


def test_a_lost_reply_gives_no_duplicate(cloud):
    cloud.seed(task_seconds=3)
    cloud.sandbox.inject("lost_reply", writes_only=True)
    assert statuses(cloud.apply(rules=[cloud.rule("a.com", "/")])) == ["done"]
    assert len(cloud.writes) == 1


def test_a_read_that_keeps_failing_is_an_error(cloud):
    cloud.seed([cloud.rule("a.com", "/")])
    cloud.info()
    for action in {call["action"] for call in cloud.sandbox.calls}:
        cloud.sandbox.inject("internal_error", action=action, times=0)
        assert action in cloud.refused(rules=[cloud.rule("a.com", "/")])["msg"]
        assert "rules" not in cloud.run("forward_rule_info", listener=443)
        cloud.sandbox.clear_faults()


def test_a_read_only_key_plans_and_changes_nothing(cloud):
    result = cloud.attempt(rules=[cloud.rule("a.com", "/")], **cloud.keys("-readonly"))
    assert (result["failed"], result["changed"], statuses(result), len(cloud.writes)) == (True, False, ["failed"], 1)
