# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Redirects on CLB's rules: their order, their guards, a site's listeners, and faults."""

from __future__ import annotations

import json
from functools import partial

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import Key, parked
from ansible_collections.l7lb.cloud.tests.unit.specs.test_against_sdk_models import faults, shape_of
from ansible_collections.l7lb.cloud.tests.unit.support import sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, statuses
from ansible_collections.l7lb.cloud.tests.unit.support.filters import convert, lint, route, tidy
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    after_first_write,
    around_write,
    bound,
    set_health,
    while_waiting,
)

TO_HTTPS = {"listener": 443}


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def rule(url, *hosts, **more):
    backends = [{"instance_id": f"ins-{number:08}", "port": 80} for number in hosts]
    return {"domain": "a.com", "url": url, **({"backends": backends} if hosts else {}), **more}


def to(url, **more):
    return TO_HTTPS | {"url": url, **more}


def links(clb, port=80):
    """By the source's url: the target's url, and the code."""
    found = {url: one["redirect_to"] for (_domain, url), one in clb.live(port).items()}
    return {url: (link["url"], link["code"]) for url, link in found.items() if link}


def site(folder, plain, secure):
    for port, rules in ((80, plain), (443, secure)):
        (folder / f"{port}.json").write_text(json.dumps({"provider": "clb", "listener": port, "rules": rules}))
    return str(folder)


def test_life_of_a_redirect(clb):
    clb.seed([rule("/", 1)])
    task = rule("/", redirect=TO_HTTPS, listener=80)
    planned = clb.apply(**task, check=True, diff=True)
    assert "create redirect of a.com /" in planned["diff"]["prepared"]
    result = clb.apply(**task, expect_plan=planned["plan_id"])
    link = {"listener": 443, "domain": "a.com", "url": "/", "code": 301, "keep_path": True}
    assert (clb.writes, clb.live(80)["a.com", "/"]["redirect_to"]) == (["CreateRule", "ManualRewrite"], link)
    assert result["rule"]["redirect"] == result["changes"][1]["after"] == link
    clb.quiet(**task)
    clb.quiet(rules=[rule("/")], purge=True, listener=80)

    changed = clb.apply(**task | {"redirect": TO_HTTPS | {"code": 307}}, allow=["gap"])
    assert (clb.writes, links(clb)) == (["DeleteRewrite", "ManualRewrite"], {"/": ("/", 307)})
    assert "In between, requests such as http://a.com/ fail" in notes(changed) and changed["summary"]["updated"] == 1
    for call in filter(lambda call: call["write"], clb.sandbox.calls):
        assert not list(faults(call["params"], shape_of("clb", f"{call['action']}Request"), call["action"]))

    assert "target of a redirect from a.com / on port 80" in clb.refused(**rule("/"), state="absent")["msg"]
    clb.apply(**rule("/"), state="absent", listener=80)
    assert (clb.writes, clb.live(80)) == (["DeleteRewrite", "DeleteRule"], {})


def test_a_source_is_parked_whenever_it_has_no_link(clb, monkeypatch):
    clb.seed([rule("/", 1)])
    seen = []
    for number in range(1, 20):
        around_write(monkeypatch, number, after=lambda: seen.append((set(clb.live()), links(clb, 443))))
    clb.apply(rules=[rule("/old", redirect=to("/new")), rule("/new", 2)])
    assert links(clb, 443) == {"/old": ("/new", 301)}
    clb.apply(rules=[rule("/", 1)], purge=True)
    assert list(clb.live()) == [("a.com", "/")]
    in_place = [found for keys, found in seen if ("a.com", "/old") in keys]
    assert in_place and all(found == {"/old": ("/new", 301)} for found in in_place)


def test_backends_and_the_link_take_over_from_each_other(clb):
    clb.seed([rule("/", 1)], others=[rule("/", 2)])
    clb.apply(**rule("/", backends=[], redirect=TO_HTTPS), listener=80)
    assert clb.writes == ["ManualRewrite", "DeregisterTargets"]
    assert "min_serving" in clb.refused(**rule("/", redirect=False), listener=80)["msg"]

    set_health(clb, "dead", 3)
    failed = clb.attempt(**rule("/", 3, redirect=False), listener=80, wait_timeout=5)
    assert (failed["error"]["name"], links(clb)) == ("BackendsNotServing", {"/": ("/", 301)})
    clb.apply(**rule("/", 2, redirect=False), listener=80)
    assert (clb.writes, links(clb)) == (["RegisterTargets", "DeleteRewrite"], {})


