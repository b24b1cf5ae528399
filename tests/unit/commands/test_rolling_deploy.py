# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Draining from several forks, a killed drain, and the example playbook with the drain role."""

from __future__ import annotations

import json
import subprocess
import sys

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import inventory, play_on_forks
from ansible_collections.l7lb.cloud.tests.unit.support.sweeps import cases


def in_service(cloud):
    [rule] = (rule for rule in cloud.live().values() if rule["domain"] == "a.com")
    return [b["instance_id"][-1] for b in rule["backends"] if b["weight"] and b.get("enabled", True)]


def test_eight_forks_drain_at_once_and_exactly_three_keep_serving(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    backends = [cloud.host(n, weight=10 + n) for n in range(8)]
    cloud.seed([cloud.checked("a.com", "/", backends)], task_seconds=0.1)
    before = cloud.live()
    hosts = {backend["instance_id"]: {} for backend in backends}
    host = {"instance_id": "{{ inventory_hostname }}", "weights_file": str(tmp_path / "weights.json"), "min_serving": 3}

    code, output = play_on_forks(tmp_path, cloud, hosts, [{"l7lb.cloud.bmlb_backend": host | {"state": "drained"}}])
    assert (code, output.count("failed=1"), len(in_service(cloud))) == (2, 3, 3), output
    code, output = play_on_forks(tmp_path, cloud, hosts, [{"l7lb.cloud.bmlb_backend": host | {"state": "serving"}}])
    assert code == 0 and cloud.live() == before, output


def test_a_killed_drain_loses_no_weight_and_leaves_no_lock(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.seed([cloud.rule("a.com", f"/{n}", [cloud.host(1, weight=20 + n), 2]) for n in range(3)])
    before = cloud.live()
    host = {"instance_id": "cpm-00000001", "weights_file": str(tmp_path / "weights.json")}
    arguments = tmp_path / "arguments.json"
    arguments.write_text(json.dumps({"ANSIBLE_MODULE_ARGS": cloud.connection | host | {"state": "drained"}}))
    command = [sys.executable, "-m", "ansible_collections.l7lb.cloud.plugins.modules.bmlb_backend", arguments]
    with subprocess.Popen(command, cwd=ROOT.parents[2], stdout=subprocess.DEVNULL) as drain:
        cloud.sandbox.on_change = drain.kill
    cloud.sandbox.on_change = None
    assert drain.returncode == -9 and cloud.live() != before
    succeeded(cloud.run("backend", state="drained", **host, wait_timeout=5))
    succeeded(cloud.run("backend", state="serving", **host))
    assert cloud.live() == before


@pytest.mark.sweep
@pytest.mark.parametrize("real_cloud", cases(["ucloud_alb"], ["bmlb3", "clb"]), indirect=True)
def test_the_rolling_deploy_stops_at_a_host_that_fails_and_a_rerun_finishes(real_cloud, tmp_path):
    cloud = real_cloud
    backends = [cloud.host(n, weight=10 + n) for n in (1, 2, 3)]
    cloud.seed([cloud.checked("a.com", "/", backends)])
    before, history = cloud.live(), []
    cloud.sandbox.on_change = lambda: history.append("".join(in_service(cloud)))
    shared = {
        "drain_provider": cloud.provider,
        "drain_load_balancer": "shop",
        "drain_seconds": 0,
        "deploy_command": "true",
    }
    hosts = {f"web{n}": shared | {"drain_instance_id": backend["instance_id"]} for n, backend in enumerate(backends, 1)}

    def deploy(**of_web2):
        hosts_file = inventory(tmp_path, hosts | {"web2": hosts["web2"] | of_web2}, "web")
        playbook = ROOT / "playbooks/examples/rolling_deploy.yml"
        return run_ansible("ansible-playbook", "-i", hosts_file, playbook, **cloud.environment)

    code, output = deploy(deploy_command="false", drain_seconds=1)
    assert code != 0 and history == ["23", "123", "13"], output
    code, output = deploy()
    assert code == 0 and history[3:] == ["3", "13", "123", "12", "123"] and cloud.live() == before, output
