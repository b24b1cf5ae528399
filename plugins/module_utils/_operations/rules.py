# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The modules that declare rules, and the one that changes existing paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._ansible import specs
from .._ansible.module import CloudModule, refusal_result
from .._apply.pipeline import Report, RulesTask
from .._input.declaration import declare_task
from .._input.expectations import EXPECT, Expectation, read_expectations
from .._input.locations import SELECTORS, Locations
from .._input.policy import Policy
from .._input.validator import KEY_SETTINGS, STATE, Validator, backends_setting
from .._model.dialect import Dialect
from .._model.problems import TASK
from .._model.rules import Declared, Listener
from .._planning.diff import diff_text
from .._planning.export import rule_view
from .._planning.guards import check_purge_input
from .._providers.provider import Provider
from .results import stop_result, summary

_ENTRIES = {"type": "list", "elements": "dict"}


def _module(provider: Provider, spec: specs.Spec, own_spec: specs.Spec) -> CloudModule:
    settings = specs.settings_spec((*provider.dialect.settings, backends_setting(provider.dialect), EXPECT))
    connection = specs.connection_spec(provider, listener_required=True)
    return CloudModule(provider, connection | specs.RECORDS | spec, settings | own_spec)


def run_rule_module(provider: Provider) -> None:
    own_spec = specs.settings_spec((*KEY_SETTINGS, STATE)) | {"rules": _ENTRIES} | specs.policy_spec()
    module = _module(provider, {"src": {"type": "path"}}, own_spec)
    with module.reporting():
        policy = module.policy()
        validator = Validator(provider.dialect, module.findings)
        declaration = declare_task(validator, module.own | {"src": module.params["src"]})
        check_purge_input(declaration.rules, declaration.single, policy, module.findings)
        _run(module, policy, lambda _listener: declaration.rules, declaration.expectations, declaration.single)


def run_location_module(provider: Provider) -> None:
    policy_spec = specs.policy_spec("min_serving", "keep_weights", "expect_plan", "batch_size", "strict")
    module = _module(provider, {}, specs.settings_spec(SELECTORS) | {"locations": _ENTRIES} | policy_spec)
    with module.reporting():
        policy = module.policy()
        validator = Validator(provider.dialect, module.findings)
        locations = Locations(validator, module.own)
        expectations = read_expectations(validator, module.own.get("expect"), TASK.at("expect"))
        _run(module, policy, locations.resolve, expectations, locations.single)


def _run(
    module: CloudModule,
    policy: Policy,
    declare: Callable[[Listener], list[Declared]],
    expectations: list[Expectation],
    single: bool,
) -> None:
    records = module.params["backup_file"], module.params["log_file"]
    task = RulesTask(declare, policy, module.findings, module.check_mode, expectations, *records)
    with module.connected() as (adapter, refs):
        report = task.run(adapter, refs[0])
    result = _result(report)
    if single:
        result["rule"] = _single_rule(adapter.dialect, report, module.check_mode)
    if module.wants_diff:
        result["diff"] = {"prepared": diff_text(result["changes"], result["moves"], report.more_moves)}
    module.finish(result)


def _result(report: Report) -> dict[str, Any]:
    execution, plan = report.execution, report.execution.plan
    result = {
        "changed": execution.changed,
        "load_balancer_id": plan.listener.ref.balancer.id,
        "listener_id": plan.listener.ref.id,
        "summary": summary(execution.changes, plan.unchanged, len(plan.unmanaged)),
        "changes": execution.changes,
        "unmanaged": [key.view() for key in plan.unmanaged],
        "moves": [move.view() for move in report.moves],
        "more_moves": report.more_moves,
        "plan_id": plan.id,
    }
    if report.backup_file:
        result["backup_file"] = report.backup_file
    if report.refusal:
        return result | refusal_result(report.refusal)
    return result | stop_result(execution.stop, execution.changes) if execution.stop else result


def _single_rule(dialect: Dialect, report: Report, check_mode: bool) -> dict[str, Any] | None:
    execution = report.execution
    rules = execution.plan.outcome if check_mode and not report.refusal else execution.live.rules
    rule = rules.get(report.declared[0].key)
    return rule_view(dialect, rule) if rule else None
