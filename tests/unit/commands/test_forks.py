# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Several of Ansible's forks at work on one balancer."""

from __future__ import annotations

import json

from ansible_collections.l7lb.cloud.plugins.module_utils._store.locks import Lock
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import play_on_forks


def test_twelve_forks_that_write_different_rules_all_succeed_and_share_one_store(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.seed(task_seconds=0.1)
    task = {"l7lb.cloud.bmlb_forward_rule": {"listener": 443, "domain": "a.com", "url": "/{{ inventory_hostname }}"}}
    code, output = play_on_forks(tmp_path, cloud, {f"h{n}": {} for n in range(12)}, [task])
    assert code == 0, output
    assert set(cloud.live()) == {("a.com", f"/h{n}") for n in range(12)}
    # The lock kept them apart, so none met a busy balancer.
    assert {call["outcome"] for call in cloud.sandbox.calls} == {"ok"}
    records = [json.loads(path.read_text()) for path in tmp_path.glob(".local/state/l7lb/*/*/*/runs/*")]
    assert {(one["rules"][0]["url"], one["status"]) for one in records} == {(f"/h{n}", "done") for n in range(12)}
    assert len({one["run_id"] for one in records}) == 12


def test_a_writer_gives_up_on_a_lock_that_stays_held_and_check_mode_needs_none(bmlb):
    [ids] = bmlb.info()["listeners"]
    with Lock(f"BMLB {ids['load_balancer_id']} at {bmlb.sandbox.url.removeprefix('http://')}", 1):
        assert bmlb.refused(domain="a.com", url="/", wait_timeout=5)["error"]["name"] == "Locked"
        assert bmlb.apply(domain="a.com", url="/", check=True)["changed"]
