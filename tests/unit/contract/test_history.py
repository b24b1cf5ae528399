# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Every run is recorded, and any can be taken back."""

from __future__ import annotations

import json
import subprocess
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator

PASSING = ("id", "health", "targets", "domain_id", "location_id", "rule_id", "target_id", "health_type")


@pytest.fixture
def site(provider_cloud, tmp_path):
    provider_cloud.seed([provider_cloud.checked("a.com", "/", [1, 2])], listener={"name": "web\u3000\u00a0shop"})
    return Operator(provider_cloud, tmp_path / "site")


def records(home):
    return sorted(home.glob(".local/state/l7lb/*/*/*/runs/*"))


def add_paths(site, *paths, hosts=(1, 2), **sections):
    cloud = site.cloud
    site.declare(
        [*(cloud.checked("a.com", path, [3]) for path in paths), cloud.checked("a.com", "/", list(hosts))], **sections
    )


def whole(cloud):
    """All listeners, without ids and health."""

    def plain(value):
        if isinstance(value, dict):
            return {name: plain(one) for name, one in value.items() if name not in PASSING}
        return sorted(map(plain, value), key=str) if isinstance(value, list) else value

    return {one["port"]: plain(one) for one in cloud.sandbox.state()["load_balancers"][0]["listeners"]}


def test_a_run_says_who_changed_what_and_why(site, tmp_path, monkeypatch):
    monkeypatch.setenv("GITLAB_USER_LOGIN", "ops")
    monkeypatch.setenv("CI_COMMIT_SHA", "c0ffee")
    add_paths(site, "/new")
    applied = succeeded(site.apply(reason="the new\npath"))
    drained = succeeded(site.cloud.run("backend", **site.cloud.host(1), state="drained"))
    assert not succeeded(site.apply())["changed"]
    runs = succeeded(site.job("history"))["runs"]
    assert [(run["run_id"], run["job"]) for run in runs] == [(drained["run_id"], "host"), (applied["run_id"], "rules")]
    assert [runs[1][name] for name in ("user", "commit", "reason", "status")] == [
        "ops",
        "c0ffee",
        "the new path",
        "done",
    ]
    assert "1 drained" in site.lines[0] and "1 created" in site.lines[0]
    succeeded(site.job("history", src=None, run=applied["run_id"]))
    assert "commit: c0ffee" in site.lines[0] and f"+  backend: {site.cloud.host(3)['instance_id']}:80" in site.lines[0]
    assert {path.name.partition(".")[2] for path in site.folder.iterdir()} == {"yml", "plan.md", "plan.json"}
    kept = list((tmp_path / ".local/state/l7lb").rglob("*"))
    assert {path.stat().st_mode & 0o077 for path in kept} == {0}
    assert not any("sandbox-secret" in path.read_text() for path in kept if path.is_file())


def test_check_mode_and_jobs_that_read_record_nothing(site, tmp_path):
    add_paths(site, "/new")
    for job in ("plan", "drift", "status", "history"):
        succeeded(site.job(job, check_mode=True))
    succeeded(site.cloud.run("backend", check=True, **site.cloud.host(1), state="drained"))
    assert not (tmp_path / ".local").exists()


def test_a_rollback_goes_back_once_and_an_empty_run_hides_nothing(site):
    cloud, before = site.cloud, site.cloud.snapshot()
    add_paths(site, "/new", hosts=(1, 4))
    succeeded(site.apply())
    add_paths(site, "/new", "/other", hosts=(1, 4))
    assert site.apply(connection=site.variables["connection"] | cloud.keys("-readonly"))["failed"]
    (site.folder / "site.yml").write_text("rules: [")
    assert succeeded(site.rollback())["changed"] and cloud.snapshot() == before
    assert not succeeded(site.rollback())["changed"]


