# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A site in files: headers, folders, pools, splits and owners."""

from __future__ import annotations

import json
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.plugins.module_utils._site import subfolders
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, route
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, bound, in_rotation

NOWHERE = {"load_balancer": None, "listener": None}


class Folder:
    def __init__(self, cloud, path):
        self.cloud, self.path = cloud, path
        path.mkdir()

    def save(self, name, **content):
        (self.path / name).write_text(yaml.safe_dump(content, sort_keys=False))
        return self.path / name

    def team(self, name, *rules, **more):
        home = {"provider": self.cloud.provider, "load_balancer": "shop", "listener": 443}
        return self.save(f"{name}.yml", **home | more, rules=list(rules))


@pytest.fixture
def site(cloud, tmp_path):
    folder = Folder(cloud, tmp_path / "site")
    folder.save("pools.yml", pools={"web": [cloud.host(1), cloud.host(2)], "api": [cloud.host(3)]})
    return folder


def on_domains(cloud, domains, path, **more):
    return {"domains": domains, "url": cloud.rule("", path)["url"], **more}


def test_a_folder_needs_nothing_else_and_a_second_run_is_quiet(cloud, site):
    site.team("shop", on_domains(cloud, ["a.com", "b.com"], "/", pool="web"))
    site.team("api", cloud.rule("a.com", "/api"), defaults={"pool": "api"})
    result = cloud.apply(src=site.path, **NOWHERE)
    assert (bound(cloud), bound(cloud, "/", "b.com"), bound(cloud, "/api")) == ({1, 2}, {1, 2}, {3})
    assert sorted(change["pool"] for change in result["changes"]) == ["api", "web", "web"]
    cloud.quiet(src=sorted(site.path.iterdir()), **NOWHERE)


def test_a_pool_gives_the_plan_id_of_its_backends_and_the_tasks_pool_wins(cloud, site):
    site.team("shop", cloud.rule("a.com", "/", pool="web"))
    pooled = cloud.apply(src=site.path, pools={"web": [cloud.host(7)]}, check=True)
    assert pooled["plan_id"] == cloud.apply(**cloud.rule("a.com", "/", [7]), check=True)["plan_id"]


def test_a_task_takes_its_listeners_files_under_any_of_its_names(cloud, site):
    [ids] = cloud.info()["listeners"]
    site.team("one", cloud.rule("a.com", "/1"), listener="web")
    site.team("two", cloud.rule("a.com", "/2"), load_balancer=ids["load_balancer_id"], listener=ids["listener_id"])
    site.team("plain", cloud.rule("a.com", "/3"), listener=80)
    site.team("elsewhere", cloud.rule("a.com", "/4"), load_balancer="intranet")
    site.team("foreign", {"domain": "a.com", "cors": {}}, provider="bmlb" if cloud.provider != "bmlb" else "ucloud_alb")
    assert [change["url"][-1] for change in cloud.apply(src=site.path)["changes"]] == ["1", "2"]
    assert [change["url"][-1] for change in cloud.apply(src=site.path, listener=80)["changes"]] == ["3"]
    assert "the files name several" in cloud.refused(src=site.path, listener=None)["msg"]


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"listener": 80}, "shop.yml line 3: listener: is '80', but the task is for"),
        ({"load_balancer": "intranet"}, "shop.yml line 2: load_balancer: is 'intranet', but the task is for"),
        ({"provider": "nginx"}, "shop.yml line 1: provider: is 'nginx', but the task is for"),
        ({"listener": ""}, "shop.yml line 3: listener: is empty"),
        ({"listener": None}, "shop.yml line 3: listener: is empty"),
    ],
)
def test_a_header_that_contradicts_the_task_is_refused(cloud, site, header, words):
    assert words in cloud.refused(src=site.team("shop", cloud.rule("a.com", "/"), **header))["msg"]


@pytest.mark.parametrize("name", ["provider", "load_balancer", "listener"])
def test_a_mistyped_header_does_not_leave_a_teams_rules_to_a_purge(cloud, site, name):
    rules = [cloud.rule("a.com", path) for path in ("/", "/theirs")]
    cloud.seed(rules)
    site.team("ours", rules[0])
    right = {"provider": cloud.provider, "load_balancer": "shop", "listener": "443"}[name]
    site.team("theirs", rules[1], **{name: right + right[-1]})
    message = cloud.refused(src=site.path, purge=True)["msg"]
    assert "theirs.yml line" in message and right in message


