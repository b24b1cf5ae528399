# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs the step that a role's task names. The request and the answer are JSON, since it has a process of its own."""

from __future__ import annotations

import json
import sys
from importlib import import_module

from ...module_utils._model.problems import refusal
from ...module_utils._model.rules import Settings
from ...module_utils._plan.diff import escaped
from ...module_utils._tasks import channel
from .context import Context
from .results import FAILURES, refused, without_secrets

# The file of each step's function. Ansible keeps no bytecode of a collection, so only the one that is needed is imported.
STEPS = {
    "check": "check",
    "export": "export",
    "migrate": "export",
    "import_nginx": "import_nginx",
    "plan": "apply",
    "apply": "apply",
    "drift": "apply",
    "plan_rollback": "rollback",
    "roll_back": "rollback",
    "history": "history",
    "block": "block",
    "unblock": "block",
    "status": "status",
    "plan_shift": "shift",
    "move_share": "shift",
    "watch_shift": "shift",
    "end_shift": "shift",
    "shift_back": "shift",
    "verify": "verify",
    "set_state": "drain",
    "let_connections_finish": "drain",
}


def run_step(name: str, context: Context) -> Settings:
    """Run a step, and return its result with no secret in it."""
    try:
        result: Settings = getattr(import_module(f".{STEPS[name]}", __package__), name)(context)
    except FAILURES as error:
        result = refused(error)
    return dict(without_secrets(result, context.secrets)) if context.secrets else result


def main(request_text: str) -> None:
    """Run the step that the action plugin asks for, and print its result and the lines to show."""
    request = json.loads(request_text)
    lines: list[str] = []

    def module_defaults(module: str) -> Settings:
        defaults = request["module_defaults"].get(module, {})
        if isinstance(defaults, str):
            raise refusal("module_defaults", f"those for {module} cannot be worked out: {defaults}")
        return dict(defaults)

    context = Context(module_defaults=module_defaults, show_line=lines.append, **request["context"])
    with channel.reporting(request["trace"], context.secrets):
        result = run_step(request["step"], context)
    # A task that says it later, below a diff, asks for quiet.
    if "last_line" in result and (result.get("failed") or not context.arguments.get("quiet")):
        lines.append(escaped(result["last_line"]))
    json.dump({"result": result, "lines": without_secrets(lines, context.secrets)}, sys.stdout)
