# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The playbooks and roles, by their collection names, on every provider."""

from __future__ import annotations

import json

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.sweeps import cases


def play(cloud, folder, name, *flags, **variables):
    cloud.sandbox.calls.clear()
    given = {"provider": cloud.provider, "load_balancer": "shop", "listener": 443, "src": "shop.yml"} | variables
    extra = json.dumps({f"forward_rules_{name}": value for name, value in given.items()})
    return run_ansible("ansible-playbook", f"l7lb.cloud.{name}", "-e", extra, *flags, cwd=folder, **cloud.environment)


@pytest.mark.sweep
@pytest.mark.parametrize("real_cloud", cases(["bmlb3"], ["clb", "ucloud_alb"]), indirect=True)
def test_export_apply_and_drift(real_cloud, tmp_path):
    cloud = real_cloud
    cloud.seed([cloud.checked("a.com", "/", [1]), cloud.checked("b.com", "/", [1])])
    code, output = play(cloud, tmp_path, "export")
    assert code == 0, output
    content = yaml.safe_load((tmp_path / "shop.yml").read_text())
    domains = {name for rule in content["rules"] for name in rule.get("domains") or [rule["domain"]]}
    assert domains - {"_"} == {"a.com", "b.com"} and content["version"] == 2 and content["defaults"]
    content["rules"].append(
        cloud.rule("c.com", "/", [2]) | ({} if cloud.provider == "ucloud_alb" else {"health_domain": "c.com"})
    )
    save(tmp_path / "shop.yml", content)

    code, output = play(cloud, tmp_path, "drift")
    assert (code, cloud.writes) == (2, []) and "@@ create c.com" in output, output
    code, output = play(cloud, tmp_path, "apply", log_file="writes.log")
    assert code == 0 and (tmp_path / "shop-443.plan.md").read_text().startswith("## Applied"), output
    assert len((tmp_path / "writes.log").read_text().splitlines()) == len(cloud.writes) > 0
    assert len(list(tmp_path.glob(".local/state/l7lb/**/*.443.backup.json"))) == 1
    code, output = play(cloud, tmp_path, "drift")
    assert code == 0, output


def test_a_refused_plan_is_reported_and_text_from_a_file_is_never_a_template(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    save(tmp_path / "shop.yml", [{"domain": "a.com", "url": "/{{ 6 * 7 }}x"}])
    for name in ("check", "apply"):
        code, output = play(cloud, tmp_path, name)
        assert code == 2 and "/{{ 6 * 7 }}x" in output and "/42x" not in output, output
        assert name == "apply" or ("\nshop.yml:1: error: " in output and cloud.sandbox.calls == []), output
    text = (tmp_path / "shop-443.plan.md").read_text()
    assert text.startswith("## Refused") and "/{{ 6 * 7 }}x" in text


def test_the_fleet_example(start_cloud, tmp_path):
    tencent = start_cloud("bmlb3", real_time=True)
    [shop] = tencent.layout()["load_balancers"]
    fleet = [
        shop | {"name": "shop-north"},
        shop | {"name": "shop-south"},
        shop | {"name": "shop-ucloud", "provider": "ucloud_alb"},
    ]
    tencent.sandbox.reset({"load_balancers": fleet})
    save(tmp_path / "shop.yml", [{"domain": "a.com", "url": "/"}])
    save(tmp_path / "shop-ucloud.yml", [{"domain": "a.com", "url": "^/"}])
    examples = ROOT / "playbooks/examples"
    keys = {
        f"vault_{vendor}_{part}": value
        for vendor in ("tencent", "ucloud")
        for part, value in (("id", "sandbox-id"), ("key", "sandbox-secret"))
    }
    arguments = ["-i", examples / "inventory/fleet.yml", examples / "fleet.yml"]
    arguments += ["-e", f"@{save(tmp_path / 'keys.yml', keys)}"]
    code, output = run_ansible("ansible-playbook", *arguments, cwd=tmp_path, L7LB_ENDPOINT=tencent.sandbox.url)
    assert code == 0, output
    assert [one["listeners"][0]["rules"][-1]["url"] for one in tencent.sandbox.state()["load_balancers"]] == [
        "/",
        "/",
        "^/",
    ]
    assert len(list(tmp_path.glob("shop-*-443.plan.md"))) == 3
