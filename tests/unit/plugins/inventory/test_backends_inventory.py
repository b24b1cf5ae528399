# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The inventory plugin against the sandbox: in this process, and under a real rolling deploy."""

from __future__ import annotations

import json

import pytest
import yaml
from ansible.parsing.dataloader import DataLoader
from ansible.plugins.inventory import auto

from ansible_collections.l7lb.cloud.plugins.inventory.backends import EXAMPLES, InventoryModule
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.context import Context
from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.drain import set_state
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.hosts import bound_hosts, host_groups
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.pool import inventory_pool
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.source import InventorySource
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.roles import signers, ways


def hosts_of(cloud, folder="", hostname="instance_id", **options):
    answer = InventorySource(cloud.connection | {"provider": cloud.provider} | options, str(folder), ()).read()
    return bound_hosts(answer["bindings"], answer["listener_ids"], hostname)


def test_hosts_have_their_groups_ports_and_weights(cloud, tmp_path):
    one, two, three = (cloud.host(n)["instance_id"] for n in (1, 2, 3))
    rules = [cloud.rule("*.a.com", "/", [cloud.host(1, weight=5), cloud.host(2, weight=30)])]
    cloud.seed(rules, others=[cloud.rule("b.com", "/", [cloud.host(1, 81, weight=6), 3])])
    succeeded(cloud.run("backend", state="drained", instance_id=two, weights_file=tmp_path / "w.json"))
    hosts = hosts_of(cloud, tmp_path, weights_file="w.json", load_balancer=None)
    assert host_groups(hosts, pytest.fail) == {
        "balancer_shop": [two, one, three],
        "listener_shop_443": [two, one],
        "listener_shop_80": [one, three],
        "domain_star_a_com": [two, one],
        "domain_b_com": [one, three],
    }
    expected = {"l7lb_instance_id": two, "l7lb_port": 80, "l7lb_weight": 30, "l7lb_drained": True}
    assert expected.items() <= hosts[two].variables().items()
    assert not {"l7lb_port", "l7lb_weight"} & hosts[one].variables().keys()
    narrowed = hosts_of(cloud, listener=80)
    assert (list(narrowed), narrowed[one].variables()["l7lb_port"]) == ([one, three], 81)


def test_a_machine_under_two_names_is_one_host_and_like_domains_stay_apart(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a-b.com", "/", [1])])
    ip = hosts_of(cloud)["ins-00000001"].variables()["l7lb_ip"]
    cloud.seed([cloud.rule("a-b.com", "/", [1]), cloud.rule("a.b.com", "/", [{"ip": ip, "port": 81}, 2])])
    hosts, warnings = hosts_of(cloud), []
    assert list(hosts) == ["ins-00000001", "ins-00000002"] and ip in hosts_of(cloud, hostname="ip")
    assert hosts["ins-00000001"].drain_address() == {"drain_ip": ip}
    sizes = [len(members) for group, members in host_groups(hosts, warnings.append).items() if "a_b_com_" in group]
    assert sizes == [1, 2] and "'a-b.com'" in warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"provider": "aws"}, "must be one of"),
        ({"regoin": "x"}, "Did you mean 'region'"),
        ({"public_key": "x"}, "not an option with provider clb"),
        ({"load_balancer": "shoop"}, "none has the id or exact name"),
        ({"load_balancer": ""}, "is empty"),
        ({"load_balancer": []}, "at least one"),
        ({"listener": 8443}, "port 443"),
        ({"timeout": "soon"}, "timeout"),
        ({"secret_key": "wrong-secret"}, "Signature"),
    ],
)
def test_mistakes_are_named(start_cloud, options, message):
    with pytest.raises(RefusalError, match=message) as refused:
        hosts_of(start_cloud("clb"), **options)
    assert "wrong-secret" not in str(refused.value)


def test_a_cache_is_kept_apart_by_question_and_region(monkeypatch):
    seen = {InventorySource(given, "", ()).fingerprint() for given in ({}, {"region": "a"}, {"listener": 80})}
    monkeypatch.setenv("TENCENTCLOUD_REGION", "b")
    assert len(seen | {InventorySource({}, "", ()).fingerprint()}) == 4


