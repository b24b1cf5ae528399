# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Exports to a file and to a folder, fed back through the modules."""

from __future__ import annotations

import copy
import json
import tempfile
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.plugins.module_utils._model.certificates import Certificate
from ansible_collections.l7lb.cloud.plugins.module_utils._model.listeners import Balancer, ListenerRef
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.export import ListenerExport
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.file_content import yaml_text
from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.exports import export_file, export_folder
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, name_of, route

HOME = {"provider": "clb", "load_balancer": "shop", "listener": 443}


def hosts(*numbers, weight=10):
    return [{"ip": f"10.0.0.{number}", "port": 80, "weight": weight} for number in numbers]


def rule(name, backends, **more):
    return dict(zip(("domain", "url"), name.split(), strict=True)) | {"backends": backends, **more}


def put(folder, **files):
    for name, content in files.items():
        (folder / f"{name}.yml").write_text(yaml.safe_dump(content))


def write(texts):
    for path, text in texts.items():
        Path(path).write_text(text)
    return {Path(path).stem: yaml.safe_load(text) for path, text in texts.items()}


def ref_of(listener_id, name, port):
    return ListenerRef(Balancer("lb-1", "shop"), listener_id, name, port, "https" if port == 443 else "http")


def exported(folder, config, plain=()):
    listeners = [
        ListenerExport(ref_of("lbl-1", "web", 443), config),
        ListenerExport(ref_of("lbl-2", "plain", 80), list(plain)),
    ]
    files = write(export_folder("clb", "shop", listeners, str(folder)))
    assert [problem for problem in lint(str(folder)) if problem["level"] == "error"] == []
    return files


