# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The JSON Schema that ships for editors, against the validator that the modules use."""

from __future__ import annotations

import json

import pytest
import yaml
from jsonschema import Draft7Validator

from ansible_collections.l7lb.cloud.plugins.module_utils._config.rules import Validator
from ansible_collections.l7lb.cloud.plugins.module_utils._config.values import Choice, Integer, ListOf, Record
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import DIALECTS
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, tidy
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT
from ansible_collections.l7lb.cloud.tools.make_schema import schema_text

SHIPPED = (ROOT / "schemas/rules.schema.json").read_text(encoding="utf-8")
SCHEMA = Draft7Validator(json.loads(SHIPPED))
STORED = sorted(
    path for kind in ("rules.yml", "export.yml", "backup.json") for path in ROOT.glob(f"tests/unit/stored/*/*.{kind}")
)
RULE = {"domain": "a.example.com", "url": "/"}
HOST = {"ip": "10.0.0.1", "port": 80}
SITE_FILE = {
    "$schema": "rules.schema.json",
    "version": 2,
    "provider": "clb",
    "load_balancer": "shop",
    "listener": 443,
    "x-anchors": [1],
    "owns": ["a.example.com", {"domain": "b.example.com", "under": "/shop"}],
    "ignore": [{"domain": "a.example.com", "url": "/old"}],
    "pools": {"blue": [HOST], "green": [{"instance_id": "ins-00000001", "port": 80, "weight": 5}]},
    "defaults": {"pool": "blue", "sessionExpire": 60},
    "rules": [
        RULE,
        {"domains": ["a.example.com", "b.example.com"], "url": "/shop", "split": {"blue": 90, "green": "10%"}},
    ],
    "expect": [{"request": "a.example.com/", **RULE}],
}


def faults(content):
    return [f"{error.json_path}: {error.message}" for error in SCHEMA.iter_errors(content)]


def test_the_shipped_schema_is_current_and_valid():
    is_current = schema_text() == SHIPPED
    assert is_current, "Run `make schema`."
    Draft7Validator.check_schema(SCHEMA.schema)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_stored_files_pass_with_and_without_a_provider(path):
    content, provider = yaml.safe_load(path.read_text()), path.name.split(".")[0]
    assert faults(content) == []
    assert faults(tidy(str(path), provider) | {"provider": provider}) == []


def test_the_examples_pass():
    seed = json.loads((ROOT / "playbooks/examples/shop.json").read_text())
    files = [one.get("rules", []) for balancer in seed["load_balancers"] for one in balancer["listeners"]]
    files += [yaml.safe_load(path.read_text()) for path in ROOT.glob("playbooks/examples/site*/*.yml")]
    assert any(files) and [fault for content in files for fault in faults(content)] == []


def test_both_ways_to_name_the_schema_leave_a_file_valid(tmp_path):
    path = tmp_path / "shop.yml"
    path.write_text(f"# yaml-language-server: $schema=rules.schema.json\n{yaml.safe_dump(SITE_FILE)}")
    assert [finding for finding in lint(str(path)) if finding["level"] == "error"] == []
    assert faults(SITE_FILE) == []


def candidates(kind):
    """Values in canonical types, on both sides of each of a kind's limits."""
    if isinstance(kind, Integer):
        return [end + step for span in kind.spans for end in span for step in (-1, 0, 1)]
    if isinstance(kind, Choice):
        return [*kind.choices, "other"]
    if isinstance(kind, ListOf):
        return [[], *([item] for item in candidates(kind.item))]
    if isinstance(kind, Record):
        good = {one.name: next(filter(one.kind.accepts, filter(None, candidates(one.kind)))) for one in kind.settings}
        least = {one.name: good[one.name] for one in kind.settings if one.required}
        varied = [least | {one.name: value} for one in kind.settings for value in candidates(one.kind)]
        return [{}, least | {"misspelt": 1}, *varied]
    return [True, False] if kind.option_type == "bool" else ["10.0.0.1", "", ["a list"]]


@pytest.mark.parametrize("provider", DIALECTS)
def test_the_schema_and_the_validator_agree_on_every_setting(provider):
    for setting in Validator(DIALECTS[provider], Findings()).settings:
        for form in (setting, *setting.notations):
            for value in candidates(form.kind):
                if setting.name == "backends":
                    value = [host if host.keys() & {"ip", "instance_id"} else {"ip": "::1"} | host for host in value]
                rules = [RULE | {name: value} for name in (form.name, *form.aliases)]
                assert SCHEMA.is_valid({"provider": provider, "rules": rules}) == form.kind.accepts(value), rules
                assert SCHEMA.is_valid(rules) or not form.kind.accepts(value), rules


@pytest.mark.parametrize(
    "change",
    [
        {"rule": []},
        {"provider": "cbl"},
        {"version": 3},
        {"owns": []},
        {"owns": [{"domain": "a.example.com", "undr": "/"}]},
        {"defaults": {"url": "/"}},
        {"defaults": {"session_expire": 29}},
        {"pools": {"blue": [HOST | {"port": 65536}]}},
        {"pools": {"blue": [HOST | {"instance_id": "ins-00000001"}]}},
        {"rules": [RULE | {"sesion_expire": 60}]},
        {"rules": [RULE | {"match_mode": "regex"}]},
        {"rules": [RULE | {"split": {"blue": 101}}]},
        {"rules": [RULE | {"pool": "blue", "backends": []}]},
        {"rules": [{"domain": "a.example.com"}]},
        {"expect": [RULE]},
        {"listener": {"protocol": "http"}},
        {"listener": {"port": 80, "redirect_port": 443}},
        {"listener": {"port": 443, "certificates": []}},
        {"listener": {"port": 443, "certificates": [{"key_file": "a.pem"}]}},
        {"listener": {"port": 443, "client_ca": True}},
    ],
    ids=json.dumps,
)
def test_a_mistake_is_rejected(change):
    assert not SCHEMA.is_valid(SITE_FILE | change)


def test_a_variable_may_stand_for_any_value():
    rule = RULE | {"session_expire": "${a}", "http2": "${b}", "backends": [HOST | {"port": "80${c}"}]}
    header = {"region": "${r}", "store": "origin", "owns": "${o}", "pools": {"web": "${web}"}}
    for provider in ("clb", "${p}"):
        assert faults(header | {"provider": provider, "rules": [rule]}) == []
        assert faults({"provider": provider, "rules": [rule | {"http2": "$b"}]})


def test_a_file_may_hold_only_its_listener():
    listener = {"port": 443, "certificates": [{"id": "a"}, {"cert": "b", "key": "c"}], "client_ca": {"cert_file": "d"}}
    assert faults({"listener": listener}) == faults({"provider": "clb", "listener": listener | {"sni": True}}) == []
    assert faults({"provider": "ucloud_alb", "listener": listener}) and faults({"listener": 443})


def test_without_a_provider_any_providers_settings_pass_and_no_others():
    assert faults([RULE | {"http2": True}, {"url": "^/", "match_mode": "regex"}]) == []
    for rule in (RULE | {"http3": True}, RULE | {"session_expire": 86401}):
        assert not SCHEMA.is_valid([rule]) and not SCHEMA.is_valid({"rules": [rule]})
