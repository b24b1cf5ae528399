# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""With a store in git, machines that share nothing else keep each other's holds, history and lock."""

from __future__ import annotations

import hashlib
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.session import Session
from ansible_collections.l7lb.cloud.plugins.module_utils._store.choice import Store
from ansible_collections.l7lb.cloud.plugins.module_utils._store.git import repository
from ansible_collections.l7lb.cloud.plugins.module_utils._store.store import StoreKey
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.machines import Team, git
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator


@pytest.fixture
def team(tmp_path):
    return Team(tmp_path)


@pytest.fixture
def clb(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([rule(cloud)])
    return cloud


def rule(cloud, path="/", **more):
    return cloud.checked("a.com", path, [cloud.host(number, weight=10 * number) for number in (1, 2, 3)], **more)


def live(cloud):
    return list(weights(cloud.live()["a.com", "/"]).values())


def act(cloud, state, number=1, **options):
    return cloud.run("backend", **cloud.host(number), state=state, **options)


def commit_site(team, cloud, rules):
    """Commit a site that keeps its store in origin, and return a function that clones it as a runner does."""
    author = team.folder / "author"
    if not author.exists():
        git("clone", "-q", team.remote, author)
    Operator(cloud, author / "site").declare(rules, store="origin")
    git("-C", author, "add", ".")
    git("-C", author, "commit", "-qm", "Change the site")
    git("-C", author, "push", "-q", "origin", "HEAD:main")

    def clone(home):
        git("clone", "-q", "--depth=1", f"file://{team.remote}", home / "work")
        git("-C", home / "work", "checkout", "-q", "--detach")
        return Operator(cloud, home / "work/site", report_file=home / "report.md")

    return clone


def test_a_laptops_drain_outlives_a_fresh_runners_apply_and_a_fresh_clone_rolls_back(team, clb):
    clone = commit_site(team, clb, [rule(clb, "/new"), rule(clb)])
    with team.on("laptop") as home:
        succeeded(clone(home).job("status"))
        succeeded(act(clb, "drained", reason="disk"))
    with team.on("runner") as home:
        site = clone(home)
        before = {
            path: hashlib.sha256(path.read_bytes()).digest() for path in (home / "work").rglob("*") if path.is_file()
        }
        assert succeeded(site.apply())["holds"][0]["reason"] == "disk"
        assert {
            path: hashlib.sha256(path.read_bytes()).digest() for path in (home / "work").rglob("*") if path.is_file()
        } == before
    assert live(clb) == [0, 20, 30] and len(clb.live()) == 2
    with team.on("another") as home:
        site = clone(home)
        assert [run["job"] for run in succeeded(site.job("history"))["runs"]] == ["rules", "host"]
        succeeded(site.rollback())
    with team.on("laptop"):
        succeeded(act(clb, "serving"))
    assert live(clb) == [10, 20, 30] and len(clb.live()) == 1
    assert all("[skip ci]" in line for line in git("-C", team.remote, "log", "--format=%s", "l7lb-store").splitlines())


def test_reading_takes_one_round_trip_and_a_drain_four(team, clb, monkeypatch):
    trips, run = [], repository._run
    monkeypatch.setattr(
        repository, "_run", lambda words, *more: trips.extend({"fetch", "push"} & set(words)) or run(words, *more)
    )
    succeeded(act(clb, "drained", store=team.url))
    assert trips == ["fetch", "push", "push", "push"]
    for options in ({"check": True}, {}):
        trips.clear()
        clb.quiet(**rule(clb), **options)
        assert trips == ["fetch"]


def test_a_folder_store_moves_into_git(team, clb):
    with team.on("laptop"):
        drain = succeeded(act(clb, "drained"))
        clb.quiet(**rule(clb), store=team.url)
    with team.on("runner") as home:
        site = Operator(clb, home / "site", src=None, report_file=home / "report.md")
        site.variables["connection"]["store"] = team.url
        succeeded(site.rollback(run=drain["run_id"]))
    assert live(clb) == [10, 20, 30]


def test_while_the_remote_is_down_local_goes_on_and_is_pushed_later(team, clb):
    with team.on("laptop"):
        succeeded(act(clb, "drained", store=team.url))
        team.remote.rename(team.folder / "away")
        assert "store: local" in act(clb, "drained", 2)["msg"] and clb.writes == []
        succeeded(act(clb, "serving", store="local"))
        succeeded(act(clb, "drained", 2, store="local"))
        (team.folder / "away").rename(team.remote)
    with team.on("runner"):
        succeeded(act(clb, "drained", 3, store=team.url))
    with team.on("laptop"):
        clb.quiet(**rule(clb))
    with team.on("fresh"):
        assert len(clb.quiet(**rule(clb), store=team.url)["holds"]) == 2
        for number in (2, 3):
            succeeded(act(clb, "serving", number))
    assert live(clb) == [10, 20, 30]


@pytest.mark.parametrize("at", [1, 2, 3])
@pytest.mark.parametrize("fault", ["refused once", "refused", "lost"])
def test_a_push_that_is_refused_or_lost_loses_no_record(team, clb, monkeypatch, fault, at):
    pushes, run = [], repository._run

    def faulty(words, *more):
        pushes.extend({"push"} & set(words))
        if "push" not in words or not (len(pushes) == at or (fault == "refused" and len(pushes) > at)):
            return run(words, *more)
        if fault == "lost":
            run(words, *more)
        return subprocess.CompletedProcess(words, 1, b"", b"the remote end hung up")

    with team.on("laptop"), monkeypatch.context() as patch:
        patch.setattr(repository, "_run", faulty)
        result = act(clb, "drained", store=team.url)
    is_refused = fault == "refused" and at < 3
    assert bool(result.get("failed")) == is_refused and live(clb)[0] == (10 if is_refused else 0)
    assert ("hung up" in result.get("msg", "") + notes(result)) == (fault == "refused")
    with team.on("runner"):
        succeeded(act(clb, "serving", store=team.url))
    assert live(clb) == [10, 20, 30] and (is_refused or result["run_id"] in team.log())


def test_a_remote_that_hangs_is_given_up(team, clb, monkeypatch):
    monkeypatch.setattr(repository, "SECONDS_PER_CALL", 0.5)
    team.hook("pre-receive", "sleep 20")
    assert "no answer" in act(clb, "drained", store=team.url)["msg"] and clb.writes == []


class Killed(BaseException):
    pass


def test_a_killed_holder_blocks_others_for_less_than_two_minutes(team, clb, monkeypatch):
    def killed(*_arguments):
        raise Killed

    with team.on("laptop"), monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Session, "send", killed)
        act(clb, "drained", store=team.url)
    with team.on("runner"):
        assert act(clb, "drained", 2, store=team.url, wait_timeout=20)["error"]["name"] == "Locked"
        start = clb.clock.now()
        succeeded(act(clb, "drained", 2))
    assert 60 < clb.clock.now() - start < 120