@pytest.mark.slow
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_an_export_over_any_earlier_one_reads_back_quietly(start_cloud, tmp_path, api):
    cloud = start_cloud(api)
    lists = st.sampled_from([[1], [1, 2], [2, 3]]).map(lambda numbers: [cloud.host(n) for n in numbers])
    backends = {"backends": lists | strategies.backends(cloud)}
    rule_sets = strategies.rule_sets(cloud, backends) | strategies.rule_sets(cloud, backends, settings=False)
    home = HOME | {"provider": cloud.provider}

    def live_listeners():
        listeners = cloud.run("forward_rule_info")["listeners"]
        return {one["port"]: one | {"config": cloud.info(listener=one["port"])["config"]} for one in listeners}

    def export(listeners, folder):
        return export_folder(
            cloud.provider,
            "shop",
            [
                ListenerExport(ref_of(one["listener_id"], one["name"], port), copy.deepcopy(one["config"]))
                for port, one in listeners.items()
            ],
            str(folder),
        )

    @settings(max_examples=settings().max_examples // 4)
    @given(st.lists(st.tuples(rule_sets, rule_sets), min_size=2, max_size=2))
    def holds(states):
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        put(folder, team=home | {"owns": ["b.org", {"domain": "a.com", "under": "/a"}], "rules": []})
        put(folder, plain=home | {"listener": "plain", "rules": []})
        single = tmp_path / "single.yml"
        for rules, others in states:
            cloud.seed(rules, others=others)
            listeners = live_listeners()
            texts = export(listeners, folder)
            write(texts)
            assert export(listeners, folder) == texts
            for port in (443, 80):
                assert cloud.quiet(src=str(folder), listener=port, min_serving=0)["unmanaged"] == []
            single.write_text(export_file(listeners[443]["config"], cloud.provider, str(single)))
            assert cloud.quiet(src=str(single), min_serving=0)["unmanaged"] == []

    holds()


@pytest.mark.slow
@pytest.mark.parametrize("provider", ["clb", "ucloud_alb"])
def test_domains_never_change_which_rule_wins(tmp_path, provider):
    mark = "~" if provider == "clb" else ""
    domains = ["a.com", "b.com", "c.com", "*.a.com", "x.a.com"]
    names = st.sampled_from([f"{domain} {mark}{url}" for domain in domains for url in ("^/a", "^/a/b", "png$")])
    requests = [f"http://{host.replace('*', 'y')}{path}" for host in domains for path in ("/a/b", "/a/b.png", "/a.png")]

    @given(st.lists(names, unique=True, min_size=6))
    def holds(drawn):
        config = [rule(name, hosts(1)) for name in drawn]
        content = yaml.safe_load(export_file(config, provider, str(tmp_path / "new.yml")))
        before, after = (list(map(name_of, route(rules, requests, provider))) for rules in (config, content))
        assert before == after

    holds()


@given(st.text() | st.text(" '\"\\#a:\n", min_size=130) | st.sampled_from(["no", "1e3", "0x1", "~", "1:30", "<<", "="]))
def test_any_text_reads_back_from_short_lines(value):
    content = {"rules": [{"url": value, "list": [value], "backends": [{"ip": value, "port": 1}]}]}
    text = yaml_text(content)
    assert yaml.safe_load(text) == content
    assert all(len(line) <= 160 and line == line.rstrip() for line in text.split("\n"))


def test_a_new_file_has_pools_domains_and_defaults(tmp_path):
    config = [rule(f"{site}.com /", hosts(1), session_expire=60) for site in ("shop", "www.shop")]
    config += [rule(f"shop.com /api/{n}", hosts(2), session_expire=60) for n in (1, 2)]
    assert export_file(config, "clb", str(tmp_path / "new.yml")) == (
        "---\nversion: 2\n\n"
        "pools:\n  api:\n    - {ip: 10.0.0.2, port: 80, weight: 10}\n\n"
        "defaults:\n  session_expire: 60\n\n"
        "rules:\n"
        "  - domains: [shop.com, www.shop.com]\n    url: /\n    backends:\n      - {ip: 10.0.0.1, port: 80, weight: 10}\n"
        "  - domain: shop.com\n    url: /api/1\n    pool: api\n"
        "  - domain: shop.com\n    url: /api/2\n    pool: api\n"
    )
    assert yaml.safe_load(export_file(config[:1], "clb", str(tmp_path / "new.yml"))) == {
        "version": 1,
        "rules": config[:1],
    }


def test_a_file_keeps_what_the_service_cannot_know(tmp_path):
    kept = HOME | {"owns": ["a.com"], "ignore": [{"domain": "a.com", "url": "/tmp"}], "x-team": "Shop"}
    kept["expect"] = [{"request": "http://a.com/", "domain": "a.com", "url": "/"}]
    rules = [
        {"domain": "a.com", "url": "~png$", "pool": "front"},
        {"domain": "a.com", "url": "~^/img", "split": {"blue": 75, "green": 25, "front": 0}},
        {"domain": "a.com", "url": "/old", "state": "absent"},
    ]
    pools = {"front": hosts(1, 2), "blue": hosts(5), "green": hosts(6)}
    path = tmp_path / "shop.yml"
    path.write_text("# Ask the shop team.\n" + yaml.safe_dump(kept | {"pools": pools, "rules": rules}))
    config = [rule("a.com /tmp", []), rule("a.com ~^/img", hosts(5, weight=60) + hosts(6, weight=20))]
    config += [rule("a.com ~png$", hosts(1, 3)), rule("b.com /", [])]
    text = export_file(config, "clb", str(path))
    assert yaml.safe_load(text) == kept | {"pools": pools | {"front": hosts(1, 3)}, "rules": rules}
    assert text.startswith("# Ask the shop team.\n")
    path.write_text(text + "# Nothing to change.\n")
    assert export_file(config, "clb", str(path)) == path.read_text()

    config[1]["backends"] = hosts(5, 6)
    config.append(rule("a.com ~^/img/new", []))
    after = yaml.safe_load(export_file(config, "clb", str(path)))["rules"]
    assert [entry["url"] for entry in after] == ["~png$", "~^/img/new", "~^/img", "/old"]
    assert after[2]["backends"] == hosts(5, 6)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_and_line_ends_are_kept_whichever_editor_saved_the_file(tmp_path, encoding, line_end):
    path, config = tmp_path / "shop.yml", [rule("a.com /", hosts(1))]
    lines = ["# Ask Zoë.", *export_file(config, "clb", str(path)).splitlines(), "# The end.", ""]
    path.write_bytes(line_end.join(lines).encode(encoding))
    assert export_file(config, "clb", str(path)) == line_end.join(lines)

    config.append(rule("b.com /", hosts(2)))
    text = export_file(config, "clb", str(path))
    assert text.startswith(f"# Ask Zoë.{line_end}---") and text.endswith(f"# The end.{line_end}")
    assert text.count("\n") == text.count(line_end)
    assert yaml.safe_load(text)["rules"][1]["domain"] == "b.com"


def test_one_file_of_a_site_leaves_the_shared_pools_alone(tmp_path):
    rules = [{"domain": "a.com", "url": url, "pool": "web"} for url in ("/", "/x")]
    put(tmp_path, pools={"pools": {"web": hosts(1)}}, shop={"rules": rules})
    config = [rule("a.com /", hosts(1)), rule("a.com /x", hosts(2))]
    content = yaml.safe_load(export_file(config, "clb", str(tmp_path / "shop.yml")))
    assert content == {"rules": [rules[0], config[1]]}


def test_a_folder_gives_each_rule_to_its_owner_and_shares_pools(tmp_path):
    put(tmp_path, team=HOME | {"listener": "web", "owns": ["a.com"], "ignore": ["c.com"], "rules": []})
    config = [rule("a.com /", hosts(1)), rule("b.com /", hosts(2)), rule("c.com /", hosts(3))]
    files = exported(tmp_path, config, [rule("a.com /", hosts(1))])
    assert {name: (file.get("listener"), file.get("rules")) for name, file in files.items()} == {
        "team": ("web", [{"domain": "a.com", "url": "/", "pool": "a"}]),
        "shop-443": ("web", [config[1]]),
        "shop-80": (80, [{"domain": "a.com", "url": "/", "pool": "a"}]),
        "pools": (None, None),
    }
    assert files["pools"]["pools"] == {"a": hosts(1)}


def test_a_pool_that_another_balancer_uses_stays(tmp_path):
    rules = [{"domain": "a.com", "url": url, "pool": "web"} for url in ("/", "/x")]
    put(tmp_path, pools={"pools": {"web": hosts(1)}}, shop=HOME | {"rules": rules})
    put(tmp_path, other=HOME | {"load_balancer": "blog", "rules": rules})
    files = exported(tmp_path, [rule("a.com /", hosts(2)), rule("a.com /x", hosts(2))])
    assert list(files) == ["shop"] and [one["backends"] for one in files["shop"]["rules"]] == [hosts(2)] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rules: [", "not valid YAML"),
        ("hosts: all", "not a known key"),
        ("owns: [{}]\nrules: []", "domain: is required"),
    ],
)
def test_a_file_that_cannot_be_read_is_an_error(tmp_path, text, cause):
    (tmp_path / "shop.yml").write_text(f"listener: 443\n{text}")
    with pytest.raises(RefusalError, match=f"shop.yml.*{cause}"):
        export_file([], "clb", str(tmp_path / "shop.yml"))
    with pytest.raises(RefusalError, match=f"shop.yml.*{cause}"):
        exported(tmp_path, [])


