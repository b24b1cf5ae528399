# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of the drain role."""

from __future__ import annotations

import time

from ...module_utils._operations.operation import Result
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
    module = f"{context.variables.get('provider', 'bmlb')}_backend"
    # Not made absolute: a relative weights_file has always started where the module runs.
    chosen = {name: value for name, value in context.variables.items() if name in _OPTIONS}
    options = _DEFAULTS | context.options(module, chosen)
    context.require(options, "load_balancer")
    return context.run_module(module, options)


def let_connections_finish(context: Context) -> Result:
    """Unlike wait_for, it needs no Python of the inventory's; unlike pause, it runs for each host."""
    if not context.check_mode:
        time.sleep(int(context.arguments["seconds"]))
    return {"changed": False}