def test_a_redirect_is_turned_round_in_one_run(clb):
    clb.seed([rule("/a", redirect=to("/b")), rule("/b", 1)])
    clb.apply(rules=[rule("/b", backends=[], redirect=to("/a")), rule("/a", 1, redirect=False)])
    assert clb.writes == ["RegisterTargets", "DeleteRewrite", "ManualRewrite", "DeregisterTargets"]


@pytest.mark.parametrize(
    ("url", "redirect", "words"),
    [
        ("/x", to("/none"), "does not exist"),
        ("/x", {"listener": 8443}, "a.com /x on port 8443 does not exist"),
        ("/x", TO_HTTPS, "to itself"),
        ("/x", to("/moved"), "redirects too"),
        ("/x", to("/idle"), "min_serving"),
        ("/", to("/other"), "is the target of a redirect"),
        ("/x", True, "must be false, or a mapping"),
        ("/x", "https://a.com/", "must be false, or a mapping"),
        ("/x", {"listener": "web"}, "Give the port"),
        ("/x", to("/", code=308), "301, or 302, or 307"),
    ],
)
def test_refusals(clb, url, redirect, words):
    clb.seed([rule("/", 1), rule("/other", 1), rule("/idle"), rule("/moved", redirect=to("/"))])
    assert words in clb.refused(**rule(url, redirect=redirect))["msg"]


def test_a_code_that_reads_zero_is_not_set(clb):
    clb.seed([rule("/", 1)], others=[rule("/", redirect=TO_HTTPS | {"code": 0})])
    assert clb.info(listener=80)["config"][0]["redirect"] == {"listener": 443, "keep_path": True}
    assert "reports no code" in notes(clb.quiet(**rule("/", redirect=TO_HTTPS | {"code": 307}), listener=80))


def test_a_link_that_is_refused_is_put_back(clb):
    clb.seed([rule("/", 1), rule("/new", 1)], others=[rule("/", redirect=TO_HTTPS)])
    clb.sandbox.inject("failed_task", action="ManualRewrite")
    result = clb.attempt(**rule("/", redirect=to("/new")), listener=80, allow=["gap"])
    assert (statuses(result), links(clb)) == (["failed"], {"/": ("/", 301)})
    assert "Taken back: a.com / redirects to a.com / on port 443 (301) again" in result["msg"]


def test_an_edit_of_the_link_stops_the_run(clb):
    clb.seed([rule("/", 1), rule("/old", redirect=to("/"))])
    set_health(clb, "healthy", 2, after=10)
    while_waiting(clb, partial(clb.apply, **rule("/old", redirect=to("/", code=307)), allow=["gap"]))
    result = clb.attempt(**rule("/old", 2, redirect=False))
    assert (result["error"]["name"], links(clb, 443)) == ("EditedMeanwhile", {"/old": ("/", 307)})


def test_a_site_says_which_listener_goes_first(clb, tmp_path):
    src = site(tmp_path, [rule("/", redirect=TO_HTTPS)], [rule("/", 1)])
    planned = clb.apply(src=src, listener=80, check=True)
    assert planned["after_listeners"] == [443]
    assert "for port 443. Apply that first" in clb.refused(src=src, listener=80)["msg"]
    set_health(clb, "healthy", 1, after=10)
    assert "after_listeners" not in clb.apply(src=src)
    clb.apply(src=src, listener=80, expect_plan=planned["plan_id"])
    assert links(clb) == {"/": ("/", 301)} and clb.clock.now() >= 10

    site(tmp_path, [rule("/", redirect=to("/new"))], [rule("/", state="absent"), rule("/new", 1)])
    assert "delete it in the next" in clb.refused(src=src)["msg"]
    site(tmp_path, [rule("/", 1, redirect=False)], [rule("/", state="absent")])
    assert clb.apply(src=src, check=True)["after_listeners"] == [80]
    assert "for port 80. Apply that first" in clb.refused(src=src)["msg"]
    clb.apply(src=src, listener=80)
    clb.apply(src=src)
    assert clb.live() == {}


