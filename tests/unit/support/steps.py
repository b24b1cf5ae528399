# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs the roles' steps in this process, without ansible-playbook's start-up."""

from __future__ import annotations

import json

from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.context import Context
from ansible_collections.l7lb.cloud.plugins.plugin_utils._commands.steps import run_step
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded


def step(name, variables, defaults=None, arguments=None, check_mode=False, lines=None, role="forward_rules"):
    """'defaults' are every module's, or a function that gives one module's. All passes through JSON, as in a play."""
    variables = json.loads(
        json.dumps({name: value for name, value in variables.items() if value is not None}, default=str)
    )
    defaults_of = defaults if callable(defaults) else lambda _module: defaults or {}
    show = ([] if lines is None else lines).append
    return json.loads(
        json.dumps(run_step(name, Context(role, variables, arguments or {}, check_mode, defaults_of, show)))
    )


def planned(plan):
    """What the role's tasks pass from a plan to the step that applies it."""
    return {name: value for name, value in succeeded(plan).items() if name in ("plan_id", "takes_back")}
