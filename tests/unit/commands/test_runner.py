# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the roles' steps get from a play, and what becomes of a run whose command goes away."""

from __future__ import annotations

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.commands.test_module_defaults import role
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ansible_environment, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

pytestmark = pytest.mark.slow


@pytest.fixture
def cloud(start_cloud):
    return start_cloud("bmlb3", real_time=True)


def test_every_step_has_the_plays_environment_and_folder_in_a_fork_and_in_a_process(cloud, start_cloud, tmp_path):
    of_the_shell = start_cloud("bmlb3", real_time=True)
    (tmp_path / "plays").mkdir()
    save(tmp_path / "shop.yml", [{"domain": "a.com", "url": "/"}])
    where = {"load_balancer": "shop", "listener": 443}
    tasks = [
        {"block": [role("forward_rules", action="verify", load_balancer="shop")], "check_mode": True},
        {"block": [role("forward_rules", action="apply", src="shop.yml", **where)], "environment": {"TZ": "UTC-3"}},
    ]
    play = {"hosts": "localhost", "gather_facts": False, "environment": cloud.environment, "tasks": tasks}
    play["module_defaults"] = {"l7lb.cloud.bmlb_forward_rule": {"log_file": "writes.log"}}
    playbook = save(tmp_path / "plays/play.yml", [play])
    code, output = run_ansible("ansible-playbook", playbook, cwd=tmp_path, **of_the_shell.environment)
    assert code == 0 and "verify would create" in output and of_the_shell.sandbox.calls == [], output
    assert list(cloud.live()) == [("a.com", "/")] and (tmp_path / "plays/writes.log").exists()


def test_a_python_with_requests_is_found_where_ansibles_own_has_none(cloud, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif 'ansible-playbook' in ' '.join(sys.orig_argv):\n    sys.modules['requests'] = None\n"
    )
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    variables = ["-e", f"forward_rules_load_balancer=shop ansible_python_interpreter={python}"]
    environment = cloud.environment | {"PYTHONPATH": str(tmp_path)}
    code, output = run_ansible("ansible-playbook", "l7lb.cloud.status", *variables, **environment)
    assert code == 0 and "on 2 listeners" in output, output


def begin_long_apply(cloud, folder, **pipes):
    cloud.seed(task_seconds=0.5)
    for port in (443, 80):
        rules = [cloud.rule("a.com", f"/p{number}", [1]) for number in range(7)]
        save(folder / f"{port}.yml", {"load_balancer": "shop", "listener": port, "rules": rules})
    command = [
        Path(sys.executable).with_name("ansible-playbook"),
        "l7lb.cloud.apply",
        "-e",
        f"forward_rules_src={folder}",
    ]
    # Where the tests run under nohup, the command would inherit that SIGHUP is ignored.
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        return subprocess.Popen(
            command, env=ansible_environment(**cloud.environment), stdin=subprocess.DEVNULL, **pipes
        )
    finally:
        signal.signal(signal.SIGHUP, inherited)


def wait_until(holds):
    assert any(holds() or time.sleep(0.02) for _attempt in range(6000))


@pytest.mark.parametrize("way", [signal.SIGKILL, signal.SIGHUP])
def test_no_write_is_sent_once_the_command_is_gone(cloud, tmp_path, way):
    with begin_long_apply(cloud, tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        wait_until(lambda: cloud.writes)
        run.send_signal(way)
    sent = len(cloud.writes)
    wait_until(lambda: "has ended" in (tmp_path / "site.plan.md").read_text())
    assert len(cloud.writes) <= sent + 1 and cloud.live(80) == {}


def test_the_command_ends_though_its_output_is_closed_before_progress_is_printed(cloud, tmp_path):
    with begin_long_apply(cloud, tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
        wait_until(lambda: cloud.writes)
        run.stdout.close()
        try:
            run.wait(timeout=120)
        finally:
            run.kill()
    assert len(cloud.live(80)) == 7