def test_a_file_whose_listener_is_unclear_is_an_error(tmp_path):
    put(tmp_path, shop={"provider": "clb", "rules": []})
    with pytest.raises(RefusalError, match="which of the balancer's listeners"):
        exported(tmp_path, [])
    with pytest.raises(RefusalError, match="provider: is not bmlb"):
        export_file([], "bmlb", str(tmp_path / "shop.yml"))


def test_a_json_file_stays_json(tmp_path):
    config = [rule("a.com /", hosts(1))]
    assert json.loads(export_file(config, "clb", str(tmp_path / "new.JSON"))) == {"version": 1, "rules": config}


def test_a_rule_with_no_domain_joins_no_other(tmp_path):
    config = [{"url": "^/a", "backends": []}, rule("a.com ^/a", [])]
    content = yaml.safe_load(export_file(config, "ucloud_alb", str(tmp_path / "new.yml")))
    assert [content["defaults"] | entry for entry in content["rules"]] == config


def test_bad_arguments_are_refused(tmp_path):
    put(tmp_path, shop={"rules": []})
    with pytest.raises(RefusalError, match=r"shop\.yml is a file\. Name a listener"):
        export_folder("clb", "shop", [], str(tmp_path / "shop.yml"))
    with pytest.raises(RefusalError, match="config: must be the list that an info module returns"):
        export_file({}, "clb", str(tmp_path / "shop.yml"))
    with pytest.raises(RefusalError, match="src: must be the path to export to"):
        export_file([], "clb", " ")


