# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads what a play gives a role's step: the role's variables, module_defaults, and a user's file of tasks."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ansible.errors import AnsibleError
from ansible.executor import module_common
from ansible.module_utils.common.yaml import yaml_load
from ansible.playbook.block import Block
from ansible.playbook.helpers import load_list_of_blocks

from ...module_utils._model.files import read_text
from ...module_utils._model.problems import nearest, shown
from ...module_utils._site.resolve import PROVIDER_NAMES
from .values import plain

Values = dict[str, Any]

# What the roles set themselves, without the prefix.
_RESULTS = ("result", "info", "problems", "plan_id", "conversion", "shift_percent")
# The modules whose defaults a role's steps may take.
_MODULES = {"drain": ("backend",), "forward_rules": ("forward_rule", "forward_rule_info", "listener")}


def role_variables(task: Any, templar: Any, task_vars: Values) -> tuple[Values, list[str]]:
    """Return the role's variables that are set, and the names of all that it documents. Both lack the role's prefix."""
    prefix = f"{task._role.get_name(include_role_fqcn=False)}_"
    specs = yaml_load(read_text(os.path.join(task._role._role_path, "meta", "argument_specs.yml")))
    known = [name.removeprefix(prefix) for name in specs["argument_specs"]["main"]["options"]]
    given = {name: task_vars[prefix + name] for name in known if prefix + name in task_vars}
    return _without_nulls(templar.template(given)), known


def module_defaults_of(task: Any, templar: Any) -> dict[str, Values | str]:
    """Return each module's defaults, or why they cannot be worked out, which matters only if the step needs them."""
    found: dict[str, Values | str] = {}
    kinds = _MODULES[task._role.get_name(include_role_fqcn=False)] if any(task.module_defaults or ()) else ()
    for module in (f"{provider}_{kind}" for provider in PROVIDER_NAMES for kind in kinds):
        try:
            found[module] = _without_nulls(_module_defaults(task, templar, f"l7lb.cloud.{module}"))
        except AnsibleError as error:
            found[module] = str(error.message)
    return found


def unknown_variables(role: str, defined: Values, known: Collection[str]) -> tuple[list[str], list[str]]:
    """Find the variables that have the role's prefix and mean nothing to it. 'known' are without the prefix.

    Returns an error for each near miss of a known name, which may be a guard that would not hold, and warnings for the rest.
    """
    errors, warnings = [], []
    for variable in sorted(name for name in defined if name.startswith(f"{role}_")):
        name, value = variable.removeprefix(f"{role}_"), defined[variable]
        if name in known or name in _RESULTS or name.startswith("own_"):
            continue
        # Compared with the prefix, every name would be like every other.
        hint = nearest(name, known).replace("'", f"'{role}_", 1)
        is_registered = isinstance(value, Mapping) and "changed" in value
        if hint and not is_registered:
            errors.append(f"The {role} role has no variable {shown(variable)}.{hint} If it is your own, rename it.")
        else:
            warnings.append(f"The {role} role has no variable {shown(variable)}, and ignores it.")
    return errors, warnings


def _module_defaults(task: Any, templar: Any, module: str) -> Any:
    """Find a module's defaults as Ansible's own package action does. The function was replaced in ansible-core 2.19."""
    functions = vars(module_common)
    if apply_defaults := functions.get("_apply_action_arg_defaults"):
        return apply_defaults(module, task, {}, templar)
    groups = task._parent._play._action_groups
    return functions["get_action_args_with_defaults"](module, {}, task.module_defaults, templar, groups)


def _without_nulls(values: Any) -> Values:
    return {name: value for name, value in plain(values).items() if value is not None}


def problem_in_tasks(task: Any, path: Any) -> str:
    """Say why the file, or one that it includes by a plain path, could not be included after this task; empty if all can."""
    waiting = [os.path.realpath(os.path.expanduser(path))] if isinstance(path, str) and path.strip() else []
    if waiting and not os.path.isfile(waiting[0]):
        return f"{shown(waiting[0])} is no file. Give a file of tasks."
    seen = set(waiting)
    while waiting:
        file = waiting.pop(0)
        try:
            content = _load(task.get_loader(), file)
            if not isinstance(content, list) or not content:
                return f"{file} holds no list of tasks. Start each task with '-'."
            play, manager = task.get_play(), task.get_variable_manager()
            blocks = load_list_of_blocks(
                content, play, task._parent, task._role, loader=task.get_loader(), variable_manager=manager
            )
        except AnsibleError as error:
            return f"{file} cannot be loaded: {error} Correct it; nothing was written."
        for name in _included_files(blocks):
            inner = os.path.realpath(os.path.join(os.path.dirname(file), name))
            if os.path.isfile(inner) and inner not in seen:
                seen.add(inner)
                waiting.append(inner)
    return ""


def _load(loader: Any, file: str) -> Any:
    """Parse a file so that its templates count as such, which takes an argument from ansible-core 2.19."""
    trusts = "trusted_as_template" in loader.load_from_file.__code__.co_varnames
    return loader.load_from_file(file, **({"trusted_as_template": True} if trusts else {}))


def _included_files(tasks: list[Any]) -> Iterator[str]:
    for task in tasks:
        if isinstance(task, Block):
            yield from _included_files([*task.block, *task.rescue, *task.always])
        elif task.action.rpartition(".")[2] == "include_tasks":
            yield str(task.args.get("_raw_params") or task.args.get("file"))
