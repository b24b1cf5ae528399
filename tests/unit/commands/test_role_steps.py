# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of the forward_rules role on a site, with the real modules and without ansible-playbook's start-up."""

from __future__ import annotations

import json
import time
from pathlib import Path

import pytest
import yaml

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.play import unknown_variables
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import Cloud, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned


class Role:
    """A folder site/ and a sandbox with the balancer 'shop' at BMLB and at CLB."""

    def __init__(self, cloud: Cloud, folder):
        self.cloud, self.folder = cloud, folder
        self.lines, self.defaults = [], {}
        [shop] = cloud.layout()["load_balancers"]
        cloud.sandbox.reset({"load_balancers": [shop, shop | {"provider": "clb"}]})
        folder.mkdir()

    def file(self, name, *domains, **header):
        rules = [{"domain": domain, "url": "/"} for domain in domains]
        content = {"provider": "bmlb", "load_balancer": "shop", "listener": 443} | header | {"rules": rules}
        content = {key: value for key, value in content.items() if value is not None}
        (self.folder / name).write_text(yaml.safe_dump(content, sort_keys=False))

    def step(self, name, arguments=None, check_mode=False, **variables):
        connection = {key: value for key, value in self.cloud.connection.items() if key != "load_balancer"}
        self.cloud.sandbox.calls.clear()
        return steps.step(
            name, {"src": "site"} | variables, connection | self.defaults, arguments, check_mode, self.lines
        )

    def apply(self, **variables):
        return self.step("apply", planned(self.step("plan", **variables)), **variables)

    def domains(self):
        """By provider and port."""
        return {
            (balancer["provider"], listener["port"]): sorted(rule["domain"] for rule in listener["rules"])
            for balancer in self.cloud.sandbox.state()["load_balancers"]
            for listener in balancer["listeners"]
            if listener["rules"]
        }


