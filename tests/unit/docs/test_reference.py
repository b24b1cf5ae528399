# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The examples that ansible-doc shows for each module, filter, lookup and role."""

from __future__ import annotations

import importlib
import re

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

NAMES = [
    *(
        f"{kind}.{path.stem}"
        for kind in ("modules", "filter", "lookup")
        for path in sorted(ROOT.glob(f"plugins/{kind}/[a-z]*.py"))
    ),
    *(f"roles.{path.name}" for path in sorted(ROOT.glob("roles/*"))),
]


def examples(name):
    kind, short_name = name.split(".")
    if kind == "roles":
        specs = yaml.safe_load((ROOT / kind / short_name / "meta/argument_specs.yml").read_text())
        return yaml.safe_load(specs["argument_specs"]["main"]["examples"])
    return yaml.safe_load(importlib.import_module(f"ansible_collections.l7lb.cloud.plugins.{name}").EXAMPLES)


def api_of(name):
    return next((api for api in ("clb", "ucloud_alb") if f".{api}_" in name), "bmlb3")


def prepare(cloud, folder):
    """Give one page's examples the balancer and the files that they speak of."""
    hosts = [1, cloud.host(2) | {"instance_id": cloud.host(2)["instance_id"].replace("00000002", "aaaa1111")}]
    rules = [cloud.checked("shop.example.com", path, hosts) for path in ("/", "/api")]
    cloud.seed(rules)
    save(folder / "shop.yml", [*rules, cloud.rule("shop.example.com", "/new", [1])])
    issued = issue("shop.example.com")
    (folder / "fullchain.pem").write_text(issued.chain)
    (folder / "privkey.pem").write_text(issued.key)


@pytest.mark.parametrize("api", sorted(set(map(api_of, NAMES))))
def test_the_examples_run(start_cloud, tmp_path, api):
    """One command runs a playbook for each page, with a sandbox and a host of its own."""
    names = [name for name in NAMES if api_of(name) == api]
    playbooks = []
    for name in names:
        cloud = start_cloud(api, real_time=True)
        # A filter's paths start where the command runs, and a task's at its playbook.
        folder = tmp_path if name.startswith("filter") else tmp_path / name
        folder.mkdir(exist_ok=True)
        prepare(cloud, folder)
        play = {"hosts": name, "gather_facts": False, "environment": cloud.environment, "tasks": examples(name)}
        assert play["tasks"], name
        playbooks.append(save(folder / f"{name}.yml", [play]))
    groups = {
        "pages": {"hosts": {name: {} for name in names}, "vars": {"ansible_connection": "local"}},
        "web": {"hosts": {"10.0.0.1": {}, "10.0.0.2": {}}},
        "canary": {"hosts": {"10.0.0.2": {}}},
    }
    inventory = save(tmp_path / "inventory.json", groups)
    code, output = run_ansible("ansible-playbook", "-i", inventory, *playbooks, cwd=tmp_path)
    assert code == 0, output

    changed = dict(re.findall(r"^(\S+) +: ok=\d+ +changed=(\d+)", output, re.MULTILINE))
    assert changed.keys() == set(names), output
    for name in names:
        if name.startswith(("modules", "lookup")) and not name.endswith("_info"):
            assert int(changed[name]) == len(examples(name)), f"{name}\n{output}"
