# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""An undo file takes back one run, however far it came, and nothing else."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import (
    NOT_PERMITTED,
    CloudError,
    ErrorKind,
    Explanation,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._store.locks import Lock
from ansible_collections.l7lb.cloud.tests.unit.contract.test_fault_sweep import MixedRun
from ansible_collections.l7lb.cloud.tests.unit.contract.test_shift import STOPPING_FAULTS
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, around_write, in_rotation, kill, killed


@pytest.fixture
def undo(tmp_path):
    return tmp_path / "run.json"


def first(cloud):
    return [
        cloud.checked("keep.com", "/", [9]),
        cloud.checked("a.com", "/", [1, cloud.host(2, weight=50)], **cloud.tuned(1)),
        cloud.checked("gone.com", "/", [1]),
    ]


def release(cloud):
    return [
        cloud.checked("a.com", "/", [cloud.host(2, weight=20), 3], **cloud.tuned(2)),
        cloud.checked("a.com", "/new", [4], **cloud.tuned(3)),
        cloud.rule("gone.com", "/", state="absent"),
    ]


def start(cloud):
    cloud.seed()
    cloud.apply(rules=first(cloud))
    return cloud.snapshot()


@pytest.mark.slow
def test_it_takes_back_a_run_that_ends_or_is_killed_at_any_write(cloud, tmp_path, undo, monkeypatch):
    before = start(cloud)
    assert "undo_file" not in cloud.apply(rules=release(cloud), undo_file=undo, check=True) and not undo.exists()
    assert cloud.apply(rules=release(cloud), undo_file=undo)["undo_file"] == str(undo)
    writes = len(cloud.writes)
    assert cloud.apply(src=undo)["changed"] and cloud.snapshot() == before
    cloud.quiet(src=undo)
    for number in range(1, writes + 1):
        before, file = start(cloud), tmp_path / f"{number}.json"
        with monkeypatch.context() as patch:
            around_write(patch, number, after=kill)
            killed(lambda file=file: cloud.attempt(rules=release(cloud), undo_file=file))
        cloud.apply(src=file)
        assert cloud.snapshot() == before, f"killed at write {number}"
        cloud.quiet(src=file)


class RollbackRun(MixedRun):
    """The way back from a release."""

    def __init__(self, cloud, undo):
        self.undo, self.before_release = undo, start(cloud)
        cloud.apply(rules=release(cloud), undo_file=undo)
        self.released = cloud.sandbox.state()
        super().__init__(cloud, {})

    def rules_before_and_after(self):
        return first(self.cloud), release(self.cloud)

    def reset(self):
        self.cloud.sandbox.reset(self.released)
        return self.cloud.snapshot()

    def attempt(self, **options):
        return self.cloud.attempt(src=self.undo, wait_timeout=30, **options)


@pytest.mark.parametrize(("api", "kind"), STOPPING_FAULTS)
def test_a_fault_at_any_write_is_reported_truly_and_a_rerun_needs_no_force(start_cloud, api, kind, undo):
    run = RollbackRun(start_cloud(api), undo)
    assert run.initial != run.final == run.before_release
    for at, call in enumerate(run.calls, 1):
        if call["write"]:
            assert run.suffer(kind, at, times=0)["failed"], call["action"]


def test_what_a_failed_run_never_touched_is_not_taken_from_whoever_does_it_later(cloud, undo, monkeypatch):
    def deny():
        raise CloudError("DescribeCertificate", Explanation(ErrorKind.DENIED, NOT_PERMITTED))

    start(cloud)
    task = {"rules": [cloud.rule("a.com", "/", **cloud.tuned(2))]}
    with monkeypatch.context() as patch:
        around_write(patch, 1, before=deny)
        assert cloud.attempt(**task, undo_file=undo)["undo_file"] == str(undo)
    assert cloud.apply(**task)["changed"]
    cloud.quiet(src=undo)


def test_later_changes_stay_even_in_the_same_rule(cloud, undo):
    start(cloud)
    cloud.apply(rules=[cloud.rule("a.com", "/", [cloud.host(2, weight=20), 3])], undo_file=undo)
    theirs = [
        cloud.rule("a.com", "/", [2, 3, cloud.host(5, weight=7)], **cloud.tuned(5)),
        cloud.rule("a.com", "/x", [6]),
    ]
    cloud.apply(rules=theirs)
    cloud.apply(src=undo, purge=True, purge_scope="listener", keep_weights=True)
    assert in_rotation(cloud).keys() == {1, 2, 5} and (in_rotation(cloud)[2], in_rotation(cloud)[5]) == (50, 7)
    cloud.quiet(rules=[cloud.rule("a.com", "/", **cloud.tuned(5)), theirs[1], first(cloud)[0]])


