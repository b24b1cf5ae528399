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

CONFIGURATIONS = max(6, int(os.environ.get("L7LB_EXAMPLES", "60")) // 10)
NAMES = ["a.com", "x.a.com", "*.a.com", ".b.org", "x.*", r"~^w[0-9]+\.", "c.net", "_"]
HOSTS = ["a.com", "x.a.com", "y.a.com", "b.org", "c.b.org", "x.b.org", "x.net", "w1.net", "w1.a.com", "c.net", "d.net"]
LITERALS = ["/a", "/a/", "/a/b", "/b/", "/b/c", "/img/", "/a.b", "/u"]
REGEXES = [r"\.png$", r"\.(jpg|PNG)$", "^/a/c", "/c$", r"^/u/\d+$", "^/(b|img)/x"]
SEGMENTS = ["a", "a", "b", "b", "c", "ab", "img", "u", "12", "x.png", "x.PNG", "x.jpg", "a.b", "axb", "%61", ".."]
GUARDS = ["internal;", "deny all;", "allow 192.0.2.1; deny all;", "return 403;"]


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
            texts = chance.sample(LITERALS, chance.randint(1, 3)) + ["/"] * (chance.random() < 0.9)
            self.locations(texts, chance.randint(0, 2), True)
            if number == 0:
                self.lines.append("location /12 { deny all; }")
            self.lines.append("}")

    def locations(self, texts, regexes, may_nest):
        chance = self.chance
        heads = [(chance.choice(["", "", "", "", "^~", "="]), text) for text in texts]
        heads += [(chance.choice(["~", "~", "~*"]), text) for text in chance.sample(REGEXES, regexes)]
        for modifier, text in chance.sample(heads, len(heads)):
            proxy = f"proxy_pass http://u{self.first_line + len(self.lines)};"
            # Most requests end at /, and those that reach no upstream prove little.
            body = chance.choices([proxy, f"{chance.choice(GUARDS)} {proxy}", ""], [60 if text == "/" else 17, 2, 1])[0]
            self.lines.append(f'location {modifier} "{text}" {{ {body}')
            if may_nest and modifier != "=" and chance.random() < 0.2:
                inner = [] if "~" in modifier[:1] else [text.rstrip("/") + "/" + chance.choice("bc")]
                self.locations(inner, chance.randint(0, 1), False)
            self.lines.append("}")

    def text(self, listen, backend):
        numbers = [self.first_line + index for index, line in enumerate(self.lines) if "proxy_pass" in line]
        upstreams = [f"upstream u{number} {{ server {backend(number)}; }}" for number in numbers]
        return "\n".join(self.lines + upstreams).replace("LISTEN", listen)


@contextmanager
def running(configurations):
    """Gives each one's socket. Every upstream is one more server of the same nginx."""
    assert shutil.which("nginx"), "nginx is not on PATH; 'make units' fetches it"
    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # short, as a socket's path must be
        folder = Path(name)
        sockets = [folder / f"{number}.sock" for number in range(len(configurations))]
        lines = [f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off;"]
        lines += [f"{kind}_temp_path {folder}/temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")]
        lines += [f"root {folder}/none; server {{ listen unix:{folder}/up; return 200 $host; }}"]
        for one, address in zip(configurations, sockets, strict=True):
            lines.append(one.text(f"unix:{address}", lambda _number: f"unix:{folder}/up"))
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
    """The number of the upstream that served the request, or else the status as text."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(address))
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode())
        response = http.client.HTTPResponse(connection)
        response.begin()
        return int(response.read()[1:]) if response.status == 200 else str(response.status)


@pytest.mark.slow
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_wherever_the_verdict_is_same_a_request_reaches_the_same_upstream(start_cloud, tmp_path, api):
    cloud, chance = with_traffic(start_cloud(api)), random.Random(api)
    configurations = [Configuration(chance, 1000 * number + 1) for number in range(CONFIGURATIONS)]
    verdicts, seen = Counter(), Counter()
    with running(configurations) as sockets:
        for configuration, address in zip(configurations, sockets, strict=True):
            text = configuration.text("80", lambda number: f"10.0.0.1:{number}")
            (tmp_path / "site.conf").write_text(text)
            imported = from_nginx(str(tmp_path / "site.conf"), cloud.provider)
            [content] = imported["listeners"]
            # In these configurations a regex may get past a guard, in nginx as well.
            assert [one for one in lint(content, allow=["exposed"]) if one["level"] == "error"] == [], text
            with one_reload():
                cloud.seed()
                succeeded(cloud.run("listener", **content["listener"]))
                cloud.apply(listener=80, rules=content["rules"], pools=content.get("pools"), allow=["exposed"])

            findings = [one for one in imported["findings"] if "kind" not in one]
            verdicts.update(one["verdict"] for one in findings)
            by_upstream = {configuration.first_line + one["line"] - 1: one for one in findings}
            by_rule = {(rule["domain"], rule["url"]): one for one in findings for rule in one["becomes"]}
            requests = [(chance.choice(HOSTS), path_by(chance)) for _n in range(100)]
            answers = route(content, [f"http://{host}{path}" for host, path in requests])
            url = url_of(cloud, 80)
            for (host, path), answer in zip(requests, answers, strict=True):
                before = ask(address, host, path)
                status, backend, _body = fetch(url, host, path)
                after = int(backend.split(":")[1]) if backend else str(status)
                ends = [by_upstream.get(before), by_upstream.get(after)]
                if status != 301:
                    ends.append(by_rule.get((answer["domain"], answer["url"])))
                if before != "400" and any(one and one["verdict"] == "same" for one in ends):
                    assert before == after, (host, path, ends, text)
                    seen["same"] += isinstance(before, int)
                if before == "403":
                    assert not backend, (host, path, ends, text)
                    seen["kept out"] += 1
                seen["all"] += 1
    print(api, dict(verdicts), dict(seen))
    assert verdicts["same"] >= 0.45 * verdicts.total() and verdicts["changed"] and verdicts["impossible"]
    assert seen["same"] >= 0.25 * seen["all"] and seen["kept out"]


def path_by(chance):
    segments = [chance.choice(SEGMENTS) for _n in range(chance.randint(0, 2))]
    return "/" + "/".join(segments) + chance.choice(["", "", "", "/", "/c", "/x.png"])
