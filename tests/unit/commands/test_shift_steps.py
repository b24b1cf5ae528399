# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The shift playbook: its steps on every provider, and one real run with the user's checks."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.commands.test_module_defaults import refused, role
from ansible_collections.l7lb.cloud.tests.unit.contract.test_shift import BLUE, GREEN, seed, seed_unchecked, share
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    act,
    around_write,
    bound,
    in_rotation,
    kill,
    killed,
    set_health,
    while_waiting,
)
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned


class Release:
    """A site whose port 443 uses the pool blue, and whose port 80 does not."""

    def __init__(self, cloud, folder):
        self.cloud, self.folder = cloud, folder / "site"
        seed(cloud)
        self.folder.mkdir()
        home = {"provider": cloud.provider, "load_balancer": "shop"}
        pools = {"blue": list(map(cloud.host, BLUE)), "green": list(map(cloud.host, GREEN))}
        save(
            self.folder / "a.json",
            home | {"listener": 443, "pools": pools, "rules": [cloud.rule("a.com", "/", pool="blue")]},
        )
        save(self.folder / "b.json", home | {"listener": 80, "rules": [cloud.rule("b.com", "/", [9])]})
        self.variables = {"src": str(self.folder), "shift_from": "blue", "shift_to": "green", "shift_pause": 12}
        self.variables |= {"shift_steps": [5, 25, 50, 100], "wait_timeout": 20}
        self.plan = None

    def step(self, name, **arguments):
        connection = {key: value for key, value in self.cloud.connection.items() if key != "load_balancer"}
        run = {"run_id": self.plan["run_id"]} if self.plan else {}
        return steps.step(name, self.variables, connection, run | arguments)

    def start(self):
        self.plan = succeeded(self.step("plan_shift"))
        return self.plan["steps"]

    def take(self, *percents):
        for percent in percents:
            succeeded(self.step("move_share", percent=percent))
            succeeded(self.step("watch_shift", percent=percent))
            assert abs(share(self.cloud) - percent) <= 1


@pytest.fixture
def release(cloud, tmp_path):
    return Release(cloud, tmp_path)


def test_a_whole_shift_changes_nothing_else(cloud, release):
    assert release.start() == [5, 25, 50, 100] and bound(cloud) == set(BLUE)
    release.take(5, 25, 50, 100)
    assert bound(cloud) == set(GREEN) and "b.com" not in str(cloud.live(80))
    assert release.start() == [100]
    cloud.quiet(
        rules=[
            cloud.rule("a.com", "/", [cloud.host(n, weight=1 if cloud.provider == "ucloud_alb" else 10) for n in GREEN])
        ]
    )


def test_a_rollback_takes_back_the_whole_shift(cloud, release):
    before = cloud.snapshot()
    release.take(*release.start())
    succeeded(release.step("roll_back", **planned(release.step("plan_rollback"))))
    assert cloud.snapshot() == before


def test_a_dying_pool_ends_the_pause_and_all_requests_return(cloud, release):
    release.start()
    release.take(50)
    while_waiting(cloud, lambda: set_health(cloud, "dead", 4))
    started = cloud.clock.now()
    watched = release.step("watch_shift", percent=50)
    assert watched["failed"] and "00000004:80 (unhealthy)" in watched["msg"] and cloud.clock.now() - started < 10
    release.variables["min_healthy"] = "50%"
    succeeded(release.step("watch_shift", percent=50))
    back = release.step("shift_back", cause=watched["msg"])
    assert back["failed"] and "All requests are back on blue" in back["msg"] and bound(cloud) == set(BLUE)


def test_requests_return_from_the_last_step_while_any_old_host_lives(cloud, release):
    release.start()
    release.take(100)
    set_health(cloud, "dead", *BLUE)
    back = release.step("shift_back", cause="a check failed.")
    assert not back["returned"] and "NOT all requests are back" in back["msg"] and bound(cloud) >= set(GREEN)
    set_health(cloud, "healthy", 1, 2)
    assert release.step("shift_back", cause="a check failed.")["returned"] and bound(cloud) == set(BLUE)


def test_a_killed_shift_resumes_and_a_drained_host_stays_drained(cloud, release, monkeypatch):
    succeeded(act(cloud, "drained", 1))
    release.start()
    release.take(5, 25)
    assert release.start() == [25, 50, 100]
    with monkeypatch.context() as patch:
        around_write(patch, 1, after=kill)
        killed(lambda: release.step("move_share", percent=50))
    cloud.sandbox.settle()
    left = release.start()
    assert abs(left[0] - share(cloud)) <= 1 and left[-2:] == [50, 100]
    release.take(*left)
    assert release.step("shift_back", cause="a check failed.")["returned"] and in_rotation(cloud).keys() == {2, 3}


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"shift_steps": "50,25"}, "must rise"),
        ({"shift_steps": []}, "must rise"),
        ({"shift_steps": [5, 250]}, "forward_rules_shift_steps[1]: must be a percentage"),
        ({"shift_to": None}, "forward_rules_shift_to: is required"),
        ({"shift_from": "bleu"}, "Did you mean 'blue'"),
    ],
)
def test_bad_variables_are_refused(start_cloud, tmp_path, variables, cause):
    release = Release(start_cloud("clb"), tmp_path)
    release.variables |= variables
    assert cause in release.step("plan_shift")["msg"]


