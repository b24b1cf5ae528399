# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's data plane: what nginx does with requests, and when it starts and ends."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest
import requests
from l7lb_sandbox import Sandbox, SandboxError

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import (
    Client,
    eventually,
    fetch,
    outcome,
    url_of,
    with_traffic,
)

SCRIPT = [sys.executable, "-B", ROOT / "roles/sandbox/files/sandbox.py", "--traffic", "--lifetime", "60"]


@pytest.fixture(params=["bmlb3", "clb", "ucloud_alb"])
def cloud(request, start_cloud):
    return with_traffic(start_cloud(request.param))


def only(*apis):
    return pytest.mark.parametrize("cloud", apis, indirect=True)


def numbered(cloud, *places, **more):
    """A rule for each domain and url, with the host of its number."""
    return [
        {"domain": domain, "url": url, "backends": [cloud.host(number)], **more}
        for number, (domain, url) in enumerate(places, 1)
    ]


def shares(cloud, count):
    url = url_of(cloud)
    return Counter(outcome(url, "a.com") for _number in range(count))


def answers(cloud, wanted):
    url = url_of(cloud)
    return {request: outcome(url, *request.split()) for request in wanted}


@only("bmlb3", "clb")
def test_tencent_matching(cloud):
    paths = ["/a", "=/a/x.png", "^~/a/firm", r"~\.png$", r"~*\.(png|jpg)$", "/a/b"]
    domains = ["*.a.com", "www.*", r"~^api\d+\.", "*b.org"]
    cloud.seed(numbered(cloud, *[("a.com", path) for path in paths], *[(domain, "/") for domain in domains]))
    wanted = {
        "a.com /a/z": 1,
        "a.com /a/x.png": 2,
        "a.com /a/firm/x.png": 3,
        "a.com /a/b/x.png": 4,
        "a.com /x.PNG": 5,
        "a.com /a/b/c": 6,
        "a.com /z": "status 404",
        "a.com /": "status 404",
        "www.a.com /": 7,
        "www.c.net /": 8,
        "api12.c.net /": 9,
        "club.org /": 10,
        "other.net /a": 1 if cloud.provider == "clb" else "status 404",
    }
    assert answers(cloud, wanted) == wanted


@only("bmlb3", "clb")
def test_the_default_domain_takes_other_hosts(cloud):
    default = {"domain": "b.org", "default_domain": True} if cloud.provider == "clb" else {"domain": "_"}
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("", "/", [2]) | default])
    assert answers(cloud, ["a.com /", "other.net /"]) == {"a.com /": 1, "other.net /": 2}


@only("clb")
def test_other_domains_and_a_stopped_listener(cloud):
    rules = [cloud.rule("a.com", "/", [1]), cloud.rule("b.org", "/", [2], other_domains=["c.net"])]
    cloud.seed(rules)
    assert outcome(url_of(cloud), "c.net") == 2
    cloud.edit(rules, {"stopped": True})
    assert outcome(url_of(cloud), "c.net") == "no answer"


@only("ucloud_alb")
def test_ucloud_matching(cloud):
    places = [("a.com", "^/a/b"), ("a.com", "^/a"), ("a.com", "png$"), ("*.a.com", None), ("^api[0-9]", None)]
    empty = [cloud.rule("a.com", "/a/skip", []), cloud.rule("a.com", "/a/keep", [], skip_when_empty=False)]
    cloud.seed([*numbered(cloud, *places, (None, "^/any"), ("_", None)), *empty])
    wanted = {
        "a.com /a/b": 2,
        "a.com /a/x.png": 3,
        "a.com /z": "status 404",
        "x.a.com /z": 4,
        "api1.net /": 5,
        "other.net /any": 6,
        "other.net /": 7,
        "a.com /a/skip": 2,
        "a.com /a/keep": "status 503",
    }
    assert answers(cloud, wanted) == wanted


@only("ucloud_alb")
def test_ucloud_schedulers_and_disabled_targets(cloud):
    rules = [cloud.rule("a.com", "/", [cloud.host(1, weight=3), 2, cloud.host(3, enabled=False)])]
    cloud.seed(rules, {"scheduler": "Roundrobin"})
    assert shares(cloud, 8) == {1: 4, 2: 4}
    cloud.seed(rules, {"scheduler": "Source"})
    assert shares(cloud, 8) in ({1: 8}, {2: 8})


def test_weights_hold_across_changes_that_leave_the_routing_alone(cloud):
    cloud.seed([cloud.rule("a.com", "/", [cloud.host(1, weight=30), cloud.host(2, weight=10)])])
    seen = Counter()
    for _round in range(12):
        seen += shares(cloud, 1)
        cloud.sandbox.edit(cloud.sandbox.state())
    assert seen == {1: 9, 2: 3}


def test_health_decides_who_gets_requests(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    url, first = url_of(cloud), cloud.host(1)["instance_id"]
    cloud.sandbox.set_health(first, "dead")
    assert shares(cloud, 4) == {2: 4}
    cloud.sandbox.set_health(first, "unknown")
    assert shares(cloud, 4) == {1: 2, 2: 2}
    cloud.sandbox.set_health("*", "dead")
    cloud.sandbox.set_health(first, "healthy", after=5)
    assert shares(cloud, 2) == {"status 503": 2}
    cloud.clock.sleep(5)
    eventually(lambda: outcome(url, "a.com") == 1)  # with no call to the sandbox


def test_a_dead_backend_that_nothing_checks_keeps_failing_its_share(cloud):
    unchecked = {"health_check": False}
    on_rule, on_listener = ({}, unchecked) if cloud.provider == "ucloud_alb" else (unchecked, {})
    cloud.seed([cloud.rule("a.com", "/", [1, 2], **on_rule)], on_listener)
    cloud.sandbox.set_health(cloud.host(1)["instance_id"], "dead")
    assert shares(cloud, 8) == {"status 502": 4, 2: 4}


@only("clb")
def test_a_task_takes_effect_at_its_end_though_nobody_asks(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1])], task_seconds=100)
    url = url_of(cloud)
    assert cloud.attempt(rules=[cloud.rule("a.com", "/", [1, 2])], wait_timeout=5)["failed"]
    assert shares(cloud, 4) == {1: 4}
    cloud.clock.sleep(100)
    eventually(lambda: outcome(url, "a.com") == 2)


