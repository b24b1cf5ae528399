# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Listeners and their certificates: what every provider does alike."""

from __future__ import annotations

import json
from functools import partial

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, report
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    around_write,
    bound,
    kill,
    killed,
    on_another_controller,
    set_health,
    while_waiting,
)

PORT = 8443
OLD, NEW = issue("a.com", "b.com", days=10), issue("a.com", "b.com")


def listen(cloud, **options):
    return cloud.run("listener", **{"port": PORT} | options)


def refused(cloud, **options):
    """The message, which check mode gives too."""
    results = [listen(cloud, **options, check=check) for check in (True, False)]
    assert all(result.get("failed") and not result["changed"] for result in results) and cloud.writes == [], results
    assert results[0]["msg"] == results[1]["msg"]
    return results[0]["msg"]


def quiet(cloud, **options):
    result = succeeded(listen(cloud, **options))
    assert (result["changed"], cloud.writes) == (False, [])
    return result


def ports(cloud):
    return sorted(one["port"] for one in cloud.sandbox.state()["load_balancers"][0]["listeners"])


def stored(cloud):
    return cloud.sandbox.state().get("certificates", [])


def served(cloud):
    """The chains that the listener has bound."""
    chains = {one["id"]: one["cert"] for one in stored(cloud)}
    return [chains[one] for one in cloud.listener(PORT)["certificates"]]


@pytest.fixture
def secure(cloud):
    """An HTTPS listener with the old certificate, and rules for both its names."""
    succeeded(listen(cloud, certificates=[OLD.entry]))
    cloud.apply(listener=PORT, rules=[cloud.rule(domain, "/", [1]) for domain in ("a.com", "b.com")])
    return cloud


def test_create_exactly_what_was_previewed_then_rename(cloud, tmp_path):
    task = {"name": "shop-tls", "certificates": [NEW.save(tmp_path)]}
    preview = succeeded(listen(cloud, **task, check=True, diff=True))
    assert cloud.writes == [] and preview["certificates"][0]["id"] is None
    assert all(words in preview["diff"]["prepared"] for words in ("create listener on port 8443", "a.com b.com until"))
    assert "port 8443" in report(preview)
    assert "not the reviewed" in refused(
        cloud, certificates=[OLD.entry], name="shop-tls", expect_plan=preview["plan_id"]
    )
    result = succeeded(listen(cloud, **task, expect_plan=preview["plan_id"], log_file=tmp_path / "log"))
    assert set(statuses(result)) == {"done"} and result["listener_id"] == cloud.listener(PORT)["id"]
    assert served(cloud) == [NEW.chain] and cloud.listener(PORT)["protocol"] == "https"
    lines = list(map(json.loads, (tmp_path / "log").read_text().splitlines()))
    assert [(line["n"], line["of"]) for line in lines] == [(1, 2), (2, 2)]
    [certificate] = quiet(cloud, **task)["certificates"]
    assert (certificate["id"], certificate["names"]) == (stored(cloud)[0]["id"], ["a.com", "b.com"])
    assert certificate["expires"] == NEW.certificate.not_valid_after_utc.strftime("%Y-%m-%dT%H:%M:%SZ")
    quiet(cloud, certificates=[{"id": certificate["id"]}])
    succeeded(listen(cloud, name="renamed"))
    assert (cloud.listener(PORT)["name"], served(cloud)) == ("renamed", [NEW.chain])


def test_a_renewal_is_the_same_task_and_the_old_certificate_is_reported_and_kept(secure):
    before = secure.live(PORT)
    result = succeeded(listen(secure, certificates=[NEW.entry]))
    old, new = (one["id"] for one in stored(secure))
    assert [[one["id"] for one in result[name]] for name in ("old_certificates", "certificates")] == [[old], [new]]
    assert served(secure) == [NEW.chain] and secure.live(PORT) == before
    quiet(secure, certificates=[{"cert": NEW.leaf.strip(), "key": NEW.key}])


def test_one_upload_serves_two_listeners(secure):
    succeeded(listen(secure, port=9443, certificates=[OLD.entry]))
    assert len(stored(secure)) == 1


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"cert": NEW.chain, "key": OLD.key}, "the key does not fit the certificate for a.com"),
        (issue("a.com", "b.com", starts=-100).entry, "for a.com, b.com expired on"),
        (issue("a.com", "b.com", starts=1).entry, "is not valid before"),
        ({"cert": NEW.issuer.leaf + NEW.leaf, "key": NEW.key}, "the chain is out of order"),
        (issue("a.com", "*.b.com").entry, "would no longer cover b.com"),
        ({"id": "n0suchId"}, "has no certificate 'n0suchId'"),
    ],
    ids=["wrong key", "expired", "early", "order", "drops a domain", "unknown id"],
)
def test_an_unfit_certificate_is_refused_by_name(secure, entry, words):
    assert words in refused(secure, certificates=[entry])


