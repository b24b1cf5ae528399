# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""An operation is a plain call: options in, a result out."""

from __future__ import annotations

import importlib

import pytest
from ansible.module_utils.basic import AnsibleModule

from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import connection_spec
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.rules import RulesOperation
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, statuses


@pytest.fixture
def run(cloud, monkeypatch):
    monkeypatch.setattr(AnsibleModule, "__init__", lambda *_args, **_options: pytest.fail("a module was made"))
    providers = "ansible_collections.l7lb.cloud.plugins.module_utils._providers"
    provider = importlib.import_module(f"{providers}.{cloud.provider}.provider").PROVIDER
    defaults = {name: option.get("default") for name, option in connection_spec(provider).items()}
    operation = RulesOperation(provider)
    return lambda check_mode, **options: operation.run(defaults | cloud.connection | options, check_mode)


def test_rules_are_planned_and_applied_without_an_ansible_module(cloud, run):
    rule = cloud.rule("a.com", "/", [1])
    preview = run(True, listener=443, rules=[rule])
    assert (preview["changed"], statuses(preview), cloud.writes) == (True, ["planned"], [])
    result = run(False, listener=443, rules=[rule])
    assert (statuses(result), result["plan_id"]) == (["done"], preview["plan_id"]) and key_of(rule) in cloud.live()
    assert not run(False, listener=443, rules=[rule])["changed"]


def test_a_refusal_is_a_result_and_leaves_nothing_for_the_next_run(cloud, run):
    result = run(False, listener=443, rules=[], batch_size=0)
    assert (result["changed"], result["error"]["name"], cloud.sandbox.calls) == (False, "Refused", [])
    assert [problem["field"] for problem in result["problems"]] == ["batch_size"]
    assert "error" not in run(False, listener=443, rules=[])
