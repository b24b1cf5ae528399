# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""An export into existing files changes only the lines that differ."""

from __future__ import annotations

import difflib
import json
import random
from pathlib import Path

import pytest
import yaml

from ansible_collections.l7lb.cloud.plugins.module_utils._config.documents import read_document
from ansible_collections.l7lb.cloud.plugins.module_utils._config.pools import PoolSource
from ansible_collections.l7lb.cloud.plugins.module_utils._config.site import Site
from ansible_collections.l7lb.cloud.plugins.module_utils._model.certificates import Certificate
from ansible_collections.l7lb.cloud.plugins.module_utils._model.listeners import Balancer, ListenerRef
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings, Place
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.export import ListenerExport
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export import export
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.variables import Variables
from ansible_collections.l7lb.cloud.tests.unit.support.exports import export_file, export_folder

EXAMPLE = Path(__file__).resolve().parents[5] / "playbooks/examples/site-clb"
SHOP = """\
# The shop.
pools:
  web:
    - { ip: 10.0.0.1, port: 80 }  # old
defaults:
  session_expire: 60
rules:
  # The front page.
  - &front
    url: "/"
    domain: a.com
    session_expire: 30  # short
    pool: web
  - <<: *front
    url: /same
  - { domains: [a.com, b.com], url: /x, pool: web }
# The end.
"""


def live(domain, url, *numbers, **more):
    backends = [{"ip": f"10.0.0.{number}", "port": 80, "weight": 10} for number in numbers]
    return {"domain": domain, "url": url, "balance_mode": "wrr", "session_expire": 60, "backends": backends} | more


def changed_lines(before, after):
    return [line[0] + line[2:] for line in difflib.ndiff(before.splitlines(), after.splitlines()) if line[0] in "+-"]


def shop(*numbers):
    front = [live("a.com", url, *numbers, session_expire=30) for url in ("/", "/same")]
    return [*front, live("a.com", "/x", *numbers), live("b.com", "/x", *numbers)]


SHARED = "  - { domains: [a.com, b.com], url: /x, pool: web }"
ALONE = SHARED.replace(", b.com", "")


@pytest.mark.parametrize(
    ("config", "lines"),
    [
        (shop(1), []),
        ([*shop(1), live("c.com", "/", 1)], ["+  - { domain: c.com, url: /, pool: web }"]),
        (shop(1, 2), ["+    - { ip: 10.0.0.2, port: 80, weight: 10 }"]),
        (shop(1)[:2], [f"-{SHARED}"]),
        (shop(1)[:3], [f"-{SHARED}", f"+{ALONE}"]),
        (
            [live("a.com", "/", 1, session_expire=45), *shop(1)[1:]],
            ["-    session_expire: 30  # short", "+    session_expire: 45  # short", "+    session_expire: 30"],
        ),
        (
            [*shop(1)[:3], live("b.com", "/x", 1, session_expire=90)],
            [f"-{SHARED}", f"+{ALONE}", "+  - { domains: [b.com], url: /x, pool: web, session_expire: 90 }"],
        ),
    ],
    ids=["nothing", "new rule", "pool", "gone", "domain gone", "below an anchor", "domains part"],
)
def test_only_the_lines_that_differ_change(tmp_path, config, lines):
    (tmp_path / "shop.yml").write_text(SHOP)
    assert changed_lines(SHOP, export_file(config, "clb", str(tmp_path / "shop.yml"))) == lines


def test_a_new_rule_leaves_the_rest_of_the_example_site_alone():
    listeners = []
    for name, port in (("http", 80), ("https", 443)):
        rules = [one | {"session_expire": 0} for one in yaml.safe_load((EXAMPLE / f"{name}.yml").read_text())["rules"]]
        rules += [live("shop.example.com", "/new", 1)] * (port == 443)
        ref = ListenerRef(Balancer("lb-1", "shop"), f"lbl-{port}", name, port, name)
        listeners.append(ListenerExport(ref, rules, {"port": port, "protocol": name, "name": name}, [Certificate("c")]))
    texts = export_folder("clb", "shop", listeners, str(EXAMPLE))
    assert [line for path, text in texts.items() for line in changed_lines(Path(path).read_text(), text)] == [
        "+  - domain: shop.example.com",
        "+    url: /new",
        "+    session_expire: 60",
        "+    backends:",
        "+      - {ip: 10.0.0.1, port: 80, weight: 10}",
    ]


