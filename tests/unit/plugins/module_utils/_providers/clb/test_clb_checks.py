# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The kind, port and source of a CLB rule's health check, gRPC and QUIC: set, kept, exported and brought back."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

ROOT = {"domain": "a.com", "url": "/"}
TCP = {"health_type": "TCP", "health_port": 9000}
SETTINGS = [
    TCP,
    {"health_source": "reserved_range", "quic": True},
    {"backend_protocol": "HTTPS", "health_type": "HTTP"},
    {"backend_protocol": "GRPC", "http2": True, "health_grpc_codes": "0,12"},
]


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


@pytest.mark.parametrize("settings", SETTINGS)
def test_they_are_set_survive_an_update_and_come_back_from_an_export(clb, settings):
    clb.seed([ROOT], tcp_checks="accept", omitted_on_modify="reset")
    plain, plain_export = clb.snapshot(), clb.info()["config"]
    clb.apply(**ROOT, **settings)
    clb.quiet(**ROOT, **settings)
    assert notes(clb.apply(**ROOT, session_expire=60)) == ""
    assert settings.items() <= clb.live()["a.com", "/"].items()
    before, export = clb.snapshot(), clb.info()["config"]
    clb.apply(rules=plain_export)
    assert clb.snapshot() == plain
    clb.seed(tcp_checks="accept")
    clb.apply(rules=export)
    assert clb.snapshot() == before


def test_a_deleted_rule_gets_its_check_back_in_an_undo(clb, tmp_path):
    clb.seed([ROOT, ROOT | TCP | {"url": "/tcp"}], tcp_checks="accept")
    before = clb.snapshot()
    clb.apply(domain="a.com", url="/tcp", state="absent", undo_file=tmp_path / "undo.json")
    clb.apply(src=tmp_path / "undo.json")
    assert clb.snapshot() == before


def test_an_account_that_refuses_a_tcp_check_does_not_lose_it(clb):
    clb.seed([ROOT | TCP], tcp_checks="refuse")
    before = clb.live()["a.com", "/"]
    assert clb.attempt(**ROOT, health_interval=9)["failed"]
    assert notes(clb.apply(**ROOT, session_expire=60)) == ""
    assert clb.live()["a.com", "/"] == before | {"session_expire": 60}


def test_a_value_that_an_update_loses_fails_the_run(clb):
    clb.seed([ROOT | TCP], tcp_checks="refuse", omitted_on_modify="reset")
    result = clb.attempt(**ROOT, session_expire=60)
    assert result["failed"] and result["changed"] and "has lost health_type: TCP" in result["msg"]


@pytest.mark.parametrize("live", [[], [ROOT]])
def test_grpc_brings_http2_and_keeps_it(clb, live):
    clb.seed(live)
    clb.apply(**ROOT, backend_protocol="grpc")
    assert clb.live()["a.com", "/"]["http2"]
    clb.quiet(**ROOT, backend_protocol="grpc")
    assert "need HTTP/2" in clb.refused(**ROOT, http2=False)["msg"]


def test_a_listener_with_h2c_takes_grpc_alone(clb):
    clb.seed(listener={"protocol": "http", "h2c": True})
    clb.apply(rules=[ROOT, ROOT | {"url": "/s", "backend_protocol": "GRPCS"}])
    assert sorted(rule["backend_protocol"] for rule in clb.live().values()) == ["GRPC", "GRPCS"]
    clb.quiet(rules=clb.info()["config"])
    assert "h2c" in clb.refused(domain="a.com", url="/web", backend_protocol="HTTP")["msg"]


@pytest.mark.parametrize("given", [{"quic": True}, {"health_type": "HTTPS"}])
def test_what_needs_https_is_refused_on_http(clb, given):
    assert "is HTTP" in clb.refused(**ROOT, **given, listener=80)["msg"]


def test_the_backends_of_a_stopped_balancer_do_not_serve(clb):
    clb.seed([clb.rule("a.com", "/", [1])])
    stopped = '"AttributeFlags": ["Stop"], "VpcId"'
    tamper(clb, "DescribeLoadBalancers", lambda body: json.loads(json.dumps(body).replace('"VpcId"', stopped)))
    assert clb.info()["rules"][0]["backends"][0]["health"] == "stopped"
