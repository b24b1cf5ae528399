# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of the forward_rules role on a site, with the real modules and without ansible-playbook's start-up."""

from __future__ import annotations

import pytest
import yaml

from ansible_collections.l7lb.cloud.plugins.plugin_utils._roles.context import Context, misspelt_variables
from ansible_collections.l7lb.cloud.plugins.plugin_utils._roles.steps import run_step
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import Cloud, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_module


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

    def step(self, name, arguments=None, **variables):
        connection = {key: value for key, value in self.cloud.connection.items() if key != "load_balancer"}
        self.cloud.sandbox.calls.clear()
        context = Context(
            "forward_rules",
            {"src": "site"} | variables,
            arguments or {},
            False,
            lambda module: connection | self.defaults,
            lambda module, options: run_module(module, options, check=name in ("plan", "drift"), diff=True),
            self.lines.append,
        )
        return run_step(name, context)

    def apply(self, **variables):
        return self.step("apply", {"plan": succeeded(self.step("plan", **variables))}, **variables)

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
    backups = {path.name.removesuffix(".backup.json") for path in site.folder.glob("*.backup.json")}
    assert backups == {"bmlb-shop-443", "bmlb-shop-80", "clb-shop-80"}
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


def test_a_failure_stops_the_run_and_every_listener_is_reported(site):
    plan = site.step("plan")
    site.cloud.apply(listener=80, domain="c.com", url="/", session_expire=60)
    site.file("c.yml", "c.com", "e.com", listener=80)
    result = site.step("apply", {"plan": plan})
    assert list(map(statuses, result["results"])) == [["done", "done"], ["planned"], ["pending"]]
    assert result["failed"] and result["changed"] and result["summary"]["updated"] == 0
    assert "Not begun" in (site.folder / "site.plan.md").read_text() and "Applied in full" in result["msg"]
    assert site.domains() == {("bmlb", 443): ["a.com", "b.com"], ("bmlb", 80): ["c.com"]}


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
        return succeeded(role.step("write", {"info": succeeded(role.step("read", **variables))}, **variables))

    role.cloud.apply(domain="a.com", url="/")
    role.cloud.apply(listener=80, domain="b.com", url="/")
    assert len(export(load_balancer="shop")["files"]) == 2 and not export()["changed"]
    role.cloud.apply(domain="c.com", url="/")
    assert len(export()["files"]) == 1 and role.step("drift")["drifted"] == []
    [earlier] = role.folder.glob("*~")
    assert "a.com" in earlier.read_text() and "c.com" not in earlier.read_text()
    assert "forward_rules_listener" in role.step("read", src="new.yml", load_balancer="shop")["msg"]


def test_only_unknown_variables_are_warned_of():
    defined = ["drain_secs", "drain_seconds", "drain_result", "drain_xyz", "drainage"]
    assert misspelt_variables("drain", defined, ["seconds", "state"]) == [
        "The drain role has no variable 'drain_secs', and ignores it. Did you mean 'drain_seconds'?",
        "The drain role has no variable 'drain_xyz', and ignores it.",
    ]
