# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes a run's undo file: each rule's two sides before the first write, and what came of them at the end."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone

from .._config.documents import UNDO_FORMAT, BadFileError, check_readable_json
from .._model.dialect import Dialect
from .._model.files import read_text, write_atomically
from .._model.listeners import Live
from .._model.problems import TASK, Findings, listing, refusal
from .._model.rules import CREATE_FAILED, Key, Rule, Settings, is_parked
from .._plan.changes import DONE, FAILED, PENDING, Change, DomainChange, SavedWeightChange, TargetChange
from .._plan.export import for_other_domain, in_export_order
from .._plan.plan import ListenerPlan, Plan
from .._plan.rule_changes import RedirectChange, RuleChange
from .._store.files import rules_json, store_new, unwritable

_OF_RULES = (RuleChange, RedirectChange, SavedWeightChange, TargetChange)


def recorded_rules(dialect: Dialect, plan: ListenerPlan) -> dict[Key, Settings]:
    """Return each changed rule with its two sides.

    It goes by the outcome and not by the changes, since the service changes some rules along with others.
    """
    live = {key: rule for key, rule in plan.listener.rules.items() if rule.status != CREATE_FAILED}
    old_keys = {change.key: change.before.key for change in plan.rule_changes if change.before and change.renames}
    sides: dict[Key, tuple[Settings | None, Settings | None]] = {}
    for key, after in plan.outcome.items():
        before = live.get(old_keys.get(key, key))
        if before is None and after.status != CREATE_FAILED:
            sides[key] = None, _whole(after, after.settings)
            for other in after.other_keys:
                sides[other] = None, _whole(after, for_other_domain(dialect, after.settings))
        elif before is not None and before is not after:
            sides[key] = _difference(before, after), _difference(after, before)

    gone = sorted(live.keys() - plan.outcome.keys() - set(old_keys.values()))
    of_domain = {key.domain: dialect.per_domain(rule.settings) for key, rule in plan.outcome.items()}
    for rule in in_export_order(dialect, [live[key] for key in gone])[0]:
        # What its domain keeps is not deleted with it, and may be changed by others before the rule comes back.
        kept = of_domain.get(rule.key.domain, {})
        settings = {name: value for name, value in dialect.as_input(rule).items() if kept.get(name) != value}
        sides[rule.key] = _whole(rule, settings), None
        for other in rule.other_keys:
            sides[other] = _whole(rule, for_other_domain(dialect, settings)), None
    # The sides of an updated rule hold only what differs, and so do not show that it had nothing to answer.
    empty = {key for key in sides.keys() & live.keys() if _is_empty(dialect, live[key])}
    filled = {key for key in empty & plan.outcome.keys() if not _is_empty(dialect, plan.outcome[key])}
    return {
        key: key.entry() | {"before": before, "after": after} | _without_empty(was_empty=key in filled)
        for key, (before, after) in sides.items()
        if before != after and not is_parked(key)
    }


def _is_empty(dialect: Dialect, rule: Rule) -> bool:
    return not (rule.backends or dialect.answers_itself(rule))


def not_covered(plan: ListenerPlan) -> list[str]:
    """Name the changes that an undo file cannot take back."""
    left = []
    for change in plan.changes:
        if isinstance(change, DomainChange):
            left.append(f"the removal of the empty domain {change.key.domain}")
        elif not isinstance(change, _OF_RULES):
            left.append(f"{change}")
        elif isinstance(change, RuleChange) and change.after is None and change.rule.unmodelled:
            left.append(f"the loss of {listing(change.rule.unmodelled)} with {change}")
    return left


def _whole(rule: Rule, settings: Settings) -> Settings:
    return _without_empty(
        settings={name: value for name, value in settings.items() if value is not None},
        backends=_differing_backends(rule, None),
        redirect=rule.redirect and rule.redirect.view(),
    )


def _difference(rule: Rule, other: Rule) -> Settings:
    """Return what a rule has otherwise than its other side."""
    return _without_empty(
        url=rule.key != other.key and rule.key.url,
        settings={name: value for name, value in rule.settings.items() if other.settings.get(name) != value},
        backends=_differing_backends(rule, other),
        redirect=rule.redirect != other.redirect and rule.redirect and rule.redirect.view(),
    )


def _differing_backends(rule: Rule, other: Rule | None) -> list[Settings]:
    """List the backends that the other side lacks or weights otherwise.

    A drain is no change of the rules, so a drained backend has the weight that it will get back.
    """
    theirs = {address: backend.own_weight for address, backend in other.backends.items()} if other else {}
    return [
        {**address.entry(backend.own_weight), **backend.details}
        for address, backend in sorted(rule.backends.items())
        if theirs.get(address) != backend.own_weight and address.option in ("instance_id", "ip")
    ]


def _without_empty(**parts: object) -> Settings:
    return {name: part for name, part in parts.items() if part}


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
            "version": 1,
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
        if any("was_empty" in rule for rule in self._rules.values()):
            self._header["version"] = 2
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
