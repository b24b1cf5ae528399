# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which run the role's rollback takes back."""

from __future__ import annotations

import json

from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned


class Teams:
    """Several teams' files in one folder."""

    def __init__(self, cloud, folder):
        self.cloud, self.folder, self.lines = cloud, folder, []

    def file(self, name, *rules, listener=443):
        home = {"provider": self.cloud.provider, "load_balancer": "shop", "listener": listener}
        (self.folder / name).write_text(json.dumps(home | {"rules": rules}))
        return str(self.folder / name)

    def step(self, name, arguments, **variables):
        return steps.step(name, variables, self.cloud.connection, arguments, lines=self.lines)

    def apply(self, **variables):
        return succeeded(self.step("apply", planned(self.step("plan", {}, **variables)), **variables))

    def rollback(self, **variables):
        plan = self.step("plan_rollback", {}, **variables)
        return self.step("roll_back", planned(plan), **variables) if plan["changed"] else plan

    def domains(self, port=443):
        return sorted(domain for domain, _url in self.cloud.live(port) if domain not in (None, "_", "default.com"))


def test_a_team_takes_back_its_own_last_run_and_only_once(cloud, tmp_path):
    teams = Teams(cloud, tmp_path)
    cloud.seed([cloud.rule("default.com", "/", [9])])
    earlier = teams.apply(src=teams.file("a.json", cloud.rule("a1.com", "/", [1])))["undo_file"]
    ours = teams.file("a.json", cloud.rule("a2.com", "/", [1]))
    teams.apply(src=ours)
    teams.apply(src=teams.file("b.json", cloud.rule("b.com", "/", [2])))

    succeeded(teams.step("plan_rollback", {"lists": True}, src=ours))
    assert [line.split("1 created: ")[1][:2] for line in teams.lines] == ["a2", "a1", "a2"]
    assert "may be another team's" in teams.rollback(src=str(tmp_path))["msg"]
    assert "the store has no run" in teams.rollback(src=ours, listener=80)["msg"]
    assert succeeded(teams.rollback(src=ours))["changed"] and teams.domains() == ["a1.com", "b.com"]
    assert not succeeded(teams.rollback(src=ours))["changed"] and teams.domains() == ["a1.com", "b.com"]
    assert succeeded(teams.rollback(undo=earlier))["changed"] and teams.domains() == ["b.com"]