@pytest.fixture
def role(start_cloud, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Role(start_cloud("bmlb3"), tmp_path / "site")


@pytest.fixture
def site(role):
    role.file("a.yml", "a.com")
    role.file("b.yml", "b.com", listener="web")
    role.file("c.yml", "c.com", listener=80)
    role.file("d.yml", "d.com", provider="clb", listener=80)
    return role


def test_one_plan_covers_every_listener_once(site):
    plan = succeeded(site.step("plan"))
    assert [len(part["changes"]) for part in plan["results"]] == [2, 1, 1] and site.cloud.writes == []
    assert (site.folder / "site.plan.md").read_text().count("plan-") == 1
    stale = site.step("plan", expect_plan=plan["results"][0]["plan_id"])
    assert stale["failed"] and plan["plan_id"] in stale["msg"]

    assert succeeded(site.apply(expect_plan=plan["plan_id"]))["summary"]["created"] == 4
    assert site.domains() == {("bmlb", 443): ["a.com", "b.com"], ("bmlb", 80): ["c.com"], ("clb", 80): ["d.com"]}
    backups = [json.loads(path.read_text()) for path in Path.home().rglob("*.backup.json")]
    assert sorted((one["provider"], one["listener"]["port"]) for one in backups) == sorted(site.domains())
    again = site.step("plan", expect_plan=plan["plan_id"])
    assert (succeeded(again)["changed"], again["notes"], site.step("drift")["drifted"]) == (False, [], [])


def test_a_balancers_id_and_name_are_one(role):
    role.file("a.yml", "a.com")
    role.file("b.yml", "b.com", load_balancer=role.cloud.info()["listeners"][0]["load_balancer_id"])
    plan = succeeded(role.step("plan"))
    assert plan["plan_id"] == role.cloud.apply(src=str(role.folder), check=True)["plan_id"]
    assert len(plan["changes"]) == 2 and plan["report_file"].endswith("site/shop-443.plan.md")


@pytest.mark.parametrize(
    ("variables", "defaults", "expected"),
    [
        ({"provider": "clb"}, {}, {("clb", 80): ["d.com"]}),
        ({"listener": "plain"}, {}, {("bmlb", 80): ["c.com"], ("clb", 80): ["d.com"]}),
        ({}, {"load_balancer": "shop", "listener_id": 443}, {("bmlb", 443): ["a.com", "b.com"]}),
    ],
)
def test_what_is_named_narrows_the_run(site, variables, defaults, expected):
    site.defaults = defaults
    succeeded(site.apply(**variables))
    assert site.domains() == expected


@pytest.mark.parametrize(
    ("header", "variables", "words"),
    [
        ({"listener": None}, {}, "e.yml line 1: listener: is not stated"),
        ({"provider": None}, {}, "e.yml line 1: provider: is not stated"),
        ({"provider": "clbb"}, {}, "Did you mean 'clb'?"),
        ({"listener": "wbe"}, {}, "e.yml line 3"),
        ({"listener": 80, "owns": ["c.com", "e.com"]}, {}, "c.com / belongs to"),
        ({}, {"load_balancer": "other"}, "but the run is for load_balancer 'other'"),
        ({}, {"src": []}, "forward_rules_src: is empty"),
    ],
)
def test_a_refusal_anywhere_fails_the_plan(site, header, variables, words):
    site.file("e.yml", "e.com", **header)
    plan = site.step("plan", **variables)
    assert plan["failed"] and not plan["changed"] and words in plan["msg"], plan["msg"]


def test_a_plan_that_has_changed_since_it_was_shown_writes_nothing_anywhere(site):
    plan = site.step("plan")
    site.file("c.yml", "c.com", "e.com", listener=80)
    result = site.step("apply", planned(plan))
    assert result["failed"] and not result["changed"] and "not the reviewed" in result["msg"] and site.domains() == {}


def test_a_failure_stops_the_run_and_every_listener_is_reported(site):
    plan = site.step("plan")
    sandbox = site.cloud.sandbox
    sandbox.on_change = lambda: len(site.cloud.live()) == 2 and sandbox.inject("read_only", writes_only=True)
    result = site.step("apply", planned(plan))
    assert list(map(statuses, result["results"])) == [["done", "done"], ["failed"], ["pending"]]
    assert result["failed"] and result["changed"] and result["summary"]["created"] == 2
    assert "Not begun" in (site.folder / "site.plan.md").read_text() and "Applied in full" in result["msg"]
    assert site.domains() == {("bmlb", 443): ["a.com", "b.com"]}


@pytest.mark.parametrize(
    ("header", "variables", "drifts"),
    [
        ({}, {}, True),
        ({}, {"drift_scope": "domains"}, False),
        ({"owns": ["a.com"]}, {"drift_scope": "domains"}, True),
        ({"owns": ["b.com"]}, {}, False),
        ({}, {"owns": ["b.com"]}, False),
        ({"ignore": ["a.com"], "listener": "web"}, {"listener": 443}, False),
        ({"owns": ["a.com"]}, {"ignore": ["a.com"]}, False),
    ],
)
def test_drift_where_no_rule_is_left(role, header, variables, drifts):
    role.cloud.apply(domain="a.com", url="/")
    role.file("a.yml", **header)
    assert bool(succeeded(role.step("drift", **variables))["drifted"]) is drifts and role.cloud.writes == []


def test_check_on_a_list_of_files_that_name_no_listener(role):
    for name, seconds in (("a", 60), ("b", 60), ("c", 90)):
        (role.folder / f"{name}.yml").write_text(f"- {{domain: a.com, url: /, session_expire: {seconds}}}")
    assert role.step("check", src=["site/a.yml", "site/b.yml", "site/c.yml"])["errors"] == 1
    error, warning = role.lines
    assert error.startswith("site/c.yml:1: error: ") and "differently in" in error and "a.yml line 1" in error
    assert warning.startswith("site/b.yml:1: warning: ")


def test_check_covers_what_the_run_names_and_needs_no_service(site):
    site.file("c.yml", "c\n.com", listener=80)
    assert site.step("check", listener=443)["errors"] == 0
    assert site.step("check", provider="ucloud_alb")["errors"] == 4
    assert site.step("check", provider="clb", owns=["x.com"])["errors"] == 1
    site.lines.clear()
    assert site.step("check")["errors"] == len(site.lines) == 1 and site.cloud.sandbox.calls == []
    assert site.lines[0].startswith("site/c.yml:5: error: ") and "\n" not in site.lines[0]


def test_an_export_keeps_each_file_that_it_replaces(role):
    def export(**variables):
        return succeeded(role.step("export", **variables))

    role.cloud.apply(domain="a.com", url="/")
    role.cloud.apply(listener=80, domain="b.com", url="/")
    assert len(export(load_balancer="shop")["files"]) == 2 and not export()["changed"]
    role.cloud.apply(domain="c.com", url="/")
    assert len(export()["files"]) == 1 and role.step("drift")["drifted"] == []
    [earlier] = role.folder.glob("*~")
    assert "a.com" in earlier.read_text() and "c.com" not in earlier.read_text()
    assert "forward_rules_listener" in role.step("export", src="new.yml", load_balancer="shop")["msg"]


def test_a_near_miss_of_a_variable_is_an_error_and_another_name_a_warning():
    defined = dict.fromkeys(["drain_secs", "drain_seconds", "drain_result", "drain_xyz", "drainage"])
    errors, warnings = unknown_variables("drain", defined | {"drain_status": {"changed": False}}, ["seconds", "state"])
    assert errors == [
        "The drain role has no variable 'drain_secs'. Did you mean 'drain_seconds'? If it is your own, rename it."
    ]
    assert warnings == [f"The drain role has no variable 'drain_{name}', and ignores it." for name in ("status", "xyz")]


def test_check_says_where_a_file_cannot_be_parsed(role):
    (role.folder / "a.yml").write_text("rules: [")
    assert role.step("check")["errors"] == 1
    [line] = role.lines
    assert line.startswith("site/a.yml:") and ": error: " in line and "YAML" in line


def test_check_warns_of_a_file_that_apply_could_not_place(site):
    site.file("e.yml", "e.com", listener=None)
    assert site.step("check")["errors"] == 0
    advice = "listener: is not stated, and the other files name several. Add it, or apply needs forward_rules_listener."
    assert [line for line in site.lines if "e.yml" in line] == [f"site/e.yml:1: warning: {advice}"]


def test_files_that_name_no_provider_are_bmlbs(role):
    role.file("a.yml", "a.com", provider=None)
    succeeded(role.apply())
    assert role.domains() == {("bmlb", 443): ["a.com"]}


def test_a_name_is_not_looked_for_among_another_balancers_new_listeners(role):
    [shop] = role.cloud.layout()["load_balancers"]
    role.cloud.sandbox.reset({"load_balancers": [shop, shop | {"name": "blog", "listeners": []}]})
    role.file("a.yml", "a.com", listener=443)
    role.file("b.yml", "b.com", listener="web")
    role.file("c.yml", "c.com", load_balancer="blog", listener={"port": 8080, "protocol": "http", "name": "web"})
    succeeded(role.apply())
    assert role.domains() == {("bmlb", 443): ["a.com", "b.com"], ("bmlb", 8080): ["c.com"]}


def test_a_declared_listener_with_an_empty_list_of_rules_is_not_purged(role):
    role.cloud.apply(listener=80, domain="a.com", url="/")
    role.file("a.yml", listener={"port": 80, "protocol": "http"})
    plan = role.step("plan", purge=True, purge_scope="listener")
    assert plan["failed"] and [problem["field"] for problem in plan["problems"]] == ["purge"]


def test_a_backup_file_that_is_named_is_all_that_goes_to_its_folder(role, tmp_path):
    role.file("a.yml", "a.com")
    (tmp_path / "kept").mkdir()
    result = succeeded(role.apply(backup_file="kept/before.json"))
    assert {str(path) for path in (tmp_path / "kept").iterdir()} == {result["backup_file"]}
    assert [path.name for path in role.folder.glob("*.json")] == ["shop-443.plan.json"]


def test_a_report_does_not_replace_a_folder(role):
    role.file("a.yml", "a.com")
    plan = role.step("plan", report_file="site")
    assert plan["failed"] and plan["msg"].endswith("site cannot be written: it is a folder. Give another path.")


def test_a_rollback_takes_only_an_undo_file_of_the_listener_that_is_named(role):
    role.file("a.yml", "a.com")
    applied = succeeded(role.apply())
    assert "is not an undo file" in role.step("plan_rollback", undo=applied["backup_file"])["msg"]
    for named in ({"listener": 80}, {"provider": "clb"}):
        plan = role.step("plan_rollback", undo=applied["undo_file"], **named)
        assert plan["failed"] and "forward_rules_undo: is for another listener" in plan["msg"]
        assert role.cloud.sandbox.calls == []


MIGRATION = {"action": "migrate", "src": "new.yml", "load_balancer": "shop", "listener": 443}
TARGET = {"target_load_balancer": "shop", "target_listener": 80}


@pytest.mark.parametrize(
    ("step", "variables", "words"),
    [
        ("export", {"src": ["a.yml", "b.yml"]}, "forward_rules_src: names several paths"),
        ("migrate", MIGRATION | TARGET | {"src": "site"}, "is a folder, but a listener is named"),
        ("migrate", MIGRATION, "Set forward_rules_target_load_balancer and forward_rules_target_listener."),
        ("migrate", MIGRATION | TARGET | {"target_client_ca": {}}, "target_client_ca: is for a whole load balancer"),
        ("import_nginx", {"src": "new.yml", "nginx_file": "nginx.conf"}, "forward_rules_src: must be one folder"),
        ("import_nginx", {}, "Set forward_rules_nginx_file"),
    ],
)
def test_what_cannot_be_written_is_refused_before_any_call(role, tmp_path, step, variables, words):
    result = role.step(step, **variables)
    assert result["failed"] and words in result["msg"], result
    assert role.cloud.sandbox.calls == [] and list(tmp_path.rglob("*")) == [role.folder]


def test_one_listener_migrates_through_one_file(role):
    role.cloud.apply(domain="a.com", url="/")
    variables = MIGRATION | TARGET
    assert succeeded(role.step("migrate", **variables))["files"] == [str(role.folder.parent / "new.yml")]
    succeeded(role.apply(**variables))
    assert role.domains() == {("bmlb", 443): ["a.com"], ("clb", 80): ["a.com"]}


def test_an_export_in_check_mode_shows_its_files_and_makes_none(role):
    variables = {"src": "new/", "load_balancer": "shop"}
    role.cloud.apply(domain="a.com", url="/")
    result = role.step("export", check_mode=True, **variables)
    assert result["changed"] and ["a.com" in diff["after"] for diff in result["diff"]].count(True) == 1
    assert not (role.folder.parent / "new").exists()


def test_an_import_warns_of_the_files_that_an_earlier_one_left(role, tmp_path):
    pytest.importorskip("crossplane")
    (tmp_path / "nginx.conf").write_text("http { server { listen 80; server_name a.com; location / { } } }")
    (role.folder / "nginx-8080.yml").write_text("rules: []")
    result = succeeded(role.step("import_nginx", nginx_file="nginx.conf"))
    [warning] = result["notes"]
    assert "nginx-8080.yml, which apply would still read" in warning
    assert "which apply would still read" in (role.folder / "nginx.import.md").read_text()
    assert sorted(path.name for path in role.folder.glob("*.yml")) == ["nginx-80.yml", "nginx-8080.yml"]


@pytest.mark.parametrize(("check_mode", "pauses"), [(False, [30]), (True, [])])
def test_only_a_real_drain_waits_for_connections(monkeypatch, check_mode, pauses):
    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    result = steps.step("let_connections_finish", {}, {}, {"seconds": "30"}, check_mode, role="drain")
    assert result == {"changed": False} and slept == pauses


def test_planning_cannot_write_whatever_mode_the_task_is_in(site):
    for name in ("plan", "drift"):
        assert site.step(name, check_mode=False)["changed"] and site.cloud.writes == []


@pytest.mark.parametrize("name", ["plan", "drift"])
def test_a_balancer_is_read_once_however_many_listeners_it_has(role, name):
    listeners = [{"port": port, "protocol": "http"} for port in range(8000, 8030)]
    role.cloud.sandbox.reset({"load_balancers": [{"provider": "clb", "name": "shop", "listeners": listeners}]})
    for port in range(8000, 8030):
        role.file(f"{port}.yml", "a.com", provider="clb", listener=port)
    assert len(succeeded(role.step(name))["results"]) == 30 and len(role.cloud.sandbox.calls) == 6


def test_many_problems_are_left_to_the_report(role):
    role.file("a.yml", *(f"bad name {number}" for number in range(150)))
    plan = role.step("plan")
    assert plan["failed"] and len(str(plan)) < 5000 and "and 146 more" in plan["msg"] and "bad name 0" in plan["msg"]
    assert plan["report_file"] in plan["msg"] and "bad name 149" in (role.folder / "shop-443.plan.md").read_text()


def test_a_listener_that_is_yet_to_be_made_has_the_accounts_quota_which_check_can_be_told(role):
    role.cloud.sandbox.reset({"load_balancers": [{"provider": "clb", "name": "shop"}]}, {"rule_quota": 100})
    domains = [f"d{number}.com" for number in range(51)]
    role.file("a.yml", *domains, provider="clb", listener={"port": 8080, "protocol": "http"})
    assert succeeded(role.step("plan"))["summary"]["created"] == 51
    assert role.step("check", max_rules=100)["problems"] == [] and role.step("check", max_rules=50)["errors"] == 1


def test_a_misspelt_option_in_module_defaults_is_refused(site):
    site.defaults = {"max_prge": 0}
    assert "Did you mean 'max_purge'?" in site.step("plan")["msg"] and site.cloud.sandbox.calls == []


@pytest.mark.parametrize("allow", [["exposed"], "exposed", "gap,exposed", "gap, exposed"])
def test_allow_is_a_list_or_words_and_the_report_lists_it(role, allow):
    rules = [role.cloud.rule("a.com", "/admin/", closed=True), role.cloud.rule("a.com", "~php$", [1])]
    (role.folder / "a.yml").write_text(yaml.safe_dump({"load_balancer": "shop", "listener": 443, "rules": rules}))
    assert role.step("check")["errors"] == 1 and role.step("plan")["failed"]
    assert role.step("check", allow=allow)["errors"] == 0
    result = succeeded(role.apply(allow=allow))
    assert [one["risk"] for one in result["allowed"]] == ["exposed"]
    text = (role.folder / "shop-443.plan.md").read_text()
    assert "### Allowed\n\n- `exposed`: " in text and text.count("would not be closed") == 1


@pytest.mark.parametrize("name", ["check", "plan"])
def test_an_unknown_word_in_allow_is_refused(role, name):
    role.file("a.yml", "a.com")
    result = role.step(name, allow="gap,unservd")
    assert result["failed"] and all(word in result["msg"] for word in ("allow", "'unservd'", "unserved"))


def test_the_drain_role_names_and_takes_its_own_allow(cloud, tmp_path):
    cloud.seed([cloud.rule("a.com", "/", [1])])

    def drain(**more):
        variables = {"provider": cloud.provider, "state": "drained", "instance_id": cloud.host(1)["instance_id"]}
        variables |= {"load_balancer": ["shop"], "weights_file": tmp_path / "weights.json"}
        return steps.step("set_state", variables | more, cloud.connection, role="drain")

    assert "-e drain_allow=unserved" in drain()["msg"]
    assert "'unservd'" in drain(allow="unservd")["msg"]
    assert [one["risk"] for one in succeeded(drain(allow="gap,unserved"))["allowed"]] == ["unserved"]
