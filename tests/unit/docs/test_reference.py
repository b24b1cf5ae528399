# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The examples that ansible-doc shows for each module, filter, lookup and role."""

from __future__ import annotations

import importlib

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


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(start_cloud, tmp_path, name):
    cloud = start_cloud(next((api for api in ("clb", "ucloud_alb") if f".{api}_" in name), "bmlb3"), real_time=True)
    hosts = [1, cloud.host(2) | {"instance_id": cloud.host(2)["instance_id"].replace("00000002", "aaaa1111")}]
    rules = [cloud.checked("shop.example.com", path, hosts) for path in ("/", "/api")]
    cloud.seed(rules)
    save(tmp_path / "shop.yml", [*rules, cloud.rule("shop.example.com", "/new", [1])])
    issued = issue("shop.example.com")
    (tmp_path / "fullchain.pem").write_text(issued.chain)
    (tmp_path / "privkey.pem").write_text(issued.key)
    play = {"hosts": "localhost", "gather_facts": False, "tasks": examples(name)}
    groups = {"web": {"hosts": {"10.0.0.1": {}, "10.0.0.2": {}}}, "canary": {"hosts": {"10.0.0.2": {}}}}
    arguments = ["-i", save(tmp_path / "inventory.json", groups), save(tmp_path / "play.yml", [play])]
    code, output = run_ansible("ansible-playbook", *arguments, cwd=tmp_path, **cloud.environment)
    assert code == 0 and play["tasks"], output
    if name.startswith(("modules", "lookup")) and not name.endswith("_info"):
        assert f"changed={len(play['tasks'])}" in output, output
