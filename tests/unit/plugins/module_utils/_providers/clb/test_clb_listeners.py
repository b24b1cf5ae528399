# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is CLB's own about listeners: SNI, two algorithms, the store of certificates, and redirects in the way."""

from __future__ import annotations

import json

import pytest
import yaml
from l7lb_sandbox.wire import Reply

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

# By the id that a seed gives them.
ISSUED = {
    "old": issue("a.com", "b.com", days=10),
    "new": issue("a.com", "b.com"),
    "old-rsa": issue("a.com", "b.com", days=11, with_rsa=True),
    "new-rsa": issue("a.com", "b.com", days=91, with_rsa=True),
    "only-a": issue("a.com", days=80),
    "only-c": issue("c.com"),
    "wild": issue("*.c.com", days=30),
    "wild-later": issue("*.c.com", days=60),
    "wild-expired": issue("*.c.com", starts=-30, days=10),
    "wild-not-yet": issue("*.c.com", starts=10, days=300),
    "clients": authority("Clients"),
}
MUTUAL = {"client_ca": "clients", "extra": {"Certificate": {"SSLVerifyClient": "OPTIONAL"}}}
PLAIN_MUTUAL = {"sni": False, "client_ca": "clients", "client_certificate_optional": True}
STORE_ACTIONS = ("DescribeCertificates", "CheckCertificateExist", "UploadCertificate")


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


def seed(clb, stored, domains=None, listener=None, others=(), **options):
    """Seed the sandbox. 'domains' has the seed's keys for the one rule of each domain."""
    rules = [clb.rule(domain, "/", [1], **keys) for domain, keys in (domains or {}).items()]
    certificates = [
        {"provider": "clb", "id": name, "ca": name == "clients", **ISSUED[name].entry} for name in stored.split()
    ]
    options = {"sni_without_certificate": "refuse", "task_seconds": 1} | options
    clb.sandbox.reset(clb.layout(rules, listener or {"sni": True}, others) | {"certificates": certificates}, options)


def both(**keys):
    return {domain: {"certificate_id": "old", **keys} for domain in ("a.com", "b.com")}


def files(*names):
    return [ISSUED[name].entry for name in names]


def listen(clb, **options):
    return clb.run("listener", **{"port": 443} | options)


def converge(clb, **options):
    """Run a task twice, and return the first run's result and writes. The second must have nothing to do."""
    result, writes = succeeded(listen(clb, **options)), clb.writes
    assert not succeeded(listen(clb, **options))["changed"] and clb.writes == []
    return result, writes


def refused(clb, **options):
    result = listen(clb, **options)
    assert result.get("failed") and clb.writes == [], result
    return result["msg"]


def served(clb, port=443):
    """Return the names in ISSUED of what is bound and then of any client CA, by domain or '' for the listener."""
    names = {one.chain: name for name, one in ISSUED.items()}
    name_of = {one["id"]: names[one["cert"]] for one in clb.sandbox.state().get("certificates", ())}
    listener = clb.listener(port)
    bound = {"": [*listener.get("certificates", ()), listener.get("client_ca")]}
    for rule in listener["rules"]:
        bound[rule["domain"]] = [rule["certificate_id"], *rule.get("other_certificate_ids", ()), rule.get("client_ca")]
    return {domain: " ".join(name_of[one] for one in ids if one) for domain, ids in bound.items() if any(ids)}


def verification(clb):
    return {rule["extra"]["Certificate"]["SSLVerifyClient"] for rule in clb.live().values()}


def actions(clb):
    return [call["action"] for call in clb.sandbox.calls]


def refuse(clb, names, code):
    """Make these actions fail with this code, and have no effect."""
    honest = clb.sandbox.answer
    error = Reply(json.dumps({"Response": {"Error": {"Code": code, "Message": "no"}}}).encode())
    clb.sandbox.answer = lambda request: error if request.headers.get("x-tc-action") in names else honest(request)


