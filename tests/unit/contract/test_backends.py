# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Backends on rules: the exact set, made before the old one is broken."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, statuses, weights


def bound(cloud, path="/"):
    return weights(cloud.live()[key_of(cloud.rule("a.com", path))])


def hosts(cloud, *numbers):
    return set(weights({"backends": [cloud.host(number) for number in numbers]}))


def set_health(cloud, number, health, after=0):
    cloud.sandbox.set_health(cloud.host(number)["instance_id"], health, after)


def test_servers_addresses_and_several_ports(cloud):
    backends = [cloud.host(1, 80, weight=5), cloud.host(1, 81, weight=6), {"ip": "10.0.0.5", "port": 80, "weight": 7}]
    rule = cloud.apply(**cloud.checked("a.com", "/", backends))["rule"]
    assert bound(cloud) == weights(rule) == weights({"backends": backends})
    cloud.quiet(
        **cloud.rule("a.com", "/", [backend | {"port": str(backend["port"])} for backend in reversed(backends)])
    )
    set_health(cloud, 1, "dead")
    [reported] = cloud.info(domain="a.com")["rules"]
    assert [backend["health"] for backend in reported["backends"]] == ["healthy", "unhealthy", "unhealthy"]


@pytest.mark.parametrize("omitted", [{}, {"backends": None}])
def test_omitted_backends_and_weights_stay(cloud, omitted):
    cloud.seed([cloud.rule("a.com", "/", [cloud.host(1, weight=77)])])
    before = bound(cloud)
    assert cloud.apply(**cloud.rule("a.com", "/", **cloud.tuned(1), **omitted))["changed"]
    cloud.quiet(**cloud.rule("a.com", "/", [1]))
    assert bound(cloud) == before


def test_keep_weights_leaves_a_shifted_weight_and_applies_when_binding(cloud):
    cloud.seed([cloud.rule("a.com", "/", [cloud.host(1, weight=3)])])
    declared = [cloud.host(1, weight=50), cloud.host(2, weight=50)]
    cloud.quiet(**cloud.rule("a.com", "/", declared[:1]), keep_weights=True)
    cloud.apply(**cloud.rule("a.com", "/", declared), keep_weights=True)
    assert sorted(bound(cloud).values()) == [3, 50]


def test_more_backends_than_a_call_carries(cloud):
    cloud.seed([cloud.rule("a.com", "/", [99])])
    for weight, numbers in ((5, range(21)), (6, range(21)), (6, [])):
        rule = cloud.rule("a.com", "/", [cloud.host(99, weight=9), *(cloud.host(n, weight=weight) for n in numbers)])
        cloud.apply(**rule)
        assert bound(cloud) == weights(rule)


def test_new_backends_that_never_serve_leave_the_old_ones_and_are_named(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, 3, "dead")
    rules = [cloud.rule("a.com", "/", [2, 3]), cloud.checked("a.com", "/new", [3])]
    result = cloud.attempt(rules=rules, wait_timeout=30)
    assert (result["changed"], result["error"]["name"], statuses(result)) == (
        True,
        "BackendsNotServing",
        ["failed"] * 2,
    )
    assert "00000003:80 (unhealthy)" in result["msg"] and "00000002:80 (" not in result["msg"]
    assert hosts(cloud, 1) <= bound(cloud).keys() and key_of(rules[1]) not in cloud.live()
    set_health(cloud, 3, "healthy")
    cloud.apply(rules=rules)
    assert (bound(cloud).keys(), bound(cloud, "/new").keys()) == (hosts(cloud, 2, 3), hosts(cloud, 3))
    cloud.quiet(rules=rules, purge=True)


def test_min_serving_counts_real_health(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2, 3])])
    set_health(cloud, 3, "dead")
    for check in (True, False):
        assert "from 2 serving backends to 0" in cloud.refused(**cloud.rule("a.com", "/", [3]), check=check)["msg"]
    assert "from 2 serving backends to 1" in cloud.refused(**cloud.rule("a.com", "/", [1, 3]), min_serving=2)["msg"]
    assert "from 2 serving backends to 0" in cloud.refused(**cloud.rule("a.com", "/", []))["msg"]
    # Already below the minimum, it may change as long as it gets no worse.
    cloud.apply(**cloud.rule("a.com", "/", [1, 4]), min_serving=5)
    cloud.apply(**cloud.rule("a.com", "/", []), min_serving=0)
    assert bound(cloud) == {}


