# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The status action: its verdicts, its text and its data."""

from __future__ import annotations

import json

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible


def status(cloud, **variables):
    """The step's result, with what it printed as 'text'. Without src, it is for the cloud's balancer."""
    if "src" not in variables:
        variables = {"provider": cloud.provider, "load_balancer": "shop"} | variables
    connection = {name: value for name, value in cloud.connection.items() if name != "load_balancer"}
    lines = []
    cloud.sandbox.calls.clear()
    result = steps.step("status", variables, connection, lines=lines)
    assert cloud.writes == [] and not result["changed"]
    return result | {"text": "\n".join(lines)}


def errors(result):
    return [(entry["message"], entry["rules"]) for entry in result["trouble"] if entry["level"] == "error"]


def ports(result):
    return [(one["provider"], listener["port"]) for one in result["load_balancers"] for listener in one["listeners"]]


def name(cloud, number):
    return f"{cloud.host(number)['instance_id']}:80"


def set_health(cloud, number, health):
    cloud.sandbox.set_health(cloud.host(number)["instance_id"], health)


def save(folder, file, **content):
    (folder / file).write_text(yaml.safe_dump(content))


@pytest.mark.parametrize(("health", "words"), [("dead", "cannot serve: unhealthy"), ("unknown", "not known to serve")])
def test_a_rule_fails_once_no_backend_is_known_to_serve(cloud, health, words):
    cloud.seed(others=[cloud.checked("a.com", "/", [1, 2]), cloud.checked("b.com", "/", [3])])
    fine = status(cloud, listener=80)
    assert fine["text"].startswith("No trouble") and "2 of 2 serving" in fine["text"]
    assert ports(fine) == [(cloud.provider, 80)] and ports(status(cloud))[1:] == [(cloud.provider, 443)]

    set_health(cloud, 1, health)
    ailing = status(cloud, listener=80)
    assert ailing["errors"] == 0 and name(cloud, 1) in ailing["text"].splitlines()[1]
    assert "1 of 2 serving" in ailing["text"] and ailing["text"].startswith("1 warning")

    set_health(cloud, 3, health)
    failing = status(cloud, listener="plain")
    [(message, [rule])] = errors(failing)
    assert message.startswith(words) and rule.startswith("b.com") and message in failing["msg"]
    assert [line[:4] for line in failing["text"].splitlines()[1:3]] == ["FAIL", "WARN"]


def test_a_drained_host_shows_with_its_saved_weight_and_its_death_is_no_trouble(cloud, tmp_path):
    cloud.seed(others=[cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])])
    file = tmp_path / "weights.json"
    succeeded(cloud.run("backend", instance_id=cloud.host(1)["instance_id"], state="drained", weights_file=file))
    set_health(cloud, 1, "dead")
    result = status(cloud, listener=80, weights_file=file)
    assert f"drained {name(cloud, 1)} (saved weight 30)" in result["text"] and result["trouble"] == []
    file.write_text("{")
    damaged = status(cloud, listener=80, weights_file=file)
    assert "saved weights are not known" in damaged["text"] and f"drained {name(cloud, 1)}" in damaged["text"]


@pytest.mark.parametrize(
    ("days", "least", "words", "fails"),
    [(15, None, "14 days left", 0), (14, None, "13 days left", 1), (3, 0, "2 days left", 0), (-1, 0, "expired on", 1)],
)
def test_days_left_on_a_certificate(cloud, days, least, words, fails):
    issued = issue("a.com", starts=-30, days=30 + days)
    stored = {"provider": cloud.provider, "id": "shop2026", "cert": issued.chain, "key": issued.key}
    cloud.sandbox.reset(cloud.layout(listener={"certificates": ["shop2026"]}) | {"certificates": [stored]})
    result = status(cloud, certificate_days=least)
    assert words in result["text"] and result["errors"] == fails and not issued.shows_key_in(json.dumps(result))