def site(tmp_path, listener, rules, certificates):
    """Write a rules file, with the certificates in files beside it."""
    for name in certificates:
        ISSUED[name].save(tmp_path, name)
    entries = [{"cert_file": f"{name}.crt", "key_file": f"{name}.key"} for name in certificates]
    path = tmp_path / "site.yml"
    path.write_text(yaml.safe_dump({"listener": listener | {"certificates": entries}, "rules": rules}))
    return {"src": str(path), "listener": None}


def test_a_renewal_reaches_each_domain_that_it_covers_and_no_other(clb):
    seed(clb, "old only-c", both() | {"c.com": {"certificate_id": "only-c"}})
    result, writes = converge(clb, certificates=files("new"))
    assert writes == ["UploadCertificate", "ModifyDomainAttributes", "ModifyDomainAttributes"]
    assert served(clb) == {"a.com": "new", "b.com": "new", "c.com": "only-c"}
    assert [one["id"] for one in result["old_certificates"]] == ["old"] and result["notes"] == []


def test_a_renewal_that_drops_a_domain_is_refused_and_where_allowed_leaves_it_alone(clb):
    seed(clb, "old", both())
    assert "no longer cover b.com" in refused(clb, certificates=files("only-a"))
    result = succeeded(listen(clb, certificates=files("only-a"), allow=["certificate"]))
    assert served(clb) == {"a.com": "only-a", "b.com": "old"} and "no longer cover b.com" in notes(result)
    assert result["old_certificates"] == []


def test_a_renewal_must_cover_the_further_domains_of_a_rule(clb):
    seed(clb, "old", {"a.com": {"certificate_id": "old", "other_domains": ["b.com"]}})
    assert "no longer cover b.com" in refused(clb, certificates=files("only-a"))
    converge(clb, certificates=files("new"))
    assert served(clb) == {"a.com": "new"}


def test_each_algorithm_of_a_domain_is_renewed_by_itself_and_mutual_tls_stays(clb):
    seed(clb, "old old-rsa clients", both(other_certificate_ids=["old-rsa"], **MUTUAL))
    converge(clb, certificates=files("new-rsa"))
    assert served(clb) == dict.fromkeys(both(), "old new-rsa clients")
    converge(clb, certificates=files("new"))
    assert served(clb) == dict.fromkeys(both(), "new new-rsa clients") and verification(clb) == {"OPTIONAL"}


def test_without_sni_the_listener_has_one_for_each_algorithm(clb):
    seed(clb, "old clients", {"a.com": {}}, PLAIN_MUTUAL | {"certificates": ["old"]})
    _result, writes = converge(clb, certificates=files("new-rsa"))
    assert writes == ["UploadCertificate", "ModifyListener"] and served(clb) == {"": "old new-rsa clients"}
    assert clb.listener()["client_certificate_optional"]
    assert "one for each algorithm" in refused(clb, certificates=files("new", "only-c"))


def test_mutual_tls_starts_and_ends_on_every_domain(clb):
    seed(clb, "old", both())
    converge(clb, client_ca={"cert": ISSUED["clients"].chain})
    assert served(clb) == dict.fromkeys(both(), "old clients") and verification(clb) == {"ON"}
    converge(clb, client_ca=False)
    assert served(clb) == dict.fromkeys(both(), "old")


def test_a_client_ca_that_no_domain_can_hold_gets_a_warning(clb):
    seed(clb, "clients")
    assert "client_ca: is bound to no domain" in notes(succeeded(listen(clb, client_ca={"id": "clients"})))


@pytest.mark.parametrize("own", [{}, {"certificate_id": "only-c"}])
def test_a_new_domain_is_born_with_the_mutual_tls_of_the_others(clb, own):
    seed(clb, "old only-c clients", both(**MUTUAL))
    clb.apply(domain="c.com", url="/", **own)
    assert clb.writes == ["CreateRule"] and served(clb)["c.com"] == "only-c clients"
    assert verification(clb) == {"OPTIONAL"}