@pytest.mark.slow
def test_the_example_is_cached_without_secrets_and_live_text_stays_text(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    cloud.seed([cloud.rule("shop.example.com", "/", [cloud.host(1, weight=30)])], balancer={"name": "{{ 6 * 7 }}"})
    cache = {"cache": True, "cache_plugin": "jsonfile", "cache_connection": str(tmp_path / "cache")}
    own = {"load_balancer": None, "secret_key": "{{ lookup('env', 'MY_KEY') }}", "strict": True}
    hosts = save(tmp_path / "hosts.yml", yaml.safe_load(EXAMPLES) | cloud.connection | cache | own)
    code, listed = run_ansible("ansible-inventory", "-i", hosts, "--list", MY_KEY="sandbox-secret")
    assert code == 0 and "[WARNING]" not in listed, listed
    # Python's own warnings may come first.
    assert json.loads(listed[listed.index("{\n") :])["port_80"]["hosts"] == ["ins-00000001"]
    [cached] = (tmp_path / "cache").iterdir()
    assert not any(key in listed + cached.read_text() for key in cloud.keys().values())

    cloud.sandbox.calls.clear()
    message = "msg={{ l7lb_bindings[0].load_balancer }}/{{ lookup('l7lb.cloud.pool', 'web')[0].weight }}"
    arguments = ["web", "-i", hosts, "-c", "local", "-m", "debug", "-a", message]
    code, output = run_ansible("ansible", *arguments, MY_KEY="sandbox-secret")
    assert code == 0 and "{{ 6 * 7 }}/30" in output and not cloud.sandbox.calls, output


@pytest.mark.slow
def test_a_rolling_deploy_runs_from_the_plugin_alone_and_drains_every_balancer(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    layout = cloud.layout([cloud.checked("shop.example.com", "/", [cloud.host(1, weight=30), 2])])
    layout["load_balancers"] += cloud.layout([cloud.checked("b.com", "/", [1, 3])], balancer={"name": "blog"})[
        "load_balancers"
    ]
    cloud.sandbox.reset(layout)

    def rules():
        balancers = cloud.sandbox.state()["load_balancers"]
        return [rule for balancer in balancers for listener in balancer["listeners"] for rule in listener["rules"]]

    def in_service():
        return " ".join("".join(b["instance_id"][-1] for b in rule["backends"] if b["weight"]) for rule in rules())

    before, history = rules(), []
    cloud.sandbox.on_change = lambda: history.append(in_service())
    example = yaml.safe_load((ROOT / "playbooks/examples/inventory/backends.yml").read_text())
    where = {"provider": "clb", "load_balancer": ["shop", "blog"], "region": "ap-beijing"}
    hosts = save(tmp_path / "hosts.yml", example | where)
    # The region reaches the drains through the inventory.
    environment = {name: value for name, value in cloud.environment.items() if "REGION" not in name}
    variables = "ansible_connection=local drain_seconds=0 deploy_command=true"
    playbook = ROOT / "playbooks/examples/rolling_deploy.yml"
    code, output = run_ansible("ansible-playbook", "-i", hosts, playbook, "-e", variables, **environment)
    assert code == 0 and rules() == before, output
    assert history[1::2] == ["2 3", "12 13", "12 13"] and history[4] == "1 13", history


@pytest.mark.slow
def test_two_files_share_a_drain_only_if_they_share_a_connection(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    hosts = {"a": [1, 2], "b": [1], "c": [2]}
    layouts = [cloud.layout([cloud.rule("a.com", "/", own)], balancer={"name": name}) for name, own in hosts.items()]
    cloud.sandbox.reset({"load_balancers": [layout["load_balancers"][0] for layout in layouts]})
    common = cloud.connection | {"plugin": "l7lb.cloud.backends", "provider": "clb"}
    (tmp_path / "hosts").mkdir()
    for name, own in (("a", {}), ("b", {}), ("c", {"timeout": 5})):
        save(tmp_path / f"hosts/{name}.yml", common | own | {"load_balancer": name})
    message = "msg={{ inventory_hostname }}:{{ drain_load_balancer | length }}"
    code, output = run_ansible("ansible", "all", "-i", tmp_path / "hosts", "-c", "local", "-m", "debug", "-a", message)
    assert code == 0 and "ins-00000001:2" in output and "ins-00000002:0" in output, output


def drain(cloud, role=None, **variables):
    defaults = {name: value for name, value in cloud.connection.items() if name != "load_balancer"} | (role or {})
    given = {"provider": "clb", "state": "drained", "instance_id": "ins-00000001"} | variables
    return set_state(Context("drain", given, {}, False, lambda _module: defaults, pytest.fail))


def test_the_drain_role_says_how_far_it_got_and_refuses_what_covers_nothing(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])
    result = drain(cloud, load_balancer=["shop", "gone", "never"])
    assert result["failed"] and result["changed"] and len(result["load_balancers"]) == 2
    assert "On gone: " in result["msg"] and "The host is drained on shop." in result["msg"]
    assert drain(cloud, load_balancer=["gone", "shop"], state="serving")["changed"]
    with pytest.raises(RefusalError, match="empty list"):
        drain(cloud, load_balancer=[])
    with pytest.raises(RefusalError, match="Did you mean 'region'"):
        drain(cloud, load_balancer="shop", connection={"regoin": "x"})


def test_a_rule_with_several_domains_puts_its_hosts_in_the_group_of_each(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1], other_domains=["b.com"]), cloud.rule("b.com", "/own", [2])])
    groups = host_groups(hosts_of(cloud), pytest.fail)
    assert (groups["domain_a_com"], groups["domain_b_com"]) == (["ins-00000001"], ["ins-00000001", "ins-00000002"])


