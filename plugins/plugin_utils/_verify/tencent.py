# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Probes the assumptions that BMLB and CLB share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

from ...module_utils._apply.adapter import CloudTaskState
from ...module_utils._apply.schedules.binding import BindingAdapter
from ...module_utils._apply.steps import Call
from ...module_utils._model.rules import Backend, Key, Rule
from .probes import NotTriedError, Observation, ProbeContext, held_if, order_of_reads, outcome


def calls(context: ProbeContext) -> BindingAdapter:
    return cast(BindingAdapter, context.adapter)


def creation(context: ProbeContext, url: str, domain: str = "", **settings: Any) -> Call:
    """Build the call that creates a rule. Its health check is off by default, so a spare backend gets nothing."""
    rule = Rule(Key(domain or context.domain, url), {"health_check": False} | settings, {})
    return calls(context).create(context.live, [rule])


def new_rule(context: ProbeContext, url: str = "/", domain: str = "", **settings: Any) -> Rule:
    context.send(creation(context, url, domain, **settings))
    return rule_at(context, url, domain)


def rule_at(context: ProbeContext, url: str, domain: str = "") -> Rule:
    rule = context.live.rules.get(Key(domain or context.domain, url))
    if not rule:
        raise NotTriedError(f"The rule for {url} did not read back after a write that was accepted.")
    return rule


def binding(context: ProbeContext, rule: Rule) -> Call:
    """Build the call that binds the spare backend. Its weight is 0, so that it gets no request."""
    return calls(context).bind(context.live, rule, {context.backend: Backend(0)})[0]


def omitted_on_modify(context: ProbeContext) -> Observation:
    rule = new_rule(context, "/before", session_expire=120)
    settings = {name: value for name, value in rule.settings.items() if name != "session_expire"}
    moved = replace(rule, key=Key(context.domain, "/after"), settings=settings)
    context.send(calls(context).modify(context.live, [(rule, moved)]))
    before, after = (one.settings.get("session_expire") for one in (rule, rule_at(context, "/after")))
    if not before:
        raise NotTriedError("The stickiness of a new rule did not read back.")
    evidence = f"A stickiness of {before} s read as {after} s after an update that left it out."
    return Observation("keep" if after == before else "reset", evidence)


def firm_prefix(context: ProbeContext) -> Observation:
    rule = new_rule(context, "/a")
    firm = replace(rule, key=Key(context.domain, "^~/a"))
    if refusal := context.refusal_of(calls(context).modify(context.live, [(rule, firm)])):
        return held_if(False, f"Renaming /a to ^~/a {outcome(refusal)}")
    is_kept = rule_at(context, "^~/a").ids == rule.ids
    beside = outcome(context.refusal_of(creation(context, "/a")))
    return held_if(is_kept, f"/a became ^~/a with {'its' if is_kept else 'another'} id. A new /a beside it {beside}")


def shuffle(context: ProbeContext) -> Observation:
    for url in ("/a", "/b", "/c"):
        new_rule(context, url)
    return order_of_reads(lambda: list(context.read().rules))


def batches(context: ProbeContext) -> Observation:
    # The third stays, since deleting a whole domain is another matter.
    doomed = [new_rule(context, url) for url in ("/a", "/b", "/c")][:2]
    refusal = context.refusal_of(calls(context).delete(context.live, doomed))
    left = len({rule.key for rule in doomed} & context.read().rules.keys())
    evidence = f"{left} of 2 rules were left by one delete, which {outcome(refusal)}"
    return Observation(("accept", "partial", "refuse")[left], evidence)


def visible(context: ProbeContext) -> Observation:
    receipt = context.begin(creation(context, "/"))
    has_shown = Key(context.domain, "/") in context.read().rules
    state, _reason = context.adapter.task_state(receipt.task_id)
    if context.wait(receipt) == "failed":
        raise NotTriedError("The cloud task of a plain create failed.")
    if state is not CloudTaskState.RUNNING:
        raise NotTriedError("The cloud task ended before the listener could be read.")
    if has_shown:
        return Observation("at_once", "A new rule was listed while its cloud task ran.")
    return Observation("at_end", "A new rule was not listed in a read while its cloud task ran.")