def test_a_folder_leaves_out_what_runs_have_stored_in_it(cloud, site):
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])
    site.team("shop", cloud.rule("a.com", "/", pool="web", **cloud.tuned(1)))
    for name in ("shop.backup.json", "before.json"):
        succeeded(act(cloud, "drained", 1, weights_file=site.path / "weights.json"))
        cloud.apply(**cloud.rule("a.com", "/", **cloud.tuned(len(name))), backup_file=site.path / name)
    for name in ("shop.plan.md", ".hidden.yml", "shop.yml~"):
        (site.path / name).write_text("{")
    (site.path / "more").mkdir()
    (site.path / "more/late.yml").write_text("[]")
    said = notes(cloud.apply(src=site.path))
    assert "before.json is not read" in said and "more is not read" in said and "shop.backup.json" not in said


@pytest.mark.parametrize(("src", "words"), [([], "is empty"), ("", "is empty"), ([5], "holds 5"), ({}, "a mapping")])
def test_a_src_that_names_nothing(cloud, src, words):
    assert words in cloud.refused(src=src)["msg"]


def test_rules_need_a_listener_from_somewhere(cloud, site):
    path = site.save("bare.yml", rules=[cloud.rule("a.com", "/")])
    for form in ({"src": path}, {"rules": []}):
        assert [one["field"] for one in cloud.refused(**form, **NOWHERE)["problems"]] == ["load_balancer", "listener"]
    assert "no file with rules" in cloud.refused(src=site.path / "pools.yml")["msg"]


def mistakes(cloud):
    """Two files' contents, and what the error says besides the second file's name."""
    root, cart = cloud.rule("a.com", "/"), cloud.rule("a.com", "/shop/cart")
    under_shop = {"owns": [{"domain": "a.com", "under": "/shop"}]}
    return {
        "unknown pool": ({}, {"rules": [root | {"pool": "wbe"}]}, "Did you mean 'web', from"),
        "unknown pool at 0": ({}, {"rules": [root | {"split": {"web": 100, "apii": 0}}]}, "Did you mean 'api'"),
        "pool twice": ({}, {"pools": {"web": [cloud.host(1)]}}, "pools.yml line"),
        "rule twice": ({"rules": [root]}, {"rules": [on_domains(cloud, ["b.com", "A.com"], "/")]}, "one.yml line"),
        "owned twice": ({"owns": ["a.com"]}, under_shop, "one.yml line"),
        "in another's": (under_shop, {"rules": [cart]}, "one.yml line"),
        "outside its own": ({}, {"owns": ["aa.com"], "rules": [root]}, "Did you mean 'aa.com'"),
        "owns nothing": ({}, {"owns": []}, "is empty"),
        "under nothing": ({}, {"owns": [{"domain": "a.com", "under": None}]}, "empty under"),
        "pool and backends": ({}, {"rules": [root | {"pool": "web", "backends": []}]}, "cannot go with backends"),
        "empty pool": ({}, {"pools": {"new": []}, "rules": [root | {"pool": "new"}]}, "has no backends"),
        "bad pool": ({}, {"pools": {"new": [{"port": 80}]}, "rules": [root | {"pool": "new"}]}, "exactly one of"),
        "bad sum": ({}, {"rules": [root | {"split": {"web": 90, "api": 1}}]}, "add up to 91"),
        "shared host": (
            {},
            {"pools": {"new": [cloud.host(1)]}, "rules": [root | {"split": {"web": 50, "new": 50}}]},
            "in both web and new",
        ),
    }


def test_a_mistake_across_files_is_refused_before_any_request_and_by_lint(cloud, site):
    for name, (one, two, words) in mistakes(cloud).items():
        for file, content in (("one", one), ("two", two)):
            site.team(file, *content.get("rules", ()), **{key: content[key] for key in content.keys() - {"rules"}})
        [problem] = cloud.refused(src=site.path)["problems"]
        assert "two.yml line" in problem["where"] and words in problem["message"], name
        assert cloud.sandbox.calls == [] and problem | {"level": "error"} in lint(str(site.path)), name


def test_one_pool_may_be_written_twice_in_other_words(cloud, site):
    site.team("shop", cloud.rule("a.com", "/", pool="web"), pools={"web": [cloud.host(2, "80"), None, cloud.host(1)]})
    assert cloud.apply(src=site.path)["changed"]