def test_a_field_that_has_changed_since_is_refused_by_name_unless_forced(cloud, undo):
    before = start(cloud)
    cloud.apply(rules=release(cloud), undo_file=undo)
    edited = cloud.rule("a.com", "/", [cloud.host(2, weight=33), 3], **cloud.tuned(7))
    cloud.apply(rules=[edited, cloud.rule("a.com", "/new", [4, 5]), cloud.checked("gone.com", "/", [8])])
    setting, weight, created, deleted = cloud.refused(src=undo)["problems"]
    assert [setting["field"]] == list(cloud.tuned(7)) and " ".join(key_of(edited)) in setting["message"]
    assert all(value in setting["message"] for value in (("v7", "v2") if "ucloud" in cloud.api else ("107", "102")))
    assert "at weight 33" in weight["message"] and "at weight 20" in weight["message"]
    assert "00000005" in created["message"] and "00000008" in deleted["message"]
    assert notes(cloud.apply(src=undo, force=True)).count("is overwritten") == 4 and cloud.snapshot() == before


def test_the_guards_hold_also_with_force(cloud, undo):
    start(cloud)
    cloud.apply(rules=[cloud.rule("keep.com", "/", [9, 8])], undo_file=undo)
    cloud.sandbox.set_health(cloud.host(9)["instance_id"], "dead")
    assert "min_serving" in cloud.refused(src=undo, force=True)["msg"]


def test_a_drained_host_stays_drained_and_gets_its_old_weight_later(cloud, undo, tmp_path):
    file = {"weights_file": tmp_path / "weights.json"}
    start(cloud)
    cloud.apply(rules=release(cloud), undo_file=undo, **file)
    succeeded(act(cloud, "drained", 2, **file))
    cloud.apply(src=undo, **file)
    assert in_rotation(cloud).keys() == {1}
    cloud.quiet(src=undo, **file)
    succeeded(act(cloud, "serving", 2, **file))
    assert in_rotation(cloud)[2] == 50


def test_a_rename_and_a_health_check_go_back(bmlb, undo):
    bmlb.seed([bmlb.rule("a.com", "/old", [1])])
    task = {"listener": 443, "domain": "a.com", "url": "/old", "new_url": "/new", "health_check": True}
    succeeded(bmlb.run("forward_location", **task, undo_file=undo))
    bmlb.apply(src=undo)
    bmlb.quiet(rules=[bmlb.rule("a.com", "/old", [1], health_check=False)], purge=True)
    bmlb.quiet(src=undo)


def test_redirects_and_the_default_domain_go_back(start_cloud, undo):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/", [1]), clb.rule("b.com", "/", [1])])
    link = {"listener": 443, "domain": "a.com", "url": "/"}
    clb.apply(listener=80, rules=[clb.rule("a.com", "/", [1], redirect=link), clb.rule("b.com", "/", [1])])
    before = clb.snapshot(80)
    rules = [clb.rule("a.com", "/", redirect=link | {"code": 302}), clb.rule("b.com", "/", redirect=link)]
    clb.apply(listener=80, rules=[*rules, clb.rule("c.com", "/", [2], default_domain=True)], undo_file=undo)
    clb.apply(listener=80, src=undo)
    assert clb.snapshot(80) == before
    clb.quiet(listener=80, src=undo)


def test_it_is_never_taken_for_rules_or_applied_elsewhere(bmlb, undo, tmp_path):
    rules = tmp_path / "rules.json"
    rules.write_text(json.dumps([bmlb.rule("a.com", "/", [1])]))
    bmlb.apply(src=tmp_path, undo_file=undo)
    bmlb.quiet(src=tmp_path)
    assert "among rules files" in bmlb.refused(src=[rules, undo])["msg"]
    assert "listener: is '443', but the task is for" in bmlb.refused(src=undo, listener=80)["msg"]
    content = json.loads(undo.read_text())
    for damage, said in (({"version": 3}, "Upgrade"), ({"rules": 1}, "damaged"), ({"rules": [{"url": "/"}]}, "domain")):
        undo.write_text(json.dumps(content | damage))
        assert said in bmlb.refused(src=undo)["msg"]
    assert "cannot be written" in bmlb.refused(rules=release(bmlb), undo_file=tmp_path / "no" / "x", check=True)["msg"]


