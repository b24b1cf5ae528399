# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Roles through the real ansible command and the inventory plugin."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.roles import NO_KEYS, issuing, secrets_in, signers, ways


@pytest.mark.slow
def test_no_key_or_token_is_shown_or_stored(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    # The keys end with each write, unannounced, and the service then quotes their token.
    cloud.sandbox.on_call = lambda call: cloud.clock.sleep(7200 if call["write"] else 0)
    connection = {
        name: value
        for name, value in (cloud.connection | ways(cloud, tmp_path)["web"][0]).items()
        if name not in NO_KEYS
    }
    source = save(tmp_path / "lb.yml", {"plugin": "l7lb.cloud.backends", "provider": "clb", **connection})
    task = connection | {"listener": 443, "domain": "b.com", "url": "/", "log_file": str(tmp_path / "writes.log")}
    arguments = ["all", "-i", source, "-c", "local", "-m", "l7lb.cloud.clb_forward_rule", "-a", json.dumps(task)]
    code, output = run_ansible(
        "ansible", *arguments, "-vvvvvv", "--diff", ANSIBLE_LOG_PATH=str(tmp_path / "ansible.log")
    )
    assert code == 0 and "ins-00000001 | CHANGED" in output, output
    assert "call AssumeRoleWithWebIdentity" in output and "the token ******** has expired" in output
    assert signers(cloud) == {"sandbox-role"} and len(issuing(cloud)) > 2
    assert secrets_in(output + (tmp_path / "ansible.log").read_text() + (tmp_path / "writes.log").read_text()) == []
