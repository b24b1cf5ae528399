# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A secret header value is masked for people, and stored for the owner only."""

from __future__ import annotations

import json
import os

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


@pytest.fixture
def alb(start_cloud):
    return start_cloud("ucloud_alb")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def rule(cloud, value, name="Authorization"):
    headers = [{"name": name, "value": value}, {"name": "X-Tier", "value": "gold"}]
    return cloud.rule("a.com", "/", [1], insert_headers=headers)


def mode(path):
    return os.stat(path).st_mode & 0o777


@pytest.mark.parametrize("name", ["Authorization", "X-Session-Cookie", "X-Api-Key", "x_secret", "X-TOKEN"])
def test_a_new_value_shows_as_a_change_and_has_its_own_plan_id(alb, name):
    alb.seed([rule(alb, "hush-0", name)])
    one, two = (alb.apply(**rule(alb, value, name), check=True, diff=True) for value in ("hush-1", "hush-2"))
    assert one["plan_id"] != two["plan_id"] and "hush" not in json.dumps(one)
    assert "******** (new value)" in one["diff"]["prepared"] and "gold" in one["diff"]["prepared"]


def test_an_infos_config_stays_usable_and_a_mask_is_never_written(alb):
    alb.seed([rule(alb, "hush-0")])
    info = alb.info()
    assert "hush" not in json.dumps(info["rules"]) and "hush-0" in json.dumps(info["config"])
    alb.quiet(rules=info["config"])
    assert "Give the real value" in alb.refused(**rule(alb, "********"))["msg"]


@pytest.mark.parametrize(
    "headers",
    [
        [{"name": "X-Token", "value": "hush\n"}],
        [{"name": "X-Token", "valeu": "hush"}],
        ["X-Token: hush"],
        "X-Token: hush",
        {"X-Token": "hush"},
    ],
)
def test_a_refusal_quotes_no_value(alb, headers):
    assert "hush" not in json.dumps(alb.refused(rules=[alb.rule("a.com", "/", insert_headers=headers)]))


def test_only_files_with_a_secret_are_for_the_owner_and_a_rollback_restores_it(alb, tmp_path):
    alb.seed([rule(alb, "v0", "X-Plain")])
    modes = []
    for number, name in enumerate(["X-Plain", "X-Token", "X-Token"], 1):
        files = {"backup_file": tmp_path / f"{number}.json", "undo_file": tmp_path / f"{number}.undo.json"}
        alb.apply(**rule(alb, f"hush-{number}", name), **files, log_file=tmp_path / "log")
        modes.append(tuple(map(mode, files.values())))
    assert modes == [(0o644, 0o644), (0o644, 0o600), (0o600, 0o600)]
    assert mode(tmp_path / "log") == 0o644 and "hush" not in (tmp_path / "log").read_text()
    alb.apply(src=tmp_path / "3.undo.json")
    alb.quiet(**rule(alb, "hush-2", "X-Token"))
    alb.edit([rule(alb, "hush-9", "X-Token")])
    assert "hush" not in json.dumps(alb.refused(src=tmp_path / "3.undo.json"))


def test_an_export_is_for_the_owner_and_its_diff_shows_only_that_a_value_is_new(alb, tmp_path):
    file = tmp_path / "shop.yml"

    def export(value, name="Authorization"):
        alb.seed([rule(alb, value, name)])
        variables = {"src": file, "provider": "ucloud_alb", "listener": 443}
        [diff] = succeeded(steps.step("export", variables, alb.connection))["diff"]
        return diff

    export("v0", "X-Plain")
    assert mode(file) == 0o644
    diffs = [export("hush: 'é' " * 12 + "1"), export("hush-2")]
    assert "hush" not in json.dumps(diffs) and "(new value)" in diffs[1]["after"] and "gold" in diffs[1]["after"]
    assert "hush-2" in file.read_text()
    assert {mode(path) for path in tmp_path.glob("shop.yml*") if "hush" in path.read_text()} == {0o600}


def test_nothing_that_a_play_prints_or_reports_has_the_value(start_cloud, tmp_path):
    alb = start_cloud("ucloud_alb", real_time=True)
    alb.seed([rule(alb, "hush-0")])
    save(tmp_path / "shop.yml", [rule(alb, "hush-2")])
    save(tmp_path / "vars.json", {"token": "hush-1"})
    where = {"load_balancer": "shop", "listener": 443}
    apply = where | {"action": "apply", "provider": "ucloud_alb", "src": "shop.yml", "report_file": "report.md"}
    tasks = [
        {"l7lb.cloud.ucloud_alb_forward_rule": where | rule(alb, "{{ token }}")},
        {
            "ansible.builtin.include_role": {"name": "l7lb.cloud.forward_rules"},
            "vars": {f"forward_rules_{name}": value for name, value in apply.items()},
        },
    ]
    play = {"hosts": "localhost", "gather_facts": False, "vars_files": ["vars.json"], "tasks": tasks}
    environment = alb.environment | {"ANSIBLE_INJECT_INVOCATION": "1"}
    code, output = run_ansible(
        "ansible-playbook", "-vvvv", "--diff", save(tmp_path / "play.yml", [play]), cwd=tmp_path, **environment
    )
    report = (tmp_path / "report.md").read_text()
    assert code == 0 and "hush-2" in str(alb.live()) and "call UpdateRuleAttribute" in output, output
    assert "hush" not in output + report and "new value" in report
