# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The roles' connection variables reach every call, never mix two identities, and are never shown."""

from __future__ import annotations

import textwrap

import pytest
from ansible.parsing.vault import VaultLib, VaultSecret

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.connection import (
    IDENTITY,
    connected,
    connected_to_target,
)
from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.context import Context
from ansible_collections.l7lb.cloud.plugins.plugin_utils._connection import connection_options
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import DIALECTS
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.roles import ROLE, issuing, secrets_in, signers, ways
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned

KEYS = {"secret_id": "own-id", "secret_key": "own-secret"}
OTHERS = {name: f"other-{name}" for name in IDENTITY}


def context_of(defaults=None, **variables):
    return Context("forward_rules", variables, {}, False, lambda _module: defaults or {}, len)


def step(name, arguments=None, defaults=None, role="forward_rules", **variables):
    return steps.step(name, variables, defaults, arguments, role=role)


def connection_of(cloud):
    return {name: value for name, value in cloud.connection.items() if name != "load_balancer"}


def test_every_connection_option_is_known_to_say_who_calls_or_not_to():
    neutral = {"region", "project_id", "endpoint", "metadata_endpoint", "api_version"}
    neutral |= {"validate_certs", "ca_path", "timeout", "wait_timeout", "store"}
    assert {name for provider in DIALECTS for name in connection_options(provider)} - neutral <= set(IDENTITY)


@pytest.mark.parametrize("own", [KEYS, {"secret_id": "half"}, {"profile": "own"}, KEYS | {"security_token": "own"}])
def test_an_identity_replaces_that_of_module_defaults_whole(own):
    context = context_of(OTHERS | {"region": "bj", "timeout": 5}, connection=own | {"region": "gz", "timeout": None})
    assert connected(context, "clb", "clb_backend", {}) == own | {"region": "gz", "timeout": 5}


def test_without_an_identity_that_of_module_defaults_stays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"region": "gz", "security_token": "", "ca_path": "ca.pem", "wait_timeout": 1}
    options = connected(context_of(OTHERS, connection=given), "clb", "clb_backend", {"wait_timeout": 2})
    assert options == OTHERS | {"region": "gz", "ca_path": str(tmp_path / "ca.pem"), "wait_timeout": 2}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("secret_key=Hush", "must be a mapping"),
        ({"secret_key:Hush": 1}, "Did you mean 'secret_key'?"),
        ({"secret_key": ["Hush"]}, "secret_key must be a single value"),
        ({"timeout": "Hush"}, "timeout must be a single value of type float"),
        ({"api_version": "Hush"}, "must be one of 2"),
        ({"secret_id": "", "secret_key": "Hush"}, "secret_id is empty"),
        ({"security_token": "Hush"}, "never mixed"),
        ({"private_key": "Hush"}, "put the options of each under its name"),
        ({"bmlb": {}, "secret_key": "Hush"}, "both providers and other names"),
        ({"clb": {"secret_key": "Hush"}}, "has no entry for bmlb"),
        ({"bmlb": "Hush"}, "connection.bmlb: must be a mapping"),
    ],
)
@pytest.mark.parametrize(("role", "name"), [("forward_rules", "status"), ("drain", "set_state")])
def test_a_bad_connection_is_refused_without_its_values(role, name, given, words):
    result = step(name, role=role, defaults=OTHERS, connection=given, load_balancer="shop")
    assert result["failed"] and f"{role}_connection" in result["msg"] and words in result["msg"]
    assert "Hush" not in str(result)


def test_each_action_reaches_each_provider_of_a_folder_with_its_own_keys(start_cloud, tmp_path):
    clouds = [start_cloud(api) for api in ("clb", "ucloud_alb")]
    (tmp_path / "site").mkdir()
    for cloud in clouds:
        home = {"provider": cloud.provider, "load_balancer": "shop", "listener": 80}
        save(tmp_path / f"site/{cloud.provider}.yml", home | {"rules": [cloud.rule("a.com", "/", [1])]})
    connection = {cloud.provider: connection_of(cloud) for cloud in clouds}
    run = {"src": str(tmp_path / "site"), "connection": connection, "defaults": {"security_token": "other"}}

    assert succeeded(step("check", **run))["errors"] == 0
    succeeded(step("apply", planned(step("plan", **run)), **run))
    assert all("a.com" in dict(cloud.live(80).keys()) for cloud in clouds)
    assert succeeded(step("drift", **run))["drifted"] == []
    assert succeeded(step("status", **run))["errors"] == 0
    exported = run | {"src": f"{tmp_path}/exported/", "provider": "clb", "load_balancer": "shop"}
    assert [rule["domain"] for rule in succeeded(step("export", **exported))["rules"]] == ["a.com"]
    succeeded(step("roll_back", planned(step("plan_rollback", {"lists": False}, **run)), **run))
    assert not any("a.com" in dict(cloud.live(80).keys()) for cloud in clouds)
    assert [path for path in tmp_path.rglob("*") if path.is_file() and "sandbox-secret" in path.read_text()] == []


def test_a_role_alone_takes_the_caller_of_module_defaults_only_if_they_name_it_too():
    def options(defaults, arn):
        return connected(context_of(defaults, connection={"role_arn": arn}), "clb", "clb_backend", {})

    assert options(OTHERS | {"role_arn": ROLE}, ROLE) == OTHERS | {"role_arn": ROLE}
    assert options(OTHERS, ROLE) == {"role_arn": ROLE}
    assert options({}, "none") == {"role_arn": "none"}
    # The environment's keys, which may be another account's, would be used as they are.
    with pytest.raises(RefusalError, match="never mixed"):
        options(KEYS, "none")