def test_the_playbook_returns_all_requests_when_a_check_fails(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    release, shares = Release(cloud, tmp_path), []
    cloud.sandbox.on_change = lambda: shares.append(round(share(cloud)))
    check = {"name": "Errors", "ansible.builtin.fail": {"msg": "too many"}, "when": "forward_rules_shift_percent > 5"}
    variables = release.variables | {"shift_pause": 0, "shift_checks": str(save(tmp_path / "checks.yml", [check]))}
    extra = json.dumps({f"forward_rules_{name}": value for name, value in variables.items()})
    code, output = run_ansible("ansible-playbook", "l7lb.cloud.shift", "-e", extra, **cloud.environment)
    assert code == 2 and "Errors: too many" in output and "back on blue" in output and "no variable" not in output, (
        output
    )
    assert max(shares) == 25 and bound(cloud) == set(BLUE)


def test_a_step_that_fails_on_one_listener_is_not_begun_on_the_next(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3")
    release = Release(cloud, tmp_path)
    cloud.apply(listener=80, **cloud.checked("b.com", "/", list(BLUE)))
    home = {"provider": "bmlb", "load_balancer": "shop", "listener": 80}
    save(release.folder / "b.json", home | {"rules": [cloud.rule("b.com", "/", pool="blue")]})
    release.start()
    before = cloud.snapshot(80)
    cloud.sandbox.inject("read_only", writes_only=True)
    result = release.step("move_share", percent=5)
    assert [part["listener"] for part in release.plan["results"]] == ["443", "80"]
    assert result["failed"] and not result["changed"] and cloud.snapshot(80) == before


def test_a_file_of_checks_that_cannot_be_loaded_is_refused_before_any_write(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    release = Release(cloud, tmp_path)
    (tmp_path / "broken.yml").write_text("- name: [")
    save(tmp_path / "misspelt.yml", [{"ansible.builtin.urii": {}}])
    save(tmp_path / "outer.yml", [{"block": [{"ansible.builtin.include_tasks": "misspelt.yml"}]}])
    causes = {"no-such.yml": "is no file", "broken.yml": "broken.yml cannot be loaded", "outer.yml": "builtin.urii"}
    variables = release.variables | {"action": "shift", "shift_pause": 0}
    tasks = [refused(role("forward_rules", **variables, shift_checks=name), words) for name, words in causes.items()]
    play = save(tmp_path / "play.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    code, output = run_ansible("ansible-playbook", play, cwd=tmp_path, **cloud.environment)
    assert code == 0 and cloud.writes == [], output


def test_a_check_runs_on_the_host_that_it_is_delegated_to(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    release = Release(cloud, tmp_path)
    # It stands in for ssh, so nothing leaves this machine.
    ssh = tmp_path / "ssh"
    ssh.write_text("#!/bin/sh\necho reached-by-ssh\n")
    ssh.chmod(0o755)
    hosts = save(tmp_path / "hosts.json", {"all": {"hosts": {"localhost": {}, "web1": {}}}})
    checks = [
        {"ansible.builtin.raw": "echo here", "register": "own", "failed_when": "'here' not in own.stdout"},
        {"ansible.builtin.raw": "true", "delegate_to": "web1", "register": "far"},
        {"ansible.builtin.assert": {"that": "'reached-by-ssh' in far.stdout"}},
    ]
    variables = release.variables | {"shift_pause": 0, "shift_steps": [100]}
    variables["shift_checks"] = str(save(tmp_path / "checks.yml", checks))
    extra = json.dumps({f"forward_rules_{name}": value for name, value in variables.items()})
    environment = cloud.environment | {"ANSIBLE_SSH_EXECUTABLE": str(ssh)}
    code, output = run_ansible("ansible-playbook", "l7lb.cloud.shift", "-i", hosts, "-e", extra, **environment)
    assert code == 0 and bound(cloud) == set(GREEN), output


def test_without_a_health_check_it_takes_checks_and_the_return_takes_none(cloud, release):
    seed_unchecked(cloud)
    assert "forward_rules_allow=unchecked" in release.step("plan_shift")["msg"] and cloud.writes == []
    release.variables["shift_checks"] = "checks.yml"
    release.take(*release.start())
    assert bound(cloud) == set(GREEN) and "allowed" not in release.plan
    del release.variables["shift_checks"]
    assert release.step("shift_back", cause="a check failed.")["returned"] and bound(cloud) == set(BLUE)
