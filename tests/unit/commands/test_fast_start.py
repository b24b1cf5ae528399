# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A module in a fork of the controller against one in a process of its own, and what each shows as it runs."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ansible_environment, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

MODULE = "l7lb.cloud.bmlb_forward_rule"
FORKED = "in a fork of the controller"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")]


@pytest.fixture
def cloud(start_cloud):
    return start_cloud("bmlb3", real_time=True)


def play(folder, tasks):
    return save(folder / "play.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])


def test_both_ways_give_the_same_results(cloud, tmp_path):
    save(tmp_path / "rules.json", [cloud.rule("a.com", "/", [1])])
    where = {"load_balancer": "shop", "listener": 443}
    cases = [
        # A path from the playbook's folder, keys from 'environment', a warning and a diff.
        (where | {"src": "rules.json", "log_file": ""}, cloud.environment),
        # A failure that quotes a secret and a template.
        (cloud.connection | {"listener": "sandbox-secret {{ '{{ 6 * 7 }}' }}", "rules": []}, {}),
        # The first one's environment is gone.
        (where | {"rules": []}, {}),
    ]
    tasks = [
        {
            MODULE: options,
            "environment": environment | {"L7LB_FAST_START": switch},
            "register": f"{way}{number}",
            "check_mode": True,
            "ignore_errors": True,
        }
        for way, switch in (("fork", "1"), ("process", "0"))
        for number, (options, environment) in enumerate(cases)
    ]
    pairs = "{{ [[fork0, process0], [fork1, process1], [fork2, process2]] | to_json }}"
    tasks.append({"ansible.builtin.copy": {"content": pairs, "dest": str(tmp_path / "results.json")}})
    code, output = run_ansible("ansible-playbook", "-vvv", "--diff", play(tmp_path, tasks), cwd="/")
    assert code == 0 and output.count(FORKED) == 3, output

    results = json.loads((tmp_path / "results.json").read_text())
    for forked, separate in results:
        for result in (forked, separate):
            result.get("error", {}).pop("request_id", None)
        assert forked == separate
    planned, refused, keyless = (pair[0] for pair in results)
    assert planned["changed"] and planned["diff"] and "log_file" in str(planned["warnings"])
    assert refused["failed"] and "6 * 7" in refused["msg"] and "no credentials" in keyless["msg"]
    assert output.count("l7lb: planned: ") == 2
    assert not [line for line in output.splitlines() if "l7lb: " in line and "sandbox-" in line]


def test_what_a_fork_cannot_honour_gets_a_process_and_no_log_gets_silence(cloud, tmp_path):
    task = {MODULE: cloud.connection | {"listener": 443, "rules": []}}
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    tasks = [
        task | {"timeout": 120},
        task | {"environment": {"PYTHONHASHSEED": 7}},
        task | {"vars": {"ansible_python_interpreter": str(python)}},
        task | {"no_log": True},
    ]
    code, output = run_ansible("ansible-playbook", "-vvv", play(tmp_path, tasks))
    assert code == 0, output
    shown = [(FORKED in part, "l7lb: call " in part) for part in output.split("\nTASK [")[1:]]
    assert shown == [(False, True), (False, True), (False, True), (True, False)]


@pytest.mark.parametrize("switch", ["1", "0"])
def test_progress_shows_during_the_task_and_not_on_stdout(cloud, tmp_path, switch):
    cloud.seed(task_seconds=1)
    rules = [cloud.rule("a.com", f"/p{number}") for number in range(40)]
    playbook = play(tmp_path, [{MODULE: cloud.connection | {"listener": 443, "rules": rules, "batch_size": 1}}])
    command = [Path(sys.executable).with_name("ansible-playbook"), playbook]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = ansible_environment(L7LB_FAST_START=switch)
    with subprocess.Popen(command, env=environment, text=True, **pipes) as run:
        line = next((line for line in run.stderr if line.startswith("progress: ")), "")
        written = len(cloud.writes)
        # The rest is done by someone else, which ends the run early.
        cloud.edit(rules)
        stdout = run.communicate(timeout=300)[0]
    assert line.startswith("progress: [localhost] write ") and " of 40: " in line and written < 40
    assert "PLAY RECAP" in stdout and "progress: " not in stdout
