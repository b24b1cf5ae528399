# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What became of each change, judged by reading the listener and not by what the writes answered."""

from __future__ import annotations

from typing import Any

from .._client.errors import Verdict
from .._model.parking import parked
from .._model.problems import Findings
from .._model.rules import CREATE_FAILED, CREATING, DELETING, Key, Listener, Rule
from .._planning.diff import value_text
from .._planning.plan import Change, backends_view
from .applier import Applier
from .schedule import Schedule, StoppedError

PLANNED, DONE, FAILED, UNKNOWN, PENDING = "planned", "done", "failed", "unknown", "pending"


def is_done(schedule: Schedule, change: Change, live: Listener) -> bool:
    rule = live.rules.get(change.key)
    if change.after is None:
        left_behind = parked(change.key) in live.rules and parked(change.key) not in schedule.plan.listener.rules
        emptied = change.key.domain in live.empty_domains and change.key.domain in schedule.leaving
        return rule is None and not left_behind and not emptied
    if rule is None or rule.status in (CREATING, CREATE_FAILED, DELETING):
        return False
    if schedule.settings_pending(change, rule) or schedule.backends_pending(change, rule):
        return False
    switched = (address for address in change.backends if address in schedule.plan.targets)
    return all(rule.backends[address].enabled == change.backends[address].enabled for address in switched)


def _footprint(change: Change, listener: Listener) -> list[Any]:
    """All of a listener that work on a change could alter."""
    rules: list[Rule | None] = [listener.rules.get(key) for key in (change.key, parked(change.key))]
    return [rule and (rule.status, rule.settings, backends_view(rule.backends)) for rule in rules]


def status_of(schedule: Schedule, applier: Applier, change: Change, stop: StoppedError | None) -> dict[str, Any]:
    if change.key in applier.unread:
        return {"status": UNKNOWN}
    if is_done(schedule, change, applier.live):
        return {"status": DONE}
    culprit = stop is not None and change.key in stop.keys
    if stop is not None and culprit and stop.cause.verdict is Verdict.UNKNOWN:
        return {"status": UNKNOWN}
    if _footprint(change, applier.live) != _footprint(change, schedule.plan.listener):
        return {"status": FAILED, "partial": True}
    return {"status": FAILED if culprit or stop is None else PENDING}


def warn_of_read_back(schedule: Schedule, live: Listener, findings: Findings) -> None:
    for change in schedule.kept:
        rule = live.rules.get(change.key)
        if (
            rule is None
            or not is_done(schedule, change, live)
            or not (change.settings or change.key in schedule.settled)
        ):
            continue
        # Every setting, since a write may also have reset one that it did not mean to change.
        wanted = schedule.dialect.merge(change.key, rule, change.rule.settings)
        wanted = wanted | {"backends": backends_view(schedule.wanted_backends(change, rule))}
        actual = rule.settings | {"backends": backends_view(rule.backends)}
        for name, value in wanted.items():
            if actual.get(name) != value:
                message = (
                    f"{change.key} was written with {value_text(value)}, but reads back as "
                    f"{value_text(actual.get(name))}. Look at the rule in the console."
                )
                findings.warn(change.place, name, message)


def domain_status(applier: Applier, domain: str, stop: StoppedError | None) -> str:
    key = Key(domain, "")
    if key in applier.unread:
        return UNKNOWN
    if domain not in applier.live.empty_domains:
        return DONE
    if stop is None or key not in stop.keys:
        return PENDING
    return UNKNOWN if stop.cause.verdict is Verdict.UNKNOWN else FAILED
