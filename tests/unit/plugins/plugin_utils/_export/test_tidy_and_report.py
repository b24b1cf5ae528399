# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The tidy and report filters."""

from __future__ import annotations

import re

import pytest
import yaml
from ansible.errors import AnsibleFilterError
from hypothesis import given
from markdown_it import MarkdownIt

from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes
from ansible_collections.l7lb.cloud.tests.unit.support.filters import convert, lint, report, route, tidy
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


def test_what_most_share_is_lifted_unless_a_rule_leaves_it_alone(tmp_path):
    (tmp_path / "rules.yml").write_text(
        "rules:\n"
        "- {domain: a.com, url: /1, sessionExpire: '60', health_switch: 1, health_num: 2}\n"
        "- {domain: a.com, url: /2, session_expire: 60, health_check: yes, health_num: 3}\n"
        "-\n"
        "- {domain: a.com, url: /3, session_expire: 0, health_num: 4}\n"
        "- {domain: a.com, url: /4, state: absent}\n"
        "expect: [{request: a.com/1, domain: a.com, url: /1}]\n"
    )
    assert tidy(str(tmp_path / "rules.yml")) == {
        "defaults": {"session_expire": 60},
        "rules": [
            {"domain": "a.com", "url": "/1", "health_check": True, "healthy_threshold": 2},
            {"domain": "a.com", "url": "/2", "health_check": True, "healthy_threshold": 3},
            {"domain": "a.com", "url": "/3", "session_expire": 0, "healthy_threshold": 4},
            {"domain": "a.com", "url": "/4", "state": "absent"},
        ],
        "expect": [{"request": "a.com/1", "domain": "a.com", "url": "/1"}],
    }


@pytest.mark.slow
def test_tidy_rules_give_the_same_plan(cloud, tmp_path):
    rule_sets = strategies.rule_sets(cloud, None, {"backends": strategies.backends(cloud)})

    @given(rule_sets, rule_sets)
    def holds(live, declared):
        cloud.seed(live)
        for rules in (declared, cloud.info()["config"]):
            short = save(tmp_path / "short.json", tidy(rules))
            options = {"check": True, "min_serving": 0, "allow": ["held"]}
            results = [cloud.attempt(**form, **options) for form in ({"rules": rules}, {"src": short})]
            refusals = [[problem["message"] for problem in result.get("problems", ())] for result in results]
            assert refusals[0] == refusals[1] and all("regex wins" in message for message in refusals[0])
            plans = [result["changes"] for result in results]
            # A change also names the pool that tidy has made of its backends.
            assert plans[0] == [{name: part for name, part in one.items() if name != "pool"} for one in plans[1]]

    holds()


def test_tidy_refuses_rules_that_no_provider_takes():
    with pytest.raises(AnsibleFilterError, match="Did you mean 'skip_when_empty'"):
        tidy([{"domain": "a.com", "skip_when_emtpy": True}])


def test_a_plan_and_its_outcome_as_markdown(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("b.com", "/")])
    task = cloud.rule("a.com", "/x", [2])
    plan = cloud.apply(**task, check=True)
    text = report(plan)
    assert text.startswith("## Plan\n") and f"`{plan['plan_id']}`" in text and "1 to create" in text
    assert f"```diff\n@@ create a.com {task['url']} @@\n" in text and "- `http://a.com/x`: from `a.com " in text
    cloud.sandbox.inject("throttled", writes_only=True, times=0)
    text = report(cloud.attempt(**task, wait_timeout=1))
    assert text.startswith("## Failed") and "(failed) @@" in text and "too many calls" in text
    cloud.sandbox.clear_faults()
    assert report(cloud.apply(**task)).startswith("## Applied")
    assert report(cloud.apply(**task)).startswith("## No changes")
    assert report(cloud.attempt(**task, max_purge=-1)).startswith("## Refused")


def test_users_text_stays_text_in_the_markdown(start_cloud):
    cloud = start_cloud("bmlb3")
    nasty = "/```<img src=x>`[a](http://a.invalid)|**b**{{ 7*7 }}"
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("a.com", nasty + "\n# old")])
    result = cloud.apply(domain="a.com", url=nasty, strict=False, check=True)
    tokens = MarkdownIt().parse(report(result))
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text", "code_inline"}
    assert not any("img" in child.content or "old" in child.content for child in inline if child.type == "text")
    assert [nasty in token.content for token in tokens if token.type == "fence"] == [True]


@pytest.mark.parametrize("result", [[], {"rules": []}, {"changes": [{}]}, {"results": [7]}, [{"rules": []}]])
def test_report_refuses_what_is_no_result(result):
    with pytest.raises(AnsibleFilterError, match="needs"):
        report(result)