def test_a_rehearsal_is_never_taken_back_in_production(site, start_cloud):
    cloud, before = site.cloud, site.cloud.snapshot()
    add_paths(site, "/new")
    succeeded(site.apply())
    rehearsal = Operator(start_cloud(cloud.api), site.folder)
    assert succeeded(rehearsal.apply())["summary"]["created"] == 2
    succeeded(site.rollback())
    assert cloud.snapshot() == before and len(rehearsal.cloud.live()) >= 2


def test_any_clone_of_a_repository_finds_the_run(site, tmp_path):
    cloud, before = site.cloud, site.cloud.snapshot()
    for clone, url in (("one", "git@git.example:ops/edge.git"), ("two", "https://git.example/ops/edge")):
        subprocess.run(["git", "init", "-q", tmp_path / clone], check=True)
        subprocess.run(["git", "-C", tmp_path / clone, "remote", "add", "origin", url], check=True)
    one, two = (Operator(cloud, tmp_path / clone / "site") for clone in ("one", "two"))
    add_paths(one, "/new")
    succeeded(one.apply())
    assert "has no run" in site.rollback()["msg"]
    assert succeeded(two.rollback())["changed"] and cloud.snapshot() == before


def test_a_run_that_is_finished_by_another_is_taken_back_whole(site):
    cloud = site.cloud
    probe = {} if cloud.provider == "ucloud_alb" else {"health_path": "/"}
    for at in range(2, 12):
        cloud.seed([cloud.checked("a.com", "/", [1, 2]), cloud.checked("b.com", "/", [1], **probe)])
        before = whole(cloud)
        add_paths(site, "/new", hosts=(2, 4), owns=["a.com", "b.com"])
        site.declare([cloud.checked("c.com", "/", [5])], name="a-plain", listener=80)
        cloud.sandbox.inject("throttled", at=at, writes_only=True, times=0)
        first = site.apply(purge=True, wait_timeout=5, allow="gap")
        cloud.sandbox.clear_faults()
        if not first.get("failed"):
            break
        assert succeeded(site.apply(purge=True))["run_id"] == first.get("run_id", first)
        succeeded(site.rollback())
        assert whole(cloud) == before, at
    assert at > 3


def test_a_rollback_deletes_no_more_than_max_purge(site):
    cloud, before = site.cloud, whole(site.cloud)
    rules = [cloud.checked("a.com", f"/{number}", [1]) for number in range(3)]
    site.declare(rules, listener={"port": 8080, "protocol": "http"})
    succeeded(site.apply())
    assert "max_purge" in site.rollback(max_purge=1)["msg"] and cloud.writes == []
    succeeded(site.rollback())
    assert whole(cloud) == before


def test_a_listener_that_others_have_added_to_is_not_deleted(site):
    cloud = site.cloud
    site.declare([cloud.checked("a.com", "/", [1])], listener={"port": 8080, "protocol": "http"})
    succeeded(site.apply())
    cloud.apply(**cloud.checked("b.com", "/", [2]), listener=8080)
    assert "b.com" in site.rollback()["msg"] and cloud.writes == []


def secure(site, **more):
    cloud, old = site.cloud, issue("a.com", starts=-2)
    succeeded(
        cloud.run(
            "listener",
            port=8443,
            name="safe",
            certificates=[old.entry],
            strict=False,
            **more,
        )
    )
    cloud.apply(**cloud.checked("a.com", "/", [1]), listener=8443)


def test_a_deleted_listener_comes_back_with_the_rest_of_its_run(site):
    cloud = site.cloud
    secure(site, **({} if cloud.provider == "ucloud_alb" else {"client_ca": {"cert": authority().leaf}}))
    before = whole(cloud)
    add_paths(site, "/new")
    site.declare([], name="safe", listener={"port": 8443, "state": "absent", "force": True})
    backup = succeeded(site.apply())["results"][0]["backup_file"]
    assert 8443 not in whole(cloud)
    succeeded(site.rollback(strict=False))
    assert whole(cloud) == before
    succeeded(cloud.run("listener", port=8443, state="absent", force=True))
    succeeded(site.apply(src=backup, strict=False, report_file=site.folder / "report.md"))
    assert whole(cloud) == before