def test_a_site_is_built_on_listeners_that_do_not_exist_yet(clb, tmp_path):
    clb.seed([rule("/", 1)])
    for port, one in ((8080, rule("/", redirect={"listener": 8081})), (8081, rule("/", 1))):
        content = {"provider": "clb", "listener": {"port": port, "protocol": "http"}, "rules": [one]}
        (tmp_path / f"{port}.json").write_text(json.dumps(content))
    planned = clb.apply(src=str(tmp_path), listener=8080, check=True)
    assert planned["after_listeners"] == [8081]
    clb.apply(src=str(tmp_path), listener=8081)
    clb.apply(src=str(tmp_path), listener=8080, expect_plan=planned["plan_id"])
    assert links(clb, 8080) == {"/": ("/", 301)}
    clb.quiet(src=str(tmp_path), listener=8080)


def test_the_other_end_is_looked_at_again_before_a_write(clb):
    clb.seed([rule("/", 1), rule("/old", 1)], others=[rule("/", 1)])
    set_health(clb, "healthy", 2, after=10)
    while_waiting(clb, lambda: clb.apply(**rule("/", redirect=to("/old")), listener=80))
    result = clb.attempt(rules=[rule("/", 2), rule("/old", state="absent")])
    assert (result["error"]["name"], links(clb)) == ("RedirectRemains", {"/": ("/old", 301)})

    clb.seed([rule("/", 1), rule("/new", 1)], others=[rule("/", 1)])
    set_health(clb, "healthy", 2, after=10)
    while_waiting(clb, lambda: clb.apply(**rule("/new", state="absent")))
    result = clb.attempt(**rule("/", 2, redirect=to("/new")), listener=80)
    assert (result["error"]["name"], links(clb)) == ("RedirectTargetMissing", {})


def test_exports_and_backups_bring_redirects_back(clb, tmp_path):
    clb.seed([rule("/", 1)], others=[rule("/", redirect=TO_HTTPS), rule("/api", 2)])
    config, before = clb.info(listener=80)["config"], clb.snapshot(80)
    clb.quiet(rules=tidy(config, "clb")["rules"], listener=80)
    swapped = [rule("/", 2, redirect=False), rule("/api", redirect=to("/"))]
    backup = clb.apply(rules=swapped, listener=80, backup_file=str(tmp_path / "backup.json"))["backup_file"]
    assert clb.apply(rules=config, listener=80, check=True)["changed"]
    clb.apply(src=backup, listener=80)
    assert clb.snapshot(80) == before


def test_the_filters_know_redirects(tmp_path):
    rules = [rule("/", redirect=TO_HTTPS)]
    answer = route(rules, "a.com/x", "clb")
    assert answer["redirect"]["listener"] == 443 and "redirects to a.com / on port 443" in answer["reason"]
    whole = {"provider": "ucloud_alb", "listener": {"port": 80, "redirect_port": 443}, "rules": [rule("^/")]}
    assert route(whole, "a.com/x")["redirect"] == TO_HTTPS
    assert tidy(rules)["rules"] == rules
    for target in ("bmlb", "ucloud_alb"):
        [finding] = convert(rules, "clb", target)["findings"]
        assert finding["verdict"] == "impossible" and "redirect_port" in finding["reason"]
    assert "BMLB has no redirects" in lint(rules, "bmlb")[0]["message"]
    for target, levels in ((rule("/", 1), []), (rule("/x", 1), ["warning"]), (rule("/", state="absent"), ["error"])):
        assert [problem["level"] for problem in lint(site(tmp_path, rules, [target]))] == levels


@pytest.mark.sweep
@pytest.mark.parametrize("kind", sweeps.cases(["internal_error", "lost_reply", "failed_task"], ["busy", "stuck_task"]))
def test_a_fault_at_each_write(clb, kind):
    live = [rule("/", 1), *(rule(url, redirect=to("/")) for url in ("/changed", "/ended", "/gone"))]
    rules = [rule("/", 1), rule("/changed", redirect=to("/", code=302)), rule("/ended", 2, redirect=False)]
    task = {"rules": [*rules, rule("/new", redirect=to("/"))], "purge": True, "wait_timeout": 30, "allow": ["gap"]}
    clb.seed(live)
    clb.apply(**task)
    writes, final, final_links = list(clb.writes), clb.snapshot(), links(clb, 443)
    assert final_links == {"/changed": ("/", 302), "/new": ("/", 301)}
    for at in range(1, len(writes) + 1):
        clb.seed(live)
        clb.sandbox.inject(kind, at=at, writes_only=True)
        result = clb.attempt(**task)
        clb.sandbox.clear_faults()
        clb.sandbox.settle()
        assert "task" in kind or not result.get("failed"), (writes[at - 1], result["msg"])
        for change in result["changes"]:
            key, now = Key(*key_of(change)), links(clb, 443)
            if change.get("kind") and change["status"] == "done":
                assert now.get(key.url, now.get(parked(key).url)) == final_links.get(key.url)
        if kind != "stuck_task":
            assert "/changed" in links(clb, 443)
        clb.apply(**task)
        assert clb.snapshot() == final


