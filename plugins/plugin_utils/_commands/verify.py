# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The step that tries the assumptions on a spare load balancer."""

from __future__ import annotations

from ...module_utils._tasks.results import Result
from .._connection import provider_named
from .._verify.operation import VerifyOperation, read_request
from .connection import connected, connection_in, task_params
from .context import Context


def verify(context: Context) -> Result:
    name = context.variables.get("provider", "bmlb")
    provider = provider_named(name)
    options = connected(context, name, f"{name}_listener", context.chosen("load_balancer", "wait_timeout"))
    context.require(options, "load_balancer")
    request = read_request(context.variables | context.chosen("report_file"), context.folder)
    operation = VerifyOperation(provider, request)
    params = task_params(context, operation, connection_in(options, name) | {"load_balancer": options["load_balancer"]})
    result = operation.run(params, context.check_mode)
    return result | {"failed": True} if "error" in result else result
