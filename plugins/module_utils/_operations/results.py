# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The parts that the results of all writing modules share."""

from __future__ import annotations

from collections import Counter
from typing import Any

from .._apply import verify
from .._apply.schedule import StoppedError
from .._model.problems import listing
from .._planning.plan import CREATE, DELETE, UPDATE


def summary(changes: list[dict[str, Any]], unchanged: int, unmanaged: int) -> dict[str, int]:
    counts = Counter(change["action"] for change in changes if change["status"] in (verify.PLANNED, verify.DONE))
    return {
        "created": counts[CREATE],
        "updated": counts[UPDATE],
        "deleted": counts[DELETE],
        "unchanged": unchanged,
        "unmanaged": unmanaged,
    }


def stop_result(stop: StoppedError, changes: list[dict[str, Any]]) -> dict[str, Any]:
    counts = Counter(change["status"] for change in changes)
    order = (verify.DONE, verify.FAILED, verify.UNKNOWN, verify.PENDING)
    tally = ", ".join(f"{counts[status]} {status}" for status in order if counts[status])
    subject = f"{listing(stop.keys, 5)}: " if stop.keys else ""
    advice = f" Changes: {tally}. 'changes' has each rule's status, and a rerun goes on from here." if tally else ""
    return {"msg": f"{subject}{stop}{advice}", "error": stop.cause.view()}
