# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Generated rules and requests, through real nginx and through the route and compare filters."""

from __future__ import annotations

import http.client
import random
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.filters import compare, route
from ansible_collections.l7lb.cloud.tests.unit.support.oracles import change_of_rules, pair_of

DOMAINS = [
    *("a.com", "x.a.com", "b.org", "10.0.0.1", "*.a.com", "*.x.a.com", "*.com", "x.a.*", "x.*", ".b.org", "_"),
    *(r"~^w\d+\.", "~a", r"~^API\.", "~^[^A-Z]+$", r"~^(?<n>y)\."),
]
LITERALS = [
    "/",
    "/a",
    "/a/",
    "/a/b",
    "/a/b/c",
    "/ab",
    "/A",
    "/img/",
    "/u",
    "/a.b",
    "/a&b=1",
    "/a?b=1",
    "/a%20b",
    "/a//b",
    "a",
]
REGEXES = [
    *(r"\.png$", r"\.(jpg|PNG)$", "^/a", "/b", r"^/u/\d+$", r"^/u/[^/]+/?$", "^/(a|img)/.*c$", "^/a/?b", r"^/\w+$"),
    *("^/..$", "(?i)^/IMG", "^/(?!a)", r"^/u/[[:digit:]]+$", r"^/a/b\z", r"^/img/(?<n>x)", r"\?b", "^/a|/c$", r"\bc\b"),
]
HOSTS = [
    *(
        "a.com",
        "A.COM",
        "a.com.",
        "a.com:8080",
        "x.a.com",
        "y.x.a.com",
        "xa.com",
        "x.a",
        "x.a.b.org",
        "b.org",
        "c.b.org",
    ),
    *("w12.net", "api.net", "y.net", "other.net", "10.0.0.1", "a..com"),
]
SEGMENTS = ["a", "a", "b", "c", "A", "ab", "img", "IMG", "u", "12", "x.png", "x.PNG", "x.jpg", "a.b", "a&b=1", "%C3%A9"]
ODDITIES = [
    "",
    ".",
    "..",
    "%2e%2e",
    "%61",
    "%2F",
    "%2562",
    "a%20b",
    "a%2520b",
    "a%3Fb=1",
    "%zz",
    "%00",
    "a+b",
    "a;b",
    "%0A",
]


def rule_set(chance):
    rules = []
    for domain in chance.sample(DOMAINS, chance.randint(2, 6)):
        # nginx refuses a plain and a ^~ prefix of the same text, so each text has one modifier.
        urls = [chance.choice(["", "", "", "^~", "="]) + text for text in chance.sample(LITERALS, chance.randint(1, 6))]
        urls += [chance.choice(["~", "~*"]) + text for text in chance.sample(REGEXES, chance.randint(0, 3))]
        urls += ["/"] if "/" not in urls and "^~/" not in urls and chance.random() < 0.6 else []
        rules += [{"domain": domain, "url": url} for url in chance.sample(urls, len(urls))]
    return rules


def request(chance):
    segments = [chance.choice(ODDITIES if chance.random() < 0.1 else SEGMENTS) for _n in range(chance.randint(0, 3))]
    return chance.choice(HOSTS), "/" + "/".join(segments) + chance.choice(["", "", "", "", "/", "?b=1", "#f"])


def servers(rules, address):
    domains = dict.fromkeys(rule["domain"] for rule in rules)
    default = next((rule["domain"] for rule in rules if rule.get("default_domain")), "_")
    if default not in domains:
        yield f"server {{ listen unix:{address} default_server; server_name nobody.invalid; return 404; }}"
    for domain in domains:
        yield f"server {{ listen unix:{address} {'default_server' * (domain == default)}; server_name {domain};"
        for number, rule in enumerate(rules):
            if rule["domain"] == domain:
                # 'return' answers first; proxy_pass is there for the redirect that it brings to a trailing slash.
                modifier, text = re.match(r"(=|\^~|~\*?|)(.*)", rule["url"]).groups()
                yield f"location {modifier} '{text}' {{ return 200 {number}; proxy_pass http://unix:{address}.none; }}"
        yield "}"