def test_a_long_run_keeps_its_lease_and_a_paused_one_sends_no_further_write(team, clb, monkeypatch):
    clb.seed([rule(clb)], task_seconds=100)
    rules = [rule(clb, f"/{number}") for number in range(3)]
    with team.on("laptop"):
        clb.apply(rules=rules[:1], store=team.url)
    assert team.log().count("Keep the lock") > 10
    clb.seed([rule(clb)])
    send, sent = Session.send, []

    def pausing(session, write, listener):
        sent.append(write)
        if len(sent) == 2:
            with team.on("runner"):
                other = Operator(clb, team.folder / "runner/site")
                other.variables["connection"]["store"] = team.url
                other.declare([rule(clb, session_expire=60)])
                succeeded(other.apply())
            clb.sandbox.calls.clear()
        return send(session, write, listener)

    with team.on("laptop"):
        monkeypatch.setattr(Session, "send", pausing)
        result = clb.attempt(rules=rules)
    assert (result["error"]["name"], clb.writes) == ("LockLost", [])
    assert '"status": "failed"' in team.log()


def test_eight_machines_that_drain_at_once_keep_min_serving(team, start_cloud):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.seed([cloud.checked("a.com", "/", list(range(1, 9)))], task_seconds=0.1)

    def drain(number):
        options = cloud.connection | cloud.host(number) | {"state": "drained", "min_serving": 3, "store": team.url}
        command = ("ansible", "localhost", "-m", "l7lb.cloud.bmlb_backend", "-a", json.dumps(options))
        return run_ansible(*command, **team.environment(f"machine-{number}"))

    with ThreadPoolExecutor(8) as threads:
        outcomes = list(threads.map(drain, range(1, 9)))
    assert sorted(code for code, _output in outcomes) == [0] * 5 + [2] * 3, outcomes
    assert all("min_serving" in output for code, output in outcomes if code)
    # The service turns away a write while another's task runs, and a run that slipped through would bind again.
    assert [call["outcome"] for call in cloud.sandbox.calls if call["write"]] == ["ok"] * 5