def test_a_run_that_cannot_save_its_weights_leaves_no_undo_file(bmlb, tmp_path, undo):
    start(bmlb)
    weights_file = str(tmp_path / "weights.json")
    with Lock(weights_file, 0):
        result = bmlb.refused(rules=release(bmlb), undo_file=undo, weights_file=weights_file, wait_timeout=1)
    assert result["error"]["name"] == "Locked" and not undo.exists()


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def test_a_setting_that_someone_gave_a_new_rule_keeps_it_from_being_deleted(clb, undo):
    clb.apply(**clb.rule("a.com", "/", [1], session_expire=100), undo_file=undo)
    clb.apply(**clb.rule("a.com", "/", session_expire=200))
    [problem] = clb.refused(src=undo)["problems"]
    assert problem["field"] == "session_expire"
    assert "it has 200, and the run created it with 100" in problem["message"]


def test_a_redirect_that_someone_has_made_or_changed_since_is_refused(clb, undo):
    clb.seed([clb.rule("a.com", "/", [1]), clb.rule("a.com", "/old", [1])])
    link = {"listener": 443, "url": "/"}
    clb.apply(rules=[clb.rule("a.com", "/new", [1]), clb.rule("a.com", "/old", redirect=link)], undo_file=undo)
    clb.apply(rules=[clb.rule("a.com", path, redirect=link | {"code": 307}) for path in ("/new", "/old")])
    created, updated = sorted(problem["message"] for problem in clb.refused(src=undo)["problems"])
    assert "it has a.com / on port 443 (307), and the run created it with none" in created
    assert "it has a.com / on port 443 (307), and the run left it with a.com / on port 443 (301)" in updated


def test_an_updated_rule_that_is_gone_is_refused_and_stays_gone_with_force(clb, undo):
    clb.seed([clb.rule("a.com", path, [1], session_expire=100) for path in ("/", "/b")])
    clb.apply(rules=[clb.rule("a.com", path, session_expire=200) for path in ("/", "/b")], undo_file=undo)
    clb.apply(**clb.rule("a.com", "/b"), state="absent")
    assert "a.com /b has been deleted since the run" in clb.refused(src=undo)["msg"]
    assert "It stays deleted" in notes(clb.apply(src=undo, force=True))
    assert {key: rule["session_expire"] for key, rule in clb.live().items()} == {("a.com", "/"): 100}


def test_a_rename_does_not_go_back_onto_a_new_rule(start_cloud, undo):
    bmlb = start_cloud("bmlb3")
    bmlb.seed([bmlb.rule("a.com", "/old", [1])])
    succeeded(bmlb.run("forward_location", listener=443, domain="a.com", url="/old", new_url="/new", undo_file=undo))
    bmlb.apply(**bmlb.rule("a.com", "/old", [2]))
    assert "cannot get its url back, since there is a new a.com /old" in bmlb.refused(src=undo, force=True)["msg"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ({}, "must name a.com / once, with 'before' or 'after'"),
        ({"before": {"settings": {"colour": "red"}}}, "colour: is no setting that this release knows"),
        ({"before": {"backends": [{"instance_id": "ins-00000001", "port": 80}]}}, "must each have a weight"),
    ],
)
def test_a_damaged_entry_is_refused(clb, undo, damage, words):
    clb.apply(**clb.rule("a.com", "/", [1]), undo_file=undo)
    undo.write_text(json.dumps(json.loads(undo.read_text()) | {"rules": [clb.rule("a.com", "/") | damage]}))
    assert words in clb.refused(src=undo)["msg"]


def test_the_task_must_leave_one_undo_file_that_fits(clb, undo, tmp_path):
    clb.apply(**clb.rule("a.com", "/", [1]), undo_file=undo)
    content, other = json.loads(undo.read_text()), tmp_path / "other.json"
    other.write_text(json.dumps(content | {"provider": "bmlb"}))
    assert "provider: is 'bmlb', but the task is for provider 'clb'" in clb.refused(src=other)["msg"]
    other.write_text(json.dumps(content | {"load_balancer": "lb-00000002"}))
    assert (
        "load_balancer: is required, since the files name several"
        in clb.refused(src=[undo, other], load_balancer=None)["msg"]
    )
    other.write_text(json.dumps(content | {"listener": 80}))
    assert "listener: is required, since the files name several" in clb.refused(src=[undo, other], listener=None)["msg"]
    clb.apply(src=undo, load_balancer=None, listener=None)
    assert clb.live() == {}


