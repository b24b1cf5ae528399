# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's certificates: its stores, and what nginx shows real clients of them and of redirects."""

from __future__ import annotations

import hashlib
import json
import stat
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pytest
from l7lb_sandbox import Sandbox, SandboxError
from l7lb_sandbox.certificates import Certificates
from l7lb_sandbox.seeds import Ids

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import (
    Client,
    outcome,
    tls_client,
    tls_outcome,
    url_of,
    visit,
    with_traffic,
)

PORT = 8443
OLD, NEW, RSA = issue("a.com", "b.com", days=10), issue("a.com", "b.com"), issue("a.com", "b.com", with_rsa=True)
CLIENTS = authority("Clients")


@pytest.fixture(params=["bmlb2", "bmlb3", "clb", "ucloud_alb"])
def cloud(request, start_cloud):
    return with_traffic(start_cloud(request.param))


def only(*apis):
    return pytest.mark.parametrize("cloud", apis, indirect=True)


def listen(cloud, **options):
    return succeeded(cloud.run("listener", **{"port": PORT} | options))


def serve(cloud, **options):
    """A new HTTPS listener with the old certificate and two domains. Returns its url."""
    listen(cloud, certificates=[OLD.entry], **options)
    cloud.apply(listener=PORT, rules=[cloud.rule(domain, "/", [1]) for domain in ("a.com", "b.com")])
    return url_of(cloud, PORT)


def seed(cloud, stored, rules, **listener):
    entries = [{"provider": cloud.provider, "id": name, **one.entry} for name, one in stored.items()]
    entries.append({"provider": cloud.provider, "id": "clients", "cert": CLIENTS.leaf, "ca": True})
    cloud.sandbox.reset(cloud.layout(rules, listener) | {"certificates": entries})
    return url_of(cloud)


@pytest.mark.parametrize(
    ("issued", "algorithm"),
    [(issue(*(f"*.n{n}.com" for n in range(40)), days=20_000), "ECDSA"), (RSA, "RSA")],
    ids=["many names, after 2049", "rsa"],
)
def test_the_store_reads_what_a_library_reads(issued, algorithm):
    one = Certificates(Ids()).add("clb", issued.key + issued.chain.replace("\n", "\r\n"), issued.key, False, "site")
    real = issued.certificate
    assert list(one.names) == [name.value for name in real.extensions[-1].value]
    assert (one.starts, one.expires, one.algorithm) == (real.not_valid_before_utc, real.not_valid_after_utc, algorithm)
    assert (one.chain, one.sha256) == (issued.chain, hashlib.sha256(issued.der).hexdigest())


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"cert": OLD.chain, "key": NEW.key}, "does not fit"),
        ({"cert": RSA.chain, "key": NEW.key}, "does not fit"),
        ({"cert": NEW.chain, "key": NEW.key[:-40]}, "private key is damaged"),
        ({"cert": NEW.key}, "certificate is damaged"),
        ({"cert": NEW.leaf[:93] + NEW.leaf[158:]}, "certificate is damaged"),
        ({"cert": NEW.chain, "key": [NEW.key]}, "text in PEM"),
        ({"cert": NEW.chain, "ca": NEW.key}, r"true or false, not '\(a private key\)$"),
    ],
    ids=["other key", "other algorithm", "half a key", "no certificate", "lost line", "list", "misplaced key"],
)
def test_a_bad_certificate_in_a_seed_is_refused(entry, cause):
    with pytest.raises(SandboxError, match=rf"certificates\[0\].*{cause}"):
        Sandbox({"load_balancers": [], "certificates": [entry]})


@only("bmlb3", "clb", "ucloud_alb")
def test_the_state_has_no_keys_and_without_them_a_listener_is_plain_on_the_same_port(cloud):
    url = serve(cloud)
    state = cloud.sandbox.state()
    cloud.sandbox.edit(state)
    assert url.startswith("https:") and tls_outcome(url, "a.com") == (OLD.der, 200)
    assert not OLD.shows_key_in(json.dumps(state))
    cloud.sandbox.reset(state)
    assert (url_of(cloud, PORT), outcome(url, "a.com")) == (url.replace("https:", "http:"), 1)
    assert cloud.sandbox.state() == state


