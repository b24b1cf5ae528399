# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The frame of every filter: plain data in, text that stays text out, and refusals as Ansible's errors."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import wraps
from typing import Any

from ansible.errors import AnsibleFilterError
from ansible.release import __version__ as core_version

from ..module_utils._model.problems import RefusalError


def plain(value: Any) -> Any:
    """Without Ansible's own types of text, list and mapping."""
    return json.loads(json.dumps(value, default=str))


def _as_text(value: Any) -> Any:
    """Mark a result so that Ansible does not render {{ }} in it."""
    # From 2.19, Ansible never takes what a filter returns for a template.
    if tuple(map(int, core_version.split(".")[:2])) >= (2, 19):
        return value
    from ansible.utils.unsafe_proxy import wrap_var

    return wrap_var(value)


def as_filter(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function for Ansible. Its name and its parameters' names are the filter's."""

    @wraps(function)
    def apply(*arguments: Any, **options: Any) -> Any:
        try:
            return _as_text(function(*plain(arguments), **plain(options)))
        except RefusalError as refused:
            message = str(refused).removeprefix("task: ")
        raise AnsibleFilterError(f"l7lb.cloud.{function.__name__}: {message}")

    return apply