def test_variables_and_an_environments_pool_stay(tmp_path):
    path, findings = tmp_path / "shop.yml", Findings()
    text = "defaults: {balance_mode: '${way}'}\nrules:\n  - {domain: 'a.${zone}', url: /, session_expire: '${time}', pool: web}\n"
    path.write_text(text)
    content, place = read_document(str(path))
    resolved = json.dumps(content).replace("${zone}", "com").replace("${time}", "30").replace("${way}", "ip_hash")
    site = Site([(json.loads(resolved), place)], findings)
    site.pools["web"] = PoolSource([{"ip": "10.0.0.1", "port": 80}], Place(("pools", "web"), "environments/test.yml"))
    config = [live("a.com", "/", 2), live("a.com", "/n", 1, balance_mode="ip_hash", health_path="/${x}")]
    after = export.export_file(config, "clb", str(path), export.Earlier(site, Variables(True, findings)))
    assert changed_lines(text, after) == [
        "+  - {domain: 'a.${zone}', url: /n, session_expire: 60, health_path: '/$${x}', pool: web}"
    ]
    pool, default, own = map(str, dict.fromkeys(findings.warnings))
    assert "pools.web" in pool and "10.0.0.1" in pool and "10.0.0.2" in pool
    assert 'line 1, defaults.balance_mode: is "ip_hash", but the live value is "wrr"' in default
    assert 'line 3, rules[0].session_expire: is "30", but the live value is 60' in own


@pytest.mark.parametrize("seed", range(3))
def test_any_edit_keeps_the_comments_and_leaves_no_drift(cloud, tmp_path, seed):
    draw, path = random.Random(seed), tmp_path / "shop.yml"
    name, values = (
        ("skip_when_empty", [True, False]) if cloud.provider == "ucloud_alb" else ("session_expire", [30, 60])
    )

    def rules():
        keys = draw.sample([(domain, url) for domain in ("a.com", "b.com") for url in ("/a", "/b", "/c")], 4)
        hosts = ([1], [1, 2], [2, 3])
        return [cloud.rule(*key, draw.choice(hosts), **{name: draw.choice(values)}) for key in keys]

    terse = [{key: value for key, value in one.items() if key != name or draw.random() < 0.5} for one in rules()]
    content = {"defaults": {name: values[0]}, "rules": terse}
    dumped = yaml.safe_dump(content, default_flow_style=[False, None, True][seed], indent=draw.choice([2, 4]))
    path.write_text(f"# First.\n{dumped}# Last.\n")
    for _round in range(4):
        cloud.seed(rules())
        config = cloud.info()["config"]
        text = export_file(config, cloud.provider, str(path))
        path.write_text(text)
        assert text.startswith("# First.\n") and text.endswith("# Last.\n")
        cloud.quiet(src=str(path), min_serving=0, purge=True)
        assert export_file(config, cloud.provider, str(path)) == text


def test_the_order_of_regexes_that_are_there_already_stays_and_is_no_drift(start_cloud, tmp_path):
    cloud, path = start_cloud("ucloud_alb"), tmp_path / "shop.yml"
    rules = [{"domain": "a.com", "url": url, "backends": [cloud.host(n)]} for n, url in ((1, "^/a"), (2, "^/a/b"))]
    cloud.seed(rules[::-1])
    path.write_text(yaml.safe_dump(rules))
    assert export_file(cloud.info()["config"], cloud.provider, str(path)) == path.read_text()
    cloud.quiet(src=str(path))