@pytest.mark.parametrize("way", ["assumed", "web", "instance", "chained"])
def test_both_roles_act_as_a_tencent_role_and_report_none_of_its_keys(start_cloud, tmp_path, way):
    cloud = start_cloud("clb")
    role, name = ways(cloud, tmp_path)[way]
    where = {"provider": "clb", "load_balancer": "shop", "listener": 80, "connection": connection_of(cloud) | role}
    site = where | {"src": str(save(tmp_path / "shop.yml", [cloud.rule("a.com", "/", [1, 2])]))}
    host = where | {"role": "drain", "state": "drained", "instance_id": "ins-00000001"}
    results = [succeeded(step("plan", **site))]
    results += [succeeded(step("apply", planned(results[0]), **site)), succeeded(step("set_state", **host))]
    assert weights(cloud.live(80)["a.com", "/"])["ins-00000001", 80] == 0
    assert issuing(cloud) and signers(cloud) == {name}

    # From here the keys end before each use, and the service quotes their token.
    cloud.sandbox.on_call = lambda call: cloud.clock.sleep(50000)
    failures = [step("plan", **site), step("status", **site), step("set_state", **host)]
    assert all("the token ******** has expired" in str(failure) for failure in failures), failures
    stored = [path.read_text() for path in tmp_path.rglob("*") if path.is_file() and path.name != "token"]
    assert secrets_in(str([results, failures, stored])) == []


def test_a_migrations_target_takes_nothing_from_the_source(start_cloud, tmp_path):
    source = start_cloud("bmlb3")
    move = {"action": "migrate", "connection": connection_of(source), "load_balancer": "shop", "listener": 80}
    move |= {"src": str(tmp_path / "new.yml"), "target_load_balancer": "shop", "target_listener": 80}
    assert "forward_rules_target_connection: is not set" in step("migrate", **move)["msg"]
    assert source.sandbox.calls == []

    def of_target(**variables):
        return connected_to_target(context_of(OTHERS, **move, **variables), "clb", "clb_forward_rule", {})

    assert of_target(target_connection={}) == OTHERS
    assert of_target(target_connection=KEYS) == KEYS
    beaten = {"target_connection": KEYS | {"region": "bj"}, "target_profile": "new", "target_region": "gz"}
    assert of_target(**beaten) == {"profile": "new", "region": "gz"}

    target = start_cloud("clb")
    save(tmp_path / "new.yml", [target.rule("a.com", "/")])
    assert succeeded(step("plan", **move, target_connection=connection_of(target)))["changed"]
    assert source.sandbox.calls == []


@pytest.mark.slow
def test_keys_from_vault_work_and_show_at_no_verbosity(start_cloud, tmp_path):
    cloud = start_cloud("clb", real_time=True)
    secrets = cloud.keys("-temporary") | {"security_token": "sandbox-token"}
    vault = VaultLib([("default", VaultSecret(b"password"))])
    lines = [f"  {name}: {cloud.connection[name]}\n" for name in ("endpoint", "region")]
    for name, value in secrets.items():
        lines.append(f"  {name}: !vault |\n{textwrap.indent(vault.encrypt(value).decode(), '    ')}")
    (tmp_path / "account.yml").write_text("drain_connection:\n" + "".join(lines))
    (tmp_path / "password").write_text("password")
    save(tmp_path / "shop.yml", [cloud.rule("a.com", "/", [1, 2])])
    sync = {"action": "apply", "src": "shop.yml", "listener": 80, "connection": "{{ drain_connection }}"}
    drain = {"state": "drained", "instance_id": "ins-00000001", "seconds": 0}
    # As parameters, they are among the arguments of the task that validates them. The last one fails there.
    roles = [
        {"role": f"l7lb.cloud.{role}"}
        | {f"{role}_{name}": value for name, value in (given | {"provider": "clb", "load_balancer": "shop"}).items()}
        for role, given in (("forward_rules", sync), ("drain", drain), ("forward_rules", sync | {"action": "aply"}))
    ]
    play = save(tmp_path / "play.yml", [{"hosts": "localhost", "gather_facts": False, "roles": roles}])
    arguments = [play, "-e", "@account.yml", "--vault-password-file", "password", "-vvvvvv", "--diff"]
    code, output = run_ansible("ansible-playbook", *arguments, cwd=tmp_path)
    assert code == 2 and "got: aply" in output, output
    assert list(weights(cloud.live(80)["a.com", "/"]).values()) == [0, 10]
    assert [line for line in output.splitlines() if any(secret in line for secret in secrets.values())] == []


def test_a_shift_uses_the_connection_too(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    pools = {"blue": [cloud.host(1)], "green": [cloud.host(2)]}
    src = save(tmp_path / "shop.yml", {"pools": pools, "rules": [cloud.rule("a.com", "/", pool="blue")]})
    run = {"src": str(src), "provider": "clb", "load_balancer": "shop", "listener": 443}
    run |= {"connection": connection_of(cloud), "shift_from": "blue", "shift_to": "green", "shift_steps": [100]}
    plan = succeeded(step("plan_shift", **run, shift_pause=0))
    succeeded(step("move_share", {"run_id": plan["run_id"], "percent": 100}, **run, shift_pause=0))
    assert weights(cloud.live()["a.com", "/"])["ins-00000002", 80] > 0
