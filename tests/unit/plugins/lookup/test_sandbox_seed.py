# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A sandbox that starts from a site's files."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._sandbox_seed import sandbox_seed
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

    cloud.sandbox.reset(sandbox_seed(str(site), "bmlb", pools))

    balancers = cloud.sandbox.state()["load_balancers"]
    assert [[one["port"] for one in balancer["listeners"]] for balancer in balancers] == [[443, 8443, 8001], [443]]
    for balancer, listener in homes:
        cloud.quiet(src=site, load_balancer=balancer, listener=listener, pools=pools, purge=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/unit/stored/*/*.export.yml")), ids=lambda path: path.name)
def test_a_file_without_a_header_seeds_shop(start_cloud, path):
    provider = path.name.split(".")[0]
    cloud = start_cloud("bmlb3" if provider == "bmlb" else provider)
    cloud.sandbox.reset(sandbox_seed([str(path)], provider, {}))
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
        sandbox_seed(str(save(tmp_path / "a.yml", content)), "bmlb", {})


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