def test_a_name_may_go_if_it_is_not_served_or_that_is_allowed(secure):
    assert "no longer cover b.com" in notes(
        succeeded(listen(secure, certificates=[issue("a.com", "c.com").entry], allow=["certificate"]))
    )
    assert notes(succeeded(listen(secure, certificates=[issue("a.com").entry]))) == ""


def test_mutual_tls_stays_through_a_renewal_until_it_is_ended(secure):
    client_ca = {"cert": authority("Clients").leaf}
    if secure.provider == "ucloud_alb":
        assert "has no mutual TLS" in refused(secure, client_ca=client_ca)
        return
    succeeded(listen(secure, client_ca=client_ca))
    demanded = secure.listener(PORT)["client_ca"]
    succeeded(listen(secure, certificates=[NEW.entry], name="renewed"))
    assert (secure.listener(PORT)["client_ca"], served(secure)) == (demanded, [NEW.chain])
    quiet(secure, client_ca=client_ca)
    succeeded(listen(secure, client_ca=False))
    assert "client_ca" not in secure.listener(PORT) and served(secure) == [NEW.chain]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "protocol: is required"),
        ({"protocol": "https"}, "is required to create an HTTPS listener"),
        ({"port": 80, "protocol": "https", "certificates": [NEW.entry]}, "No service can change it"),
        ({"port": 80, "certificates": [NEW.entry]}, "needs an HTTPS listener"),
        ({"port": None}, "port: is required"),
    ],
    ids=["no protocol", "no certificate", "other protocol", "on http", "no port"],
)
def test_what_cannot_be_is_refused(cloud, options, words):
    assert words in refused(cloud, **options)


def test_absent_refuses_a_listener_with_rules_unless_it_is_forced(secure, tmp_path):
    if secure.api == "bmlb2":
        assert "api_version: 3" in refused(secure, state="absent", force=True)
        return
    assert "has the rules a.com" in refused(secure, state="absent")
    result = succeeded(listen(secure, state="absent", force=True, backup_file=tmp_path / "backup.json"))
    assert (ports(secure), len(stored(secure)), result["listener"]) == ([80, 443], 1, None)
    quiet(secure, state="absent")
    succeeded(listen(secure, certificates=[OLD.entry]))
    secure.apply(listener=PORT, src=result["backup_file"])
    assert bound(secure, port=PORT) == {1}


@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_a_rule_that_someone_adds_meanwhile_stops_a_deletion(start_cloud, api, monkeypatch, tmp_path):
    cloud = start_cloud(api)

    def a_colleague_comes_first():
        on_another_controller(monkeypatch, tmp_path, partial(cloud.apply, **cloud.rule("a.com", "/", [1])))
        cloud.sandbox.inject("busy", writes_only=True)

    around_write(monkeypatch, 1, before=a_colleague_comes_first)
    assert listen(cloud, port=443, state="absent")["error"]["name"] == "EditedMeanwhile" and bound(cloud) == {1}


def test_someone_elses_renewal_stops_ours(secure, monkeypatch, tmp_path):
    theirs = issue("a.com", "b.com")
    renew = {"certificates": [theirs.entry]}
    around_write(
        monkeypatch, 1, before=lambda: on_another_controller(monkeypatch, tmp_path, lambda: listen(secure, **renew))
    )
    result = listen(secure, certificates=[NEW.entry])
    assert result["error"]["name"] == "EditedMeanwhile" and served(secure) == [theirs.chain]
    assert stored(secure)[-1]["id"] in [one["id"] for one in result["certificates"]]


@pytest.mark.parametrize("write", [1, 2])
def test_a_kill_after_each_write_leaves_one_listener_and_one_upload(cloud, monkeypatch, write):
    around_write(monkeypatch, write, after=kill)
    killed(lambda: listen(cloud, certificates=[NEW.entry]))
    succeeded(listen(cloud, certificates=[NEW.entry]))
    # BMLB lists no certificates, so one whose id was lost with the reply cannot be found.
    assert (ports(cloud), len(stored(cloud))) == ([80, 443, PORT], 1 + (cloud.provider == "bmlb" and write == 1))


@pytest.mark.parametrize("wrapped", [str, json.dumps, lambda key: key.splitlines()[1], lambda key: key[:120]])
def test_a_key_that_the_service_quotes_is_hidden(cloud, wrapped):
    said = f"bad content: {wrapped(NEW.key)}"
    error = {"Code": "InvalidParameter", "Message": said}
    refusal = {"code": 4000, "message": said, "RetCode": 230, "Message": said, "Response": {"Error": error}}
    tamper(cloud, "CreateSSL" if cloud.provider == "ucloud_alb" else "Upload", lambda _body: refusal)
    cloud.sandbox.inject("internal_error", writes_only=True, times=0)
    result = listen(cloud, certificates=[NEW.entry])
    assert "bad content: " in result["msg"] and not NEW.shows_key_in(json.dumps(result))


