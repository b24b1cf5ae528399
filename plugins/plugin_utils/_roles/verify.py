# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The step that tries the assumptions on a spare load balancer."""

from __future__ import annotations

from ansible.module_utils.basic import missing_required_lib
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._client.transport import HAS_REQUESTS
from ...module_utils._model.problems import refusal
from ...module_utils._operations.operation import Result
from .._connection import connection_options, provider_named
from .._verify.operation import VerifyOperation
from .._verify.request import read_request
from .connection import connected, connection_in
from .context import Context


def verify(context: Context) -> Result:
    if not HAS_REQUESTS:
        raise refusal("", missing_required_lib("requests"))
    name = context.variables.get("provider", "bmlb")
    provider = provider_named(name)
    options = connected(context, name, f"{name}_listener", context.chosen("load_balancer", "wait_timeout"))
    context.require(options, "load_balancer")
    checked = ArgumentSpecValidator(connection_options(name)).validate(connection_in(options, name))
    if checked.error_messages:
        # Ansible's messages quote the values.
        raise refusal("", "A connection option in module_defaults has a bad value. Run an info module to see which.")
    params = checked.validated_parameters | {"load_balancer": options["load_balancer"]}
    result = VerifyOperation(provider, read_request(context)).run(params, context.check_mode)
    return result | {"failed": True} if "error" in result else result