def test_a_rule_with_several_domains_is_missed_under_none_of_them(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed(others=[cloud.checked("a.com", "/", [1], other_domains=["b.com"])])
    rules = [*cloud.info(listener=80)["config"], cloud.rule("b.com", "/gone", [1])]
    save(tmp_path, "a.yml", provider="clb", load_balancer="shop", listener=80, rules=rules)
    assert [entry["rules"] for entry in status(cloud, src=tmp_path / "a.yml")["trouble"]] == [["b.com /gone"]]


def test_shares_are_the_live_ones_by_pool(cloud, tmp_path):
    live = [cloud.host(1, weight=45), cloud.host(2, weight=30), cloud.host(3, weight=20), cloud.host(4, weight=5)]
    cloud.seed(others=[cloud.checked("a.com", "/", live)])
    pools = {"all": [cloud.host(1), cloud.host(3), cloud.host(9)], "blue": live[:2], "green": live[2:3]}
    rules = [cloud.rule("a.com", "/", pool="blue"), cloud.rule("gone.com", "/", pool="blue")]
    save(tmp_path, "a.yml", provider=cloud.provider, load_balancer="shop", listener=80, pools=pools, rules=rules)
    result = status(cloud, src=tmp_path / "a.yml")
    assert f"blue 75%, green 20%, {name(cloud, 4)} 5%" in result["text"]
    assert "not on the listener [1 rule: gone.com" in result["text"] and ports(result) == [(cloud.provider, 80)]
    set_health(cloud, 3, "dead")
    assert "green 0%" in status(cloud, src=tmp_path / "a.yml")["text"]


def test_no_share_is_claimed_where_weights_do_not_decide(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1, 2], balance_mode="ip_hash", health_check=False)])
    text = status(cloud)["text"]
    assert "by ip_hash" in text and "%" not in text and "2 of 2 serving (unchecked)" in text


def test_a_redirect_is_as_good_as_its_target_and_a_stopped_listener_fails(start_cloud):
    cloud = start_cloud("clb")
    rules = [cloud.checked("a.com", "/", [1])], [cloud.rule("a.com", "/", redirect={"listener": 443})]
    cloud.seed(rules[0], others=rules[1])
    result = status(cloud, listener=80)
    assert "redirects to port 443 (301)" in result["text"] and result["trouble"] == []
    cloud.seed(rules[0], {"stopped": True}, rules[1])
    [(stopped, _none), (redirect, which)] = errors(status(cloud))
    assert (
        stopped == "serves nothing: it is stopped"
        and "redirects to a rule on port 443" in redirect
        and which == ["a.com /"]
    )


def test_rules_that_need_no_backend_on_ucloud(start_cloud):
    cloud = start_cloud("ucloud_alb")
    layout = cloud.layout([cloud.rule("empty.com", "/", [])], others=[cloud.rule("unused.com", "/", [])])
    layout["load_balancers"][0]["listeners"][1]["redirect_port"] = 443
    cloud.sandbox.reset(layout)
    cloud.apply(domain="a.com", url="^/", fixed_response={"status": 503, "body": "later"})
    result = status(cloud)
    assert [rules for _message, rules in errors(result)] == [["empty.com ^/"]]
    assert "redirects every request to port 443" in result["text"] and "fixed response" in result["text"]