def test_a_filter_answers_for_the_listener_that_is_chosen(cloud, site):
    for port in (443, 80):
        site.team(f"on{port}", cloud.rule("a.com", f"/{port}", pool="web"), listener=port)
    assert route(str(site.path), "a.com/80", listener=80)["url"] == cloud.rule("a.com", "/80")["url"]
    with pytest.raises(Exception, match="needs the rules of one listener"):
        route(str(site.path), "a.com/80")


@pytest.fixture
def shared(cloud):
    """One domain with several teams' paths, and a domain of the shop's own."""
    paths = ("/", "/shop", "/shop/cart", "/shopping", "/shop/by-hand")
    cloud.seed([*(cloud.rule("www.com", path, [1]) for path in paths), cloud.rule("shop.com", "/", [1])])
    return {
        "owns": ["shop.com", {"domain": "www.com", "under": "/shop/"}],
        "ignore": [cloud.rule("www.com", "/shop/by-hand")],
    }


def deleted(result):
    return sorted(f"{one['domain']}{one['url'].lstrip('^')}" for one in result["changes"] if one["action"] == "delete")


@pytest.mark.parametrize("in_task", [False, True])
def test_a_purge_covers_what_is_owned_even_with_no_rule_left_and_never_what_is_ignored(cloud, site, shared, in_task):
    form = {"rules": [], **shared} if in_task else {"src": site.team("shop", **shared)}
    result = cloud.apply(**form, purge=True, purge_scope="listener")
    assert deleted(result) == ["shop.com/", "www.com/shop", "www.com/shop/cart"]
    assert not any("by-hand" in str(rule) for rule in result["unmanaged"])


def test_a_file_without_owns_keeps_its_purge_scope_beside_one_with(cloud, site, shared):
    site.team("shop", owns=["shop.com"])
    site.team("www", cloud.rule("www.com", "/"), ignore=[{"domain": "www.com", "under": "/shop"}])
    assert deleted(cloud.apply(src=site.path, purge=True)) == ["shop.com/", "www.com/shopping"]


def test_a_teams_backup_takes_back_its_own_rules_and_leaves_anothers_later_change(cloud, site, shared, tmp_path):
    before = cloud.snapshot()
    # Created anew on UCloud, /shop would outrank the other teams' paths inside it, so it stays.
    src = site.team("shop", cloud.rule("www.com", "/shop/new", [2]), cloud.rule("www.com", "/shop"), **shared)
    backup = cloud.apply(src=src, purge=True, backup_file=tmp_path / "backup.json")["backup_file"]
    theirs = cloud.rule("www.com", "/", **cloud.tuned(5))
    cloud.apply(**theirs)
    cloud.apply(src=backup, purge=True, purge_scope="listener", **NOWHERE)
    assert cloud.snapshot() == before | {key_of(theirs): before[key_of(theirs)] | cloud.tuned(5)}
    assert json.loads(Path(backup).read_text())["version"] == 2


def share_of(cloud, numbers):
    weights = in_rotation(cloud)
    return 100 * sum(weights.get(number, 0) for number in numbers) / sum(weights.values())


@pytest.mark.slow
@pytest.mark.sweep
def test_a_split_comes_within_a_point_or_is_refused_with_the_nearest_and_a_second_run_is_quiet(provider_cloud):
    cloud = provider_cloud
    outcomes = set()

    @settings(max_examples=15)
    @given(st.sampled_from([1, 3, 40]), st.sampled_from([1, 2, 40]), st.sampled_from([0, 1, 10, 33.3, 50, 99]))
    def holds(blue, green, share):
        greens = range(100, 100 + green)
        pools = {"blue": [cloud.host(number) for number in range(blue)], "green": list(map(cloud.host, greens))}
        cloud.seed([cloud.rule("a.com", "/", pools["blue"])])
        task = cloud.rule("a.com", "/", pools=pools, split={"blue": 100 - share, "green": share})
        result = cloud.attempt(**task)
        outcomes.add(bool(result.get("failed")))
        if result.get("failed"):
            nearest = float(result["msg"].partition("The nearest is")[2].partition("green ")[2].partition("%")[0])
            assert abs(nearest - share) > 1 and cloud.writes == []
            task["split"] = {"blue": 100 - nearest, "green": nearest}
            cloud.apply(**task)
        assert abs(share_of(cloud, greens) - task["split"]["green"]) <= 1.0001
        assert bool(bound(cloud) & set(greens)) == bool(share)
        cloud.quiet(**task)

    holds()
    holds.hypothesis.inner_test(1, 40, 1)
    assert outcomes == {True, False}