def test_a_new_domain_gets_the_valid_certificate_that_expires_last_from_any_page(clb):
    seed(clb, "wild-later wild wild-expired wild-not-yet")
    crowd = [{"provider": "clb", "cert": ISSUED["old"].chain}] * 100
    clb.sandbox.edit({"load_balancers": [], "certificates": crowd})
    result = clb.apply(domain="www.c.com", url="/")
    assert served(clb) == {"www.c.com": "wild-later"} and result["notes"] == []
    assert actions(clb).count("DescribeCertificates") == 2
    clb.quiet(domain="www.c.com", url="/")
    assert not set(actions(clb)) & set(STORE_ACTIONS)


@pytest.mark.parametrize("code", [None, "AuthFailure.UnauthorizedOperation", "NoSuchProduct", "InternalError"])
def test_a_new_domain_is_refused_if_the_store_has_nothing_for_it_or_is_closed(clb, code):
    seed(clb, "only-c" if code else "old", sni_without_certificate="accept")
    refuse(clb, STORE_ACTIONS if code else (), code)
    assert "new domain c.com" in clb.refused(domain="c.com", url="/")["msg"]
    assert "shows no certificate 'typo'" in clb.refused(domain="c.com", url="/", certificate_id="typo")["msg"]
    clb.apply(domain="c.com", url="/", allow=["certificate"])
    assert list(clb.live()) == [("c.com", "/")] and served(clb) == {}


def test_keys_without_the_store_can_rename_and_list_but_not_renew(clb):
    seed(clb, "old", both())
    refuse(clb, STORE_ACTIONS, "AuthFailure.UnauthorizedOperation")
    converge(clb, name="renamed")
    [balancer] = succeeded(clb.run("load_balancer_info"))["load_balancers"]
    assert balancer["listeners"][1]["certificates"] == [{"id": "old", "names": [], "expires": None}]
    assert "DescribeCertificates: these keys may not" in refused(clb, certificates=files("new"))


def test_sni_is_turned_on_in_place_and_every_domain_gets_what_the_listener_had(clb):
    listener = PLAIN_MUTUAL | {"certificates": ["old", "old-rsa"]}
    seed(clb, "old old-rsa clients", {"a.com": {}, "b.com": {}}, listener)
    result, writes = converge(clb, sni=True, allow=["gap", "certificate", "exposed"])
    assert writes == ["ModifyListener", "ModifyDomainAttributes", "ModifyDomainAttributes"]
    assert served(clb) == dict.fromkeys(both(), "old old-rsa clients") and verification(clb) == {"OPTIONAL"}
    assert "may fail until then" in notes(result) and result["old_certificates"] == []
    assert "cannot turn it off" in refused(clb, sni=False)


def test_a_run_that_stopped_while_turning_sni_on_is_finished_by_the_next(clb):
    seed(clb, "old clients", {"a.com": {}, "b.com": {}}, PLAIN_MUTUAL | {"certificates": ["old"]})
    clb.sandbox.inject("failed_task", action="ModifyDomainAttributes", at=2)
    assert (
        listen(clb, sni=True, certificates=files("old"), allow=["gap", "exposed"])["failed"] and len(served(clb)) == 1
    )
    converge(clb, sni=True, certificates=files("old"))
    assert served(clb) == dict.fromkeys(both(), "old clients") and verification(clb) == {"OPTIONAL"}


def test_only_the_level_that_sni_selects_is_read(clb):
    def stale(body):
        for listener in body["Response"]["Listeners"]:
            listener["Certificate"] = {"CertId": "stale", "SSLMode": "MUTUAL", "CertCaId": "stale-ca"}
        return body

    seed(clb, "old", both())
    tamper(clb, "DescribeListeners", stale)
    result, _writes = converge(clb, certificates=files("new"))
    assert served(clb) == dict.fromkeys(both(), "new") and "stale" not in json.dumps(result)


