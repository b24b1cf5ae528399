# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a role's variables leave open comes from module_defaults, and only then from the role."""

from __future__ import annotations

import json

import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import weights
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

OTHER_ACCOUNT = {"TENCENTCLOUD_SECRET_ID": "other-id", "TENCENTCLOUD_SECRET_KEY": "other-secret"}


def role(name, **variables):
    given = {f"{name}_{variable}": value for variable, value in variables.items()}
    return {"ansible.builtin.include_role": {"name": f"l7lb.cloud.{name}"}, "vars": given}


def refused(task, words):
    """The task must fail, and say this."""
    says = {"ansible.builtin.assert": {"that": f"'{words}' in ansible_failed_result.msg"}}
    return {"block": [task, {"ansible.builtin.fail": {"msg": "It passed."}}], "rescue": [says]}


def run_play(cloud, folder, defaults, tasks):
    """The profile 'shop' has the sandbox's keys, and the environment has others, and no region."""
    (folder / ".tccli").mkdir()
    save(folder / ".tccli/shop.credential", {"secretId": "sandbox-id", "secretKey": "sandbox-secret"})
    # These are meant for the play's hosts, and would break any task that the roles ran with them.
    of_hosts = {"ansible_become": True, "ansible_become_exe": "/no/sudo", "ansible_become_user": "nobody"}
    of_hosts["ansible_python_interpreter"] = "/no/python"
    play = {"hosts": "localhost", "gather_facts": False, "vars": of_hosts, "module_defaults": defaults, "tasks": tasks}
    environment = {"HOME": str(folder), "L7LB_ENDPOINT": cloud.sandbox.url, **OTHER_ACCOUNT}
    code, output = run_ansible("ansible-playbook", save(folder / "play.yml", [play]), cwd=folder, **environment)
    assert code == 0 and "unsafe" not in output and "plugin" not in output.replace("plugins/", ""), output
    return output


