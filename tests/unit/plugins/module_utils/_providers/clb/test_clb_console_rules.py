# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""CLB rules that only the console makes: with several domains, or a target group of v2."""

from __future__ import annotations

import json
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.filters import name_of
from ansible_collections.l7lb.cloud.tests.unit.support.steps import step

ROOT = {"domain": "a.com", "url": "/"}
GROUPED = {"domain": "g.com", "url": "/", "target_type": "TARGETGROUP-V2", "health_timeout": 5, "health_interval": 5}


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def sent(clb, action="ModifyRule"):
    return [call["params"] for call in clb.sandbox.calls if call["action"] == action]


def shared(clb, path="/", hosts=(1,), **more):
    return clb.rule("a.com", path, hosts, other_domains=["b.com", "*.c.com"], **more)


def moves(result):
    return {(name_of(move["before"]), name_of(move["after"])) for move in result["moves"]}


@pytest.mark.parametrize("check", [True, False])
def test_an_export_has_every_domain_and_is_quiet_where_it_came_from(clb, check):
    clb.seed([shared(clb, health_check=check), shared(clb, "/old", [], redirect={"listener": 443, "url": "/"})])
    config = clb.info()["config"]
    clb.quiet(rules=config, purge=True, purge_scope="listener")
    clb.seed()
    clb.apply(rules=config)
    assert clb.live().keys() == {(name, url) for name in ("a.com", "b.com", "*.c.com") for url in ("/", "/old")}
    assert weights(clb.live()["b.com", "/"]) == {("ins-00000001", 80): 10}
    assert clb.live()["b.com", "/old"]["redirect_to"]["domain"] == "a.com"


def test_its_domains_change_together_or_not_at_all(clb):
    clb.seed([shared(clb)])
    both = [clb.rule(name, "/", [2], session_expire=60) for name in ("b.com", "a.com")]
    for odd in (both[0] | {"session_expire": 90}, clb.rule("b.com", "/", [3])):
        assert "b.com / is one rule with a.com /" in clb.refused(rules=[odd, both[1]])["msg"]
    assert clb.apply(rules=both)["summary"]["updated"] == 1
    [rule] = clb.live().values()
    assert (rule["session_expire"], rule["other_domains"]) == (60, ["b.com", "*.c.com"])


def test_a_new_path_gets_all_the_domains(clb):
    clb.seed([shared(clb)])
    assert "Declare it under a.com" in clb.refused(**clb.rule("b.com", "/new", [2]))["msg"]
    result = clb.apply(
        **clb.rule("a.com", "/new", [2]), expect=[{"request": "http://b.com/new", "domain": "a.com", "url": "/new"}]
    )
    assert clb.live()["a.com", "/new"]["other_domains"] == result["rule"]["other_domains"] == ["b.com", "*.c.com"]


def test_moves_follow_each_rules_own_domains(clb):
    clb.seed([shared(clb), clb.rule("a.com", "/api", [2])])
    assert moves(clb.apply(**clb.rule("x.c.com", "/", [3]), check=True)) == {("a.com /", "x.c.com /")}


def test_a_backup_keeps_to_the_domains_that_a_team_owns(clb, tmp_path):
    clb.seed([shared(clb)])
    (tmp_path / "a.json").write_text(json.dumps({"owns": ["a.com"], "rules": [ROOT | {"session_expire": 60}]}))
    backup = clb.apply(src=tmp_path / "a.json", backup_file=tmp_path / "backup.json")["backup_file"]
    assert list(map(key_of, json.loads(Path(backup).read_text())["rules"])) == [("a.com", "/")]


def test_an_undo_knows_every_domain(clb, tmp_path):
    clb.seed([shared(clb), shared(clb, "/old", [2])])
    before = clb.snapshot()
    gone = [{"domain": name, "url": "/old", "state": "absent"} for name in ("a.com", "b.com", "*.c.com")]
    undo = clb.apply(rules=[*gone, clb.rule("a.com", "/new", [3])], undo_file=tmp_path / "undo.json")["undo_file"]
    clb.apply(src=undo)
    assert clb.snapshot() == before


def test_a_migration_takes_every_domain_and_names_the_rules_that_lose_their_servers(clb, tmp_path):
    clb.seed([clb.rule("a.com", "/", [{"ip": "10.0.0.1", "port": 80}], other_domains=["b.com"]), GROUPED])
    move = {"src": tmp_path / "new.yml", "provider": "clb", "listener": 443, "target_provider": "bmlb"}
    conversion = step("migrate", move | {"target_load_balancer": "shop", "target_listener": 443}, clb.connection)[
        "conversion"
    ]
    assert {("a.com", "/"), ("b.com", "/")} <= set(map(key_of, conversion["rules"]))
    [marked] = [finding for finding in conversion["findings"] if "target group" in finding["reason"]]
    assert (key_of(marked), marked["verdict"]) == (("g.com", "/"), "changed")