def test_a_link_stays_until_a_backend_of_its_rule_is_healthy_again(clb):
    probe = {"health_check": True, "health_domain": "a.com"}
    clb.seed([rule("/", 1), rule("/old", 2, redirect=to("/"), **probe)])
    after_first_write(clb, lambda: set_health(clb, "dead", 2))
    result = clb.attempt(**rule("/old", redirect=False, session_expire=100), wait_timeout=5)
    assert (result["error"]["name"], links(clb, 443)) == ("BackendsNotServing", {"/old": ("/", 301)})


def test_a_link_is_made_only_once_its_target_serves(clb):
    clb.seed([rule("/", 1), rule("/old", 2)])
    after_first_write(clb, lambda: set_health(clb, "dead", 1))
    result = clb.attempt(**rule("/old", redirect=to("/"), session_expire=100), wait_timeout=5)
    assert (result["error"]["name"], links(clb, 443)) == ("BackendsNotServing", {})


def test_a_rule_that_someone_makes_redirect_is_not_deleted(clb):
    clb.seed([rule("/", 1), rule("/old", 1)])
    set_health(clb, "healthy", 2, after=10)
    while_waiting(clb, partial(clb.apply, **rule("/old", redirect=to("/"))))
    result = clb.attempt(rules=[rule("/", 2), rule("/old", state="absent")])
    assert "someone else has made it redirect to a.com /" in result["msg"] and links(clb, 443) == {"/old": ("/", 301)}


def test_a_target_that_its_own_file_does_not_declare_counts_unless_it_is_purged(clb, tmp_path):
    clb.seed([rule("/", 1)])
    src = site(tmp_path, [rule("/", redirect=TO_HTTPS)], [rule("/other", 1)])
    assert "a.com / on port 443" in clb.refused(src=src, listener=80, purge=True)["msg"]
    clb.apply(src=src, listener=80)
    assert links(clb) == {"/": ("/", 301)}


def test_a_regex_stays_parked_while_an_earlier_one_has_no_link(clb):
    clb.seed([rule("/", 1)])
    seen = []
    clb.sandbox.on_change = lambda: seen.append({url for _domain, url in clb.live()})
    clb.apply(rules=[rule("~^/a/old", redirect=to("/new")), rule("~^/a", 2), rule("/new", 3)])
    assert links(clb, 443) == {"~^/a/old": ("/new", 301)} and seen[-1] == {"/", "/new", "~^/a/old", "~^/a"}
    assert all("~^/a/old" in urls for urls in seen if "~^/a" in urls)


def test_a_rule_on_its_way_out_gives_up_its_link_so_that_its_target_can_redirect(clb):
    clb.seed([rule("/", 1), rule("/b", 1), rule("/a", redirect=to("/b"))])
    clb.apply(rules=[rule("/a", state="absent"), rule("/b", redirect=to("/"))])
    assert clb.writes[-3:] == ["DeleteRewrite", "ManualRewrite", "DeleteRule"]
    assert links(clb, 443) == {"/b": ("/", 301)}


def test_backends_stay_if_the_target_on_the_same_listener_is_deleted_meanwhile(clb):
    clb.seed([rule("/", 1), rule("/new", 1), rule("/old", 1)])
    set_health(clb, "healthy", 2, after=10)
    while_waiting(clb, lambda: clb.apply(**rule("/new", state="absent")))
    result = clb.attempt(rules=[rule("/", 2), rule("/old", backends=[], redirect=to("/new"))])
    assert "its target a.com /new on port 443 is gone" in result["msg"]
    assert (links(clb, 443), bound(clb, "/old")) == ({}, {1})