def test_a_site_on_several_balancers_of_which_one_cannot_be_read(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3")
    rules = [{"domain": "a.com", "url": "/", "backends": [{"ip": "10.0.0.1", "port": 80}]}]
    [shop] = cloud.layout(others=rules)["load_balancers"]
    cloud.sandbox.reset({"load_balancers": [shop | {"id": "lb-shop0001"}, shop | {"provider": "clb"}]})
    homes = [("bmlb", "gone", 80), ("bmlb", "shop", 80), ("bmlb", "lb-shop0001", "plain"), ("clb", "shop", 80)]
    for number, (provider, balancer, listener) in enumerate([*homes, ("clb", "shop", 81)]):
        save(tmp_path, f"{number}.yml", provider=provider, load_balancer=balancer, listener=listener, rules=[])
    result = status(cloud, src=tmp_path)
    [(unread, _none), (missing, _none)] = errors(result)
    assert ports(result) == [("bmlb", 80), ("clb", 80)] and "'gone'" in unread and "'81'" in missing
    assert ports(status(cloud, src=tmp_path, provider="clb", listener=80)) == [("clb", 80)]
    assert ports(status(cloud, src=tmp_path, load_balancer="lb-shop0001")) == [("bmlb", 80)]
    mistyped = status(cloud, src=tmp_path, provider="clb", listener="plian")
    assert mistyped["errors"] == 1 and "'plian'" in mistyped["msg"]

    (tmp_path / "0.yml").write_text("rules: [")
    assert "0.yml" in status(cloud, src=tmp_path)["msg"]
    named = status(cloud, src=tmp_path, load_balancer="shop")
    assert "The rules files are not used" in named["text"] and len(ports(named)) == 2


def test_a_service_that_does_not_answer_hides_no_other(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3")
    [shop] = cloud.layout()["load_balancers"]
    cloud.sandbox.reset({"load_balancers": [shop, shop | {"provider": "clb"}]})
    for provider in ("bmlb", "clb"):
        save(tmp_path, f"{provider}.yml", provider=provider, load_balancer="shop", listener=80, rules=[])
    cloud.sandbox.inject("bad_gateway", action="DescribeL7Listeners", times=0)
    result = status(cloud, src=tmp_path)
    [(message, _none)] = errors(result)
    assert "HTTP 502" in message and ports(result) == [("clb", 80)] and "FAIL bmlb shop: not read" in result["text"]


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"load_balancer": None}, "Set forward_rules_load_balancer"),
        ({"listener": " "}, "listener: is empty"),
        ({"certificate_days": -1}, "forward_rules_certificate_days: must be"),
    ],
)
def test_bad_input_is_refused_before_any_call(start_cloud, variables, words):
    cloud = start_cloud("bmlb3")
    result = status(cloud, **variables)
    assert result["failed"] and words in result["msg"] and cloud.sandbox.calls == []


@pytest.mark.slow
def test_thousands_of_rules_fit_on_a_screen(start_cloud):
    cloud = start_cloud("bmlb3")
    rules = [cloud.checked(f"d{number % 40}.com", f"/p{number}", [1, 2 + number % 30]) for number in range(2000)]
    cloud.seed(others=[*rules, cloud.checked("z.com", "/", [1])])
    set_health(cloud, 1, "dead")
    result = status(cloud, listener=80)
    lines = result["text"].splitlines()
    assert len(lines) < 40 and max(map(len, lines)) < 160 and "z.com /" in lines[1] and "[2000 rules" in lines[2]
    assert len(result["load_balancers"][0]["listeners"][0]["rules"]) == 2001


@pytest.mark.slow
def test_the_playbook_fails_and_live_text_stays_text(start_cloud):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.seed([cloud.rule("a.com", "/{{6*7}}\x1b[2J", [])], {"name": "web\nFAIL forged"})
    variables = ["-e", "forward_rules_load_balancer=shop"]
    code, output = run_ansible("ansible-playbook", "l7lb.cloud.status", *variables, **cloud.environment)
    assert code == 2 and "\nFAIL bmlb shop port 443: cannot serve: no backend is bound" in output, output
    assert "\x1b" not in output and "\nFAIL forged" not in output and "/42" not in output
    assert "/{{6*7}}" in output.partition("fatal:")[2] and "load_balancers" not in output


def trouble(result):
    return [(entry["level"], entry["message"], entry["rules"]) for entry in result["trouble"]]


@pytest.mark.parametrize(
    ("rule", "level", "message"),
    [
        ({"url": "=/.l7lb-parked/0123456789abcdef"}, "warning", "parked by a run that is under way or was interrupted"),
        ({"status": 2}, "error", "cannot serve: the service failed to create it"),
        ({"status": 4}, "warning", "the service gives its status as delete_failed"),
    ],
)
def test_a_rule_that_a_write_left_unfinished_is_trouble_though_its_backend_is_well(start_cloud, rule, level, message):
    cloud = start_cloud("bmlb3")
    cloud.seed(others=[cloud.checked("a.com", "/", [1]) | rule])
    assert trouble(status(cloud, listener=80)) == [(level, message, [f"a.com {rule.get('url', '/')}"])]