def test_listeners_come_and_go_and_their_keys_are_not_logged(cloud):
    cloud.sandbox.reset({"load_balancers": [{"provider": cloud.provider, "name": "shop"}]})
    assert cloud.sandbox.traffic()["listeners"] == []
    listen(cloud, certificates=[OLD.entry])
    logged = json.dumps(cloud.sandbox.calls)
    assert "(a private key)" in logged and not OLD.shows_key_in(logged)
    url = url_of(cloud, PORT)
    assert tls_outcome(url, "a.com")[0] == OLD.der
    if cloud.api != "bmlb2":
        listen(cloud, state="absent")
        assert (cloud.sandbox.traffic()["listeners"], outcome(url, "a.com")) == ([], "no answer")


@only("bmlb3")
def test_keys_are_on_disk_for_their_owner_and_only_while_nginx_starts(cloud, monkeypatch):
    def modes():
        files = Path(tempfile.gettempdir()).glob("l7lb-*/*")
        return [
            stat.S_IMODE(file.stat().st_mode) for file in files if file.is_file() and OLD.shows_key_in(file.read_text())
        ]

    seen, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **more: seen.extend(modes()) or start(*args, **more))
    seed(cloud, {"old": OLD}, [], certificates=["old"])
    assert (seen, modes()) == ([0o600], [])


@pytest.mark.parametrize(
    ("cloud", "options"),
    [("bmlb2", {}), ("bmlb3", {}), ("clb", {}), ("clb", {"sni": True}), ("ucloud_alb", {})],
    indirect=["cloud"],
)
def test_no_handshake_fails_during_a_renewal(cloud, options):
    url = serve(cloud, **options)
    with Client(url, "b.com", ["/"], partial(tls_outcome, context=tls_client())) as client:
        listen(cloud, certificates=[NEW.entry])
        assert client.next_outcomes() == {(NEW.der, 200)}
    assert list(dict.fromkeys(client.outcomes)) == [(OLD.der, 200), (NEW.der, 200)]
    assert url_of(cloud, PORT) == url


@pytest.mark.parametrize(
    ("cloud", "options"), [("bmlb2", {}), ("bmlb3", {}), ("clb", {}), ("clb", {"sni": True})], indirect=["cloud"]
)
def test_mutual_tls_holds_throughout_a_renewal(cloud, options, tmp_path):
    url = serve(cloud, **options)
    listen(cloud, client_ca={"cert": CLIENTS.leaf})
    known = tls_client(tmp_path, issue("client", issuer=authority("Clients' intermediate", CLIENTS)))
    with (
        Client(url, "b.com", ["/"], partial(tls_outcome, context=tls_client())) as without,
        Client(url, "b.com", ["/"], partial(tls_outcome, context=known)) as with_one,
    ):
        listen(cloud, certificates=[NEW.entry])
        without.next_outcomes(2)
        with_one.next_outcomes(2)
    assert list(dict.fromkeys(without.outcomes)) == [(OLD.der, 400), (NEW.der, 400)]
    assert list(dict.fromkeys(with_one.outcomes)) == [(OLD.der, 200), (NEW.der, 200)]
    assert tls_outcome(url, "b.com", context=tls_client(tmp_path, issue("stranger"))) == (NEW.der, 400)
    listen(cloud, client_ca=False)
    assert tls_outcome(url, "b.com") == (NEW.der, 200)


@only("clb")
def test_with_sni_each_domain_has_its_own_certificates_and_clients(cloud):
    other = issue("c.com", "d.com", "e.com")
    rules = [
        cloud.rule("c.com", "/", [1], certificate_id="other", client_ca="clients"),
        cloud.rule("d.com", "/", [1], certificate_id="other", client_ca="lost"),
        cloud.rule("a.com", "/", [1], certificate_id="new", other_certificate_ids=["rsa"], default_domain=True),
        cloud.rule("e.com", "/", [1]),
    ]
    url = seed(cloud, {"new": NEW, "rsa": RSA, "other": other}, rules)
    for algorithm, issued in (("RSA", RSA), ("ECDSA", NEW)):
        assert tls_outcome(url, "a.com", context=tls_client(only=algorithm)) == (issued.der, 200)
    assert [tls_outcome(url, name) for name in ("c.com", "d.com")] == [(other.der, 400)] * 2
    assert "Hostname mismatch" in tls_outcome(url, "e.com")


