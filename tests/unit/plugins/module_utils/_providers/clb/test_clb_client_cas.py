# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A CLB domain's client CA: what it closes stays closed, and exact bindings come back."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.certificates import Tls
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.declaration import Declaration
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import tls_outcome, url_of, with_traffic

NAMES = ("*.corp.test", "www.test", "vault.test")
STORED = {
    "site": issue(*NAMES),
    "rsa": issue(*NAMES, with_rsa=True),
    "expired": issue(*NAMES, starts=-30, days=10),
    "staff": authority("Staff"),
}
OPTIONAL = {"extra": {"Certificate": {"SSLVerifyClient": "OPTIONAL"}}}


def seed(clb, default="www.test", **of_wildcard):
    keys = {"www.test": {}, "*.corp.test": {"client_ca": "staff", **of_wildcard}, "vault.test": {"client_ca": "staff"}}
    rules = [
        clb.rule(name, "/", [1], certificate_id="site", default_domain=name == default, health_check=False, **own)
        for name, own in keys.items()
    ]
    stored = [{"provider": "clb", "id": name, "ca": name == "staff", **one.entry} for name, one in STORED.items()]
    clb.sandbox.reset(clb.layout(rules, {"sni": True}) | {"certificates": stored})
    return clb


@pytest.fixture
def clb(start_cloud):
    return seed(start_cloud("clb"))


def ca_of(clb, domain):
    return clb.live()[domain, "/"].get("client_ca")


def test_a_new_domain_under_a_private_wildcard_is_never_open(start_cloud):
    clb = seed(with_traffic(start_cloud("clb")))
    held = []
    clb.sandbox.on_change = lambda: held.extend(
        rule.get("client_ca") for rule in clb.listener()["rules"] if rule["domain"] != "www.test"
    )
    rule = clb.rule("hr.corp.test", "/", [2], health_check=False)
    clb.apply(**rule)
    assert set(held) == {"staff"} and tls_outcome(url_of(clb), "hr.corp.test")[1] == 400
    clb.quiet(**rule)
    clb.apply(**rule, client_ca=False)
    assert tls_outcome(url_of(clb), "hr.corp.test")[1] == 200


@pytest.mark.parametrize("source", ["export", "undo"])
def test_a_deleted_domain_comes_back_with_its_ca(clb, source, tmp_path):
    config, undo = clb.info()["config"], str(tmp_path / "undo.yml")
    gone = {"domain": "vault.test", "url": "/", "state": "absent"}
    assert "allow: [exposed]" in clb.refused(**gone)["msg"]
    clb.apply(**gone, allow=["exposed"], undo_file=undo)
    back = {"rules": config} if source == "export" else {"src": undo}
    clb.apply(**back)
    assert ca_of(clb, "vault.test") == "staff" and not ca_of(clb, "www.test")
    clb.quiet(**back)


def test_a_lenient_domain_is_named_and_does_not_weaken_a_rebuilt_one(clb):
    exported = seed(clb, **OPTIONAL).info()
    assert "client certificate is optional" in notes(exported)
    clb.apply(domain="vault.test", url="/", state="absent", allow=["exposed"])
    clb.apply(rules=exported["config"])
    assert ca_of(clb, "vault.test") == "staff" and "OPTIONAL" not in str(clb.live()["vault.test", "/"])


def test_an_open_domain_does_not_take_over_from_a_private_default(clb):
    seed(clb, default="vault.test")
    assert "allow: [exposed]" in clb.refused(domain="www.test", url="/", default_domain=True)["msg"]
    clb.apply(domain="*.corp.test", url="/", default_domain=True)


def test_a_new_domain_that_is_stated_open_needs_no_word(clb):
    clb.apply(**clb.rule("hr.corp.test", "/", [2]), client_ca=False)
    assert not ca_of(clb, "hr.corp.test")


def test_a_ca_from_a_file_is_uploaded_once(clb, tmp_path):
    (tmp_path / "ca.pem").write_text(authority("Partners").leaf)
    rule = {"domain": "www.test", "url": "/", "client_ca": {"cert_file": str(tmp_path / "ca.pem")}}
    clb.apply(**rule)
    assert clb.writes == ["UploadCertificate", "ModifyDomainAttributes"] and ca_of(clb, "www.test")
    clb.quiet(**rule)
    assert "no certificate 'lost'" in clb.refused(**rule | {"client_ca": {"id": "lost"}})["msg"]
    assert "with SNI" in clb.refused(**rule, listener=80)["msg"]


def test_a_rollback_does_not_open_a_domain(clb, tmp_path):
    undo = str(tmp_path / "undo.yml")
    clb.apply(domain="www.test", url="/", client_ca={"id": "staff"}, undo_file=undo)
    assert "allow: [exposed]" in clb.refused(src=undo)["msg"]
    clb.apply(src=undo, allow=["exposed"])
    assert not ca_of(clb, "www.test")


def test_exact_bindings(clb, monkeypatch):
    exact, initialise = {}, Declaration.__init__
    # No option gives this input, so it is added to what a task declares.
    monkeypatch.setattr(
        Declaration, "__init__", lambda self, *given, **more: initialise(self, *given, **more | {"exact_tls": exact})
    )
    rule = clb.rule("hr.corp.test", "/", [1])
    for ids in (("rsa", "site"), ("site", "rsa"), ("rsa",)):
        exact["hr.corp.test"] = Tls(ids, "staff")
        clb.apply(**rule)
        live = clb.live()["hr.corp.test", "/"]
        assert (live["certificate_id"], *live.get("other_certificate_ids", ()), live["client_ca"]) == (*ids, "staff")
        clb.quiet(**rule)
    for tls, words in (
        (Tls(("expired",), "staff"), "expired on"),
        (Tls(("lost",), "staff"), "no certificate 'lost'"),
        (Tls(("rsa",)), "allow: [exposed]"),
    ):
        exact["hr.corp.test"] = tls
        assert words in clb.refused(**rule)["msg"]


def test_an_export_seeds_the_sandbox_with_a_domains_ca(clb):
    config = clb.info()["config"]
    clb.seed(config)
    assert ca_of(clb, "vault.test") == "staff" and not ca_of(clb, "www.test")
