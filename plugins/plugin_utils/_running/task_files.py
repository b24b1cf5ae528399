# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tries a user's file of tasks before it is needed. A file that Ansible cannot load ends a play with no rescue."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from ansible.errors import AnsibleError
from ansible.playbook.block import Block
from ansible.playbook.helpers import load_list_of_blocks

from ...module_utils._model.problems import shown


def problem_in_tasks(task: Any, path: Any) -> str:
    """Say why the file, or one that it includes by a plain path, could not be included after this task; empty if all can."""
    waiting = [os.path.realpath(os.path.expanduser(path))] if isinstance(path, str) and path.strip() else []
    if waiting and not os.path.isfile(waiting[0]):
        return f"{shown(waiting[0])} is no file. Give a file of tasks."
    for file in waiting:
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
            if os.path.isfile(inner) and inner not in waiting:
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
