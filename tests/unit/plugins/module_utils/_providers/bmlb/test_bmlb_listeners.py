# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is BMLB's own about listeners, and about a store of certificates that nothing lists."""

from __future__ import annotations

import json
import os
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

OLD, NEW = issue("a.com"), issue("a.com")
CA = {"cert": authority().leaf}
MODIFY = {"bmlb2": "ModifyBmForwardListener", "bmlb3": "ModifyL7Listener"}
UPLOAD = {"bmlb2": "UploadBmCert", "bmlb3": "UploadCert"}


@pytest.fixture
def bmlb3(start_cloud):
    return start_cloud("bmlb3")


def apply(cloud, port=443, **options):
    return succeeded(cloud.run("listener", port=port, **options))


def refused(cloud, port=443, **options):
    result = cloud.run("listener", port=port, **options)
    assert result.get("failed") and not result["changed"] and cloud.writes == [], result
    return result["msg"]


def stored(cloud):
    return [one["id"] for one in cloud.sandbox.state().get("certificates", ())]


def upload_notes():
    return list(Path(os.environ["L7LB_LOCK_DIR"]).glob("*.uploads"))


def with_listeners(cloud, *listeners):
    cloud.sandbox.reset({"load_balancers": [{"name": "shop", "listeners": list(listeners)}]})


def test_a_new_listener_gets_a_name_and_is_awaited_without_a_task(bmlb):
    bmlb.seed(task_seconds=30)
    result = apply(bmlb, 8080, protocol="http")
    assert (statuses(result), len(bmlb.writes), result["listener"]["name"]) == (["done"], 1, "http-8080")
    assert "status" not in bmlb.listener(8080)
    assert not apply(bmlb, 8080, protocol="http")["changed"]


def test_a_listener_whose_creation_failed_does_not_pass_as_there(bmlb):
    bmlb.seed(failed_create="leftover")
    bmlb.sandbox.inject("failed_task", writes_only=True)
    result = bmlb.run("listener", port=8080, protocol="http")
    assert (result["error"]["name"], statuses(result)) == ("CreateFailed", ["failed"])
    assert "whose creation failed. Delete it with state: absent" in refused(bmlb, 8080, protocol="http")
    apply(bmlb, 8080, state="absent", endpoint=bmlb.sandbox.url)
    assert apply(bmlb, 8080, protocol="http")["changed"]


def test_a_creation_that_never_ends_is_not_sent_again(bmlb):
    bmlb.sandbox.inject("stuck_task", writes_only=True)
    result = bmlb.run("listener", port=8080, protocol="http", wait_timeout=20)
    assert (result["error"]["name"], statuses(result), len(bmlb.writes)) == ("StillChanging", ["unknown"], 1)


@pytest.mark.parametrize("omitted", ["keep", "reset"])
def test_a_change_keeps_all_that_it_does_not_name(bmlb, omitted):
    bmlb.seed(listener={"bandwidth": 200, "http2": True, "spdy": True}, omitted_on_modify=omitted)
    apply(bmlb, certificates=[OLD.entry], client_ca=CA)
    [old, client_ca] = stored(bmlb)
    kept = {"bandwidth": 200, "http2": True, "spdy": True, "client_ca": client_ca, "certificates": [old]}
    apply(bmlb, name="front")
    assert bmlb.listener().items() >= (kept | {"name": "front"}).items()
    apply(bmlb, certificates=[NEW.entry])
    assert bmlb.listener().items() >= (kept | {"name": "front", "certificates": stored(bmlb)[2:]}).items()


def test_a_bandwidth_that_reads_as_0_is_not_written(bmlb):
    apply(bmlb, name="front")
    [params] = [call["params"] for call in bmlb.sandbox.calls if call["write"]]
    assert "front" in params.values() and "bandwidth" not in map(str.lower, params)


def test_a_new_listener_is_warned_of_where_bandwidth_is_billed(bmlb):
    assert notes(apply(bmlb, 8080, protocol="http")) == ""
    tamper(bmlb, "LoadBalancers", lambda body: json.loads(json.dumps(body).replace('"flow"', '"bandwidth"')))
    assert "billed by fixed bandwidth" in notes(apply(bmlb, 8081, protocol="http"))


