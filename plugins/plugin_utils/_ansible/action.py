# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The two action plugins: one runs a module, and one a step of a role. Both give it the same surroundings."""

from __future__ import annotations

import importlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import ansible
from ansible import constants
from ansible.plugins.action import normal
from ansible.utils.display import Display
from ansible.vars import clean

from ...module_utils._http import journal
from ...module_utils._http.transport import HAS_REQUESTS
from ...module_utils._providers.provider import ENDPOINT_VARIABLE, SANDBOXES_VARIABLE
from ...module_utils._tasks import channel
from ...module_utils._tasks.module import warnings_of
from .._commands import steps
from .fork import HAS_PROFILES, PROFILE, can_stand_in, run_in_fork, run_module_in_fork
from .play import module_defaults_of, problem_in_tasks, role_variables, unknown_variables
from .relay import following, has_lost_its_reader
from .values import as_data, plain

Values = dict[str, Any]

_MODULES = "ansible_collections.l7lb.cloud.plugins.modules"
# Another Python finds the collection first, and what it lacks of Ansible's packages last.
_STEP_PROGRAM = (
    f"import sys; sys.path[:] = [sys.argv[1], *filter(None, sys.path), sys.argv[2]]; "
    f"import {steps.__name__} as steps; steps.main(sys.stdin.read())"
)


class _Runner(normal.ActionModule):
    """What both action plugins share: the task's environment, its Python, and the journal."""

    @contextmanager
    def _journal_shown(self, host: str, is_local: bool) -> Iterator[None]:
        task, own = self._task, self._task.environment
        is_silent = task.no_log or self._play_context.no_log
        with ExitStack() as stack:
            # An async task is meant to outlive the command.
            if not task.async_val and (is_local or not is_silent):
                path = channel.NO_FILE
                if is_local:
                    show = (lambda _kind, _line: None) if is_silent else partial(_show, host)
                    path = stack.enter_context(following(vars(constants)["DEFAULT_LOCAL_TMP"], show))
                stack.callback(setattr, task, "environment", own)
                task.environment = [*(own if isinstance(own, list) else [own]), {channel.VARIABLE: path}]
            yield

    @contextmanager
    def _kept_to_sandbox(self, task_vars: Values) -> Iterator[None]:
        """Tell the run of the sandboxes that the play has started, unless the task's own environment names an endpoint."""
        task, own = self._task, self._task.environment
        running = task_vars.get("sandbox_running_urls")
        if running and not self._environment().get(ENDPOINT_VARIABLE):
            task.environment = [*(own if isinstance(own, list) else [own]), {SANDBOXES_VARIABLE: " ".join(running)}]
        try:
            yield
        finally:
            task.environment = own

    def _environment(self) -> dict[str, str]:
        environment: Values = {}
        self._compute_environment_string(environment)  # type: ignore[no-untyped-call]
        return {str(name): str(value) for name, value in environment.items()}

    def _interpreter(self, task_vars: Values) -> str:
        """Return the Python that Ansible would start; blank if it has yet to discover one."""
        if self._task.delegate_to:
            task_vars = task_vars.get("ansible_delegated_vars", {}).get(self._task.delegate_to, {})
        chosen = self._templar.template(constants.config.get_config_value("INTERPRETER_PYTHON", variables=task_vars))
        if not chosen or str(chosen).startswith("auto"):
            chosen = task_vars.get("ansible_facts", {}).get("discovered_interpreter_python", "")
        return str(chosen).strip()


class ModuleRunner(_Runner):
    """Ansible's usual action, with a faster start on the controller, and with the module's journal shown."""

    def _execute_module(self, module_name: Any = None, module_args: Any = None, *more: Any, **options: Any) -> Any:
        task_vars = options.get("task_vars") or {}
        host = task_vars.get("inventory_hostname", "")
        with self._kept_to_sandbox(task_vars), self._journal_shown(host, self._connection.transport == "local"):
            result = self._run_module(module_name, module_args, *more, **options)
        for line in result.pop(channel.RESULT_KEY, ()):
            _show(host, journal.TRACE, line)
        return result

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

    def _run_in_fork(self, name: str, arguments: Values, task_vars: Values, environment: dict[str, str]) -> Any:
        loader = self._shared_loader_obj.module_loader
        path = loader.find_plugin_with_context(name, ".py", collection_list=self._task.collections).plugin_resolved_path
        Display().vvv(f"Running {path} in a fork of the controller")
        # Imported before the fork, so that a loop pays for it once.
        module = importlib.import_module(f"{_MODULES}.{os.path.basename(path).removesuffix('.py')}")
        self._update_module_args(name, arguments, task_vars)
        return self._result_of(run_module_in_fork(module.main, arguments, self._loader.get_basedir(), environment))

    def _result_of(self, printed: Values) -> Any:
        """Parse a module's output, as Ansible's own _execute_module does."""
        parse: Any = self._parse_returned_data
        result = parse(printed, PROFILE) if HAS_PROFILES else parse(printed)
        if not isinstance(result, dict):  # the newest releases have a class for it
            result.remove_internal_keys()
            return result.as_result_dict(for_round_trip=True)
        vars(clean)["remove_internal_keys"](result)
        return as_data(result)


