# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reaching the service and finding the listener, and clear errors when that fails."""

from __future__ import annotations

import json
import socket

import pytest
from l7lb_sandbox.wire import Reply

from ansible_collections.l7lb.cloud.plugins.module_utils._http.transport import Transport
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.provider import SANDBOXES_VARIABLE
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks import module
from ansible_collections.l7lb.cloud.tests.unit.support.replies import respond, tamper


@pytest.fixture
def rules(cloud):
    return [cloud.rule("a.com", "/")]


def test_balancer_and_listener_are_found_by_id_name_or_port(cloud, rules):
    [ids] = cloud.info()["listeners"]
    cloud.apply(rules=rules)
    cloud.quiet(rules=rules, listener="web")
    cloud.quiet(rules=rules, listener="443", load_balancer=ids["load_balancer_id"])
    cloud.quiet(
        rules=rules, listener=None, load_balancer=None, **{k: ids[k] for k in ("listener_id", "load_balancer_id")}
    )


def test_a_name_is_matched_exactly_across_pages_and_never_picked_among_several(cloud, rules):
    [shop] = cloud.layout()["load_balancers"]
    lookalikes = [shop | {"name": f"shop-{n}"} for n in range(130)]
    cloud.sandbox.reset({"load_balancers": [*lookalikes, shop]})
    result = cloud.apply(rules=rules)
    assert result["load_balancer_id"] == cloud.sandbox.state()["load_balancers"][-1]["id"]
    cloud.sandbox.reset({"load_balancers": [shop, shop]})
    message = cloud.refused(rules=rules)["msg"]
    assert all(balancer["id"] in message for balancer in cloud.sandbox.state()["load_balancers"])


@pytest.mark.parametrize("unknown_ids", ["empty", "error"])
def test_an_unknown_balancer_or_listener_is_named_with_what_exists(cloud, rules, unknown_ids):
    cloud.seed(unknown_ids=unknown_ids)
    assert "'sho'" in cloud.refused(rules=rules, load_balancer="sho")["msg"]
    message = cloud.refused(rules=rules, listener=8443)["msg"]
    assert "'8443'" in message and "'web', port 443" in message


def test_a_selector_that_fits_two_listeners_is_refused(cloud, rules):
    cloud.seed(listener={"name": "80"})
    assert "fits 2 listeners" in cloud.refused(rules=rules, listener=80)["msg"]


def test_one_connection_serves_the_whole_run(cloud, rules):
    cloud.apply(rules=rules)
    assert len({call["connection"] for call in cloud.sandbox.calls}) == 1


def test_a_wrong_key_names_the_option_and_shows_no_secret(cloud, rules):
    secret_option = list(cloud.keys())[1]
    result = cloud.refused(rules=rules, **{secret_option: "not-the-secret"})
    assert secret_option in result["msg"] and "not-the-secret" not in json.dumps(result)
    assert len(cloud.sandbox.calls) == 1


def test_keys_that_the_service_quotes_are_hidden(cloud, rules, monkeypatch):
    for name, value in cloud.environment.items():
        monkeypatch.setenv(name, value)
    said = "cannot verify Id=sandbox-id with sandbox-secret"
    error = {"Code": "AuthFailure", "Message": said}
    tamper(
        cloud,
        "",
        lambda _body: {"code": 4100, "message": said, "RetCode": 171, "Message": said, "Response": {"Error": error}},
    )
    result = cloud.refused(rules=rules, **dict.fromkeys(cloud.keys()))
    assert result["error"]["message"] == "cannot verify Id=******** with ********"
    assert "sandbox-" not in json.dumps(result)


def test_temporary_keys_work_with_their_token(cloud, rules):
    assert cloud.apply(rules=rules, **cloud.keys("-temporary"), security_token="sandbox-token")["changed"]


def test_a_refused_connection(cloud, rules):
    with socket.socket() as bound_but_deaf:
        bound_but_deaf.bind(("127.0.0.1", 0))
        result = cloud.refused(rules=rules, endpoint=f"http://127.0.0.1:{bound_but_deaf.getsockname()[1]}")
    assert "cannot connect" in result["msg"] and "Connection refused" in result["msg"]


