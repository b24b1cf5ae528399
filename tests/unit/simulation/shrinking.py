# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Cuts a failing history down to a short story that breaks the same promise."""

from __future__ import annotations

from dataclasses import fields, replace

from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job, Route, Sync
from ansible_collections.l7lb.cloud.tests.unit.simulation.world import play


def shrink(history, promise):
    """A history that breaks the promise, and no longer does after any one more cut."""
    while True:
        for simpler in _simpler_histories(history):
            breach, _story = play(simpler)
            if breach and breach.promise == promise:
                history = simpler
                break
        else:
            return history


def told(history):
    """The history's story, for people."""
    breach, story = play(history)
    verdict = f"BROKEN: {breach}" if breach else "No promise is broken."
    return "\n".join([f"Seed {history.seed}, on {history.api} with {history.options}", *story, verdict])


def _simpler_histories(history):
    steps = history.steps
    for index in reversed(range(len(steps))):
        yield replace(history, steps=steps[:index] + steps[index + 1 :])
    for rules in _smaller_rules(history.rules):
        yield replace(history, rules=rules)
    for place in history.other_rules:
        yield replace(history, other_rules=_without(history.other_rules, place))
    for name in history.options:
        yield replace(history, options=_without(history.options, name))
    for index, step in enumerate(steps):
        for simpler in _simpler_steps(step):
            yield replace(history, steps=(*steps[:index], simpler, *steps[index + 1 :]))


def _simpler_steps(step):
    action = step.action
    if step.cue != WHEN_QUIET:
        yield step._replace(cue=WHEN_QUIET)
    if isinstance(action, Job):
        for field in fields(action):
            if field.name not in ("host", "rules") and getattr(action, field.name) != field.default:
                yield step._replace(action=replace(action, **{field.name: field.default}))
    if isinstance(action, (Sync, Route)):
        for rules in _smaller_rules(action.rules):
            yield step._replace(action=replace(action, rules=rules))


def _smaller_rules(rules):
    for place, weights in rules.items():
        if len(rules) > 1:
            yield _without(rules, place)
        if isinstance(weights, dict) and len(weights) > 1:
            yield from (rules | {place: _without(weights, host)} for host in weights)


def _without(mapping, unwanted):
    return {key: value for key, value in mapping.items() if key != unwanted}
