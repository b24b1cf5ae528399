# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The manual's pages, followed as they are written. The routine is the integration target 'week'."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from shlex import quote

import pytest
import yaml
from l7lb_sandbox import Sandbox

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, weights
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, ansible_environment
from ansible_collections.l7lb.cloud.tests.unit.support.pages import blocks, script

PAGES = sorted(
    str(path.relative_to(ROOT)) for pattern in ("*.md", "docs/*.md", "roles/*/*.md") for path in ROOT.glob(pattern)
)
# Each page with each of its blocks that a test of this file runs.
FOLLOWED = set()
# The README's first commands need a package index, so make and its scripts stand in: the file, and its form of each.
RUN_BY_MAKE = {
    "make demo": ("tools/try_installing.sh", "ansible-playbook l7lb.cloud.demo"),
    "make test": ("Makefile", "\ntest:"),
    "python3 -m venv": ("Makefile", "-m venv"),
    "pip install ansible-core": ("Makefile", "-m pip install"),
    "ansible-galaxy collection install": ("tools/try_installing.sh", "git+file://"),
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run(steps, folder, **environment):
    programs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        ["bash", "-c", script(steps)],
        env=ansible_environment(PATH=programs, collection=str(ROOT), **environment),
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )


def follow(steps, folder, **environment):
    finished = run(steps, folder, **environment)
    assert steps and finished.returncode == 0, finished.stdout + finished.stderr


def noted(page, only):
    """Some of a page's blocks, which from now on count as run."""
    steps = blocks(text_of(page))[only]
    FOLLOWED.update((page, block) for block in steps)
    return steps


def follows(page, only=slice(None), argument="steps"):
    """Gives a test a page's blocks to run."""
    return pytest.mark.parametrize(argument, [noted(page, only)], ids=[page])


@pytest.fixture
def shop(start_cloud):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.sandbox.reset(json.loads(text_of("playbooks/examples/shop.json")))
    return cloud


@follows("README.md", slice(2, -1))
@follows("docs/rehearsing.md", slice(2), "sandbox")
def test_the_readme_in_the_sandbox_that_a_reader_starts(tmp_path, sandbox, steps):
    installed = tmp_path / ".ansible/collections/ansible_collections/l7lb/cloud"
    installed.parent.mkdir(parents=True)
    installed.symlink_to(ROOT)
    start, stop = sandbox
    task, site = steps[:3], steps[3:]
    twice = [
        step for changed in "10" for step in (("sh", "ansible-playbook site.yml\n"), ("text", f"changed={changed}"))
    ]
    stop_on_failure = ("sh", f"trap {quote(stop[1])} EXIT\n")
    follow([start, stop_on_failure, *task, *twice, *site, ("sh", "trap - EXIT\n"), stop, ("text", "CHANGED")], tmp_path)
    assert not (tmp_path / ".local/state/l7lb").exists()


@follows("docs/rehearsing.md", slice(2, None))
def test_real_requests_pass_a_dead_host(tmp_path, steps):
    sandbox = Sandbox(json.loads(text_of("playbooks/examples/shop.json")), traffic=True).start()
    try:
        follow(steps, tmp_path, url=sandbox.url)
    finally:
        sandbox.stop()