def test_balancers_are_listed_with_their_listeners_and_found_by_a_host(secure):
    [shop] = secure.sandbox.state()["load_balancers"]
    [found] = succeeded(secure.run("load_balancer_info"))["load_balancers"]
    assert (found["id"], [one["port"] for one in found["listeners"]]) == (shop["id"], [80, 443, PORT])
    assert found["listeners"][2]["certificates"][0]["names"] == ["a.com", "b.com"] and found["addresses"]
    for listener in found["listeners"]:
        quiet(secure, **listener["config"])

    others = [{"provider": secure.provider, "name": f"other-{number:03}", "listeners": []} for number in range(120)]
    secure.sandbox.reset(
        {"load_balancers": [*others, *secure.layout([secure.rule("a.com", "/", [1])])["load_balancers"]]}
    )

    def names(**filters):
        result = succeeded(secure.run("load_balancer_info", load_balancer=None, **filters))
        return [balancer["name"] for balancer in result["load_balancers"]]

    assert len(names()) == 121 and names(instance_id=secure.host(1)["instance_id"]) == ["shop"]


def site_file(cloud, folder, certificate=NEW):
    certificate.save(folder)
    listener = {"port": PORT, "name": "tls", "certificates": [{"cert_file": "site.crt", "key_file": "site.key"}]}
    rules = [cloud.checked("a.com", "/", [1])] + [{"domain": "_", "backends": [cloud.host(2)]}] * (
        cloud.provider == "ucloud_alb"
    )
    home = {"provider": cloud.provider, "load_balancer": "shop"}
    (folder / "listener.yml").write_text(yaml.safe_dump(home | {"listener": listener}))
    (folder / "rules.yml").write_text(yaml.safe_dump(home | {"listener": "tls", "rules": rules}))
    return {"src": folder, "load_balancer": None, "listener": PORT, "purge": True}


def test_a_site_builds_its_listener_with_its_rules_and_sees_it_drift(cloud, tmp_path):
    task = site_file(cloud, tmp_path)
    assert [problem for problem in lint(str(tmp_path)) if problem["level"] == "error"] == []
    preview = cloud.apply(**task, check=True)
    assert set(statuses(cloud.apply(**task, expect_plan=preview["plan_id"]))) == {"done"}
    assert (served(cloud), bound(cloud, port=PORT)) == ([NEW.chain], {1})
    cloud.quiet(**task | {"listener": None})
    succeeded(listen(cloud, certificates=[OLD.entry], allow=["certificate"]))
    assert [change["kind"] for change in cloud.apply(**task, check=True)["changes"]][-1] == "certificates"


def test_lint_checks_a_sites_certificates(cloud, tmp_path):
    site_file(cloud, tmp_path, issue("a.com", starts=-100))
    assert any("expired on" in problem["message"] for problem in lint(str(tmp_path)))
    (tmp_path / "site.key").write_text(OLD.key)
    assert any("does not fit" in one["message"] and "listener.yml line" in one["where"] for one in lint(str(tmp_path)))


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def test_a_certificate_that_is_empty_missing_or_far_too_large_is_refused(clb, tmp_path):
    assert "must be text in PEM, and not empty" in refused(clb, certificates=[NEW.entry | {"cert": " "}])
    files = NEW.save(tmp_path)
    message = refused(clb, certificates=[files | {"cert_file": str(tmp_path / "none.crt")}])
    assert "cannot be read: No such file" in message and "relative path" not in message
    (tmp_path / "site.crt").write_text("x" * (1024 * 1024 + 1))
    assert "far larger than any certificate" in refused(clb, certificates=[files])


def test_a_listener_of_another_protocol_is_not_deleted(clb):
    assert "is https. Check the port" in refused(clb, port=443, protocol="http", state="absent")


@pytest.mark.parametrize("api", ["clb", "ucloud_alb"])
def test_a_listener_that_is_deleted_during_the_wait_stops_the_run(start_cloud, api):
    cloud = start_cloud(api)
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "dead", 2)
    while_waiting(cloud, lambda: succeeded(listen(cloud, port=443, state="absent", force=True)))
    result = cloud.attempt(**cloud.rule("a.com", "/", [2]))
    assert result["error"]["name"] == "ListenerNotFound" and ports(cloud) == [80]


def test_balancers_are_sought_by_one_name_of_a_host(clb):
    result = clb.run("load_balancer_info", instance_id="ins-00000001", ip="10.0.0.1")
    assert result["failed"] and "ip: cannot go with instance_id" in result["msg"]
