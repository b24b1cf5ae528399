# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The pool lookup: in one run of ansible-playbook, whose quirks differ between versions, and in this process."""

from __future__ import annotations

import json
import re

import pytest
from ansible.parsing.dataloader import DataLoader

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.pool import inventory_pool
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

WEB = {
    "web1": {"l7lb_instance_id": "ins-00000001", "l7lb_ip": "10.9.9.9", "l7lb_weight": 0},
    "web2": {"l7lb_ip": "10.0.0.2", "ansible_host": "web2.example.com", "l7lb_port": "{{ base + 1 }}", "base": 9000},
    "web3": {"ansible_host": "10.0.0.3", "l7lb_instance_id": None, "l7lb_weight": "20", "other": "{{ nowhere }}"},
    "10.0.0.4": {},
}
ONE, TWO, THREE, FOUR = (
    {"instance_id": "ins-00000001", "port": 80, "weight": 0},
    {"ip": "10.0.0.2", "port": 9001},
    {"ip": "10.0.0.3", "port": 80, "weight": 20},
    {"ip": "10.0.0.4", "port": 80},
)
ODD = {
    "named": {"ansible_host": "named.example.com"},
    "bare": {},
    "blank": {"l7lb_instance_id": "", "l7lb_ip": "10.0.1.1"},
    "heavy": {"l7lb_ip": "10.0.1.2", "l7lb_weight": 101},
    "unset": {"l7lb_instance_id": "ins-{{ nowhere }}", "l7lb_ip": "10.0.1.3"},
    "unweighed": {"l7lb_ip": "10.0.1.4", "l7lb_weight": "{{ nowhere }}"},
    "racked": {"l7lb_instance_id": "cpm-00000001", "l7lb_colocated": "yes"},
    "twin": {"l7lb_ip": "10.0.0.3"},
    "neighbour": {"l7lb_ip": "10.0.0.3", "l7lb_port": 81},
}
POOLS = {
    "lookup(POOL, 'web', port=80)": [ONE, TWO, THREE, FOUR],
    "query(POOL, 'web', port='80')": [ONE, TWO, THREE, FOUR],
    "lookup(POOL, 'web2')": [TWO],
    "query(POOL, 'web2')": [TWO],
    "lookup(POOL, 'web2', wantlist=true)": [TWO],
    "lookup(POOL, 'web:!web[0]:!10.*:!empty', port=80)": [TWO, THREE],
    "lookup(POOL, ['web1', 'web2'], 'web1', port=80)": [ONE, TWO],
    "lookup(POOL, 'web3,neighbour', port=80)": [THREE, {"ip": "10.0.0.3", "port": 81}],
    "lookup(POOL, 'racked', port=80)": [{"instance_id": "cpm-00000001", "port": 80, "colocated": True}],
}
MISTAKES = {
    "lookup(POOL, 'wbe', port=80)": "'wbe' matches no host. Did you mean 'web'?",
    "lookup(POOL, 'web:gone', port=80)": "'gone' matches no host",
    "lookup(POOL, 'web:!gone', port=80)": "'gone' matches no host",
    "lookup(POOL, 'web:empty', port=80)": "That group is empty",
    "lookup(POOL, 'web[9]', port=80)": "'web[9]' matches no host",
    "lookup(POOL, '~(', port=80)": "'~(' matches no host",
    "lookup(POOL, 'web:&odd', port=80)": "leaves no host",
    "lookup(POOL, ' ', port=80)": "needs a host pattern",
    "lookup(POOL, [], port=80)": "needs a host pattern",
    "lookup(POOL, 'web', prot=80)": "Did you mean 'port'?",
    "lookup(POOL, 'web', port=0)": "port: must be a whole number (1-65535)",
    "lookup(POOL, 'web3')": "host web3: l7lb_port: is not set",
    "lookup(POOL, 'named', port=80)": "host named: ansible_host: 'named.example.com' is not an IP address",
    "lookup(POOL, 'bare', port=80)": "host bare: ansible_host: is not set",
    "lookup(POOL, 'blank', port=80)": "host blank: l7lb_instance_id: is empty",
    "lookup(POOL, 'heavy', port=80)": "host heavy: l7lb_weight: must be a whole number (0-100), not 101",
    "lookup(POOL, 'unset', port=80) | default([])": "host unset: l7lb_instance_id: cannot be worked out",
    "lookup(POOL, 'unweighed', port=80)": "host unweighed: l7lb_weight: cannot be worked out",
    "lookup(POOL, 'web,twin', port=80)": "host twin: l7lb_ip: 10.0.0.3 with port 80 is also host web3",
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Each expression's result, from a play that --limit keeps to one host outside the pools."""
    folder = tmp_path_factory.mktemp("pool")
    groups = {"web": {"hosts": WEB}, "odd": {"hosts": ODD}, "empty": {}, "here": {"hosts": {"controller": {}}}}
    expressions = [*POOLS, *MISTAKES]
    tasks = [
        {"ansible.builtin.set_fact": {"pool": f"{{{{ {text} }}}}"}, "register": f"r{number}", "ignore_errors": True}
        for number, text in enumerate(expressions)
    ]
    results = ", ".join(f"r{number}.ansible_facts | default(r{number}.msg)" for number in range(len(expressions)))
    copy = {"dest": str(folder / "out.json"), "content": f"{{{{ [{results}] | to_json }}}}"}
    play = {"hosts": "all", "connection": "local", "gather_facts": False, "vars": {"POOL": "l7lb.cloud.pool"}}
    playbook = save(folder / "play.yml", [play | {"tasks": [*tasks, {"ansible.builtin.copy": copy}]}])
    arguments = ["-i", save(folder / "inventory.json", groups), "--limit", "controller", playbook]
    code, output = run_ansible("ansible-playbook", *arguments, HOME=str(folder))
    assert code == 0, output
    return dict(zip(expressions, json.loads((folder / "out.json").read_text()), strict=True))


def test_a_pattern_gives_a_list_of_backends(outcomes):
    assert {text: outcomes[text] for text in POOLS} == {text: {"pool": pool} for text, pool in POOLS.items()}


def test_a_mistake_is_an_error_that_names_its_cause(outcomes):
    assert {text: outcomes[text] for text, cause in MISTAKES.items() if cause not in outcomes[text]} == {}


def pool(*patterns, **options):
    """In this process, where a host's variables are as they were written."""
    groups = {"web": list(WEB), "odd": list(ODD), "empty": []}
    return inventory_pool(list(patterns), options, {"hostvars": WEB | ODD, "groups": groups}, DataLoader())


def test_a_hosts_address_is_the_first_that_it_has():
    assert pool("web:!web2", port=80) == [ONE, THREE, FOUR]


@pytest.mark.parametrize(
    ("pattern", "options", "cause"),
    [
        ("web1", {"prot": 80}, "Did you mean 'port'?"),
        ("web1:!", {"port": 80}, "needs a host pattern, such as 'web', and got 'web1:!'"),
        ("wbe", {"port": 80}, "'wbe' matches no host. Did you mean 'web'?"),
        ("web:&odd", {"port": 80}, "'web,&odd' leaves no host"),
        ("web3", {}, "host web3: l7lb_port: is not set"),
        ("named", {"port": 80}, "host named: ansible_host: 'named.example.com' is not an IP address"),
        ("bare", {"port": 80}, "host bare: ansible_host: is not set"),
        ("unset", {"port": 80}, "host unset: l7lb_instance_id: cannot be worked out: 'ins-{{ nowhere }}'"),
        ("web3,twin", {"port": 80}, "host twin: l7lb_ip: 10.0.0.3 with port 80 is also host web3"),
    ],
)
def test_a_pool_in_doubt_is_refused(pattern, options, cause):
    with pytest.raises(RefusalError, match=re.escape(cause)):
        pool(pattern, **options)


def test_every_host_at_fault_is_named_at_once():
    with pytest.raises(RefusalError) as refused:
        pool("heavy,web1,blank", port=80)
    assert [(problem.where, problem.field) for problem in refused.value.problems] == [
        ("host heavy", "l7lb_weight"),
        ("host blank", "l7lb_instance_id"),
    ]


def test_inside_hostvars_it_says_what_to_do_instead():
    with pytest.raises(RefusalError, match="cannot see other hosts from inside hostvars"):
        inventory_pool(["web"], {}, {"groups": {"web": list(WEB)}}, DataLoader())