def test_a_pool_of_its_hosts_binds_a_colocated_server_as_one(start_cloud):
    cloud = start_cloud("bmlb3")
    cloud.seed([cloud.rule("a.com", "/", [1, cloud.host(2, colocated=True)])])
    hostvars = {name: host.variables() for name, host in hosts_of(cloud).items()}
    pool = inventory_pool(["web"], {}, {"hostvars": hostvars, "groups": {"web": list(hostvars)}}, DataLoader())
    cloud.apply(**cloud.rule("b.com", "/", pool))
    assert [one.get("colocated", False) for one in cloud.live()["b.com", "/"]["backends"]] == [False, True]


def test_a_drain_assumes_the_files_role_with_the_secrets_of_module_defaults(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])
    role, name = ways(cloud, tmp_path)["assumed"]
    connection = InventorySource(cloud.connection | role | {"provider": "clb"}, "", ()).connection
    assert "role_arn" in connection and "role_external_id" not in connection
    succeeded(drain(cloud, role, load_balancer="shop", connection=connection))
    assert cloud.writes and signers(cloud) == {name}


@pytest.mark.parametrize("name", ["hosts.yml", "hosts.yaml", "hosts.json"])
def test_it_takes_the_files_that_ansible_hands_to_it(tmp_path, name):
    path = tmp_path / name
    path.write_text("{}")
    assert InventoryModule().verify_file(str(path)) == auto.InventoryModule().verify_file(str(path))


def test_a_drain_of_several_balancers_that_all_succeed_has_not_failed(start_cloud):
    cloud = start_cloud("clb")
    layouts = [cloud.layout([cloud.rule("a.com", "/", [1, 2])], balancer={"name": name}) for name in ("shop", "blog")]
    cloud.sandbox.reset({"load_balancers": [layout["load_balancers"][0] for layout in layouts]})
    result = succeeded(drain(cloud, load_balancer=["shop", "blog"]))
    assert [(one["load_balancer"], one["changed"]) for one in result["load_balancers"]] == [
        ("shop", True),
        ("blog", True),
    ]


def binding(instance_id, ip, balancer="lb-1", **more):
    where = {"load_balancer_id": balancer, "load_balancer": "shop", "listener_id": "lbl-1", "listener": 80}
    return where | {"domain": "a.com", "instance_id": instance_id, "ip": ip, "in_rotation": True} | more


def test_a_rule_for_any_domain_makes_no_group_of_a_domain():
    hosts = bound_hosts([binding("uhost-1", "10.0.0.1", domain=None)], ["lbl-1"], "instance_id")
    assert host_groups(hosts, pytest.fail) == {"balancer_shop": ["uhost-1"], "listener_shop_80": ["uhost-1"]}


def test_a_machine_that_no_one_name_covers_has_no_address_for_a_drain():
    bindings = [binding("ins-1", "10.0.0.1"), binding("ins-1", "10.0.0.2"), binding(None, "10.0.0.2")]
    [host] = bound_hosts(bindings, ["lbl-1"], "instance_id").values()
    assert host.bindings == bindings and host.drain_address() == {}


@pytest.mark.parametrize(("instance_id", "ip"), [("ins-{{ 6 * 7 }}", "10.0.0.1"), ("ins-1", "-v")])
def test_a_backend_that_is_no_id_or_address_becomes_no_host(instance_id, ip):
    with pytest.raises(RefusalError, match="which is no id or address"):
        bound_hosts([binding(instance_id, ip)], ["lbl-1"], "instance_id")


def test_machines_that_share_an_address_cannot_be_named_by_it():
    bindings = [binding("ins-1", "10.0.0.1"), binding("ins-2", "10.0.0.1", "lb-2")]
    assert list(bound_hosts(bindings, ["lbl-1"], "instance_id")) == ["ins-1", "ins-2"]
    with pytest.raises(RefusalError, match=r"hostname: two hosts would be named 10\.0\.0\.1"):
        bound_hosts(bindings, ["lbl-1"], "ip")


def test_without_requests_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr("ansible_collections.l7lb.cloud.plugins.module_utils._tasks.operation.HAS_REQUESTS", False)
    with pytest.raises(RefusalError, match=r"package requests is missing"):
        InventorySource({}, "", ()).read()
