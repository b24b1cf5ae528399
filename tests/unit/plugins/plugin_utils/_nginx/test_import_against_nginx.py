# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Generated configurations in real nginx, against their imported rules in the sandbox. All of it is on 127.0.0.1."""

from __future__ import annotations

import http.client
import os
import random
import shutil
import socket
import subprocess
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
from l7lb_sandbox.traffic.data_plane import DataPlane

from ansible_collections.l7lb.cloud.plugins.filter.from_nginx import FilterModule
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, route
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import eventually, fetch, url_of, with_traffic

from_nginx = FilterModule().filters()["from_nginx"]

CONFIGURATIONS = 40 if os.environ.get("L7LB_FULL_SWEEP") else max(4, int(os.environ.get("L7LB_EXAMPLES", "60")) // 15)
NAMES = ["a.com", "x.a.com", "*.a.com", ".b.org", "x.*", r"~^w[0-9]+\.", "c.net", "_"]
HOSTS = ["a.com", "x.a.com", "y.a.com", "b.org", "c.b.org", "x.b.org", "x.net", "w1.net", "w1.a.com", "c.net", "d.net"]
LITERALS = ["/a", "/a/", "/a/b", "/b/", "/b/c", "/img/", "/a.b", "/u"]
REGEXES = [r"\.png$", r"\.(jpg|PNG)$", "^/a/c", "/c$", r"^/u/\d+$", "^/(b|img)/x"]
SEGMENTS = ["a", "a", "b", "b", "c", "ab", "img", "u", "12", "x.png", "x.PNG", "x.jpg", "a.b", "axb", "%61", ".."]
# TRUSTED is an address: one that no client has, or this test's own, as a balancer's would be behind it.
GUARDS = [
    *("internal;", "deny all;", "allow TRUSTED; deny all;", "return 403;", "auth_basic a; auth_basic_user_file b;"),
    *('if ($remote_addr != "TRUSTED") { return 302 /; }', "limit_except POST { deny all; }"),
    *(
        "rewrite ^/a/(.*) /b/$1 last;",
        "rewrite /c$ /u permanent;",
        "try_files $uri /a/b;",
        "try_files $uri $uri/ @app;",
    ),
]
CONDITIONS = [
    *(
        'if ($uri ~ "^/a/b") { return 403; }',
        r"if ($uri ~* \.png$) { return 302 /; }",
        "if ($uri = /u) { return 410; }",
    ),
    *("if ($host = y.a.com) { return 403; }", "if ($host !~ ^[ax]) { return 301 /; }", "rewrite ^/u/(.*) /a/$1 last;"),
    *("if ($scheme = https) { return 403; }", "if ($uri !~ ^/[ab]) { return 404; }", "if ($http_x) { set $a 1; }"),
]
FILES = ["img/x.png", "a/x.png", "b/c/index.html", "x.png"]
FALLBACK = "10.0.0.9"


class Configuration:
    """Each location has an upstream of its own, whose stand-in answers with the location's line."""

    def __init__(self, chance, first_line):
        self.chance, self.first_line, self.lines = chance, first_line, []
        names = chance.sample(NAMES, 4)
        count = chance.randint(1, 3)
        default = chance.randrange(count + 1)
        for number in range(count):
            self.lines.append(f"server {{ listen LISTEN {'default_server' if number == default else ''};")
            if chance.random() < 0.9:
                self.lines.append(f"server_name {' '.join(names.pop() for _n in range(1 + (number == 1)))};")
            if chance.random() < 0.4:
                self.lines.append(chance.choice(CONDITIONS))
            self.lines.append(f"location @app {{ proxy_pass http://u{self.first_line + len(self.lines)}; }}")
            texts = chance.sample(LITERALS, chance.randint(1, 3)) + ["/"] * (chance.random() < 0.9)
            self.locations(texts, chance.randint(0, 2), True)
            if number == 0:
                self.lines.append(
                    f"location /12 {{ allow TRUSTED; deny all; proxy_pass http://u{self.first_line + len(self.lines)}; }}"
                )
            self.lines.append("}")

    def locations(self, texts, regexes, may_nest):
        chance = self.chance
        heads = [(chance.choice(["", "", "", "", "^~", "="]), text) for text in texts]
        heads += [(chance.choice(["~", "~", "~*"]), text) for text in chance.sample(REGEXES, regexes)]
        for modifier, text in chance.sample(heads, len(heads)):
            proxy = f"proxy_pass http://u{self.first_line + len(self.lines)};"
            # Most requests end at /, and those that reach no upstream prove little.
            bodies = [proxy, f"{chance.choice(GUARDS)} {proxy}", f"{chance.choice(CONDITIONS)} {proxy}", ""]
            body = chance.choices(bodies, [40 if text == "/" else 11, 4, 2, 2])[0]
            self.lines.append(f'location {modifier} "{text}" {{ {body}')
            if may_nest and modifier != "=" and chance.random() < 0.2:
                inner = [] if "~" in modifier[:1] else [text.rstrip("/") + "/" + chance.choice("bc")]
                self.locations(inner, chance.randint(0, 1), False)
            self.lines.append("}")

    def text(self, listen, backend, trusted="192.0.2.1"):
        numbers = [self.first_line + index for index, line in enumerate(self.lines) if "proxy_pass" in line]
        upstreams = [f"upstream u{number} {{ server {backend(number)}; }}" for number in numbers]
        return "\n".join(self.lines + upstreams).replace("LISTEN", listen).replace("TRUSTED", trusted)


@contextmanager
def running(configurations, trusted):
    """Gives each one's socket. Every upstream is one more server of the same nginx."""
    assert shutil.which("nginx"), "nginx is not on PATH; 'make units' fetches it"
    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # short, as a socket's path must be
        folder = Path(name)
        sockets = [folder / f"{number}.sock" for number in range(len(configurations))]
        lines = [f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off;"]
        lines += [f"{kind}_temp_path {folder}/temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")]
        lines += [f"root {folder}/files; server {{ listen unix:{folder}/up; return 200 $host; }}"]
        for file in (folder / "files" / name for name in FILES):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text("u0")
        for one, address in zip(configurations, sockets, strict=True):
            lines.append(one.text(f"unix:{address}", lambda _number: f"unix:{folder}/up", trusted))
        (folder / "nginx.conf").write_text("\n".join([*lines, "}"]))
        process = subprocess.Popen(["nginx", "-p", folder, "-e", folder / "log", "-c", folder / "nginx.conf"])
        try:
            eventually(lambda: (folder / "pid").exists() or process.poll() is not None)
            assert process.poll() is None, (folder / "log").read_text()
            yield sockets
        finally:
            process.terminate()
            process.wait()


@contextmanager
def one_reload():
    """The sandbox starts an nginx for each write, and only the last state matters here."""
    with mock.patch.object(DataPlane, "serve", autospec=True) as serve:
        yield
    DataPlane.serve(*serve.call_args.args)


def ask(address, host, path):
    """The number of the upstream that served the request, 0 for a file, or else the status as text."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(address))
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode())
        response = http.client.HTTPResponse(connection)
        response.begin()
        return int(response.read()[1:]) if response.status == 200 else str(response.status)


@pytest.mark.slow
@pytest.mark.parametrize("fallback", [None, FALLBACK])
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_the_rules_serve_what_nginx_serves_and_let_in_nothing_else(start_cloud, tmp_path, api, fallback):
    cloud, chance = with_traffic(start_cloud(api)), random.Random(f"{api} {fallback}")
    configurations = [Configuration(chance, 1000 * number + 1) for number in range(CONFIGURATIONS)]
    seen = Counter()
    with running(configurations, "192.0.2.1") as sockets, running(configurations, "unix:") as trusting:
        for configuration, address, as_trusted in zip(configurations, sockets, trusting, strict=True):
            text = configuration.text("80", lambda number: f"10.0.0.1:{number}")
            (tmp_path / "site.conf").write_text(text)
            imported = from_nginx(str(tmp_path / "site.conf"), cloud.provider, fallback=fallback)
            [content] = imported["listeners"]
            if "Over a quota" in imported["findings"][0]["reason"]:
                continue
            assert [one for one in lint(content) if one["level"] == "error"] == [], text
            with one_reload():
                cloud.seed()
                succeeded(cloud.run("listener", **content["listener"]))
                cloud.apply(listener=80, rules=content["rules"], pools=content.get("pools"))

            findings = [one for one in imported["findings"] if "kind" not in one]
            by_rule = {(rule["domain"], rule["url"]): one for one in findings for rule in one["becomes"]}
            requests = [(chance.choice(HOSTS), path_by(chance)) for _n in range(80)]
            answers = route(content, [f"http://{host}{path}" for host, path in requests])
            url = url_of(cloud, 80)
            for (host, path), answer in zip(requests, answers, strict=True):
                before = ask(address, host, path)
                status, backend, _body = fetch(url, host, path)
                is_fallback = bool(backend) and backend.startswith(FALLBACK)
                after = int(backend.split(":")[1]) if backend else str(status)
                finding = by_rule.get((answer["domain"], answer["url"]), {})
                case = f"{host}{path}: {before}, then {backend or status}, by {finding}\n{text}"
                if before != ask(as_trusted, host, path):
                    assert not backend, case
                    seen["by address"] += 1
                elif isinstance(before, str):
                    assert is_fallback or not backend, case
                    seen["kept out"] += 1
                elif fallback:
                    assert is_fallback or before == after or "client's own address" in finding["reason"], case
                    seen["served"] += before == after
                elif finding.get("verdict") == "same" and status != 301:
                    assert before == after, case
                    seen["served"] += 1
                seen["all"] += 1
    print(api, fallback, dict(seen))
    assert seen["served"] >= 0.1 * seen["all"] and seen["kept out"] and seen["by address"]


def path_by(chance):
    segments = [chance.choice(SEGMENTS) for _n in range(chance.randint(0, 2))]
    return "/" + "/".join(segments) + chance.choice(["", "", "", "/", "/c", "/x.png"])
