# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The modules that act on one host."""

from __future__ import annotations

from typing import Any

from .._apply.execution import Execution
from .._input.values import Record
from .._model.dialect import Dialect
from .._operations.host import HostTask
from .._operations.results import stop_result, summary
from .._planning.diff import diff_text
from .._planning.export import backend_view
from .._planning.host_planner import HostWish, host_settings, read_wish
from .._providers.provider import Provider
from . import specs
from .module import CloudModule


def run_backend_module(provider: Provider) -> None:
    dialect = provider.dialect
    record = Record(*host_settings(dialect))
    own_spec = specs.settings_spec(record.settings) | specs.policy_spec("min_serving", "strict")
    own_spec["wait_healthy"]["default"] = False
    spec = specs.connection_spec(provider, listener_required=False) | {"weights_file": {"type": "path"}}
    module = CloudModule(provider, spec, own_spec)
    with module.reporting():
        policy = module.policy()
        wish = read_wish(dialect, module.read(record), module.params["listener"] is not None, module.findings)
        task = HostTask(wish, policy, module.findings, module.check_mode, module.params["weights_file"])
        with module.connected() as (adapter, refs):
            executions, stop = task.run(adapter, refs)
        changes = [change | {"listener_id": one.live.ref.id} for one in executions for change in one.changes]
        result = {
            "changed": any(one.changed for one in executions),
            "summary": summary(changes, sum(one.plan.unchanged for one in executions), unmanaged=0),
            "changes": changes,
            "backends": [view for one in executions for view in _bindings(dialect, wish, one)],
        }
        if module.wants_diff:
            result["diff"] = {"prepared": diff_text(changes, [])}
        module.finish(result | stop_result(stop, changes) if stop else result)


def _bindings(dialect: Dialect, wish: HostWish, execution: Execution) -> list[dict[str, Any]]:
    bindings = sorted(wish.bindings(execution.live), key=lambda binding: (binding[0].key, binding[1]))
    at = {"listener_id": execution.live.ref.id}
    return [at | rule.key.view() | backend_view(dialect, address, backend) for rule, address, backend in bindings]