def test_a_ca_that_stays_behind_is_not_mutual_tls(bmlb):
    apply(bmlb, certificates=[OLD.entry], client_ca=CA)
    assert apply(bmlb, client_ca=False)["changed"] and not apply(bmlb, client_ca=False)["changed"]
    apply(bmlb, certificates=[NEW.entry])
    assert "client_ca" not in bmlb.listener()


@pytest.mark.parametrize("spdy", [True, False])
def test_http2_leaves_spdy_as_it_was(bmlb3, spdy):
    bmlb3.seed(listener={"spdy": spdy})
    for http2 in (True, False):
        assert apply(bmlb3, http2=http2)["listener"]["http2"] is http2
        assert (bmlb3.listener().get("http2", False), bmlb3.listener().get("spdy", False)) == (http2, spdy)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"state": "absent", "force": True}, "cannot delete a layer-7 listener"),
        ({"http2": False}, "HTTP/2"),
        ({"port": 8443, "http2": True, "certificates": [NEW.entry]}, "HTTP/2"),
    ],
)
def test_what_api_2_lacks_is_refused_before_any_write(start_cloud, options, cause, check):
    cloud = start_cloud("bmlb2")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    assert f"{cause}. Use api_version: 3." in refused(cloud, check=check, **options)
    assert not apply(cloud, 9000, state="absent", check=check)["changed"]


def test_a_port_clashes_with_tcp_and_not_with_udp(bmlb):
    with_listeners(bmlb, {"port": 53, "protocol": "udp"}, {"port": 22, "protocol": "tcp"})
    result = bmlb.run("listener", port=22, protocol="http")
    # Only API 3.0 can tell beforehand.
    cause, writes = {"bmlb2": ("perhaps of layer 4", 1), "bmlb3": ("taken by a TCP listener", 0)}[bmlb.api]
    assert cause in result["msg"] and (result["changed"], len(bmlb.writes)) == (False, writes)
    assert apply(bmlb, 53, protocol="http")["changed"]


def test_a_certificate_is_found_on_this_listener_first_and_then_on_the_others(bmlb):
    layout = bmlb.layout()
    layout["certificates"] = [{"id": name, **OLD.entry} for name in ("first", "second")]
    layout["load_balancers"][0]["listeners"] = [
        {"port": port, "protocol": "https", "certificates": [name]} for port, name in ((443, "first"), (444, "second"))
    ]
    bmlb.sandbox.reset(layout)
    assert not apply(bmlb, 444, certificates=[OLD.entry])["changed"]
    apply(bmlb, 445, certificates=[OLD.entry])
    assert (bmlb.listener(445)["certificates"], stored(bmlb)) == (["first"], ["first", "second"])


def test_a_rerun_after_a_failed_bind_uploads_nothing(bmlb):
    bmlb.sandbox.inject("failed_task", action=MODIFY[bmlb.api])
    result = bmlb.run("listener", port=443, certificates=[NEW.entry], client_ca=CA)
    uploads = [change["certificate_id"] for change in result["changes"] if change["kind"] == "upload"]
    assert result["failed"] and uploads == stored(bmlb) and len(uploads) == 2
    [note] = upload_notes()
    assert not NEW.shows_key_in(note.read_text())
    apply(bmlb, certificates=[NEW.entry], client_ca=CA)
    assert bmlb.writes == [MODIFY[bmlb.api]] and bmlb.listener()["certificates"] == uploads[:1]


@pytest.mark.parametrize("noted", ["gone", "another", 7, ["x"]])
def test_a_noted_id_counts_only_if_a_read_confirms_it(bmlb, noted):
    apply(bmlb, certificates=[NEW.entry])
    bmlb.sandbox.reset(bmlb.layout() | {"certificates": [{"id": "another", **OLD.entry}]})
    [note] = upload_notes()
    note.write_text(json.dumps(dict.fromkeys(json.loads(note.read_text()), noted)))
    apply(bmlb, certificates=[NEW.entry])
    assert UPLOAD[bmlb.api] in bmlb.writes and bmlb.listener()["certificates"] == stored(bmlb)[1:]


