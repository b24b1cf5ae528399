# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The frame of every filter: plain data in, text that stays text out, and refusals as Ansible's errors."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from ansible.errors import AnsibleFilterError

from ..module_utils._model.problems import RefusalError, in_task
from ._ansible.values import as_data, plain


def as_filter(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function for Ansible. Its name and its parameters' names are the filter's."""

    @wraps(function)
    def apply(*arguments: Any, **options: Any) -> Any:
        try:
            return as_data(function(*map(plain, arguments), **plain(options)))
        except RefusalError as refused:
            message = in_task(refused)
        raise AnsibleFilterError(f"l7lb.cloud.{function.__name__}: {message}")

    return apply