@pytest.fixture
def nginx():
    """Starts nginx with one socket for each rule set, and returns their paths."""
    assert shutil.which("nginx"), "nginx is not on PATH; 'make units' fetches it"
    folder = Path(tempfile.mkdtemp(dir="/tmp"))  # short, as a socket's path must be
    running = []

    def start(rule_sets):
        addresses = [folder / f"{number}.sock" for number in range(len(rule_sets))]
        paths = [f"{kind}_temp_path {folder}/temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")]
        blocks = [line for rules, address in zip(rule_sets, addresses, strict=True) for line in servers(rules, address)]
        head = (
            f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; root {folder}/none;"
        )
        (folder / "nginx.conf").write_text("\n".join([head, *paths, *blocks, "}"]))
        running.append(subprocess.Popen(["nginx", "-p", folder, "-e", folder / "log", "-c", folder / "nginx.conf"]))
        while not (folder / "pid").exists():
            assert running[0].poll() is None, (folder / "log").read_text()
            time.sleep(0.02)
        return addresses

    yield start
    for process in running:
        process.terminate()
        process.wait()
    shutil.rmtree(folder)


def ask(address, host, path):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(address))
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode())
        response = http.client.HTTPResponse(connection)
        response.begin()
        return response.status, response.read()


def test_every_certain_answer_is_that_of_nginx_and_most_are_certain(nginx):
    chance = random.Random(7)
    rule_sets = [rule_set(chance) for _n in range(100)]
    certain, served = [], 0
    for rules, address in zip(rule_sets, nginx(rule_sets), strict=True):
        requests = [request(chance) for _n in range(100)]
        answers = route(rules, [f"http://{host}{path}" for host, path in requests])
        for (host, path), answer in zip(requests, answers, strict=True):
            status, body = ask(address, host, path)
            truth = rules[int(body)] if status == 200 else {"domain": None, "url": None}
            if answer["certain"]:
                assert status != 301 and truth.items() <= answer.items(), (host, path, status, truth, answer, rules)
                served += status == 200
            elif status != 301:
                assert truth in answer["candidates"], (host, path, truth, answer, rules)
            certain.append(answer["certain"])
    assert len(certain) >= 5000 and sum(certain) >= 0.8 * len(certain)
    assert served >= 0.2 * len(certain), "404s alone would prove little"
    print(f"{len(certain)} requests, {sum(certain) / len(certain):.1%} certain, {served} of those served")


def as_nginx_has_them(provider, rules):
    """UCloud's rules in nginx's words: every url is a regex, and the default rule takes the other hosts."""
    if provider != "ucloud_alb":
        return rules
    return [
        *({"domain": "~" * (r["match_mode"] == "regex") + r["domain"], "url": "~" + r["url"]} for r in rules),
        {"domain": "_", "url": "/"},
    ]


@pytest.mark.parametrize("provider", ["bmlb", "clb", "ucloud_alb"])
def test_nginx_moves_each_listed_request_as_listed(nginx, provider):
    chance = random.Random(16)
    changes = [change_of_rules(chance, provider, domains) for domains in (1, 3) for _n in range(25)]
    addresses = iter(nginx([as_nginx_has_them(provider, rules) for change in changes for rules in change]))
    confirmed = 0
    for change in changes:
        sides = [([*((r["domain"], r["url"]) for r in rules), ("_", "")], next(addresses)) for rules in change]
        for move in compare(*change, provider)["moves"]:
            if move["certain"]:
                url = urlsplit(move["request"])
                answers = [(keys, *ask(address, url.netloc, url.path)) for keys, address in sides]
                assert {status for _keys, status, _body in answers} <= {200, 404}, (move, change)
                truth = tuple(keys[int(body)] if status == 200 else None for keys, status, body in answers)
                assert truth == pair_of(move), (move, change)
                confirmed += 1
    assert confirmed >= 50
    print(f"{confirmed} moves confirmed")