@pytest.mark.parametrize("plan_id", [" ", 7])
def test_report_refuses_what_is_no_plan_id(plan_id):
    with pytest.raises(AnsibleFilterError, match="plan_id: must be the id of a plan"):
        report({"changes": []}, plan_id=plan_id)


def test_a_conversion_among_several_results_is_one_level_down():
    conversion = convert([{"domain": "a.com", "url": "/"}], "bmlb", "clb")
    assert report([conversion]).endswith(re.sub("(?m)^#", "##", report(conversion)))


def test_a_list_that_is_cut_short_says_so():
    assert report({"changes": [], "notes": list(range(203))}).endswith("- `199`\n- and 3 more\n")
    move = {"request": "http://a.com/", "before": {"domain": "a.com", "url": "/"}, "after": None, "certain": True}
    assert report({"changes": [], "moves": [move], "more_moves": True}).endswith("to no rule\n- and more\n")


def test_an_empty_choice_of_listener_is_refused():
    with pytest.raises(AnsibleFilterError, match="listener: is empty"):
        tidy([], listener=" ")


@pytest.mark.parametrize(("written", "kept"), [("no", False), ({"cert_file": "ca.pem"}, {"cert_file": "ca.pem"})])
def test_tidy_keeps_a_listeners_client_ca(written, kept):
    listener = {"port": 443, "protocol": "https", "client_ca": written}
    assert tidy({"listener": listener, "rules": []}, "clb")["listener"] == listener | {"client_ca": kept}


def hosts(*numbers):
    return [{"ip": f"10.0.0.{number}", "port": 80} for number in numbers]


def test_tidy_lifts_repeated_backends_and_keeps_format_2(tmp_path):
    kept = {"provider": "clb", "load_balancer": "shop", "listener": 443, "owns": ["a.com", "b.com"]}
    kept["ignore"] = [{"domain": "a.com", "url": "/tmp"}]
    pools = {"api": hosts(1), "green": hosts(2), "spare": hosts(3)}
    named = [
        {"domains": ["a.com", "b.com"], "url": "/", "pool": "api"},
        {"domain": "a.com", "url": "/new", "split": {"api": 100, "green": 0}},
    ]
    keys = [{"domain": "a.com", "url": f"/api/{number}"} for number in (1, 2)]
    listed = [keys[0] | {"backends": hosts(4, 5)}, keys[1] | {"backends": hosts(5, 4)}]
    (tmp_path / "shop.yml").write_text(yaml.safe_dump(kept | {"pools": pools, "rules": named + listed}))
    short = tidy(str(tmp_path / "shop.yml"))
    lifted = [key | {"pool": "a-api"} for key in keys]
    assert short == kept | {"pools": pools | {"a-api": hosts(4, 5)}, "defaults": {}, "rules": named + lifted}
    assert tidy(short) == short


def test_tidy_makes_one_file_of_a_folders_listener(tmp_path):
    rules = [{"domain": "a.com", "url": "/", "pool": "web"}, {"domain": "b.com", "url": "/", "pool": "given"}]
    save(tmp_path / "pools.json", {"pools": {"web": hosts(1), "other": hosts(2)}})
    save(tmp_path / "a.json", {"listener": 443, "owns": ["a.com"], "rules": rules[:1]})
    save(tmp_path / "b.json", {"listener": 443, "rules": rules[1:]})
    save(tmp_path / "c.json", {"listener": 80, "rules": []})
    assert tidy(str(tmp_path), listener=443, pools={"given": hosts(3)}) == {
        "listener": 443,
        "owns": ["a.com", {"domain": "b.com", "url": "/"}],
        "pools": {"web": hosts(1)},
        "defaults": {},
        "rules": rules,
    }
    with pytest.raises(AnsibleFilterError, match="needs the rules of one listener"):
        tidy(str(tmp_path))


@pytest.mark.parametrize("target", ["bmlb", "ucloud_alb"])
def test_convert_keeps_the_shares_of_a_split_or_says_so(target):
    pools = {
        "blue": [{"instance_id": f"ins-{n}", "port": 80} for n in (1, 2)],
        "green": [{"instance_id": "ins-3", "port": 80}],
    }
    rules = {"owns": ["a.com"], "rules": [{"domain": "a.com", "url": "/", "split": {"blue": 80, "green": 20}}]}
    mapped = {f"ins-{n}": f"new-{n}" for n in (1, 2, 3)}
    result = convert(rules, "clb", target, mapped, pools=pools)
    for rule in result["rules"]:
        weights = [backend["weight"] for backend in rule["backends"]]
        assert [100 * weight / sum(weights) for weight in weights] == [40, 40, 20]
    assert result["rules"] and "The files' owns and ignore are not converted." in result["notes"]
    mapped["ins-3"] = {"instance_id": "new-3", "weight": 99}
    [finding] = convert(rules, "clb", target, mapped, pools=pools)["findings"]
    assert finding["verdict"] == "changed" and "shifts the shares" in finding["reason"]