def test_a_renewal_and_the_end_of_mutual_tls_are_taken_back(site):
    cloud = site.cloud
    mutual = cloud.provider != "ucloud_alb"
    secure(site, **({"client_ca": {"cert": authority().leaf}} if mutual else {}))
    before = whole(cloud)
    renewal = succeeded(
        cloud.run(
            "listener", port=8443, name="open", certificates=[issue("a.com").entry], client_ca=False if mutual else None
        )
    )
    succeeded(site.rollback(src=None, run=renewal["run_id"], strict=False, report_file=site.folder / "report.md"))
    assert whole(cloud) == before


def test_a_redirect_and_the_listener_that_it_needs_are_taken_back_together(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    site, before = Operator(cloud, tmp_path / "site"), whole(cloud)
    site.declare([{"domain": "a.com", "url": "/", "redirect": {"listener": 8080}}], name="plain", listener=80)
    site.declare([cloud.checked("a.com", "/", [1])], listener={"port": 8080, "protocol": "http"})
    succeeded(site.apply())
    after = whole(cloud)
    back = succeeded(site.rollback())
    assert whole(cloud) == before
    succeeded(site.rollback(run=back["run_id"]))
    assert whole(cloud) == after


def test_a_drain_and_a_restore_are_taken_back(site):
    cloud, serving = site.cloud, whole(site.cloud)
    drain = succeeded(cloud.run("backend", **cloud.host(1), state="drained"))
    drained = whole(cloud)
    restore = succeeded(site.rollback(run=drain["run_id"]))
    assert whole(cloud) == serving != drained
    succeeded(site.rollback(run=restore["run_id"]))
    assert whole(cloud) == drained
    succeeded(cloud.run("backend", **cloud.host(1), state="serving"))
    assert whole(cloud) == serving


def test_a_backup_with_purge_gives_its_state_back(site):
    cloud, before = site.cloud, site.cloud.snapshot()
    site.declare([cloud.checked("a.com", "/", [1, 5]), cloud.checked("b.com", "/", [3])])
    backup = succeeded(site.apply())["backup_file"]
    succeeded(site.apply(src=backup, purge=True, provider=None))
    assert cloud.snapshot() == before


def test_a_damaged_record_stops_only_the_rollback_that_needs_it(site, tmp_path):
    cloud = site.cloud
    add_paths(site, "/new")
    succeeded(site.apply())
    other = Operator(cloud, tmp_path / "other")
    other.declare([cloud.checked("b.com", "/", [3])])
    theirs = Path(succeeded(other.apply())["undo_file"])
    for damage in ("", "{", json.dumps(json.loads(theirs.read_text()) | {"rules": 3})):
        theirs.write_text(damage)
        assert theirs.name in other.rollback()["msg"]
        assert len(succeeded(site.job("history"))["runs"]) == 1 and theirs.name in site.lines[0]
    succeeded(site.rollback())
    assert {key[0] for key, rule in cloud.live().items() if weights(rule)} - {"_"} == {"a.com", "b.com"}
    assert len(records(tmp_path)) == 3


def test_a_setting_that_someone_changed_between_two_tries_goes_back_to_theirs(site):
    cloud = site.cloud
    cloud.edit([cloud.checked("a.com", "/", [1, 2], **cloud.tuned(1))])
    site.declare([cloud.checked("a.com", "/", [1, 2], **cloud.tuned(2))])
    site.declare([cloud.checked("b.com", "/", [3])], name="then-plain", listener=80)
    cloud.sandbox.inject("throttled", at=2, writes_only=True, times=0)
    assert site.apply(wait_timeout=5)["failed"]
    cloud.sandbox.clear_faults()
    cloud.apply(**cloud.rule("a.com", "/", **cloud.tuned(3)))
    [theirs] = [rule for key, rule in cloud.snapshot().items() if key[0] == "a.com"]
    succeeded(site.apply())
    succeeded(site.rollback())
    assert theirs in cloud.snapshot().values()
