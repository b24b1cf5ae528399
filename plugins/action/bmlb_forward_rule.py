# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The action plugin of every module: meta/runtime.yml sends them all here. Ansible wants it named after one."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import normal

from ansible_collections.l7lb.cloud.plugins.plugin_utils._role_options import merge_role_options


class ActionModule(normal.ActionModule):
    """Runs a module as usual, once a role's variables and module_defaults are merged."""

    def run(self, tmp: Any = None, task_vars: Any = None) -> Any:
        if from_role := self._task.args.pop("_from_role", None):
            self._task.args = merge_role_options(self._task.args, **from_role)
        return super().run(tmp, task_vars)  # type: ignore[no-untyped-call]
