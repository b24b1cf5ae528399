# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Server certificates: whole chains, renewals that outlive the files, and the checks on every way to bind."""

from __future__ import annotations

import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric import ed25519

from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, expired, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import Client, tls_outcome, url_of, with_traffic

YEAR, RENEWED = issue("a.com", starts=-30, days=365), issue("a.com")
KINDS = [("bmlb3", False), ("clb", False), ("clb", True), ("ucloud_alb", False)]


def start(start_cloud, api="clb", sni=True, traffic=False, domains=("a.com",), **stored):
    """A cloud with these in its store, by id. The first is bound."""
    cloud = with_traffic(start_cloud(api)) if traffic else start_cloud(api)
    stored = stored or {"first": YEAR.entry}
    first = next(iter(stored))
    rules = [cloud.rule(domain, "/", [1], **({"certificate_id": first} if sni else {})) for domain in domains]
    listener = ({"sni": sni} if api == "clb" else {}) | ({} if sni else {"certificates": [first]})
    store = [{"provider": cloud.provider, "id": name, **entry} for name, entry in stored.items()]
    cloud.sandbox.reset(cloud.layout(rules, listener) | {"certificates": store})
    return cloud


def bind(cloud, *entries, **options):
    return cloud.run("listener", port=443, certificates=list(entries), **options)


def served(cloud):
    chains = {one["id"]: one["cert"] for one in cloud.sandbox.state()["certificates"]}
    listener = cloud.listener()
    return [chains[one] for one in listener.get("certificates") or [one["certificate_id"] for one in listener["rules"]]]


def step(cloud, name, folder, keys="", arguments=None):
    where = {"provider": cloud.provider, "load_balancer": "shop"} if name == "export" else {}
    connection = {"endpoint": cloud.sandbox.url, "region": "ap-beijing", **cloud.keys(keys)}
    return steps.step(name, {"src": f"{folder}/", **where}, connection, arguments)


def write_site(cloud, folder, entry):
    listener = {"port": 443, "certificates": [entry]}
    content = {"provider": cloud.provider, "load_balancer": "shop", "listener": listener}
    content["rules"] = [cloud.rule("a.com", "/", [1])]
    (folder / "site.yml").write_text(yaml.safe_dump(content))


@pytest.mark.parametrize("by_path", [False, True])
@pytest.mark.parametrize(("api", "sni"), KINDS)
def test_a_renewal_outlives_the_files(start_cloud, tmp_path, api, sni, by_path):
    cloud = start(start_cloud, api, sni)
    if by_path:
        write_site(cloud, tmp_path, YEAR.save(tmp_path))
    succeeded(step(cloud, "export", tmp_path))
    succeeded(bind(cloud, RENEWED.entry))
    assert not succeeded(step(cloud, "drift", tmp_path))["drifted"]
    result = succeeded(step(cloud, "apply", tmp_path, arguments=steps.planned(step(cloud, "plan", tmp_path))))
    assert served(cloud) == [RENEWED.chain] and not result["changed"]
    assert "is a renewal of" in notes(cloud.apply(src=tmp_path, load_balancer=None))
    assert "was issued before" in bind(cloud, YEAR.entry, strict=False)["msg"]
    succeeded(bind(cloud, YEAR.entry, allow=["certificate"]))
    assert served(cloud) == [YEAR.chain]


@pytest.mark.parametrize(("api", "sni"), KINDS)
def test_a_mended_chain_is_verified_by_a_client_and_stays(start_cloud, api, sni):
    bare = {"cert": YEAR.leaf, "key": YEAR.key}
    cloud = start(start_cloud, api, sni, traffic=True, first=bare)
    url = url_of(cloud)
    assert "CERTIFICATE_VERIFY_FAILED" in tls_outcome(url, "a.com")
    with Client(url, "a.com", ["/"], ask=tls_outcome) as client:
        assert succeeded(bind(cloud, YEAR.entry))["changed"]
        assert client.next_outcomes(3) == {(YEAR.der, 200)}
        for entry in (YEAR.entry, bare, {"id": "first"}):
            assert not succeeded(bind(cloud, entry))["changed"]
    assert set(client.outcomes[client.outcomes.index((YEAR.der, 200)) :]) == {(YEAR.der, 200)}