@pytest.mark.parametrize(("fault", "words"), [("not_json", "is not JSON"), ("redirect", "never follows")])
def test_stray_replies(cloud, rules, fault, words):
    cloud.sandbox.inject(fault, times=0)
    assert words in cloud.refused(rules=rules)["msg"]
    assert "Redirected" not in [call["action"] for call in cloud.sandbox.calls]


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (Reply(b"{}"), "is not one of"),
        (Reply(b"[]"), "not JSON"),
        (Reply(b"", 404), "404"),
        (Reply(b"", 429), "too many"),
    ],
)
def test_replies_of_something_else_than_the_api(cloud, rules, reply, words):
    respond(cloud, reply)
    assert words in cloud.refused(rules=rules, wait_timeout=2)["msg"]


def test_a_reply_of_another_shape_is_an_error_and_never_an_empty_list(cloud, rules):
    def lists_to_text(value):
        if isinstance(value, dict):
            return {name: lists_to_text(item) for name, item in value.items()}
        return "surprise" if isinstance(value, list) else value

    tamper(cloud, "Listeners", lists_to_text)
    assert "not laid out as documented" in cloud.refused(rules=rules)["msg"]


@pytest.mark.parametrize("endpoint", ["127.0.0.1", "http://user:hunter2@127.0.0.1", "http://127.0.0.1:port", "http://"])
def test_a_malformed_endpoint(cloud, rules, endpoint):
    message = cloud.refused(rules=rules, endpoint=endpoint)["msg"]
    assert "endpoint must be a URL" in message and "hunter2" not in message


def test_a_netrc_login_does_not_replace_the_signature(cloud, rules, tmp_path):
    (tmp_path / ".netrc").write_text("default login someone password something\n")
    assert cloud.apply(rules=rules)["changed"]


def test_without_requests_the_error_says_to_install_it(cloud, rules, monkeypatch):
    monkeypatch.setattr(module, "HAS_REQUESTS", False)
    assert "required Python library (requests)" in cloud.refused(rules=rules)["msg"]


def test_a_shell_that_points_to_the_plays_sandbox_passes(cloud, rules, monkeypatch):
    monkeypatch.setenv("L7LB_ENDPOINT", cloud.connection["endpoint"])
    monkeypatch.setenv(SANDBOXES_VARIABLE, "http://127.0.0.1:1")
    assert "names no endpoint" in cloud.refused(rules=rules, endpoint=None)["msg"]
    monkeypatch.setenv(SANDBOXES_VARIABLE, cloud.sandbox.url)
    assert cloud.apply(rules=rules, endpoint=None)["changed"]


class AboutToSendError(Exception):
    """Stands in for a request, so that none is made."""


@pytest.fixture
def unplugged(monkeypatch):
    def stop(*_arguments):
        raise AboutToSendError

    monkeypatch.setattr(Transport, "_request", stop)


@pytest.mark.parametrize("url", ["http://api.invalid", "http://192.0.2.1:8080", "http://127.0.0.1.invalid"])
def test_plain_http_to_another_host_is_refused(cloud, rules, unplugged, monkeypatch, url):
    assert "travel in clear" in cloud.refused(rules=rules, endpoint=url)["msg"]
    monkeypatch.setenv("L7LB_ENDPOINT", url)
    assert "travel in clear" in cloud.refused(rules=rules, endpoint=None)["msg"]
    with pytest.raises(AboutToSendError):
        cloud.attempt(rules=rules, endpoint=url, validate_certs=False)


@pytest.mark.parametrize("url", ["http://localhost:1", "http://127.0.0.2:1", "http://[::1]:1", "https://api.invalid"])
def test_loopback_and_https_need_no_waiver(cloud, rules, unplugged, url):
    with pytest.raises(AboutToSendError):
        cloud.attempt(rules=rules, endpoint=url)


def test_plain_http_in_a_profile_is_refused(start_cloud, unplugged, monkeypatch, tmp_path):
    cloud = start_cloud("ucloud_alb")
    monkeypatch.delenv("L7LB_ENDPOINT")
    (tmp_path / ".ucloud").mkdir()
    (tmp_path / ".ucloud/credential.json").write_text(json.dumps([{"profile": "p", **cloud.keys()}]))
    (tmp_path / ".ucloud/config.json").write_text(json.dumps([{"profile": "p", "base_url": "http://api.invalid"}]))
    by_profile = dict.fromkeys(["endpoint", *cloud.keys()]) | {"profile": "p"}
    assert "travel in clear" in cloud.refused(domain="a.com", url="^/", **by_profile)["msg"]
