# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Passes values from and to Ansible's templates: plain data in, text that stays text out, and refusals as its errors."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from contextlib import contextmanager
from functools import wraps
from typing import Any

from ansible import template
from ansible.errors import AnsibleFilterError, AnsibleLookupError
from ansible.utils import unsafe_proxy

from ...module_utils._model.problems import RefusalError, in_task

# What 'omit' is before ansible-core 2.19. From then on it is an object, whose class is not public.
_OMIT_TEXT = re.compile("__omit_place_holder__[0-9a-f]+")
# Not any sequence: before 2.19, text from a vault is one.
_LISTS = (list, tuple, set, frozenset, KeysView, ValuesView, Iterator)


def plain(value: Any) -> Any:
    """Convert a value as for a module: without 'omit', and without Ansible's own types of text, list and mapping."""
    return None if _is_omit(value) else json.loads(json.dumps(_without_omit(value), default=str))


def as_data(value: Any) -> Any:
    """Keep Ansible from rendering {{ }} in a value. From 2.19, it renders only text that is marked as a template."""
    return value if hasattr(template, "trust_as_template") else vars(unsafe_proxy)["wrap_var"](value)


def _is_omit(value: Any) -> bool:
    return bool(_OMIT_TEXT.fullmatch(value)) if isinstance(value, str) else type(value).__name__ == "_OmitType"


def _without_omit(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _without_omit(item) for name, item in value.items() if not _is_omit(item)}
    if isinstance(value, _LISTS):
        return [_without_omit(item) for item in value if not _is_omit(item)]
    return value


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


@contextmanager
def refusals_as_errors(name: str) -> Iterator[None]:
    try:
        yield
    except RefusalError as refused:
        raise AnsibleLookupError(f"{name}: {in_task(refused)}") from None


def as_one_list(items: list[Any]) -> list[Any]:
    """What run() must return for both lookup() and query() to give these items as a list. Call it from run() itself.

    lookup() unpacks a list of one and query() does not. Ansible takes 'wantlist' out of the options before it calls
    a plugin, so only the frame of run()'s caller tells them apart. A with_ loop has no such variable, and wants a list.
    """
    if len(items) != 1:
        return items
    caller = inspect.stack(context=0)[2].frame
    return items if caller.f_locals.get("wantlist", True) else [items]
