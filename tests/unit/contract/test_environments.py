# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One site for several environments and regions."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._config.site import Site
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings, RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.routes import route
from ansible_collections.l7lb.cloud.plugins.plugin_utils._sandbox.seed import read_sandbox_src
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator

ROOT = {"domain": "shop.${zone}", "url": "/", "pool": "web"}
NEW = ROOT | {"url": "/new"}


def environment(number, region):
    return (
        f"variables:\n  zone: z{number}.com\n  region: {region}\npools:\n  web: [{{ip: 10.0.0.{number}, port: 80}}]\n"
    )


@pytest.fixture
def site(start_cloud, tmp_path):
    """Each environment has a balancer 'shop' in its own region. The connection names a third."""
    site = Operator(start_cloud("clb"), tmp_path / "site")
    (site.folder / "environments").mkdir()
    (site.folder / "environments/production.yml").write_text(environment(1, "ap-guangzhou"))
    (site.folder / "environments/Staging.YAML").write_text(environment(2, "ap-shanghai"), "utf-8-sig", newline="\r\n")
    site.declare([ROOT], listener=80, region="${region}")
    seeds = [read_sandbox_src(str(site.folder), "clb", {}, env) for env in ("production", "staging")]
    site.cloud.sandbox.reset({"load_balancers": [seed["load_balancers"][0] for seed in seeds]})
    site.declare([ROOT, NEW], listener=80, region="${region}")
    return site


def counts(site):
    return [len(one["listeners"][0]["rules"]) for one in site.cloud.sandbox.state()["load_balancers"]]


def test_each_environment_is_applied_and_taken_back_by_itself_even_with_broken_files(site):
    assert "is not read" not in notes(succeeded(site.apply(env="STAGING", purge=True)))
    assert counts(site) == [1, 2] and site.drifts(env="production") and not site.drifts(env="staging")
    succeeded(site.apply(env="production"))
    (site.folder / "site.yml").write_text("rules: [")
    del site.variables["connection"]["region"]
    assert [run["env"] for run in succeeded(site.job("history"))["runs"]] == ["production", "staging"]
    assert "production, staging" in site.rollback()["msg"]
    succeeded(site.rollback(env="staging"))
    assert counts(site) == [2, 1]


def test_a_rollback_never_takes_another_environments_or_regions_run(site):
    succeeded(site.apply(env="production"))
    assert "no run of" in site.rollback(env="staging")["msg"]
    succeeded(site.apply(env="production", variables={"region": "ap-shanghai"}))
    succeeded(site.rollback(env="production", variables={"region": "ap-guangzhou"}))
    assert counts(site) == [1, 3]


def test_one_run_spans_two_balancers_of_one_name(site):
    site.variables["env"] = "production"
    site.declare([NEW], "other", 80, region="ap-shanghai")
    assert "must be one of ap-" in site.cloud.refused(src=str(site.folder), env="production", listener=80)["msg"]
    succeeded(site.apply())
    assert counts(site) == [2, 2] and len(succeeded(site.job("status"))["load_balancers"]) == 2
    site.cloud.quiet(src=str(site.folder), env="production", listener=80, region="ap-shanghai")
    succeeded(site.job("block", block="shop.z1.com/new"))
    rules = [rule for one in site.cloud.sandbox.state()["load_balancers"] for rule in one["listeners"][0]["rules"]]
    assert [bool(rule.get("backends")) for rule in rules if rule["url"] == "/new"] == [False, False]
    succeeded(site.job("unblock", block="shop.z1.com/new"))
    succeeded(site.rollback(allow=["unserved"]))
    assert counts(site) == [1, 1]
    site.declare([NEW], "other", 80)
    assert "State it here too" in site.apply()["msg"]


def test_two_spellings_of_a_region_are_one_listener(site):
    site.declare([ROOT | {"url": "/more"}], "other", 80, region="gz")
    site.cloud.apply(src=str(site.folder), env="production", listener=80, purge=True)
    assert counts(site) == [3, 1]


@pytest.mark.parametrize(
    ("env", "message"),
    [(None, "is required"), (" ", "is required"), ("../site", "must be a name"), ("stage", "production, staging")],
)
def test_there_is_no_default_and_no_path(site, env, message):
    for src in (site.folder, site.folder / "site.yml"):
        assert message in site.cloud.refused(src=str(src), env=env, listener=80)["msg"]


def test_check_covers_every_environment(site):
    assert succeeded(site.job("check"))["errors"] == 0
    (site.folder / "environments/Staging.YAML").write_text("variables: {zone: a.com, region: sh}")
    [problem] = site.job("check")["problems"]
    assert "lacks 'web'" in problem["message"] and "(env: staging)" in problem["message"]
    assert site.job("check", env="production")["errors"] == 0


def test_a_filter_reads_an_environment(site):
    assert route(str(site.folder), "shop.z2.com/new", env="staging")["url"] == "/new"


def read(tmp_path, value, **variables):
    path = tmp_path / "rules.yml"
    path.write_text(f"rules:\n  - domain: a.com\n    url: '{value}'\n")
    return Site.read(str(path), Findings(), variables=variables).files[0].sections["rules"][0]["url"]


def test_substitution_is_plain_and_keeps_a_type(tmp_path):
    assert read(tmp_path, "${a}", a=[1]) == [1] and read(tmp_path, "${a}", a=0) == 0
    assert read(tmp_path, "/${a}/$${a}/${b}$", a="${b}\\1", b=False) == "/${b}\\1/${a}/false$"
    assert read(tmp_path, "$${a}${b}") == "$${a}${b}"


@pytest.mark.parametrize(("value", "given"), [("${b}", 1), ("${a}", None), ("${a}", " "), ("/${a}", [1]), ("${a", 1)])
def test_a_bad_variable_is_an_error_with_its_line(tmp_path, value, given):
    with pytest.raises(RefusalError, match=r"rules.yml line 3, rules\[0\]: url: .*variable"):
        read(tmp_path, value, a=given)


def test_inventories_beside_a_lone_file_are_no_environments(tmp_path):
    (tmp_path / "environments").mkdir()
    (tmp_path / "environments/production.yml").write_text("all: {hosts: {web1: }}")
    assert read(tmp_path, "/") == "/"


def test_an_export_keeps_variables_and_an_autoscalers_backends_out(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    site = Operator(cloud, tmp_path / "scaled", env="staging")
    (site.folder / "environments").mkdir()
    (site.folder / "environments/staging.yml").write_text("variables: {zone: staging.example}\n")
    path = site.declare([{"domain": "a.${zone}", "url": "/", "backends": [cloud.host(1)], "purge_backends": False}])
    written = path.read_text()
    cloud.seed([cloud.checked("a.staging.example", "/", [1, 2])])
    succeeded(site.job("export"))
    assert path.read_text() == written
    cloud.apply(**cloud.checked("a.staging.example", "/new", [3]))
    succeeded(site.job("export"))
    assert path.read_text().count("a.${zone}") == 2 and not site.drifts()
