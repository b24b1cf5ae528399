# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Joins the undo files of a shift's steps, so that a rollback takes back the whole shift."""

from __future__ import annotations

import json
import os

from ...module_utils._model.problems import refusal
from ...module_utils._model.rules import Key, Settings
from .files import replace_file, text_in


def add_step(shift_file: str, step_file: str) -> None:
    """Move a finished step's undo file into that of the shift so far. Both hold only changes of backends."""
    so_far = text_in(shift_file)
    if so_far is None:
        os.replace(step_file, shift_file)
        return
    try:
        whole, step = json.loads(so_far), json.loads(text_in(step_file) or "{}")
        rules = {Key.of(rule): rule for rule in whole["rules"]}
        for rule in step.get("rules", ()):
            key = Key.of(rule)
            rules[key] = _joined(rules[key], rule) if key in rules else rule
    except (ValueError, LookupError, TypeError, AttributeError):
        cause = f"{shift_file} was changed during the shift, and is no undo file any more"
        raise refusal("", f"{cause}. The last step's own is {step_file}. Run the shift again.") from None
    replace_file(shift_file, json.dumps(whole | {"rules": list(rules.values())}, indent=1) + "\n")
    os.unlink(step_file)


def _joined(earlier: Settings, later: Settings) -> Settings:
    """Each backend as it was before the first step that changed it, and as the last such step left it."""
    first_before, first_after = _backends(earlier["before"]), _backends(earlier["after"])
    last_before, last_after = _backends(later["before"]), _backends(later["after"])
    in_earlier, in_later = first_before | first_after, last_before | last_after
    before = first_before | {name: entry for name, entry in last_before.items() if name not in in_earlier}
    after = last_after | {name: entry for name, entry in first_after.items() if name not in in_later}
    return later | {"before": _side(before), "after": _side(after)}


def _backends(side: Settings) -> dict[object, Settings]:
    return {(entry.get("instance_id"), entry.get("ip"), entry["port"]): entry for entry in side.get("backends", ())}


def _side(backends: dict[object, Settings]) -> Settings:
    return {"backends": list(backends.values())} if backends else {}