def test_live_weights_that_give_the_shares_are_left_alone_also_during_a_drain(cloud, tmp_path):
    cloud.seed(
        [
            cloud.rule(
                "a.com", "/", [cloud.host(number, weight=weight) for number, weight in ((1, 70), (2, 21), (3, 10))]
            )
        ]
    )
    pools = {"blue": [cloud.host(1), cloud.host(2)], "green": [cloud.host(3)]}
    task = cloud.rule("a.com", "/", pools=pools, split={"blue": "90%", "green": 10}, weights_file=tmp_path / "w.json")
    cloud.quiet(**task)
    succeeded(act(cloud, "drained", 1, weights_file=task["weights_file"]))
    cloud.quiet(**task)


def test_a_split_is_refused_where_weights_have_no_effect(start_cloud):
    cloud = start_cloud("ucloud_alb")
    cloud.seed(listener={"scheduler": "Roundrobin"})
    pools = {"blue": [cloud.host(1)], "green": [cloud.host(2)]}
    assert "needs weights" in cloud.refused(domain="a.com", pools=pools, split={"blue": 90, "green": 10})["msg"]


@pytest.mark.parametrize("through", ["defaults", "pool", "domains"])
def test_the_limits_count_what_is_expanded(bmlb, tmp_path, through):
    backends = [bmlb.host(number) for number in range(2000)]
    rules = [bmlb.rule("a.com", f"/{number}") for number in range(2000)]
    content = {
        "defaults": {"defaults": {"backends": backends}, "rules": rules},
        "pool": {"pools": {"all": backends}, "rules": [rule | {"pool": "all"} for rule in rules]},
        "domains": {"rules": [on_domains(bmlb, [f"d{n}.com" for n in range(300)], f"/{path}") for path in range(300)]},
    }[through]
    (tmp_path / "big.json").write_text(json.dumps(content))
    assert "counting domains, pools and defaults" in bmlb.refused(src=tmp_path / "big.json")["msg"]
    assert bmlb.sandbox.calls == []


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_site_saved_on_windows_reads_like_the_clean_one(cloud, site, encoding, line_end):
    site.team("shop", cloud.rule("a.com", "/", split={"web": 75, "api": 25}), owns=["a.com"])
    cloud.apply(src=site.path)
    for path in list(site.path.iterdir()):
        path.with_suffix(".YML").write_bytes(path.read_text().replace("\n", line_end).encode(encoding))
        path.unlink()
    cloud.quiet(src=site.path, purge=True, **NOWHERE)


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


ROOT = {"domain": "a.com", "url": "/"}
HOST = {"instance_id": "ins-00000001", "port": 80}
ON_WEB = [ROOT | {"pool": "web"}]


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"owns": {"domain": "a.com"}}, "must be a list of domains, or of domain with under or url"),
        ({"owns": [{"domain": "a.com", "undr": "/"}]}, "Did you mean 'under'?"),
        ({"owns": [{"domain": "a.com", "under": "shop"}]}, "must be a plain path such as /shop"),
        ({"owns": [ROOT | {"under": "/shop"}]}, "cannot go with url"),
        ({"owns": [{"domain": "a.com", "under": "/shop"}]}, "It owns a.com under /shop"),
        ({"expect": "a.com/"}, "must be a list of request, domain and url"),
        ({"pools": [HOST]}, "must map each pool's name to a list of backends"),
        ({"pools": {"web": [HOST | {"port": "http"}]}, "rules": ON_WEB}, "pools.web: [0].port: must be a whole number"),
        ({"pools": {"web": [HOST]}, "rules": [ROOT | {"split": "web"}]}, "must give each pool its share"),
        (
            {
                "pools": {"web": [HOST], "idle": [HOST | {"port": 81, "weight": 0}]},
                "rules": [ROOT | {"split": {"web": 90, "idle": 10}}],
            },
            "every backend of idle has weight 0",
        ),
        ({"rules": [ROOT | {"domains": ["b.com"]}]}, "cannot go with domain"),
        ({"listener": {"protocol": "https"}}, "a listener is known by it"),
        ({"listener": {"port": 443, "state": "absent"}}, "is absent, yet"),
    ],
)
def test_a_section_that_makes_no_sense_is_refused_with_its_cause(clb, tmp_path, sections, words):
    src = Folder(clb, tmp_path / "site").save("rules.yml", **{"rules": [ROOT]} | sections)
    assert words in clb.refused(src=src)["msg"]


