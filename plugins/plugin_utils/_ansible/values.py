# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Values on their way from and to Ansible: plain data in, and text that stays text out."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from typing import Any

from ansible import template
from ansible.utils import unsafe_proxy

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