def test_the_id_of_an_upload_reaches_the_result_when_no_read_follows(bmlb):
    def fail_from_now_on(call):
        if call["action"] == UPLOAD[bmlb.api]:
            bmlb.sandbox.inject("internal_error", times=0)

    bmlb.sandbox.on_call = fail_from_now_on
    result = bmlb.run("listener", port=443, certificates=[NEW.entry])
    [uploaded] = stored(bmlb)
    assert result["failed"] and uploaded in [one["id"] for one in result["certificates"]]


@pytest.mark.parametrize("unknown_ids", ["empty", "error"])
def test_an_unknown_id_is_refused_however_the_service_says_so(bmlb, unknown_ids):
    bmlb.seed(unknown_ids=unknown_ids)
    assert "has no certificate 'nosuchid'" in refused(bmlb, certificates=[{"id": "nosuchid"}])


def test_a_redirect_on_a_rule_is_told_that_there_are_none(bmlb, tmp_path):
    src = save(tmp_path / "shop.yml", [{"domain": "a.com", "url": "/", "redirect": {"listener": 443}}])
    assert "redirect: cannot be used: BMLB has no redirects" in bmlb.refused(src=str(src))["msg"]


def test_a_redirect_on_a_listener_is_told_that_there_are_none(bmlb, tmp_path):
    src = save(tmp_path / "shop.yml", {"listener": {"port": 80, "redirect_port": 443}, "rules": []})
    assert "redirect_port: cannot be used: BMLB has no redirects" in bmlb.refused(src=str(src), listener=80)["msg"]


def test_every_page_of_balancers_is_listed_with_its_addresses(bmlb):
    balancers = [{"name": f"site{number:03}", "addresses": []} for number in range(101)]
    balancers[-1]["addresses"] = ["203.0.113.9", "2001:db8::9"]
    bmlb.sandbox.reset({"load_balancers": balancers})
    found = succeeded(bmlb.run("load_balancer_info", load_balancer=None))["load_balancers"]
    last = balancers[-1]["addresses"][: 1 if bmlb.api == "bmlb2" else 2]
    assert [one["addresses"] for one in found] == [[]] * 100 + [last]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("failed_task", "the service failed to create it"),
        ("stuck_task", "the service is still creating or deleting it"),
    ],
)
def test_info_says_why_a_listener_is_not_running(bmlb3, fault, reason):
    bmlb3.seed(failed_create="leftover")
    bmlb3.sandbox.inject(fault, writes_only=True)
    bmlb3.run("listener", port=8080, protocol="http", wait_timeout=5)
    [balancer] = succeeded(bmlb3.run("load_balancer_info"))["load_balancers"]
    assert [one.get("stopped") for one in balancer["listeners"]] == [None, None, reason]


def test_a_store_that_fails_is_not_taken_for_a_missing_certificate(bmlb3):
    apply(bmlb3, certificates=[OLD.entry])
    bmlb3.sandbox.inject("internal_error", action="DescribeCertDetail", times=0)
    result = bmlb3.run("listener", port=443, certificates=[{"id": stored(bmlb3)[0]}], wait_timeout=5)
    assert result["failed"] and "DescribeCertDetail: " in result["msg"] and bmlb3.writes == []


def test_a_certificate_that_cannot_be_parsed_has_the_names_that_the_store_gives(bmlb3):
    apply(bmlb3, certificates=[OLD.entry])
    unreadable = {"CertContent": "no PEM", "CertSubjectDomain": ["Shop.A.com"]}
    tamper(bmlb3, "DescribeCertDetail", lambda body: {"Response": body["Response"] | unreadable})
    [certificate] = apply(bmlb3, certificates=[{"id": stored(bmlb3)[0]}])["certificates"]
    assert certificate["names"] == ["shop.a.com"]
