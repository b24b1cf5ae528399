# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes a run's undo file: the plan before the first write, and what came of it at the end."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone

from .._config.documents import BadFileError
from .._input.files.document import UNDO_FORMAT, check_readable_json
from .._input.undo import FORMAT_VERSION
from .._model.dialect import Dialect
from .._model.files import read_text, write_atomically
from .._model.listeners import Live
from .._model.problems import TASK, Findings, listing, refusal
from .._model.rules import Key, Settings
from .._plan.plan import Plan
from .._planning.changes import DONE, FAILED, PENDING, Change
from .._planning.undo_record import not_covered, recorded_rules
from .._store.files import rules_json, store_new, unwritable


@dataclass(frozen=True)
class UndoOptions:
    """A task's undo_file, with what tells its run from other teams' runs."""

    path: str
    src: Sequence[str] = ()
    # Those of src that declare something for the listener.
    files: Sequence[str] = ()


class UndoFile:
    """The undo file of a plan for one listener."""

    def __init__(self, request: UndoOptions, dialect: Dialect, plan: Plan) -> None:
        """Write the file, under a name that is free."""
        [self._plan] = plan.listeners
        ref = self._plan.listener.ref
        # Relative, so that a site can be moved or checked out elsewhere with its undo files.
        folder = os.path.realpath(os.path.dirname(request.path))
        self._header: Settings = {
            "format": UNDO_FORMAT,
            "version": FORMAT_VERSION,
            "time": datetime.now(timezone.utc).isoformat(timespec="microseconds"),
            "provider": dialect.name,
            "load_balancer": ref.balancer.id,
            "load_balancer_name": ref.balancer.name,
            "listener": ref.port,
            "listener_id": ref.id,
            "listener_name": ref.name,
            "plan_id": plan.id,
            "src": [os.path.relpath(os.path.realpath(path), folder) for path in request.src],
            "files": [os.path.relpath(os.path.realpath(path), folder) for path in request.files],
            "not_covered": not_covered(self._plan),
        }
        self._rules = recorded_rules(dialect, self._plan)
        self.path = store_new("undo_file", request.path, self._text())

    def settle(self, statuses: Mapping[Change, str], live: Live, findings: Findings) -> None:
        """Drop the rules that the run never touched: if they get the planned values later, that is someone else's work."""
        listener = live[self._plan.listener.ref.key]
        by_key: dict[Key, list[Change]] = {}
        for change in self._plan.changes:
            rule = self._plan.outcome.get(change.key) or self._plan.listener.rules.get(change.key)
            for key in (change.key, *(rule.other_keys if rule else ())):
                by_key.setdefault(key, []).append(change)
        for key in by_key.keys() & self._rules.keys():
            entry, outcomes = self._rules[key], {statuses[change] for change in by_key[key]}
            as_it_was = all(change.state_in(listener) == change.state_in(change.listener) for change in by_key[key])
            if outcomes <= {PENDING, FAILED} and as_it_was:
                del self._rules[key]
            elif outcomes == {DONE}:
                entry["done"] = True
                if entry["before"] is None and key in listener.rules:
                    # Only now is it known what the service chose for the settings that were not declared.
                    entry["after"]["settings"] = listener.rules[key].settings | entry["after"].get("settings", {})
        if listener.exists:
            self._header |= {"listener_id": listener.ref.id, "listener_name": listener.ref.name}
        try:
            text = self._text()
            check_readable_json(text)
            write_atomically(self.path, text)
        except (OSError, BadFileError) as error:
            findings.warn(TASK, "undo_file", f"{self.path} holds the plan, and not how far the run came: {error}")

    def _text(self) -> str:
        header = {name: value for name, value in self._header.items() if value} | {"summary": self._summary()}
        return rules_json(header, self._rules.values())

    def _summary(self) -> str:
        counts = Counter(map(_action, self._rules.values()))
        tally = ", ".join(f"{number} {action}" for action, number in sorted(counts.items()))
        return f"{tally}: {listing(self._rules, 3)}" if counts else "no rule changed"


def _action(rule: Settings) -> str:
    if rule["before"] is None:
        return "created"
    return "deleted" if rule["after"] is None else "updated"


def join_undo_files(whole_file: str, step_file: str) -> None:
    """Move a later step's undo file into that of the run so far. A rule that is in both changed only its backends."""
    if not os.path.exists(whole_file):
        os.replace(step_file, whole_file)
        return
    try:
        whole, step = json.loads(read_text(whole_file)), json.loads(read_text(step_file))
        rules = {Key.of(rule): rule for rule in whole.pop("rules")}
        for rule in step["rules"]:
            key = Key.of(rule)
            rules[key] = _joined(rules[key], rule) if key in rules else rule
        write_atomically(whole_file, rules_json(whole, rules.values()))
    except OSError as error:
        raise unwritable("undo_file", whole_file, error) from None
    except (ValueError, LookupError, TypeError, AttributeError):
        cause = f"{whole_file} was changed during the run, and is no undo file any more"
        raise refusal("", f"{cause}. The last step's own is {step_file}. Run again.") from None
    os.unlink(step_file)


def _joined(earlier: Settings, later: Settings) -> Settings:
    """Give each backend as it was before the first step that changed it, and as the last such step left it."""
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
