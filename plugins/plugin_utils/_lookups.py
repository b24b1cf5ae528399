# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The frame of every lookup: refusals as Ansible's errors, and a list that stays a list."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ansible.errors import AnsibleLookupError

from ..module_utils._model.problems import RefusalError, in_task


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