@pytest.mark.parametrize("setting", [{"session_expire": 60}, {"balance_mode": "ip_hash"}, {"health_path": "/up"}])
def test_the_settings_of_a_v2_group_are_not_changed_through_its_rule(clb, setting):
    clb.seed([GROUPED, ROOT | {"target_type": "TARGETGROUP"}])
    assert "belongs to the target group" in clb.refused(domain="g.com", url="/", **setting)["msg"]
    assert clb.apply(**ROOT, **setting)["changed"]


def test_an_update_of_a_v2_groups_rule_sends_none_of_them(clb):
    link = {"redirect": {"listener": 443, **ROOT}}
    clb.seed([clb.rule("a.com", "/", [1]), GROUPED, GROUPED | {"url": "/old"} | link], omitted_on_modify="reset")
    clb.quiet(rules=clb.info()["config"], purge=True)
    clb.apply(domain="g.com", url="/", http2=True)
    assert clb.writes == ["ModifyDomainAttributes"]
    # A rule that redirects is moved aside before it is deleted.
    clb.apply(domain="g.com", url="/old", state="absent")
    [moved] = sent(clb)
    assert moved.keys() == {"LoadBalancerId", "ListenerId", "LocationId", "Url"}


def shift_of(clb, percent, **more):
    pools = {"blue": [clb.host(1)], "green": [clb.host(2)]}
    return {"pools": pools, "shift": {"from": "blue", "to": "green", "percent": percent, **more}}


@pytest.mark.parametrize("nothing_else", [True, False])
def test_a_shift_moves_all_its_domains_as_one_rule(clb, nothing_else):
    clb.seed([shared(clb)])
    rules = [clb.rule(name, "/", pool="blue") for name in ("b.com", "a.com", "*.c.com")]
    for percent in (25, 100):
        [shifted] = clb.apply(rules=rules, **shift_of(clb, percent, nothing_else=nothing_else))["shifted"]
        assert (key_of(shifted), shifted["after"]) == (("a.com", "/"), percent)
    [rule] = clb.live().values()
    assert (weights(rule), rule["other_domains"]) == ({("ins-00000002", 80): 10}, ["b.com", "*.c.com"])


def test_a_shift_of_only_a_further_domain_is_refused(clb):
    clb.seed([shared(clb)])
    rules = [clb.rule("a.com", "/", [1]), clb.rule("b.com", "/", pool="blue")]
    assert "b.com / is one rule with a.com /" in clb.refused(rules=rules, **shift_of(clb, 25, nothing_else=True))["msg"]


def test_a_shift_keeps_a_redirect_and_says_that_no_request_moves_there(clb):
    clb.seed([shared(clb), shared(clb, "/old", redirect={"listener": 443, "url": "/"})])
    rules = [clb.rule("a.com", path, pool="blue") for path in ("/", "/old")]
    result = clb.apply(rules=rules, **shift_of(clb, 25, nothing_else=True))
    assert "in a.com /old, neither pool gets requests" in notes(result)
    assert clb.live()["a.com", "/old"]["redirect_to"]["url"] == "/"


def test_like_reaches_all_its_domains_and_passes_over_a_redirect(clb):
    clb.seed([shared(clb), shared(clb, "/old", redirect={"listener": 443, "url": "/"})])
    result = succeeded(clb.run("backend", state="present", instance_id="ins-00000002", like="ins-00000001"))
    assert "use no backend now: a.com /old" in notes(result)
    assert [len(weights(clb.live()["a.com", path])) for path in ("/", "/old")] == [2, 1]
    assert clb.live()["a.com", "/"]["other_domains"] == ["b.com", "*.c.com"]


@pytest.mark.parametrize(
    "task",
    [
        {"state": "present", "instance_id": "ins-00000003", "like": "ins-00000001"},
        {"state": "drained", "instance_id": "ins-00000001"},
        {"state": "absent", "instance_id": "ins-00000001"},
    ],
)
def test_a_hosts_task_for_a_further_domain_is_told_the_first(clb, task):
    hint = "b.com is also served by a.com /, which only its first domain selects"
    clb.seed([shared(clb, hosts=[1, 2])])
    assert hint in notes(clb.run("backend", domain="b.com", **task)) and clb.writes == []
    clb.seed([shared(clb, hosts=[1, 2]), clb.rule("b.com", "/own", [1, 2])])
    assert hint in notes(succeeded(clb.run("backend", domain="b.com", check=True, **task)))
    assert hint not in notes(succeeded(clb.run("backend", domain="b.com", url="/own", **task)))


@pytest.mark.parametrize("given", [{}, {"target_client_ca": False}])
def test_a_listener_with_mutual_tls_migrates_alone_only_if_that_is_to_end(clb, tmp_path, given):
    clb.seed([ROOT | {"certificate_id": "server01", "client_ca": "clientCa"}])
    move = {"src": tmp_path / "new.yml", "provider": "clb", "listener": 443, "target_provider": "bmlb"}
    move |= {"target_load_balancer": "shop", "target_listener": 443} | given
    conversion = step("migrate", move, clb.connection)["conversion"]
    assert (conversion["findings"][0]["verdict"] == "impossible") == (not conversion["rules"]) == (not given)
