# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""No private key in anything that Ansible prints or a run stores, at the highest verbosity."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.sweeps import cases


@pytest.mark.sweep
@pytest.mark.parametrize("real_cloud", cases(["clb"], ["bmlb3", "ucloud_alb"]), indirect=True)
def test_no_key_is_shown_or_stored(real_cloud, tmp_path):
    cloud, old, new = real_cloud, issue("a.com"), issue("a.com")
    secrets, records = tmp_path / "secrets", tmp_path / "records"
    secrets.mkdir()
    records.mkdir()
    files = old.save(secrets)
    module, where = f"l7lb.cloud.{cloud.provider}_", {"load_balancer": "shop", "port": 8443}
    kept = {"log_file": str(records / "log"), "backup_file": str(records / "backup.json")}
    tasks = [
        {module + "listener": where | kept | {"certificates": [files]}},
        {module + "listener": where | kept | {"certificates": [{"cert": "{{ chain }}", "key": "{{ key }}"}]}},
        # The key in the wrong places, which Ansible's no_log knows nothing of.
        {
            module + "listener": where | {"certificates": [{"cert": "{{ key }}", "key_file": "{{ key }}"}]},
            "ignore_errors": True,
        },
        {module + "load_balancer_info": {}},
        {module + "forward_rule_info": {"load_balancer": "shop"}},
    ]
    play = {"hosts": "localhost", "gather_facts": False, "vars_files": ["secrets/vars.json"], "tasks": tasks}
    save(secrets / "vars.json", {"chain": new.chain, "key": new.key})
    code, output = run_ansible(
        "ansible-playbook", "-vvvvvv", "--diff", save(tmp_path / "play.yml", [play]), **cloud.environment
    )
    assert code == 0 and "changed=2" in output and "ignored=1" in output, output
    stored = "".join(path.read_text() for path in records.iterdir())
    assert "plan_id" in stored and "origin" in stored
    assert [one.shows_key_in(output + stored) for one in (old, new)] == [False, False]


def test_no_key_is_shown_without_its_armour_or_under_a_misspelt_name(start_cloud, tmp_path):
    cloud, issued = start_cloud("clb", real_time=True), issue("a.com")
    lines = issued.key.splitlines()[1:-1]
    keys = {"pem": issued.key, "bare": "\n".join(lines), "joined": "".join(lines), "spaced": " ".join(lines)}
    save(tmp_path / "vars.json", {"chain": issued.chain, **keys})
    slips = [{"certificates": [{"cert": "{{ chain }}", "key_file": "{{ " + form + " }}"}]} for form in keys]
    slips += [{"certificates": [{"cert": "{{ chain }}", "kye": "{{ bare }}"}]}, {"certificates": ["{{ joined }}"]}]
    slips += [{"keyfile": "{{ pem }}"}, {"keyfile": "{{ joined }}"}]
    where = {"load_balancer": "shop", "port": 8443}
    tasks = [{"l7lb.cloud.clb_listener": where | slip, "ignore_errors": True} for slip in slips]
    play = {"hosts": "localhost", "gather_facts": False, "vars_files": ["vars.json"], "tasks": tasks}
    environment = cloud.environment | {"ANSIBLE_INJECT_INVOCATION": "1"}
    code, output = run_ansible("ansible-playbook", "-vvvv", save(tmp_path / "play.yml", [play]), **environment)
    assert code == 0 and f"ignored={len(slips)}" in output, output
    assert not issued.shows_key_in(output) and lines[0][-24:] not in output