@only("ucloud_alb")
def test_the_clients_name_picks_among_further_certificates_and_the_latest_wins(cloud):
    stored = {
        "default": issue("a.com", "x.y.b.com"),
        "early": issue("www.b.com", "b.com"),
        "wild": issue("*.b.com"),
        "late": issue("api.b.com"),
    }
    rules = [cloud.rule("*.b.com", "/", [1]), cloud.rule("a.com", "/", [2])]
    url = seed(cloud, stored, rules, certificates=list(stored))
    wanted = {
        "a.com": ("default", 200),
        "x.y.b.com": ("default", 200),
        "b.com": ("early", 503),
        "www.b.com": ("wild", 200),
        "api.b.com": ("late", 200),
    }
    for host, (name, status) in wanted.items():
        assert tls_outcome(url, host) == (stored[name].der, status), host
    response, shown = visit(url, "a.com", context=tls_client(), name="api.b.com")
    assert (shown, response.getheader("X-Backend")) == (stored["late"].der, "uhost-00000002:80")


@only("clb")
def test_the_visitor_speaks_tls(cloud):
    url = seed(cloud, {"new": NEW}, [cloud.rule("a.com", "/", [1], certificate_id="new")])
    cloud.sandbox.start_visitor(url, "a.com")
    assert list(cloud.sandbox.stop_visitor()["answered"]) == ["ins-00000001:80"]


def redirected(cloud, host, path):
    response, _shown = visit(url_of(cloud, 80), host, path)
    return response.status, response.getheader("Location")


@only("clb")
def test_rules_redirect_as_declared(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("*.b.com", "/", [1]), cloud.rule("c.com", "/$new", [1])])
    elsewhere = {"listener": 443, "domain": "c.com", "url": "/$new"}
    rules = [
        cloud.rule("a.com", "/", redirect={"listener": 443}),
        cloud.checked("*.b.com", "/", redirect={"listener": 443, "code": 307}),
        cloud.rule("a.com", "/old", redirect=elsewhere | {"code": 302, "keep_path": False}),
        cloud.rule("a.com", "/kept", redirect=elsewhere),
        cloud.rule("a.com", "/acme", [2]),
    ]
    cloud.apply(listener=80, rules=rules)
    wanted = {
        "a.com /x?y=1": (301, "https://a.com/x?y=1"),
        "www.b.com /x": (307, "https://www.b.com/x"),
        "a.com /old/x?y": (302, "https://c.com/$new"),
        "a.com /kept/x?y": (301, "https://c.com/$new/kept/x?y"),
        "a.com /acme/x": (200, None),
    }
    assert {request: redirected(cloud, *request.split()) for request in wanted} == wanted
    cloud.apply(listener=80, rules=[cloud.rule("a.com", "/", [2], redirect=False)])
    assert redirected(cloud, "a.com", "/x") == (200, None)


@only("clb")
def test_one_rule_with_domains_sends_all_http_to_https(cloud):
    paths = {"/": 1, "/api": 2, "=/login": 3, "~\\.png$": 4}
    cloud.seed([cloud.rule(domain, url, [host]) for domain in ("a.com", "b.com") for url, host in paths.items()])
    task = {"listener": 80, "rules": [{"domains": ["a.com", "b.com"], "url": "/", "redirect": {"listener": 443}}]}
    cloud.apply(**task)
    for host in ("a.com", "b.com"):
        for path, backend in {"/": 1, "/api/x?y=1": 2, "/login": 3, "/i/a.png": 4}.items():
            assert redirected(cloud, host, path) == (301, f"https://{host}{path}")
            assert outcome(url_of(cloud), host, path) == backend
    cloud.quiet(**task)


@only("ucloud_alb")
def test_a_whole_listener_redirects(cloud):
    cloud.seed(others=[cloud.rule("a.com", "/acme", [1])])
    listen(cloud, certificates=[NEW.entry])
    for port, location in ((443, "https://a.com/acme?x"), (PORT, f"https://a.com:{PORT}/acme?x")):
        listen(cloud, port=80, redirect_port=port)
        assert redirected(cloud, "a.com", "/acme?x") == (301, location)
    listen(cloud, port=80, redirect_port=False)
    assert redirected(cloud, "a.com", "/acme?x") == (200, None)
