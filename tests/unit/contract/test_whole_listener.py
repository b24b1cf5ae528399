# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Nothing of a listener is lost unsaid: not by an update, and not by rebuilding it from its export."""

from __future__ import annotations

import json
import random
import ssl

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import steps, sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import tls_client, url_of, visit, with_traffic

DOMAINS = ("a.com", "b.a.com", "c.com")
SERVERS = {"one": issue(*DOMAINS, with_rsa=True), "two": issue(*DOMAINS), "onlyc": issue("c.com", with_rsa=True)}
CAS = {"staff": authority("Staff"), "guests": authority("Guests")}
# By the seed's key: the words with which an export must name it, if a rebuilt listener lacks it.
NAMED = {
    "spdy": "SPDY",
    "bandwidth": "bandwidth limit",
    "keepalive": "keep-alive",
    "snat": "SNAT",
    "compression_mode": "compression mode",
    "client_certificate_optional": "clients without a certificate",
    "remark": "remark",
    "health_port": "health check port",
    "health_http_version": "health check HTTP version",
    "sticky_cookie": "unused sticky_cookie",
    "targets": "targets that no rule uses",
}
NAMED_ON_RULES = {"other_certificate_ids": "further certificates"}
OWN = {
    "bmlb": {"bandwidth": [50]},
    "clb": {"keepalive": [True], "snat": [True], "compression_mode": ["compatibility"]},
    "ucloud_alb": {
        "backend_protocol": ["HTTPS", "GRPC"],
        "idle_timeout": [5, 900],
        "compression": [True],
        "remark": ["ours"],
        "scheduler": ["Source", "Roundrobin"],
        "sticky_sessions": [True],
        "sticky_cookie": ["cart"],
        "health_check": [False],
        "health_path": ["/up"],
        "health_port": [81],
        "health_http_version": ["HTTP/1.1"],
        "health_interval": [9],
        "targets": [[{"instance_id": "uhost-00000009", "port": 80}]],
    },
}
OWN_ON_HTTPS = {
    "bmlb": {"http2": [True], "spdy": [True], "client_ca": list(CAS)},
    "clb": {"client_ca": list(CAS), "client_certificate_optional": [True], "certificates": [["one", "two"]]},
    "ucloud_alb": {"http2": [True], "tls_policy": ["security-tls12s"], "certificates": [["one", "onlyc"]]},
}
UCLOUD_PROBES = [
    {},
    {"health_type": "HTTP", "health_codes": ["2xx"]},
    {"health_type": "GRPC", "health_codes": ["0", "12"]},
]
OF_RULES = {
    "bmlb": {"session_expire": [60], "balance_mode": ["ip_hash"]},
    "clb": {"session_expire": [60], "health_type": ["TCP"], "health_port": [81], "health_source": ["reserved_range"]},
    "ucloud_alb": {"skip_when_empty": [False], "remove_headers": [["X-Real-IP"]]},
}
GRPC = {"backend_protocol": "GRPC", "health_grpc_codes": "0-5", "http2": True}


def draw_listener(cloud, dice):
    def some(table):
        return {name: dice.choice(values) for name, values in table.items() if dice.random() < 0.5}

    provider, is_https = cloud.provider, dice.random() < 0.8
    has_sni = provider == "clb" and is_https and dice.random() < 0.6
    listener = some(OWN[provider]) | {"protocol": "https" if is_https else "http", "rules": []}
    if has_sni:
        listener["sni"] = True
    elif is_https:
        listener |= {"certificates": ["one"]} | some(OWN_ON_HTTPS[provider])
    if provider == "ucloud_alb":
        listener |= dice.choice(UCLOUD_PROBES)
    for domain in dice.sample(DOMAINS, dice.randint(1, 3)):
        shared = {}
        if has_sni:
            shared = {"certificate_id": dice.choice(["one", "two"])}
            shared |= some({"client_ca": list(CAS), "http2": [True], "quic": [True]})
        for path in dice.sample(["/a", "/b"], dice.randint(1, 2)):
            settings = GRPC if has_sni and dice.random() < 0.2 else some(OF_RULES[provider])
            listener["rules"].append(cloud.rule(domain, path, [dice.randint(1, 4)], **shared | settings))
    return listener


def seed(cloud, listener, **options):
    stored = [{"id": name, **one.entry} for name, one in SERVERS.items()]
    stored += [{"id": name, "cert": one.leaf, "ca": True} for name, one in CAS.items()]
    certificates = [one | {"provider": cloud.provider} for one in stored]
    cloud.sandbox.reset(cloud.layout(listener=listener) | {"certificates": certificates}, options)


def own_state(cloud):
    state = {name: value for name, value in cloud.listener().items() if name not in ("id", "rules")}
    return {"health_type": "Port"} | state | {"targets": sorted(map(json.dumps, state.get("targets", ())))}


def differing(before, after):
    return {name for name in before | after if before.get(name) != after.get(name)}


