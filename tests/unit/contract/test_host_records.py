# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A host task is reviewed, logged and backed up as a rules task is, on every listener that it changes."""

from __future__ import annotations

import json
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded


@pytest.fixture
def act(cloud):
    """Host 1 is on both listeners, and host 3 on the second only."""
    cloud.seed([cloud.checked("a.com", "/", [1, 2])], others=[cloud.checked("b.com", "/", [1, 3])])

    def run(state, host=1, **options):
        return cloud.run("backend", state=state, instance_id=cloud.host(host)["instance_id"], **options)

    return run


@pytest.mark.parametrize("state", ["drained", "absent"])
def test_the_log_counts_the_writes_of_both_listeners_as_one_run(cloud, act, tmp_path, state):
    result = succeeded(act(state, log_file=tmp_path / "log"))
    lines, total = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()], len(cloud.writes)
    assert [line["action"] for line in lines] == cloud.writes
    assert [(line["n"], line["of"]) for line in lines] == [(n + 1, total) for n in range(total)]
    assert {line["plan_id"] for line in lines} == {result["plan_id"]}
    listeners = {line["listener"] for line in lines}
    assert len(listeners) == 2 and listeners == {change["listener_id"] for change in result["changes"]}


def test_each_listener_gets_a_backup_that_restores_it(cloud, act, tmp_path):
    before = [cloud.snapshot(port) for port in (443, 80)]
    result = succeeded(act("absent", backup_file=tmp_path / "b.json"))
    assert result["backup_files"] == [str(tmp_path / "b.json"), str(tmp_path / "b.1.json")]
    assert result["backup_file"] == result["backup_files"][0]
    for path in result["backup_files"]:
        assert cloud.apply(src=path, listener=json.loads(Path(path).read_text())["origin"]["listener"])["changed"]
    assert [cloud.snapshot(port) for port in (443, 80)] == before


def test_only_what_is_written_leaves_a_record(act, tmp_path):
    folder = tmp_path / "records"
    folder.mkdir()
    records = {"backup_file": folder / "b.json", "log_file": folder / "log"}
    for result in (act("drained", check=True, **records), act("absent", host=8, **records)):
        assert not {"backup_file", "backup_files"} & succeeded(result).keys()
    assert list(folder.iterdir()) == []
    [path] = succeeded(act("drained", host=3, **records))["backup_files"]
    assert "b.com" in Path(path).read_text()


@pytest.mark.parametrize("option", ["backup_file", "log_file"])
def test_a_record_that_cannot_be_written_stops_a_drain_first(cloud, act, tmp_path, option):
    result = act("drained", **{option: tmp_path / "no/such/file"})
    assert (result["failed"], result["changed"], cloud.writes) == (True, False, [])
    assert option in result["msg"] and "cannot be written" in result["msg"]


def test_only_the_reviewed_plan_is_applied(cloud, act):
    reviewed = succeeded(act("drained", check=True))["plan_id"]
    cloud.edit([cloud.checked("a.com", "/", [1, 2, 4])])
    refused = act("drained", expect_plan=reviewed)
    assert (refused["failed"], refused["changed"], cloud.writes) == (True, False, [])
    assert reviewed in refused["msg"] and refused["plan_id"] in refused["msg"]
    result = succeeded(act("drained", expect_plan=refused["plan_id"]))
    assert (result["changed"], result["plan_id"]) == (True, refused["plan_id"])
    assert not succeeded(act("drained", expect_plan=refused["plan_id"]))["changed"]
