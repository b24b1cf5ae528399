# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plays on several hosts at once, through ansible-playbook."""

from __future__ import annotations

import json

from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible


def save(path, content):
    path.write_text(json.dumps(content))
    return path


def inventory(folder, hosts, group="all"):
    """'hosts' maps each name to its variables."""
    return save(folder / "inventory.json", {group: {"hosts": hosts, "vars": {"ansible_connection": "local"}}})


def play_on_forks(folder, cloud, hosts, tasks):
    modules = {f"l7lb.cloud.{cloud.provider}_{kind}" for kind in ("forward_rule", "backend")}
    used = {name: cloud.connection for task in tasks for name in task if name in modules}
    play = {"hosts": "all", "gather_facts": False, "module_defaults": used, "tasks": tasks}
    arguments = ["-i", inventory(folder, hosts), "-f", len(hosts), save(folder / "play.yml", [play])]
    return run_ansible("ansible-playbook", *arguments)