def test_a_file_that_only_borrows_another_balancer_must_name_it(tmp_path):
    put(tmp_path, blog=HOME | {"load_balancer": "blog", "rules": []}, team={"rules": []})
    with pytest.raises(RefusalError, match=r"team\.yml.*only while no file in the folder says otherwise"):
        exported(tmp_path, [])


def test_a_split_whose_backends_are_gone_becomes_a_list_and_an_empty_pool_stays(tmp_path):
    pools = {"blue": hosts(1), "green": hosts(2), "spare": []}
    put(tmp_path, shop={"pools": pools, "rules": [{"domain": "a.com", "url": "/", "split": {"blue": 50, "green": 50}}]})
    config = [rule("a.com /", hosts(1, 3))]
    content = yaml.safe_load(export_file(config, "clb", str(tmp_path / "shop.yml")))
    assert content == {"pools": pools, "rules": config}


def live_listener(certificates=(), client_cas=(), **config):
    bound = [list(map(Certificate, ids)) for ids in (certificates, client_cas)]
    return ListenerExport(ref_of("lbl-1", "web", 443), [], {"port": 443, **config}, *bound)


CA_FILE = {"client_ca": {"cert_file": "ca.pem"}}


@pytest.mark.parametrize(
    ("written", "live", "expected"),
    [
        (CA_FILE, live_listener(["own"], ["ca"], client_ca={"id": "ca"}), CA_FILE),
        (CA_FILE, live_listener(sni=True), CA_FILE),
        (CA_FILE, live_listener(["own"]), {}),
        ({"certificates": [{"id": "gone"}]}, live_listener(["of-a-rule"], sni=True), {}),
    ],
    ids=["bound CA", "nothing bound yet", "CA taken off", "certificate taken off"],
)
def test_a_declared_listener_keeps_its_entries_only_while_they_hold(tmp_path, written, live, expected):
    put(tmp_path, shop={"listener": {"port": 443} | written, "rules": []})
    content = yaml.safe_load(export_file([], "clb", str(tmp_path / "shop.yml"), live))
    assert content["listener"] == {"port": 443} | expected


def test_a_file_that_declares_another_port_is_not_overwritten(tmp_path):
    put(tmp_path, shop={"listener": {"port": 8443}, "rules": []})
    with pytest.raises(RefusalError, match="listener: is not on port 443, which is being exported"):
        export_file([], "clb", str(tmp_path / "shop.yml"), live_listener())


def test_a_teams_file_goes_on_calling_a_declared_listener_by_its_name(tmp_path):
    put(tmp_path, team=HOME | {"listener": "web", "owns": ["a.com"], "rules": []})
    listener = live_listener(name="web")
    files = write(export_folder("clb", "shop", [listener], str(tmp_path)))
    assert {name: file["listener"] for name, file in files.items()} == {
        "team": "web",
        "shop-443": {"port": 443, "name": "web"},
    }


@pytest.mark.parametrize("by_default", [False, True])
def test_a_rule_stays_written_as_closed_while_it_is(cloud, tmp_path, by_default):
    path, url = tmp_path / "site.yml", cloud.rule("a.com", "/admin/")["url"]

    def export():
        [content] = write({path: export_file(cloud.info()["config"], cloud.provider, str(path))}).values()
        cloud.quiet(src=path)
        rules = [one for one in content["rules"] if one.get("url") == url]
        return [(content["defaults"] | one).get("closed", False) for one in rules]

    defaults, own = ({"closed": True}, {}) if by_default else ({}, {"closed": True})
    put(
        tmp_path,
        site={"defaults": defaults, "rules": [cloud.rule("a.com", "/admin/", **own), cloud.rule("a.com", "/", [1])]},
    )
    cloud.apply(src=path)
    assert export() == export() == [True]
    cloud.apply(**cloud.rule("a.com", "/admin/", [2]))
    assert export() == [False]


def test_a_bare_403_is_exported_as_closed(start_cloud):
    cloud = start_cloud("ucloud_alb")
    answers = {"/a": {"status": 403}, "/b": {"status": 403, "body": "No"}, "/c": {"status": 404}}
    cloud.seed([cloud.rule("a.com", path, fixed_response=answer) for path, answer in answers.items()])
    config = cloud.info()["config"]
    assert [(rule["url"], "fixed_response" in rule) for rule in config if rule.get("closed")] == [("^/a", False)]
    cloud.quiet(rules=config)