def test_an_expired_intermediate_counts_and_an_expired_cross_signature_does_not(start_cloud, tmp_path):
    stale = {"cert": YEAR.leaf + expired(YEAR.issuer, authority()).leaf, "key": YEAR.key}
    cloud = start(start_cloud, "bmlb3", False, first=stale)
    write_site(cloud, tmp_path, {"id": "first"})
    assert "with an issuer in its chain" in str(step(cloud, "status", tmp_path))
    old_root = expired(authority("Old root"), None)
    succeeded(bind(cloud, {"cert": YEAR.chain + expired(authority(), old_root).leaf + old_root.leaf, "key": YEAR.key}))
    assert "issuer in its chain that expired" in bind(cloud, stale)["msg"]


@pytest.mark.parametrize(("api", "sni"), KINDS)
def test_a_review_needs_neither_write_access_nor_the_private_key(start_cloud, tmp_path, api, sni):
    cloud = start(start_cloud, api, sni)
    for issued in (YEAR, RENEWED):
        write_site(cloud, tmp_path, issued.save(tmp_path))
        (tmp_path / "site.key").unlink()
        succeeded(step(cloud, "check", tmp_path, "-readonly"))
        plan = steps.planned(step(cloud, "plan", tmp_path, "-readonly"))
        assert bool(step(cloud, "drift", tmp_path, "-readonly")["drifted"]) == (issued is RENEWED)
    assert "needs its private key" in cloud.refused(src=tmp_path, load_balancer=None)["msg"]
    RENEWED.save(tmp_path)
    succeeded(step(cloud, "apply", tmp_path, arguments=plan))
    assert served(cloud) == [RENEWED.chain]


def test_a_certificate_id_passes_the_same_checks(start_cloud):
    unfit = {"expired on": issue("a.com", starts=-100), "does not cover a.com": issue("b.com"), "issued before": YEAR}
    cloud = start(start_cloud, first=RENEWED.entry, **{f"c{n}": one.entry for n, one in enumerate(unfit.values())})
    for number, words in enumerate(unfit):
        assert words in cloud.refused(domain="a.com", url="/", certificate_id=f"c{number}")["msg"]


@pytest.mark.parametrize("sni", [False, True])
def test_the_other_algorithm_is_named_until_it_is_purged(start_cloud, sni):
    cloud = start(start_cloud, sni=sni, first=issue("a.com", with_rsa=True).entry)
    assert "(RSA) stays bound" in notes(succeeded(bind(cloud, RENEWED.entry)))
    succeeded(bind(cloud, RENEWED.entry, purge_certificates=True))
    assert served(cloud) == [RENEWED.chain]


def test_one_domain_under_a_wildcard_gets_its_own(start_cloud):
    wild, own = issue("*.a.com"), issue("x.a.com")
    cloud = start(start_cloud, domains=("x.a.com", "y.a.com"), first=wild.entry)
    succeeded(bind(cloud, own.entry))
    assert served(cloud) == [own.chain, wild.chain]


def test_the_automatic_choice_passes_over_sm2_and_prefers_what_is_in_use(start_cloud):
    def mark(body):
        for row in body["Response"]["Certificates"]:
            row["IsSM"] = row["CertificateId"] == "sm2"
        return body

    stored = {
        "first": issue("a.com", "b.com"),
        "later": issue("b.com", "c.com", days=200),
        "sm2": issue("c.com", days=300),
    }
    cloud = start(start_cloud, **{name: one.entry for name, one in stored.items()})
    tamper(cloud, "DescribeCertificates", mark)
    cloud.apply(rules=[cloud.rule(domain, "/") for domain in ("b.com", "c.com")])
    assert [cloud.live()[domain, "/"]["certificate_id"] for domain in ("b.com", "c.com")] == ["first", "later"]


def test_an_ed25519_key_is_named(start_cloud):
    entry = issue("a.com", key=ed25519.Ed25519PrivateKey.generate()).entry
    assert "has an Ed25519 key" in bind(start(start_cloud), entry)["msg"]


def test_a_rollback_may_go_back_to_the_earlier_certificate(start_cloud, tmp_path):
    cloud = start(start_cloud, first=YEAR.entry, later=RENEWED.entry)
    result = cloud.apply(domain="a.com", url="/", certificate_id="later", undo_file=tmp_path / "run.undo.json")
    cloud.apply(src=result["undo_file"])
    assert served(cloud) == [YEAR.chain]
