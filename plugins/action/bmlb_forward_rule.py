# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The action plugin of every module, and of the roles' private _role_step. Ansible wants it named after a module."""

from __future__ import annotations

import json
import os
import sys
from importlib.util import find_spec
from typing import Any

from ansible.executor import module_common
from ansible.module_utils.common.yaml import yaml_load
from ansible.utils.display import Display

# Ansible keeps no bytecode of a collection. It compiles what is imported here once for a run, and the rest in each task.
from ansible_collections.l7lb.cloud.plugins.plugin_utils._roles.context import Context, misspelt_variables
from ansible_collections.l7lb.cloud.plugins.plugin_utils._running.action import ModuleRunner

Values = dict[str, Any]


class ActionModule(ModuleRunner):
    """Runs a module as usual, or one step of a role."""

    def run(self, tmp: Any = None, task_vars: Any = None) -> Any:
        if "_step" not in self._task.args:
            return super().run(tmp, task_vars)  # type: ignore[no-untyped-call]
        # A module's task has no use for the roles' steps.
        from ansible_collections.l7lb.cloud.plugins.plugin_utils._roles.steps import run_step

        role, known = self._task._role.get_name(include_role_fqcn=False), self._documented_variables()
        variables = {name: task_vars[f"{role}_{name}"] for name in known if _is_set(f"{role}_{name}", task_vars)}
        module_vars = self._stay_on_controller(task_vars)

        def run_module(module: str, options: Values) -> Values:
            return dict(self._execute_module(f"l7lb.cloud.{module}", dict(options), task_vars=module_vars))

        # Results of earlier steps can be large, so they are passed by name and never templated.
        earlier = {name: task_vars[variable] for name, variable in self._task.args.get("results", {}).items()}
        context = Context(
            role,
            _without_unset(self._templar.template(variables), task_vars),
            _plain(self._task.args | earlier),
            bool(self._task.check_mode),
            lambda module: _without_unset(self._module_defaults(f"l7lb.cloud.{module}"), task_vars),
            run_module,
            Display().display,
        )
        result = run_step(self._task.args["_step"], context)
        if not self._task.diff:
            result.pop("diff", None)
        if warnings := misspelt_variables(role, task_vars, known):
            result["warnings"] = [*result.get("warnings", ()), *warnings]
        return result

    def _documented_variables(self) -> list[str]:
        """Without the role's prefix."""
        role = self._task._role
        with open(os.path.join(role._role_path, "meta", "argument_specs.yml"), encoding="utf-8") as file:
            options = yaml_load(file)["argument_specs"]["main"]["options"]
        return [name.removeprefix(f"{role.get_name(include_role_fqcn=False)}_") for name in options]

    def _stay_on_controller(self, task_vars: Values) -> Values:
        """Undo what the play sets for its hosts. A task's keywords cannot, since variables beat them."""
        self._connection.become = None
        if not find_spec("requests"):
            return task_vars  # then only an interpreter that the user names can run the modules
        python = {"ansible_python_interpreter": sys.executable}
        delegated = {host: {**own, **python} for host, own in task_vars.get("ansible_delegated_vars", {}).items()}
        return {**task_vars, **python, "ansible_delegated_vars": delegated}

    def _module_defaults(self, module: str) -> Any:
        """As Ansible's own package action finds them. The function was replaced in ansible-core 2.19."""
        task, functions = self._task, vars(module_common)
        if apply_defaults := functions.get("_apply_action_arg_defaults"):
            return apply_defaults(module, task, {}, self._templar)
        groups = task._parent._play._action_groups  # type: ignore[union-attr]
        return functions["get_action_args_with_defaults"](module, {}, task.module_defaults, self._templar, groups)


def _is_set(variable: str, task_vars: Values) -> bool:
    """A default that gives way to module_defaults is written '{{ _variable }}', so that playbooks can still read it."""
    return variable in task_vars and task_vars[variable] != f"{{{{ _{variable} }}}}"


def _plain(values: Values) -> Values:
    """Without Ansible's own types of text, list and mapping."""
    return dict(json.loads(json.dumps(values, default=str)))


def _without_unset(values: Values, task_vars: Values) -> Values:
    """Without nulls, and without 'omit', which before ansible-core 2.19 is a text that stays in place."""

    def pruned(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: pruned(item) for name, item in value.items() if item is None or item != task_vars.get("omit")}
        return list(map(pruned, value)) if isinstance(value, list) else value

    return {name: value for name, value in pruned(_plain(values)).items() if value is not None}
