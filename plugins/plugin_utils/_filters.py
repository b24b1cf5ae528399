# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The frame of every filter: plain data in, text that stays text out, and refusals as Ansible's errors."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from functools import wraps
from typing import Any

from ansible.errors import AnsibleFilterError
from ansible.release import __version__ as core_version

from ..module_utils._model.problems import RefusalError, in_task

# What 'omit' is before ansible-core 2.19. From then on it is an object, whose class is not public.
_OMIT_TEXT = re.compile("__omit_place_holder__[0-9a-f]+")
# Not any sequence: before 2.19, text from a vault is one.
_LISTS = (list, tuple, set, frozenset, KeysView, ValuesView, Iterator)


def _is_omit(value: Any) -> bool:
    return bool(_OMIT_TEXT.fullmatch(value)) if isinstance(value, str) else type(value).__name__ == "_OmitType"


def _without_omit(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _without_omit(item) for name, item in value.items() if not _is_omit(item)}
    if isinstance(value, _LISTS):
        return [_without_omit(item) for item in value if not _is_omit(item)]
    return value


def plain(value: Any) -> Any:
    """As a module would get it: without 'omit', and without Ansible's own types of text, list and mapping."""
    return None if _is_omit(value) else json.loads(json.dumps(_without_omit(value), default=str))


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
            return _as_text(function(*map(plain, arguments), **plain(options)))
        except RefusalError as refused:
            message = in_task(refused)
        raise AnsibleFilterError(f"l7lb.cloud.{function.__name__}: {message}")

    return apply