@pytest.mark.parametrize("owns", ["a.com,b.com", ["a.com", None, "b.com"]])
def test_owns_may_have_commas_or_empty_entries(clb, tmp_path, owns):
    clb.seed([clb.rule(domain, "/") for domain in ("a.com", "b.com", "c.com")])
    clb.apply(src=Folder(clb, tmp_path / "site").team("shop", ROOT, owns=owns), purge=True)
    assert clb.live().keys() == {("a.com", "/"), ("c.com", "/")}


def test_one_owned_url_clashes_only_with_an_area_that_holds_it(clb, tmp_path):
    site = Folder(clb, tmp_path / "site")
    cart = clb.rule("a.com", "/shop/cart")
    site.team("cart", cart, owns=[cart])
    site.team("shop", clb.rule("b.com", "/shop"), owns=[{"domain": "b.com", "under": "/shop"}])
    assert clb.apply(src=site.path, check=True)["summary"]["created"] == 2
    site.team("shop", clb.rule("a.com", "/shop"), owns=[{"domain": "a.com", "under": "/shop"}])
    assert "overlaps" in clb.refused(src=site.path)["msg"]


def test_a_listener_is_declared_in_one_file_only(clb, tmp_path):
    site = Folder(clb, tmp_path / "site")
    for name in ("a", "b"):
        site.team(name, clb.rule(f"{name}.com", "/"), listener={"port": 443, "name": "web"})
    assert "Declare it once" in clb.refused(src=site.path)["msg"]


def test_a_pool_that_is_no_list_differs_from_its_namesake(clb, tmp_path):
    site = Folder(clb, tmp_path / "site")
    site.team("a", *ON_WEB, pools={"web": [HOST]})
    site.team("b", clb.rule("b.com", "/"), pools={"web": "ins-00000001"})
    assert "differs from the pool of" in clb.refused(src=site.path)["msg"]


def test_an_undo_file_is_not_linted_as_rules(clb, tmp_path):
    undo = clb.apply(**ROOT, undo_file=tmp_path / "run.json")["undo_file"]
    [problem] = lint(undo, "clb")
    assert "is an undo file" in problem["message"]


def test_a_purge_spares_what_a_file_in_a_subfolder_declares(cloud, site):
    cloud.seed([cloud.rule("a.com", path, [1, 2]) for path in ("/", "/api", "/old")])
    site.team("shop", cloud.rule("a.com", "/", pool="web"))
    (site.path / "teams").mkdir()
    deep = Folder(cloud, site.path / "teams/api")
    file = deep.team("api", cloud.rule("a.com", "/api", pool="web"))
    message = cloud.refused(src=site.path, purge=True)["msg"]
    assert f"/api, which {file} declares" in message and "/old" not in message
    cloud.quiet(src=site.path)
    file.write_text("rules:\n  - {domain: a.com, url: [")
    assert f"{file} may declare" in cloud.refused(src=site.path, purge=True)["msg"]
    deep.team("api", cloud.rule("a.com", "/api", pool="web"))
    assert cloud.apply(src=[site.path, deep.path], purge=True)["summary"]["deleted"] == 1


def test_subfolders_without_such_a_file_stop_no_purge(cloud, site):
    cloud.seed([cloud.rule("a.com", path, [1, 2]) for path in ("/", "/old")])
    site.team("shop", cloud.rule("a.com", "/", pool="web"))
    inner, old = Folder(cloud, site.path / "inner"), cloud.rule("a.com", "/old", pool="web")
    inner.team("plain", old, listener=80)
    inner.team("staging", old, load_balancer="staging")
    inner.team("other", cloud.rule("b.com", "/", pool="web"))
    inner.save("saved.json", origin={}, rules=[old])
    (inner.path / "tasks.yml").write_text("- name: Ping\n  ping:\n")
    (inner.path / "vault.yml").write_text("$ANSIBLE_VAULT;1.1;AES256\n00\n")
    (inner.path / "loop").symlink_to(site.path)
    assert cloud.apply(src=site.path, purge=True)["summary"]["deleted"] == 1


def test_a_purge_is_refused_if_the_subfolders_are_too_large_to_search(cloud, site, monkeypatch):
    monkeypatch.setattr(subfolders, "_MAX_ENTRIES", 3)
    cloud.seed([cloud.rule("a.com", path, [1, 2]) for path in ("/", "/old")])
    site.team("shop", cloud.rule("a.com", "/", pool="web"))
    Folder(cloud, site.path / "inner").save("x.yml")
    assert "inner may declare" in cloud.refused(src=site.path, purge=True)["msg"]