def test_a_target_group_is_named_and_not_counted_as_no_backends(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed(others=[cloud.rule("a.com", "/", target_type="TARGETGROUP")])
    result, message = status(cloud, listener=80), "served by a target group, whose health is unknown"
    assert trouble(result) == [("warning", message, ["a.com /"])]
    assert result["text"].splitlines()[-1] == f"WARN       /  {message}"


def test_a_listener_that_redirects_to_a_port_without_one_fails(start_cloud):
    cloud = start_cloud("ucloud_alb")
    layout = cloud.layout()
    layout["load_balancers"][0]["listeners"][1]["redirect_port"] = 8443
    cloud.sandbox.reset(layout)
    assert errors(status(cloud, listener=80)) == [("redirects every request to port 8443, where nothing serves", [])]


def test_only_the_first_twenty_causes_of_trouble_are_printed(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed(others=[cloud.checked("a.com", "/", list(range(1, 24)))])
    for number in range(2, 24):
        set_health(cloud, number, "dead")
    result = status(cloud, listener=80)
    assert len(result["trouble"]) == 22 and result["text"].count("is unhealthy") == 20
    assert result["text"].splitlines()[21].strip() == "and 2 more; forward_rules_result has all"


def test_of_many_certificates_those_that_end_first_are_printed(start_cloud):
    cloud = start_cloud("ucloud_alb")
    issued = {f"ssl-{days}": issue(f"d{days}.com", days=days) for days in range(42, 30, -1)}
    stored = [{"provider": "ucloud_alb", "id": id_, "cert": one.chain, "key": one.key} for id_, one in issued.items()]
    cloud.sandbox.reset(cloud.layout(listener={"certificates": list(issued)}) | {"certificates": stored})
    text = status(cloud, listener=443)["text"]
    assert [id_ for id_ in issued if id_ not in text] == ["ssl-42", "ssl-41"]
    assert "and 2 more certificates, of which none ends sooner" in text


def test_files_that_are_all_another_providers_are_refused(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    save(tmp_path, "a.yml", provider="bmlb", load_balancer="shop", listener=80, rules=[])
    result = status(cloud, src=tmp_path, provider="clb")
    assert result["failed"] and "but the run is for provider 'clb'" in result["msg"] and cloud.sandbox.calls == []


def test_the_rules_are_judged_where_the_listeners_settings_cannot_be_read(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed(others=[cloud.checked("a.com", "/", [1])])
    cloud.sandbox.inject("bad_gateway", action="DescribeCertDetail", times=0)
    result = status(cloud, listener=80)
    [(level, message, _rules)] = trouble(result)
    assert level == "warning" and message.startswith("its certificates and listener settings are not known")
    assert "HTTP 502" in message and result["load_balancers"][0]["listeners"][0]["rules"][0]["serving"] == 1


def test_a_closed_rule_passes_and_is_shown_as_closed(cloud, tmp_path):
    rules = [cloud.rule("a.com", "/admin/", closed=True), cloud.rule("a.com", "/", [1])]
    save(tmp_path, "site.yml", provider=cloud.provider, load_balancer="shop", listener=80, rules=rules)
    cloud.seed(others=rules)
    result = status(cloud, src=tmp_path)
    assert result["trouble"] == [] and "/admin/ closed" in " ".join(result["text"].split())
    # Without the files, only UCloud shows it.
    assert status(cloud, listener=80)["errors"] == (cloud.provider != "ucloud_alb")

    cloud.seed(others=[cloud.rule("a.com", path, [1]) for path in ("/admin/", "/")])
    assert "closed in the files, but open" in status(cloud, src=tmp_path)["text"]


def test_a_redirect_to_a_closed_rule_passes(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    rules = {443: [cloud.rule("a.com", "/", closed=True)], 80: [cloud.rule("a.com", "/", redirect={"listener": 443})]}
    for port, own in rules.items():
        save(tmp_path, f"{port}.yml", provider="clb", load_balancer="shop", listener=port, rules=own)
    cloud.seed(rules[443], others=rules[80])
    assert errors(status(cloud, src=tmp_path)) == errors(status(cloud, src=tmp_path, listener=80)) == []