def test_a_site_creates_an_sni_listener_with_its_certificates_and_rules(clb, tmp_path):
    seed(clb, "wild")
    rules = [clb.rule(domain, path, [1]) for domain in ("a.com", "c.com", "www.c.com") for path in ("/", "/api")]
    task = site(tmp_path, {"port": 8443, "sni": True}, rules, ["new", "new-rsa", "only-c"])
    plan_id = clb.apply(**task, check=True)["plan_id"]
    assert clb.apply(**task, expect_plan=plan_id)["notes"] == []
    assert clb.writes[:5] == [*["UploadCertificate"] * 3, "CreateListener", "CreateRule"]
    assert served(clb, 8443) == {"a.com": "new-rsa new", "c.com": "only-c", "www.c.com": "wild"}
    clb.quiet(**task)


def test_a_site_renews_while_it_adds_and_changes_rules_of_the_same_domains(clb, tmp_path):
    seed(clb, "old", both())
    rules = [clb.rule("a.com", "/", [1]), clb.rule("a.com", "/new", [2]), clb.rule("b.com", "/", session_expire=60)]
    task = site(tmp_path, {"port": 443}, rules, ["new"])
    assert clb.apply(**task)["notes"] == [] and clb.writes.count("ModifyDomainAttributes") == 2
    assert served(clb) == dict.fromkeys(both(), "new")
    clb.quiet(**task)


def test_a_site_turns_sni_on_and_adds_a_domain(clb, tmp_path):
    seed(clb, "old", {"a.com": {}}, {"sni": False, "certificates": ["old"]})
    task = site(tmp_path, {"port": 443, "sni": True}, [clb.rule("c.com", "/", [1])], ["only-c"])
    clb.apply(**task, allow=["gap"])
    assert served(clb) == {"a.com": "old", "c.com": "only-c"}
    clb.quiet(**task)


def test_a_site_that_turns_sni_on_gives_a_new_domain_a_stored_certificate_that_covers_it(clb, tmp_path):
    seed(clb, "old only-c clients", {"a.com": {}}, PLAIN_MUTUAL | {"certificates": ["old"]})
    clb.apply(
        **site(tmp_path, {"port": 443, "sni": True}, [clb.rule("c.com", "/", [1])], ["old"]), allow=["gap", "exposed"]
    )
    assert served(clb) == {"a.com": "old clients", "c.com": "only-c clients"}


@pytest.mark.parametrize("absence", ["empty", "error"])
def test_one_without_a_digest_is_no_drift_and_a_listener_task_replaces_it_once(clb, absence, tmp_path):
    seed(clb, "old", both(), unknown_ids=absence)
    clb.quiet(**site(tmp_path, {"port": 443}, [], ["old"]))
    assert converge(clb, certificates=files("old"))[1] == ["UploadCertificate", *["ModifyDomainAttributes"] * 2]


def test_where_the_store_cannot_be_asked_looks_decide(clb, tmp_path):
    seed(clb, "old", both())
    refuse(clb, ["CheckCertificateExist"], "InvalidAction")
    clb.quiet(**site(tmp_path, {"port": 443}, [], ["old"]))
    converge(clb, certificates=files("new"), client_ca={"cert": ISSUED["clients"].chain})
    assert served(clb) == dict.fromkeys(both(), "new clients")


def test_the_store_is_called_without_a_region_and_waited_for_when_it_throttles(clb):
    seed(clb, "old", both())
    honest, regions = clb.sandbox.answer, {}

    def answer(request):
        regions[request.headers["x-tc-action"]] = request.headers.get("x-tc-region")
        return honest(request)

    clb.sandbox.answer = answer
    for action in STORE_ACTIONS:
        clb.sandbox.inject("throttled", action=action, times=5)
    succeeded(listen(clb, certificates=files("new"), client_ca={"cert": ISSUED["clients"].chain}))
    assert [call["outcome"] for call in clb.sandbox.calls].count("throttled") == 15
    assert {action for action, region in regions.items() if region is None} == set(STORE_ACTIONS)
    assert served(clb) == dict.fromkeys(both(), "new clients")


