# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A sandbox that starts from a site's files."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._sandbox.seed import read_sandbox_src
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


def test_applying_the_site_that_seeded_the_sandbox_is_quiet(cloud, tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    save(site / "pools.yml", {"pools": {"blue": [cloud.host(1), cloud.host(2, port="81")], "green": [cloud.host(3)]}})
    homes = [("shop", 443), ("shop", "web"), ("shop", 8443), ("shop", "admin"), ("lb-abcd1234", "lbl-abcd1234")]
    for number, (balancer, listener) in enumerate(homes):
        domain = f"team{number}.example.com"
        rules = [
            cloud.checked(domain, "/", split={"blue": 90, "green": 10}),
            cloud.rule(domain, "/api", pool="given", **cloud.tuned(number)),
            cloud.rule(domain, "/old", state="absent"),
        ]
        defaults = {"http2": "yes"} if cloud.provider == "clb" else {}
        header = {"provider": cloud.provider, "load_balancer": balancer, "listener": listener}
        save(site / f"{number}.yml", header | {"owns": [domain], "defaults": defaults, "rules": rules})
    pools = {"given": [cloud.host(4)]}

    cloud.sandbox.reset(read_sandbox_src(str(site), "bmlb", pools))

    balancers = cloud.sandbox.state()["load_balancers"]
    assert [[one["port"] for one in balancer["listeners"]] for balancer in balancers] == [[443, 8443, 8001], [443]]
    for balancer, listener in homes:
        cloud.quiet(src=site, load_balancer=balancer, listener=listener, pools=pools, purge=True)


@pytest.mark.parametrize(
    ("api", "settings"),
    [("bmlb3", {"http2": True}), ("clb", {}), ("clb", {"sni": True}), ("ucloud_alb", {"http2": True})],
)
def test_declared_listeners_start_with_their_settings_certificates_and_redirects(start_cloud, tmp_path, api, settings):
    cloud, site, issued = start_cloud(api), tmp_path / "site", issue("a.com")
    site.mkdir()
    issued.save(site)
    mutual = {} if api == "ucloud_alb" else {"client_ca": {"cert": authority().leaf}}
    to_https = {"redirect_port": 8443} if api == "ucloud_alb" else {}
    exported = ["first"] if api == "bmlb3" else ["first", "second"]
    listeners = {
        8443: {
            "name": "tls",
            "certificates": [{"cert_file": "site.crt", "key_file": "site.key"}],
            **settings,
            **mutual,
        },
        9443: {"certificates": [issued.entry]},
        7443: {"certificates": [{"id": one} for one in exported], **settings},
        443: {"protocol": "http", **to_https},
    }
    for port, listener in listeners.items():
        redirects = {"redirect": {"listener": 8443, "code": 307}} if (api, port) == ("clb", 443) else {}
        rules = [cloud.rule("a.com", "/", None if redirects else [1], **redirects)]
        save(site / f"{port}.yml", {"listener": {"port": port, **listener}, "rules": rules})
    save(site / "gone.yml", {"listener": {"port": 81, "state": "absent"}})

    cloud.sandbox.reset(read_sandbox_src(str(site), cloud.provider, {}))

    state = cloud.sandbox.state()
    protocols = {one["port"]: one["protocol"] for one in state["load_balancers"][0]["listeners"]}
    assert protocols == {8443: "https", 9443: "https", 7443: "https", 443: "http"}
    assert [one["cert"] for one in state["certificates"]].count(issued.chain) == 1
    for port in listeners:
        cloud.quiet(src=site, listener=port, purge=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/unit/stored/*/*.export.yml")), ids=lambda path: path.name)
def test_a_file_without_a_header_seeds_shop(start_cloud, path):
    provider = path.name.split(".")[0]
    cloud = start_cloud("bmlb3" if provider == "bmlb" else provider)
    cloud.sandbox.reset(read_sandbox_src([str(path)], provider, {}))
    cloud.quiet(src=path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ([{"domain": "a.example.com", "url": "/", "pool": "web"}], r"a.yml line 1.*there is no pool 'web'"),
        ({"provider": "cbl", "rules": []}, "Did you mean 'clb'"),
        ({"pools": {}}, "no file with rules"),
    ],
)
def test_a_mistake_is_refused(tmp_path, content, cause):
    with pytest.raises(RefusalError, match=cause):
        read_sandbox_src(str(save(tmp_path / "a.yml", content)), "bmlb", {})


def test_the_role_starts_from_a_folder(tmp_path):
    (tmp_path / "site").mkdir()
    rule = {
        "domain": "a.example.com",
        "url": "^/",
        "pool": "web",
        "insert_headers": [{"name": "A", "value": "{{ a }}"}],
    }
    save(tmp_path / "site/a.yml", {"provider": "ucloud_alb", "load_balancer": "blog", "listener": 80, "rules": [rule]})
    pools = {"web": [{"ip": "10.0.0.1", "port": 80}]}
    role = {"ansible.builtin.include_role": {"name": "l7lb.cloud.sandbox"}}
    keys = {"public_key": "sandbox-id", "private_key": "sandbox-secret", "region": "cn-bj2"}
    apply = {"endpoint": "{{ sandbox_url }}", "src": str(tmp_path / "site"), "pools": pools, **keys}
    steps = [
        role | {"vars": {"sandbox_src": "site/", "sandbox_pools": pools, "sandbox_lifetime": 120}},
        {"l7lb.cloud.ucloud_alb_forward_rule": apply},
    ]
    tasks = [{"block": steps, "always": [role | {"vars": {"sandbox_state": "stopped"}}]}]
    playbook = save(tmp_path / "play.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    code, output = run_ansible("ansible-playbook", playbook, cwd=tmp_path)
    # Only starting and stopping change anything.
    assert code == 0 and "changed=2" in output, output


def test_the_role_shows_no_key_and_still_says_what_is_wrong(tmp_path):
    issued = issue("a.com")
    save(tmp_path / "good.yml", {"listener": {"port": 443, "certificates": [issued.entry]}})
    save(
        tmp_path / "bad.yml", {"listener": {"port": 443, "certificates": [issue("b.com").entry | {"key": issued.key}]}}
    )
    mismatch = {"load_balancers": [], "certificates": [{"cert": issue("b.com").chain, "key": issued.key}]}
    role = {"ansible.builtin.include_role": {"name": "l7lb.cloud.sandbox"}}
    failing = [{"sandbox_src": "bad.yml"}, {"sandbox_seed": "{{ mismatch }}"}]
    tasks = [
        role | {"vars": {"sandbox_src": "good.yml", "sandbox_lifetime": 120}},
        role | {"vars": {"sandbox_state": "stopped"}},
        *({"block": [role | {"vars": given}], "rescue": [{"ansible.builtin.debug": {}}]} for given in failing),
    ]
    save(tmp_path / "vars.json", {"mismatch": mismatch})
    play = {"hosts": "localhost", "gather_facts": False, "vars_files": ["vars.json"], "tasks": tasks}
    code, output = run_ansible("ansible-playbook", "-vvvvvv", save(tmp_path / "play.yml", [play]), cwd=tmp_path)
    assert code == 0 and "rescued=2" in output, output
    assert "does not fit the certificate for b.com" in output and "certificates[0]: the private key does not" in output
    assert not issued.shows_key_in(output)