def rebuild(cloud, folder):
    """Export the listener, delete it and apply the export. Returns the words for what it then lacks."""

    def step(name, arguments=None):
        variables = {"src": f"{folder}/", "provider": cloud.provider}
        return succeeded(steps.step(name, variables, cloud.connection, arguments))

    own, rules = own_state(cloud), cloud.snapshot()
    said = notes(step("export"))
    succeeded(cloud.run("listener", port=443, state="absent", force=True))
    step("apply", steps.planned(step("plan")))

    rebuilt = cloud.snapshot()
    assert rebuilt.keys() == rules.keys()
    lost = {NAMED.get(name, name) for name in differing(own, own_state(cloud))}
    for key, rule in rules.items():
        names = differing(rule, rebuilt[key])
        if "client_ca" in names and differing(rule.get("extra", {}), rebuilt[key].get("extra", {})) == {"Certificate"}:
            names.remove("extra")  # the same CA, in the vendor's spelling
        lost |= {NAMED_ON_RULES.get(name, f"{name} of {key}") for name in names}
    assert {words for words in lost if words not in said} == set(), (own, rules, rebuilt, said)
    assert step("drift")["drifted"] == []
    return lost


@pytest.mark.sweep
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
@pytest.mark.parametrize("number", sweeps.cases(list(range(6)), list(range(6, 40))))
def test_a_rebuilt_listener_is_the_same_or_the_export_named_what_it_lacks(start_cloud, api, number, tmp_path):
    cloud = start_cloud(api)
    seed(cloud, draw_listener(cloud, random.Random(number)))
    rebuild(cloud, tmp_path / "site")


def answers(cloud, clients):
    """By host, path and client: the certificate, the status and the backend."""
    url, found = url_of(cloud), {}
    for host in (*DOMAINS, "unknown.com"):
        for path in ("/a", "/b"):
            for name, context in clients.items():
                try:
                    response, shown = visit(url, host, path, context)
                    found[host, path, name] = shown, response.status, response.getheader("X-Backend")
                except (ssl.SSLError, ConnectionError):
                    found[host, path, name] = None, "no handshake", None
    return found


@pytest.mark.sweep
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
@pytest.mark.parametrize("number", sweeps.cases([0, 1], list(range(2, 10))))
def test_a_rebuilt_listener_answers_as_the_original_did(start_cloud, api, number, tmp_path):
    cloud, dice = with_traffic(start_cloud(api)), random.Random(number)
    listener = draw_listener(cloud, dice)
    while listener["protocol"] != "https":
        listener = draw_listener(cloud, dice)
    seed(cloud, listener)
    clients = {name: tls_client(tmp_path, issue("client", issuer=ca)) for name, ca in CAS.items()}
    clients["anonymous"] = tls_client()
    before = answers(cloud, clients)
    assert any(backend for _shown, _status, backend in before.values())
    lost = rebuild(cloud, tmp_path / "site")
    if not lost & {NAMED["client_certificate_optional"], *NAMED_ON_RULES.values()}:
        assert answers(cloud, clients) == before


def test_a_rename_and_a_renewal_keep_all_else(provider_cloud):
    cloud = provider_cloud
    every = {name: values[0] for name, values in (OWN_ON_HTTPS[cloud.provider] | OWN[cloud.provider]).items()}
    seed(cloud, every | {"certificates": ["one"]}, omitted_on_modify="reset")
    before = own_state(cloud)
    succeeded(cloud.run("listener", port=443, name="renamed"))
    succeeded(cloud.run("listener", port=443, certificates=[issue(*DOMAINS, with_rsa=True, days=200).entry]))
    assert differing(before, own_state(cloud)) == {"name", "certificates"}


@pytest.mark.parametrize(
    "task", [{"name": "renamed"}, {"certificates": [issue(*DOMAINS, with_rsa=True, days=200).entry]}]
)
@pytest.mark.parametrize(
    ("api", "had", "unset", "words"),
    [
        ("bmlb3", {"spdy": True}, {"spdy": False}, "SPDY"),
        ("clb", {"keepalive": True}, {"keepalive": False}, "keep-alive"),
        ("ucloud_alb", {"backend_protocol": "HTTPS"}, {"backend_protocol": "HTTP"}, "backend_protocol: HTTPS"),
    ],
)
def test_a_value_that_the_service_drops_in_an_update_fails_the_run(start_cloud, api, had, unset, words, task):
    cloud = start_cloud(api)
    seed(cloud, had | {"certificates": ["one"]})
    honest = cloud.sandbox.answer

    def answer(sent):
        if any("Listener" in action for action in cloud.writes):
            cloud.edit([], unset | {"name": cloud.listener()["name"]})
        return honest(sent)

    cloud.sandbox.answer = answer
    result = cloud.run("listener", port=443, **task)
    assert result["error"]["name"] == "ValueLost" and f"has lost {words}" in result["msg"] and result["changed"]


def test_a_port_inside_a_tcp_listeners_range_is_refused_before_any_write(start_cloud):
    clb = start_cloud("clb")
    clb.seed(listener={"protocol": "tcp", "end_port": 450})
    assert "is taken by a TCP listener" in clb.run("listener", port=450, protocol="http")["msg"] and clb.writes == []
    succeeded(clb.run("listener", port=451, protocol="http"))


def test_a_grpc_probe_needs_grpc_codes(start_cloud):
    alb = start_cloud("ucloud_alb")
    alb.seed(listener=UCLOUD_PROBES[1])
    assert "has 2xx, which no GRPC probe can get" in alb.run("listener", port=443, health_type="GRPC")["msg"]
    succeeded(alb.run("listener", port=443, health_type="GRPC", health_codes=[12, 0]))
    assert alb.listener()["health_codes"] == ["0", "12"]
