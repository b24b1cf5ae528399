# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The modules that report on rules."""

from __future__ import annotations

from typing import Any

from .._ansible import specs
from .._ansible.module import CloudModule
from .._input.validator import KEY_SETTINGS
from .._input.values import Record, Setting, Text
from .._model.dialect import Dialect
from .._model.problems import TASK
from .._model.rules import Listener, Rule, Settings
from .._planning.export import backend_view, export, rule_view
from .._providers.provider import Provider


def run_info_module(provider: Provider) -> None:
    dialect = provider.dialect
    filters = Record(*KEY_SETTINGS, *(Setting(name, Text()) for name in dialect.id_names))
    connection = specs.connection_spec(provider, listener_required=False)
    module = CloudModule(provider, connection, specs.settings_spec(filters.settings))
    with module.reporting():
        wanted = module.read(filters)
        with module.connected() as (adapter, refs):
            listeners = adapter.read(refs)
        selected = [[rule for rule in one.every_rule() if _fits(dialect, rule, wanted)] for one in listeners]
        result: dict[str, Any] = {
            "changed": False,
            "listeners": [_listener_view(dialect, listener) for listener in listeners],
            "rules": [
                {"listener_id": listener.ref.id} | rule_view(dialect, rule)
                for listener, rules in zip(listeners, selected, strict=True)
                for rule in sorted(rules, key=lambda rule: (rule.key, dialect.rule_id(rule)))
            ],
        }
        if len(listeners) == 1:
            result["config"], notes = export(dialect, listeners[0], selected[0])
            for note in notes:
                module.findings.warn(TASK, (), note)
        module.finish(result)


def _fits(dialect: Dialect, rule: Rule, wanted: Settings) -> bool:
    key = dialect.key(wanted.get("domain", ""), wanted.get("url", ""))
    return all(part in ("", own) for part, own in zip(key, rule.key, strict=True)) and all(
        wanted[name] == rule.ids.get(name) for name in dialect.id_names if name in wanted
    )


def _listener_view(dialect: Dialect, listener: Listener) -> dict[str, Any]:
    ref = listener.ref
    view = {
        "load_balancer_id": ref.balancer.id,
        "listener_id": ref.id,
        "name": ref.name,
        "port": ref.port,
        "protocol": ref.protocol,
        **listener.traits,
    }
    if dialect.pooled:
        view["targets"] = [backend_view(dialect, *target) for target in sorted(listener.pool.items())]
    return view