def test_a_rollback_takes_no_shift_and_stays_within_owns(clb, undo):
    clb.apply(**clb.rule("a.com", "/", [1]), undo_file=undo)
    shift = {"from": "blue", "to": "green", "percent": 10}
    assert "shift: cannot go with an undo file" in clb.refused(src=undo, shift=shift)["msg"]
    assert "a.com / is outside" in clb.refused(src=undo, owns=["b.com"])["msg"]
    assert clb.apply(src=undo, owns=["a.com"])["summary"]["deleted"] == 1


def test_a_run_that_never_came_to_create_its_listener_has_nothing_to_take_back(clb, undo, tmp_path, monkeypatch):
    src = tmp_path / "rules.json"
    src.write_text(json.dumps({"listener": {"port": 8080, "protocol": "http"}, "rules": [clb.rule("a.com", "/", [1])]}))
    with monkeypatch.context() as patch:
        around_write(patch, 1, before=kill)
        killed(lambda: clb.attempt(src=src, listener=8080, undo_file=undo))
    clb.quiet(src=undo, listener=8080)


def test_a_path_that_ends_in_a_slash_is_no_undo_file(clb, tmp_path):
    message = clb.refused(**clb.rule("a.com", "/", [1]), undo_file=f"{tmp_path}/new/", check=True)["msg"]
    assert "it names a folder" in message


def admin_as(cloud, state):
    """A site whose /admin/ is in one of four states."""
    keeps_requests = {"skip_when_empty": False} if cloud.provider == "ucloud_alb" else {}
    admin = {
        "open": cloud.rule("a.com", "/admin/", [2]),
        "closed": cloud.rule("a.com", "/admin/", closed=True),
        "bare": cloud.rule("a.com", "/admin/", [], **keeps_requests),
        "absent": cloud.rule("a.com", "/admin/", state="absent"),
    }
    return [admin[state], cloud.rule("a.com", "/", [1])]


@pytest.mark.parametrize("way", ["undo_file", "backup_file"])
@pytest.mark.parametrize(
    "run", ["open closed", "absent closed", "closed open", "closed absent", "bare open", "bare absent"]
)
def test_closing_or_opening_a_path_is_taken_back_with_no_word(cloud, undo, way, run):
    old, new = run.split()
    cloud.apply(rules=admin_as(cloud, old))
    before = cloud.snapshot()
    cloud.apply(rules=admin_as(cloud, new), **{way: undo})
    assert cloud.snapshot() != before
    assert "allowed" not in cloud.apply(src=undo, purge=way == "backup_file")
    assert cloud.snapshot() == before
    cloud.quiet(src=undo)


def test_an_undo_does_not_empty_a_rule_that_was_not_empty(cloud, undo):
    cloud.apply(**cloud.rule("a.com", "/", [1]))
    cloud.apply(**cloud.rule("a.com", "/", [1, 2]), undo_file=undo)
    cloud.apply(**cloud.rule("a.com", "/", [2]))
    assert "allow: [unserved]" in cloud.refused(src=undo)["msg"]


def test_a_redirect_on_a_bare_rule_is_taken_back_with_no_word(start_cloud, undo):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])], others=[cloud.rule("a.com", "/")])
    before = cloud.snapshot(80)
    cloud.apply(**cloud.rule("a.com", "/", redirect={"listener": 443}), listener=80, undo_file=undo)
    assert cloud.apply(src=undo, listener=80)["changed"] and cloud.snapshot(80) == before


def test_a_rule_that_redirects_is_closed_and_gets_its_redirect_back(start_cloud, undo):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])], others=[cloud.rule("a.com", "/", redirect={"listener": 443})])
    before = cloud.snapshot(80)
    cloud.apply(**cloud.rule("a.com", "/", closed=True), listener=80, undo_file=undo)
    assert not cloud.live(80)["a.com", "/"].get("redirect")
    assert cloud.apply(src=undo, listener=80)["changed"] and cloud.snapshot(80) == before


def test_a_backup_marks_what_the_files_close(cloud, undo):
    cloud.apply(rules=admin_as(cloud, "closed"))
    cloud.apply(rules=[cloud.rule("a.com", "/new", [3]), *admin_as(cloud, "closed")], backup_file=undo)
    backup = json.loads(undo.read_text())
    [closed] = [rule for rule in backup["rules"] if rule.get("closed")]
    assert closed["url"].endswith("/admin/") and "backends" not in closed and backup["version"] == 2
