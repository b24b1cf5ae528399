# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of the drain role."""

from __future__ import annotations

import time

from ...module_utils._model.problems import listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._tasks.host import HostOperation
from ...module_utils._tasks.results import Result
from .._connection import provider_named
from .connection import connected, task_params
from .context import Context

_OPTIONS = (
    "state",
    "load_balancer",
    "listener",
    "instance_id",
    "ip",
    "port",
    "require_bound",
    "min_serving",
    "allow",
    "wait_healthy",
    "wait_timeout",
    "weights_file",
    "reason",
)
_DEFAULTS = {"wait_healthy": True}


def set_state(context: Context) -> Result:
    provider = context.variables.get("provider", "bmlb")
    # Not made absolute: a relative weights_file has always started where the module runs.
    chosen = {name: value for name, value in context.variables.items() if name in _OPTIONS}
    options = _DEFAULTS | connected(context, provider, f"{provider}_backend", chosen)
    context.require(options, "load_balancer")
    if isinstance(options["load_balancer"], list):
        return _on_each_balancer(context, provider, options)
    return _on_one_balancer(context, provider, options)


def _on_one_balancer(context: Context, provider: str, options: Settings) -> Result:
    operation = HostOperation(provider_named(provider))
    result = operation.run(task_params(context, operation, options), context.check_mode)
    if "msg" in result:
        # A refusal names the variable of the playbooks, which this role does not read.
        result["msg"] = result["msg"].replace("forward_rules_allow=", "drain_allow=")
    return result | {"failed": True} if "error" in result else result


def _on_each_balancer(context: Context, provider: str, options: Settings) -> Result:
    """Set the state on one balancer after another. A drain stops at the first failure. A restore goes on, so that the host serves wherever it can."""
    if not options["load_balancer"]:
        raise refusal("drain_load_balancer", "is an empty list. Name the load balancers that the host is bound on.")
    results, failures, done = [], [], []
    # Unless that is demanded, a host need be bound on only one of the balancers.
    several = {"require_bound": False} if len(options["load_balancer"]) > 1 else {}
    for balancer in options["load_balancer"]:
        result = _on_one_balancer(context, provider, several | options | {"load_balancer": balancer})
        results.append(result | {"load_balancer": balancer})
        if not result.get("failed"):
            done.append(balancer)
            continue
        failures.append(f"On {balancer}: {result.get('msg')}")
        if options["state"] == "drained":
            break
    is_bound = any(result.get("backends") or result.get("changed") for result in results)
    if not (failures or is_bound) and options.get("require_bound", options["state"] in ("drained", "serving")):
        failures, done = [f"The host is bound on none of {listing(done)}. Check its name and port."], []
    merged = {
        "changed": any(result.get("changed") for result in results),
        "notes": [note for result in results for note in result["notes"]],
        "diff": [result.pop("diff") for result in results if "diff" in result],
        # Not 'results', which Ansible takes for the items of a loop.
        "load_balancers": results,
    }
    if allowed := [one for result in results for one in result.get("allowed", ())]:
        merged["allowed"] = allowed
    if failures and done and not context.check_mode:
        failures.append(f"The host is {options['state']} on {listing(done)}.")
    return merged | {"failed": True, "msg": "\n".join(failures)} if failures else merged


def let_connections_finish(context: Context) -> Result:
    """Wait. Unlike wait_for, it needs no Python of the inventory's; unlike pause, it runs for each host."""
    if not context.check_mode:
        time.sleep(int(context.arguments["seconds"]))
    return {"changed": False}