def test_health_is_checked_again_before_each_unbind(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 3]), cloud.checked("a.com", "/b", [1, 2])])
    cloud.sandbox.on_change = lambda: set_health(cloud, 2, "dead")
    result = cloud.attempt(rules=[cloud.rule("a.com", "/", [3]), cloud.rule("a.com", "/b", [2])], batch_size=1)
    assert (result["error"]["name"], statuses(result)) == ("MinServing", ["done", "failed"])
    assert bound(cloud, "/b").keys() == hosts(cloud, 1, 2)


def test_others_may_write_while_a_run_waits_for_health_and_their_work_stays(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, 2, "healthy", after=10)
    sleep, others = cloud.clock.sleep, []

    def meanwhile(seconds):
        sleep(seconds)
        if seconds > 0.3 and not others:
            others.append(None)
            others[0] = cloud.run(
                "backend", listener=443, domain="a.com", state="present", wait_timeout=1, **cloud.host(7)
            )

    cloud.on_sleep(meanwhile)
    cloud.apply(**cloud.rule("a.com", "/", [2]))
    assert others[0]["changed"] and bound(cloud).keys() == hosts(cloud, 2, 7)


def test_a_rule_that_cannot_serve_may_not_take_served_requests(cloud):
    cloud.seed([cloud.checked("a.com", "/shop", [1])])
    eager = {"skip_when_empty": False} if cloud.provider == "ucloud_alb" else {}
    assert "http://a.com/shop/cart" in cloud.refused(**cloud.rule("a.com", "/shop/cart", [], **eager))["msg"]
    assert "no serving backend" not in notes(cloud.apply(**cloud.rule("a.com", "/blog", [], **eager)))
    assert "no serving backend" in cloud.refused(**cloud.rule("a.com", "/shop/1", **eager))["msg"]
    assert "no serving backend" in notes(cloud.apply(**cloud.rule("a.com", "/shop/2", [], **eager), min_serving=0))


def test_a_delete_is_free_of_min_serving_and_warns_if_its_heir_cannot_serve(cloud):
    eager = {"skip_when_empty": False} if cloud.provider == "ucloud_alb" else {}
    cloud.seed([cloud.rule("a.com", "/", **eager), cloud.rule("a.com", "/x", [1])])
    assert "does not serve" in notes(cloud.apply(**cloud.rule("a.com", "/x"), state="absent", min_serving=5))


@pytest.mark.parametrize(
    ("backends", "words"),
    [
        ([{"port": 80}], "backends[0]: needs exactly one of instance_id and ip"),
        ([None, {"ip": "10.0.0.1", "instance_id": "x", "port": 80}], "backends[1]: needs exactly one"),
        ([{"ip": "10.0.0.1"}], "backends[0].port: is required"),
        ([{"ip": "10.0.0.1:80", "port": 80}], "not an IP address"),
        ([{"ip": "10.0.0.1", "port": 0}], "1-65535"),
        ([{"ip": "10.0.0.1", "port": 80, "weight": 101}], "-100"),
        ([{"ip": "10.0.0.1", "port": 80}, {"ip": "10.0.0.1", "port": "80"}], "duplicate of backends[0]"),
        ([None], "only empty entries"),
        ([{"ip": "10.0.0.1", "port": port} for port in range(1, 302)], "the quota is"),
    ],
)
def test_bad_backends(cloud, backends, words):
    assert words in cloud.refused(rules=[cloud.rule("a.com", "/") | {"backends": backends}])["msg"]


def test_a_host_for_a_rule_that_answers_itself_is_told_why_it_is_not_added(start_cloud):
    cloud = start_cloud("ucloud_alb")
    cloud.seed([cloud.rule("a.com", "/", fixed_response={"status": 503})])
    result = cloud.run("backend", listener=443, domain="a.com", state="present", **cloud.host(1))
    assert not result["changed"] and "rules that use no backend now: a.com ^/" in result["notes"][0]


def test_a_host_for_a_whole_domain_opens_no_rule_that_may_be_closed(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("b.com", "/"), cloud.rule("b.com", "/new")])
    cloud.apply(**cloud.rule("a.com", "/admin", closed=True))
    bind = {"state": "present", "listener": 443, **cloud.host(2)}
    result = cloud.run("backend", **bind, domain="a.com")
    assert bound(cloud).keys() == hosts(cloud, 1, 2) and bound(cloud, "/admin") == {}
    assert len(cloud.run("backend", **bind, domain="b.com")["backends"]) == 2
    if cloud.provider != "ucloud_alb":
        assert "not added to a.com /admin" in notes(result)
        cloud.run("backend", **bind, domain="a.com", url="/admin")
        assert bound(cloud, "/admin").keys() == hosts(cloud, 2)
