# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""How the action plugin runs a module: in a fork where nobody could tell, and otherwise as Ansible does."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from ansible import constants
from ansible.plugins.action import normal
from ansible.utils import unsafe_proxy
from ansible.utils.display import Display
from ansible.vars import clean

from ...module_utils._ansible import channel
from ...module_utils._client import journal
from .fork import HAS_PROFILES, PROFILE, can_stand_in, run_in_fork
from .relay import following

Values = dict[str, Any]

_MODULES = "ansible_collections.l7lb.cloud.plugins.modules"


class ModuleRunner(normal.ActionModule):
    """Ansible's usual action, with a faster start on the controller, and with the module's journal shown."""

    def _execute_module(self, module_name: Any = None, module_args: Any = None, *more: Any, **options: Any) -> Any:
        show = partial(_show, (options.get("task_vars") or {}).get("inventory_hostname", ""))
        with self._journal_shown(show):
            result = self._run_module(module_name, module_args, *more, **options)
        for line in result.pop(channel.RESULT_KEY, ()):
            show(journal.TRACE, line)
        return result

    @contextmanager
    def _journal_shown(self, show: Callable[[str, str], None]) -> Iterator[None]:
        task, own = self._task, self._task.environment
        with ExitStack() as stack:
            if not (task.no_log or self._play_context.no_log or task.async_val):
                path = channel.NO_FILE
                if self._connection.transport == "local":
                    path = stack.enter_context(following(vars(constants)["DEFAULT_LOCAL_TMP"], show))
                stack.callback(setattr, task, "environment", own)
                task.environment = [*(own if isinstance(own, list) else [own]), {channel.VARIABLE: path}]
            yield

    def _run_module(self, module_name: Any, module_args: Any, *more: Any, **options: Any) -> Any:
        name = module_name or self._task.action
        arguments = self._task.args if module_args is None else module_args
        task_vars = options.get("task_vars") or {}
        if self._is_plain_and_local():
            environment = self._environment()
            if can_stand_in(self._interpreter(task_vars), environment):
                return self._run_in_fork(name, dict(arguments), task_vars, environment)
        return super()._execute_module(module_name, module_args, *more, **options)

    def _is_plain_and_local(self) -> bool:
        task, connection = self._task, self._connection
        keeps_files = constants.config.get_config_value("DEFAULT_KEEP_REMOTE_FILES")
        return connection.transport == "local" and not (
            connection.become or task.async_val or task.timeout or keeps_files
        )

    def _environment(self) -> dict[str, str]:
        environment: Values = {}
        self._compute_environment_string(environment)  # type: ignore[no-untyped-call]
        return {str(name): str(value) for name, value in environment.items()}

    def _interpreter(self, task_vars: Values) -> str:
        """The Python that Ansible would start. Blank if it has yet to discover one."""
        if self._task.delegate_to:
            task_vars = task_vars.get("ansible_delegated_vars", {}).get(self._task.delegate_to, {})
        chosen = self._templar.template(constants.config.get_config_value("INTERPRETER_PYTHON", variables=task_vars))
        if not chosen or str(chosen).startswith("auto"):
            chosen = task_vars.get("ansible_facts", {}).get("discovered_interpreter_python", "")
        return str(chosen).strip()

    def _run_in_fork(self, name: str, arguments: Values, task_vars: Values, environment: dict[str, str]) -> Any:
        loader = self._shared_loader_obj.module_loader
        path = loader.find_plugin_with_context(name, ".py", collection_list=self._task.collections).plugin_resolved_path
        Display().vvv(f"Running {path} in a fork of the controller")
        # Imported before the fork, so that a loop or a role's step pays for it once.
        module = importlib.import_module(f"{_MODULES}.{os.path.basename(path).removesuffix('.py')}")
        self._update_module_args(name, arguments, task_vars)
        return self._result_of(run_in_fork(module.main, arguments, self._loader.get_basedir(), environment))

    def _result_of(self, printed: Values) -> Any:
        """What Ansible's own _execute_module does with a module's output."""
        parse: Any = self._parse_returned_data
        result = parse(printed, PROFILE) if HAS_PROFILES else parse(printed)
        if not isinstance(result, dict):  # the newest releases have a class for it
            result.remove_internal_keys()
            return result.as_result_dict(for_round_trip=True)
        vars(clean)["remove_internal_keys"](result)
        # Before 2.19, text that is not marked would be taken for a template.
        return result if HAS_PROFILES else vars(unsafe_proxy)["wrap_var"](result)


def _show(host: str, kind: str, line: str) -> None:
    if kind == journal.TRACE:
        Display().vvv(f"l7lb: {line}", host=host)
    else:
        # Not on stdout, which belongs to the callback and may be JSON.
        Display().display(f"progress: [{host}] {line}", stderr=True)
