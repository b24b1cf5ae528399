# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of the drain role."""

from __future__ import annotations

import time

from ...module_utils._model.problems import listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from .connection import connected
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
    "wait_healthy",
    "wait_timeout",
    "weights_file",
)
USUAL_WEIGHTS_FILE = "~/.l7lb-weights.json"
_DEFAULTS = {"wait_healthy": True, "weights_file": USUAL_WEIGHTS_FILE}


def set_state(context: Context) -> Result:
    provider = context.variables.get("provider", "bmlb")
    module = f"{provider}_backend"
    # Not made absolute: a relative weights_file has always started where the module runs.
    chosen = {name: value for name, value in context.variables.items() if name in _OPTIONS}
    options = _DEFAULTS | connected(context, provider, module, chosen)
    context.require(options, "load_balancer")
    if isinstance(options["load_balancer"], list):
        return _on_each_balancer(context, module, options)
    return context.run_module(module, options)


def _on_each_balancer(context: Context, module: str, options: Settings) -> Result:
    """A drain stops at the first failure. A restore goes on, so that the host serves wherever it can."""
    if not options["load_balancer"]:
        raise refusal("drain_load_balancer", "is an empty list. Name the load balancers that the host is bound on.")
    results, failures, done = [], [], []
    for balancer in options["load_balancer"]:
        result = context.run_module(module, options | {"load_balancer": balancer})
        results.append(result | {"load_balancer": balancer})
        if not result.get("failed"):
            done.append(balancer)
            continue
        failures.append(f"On {balancer}: {result.get('msg')}")
        if options["state"] == "drained":
            break
    merged = {
        "changed": any(result.get("changed") for result in results),
        "warnings": [warning for result in results for warning in result.pop("warnings", ())],
        "diff": [result.pop("diff") for result in results if "diff" in result],
        # Not 'results', which Ansible takes for the items of a loop.
        "load_balancers": results,
    }
    if failures and done and not context.check_mode:
        failures.append(f"The host is {options['state']} on {listing(done)}.")
    return merged | {"failed": True, "msg": "\n".join(failures)} if failures else merged


def let_connections_finish(context: Context) -> Result:
    """Unlike wait_for, it needs no Python of the inventory's; unlike pause, it runs for each host."""
    if not context.check_mode:
        time.sleep(int(context.arguments["seconds"]))
    return {"changed": False}