@only("bmlb3")
def test_each_change_is_served_at_once_and_drops_no_request(cloud):
    cloud.seed([cloud.rule("a.com", "/", [0])])
    url = url_of(cloud)
    with Client(url, "a.com", ["/"]) as client:
        for number in range(1, 21):
            cloud.edit([cloud.rule("a.com", "/", [number])])
            assert outcome(url, "a.com") == number
        assert client.next_outcomes() == {20}
    assert client.failures == {}


@only("bmlb3")
def test_a_stand_in_answers_for_a_declared_address(cloud):
    """The address is the sandbox's own API, which would give 404."""
    port = int(cloud.sandbox.url.rpartition(":")[2])
    cloud.seed([cloud.rule("a.com", "/", [{"ip": "127.0.0.1", "port": port}])])
    assert fetch(url_of(cloud), "a.com", body=b"x" * 500_000) == (200, f"127.0.0.1:{port}", f"127.0.0.1:{port}\n")


@only("ucloud_alb")
@pytest.mark.parametrize("body", ['"; } location /x { return 200 $host ${uri} \\" \\n \n # \u4e2d\\', ""])
def test_a_fixed_response_stays_text(cloud, body):
    cloud.seed([cloud.rule("a.com", "/", fixed_response={"status": 403, "body": body})])
    assert fetch(url_of(cloud), "a.com") == (403, None, body)


@only("bmlb3")
def test_odd_rules_stay_text_and_those_that_nginx_rejects_are_left_out(cloud):
    odd = [("a.com", '/q";}{$x'), ('b"; }\n$hostname', "/"), ("a..*.b", "/"), ("x" * 600, "/")]
    rejected = [("a.com", "~(\n"), ("~[", "/"), ("a.com", "^~/"), ("a.com", "/" + "y" * 5000)]
    cloud.seed(numbered(cloud, ("a.com", "/"), *odd, *rejected))
    assert answers(cloud, ["a.com /", 'a.com /q";}{$x']) == {"a.com /": 1, 'a.com /q";}{$x': 2}
    left_out = {one["rule"][:24]: one["reason"] for one in cloud.sandbox.traffic()["left_out"]}
    assert len(left_out) == len(rejected)
    assert "duplicate location" in left_out["bmlb shop:443 a.com ^~/"]
    cloud.edit([cloud.rule("a.com", "/", [7])])
    assert (outcome(url_of(cloud), "a.com"), cloud.sandbox.traffic()["left_out"]) == (7, [])


@only("bmlb3")
def test_the_visitor_counts_answers_and_failures_and_goes_only_to_a_listener(cloud):
    def visitor(method, **body):
        return requests.request(method, f"{cloud.sandbox.url}/_sandbox/visitor", json=body, timeout=30).json()

    cloud.seed([cloud.rule("a.com", "/up", [1])])
    page = {"url": url_of(cloud), "domain": "a.com"}
    assert "url must be one of" in visitor("POST", **page | {"url": cloud.sandbox.url})["error"]
    assert "path must start with /" in visitor("POST", **page, path="a b")["error"]
    assert "no visitor" in visitor("DELETE")["error"]

    visitor("POST", **page, path="/up")
    assert "already" in visitor("POST", **page)["error"]
    served = visitor("DELETE")
    assert served["sent"] and (served["failed"], served["answered"]) == (0, {"cpm-00000001:80": served["sent"]})

    visitor("POST", **page, path="/missing")
    missed = visitor("DELETE")
    assert missed["sent"] and missed["failures"] == {"status 404": missed["failed"]} == {"status 404": missed["sent"]}


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_nginx_and_its_folder_go_with_the_sandbox(ending):
    started = json.loads(subprocess.check_output([*SCRIPT, "--background"]))
    try:
        listeners = requests.get(f"{started['url']}/_sandbox/traffic", timeout=30).json()["listeners"]
        assert listeners == started["listeners"]
        places = {(one["provider"], one["load_balancer"], one["port"]) for one in listeners}
        assert places == {(name, "shop", port) for name in ("bmlb", "clb", "ucloud_alb") for port in (80, 443)}
        assert outcome(listeners[0]["url"], "a.com") == "status 404"
        assert list(Path(tempfile.gettempdir()).glob("l7lb-nginx-*"))
    finally:
        os.kill(started["pid"], ending)
    eventually(lambda: outcome(listeners[0]["url"], "a.com") == "no answer")
    eventually(lambda: not list(Path(tempfile.gettempdir()).glob("l7lb-nginx-*")))


def test_without_a_working_nginx_the_script_says_why(tmp_path):
    def complaint():
        ended = subprocess.run(SCRIPT, env=os.environ | {"PATH": str(tmp_path)}, capture_output=True, check=False)
        assert ended.returncode == 2
        return ended.stderr.decode()

    assert "apt install nginx" in complaint()
    (tmp_path / "nginx").write_text("#!/bin/sh\necho out of order\n")
    (tmp_path / "nginx").chmod(0o755)
    assert complaint() == "sandbox: nginx did not start: out of order\n"


def test_a_sandbox_without_traffic_says_how_to_get_it():
    with pytest.raises(SandboxError, match="start it with --traffic"):
        Sandbox().traffic()