def test_a_secret_reaches_git_only_as_a_digest(team, start_cloud):
    cloud = start_cloud("ucloud_alb")

    def with_token(value):
        return [rule(cloud, insert_headers=[{"name": "X-Token", "value": value}]) | {"backends": [cloud.host(1)]}]

    cloud.seed(with_token("first-hush"))
    before, clone = cloud.snapshot(), commit_site(team, cloud, with_token("second-hush"))
    with team.on("runner") as home:
        succeeded(clone(home).apply())
    with team.on("fresh") as home:
        site = clone(home)
        assert "only as a digest" in site.rollback()["msg"] and cloud.writes == []
        site.declare(with_token("first-hush"), store="origin")
        succeeded(site.rollback())
    assert cloud.snapshot() == before and "hush" not in team.log()


@pytest.mark.parametrize(
    "store",
    [
        "git+ext::sh -c id",
        "git+http://ops:hush@git.example/x",
        "git+file://ops:hush@/nowhere",
        "git+file://ops:a/hush@/nowhere",
    ],
)
def test_a_url_is_data_and_its_password_is_never_shown(team, clb, store, tmp_path):
    result = clb.refused(**rule(clb, "/new"), store=store)
    assert result["msg"].startswith("store: ") and "hush" not in json.dumps(result)
    assert not any(b"hush" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_the_branch_is_data_too(team, clb):
    with team.on("laptop"):
        succeeded(act(clb, "drained", store=team.url))
    [folder] = {
        name.rpartition("/")[0]
        for name in git("-C", team.remote, "ls-tree", "-r", "--name-only", "l7lb-store").split()
        if "lease" in name
    }
    files = {
        "git.json": ("100644", '{"version": 1, "url": "elsewhere"}'),
        "holds.json": ("120000", "/etc/hostname"),
        "lease.json": ("100644", "["),
    }
    lines = "".join(
        f"M {mode} inline {folder}/{name}\ndata {len(text)}\n{text}\n" for name, (mode, text) in files.items()
    )
    head = "commit refs/heads/l7lb-store\ncommitter x <> 0 +0000\ndata 0\nfrom refs/heads/l7lb-store^0\n"
    git("-C", team.remote, "fast-import", "--quiet", text=head + lines)
    with team.on("runner") as home:
        succeeded(act(clb, "serving", store=team.url))
    assert not any(path.is_symlink() or "elsewhere" in path.read_text() for path in home.rglob("*.json"))


@pytest.mark.parametrize("is_deleted", [True, False], ids=["deleted", "set back"])
def test_a_branch_that_loses_commits_takes_no_hold_from_a_machine(team, clb, is_deleted):
    with team.on("laptop"):
        succeeded(act(clb, "drained", store=team.url))
    ref = "refs/heads/l7lb-store"
    git("-C", team.remote, "update-ref", *(("-d", ref) if is_deleted else (ref, f"{ref}~2")))
    if is_deleted:
        with team.on("runner"):
            succeeded(act(clb, "drained", 2, store=team.url))
    with team.on("laptop"):
        succeeded(act(clb, "serving"))
    assert live(clb)[0] == 10


def opened(team):
    store = Store(team.url).of(StoreKey("service", "region", "clb", "lb-1"))
    store.refresh()
    return store


def share(store, *holds):
    store.write("holds.json", json.dumps({"version": 1, "holds": holds}))
    store.publish()


def test_a_run_with_an_old_view_does_not_put_its_machines_folder_back(team):
    share(opened(team), "first")
    old, new = opened(team), opened(team)
    share(new, "first", "second")
    old.refresh(with_history=True)
    assert new.read("holds.json", 1)["holds"] == ["first", "second"]


def test_removing_a_file_keeps_what_another_machine_has_added_to_it(team):
    with team.on("laptop"):
        share(store := opened(team), "first")
        store.remove("holds.json")
    with team.on("runner"):
        share(opened(team), "first", "second")
    with team.on("laptop"):
        assert opened(team).read("holds.json", 1)["holds"] == ["second"]
