# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Of two overlapping regexes the wanted one wins, or the run is refused."""

from __future__ import annotations

import re

import pytest
import yaml

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import TASK
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import DeclaredRule, Key
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB
from ansible_collections.l7lb.cloud.plugins.plugin_utils._convert.convert import convert
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.drafts import in_declared_order
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for


def regex(cloud, text, hosts=None, **more):
    return cloud.rule("a.com", "", hosts, **more) | {"url": text if cloud.provider == "ucloud_alb" else f"~{text}"}


def hosts_for(cloud, *paths):
    """The number of the host that gets each path, by the sandbox's rules in the order in which it holds them."""
    rules = [rule_for(cloud.provider, cloud.listener()["rules"], "a.com", path) for path in paths]
    return [int(rule["backends"][0]["instance_id"][-8:]) for rule in rules]


def risks(result):
    return set(re.findall(r"set allow: \[(\w+)\]", result["msg"]))


def pasted(result):
    return yaml.safe_load(re.search(r"- \{.*\}", result["msg"])[0])


def against_the_order(cloud, **reading):
    """Seed the one of two regexes that the service would rank wrongly, and return both, the narrower first."""
    narrow = regex(cloud, "^/api/admin", [cloud.host(1, weight=7)], **cloud.tuned(1))
    broad = regex(cloud, "^/api", [cloud.host(2, weight=7)], **cloud.tuned(2))
    cloud.seed([narrow if cloud.provider == "ucloud_alb" else broad], **reading)
    return [narrow, broad]


@pytest.fixture(params=["bmlb3", "clb"])
def tencent(request, start_cloud):
    return start_cloud(request.param)


@pytest.fixture
def alb(start_cloud):
    return start_cloud("ucloud_alb")


def test_a_live_regex_is_created_anew_only_with_the_word(cloud, tmp_path):
    rules = against_the_order(cloud)
    before = cloud.snapshot()
    refused = cloud.refused(rules=rules)
    assert risks(refused) == {"gap"} and "http://a.com/api/admin" in refused["msg"]
    result = cloud.apply(rules=rules, allow=["gap"], undo_file=str(tmp_path / "undo.json"))
    assert hosts_for(cloud, "/api/admin", "/api/x") == [1, 2]
    assert before.items() <= cloud.snapshot().items()
    assert sum("replaces" in change for change in result["changes"]) == 1
    cloud.quiet(rules=rules)
    cloud.apply(src=result["undo_file"])
    assert cloud.snapshot() == before


@pytest.mark.parametrize("deletion", ["cascade", "refuse"])
def test_the_next_run_finishes_one_that_stopped_at_any_write(cloud, deletion):
    def start():
        rules = against_the_order(cloud, delete_with_children=deletion)
        if cloud.provider != "ucloud_alb":
            rules[1] = regex(cloud, "^/api")
        return {"rules": rules, "allow": ["gap"], "wait_timeout": 20}

    cloud.apply(**start())
    final, writes = cloud.snapshot(), len(cloud.writes)
    for stop in range(1, writes + 1):
        task = start()
        cloud.sandbox.inject("throttled", at=stop, writes_only=True, times=0)
        assert cloud.attempt(**task)["failed"]
        cloud.sandbox.clear_faults()
        cloud.apply(**task)
        assert cloud.snapshot() == final and hosts_for(cloud, "/api/admin", "/api/x") == [1, 2], stop


def test_a_rule_to_create_anew_must_be_declared(cloud):
    narrow, broad = against_the_order(cloud)
    new = broad if cloud.provider == "ucloud_alb" else narrow
    assert risks(cloud.refused(**new)) == {"gap"}
    line = pasted(cloud.refused(**new, allow=["gap"]))
    before = cloud.snapshot()
    cloud.apply(rules=[*line, new] if new is broad else [new, *line], allow=["gap"])
    assert hosts_for(cloud, "/api/admin", "/api/x") == [1, 2] and before.items() <= cloud.snapshot().items()


def test_the_old_rule_stays_while_the_new_backends_are_dead(tencent):
    narrow, broad = against_the_order(tencent)
    tencent.sandbox.set_health(tencent.host(1)["instance_id"], "dead")
    narrow |= {"health_check": True, "health_domain": "a.com"}
    assert tencent.attempt(rules=[narrow, broad], allow=["gap"], wait_timeout=20)["failed"]
    assert hosts_for(tencent, "/api/admin") == [2]


def test_a_rule_that_is_created_anew_keeps_its_place_among_the_others(cloud):
    rules = [regex(cloud, text, [number]) for number, text in enumerate(("^/a/b/c", "^/a/b", "^/a"), 1)]
    cloud.apply(rules=rules[:2] if cloud.provider == "ucloud_alb" else rules[1:])
    cloud.apply(rules=rules, allow=["gap"])
    assert hosts_for(cloud, "/a/b/c", "/a/b", "/a") == [1, 2, 3]