def test_the_defaults_hold_unless_a_variable_is_set(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    rules = [cloud.rule("a.com", path, [1, 2]) for path in ("/", "/old")]
    cloud.seed(rules, others=rules)
    plain = cloud.live(80)
    save(tmp_path / "shop.yml", [{"domain": "a.com", "url": "/", "session_expire": 60}])
    log, saved = tmp_path / "writes.log", tmp_path / "weights.json"
    defaults = {
        "group/l7lb.cloud.tencent": {"profile": "shop", "region": "bj", "load_balancer": "shop", "listener_id": 443},
        "l7lb.cloud.bmlb_backend": {"min_serving": 2, "weights_file": str(saved)},
        "l7lb.cloud.bmlb_forward_rule": {"purge": True, "max_purge": 0, "log_file": str(log)},
    }
    drain = {"state": "drained", "load_balancer": "shop", "instance_id": "cpm-00000001", "seconds": 0}
    sync = {"action": "apply", "src": "shop.yml", "purge": True}
    tasks = [
        refused(role("drain", **drain), "min_serving"),
        role("drain", **drain, min_serving=1),
        refused(role("drain", **drain, min_servng=1), "drain_min_serving"),
        refused(role("forward_rules", **sync, max_purge=1, expected_plan="plan-0"), "forward_rules_expect_plan"),
        role("forward_rules", action="apply", src="shop.yml", xyz=1),
        refused(role("forward_rules", **sync), "max_purge"),
        role("forward_rules", **sync, max_purge=1),
        role("forward_rules", action="drift", src="shop.yml"),
        role("forward_rules", action="export", src="plain.yml", listener=80),
    ]
    output = " ".join(run_play(cloud, tmp_path, defaults, tasks).split())
    assert "'forward_rules_xyz', and ignores it." in output
    [rule] = cloud.live().values()
    assert (rule["session_expire"], list(weights(rule).values())) == (60, [0, 10])
    assert cloud.live(80) == plain and "/old" in (tmp_path / "plain.yml").read_text()
    assert "cpm-00000001" in saved.read_text() and len(log.read_text().splitlines()) == 2


def test_a_migration_uses_the_targets_profile_and_waits_for_a_default_domain(start_cloud, tmp_path):
    source, target = (start_cloud(api, real_time=True) for api in ("bmlb3", "clb"))
    source.seed(
        [source.rule(f"{name}.example.com", "/", [{"ip": "10.0.0.1", "port": 80}]) for name in ("admin", "www")]
    )
    defaults = {
        "group/l7lb.cloud.bmlb": source.connection | {"listener": 443},
        "group/l7lb.cloud.clb": target.connection | {"secret_id": "other-id", "secret_key": "other-secret"},
    }
    move = {"action": "migrate", "src": "new.yml", "migrate_apply": True, "target_profile": "shop"}
    move |= {"target_load_balancer": "shop", "target_listener": 80}
    tasks = [
        refused(role("forward_rules", **move), "forward_rules_target_default_domain"),
        role("forward_rules", **move, target_default_domain="www.example.com"),
    ]
    run_play(source, tmp_path, defaults, tasks)
    is_default = {domain: rule["default_domain"] for (domain, _url), rule in target.live(80).items()}
    assert is_default == {"admin.example.com": False, "www.example.com": True}
    # The refused run wrote nothing, so the only backup is of the empty listener.
    assert [json.loads(path.read_text())["rules"] for path in tmp_path.rglob("*.backup.json")] == [[]]


def test_the_roles_refuse_to_select_nothing_and_share_a_weights_file(start_cloud, tmp_path):
    cloud = start_cloud("bmlb3", real_time=True)
    cloud.seed([cloud.rule("a.com", path, [1, 2]) for path in ("/", "/old")])
    save(tmp_path / "shop.yml", [cloud.rule("a.com", path, [cloud.host(1, weight=40), 2]) for path in ("/", "/new")])
    saved = str(tmp_path / "weights.json")
    drain = {"state": "drained", "instance_id": "cpm-00000001", "seconds": 0, "weights_file": saved}
    sync = {"src": "shop.yml", "weights_file": saved}
    tasks = [
        refused(role("drain", **drain, listener=""), "listener: is empty"),
        refused(role("forward_rules", action="drift", **sync, listener=""), "listener: is empty"),
        refused(role("drain", **drain, port=81, require_bound=True), "is bound to none"),
        role("drain", **drain, require_bound=True),
        refused(role("forward_rules", action="apply", **sync, min_healthy="half"), "min_healthy"),
        role("forward_rules", action="apply", **sync, purge=True, max_purge="50%", min_healthy="50%"),
        role("forward_rules", action="drift", **sync),
        role("forward_rules", action="export", **sync),
    ]
    run_play(cloud, tmp_path, {"group/l7lb.cloud.bmlb": cloud.connection | {"listener": 443}}, tasks)
    assert {url: list(weights(rule).values()) for (_domain, url), rule in cloud.live().items()} == {
        "/": [0, 10],
        "/new": [0, 10],
    }
    exported = yaml.safe_load((tmp_path / "shop.yml").read_text())
    assert [[backend.get("weight", 10) for backend in rule["backends"]] for rule in exported] == [[40, 10]] * 2


def test_while_the_plays_sandbox_runs_a_task_must_name_its_endpoint(start_cloud, tmp_path):
    shells = start_cloud("bmlb3", real_time=True)
    where = {"load_balancer": "shop", "listener": 443}
    save(tmp_path / "shop.yml", [{"domain": "role.com", "url": "/"}])

    def add(domain, **options):
        return {"l7lb.cloud.bmlb_forward_rule": where | {"domain": domain, "url": "/"} | options}

    apply = {"action": "apply", "src": "shop.yml", **where}
    own = {"endpoint": "{{ sandbox_url }}"}
    steps = [
        role("sandbox", lifetime=120),
        refused(add("stray.com"), "names no endpoint"),
        refused(role("forward_rules", **apply), "names no endpoint"),
        role("forward_rules", **apply, connection=own),
        add("option.com", **own),
        add("defaults.com") | {"module_defaults": {"group/l7lb.cloud.bmlb": own}},
        add("named.com") | {"environment": {"L7LB_ENDPOINT": shells.sandbox.url}},
    ]
    tasks = [{"block": steps, "always": [role("sandbox", state="stopped")]}, add("after.com")]
    play = save(tmp_path / "play.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    code, output = run_ansible("ansible-playbook", play, cwd=tmp_path, **shells.environment)
    assert code == 0 and {domain for domain, _url in shells.live()} == {"named.com", "after.com"}, output
