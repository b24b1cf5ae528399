# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Steps that many actions take: choosing by id, paging, splitting a batch and showing a time."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from typing import Any, TypeVar

from ..plugin import Context
from ..refusals import Refused
from ..wire import Fields

T = TypeVar("T")

CREATED = "2024-01-01 00:00:00"
PAGE_SIZE = 20
TASK_STATUSES = {"succeeded": 0, "failed": 1, "running": 2}
_BEIJING = timezone(timedelta(hours=8))


class Handler:
    """The base of a group of actions, with the steps that depend on the options."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.options = context.options

    def tolerant(self, find: Callable[[], dict[str, T]]) -> dict[str, T]:
        try:
            return find()
        except Refused:
            if self.options["unknown_ids"] == "error":
                raise
            return {}

    def chosen(self, by_id: dict[str, T], ids: list[str] | None, cause: str) -> list[T]:
        unknown = [item for item in ids or () if item not in by_id]
        if unknown and self.options["unknown_ids"] == "error":
            raise Refused(cause, f"there is no {unknown[0]}")
        return [item for item_id, item in by_id.items() if not ids or item_id in ids]

    def share_to_apply(self, items: list[Any]) -> int:
        if len(items) > 1 and self.options["batches"] == "refuse":
            raise Refused("invalid_parameter", "only one item is taken per call")
        return max(1, len(items) // 2) if self.options["batches"] == "partial" else len(items)


def existing(by_id: dict[str, T], wanted: str, cause: str, what: str) -> T:
    if wanted not in by_id:
        raise Refused(cause, f"there is no {what} {wanted}")
    return by_id[wanted]


def paged(items: list[T], params: Fields) -> list[T]:
    offset, limit = params.get("Offset", 0), params.get("Limit", PAGE_SIZE)
    if offset < 0 or limit < 0:
        raise Refused("invalid_parameter", "offset and limit cannot be negative")
    return items[offset:][:limit]


def local_time(moment: datetime) -> str:
    return moment.astimezone(_BEIJING).strftime("%Y-%m-%d %H:%M:%S")


def refuse_repeats(ids: list[str]) -> None:
    if len(set(ids)) != len(ids):
        raise Refused("invalid_parameter", "the same id is given twice")


def report_partial(number: int) -> Fields:
    raise Refused("partial", "only a part of the batch was applied")