def test_redirects_into_and_out_of_a_listener_go_before_it_and_only_by_force(clb):
    inward = clb.rule("a.com", "/", redirect_to={"listener": 443})
    outward = {"redirect_to": {"listener": 80, "domain": "b.com", "url": "/"}}
    domains = {"a.com": {}, "b.com": outward, "c.com": {"redirect_to": {"listener": 443, "domain": "a.com"}}}
    seed(clb, "", domains, others=[inward, clb.rule("b.com", "/", [1])])
    assert "redirects from a.com / on port 80." in refused(clb, state="absent")
    _result, writes = converge(clb, state="absent", force=True)
    assert writes == [*["DeleteRewrite"] * 3, *["DeleteRule"] * 3, "DeleteListener"]
    assert [rule["redirect_to"] for rule in clb.live(80).values()] == [None, None]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"port": 443, "protocol": "https"}, "taken by a TCP listener"),
        ({"port": 80, "sni": True}, "needs an HTTPS listener"),
        ({"port": 80, "name": "x" * 81}, "1 to 80 characters"),
        ({"port": 80, "name": "shop \U0001f6d2"}, "no emoji"),
    ],
)
def test_what_clb_would_refuse_is_refused_first(clb, options, words):
    clb.seed(listener={"protocol": "tcp"})
    assert words in refused(clb, **options)


def test_every_balancer_is_listed_with_its_name_before_its_addresses(clb):
    addresses = ["203.0.113.9", "2001:db8::9", "shop.lb.example"]
    others = [{"provider": "clb", "name": f"b{number}", "addresses": ["only.lb.example"]} for number in range(100)]
    clb.sandbox.reset({"load_balancers": [*others, {"provider": "clb", "name": "shop", "addresses": addresses}]})
    found = succeeded(clb.run("load_balancer_info", load_balancer=None))["load_balancers"]
    assert [one["addresses"] for one in found] == [["only.lb.example"]] * 100 + [[addresses[2], *addresses[:2]]]


def test_the_state_is_a_seed_of_itself(clb):
    for domains, listener in [
        (both(other_certificate_ids=["old-rsa"], **MUTUAL), None),
        ({"a.com": {}}, PLAIN_MUTUAL | {"certificates": ["old", "old-rsa"]}),
    ]:
        seed(clb, "old old-rsa clients", domains, listener)
        state = clb.sandbox.state()
        clb.sandbox.reset(state)
        assert clb.sandbox.state() == state and set(served(clb).values()) == {"old old-rsa clients"}


def test_a_certificate_that_fits_no_domain_is_warned_of(clb):
    seed(clb, "old", both(), {"sni": True})
    result = succeeded(listen(clb, certificates=files("new", "only-c"), check=True))
    assert "is bound to no domain of this listener" in notes(result)


def test_a_renewal_keeps_the_names_that_a_wildcard_domain_serves(clb):
    seed(clb, "old", {"b.*": {"certificate_id": "old"}}, {"sni": False, "certificates": ["old"]})
    assert "b.com" in refused(clb, certificates=files("only-a"))


def test_a_store_that_fails_is_not_taken_to_lack_the_certificate(clb):
    seed(clb, "old", both(), {"sni": True})
    clb.sandbox.inject("internal_error", action="DescribeCertificates", times=0)
    result = listen(clb, certificates=files("new"), wait_timeout=5)
    assert result["failed"] and "DescribeCertificates: " in result["msg"] and clb.writes == []


def test_an_upload_whose_reply_has_no_id_is_found_in_the_store(clb):
    seed(clb, "old", both(), {"sni": True})
    tamper(clb, "UploadCertificate", lambda body: {"Response": {"RequestId": body["Response"]["RequestId"]}})
    _result, writes = converge(clb, certificates=files("new"))
    assert writes.count("UploadCertificate") == 1
