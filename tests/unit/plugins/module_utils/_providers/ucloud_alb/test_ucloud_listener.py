# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is UCloud's own about a listener: its settings, its redirect, and its deletion."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

SETTINGS = {
    "name": "shop_8080",
    "scheduler": "Leastconn",
    "backend_protocol": "HTTPS",
    "idle_timeout": 5,
    "compression": True,
    "sticky_sessions": True,
    "sticky_cookie": "cart",
    "health_check": True,
    "health_type": "HTTP",
    "health_path": "/up",
    "health_domain": "a.com",
    "health_method": "GET",
    "health_codes": ["2xx", "3xx"],
    "health_interval": 9,
    "health_timeout": 3,
    "healthy_threshold": 4,
    "unhealthy_threshold": 5,
}


def declare(alb, port=443, **options):
    return succeeded(alb.run("listener", port=port, **options))


def refusal(alb, port=443, **options):
    result = alb.run("listener", port=port, **options)
    assert result.get("failed") and alb.writes == [], result
    return result["msg"]


def ports(alb):
    return sorted(one["port"] for one in alb.sandbox.state()["load_balancers"][0]["listeners"])


def test_a_listener_is_created_with_every_setting_and_declared_again_from_its_config(alb):
    declare(alb, 8080, protocol="http", http2=False, redirect_port=False, **SETTINGS)
    assert alb.writes == ["CreateListener"]
    assert alb.listener(8080) == alb.listener(8080) | SETTINGS
    [balancer] = succeeded(alb.run("load_balancer_info"))["load_balancers"]
    config = balancer["listeners"][-1]["config"]
    assert config == {"port": 8080, "protocol": "http", "redirect_port": False, **SETTINGS}
    again = declare(alb, **config)
    assert (again["changed"], again["notes"]) == (False, [])


@pytest.mark.parametrize("omitted", ["keep", "reset"])
def test_one_setting_changes_and_the_rest_of_its_object_stays(alb, omitted):
    alb.seed(listener=SETTINGS | {"health_port": 81, "http2": True}, omitted_on_modify=omitted)
    before = alb.listener()
    declare(alb, health_path="/ready", sticky_cookie="basket")
    assert alb.listener() == before | {"health_path": "/ready", "sticky_cookie": "basket"}
    assert declare(alb, sticky_cookie="")["listener"]["sticky_sessions"] and "sticky_cookie" not in alb.listener()


def test_settings_are_read_in_the_layout_of_the_vendors_example(alb):
    def wrapped(body):
        for one in body["Listeners"]:
            one |= {name: [one[name]] for name in ("StickinessConfig", "HealthCheckConfig")}
            one |= {"ListenPort": one.pop("ListenerPort"), "Scheduler": f" {one['Scheduler']}"}
        return body

    alb.seed(listener=SETTINGS)
    tamper(alb, "DescribeListeners", wrapped)
    assert not declare(alb, **SETTINGS)["changed"]


@pytest.mark.parametrize(
    ("port", "options", "words"),
    [
        (80, {"redirect_port": 8443}, "no HTTPS listener on that port"),
        (80, {"redirect_port": 80}, "no HTTPS listener on that port"),
        (80, {"redirect_port": True}, "or false"),
        (443, {"redirect_port": 443}, "needs an HTTP listener"),
        (80, {"http2": True}, "needs an HTTPS listener"),
        (443, {"client_ca": {"id": "ssl-1"}}, "no mutual TLS"),
        (443, {"name": "my shop"}, "a space"),
        (443, {"health_timeout": 9}, "less than health_interval"),
    ],
)
def test_what_cannot_work_is_refused_before_any_write(alb, port, options, words):
    alb.seed(listener=SETTINGS)
    assert words in refusal(alb, port, **options)


def test_a_redirect_is_warned_of_once_and_can_be_ended(alb):
    assert "ACME" in notes(declare(alb, 80, redirect_port="443")) and alb.listener(80)["redirect_port"] == 443
    again = declare(alb, 80, redirect_port=443)
    assert (again["changed"], again["notes"]) == (False, [])
    assert declare(alb, 80, redirect_port=False)["changed"] and "redirect_port" not in alb.listener(80)