def test_filters_take_any_kind_of_list_and_the_omit_of_older_cores():
    omit = "__omit_place_holder__" + "0f" * 20
    plain = {"domain": "a.com", "url": "/"}
    by_name = {"one": plain | {"session_expire": omit}, "two": omit}
    for rules in (by_name.values(), iter(by_name.values()), tuple(by_name.values())):
        assert tidy(rules, omit, listener=omit)["rules"] == [plain]
    assert lint([by_name["one"]]) == [] and route([by_name["one"]], "a.com/x")["url"] == "/"


@pytest.mark.slow
def test_filters_read_omit_in_a_playbook(tmp_path):
    plain = {"domain": "a.com", "url": "/"}
    that = ["(rules.values() | l7lb.cloud.tidy(omit)).rules == [plain]", "rules.values() | l7lb.cloud.lint == []"]
    that.append("[plain | combine({'backends': omit})] | l7lb.cloud.lint(strict=omit) == []")
    variables = {"plain": plain, "rules": {"one": plain | {"session_expire": "{{ omit }}"}}}
    play = {"hosts": "localhost", "gather_facts": False, "vars": variables}
    play["tasks"] = [{"ansible.builtin.assert": {"that": that}}]
    code, output = run_ansible("ansible-playbook", save(tmp_path / "play.yml", [play]))
    assert code == 0 and "ok=1" in output, output


def test_a_looped_task_shows_every_items_plan(start_cloud):
    cloud = start_cloud("clb")
    plans = [
        cloud.apply(**cloud.rule(domain, "/", [1]), listener=port, check=True) | {"item": {"listener": port}}
        for domain, port in (("a.com", 443), ("b.com", 80))
    ]
    # The newest releases of ansible-core repeat a task's options in its result only if asked to.
    plans[0]["invocation"] = {"module_args": {"load_balancer": "shop"}}
    plans[1].pop("invocation", None)
    balancers = [f"`shop` (`{plans[0]['load_balancer_id']}`)", f"`{plans[1]['load_balancer_id']}`"]
    skipped = {"skipped": True, "changed": False, "item": "spare"}
    text = report({"changed": True, "msg": "All items completed", "results": [*plans, skipped]})
    assert text.startswith("## Plan\n\n- Rules: 2 to create\n") and "### Item `spare`: Skipped" in text
    for plan, balancer, part in zip(plans, balancers, text.split("\n### ")[1:3], strict=True):
        where = f"Load balancer {balancer}, listener `{plan['item']['listener']}` (`{plan['listener_id']}`): Plan"
        assert where in part and plan["plan_id"] in part and f"@@ create {plan['changes'][0]['domain']} / @@" in part
    for results in (plans, plans[0]):
        assert re.findall(r"plan-\w+", report(results, plan_id="plan-all")) == ["plan-all"]

    refused = cloud.attempt(**cloud.rule("a.com", "/"), max_purge=-1)
    assert report([plans[0], refused]).startswith("## Refused: nothing was written")
    text = report([cloud.apply(**cloud.rule("a.com", "/", [1])), refused])
    assert text.startswith("## Failed") and ": Applied" in text and "max_purge" in text
    assert report({"skipped": True, "results": []}).startswith("## Skipped")


def test_a_tidied_export_gives_an_empty_listener_the_same_routes(start_cloud, tmp_path):
    cloud = start_cloud("ucloud_alb")
    cloud.apply(rules=[cloud.rule("a.com", "/api", [1]), cloud.rule("a.com", "/", [2])])
    info = cloud.info()
    cloud.seed()
    cloud.apply(src=save(tmp_path / "shop.yml", tidy(info["config"])))
    assert key_of(rule_for("ucloud_alb", cloud.listener()["rules"], "a.com", "/api")) == ("a.com", "^/api")
    assert "a.com ^/api and a.com ^/" in notes(info)


@pytest.mark.parametrize("provider", [None, "clb", "ucloud_alb"])
def test_tidy_keeps_closed(provider):
    backends = [{"ip": "10.0.0.1", "port": 80}]
    rules = [
        {"domain": "a.com", "closed": True},
        *({"domain": name, "backends": backends} for name in ("b.com", "c.com")),
    ]
    short = tidy([rule | {"url": "/"} for rule in rules], provider)
    assert short["rules"][0] == {"domain": "a.com", "url": "/", "closed": True} and short["defaults"]["pool"] == "b"
    assert tidy(short, provider) == short