@follows("docs/sites.md")
def test_the_site_splits_its_requests_and_spares_what_it_ignores(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    split = weights(shop.live()["shop.example.com", "/"])
    assert 9 <= 100 * split["10.0.1.7", 8080] / sum(split.values()) <= 11 and len(shop.live()) == 4


@follows("docs/releases.md")
def test_the_release_ends_on_the_new_pool(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    assert weights(shop.live()["shop.example.com", "/"]).keys() == {("10.0.2.1", 8080), ("10.0.2.2", 8080)}


@follows("docs/listeners.md")
def test_the_deploy_hook_renews_the_certificate(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    old, new = shop.sandbox.state()["certificates"]
    assert new["cert"] == (tmp_path / "live/fullchain.pem").read_text() != old["cert"]
    assert shop.listener(8443)["certificates"] == [new["id"]]


@follows("docs/rolling-deploys.md")
def test_the_rolling_deploy_gives_every_weight_back(shop, tmp_path, steps):
    before = shop.live()
    follow(steps, tmp_path, **shop.environment)
    assert shop.live() == before and len(shop.writes) == 8


@follows("docs/incidents.md")
def test_the_incident_ends_with_every_rule_and_weight_back(shop, tmp_path, steps):
    before = {key: weights(rule) for key, rule in shop.live().items()}
    follow(steps, tmp_path, **shop.environment)
    assert {key: weights(rule) for key, rule in shop.live().items()} == before


@follows("docs/access-logs.md")
def test_the_access_log_stops_the_apply(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    assert shop.writes == []


@follows("docs/verify.md")
def test_the_first_run_leaves_the_balancer_as_it_was(start_cloud, tmp_path, steps):
    cloud = start_cloud("ucloud_alb", real_time=True)
    before = cloud.sandbox.state()["load_balancers"]
    follow(steps, tmp_path, **cloud.environment)
    assert cloud.sandbox.state()["load_balancers"] == before and "CreateListener" in cloud.writes


@follows("docs/inventory.md")
def test_the_inventory_lists_the_bound_hosts(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    assert shop.writes == []


@follows("docs/migration.md")
def test_the_migration_writes_only_to_the_target_and_only_when_asked(shop, tmp_path, steps):
    def balancer(provider):
        return next(one for one in shop.sandbox.state()["load_balancers"] if one["provider"] == provider)

    source = balancer("bmlb")
    first_write = len(blocks(text_of("docs/migration.md").partition("## Apply\n")[0]))
    insisting = (
        "sh",
        "ansible-playbook l7lb.cloud.migrate -e @move.yml -e forward_rules_migrate_apply=true  # fails\n",
    )
    names, *planning = steps[:first_write]
    follow([names, insisting, ("text", "1 of the rules cannot be converted"), *planning], tmp_path, **shop.environment)
    assert shop.writes == []

    follow(steps[first_write:], tmp_path, **shop.environment)
    assert balancer("bmlb") == source
    assert {
        key_of(rule): (rule["session_expire"], weights(rule)) for rule in balancer("clb")["listeners"][0]["rules"]
    } == {
        ("shop.example.com", "/"): (900, {("ins-web00001", 8080): 30, ("10.0.0.12", 8080): 10}),
        ("shop.example.com", "/assets/v2"): (0, {("10.0.0.21", 8080): 10}),
    }


@follows("docs/nginx.md")
def test_the_import_from_nginx_needs_no_keys_and_hides_what_is_internal(tmp_path, steps):
    follow(steps, tmp_path)
    rules = yaml.safe_load((tmp_path / "imported/nginx-8080.yml").read_text())["rules"]
    assert {rule["url"]: rule.get("pool") or rule["closed"] for rule in rules} == {"/private/": True, "/": "web"}


@follows("docs/review.md")
def test_the_review_needs_no_cloud(tmp_path, steps):
    follow(steps, tmp_path)


@follows("docs/credentials.md")
def test_the_role_is_assumed(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    assert shop.sandbox.calls[-1]["role"] == "sandbox-readonly-role"


@follows("docs/rules-files.md")
def test_the_rules_file(shop, tmp_path, steps):
    follow(steps, tmp_path, **shop.environment)
    assert {("*.example.com", "/"), ("shop.example.com", r"~*\.(png|jpg)$")} < shop.live().keys()


def example_of(role):
    page = f"roles/{role}/README.md"
    return pytest.param(role, noted(page, slice(2)), id=role)


@pytest.mark.parametrize(("role", "steps"), [example_of(role) for role in ("drain", "forward_rules", "sandbox")])
def test_a_roles_readme_runs(shop, tmp_path, role, steps):
    follow(steps, tmp_path, **shop.environment)


def test_the_seed_in_the_sandboxs_reference(shop):
    [(_language, seed), *_others] = blocks(text_of("roles/sandbox/services.md").partition("\n## Seed\n")[2])
    shop.sandbox.reset(yaml.safe_load(seed))
    assert [rule["session_expire"] for rule in shop.info()["rules"]] == [900]


@pytest.mark.parametrize(
    "steps",
    [[("sh", "false\ntrue\n")], [("sh", "true  # fails\ntrue\n")], [("sh", "echo a c\n"), ("text", "a ... b\n")]],
)
def test_a_page_that_is_wrong_fails(tmp_path, steps):
    assert run(steps, tmp_path).returncode == 1


@pytest.mark.parametrize("page", PAGES)
def test_links_and_make_targets_exist(page):
    text = text_of(page)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = (ROOT / page).parent / path if path else ROOT / page
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings], (path, anchor)
    for target in re.findall(r"(?:^|`)make ([a-z]+)", text, re.MULTILINE):
        assert f"\n{target}:" in text_of("Makefile")


def is_followed_elsewhere(page):
    """Whether another test names the page, and turns pages into scripts."""
    tests = [*ROOT.glob("tests/unit/**/test_*.py"), *ROOT.glob("tests/integration/targets/*/runme.sh")]
    texts = [path.read_text(encoding="utf-8") for path in tests if path.name != Path(__file__).name]
    return any(page in text and re.search(r"support[./]pages", text) for text in texts)


def is_run_by_make(command):
    return any(command.startswith(start) and form in text_of(path) for start, (path, form) in RUN_BY_MAKE.items())


@pytest.mark.parametrize("page", PAGES)
def test_every_command_is_run(page):
    left = [
        command
        for language, text in blocks(text_of(page))
        if language in ("sh", "bash", "shell") and (page, (language, text)) not in FOLLOWED
        for command in text.splitlines()
        if not (page == "README.md" and is_run_by_make(command))
    ]
    assert not left or is_followed_elsewhere(page), left


def test_every_page_is_in_the_readme():
    assert [page for page in PAGES if page != "README.md" and f"]({page})" not in text_of("README.md")] == []


def test_the_architecture_names_files_that_exist():
    tops = [ROOT / top for top in ("plugins", "roles", "tests")]
    paths = [path.as_posix() for top in tops for path in (top, *top.rglob("*"))]
    names = re.findall(r"`([\w/]+(?:\.py|/)|unit/\w+)`", text_of("docs/architecture.md"))
    missing = [name for name in names if not any(path.endswith(f"/{name.rstrip('/')}") for path in paths)]
    assert names and missing == []


def test_troubleshooting_has_exactly_the_error_names_of_the_engine():
    packages = [ROOT / "plugins/module_utils" / name for name in ("_apply", "_http", "_store", "_tasks")]
    code = "".join(path.read_text(encoding="utf-8") for package in packages for path in package.rglob("*.py"))
    of_code = set(re.findall(r'(?:,\s+|name = |else |"name": )"([A-Z][a-z]+(?:[A-Z][a-z]+)*)"(?=[,)}\n]| if)', code))
    listed = set(re.findall(r"`([A-Z][a-z]\w+)`", text_of("docs/troubleshooting.md")))
    assert listed == of_code | {"Unlisted"}  # the vendors' clients give that one