def test_a_redirect_waits_for_the_https_listener_that_its_site_declares(alb, tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    secure = {"port": 8443, "certificates": [issue("a.com").save(tmp_path)]}
    for name, listener in (("a", {"port": 81, "protocol": "http", "redirect_port": 8443}), ("b", secure)):
        (site / f"{name}.json").write_text(json.dumps({"listener": listener, "rules": []}))
    assert alb.apply(src=str(site), listener=81, check=True)["after_listeners"] == [8443]
    assert "8443" in alb.refused(src=str(site), listener=81)["msg"]
    for port in (8443, 81):
        alb.apply(src=str(site), listener=port)
    assert alb.listener(81)["redirect_port"] == 8443


@pytest.mark.parametrize("scheduler", [None, "WeightRoundrobin", "Roundrobin"])
def test_weights_on_a_new_listener_count_or_are_refused(alb, tmp_path, scheduler):
    listener = {"port": 81, "protocol": "http", "scheduler": scheduler}
    rules = [alb.rule("a.com", "/", [alb.host(1, weight=9), 2])]
    (tmp_path / "a.json").write_text(json.dumps({"listener": listener, "rules": rules}))
    result = alb.run("forward_rule", src=str(tmp_path / "a.json"))
    if scheduler == "Roundrobin":
        assert result["failed"] and alb.writes == []
        assert "listener: {port: 81, scheduler: WeightRoundrobin}" in result["msg"]
    else:
        assert "no effect" not in notes(succeeded(result))
        assert alb.listener(81)["scheduler"] == "WeightRoundrobin" and len(alb.live(81)) == 2


def test_leaving_the_weighted_scheduler_is_refused_where_weights_are_uneven(alb):
    alb.seed([alb.rule("a.com", "/", [alb.host(1, weight=9), 2])])
    assert "stop counting" in alb.run("listener", port=443, scheduler="source")["msg"] and alb.writes == []
    alb.seed([alb.rule("a.com", "/", [1, 2])])
    declare(alb, scheduler="source")
    assert alb.listener()["scheduler"] == "Source"


def test_a_new_probe_is_warned_of_while_rules_serve(alb):
    assert declare(alb, health_type="HTTP")["notes"] == []
    alb.seed([alb.rule("a.com", "/", [1])])
    assert "Set health_type: HTTP" in notes(declare(alb, health_path="/up"))
    assert "1 serving rule" in notes(declare(alb, health_type="HTTP"))
    assert declare(alb, health_check=False)["notes"] == []


def test_a_listener_that_is_redirected_to_goes_only_by_force(alb):
    declare(alb, 80, redirect_port=443)
    assert "port 80" in refusal(alb, state="absent")
    assert "plain HTTP" in notes(declare(alb, state="absent", force=True))
    assert ports(alb) == [80] and "redirect_port" not in alb.listener(80)


def test_a_redirect_that_appears_during_a_deletion_stops_it(alb):
    def redirect():
        alb.sandbox.on_change = lambda: None
        plain = {"port": 80, "redirect_port": 443}
        alb.sandbox.edit({"load_balancers": [{"provider": "ucloud_alb", "name": "shop", "listeners": [plain]}]})

    alb.seed([alb.rule("a.com", "/", [1])])
    alb.sandbox.on_change = redirect
    assert alb.run("listener", port=443, state="absent", force=True).get("failed")
    assert ports(alb) == [80, 443] and alb.listener(80)["redirect_port"] == 443


def test_rules_and_targets_go_before_the_listener(alb):
    rules = [alb.rule("a.com", "/", range(21)), {"domain": "_", "backends": [alb.host(99)]}]
    alb.seed(rules, delete_with_children="refuse")
    declare(alb, state="absent", force=True)
    assert alb.writes == ["DeleteRule", "UpdateRuleAttribute", "RemoveTargets", "RemoveTargets", "DeleteListener"]
    [call] = [call for call in alb.sandbox.calls if call["action"] == "DeleteListener"]
    assert call["params"]["RelatedRedirectDisabled"] == "false" and ports(alb) == [80]


def test_a_rule_that_is_not_understood_goes_with_its_listener_only_by_force(alb):
    alb.seed([alb.rule("a.com", "/", [1])], delete_with_children="refuse")
    tamper(alb, "DescribeRules", lambda body: json.loads(json.dumps(body).replace('"Host"', '"Cookie"')))
    assert "force: true" in refusal(alb, state="absent")
    declare(alb, state="absent", force=True)
    assert alb.writes == ["DeleteRule", "RemoveTargets", "DeleteListener"]


def test_public_addresses_come_first(alb):
    alb.seed(balancer={"addresses": ["10.0.0.5", "203.0.113.5"]})
    [balancer] = succeeded(alb.run("load_balancer_info"))["load_balancers"]
    assert balancer["addresses"] == ["203.0.113.5", "10.0.0.5"]


def test_a_name_that_is_too_long_is_refused(alb):
    assert "has 256 characters. Shorten it to 255" in refusal(alb, name="x" * 256)


@pytest.mark.parametrize(
    ("setting", "switch"), [({"sticky_cookie": "cart"}, "sticky_sessions"), ({"health_interval": 9}, "health_check")]
)
def test_a_setting_whose_switch_is_off_is_warned_of(alb, setting, switch):
    alb.seed(listener={switch: False})
    assert f"has no effect without {switch}: true" in notes(declare(alb, **setting, check=True))


def test_a_cookie_is_not_sent_while_stickiness_is_off(alb):
    assert not declare(alb, sticky_cookie="cart")["changed"]
    assert declare(alb, sticky_cookie="cart", sticky_sessions=True)["listener"]["sticky_cookie"] == "cart"
    assert not declare(alb, sticky_cookie="cart", sticky_sessions=False)["listener"]["sticky_sessions"]


def test_a_setting_that_a_write_of_another_has_changed_is_warned_of(alb):
    def with_another_scheduler(body):
        return json.loads(json.dumps(body).replace("Leastconn", "Source")) if alb.writes else body

    alb.seed(listener={"scheduler": "Leastconn"})
    tamper(alb, "DescribeListeners", with_another_scheduler)
    assert "was written with Leastconn, but reads back as Source" in notes(declare(alb, name="renamed"))