def test_of_crossing_regexes_the_first_declared_wins(cloud):
    live, new = regex(cloud, "^/api", [1]), regex(cloud, "[.]php$", [2])
    natural = [new, live] if cloud.provider == "ucloud_alb" else [live, new]
    for rules in (natural, [new]):
        cloud.seed([live])
        cloud.apply(rules=rules)
    cloud.seed([live])
    assert risks(cloud.refused(rules=natural[::-1])) == {"gap"}
    cloud.apply(rules=natural[::-1], allow=["gap"])
    assert hosts_for(cloud, "/api/a.php") == [1 if natural[-1] is live else 2]


def test_a_rule_may_not_lose_its_backends_on_the_way(tencent):
    narrow, broad = against_the_order(tencent)
    assert risks(tencent.refused(rules=[narrow, broad | {"backends": []}], allow=["gap"])) == {"unserved"}


def test_a_drained_rule_is_not_created_anew(tencent):
    tencent.seed([regex(tencent, "^/api", [2, tencent.host(3, weight=0)])])
    rules = [regex(tencent, "^/api/admin", [1]), regex(tencent, "^/api")]
    assert "may be drained" in tencent.refused(rules=rules, allow=["gap"])["msg"]


def test_a_redirects_target_and_a_rule_under_a_full_quota_are_not_created_anew(start_cloud):
    cloud = start_cloud("clb")
    rules = against_the_order(cloud, rule_quota=2)
    assert "no room for its copy" in cloud.refused(rules=rules, allow=["gap"])["msg"]
    cloud.seed(rules[1:], others=[cloud.rule("a.com", "/", redirect={"listener": 443, "url": "~^/api"})])
    assert "part of a redirect" in cloud.refused(rules=rules, allow=["gap"])["msg"]


def test_on_tencent_a_rule_after_a_live_one_that_covers_it_is_to_be_listed_before(tencent):
    rules = against_the_order(tencent)[::-1]
    assert "List it before" in tencent.refused(rules=rules, allow=["gap"])["msg"]


@pytest.mark.parametrize("step", [1, -1])
def test_on_ucloud_a_narrower_rule_is_added_in_any_declared_order(alb, step):
    alb.seed([regex(alb, "^/", [1])])
    alb.apply(rules=[regex(alb, "^/", [1]), regex(alb, "^/api", [2])][::step])
    assert hosts_for(alb, "/", "/api") == [1, 2]


def test_a_new_regex_behind_a_new_one_that_covers_it_is_refused(cloud):
    rules = [regex(cloud, "^/api", [1]), regex(cloud, "^/api/admin", [2])]
    refused = cloud.refused(rules=rules)
    assert risks(refused) == {"unserved"} and "List it before" in refused["msg"]
    cloud.apply(rules=rules[::-1])
    exported = cloud.info()["config"]
    cloud.seed()
    cloud.apply(rules=exported)
    assert hosts_for(cloud, "/api", "/api/admin") == [1, 2]


def test_a_file_that_is_written_anew_has_the_narrower_regex_first():
    keys = [Key("a.com", url) for url in ("^/z", "^/a", "^/a/b")]
    ordered = in_declared_order(UCLOUD_ALB, [DeclaredRule(TASK, key, {}) for key in sorted(keys)], keys)
    assert [rule.key.url for rule in ordered] == ["^/z", "^/a/b", "^/a"]


def test_convert_writes_no_rule_behind_one_that_covers_it(alb):
    rules = [{"domain": "a.com", "url": url, "backends": [{"ip": "10.0.0.1", "port": 80}]} for url in ("/a/b", "~^/a")]
    result = convert(rules, "clb", "ucloud_alb")
    assert result["findings"][0]["verdict"] == "changed" and "left out" in result["findings"][0]["reason"]
    assert "^/a/b" not in [rule.get("url") for rule in result["rules"]]
    alb.apply(rules=result["rules"], check=True)


@pytest.mark.parametrize(("meant", "host"), [("^/api", 1), (".*/api", 2)])
def test_on_ucloud_an_unanchored_url_may_not_take_other_requests(alb, meant, host):
    alb.seed([regex(alb, "^/", [1])])
    assert meant in alb.refused(**regex(alb, "/api", [2]))["msg"]
    alb.apply(**regex(alb, meant, [2]))
    assert hosts_for(alb, "/api", "/docs/api.html") == [2, host]


def test_on_ucloud_an_unanchored_url_that_takes_nothing_else_is_made(alb):
    alb.seed([regex(alb, "^/api/v1$", [1]), alb.rule("b.com", "/", [1])])
    rules = [regex(alb, "/docs", [2])]
    assert "For a prefix, write ^/docs" in notes(alb.apply(rules=rules))
    assert notes(alb.quiet(rules=rules)) == ""