class StepRunner(_Runner):
    """Runs one step of a role on the controller, whatever connection, user and Python the play has for its hosts."""

    _requires_connection = False

    def run(self, tmp: Any = None, task_vars: Any = None) -> Any:
        task, arguments = self._task, plain(self._task.args)
        role = task._role.get_name(include_role_fqcn=False)
        variables, known = role_variables(task, self._templar, task_vars)
        near_misses, ignored = unknown_variables(role, task_vars, known)
        # Nothing may hold up the return of a shift's requests, not even a variable that its checks have set.
        if near_misses and arguments["step"] != "shift_back":
            return as_data({"changed": False, "failed": True, "msg": "\n".join(near_misses)})
        if arguments["step"] == "plan_shift" and (problem := problem_in_tasks(task, variables.get("shift_checks"))):
            return as_data({"changed": False, "failed": True, "msg": f"{role}_shift_checks: {problem}"})
        context = {"role": role, "variables": variables, "arguments": arguments, "check_mode": bool(task.check_mode)}
        request = {
            "step": arguments["step"],
            "context": context | {"folder": os.getcwd()},
            "module_defaults": module_defaults_of(task, self._templar),
            "trace": Display().verbosity >= 3,
        }
        host = task_vars.get("inventory_hostname", "")
        with self._kept_to_sandbox(task_vars), self._journal_shown(host, is_local=True):
            printed = self._run_step(json.dumps(request), task_vars)
        if printed["rc"]:
            last_words = printed["stderr"].strip().rpartition("\n")[2]
            return as_data(
                {
                    "failed": True,
                    "msg": f"The step ended with {printed['rc']}. {last_words}",
                    "exception": printed["stderr"],
                }
            )
        answer = json.loads(printed["stdout"])
        for line in () if has_lost_its_reader(os.getppid()) else answer["lines"]:
            Display().display(line)
        result = answer["result"]
        if not task.diff:
            result.pop("diff", None)
        if warnings := warnings_of(result) + ignored:
            result["warnings"] = warnings
        return as_data(result)

    def _run_step(self, request: str, task_vars: Values) -> Values:
        folder, environment = self._loader.get_basedir(), self._environment()
        python = self._python_with_requests(task_vars)
        if can_stand_in(python, environment):
            return run_in_fork(partial(steps.main, request), folder, environment)
        # Not resolved, since the collection may be a link.
        paths = Path(os.path.abspath(__file__)).parents[6], Path(ansible.__file__).parents[1]
        command = [python, "-B", "-c", _STEP_PROGRAM, *map(str, paths)]
        done = subprocess.run(
            command,
            input=request,
            cwd=folder,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=False,
        )
        return {"rc": done.returncode, "stdout": done.stdout, "stderr": done.stderr}

    def _python_with_requests(self, task_vars: Values) -> str:
        """Prefer Ansible's own Python, then the one that is set for localhost, then the system's."""
        if not HAS_REQUESTS:
            for python in filter(
                None, map(shutil.which, (self._interpreter(task_vars), "/usr/bin/python3", "python3"))
            ):
                if not subprocess.run([python, "-c", "import requests"], capture_output=True, check=False).returncode:
                    return python
        return sys.executable


def _show(host: str, kind: str, line: str) -> None:
    if kind == journal.TRACE:
        Display().vvv(f"l7lb: {line}", host=host)
    else:
        # Not on stdout, which belongs to the callback and may be JSON.
        Display().display(f"progress: [{host}] {line}", stderr=True)
