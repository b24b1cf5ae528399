# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The quick set of histories on several machines, and checks that it can be trusted."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._store.git.repository import Remote, Repository
from ansible_collections.l7lb.cloud.plugins.module_utils._store.git.shared import SharedStore
from ansible_collections.l7lb.cloud.tests.unit.simulation import judge, regressions
from ansible_collections.l7lb.cloud.tests.unit.simulation.families import FIRST_SEEDS, history_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.git_host import GitHost
from ansible_collections.l7lb.cloud.tests.unit.simulation.test_simulation import lines_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.world import play
from ansible_collections.l7lb.cloud.tests.unit.support.machines import Team

QUICK_SET = [history_of(FIRST_SEEDS["machines"] + number) for number in range(40)]


@pytest.mark.slow
def test_no_history_on_several_machines_breaks_a_promise():
    lines = lines_of(QUICK_SET)
    for event in ("says ok", "is killed", "is paused", "LockLost", ": refused", ": lost", ": slow"):
        assert any(event in line for line in lines), f"no history has '{event}'"


def test_a_run_reads_again_after_a_slow_push():
    assert not any("run 1 sends" in line for line in lines_of([regressions.EDIT_DURING_A_SLOW_PUSH]))


def test_a_run_reads_again_after_it_waited_for_a_neighbours_use_of_git():
    assert any("run 1 says ok" in line for line in lines_of([regressions.TWO_RUNS_ON_ONE_MACHINE]))


def test_a_run_reads_again_after_a_slow_renewal_that_its_write_needed():
    assert any("run 3 says ok" in line for line in lines_of([regressions.RENEWAL_DUE_AT_A_WRITE]))


def test_a_holder_that_wakes_stops_and_leaves_the_drain_that_came_meanwhile():
    story = "\n".join(lines_of([regressions.DRAIN_WHILE_A_HOLDER_IS_PAUSED]))
    assert "run 1 says LockLost" in story and "run 3 says ok" in story


def test_machines_without_the_lease_are_found(monkeypatch):
    monkeypatch.setattr(SharedStore, "wait_for_turn", lambda self, *_arguments: self.refresh())
    monkeypatch.setattr(SharedStore, "claim", lambda _self: True)
    monkeypatch.setattr(SharedStore, "check_turn", lambda _self: None)
    assert any(breach and breach.promise == judge.ONE_AT_A_TIME for breach, _story in map(play, QUICK_SET))


def test_the_stand_in_answers_like_git(tmp_path):
    remote = Remote(str(Team(tmp_path).remote))

    def answers(make, folder):
        for name in "ab":
            (folder / name).mkdir(parents=True)
        first, second = (make(remote, str(folder / name)) for name in "ab")
        said = [first.tip, first.fetch(), second.fetch(), first.tip, first.files_in("x")]
        for one, files in (
            (first, {"x/a": "é\n", "x/runs/b": "", "xy/c": "c"}),
            (second, {"x/a": "too late"}),
            (second, {"x/a": None, "x/d": "d"}),
            (first, {"x/e": "too late"}),
        ):
            said += [bool(one.push(files, "Change")), one.files_in("x"), one.fetch()]
            said += [one.names_in("x"), one.texts(one.files_in("x").values())]
        return said

    assert answers(GitHost().repository, tmp_path / "memory") == answers(Repository, tmp_path / "git")
