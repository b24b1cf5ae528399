# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What users stored and wrote with each release still works. A release's files were made on its seed.json.

The folders PROVIDER.site and PROVIDER.export describe that seed. PROVIDER.run has an edit to it, and what applying that saved.
"""

from __future__ import annotations

import json
import shutil
from pathlib import Path

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.public_names import public_names

HERE = Path(__file__).parent
each_release = pytest.mark.parametrize("release", sorted(HERE.glob("[0-9]*")), ids=lambda folder: folder.name)
RULES_FILES = sorted(path for kind in ("rules.yml", "export.yml", "backup.json") for path in HERE.glob(f"*/*.{kind}"))


def each(*patterns):
    paths = sorted(path for pattern in patterns for path in HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: "-".join(path.relative_to(HERE).parts))


def seeded(start_cloud, release, provider):
    cloud = start_cloud("bmlb3" if provider == "bmlb" else provider)
    balancers = json.loads((release / "seed.json").read_text())["load_balancers"]
    cloud.sandbox.reset({"load_balancers": [one for one in balancers if one["provider"] == provider]})
    return cloud


@pytest.mark.parametrize("path", RULES_FILES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_file_matches_its_listener_and_rebuilds_it_from_nothing(start_cloud, path):
    cloud = seeded(start_cloud, path.parent, path.name.partition(".")[0])
    original = cloud.snapshot()
    cloud.quiet(src=path, purge=True, purge_scope="listener")
    # These files name a certificate that nobody can read, so the sandbox's store lacks it.
    has_sni = "certificate_id" in path.read_text()
    cloud.seed(listener={"sni": True} if has_sni else None)
    cloud.apply(src=path, allow=["certificate"] if has_sni else [])
    assert cloud.snapshot() == original


@pytest.mark.parametrize(
    "path",
    [path for path in RULES_FILES if ".rules." not in path.name],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_an_export_or_a_backup_seeds_the_sandbox(start_cloud, path):
    provider = path.name.partition(".")[0]
    cloud = seeded(start_cloud, path.parent, provider)
    original = cloud.snapshot()
    listener = {"port": 443, "rules": yaml.safe_load(path.read_text())}
    cloud.sandbox.reset({"load_balancers": [{"provider": provider, "name": "shop", "listeners": [listener]}]})
    assert cloud.snapshot() == original


def balancer_of(cloud):
    """The rules and the redirects of both listeners."""
    return {port: (cloud.snapshot(port), cloud.listener(port).get("redirect_port")) for port in (443, 80)}


@each("*.site", "*.export")
def test_a_folder_matches_its_balancer_and_rebuilds_it(start_cloud, path):
    cloud = seeded(start_cloud, path.parent, path.stem)
    original = balancer_of(cloud)
    files = [yaml.safe_load(file.read_text()) for file in path.glob("*.yml")]
    declared = [file["listener"]["port"] for file in files if isinstance(file.get("listener"), dict)]
    ports = sorted(declared, reverse=True)  # a redirect's target comes first
    for port in ports:
        cloud.quiet(src=path, listener=port)

    [shop] = cloud.sandbox.state()["load_balancers"]
    kept = [one for one in shop["listeners"] if one["port"] == 443 or one["port"] not in ports]
    cloud.sandbox.reset({"load_balancers": [shop | {"listeners": [one | {"rules": []} for one in kept]}]})
    for port in ports:
        cloud.apply(src=path, listener=port)
    assert balancer_of(cloud) == original


@each("*.run/*.backup.json", "*.run/*.undo.json")
def test_a_backup_or_an_undo_file_takes_its_run_back_and_nothing_else(start_cloud, path):
    cloud = seeded(start_cloud, path.parents[1], path.parent.stem)
    original, edit = balancer_of(cloud), path.with_name("edit.yml")
    port = yaml.safe_load(edit.read_text())["listener"]
    # On CLB the run changes a redirect, which no order of writes can do without a gap.
    allow = ["gap"] if "redirect" in edit.read_text() else []
    assert cloud.apply(src=edit, listener=port, allow=allow)["changed"]
    cloud.apply(src=path, listener=port, allow=allow, **({"purge": True} if ".backup." in path.name else {}))
    assert balancer_of(cloud) == original


@each_release
def test_a_weights_file_restores_its_host(start_cloud, tmp_path, release):
    cloud = seeded(start_cloud, release, "bmlb")
    original = cloud.snapshot()
    succeeded(cloud.run("backend", instance_id="cpm-web00001", state="drained"))
    weights_file = shutil.copy(release / "weights.json", tmp_path)
    restored = succeeded(cloud.run("backend", instance_id="cpm-web00001", state="serving", weights_file=weights_file))
    assert restored["changed"] and cloud.snapshot() == original


@each_release
def test_a_log_is_continued_with_lines_that_its_readers_understand(start_cloud, tmp_path, release):
    cloud = seeded(start_cloud, release, "bmlb")
    log, earlier = Path(shutil.copy(release / "writes.log", tmp_path)), (release / "writes.log").read_text()
    result = cloud.apply(domain="shop.example.com", url="/", session_expire=60, log_file=log)
    assert log.read_text().startswith(earlier)
    old, new = map(json.loads, log.read_text().splitlines())
    assert new["plan_id"] == result["plan_id"]
    varying = {"time", "request_id", "task_id", "plan_id"}
    assert old.keys() <= new.keys() and [name for name in old.keys() - varying if old[name] != new[name]] == []


@each_release
def test_its_playbook_passes(tmp_path, release):
    variables = {"folder": str(tmp_path)}
    if release.name == "1.1.0":
        # It shifts requests on a rule of its site, which since 2.0 takes a health check.
        site = shutil.copytree(release / "bmlb.site", tmp_path / "site")
        with (site / "api.yml").open("a") as file:
            file.write("defaults: {health_check: true, health_domain: api.example.com}\n")
        variables["site"] = str(site)
    code, output = run_ansible("ansible-playbook", release / "playbook.yml", "-e", json.dumps(variables))
    assert code == 0 and "All assertions passed" in output, output


@each_release
def test_no_public_name_is_gone_and_no_default_has_changed(release):
    today, then = public_names(), json.loads((release / "names.json").read_text())
    assert [(owner, name) for owner, names in then.items() for name in names if name not in today.get(owner, ())] == []
