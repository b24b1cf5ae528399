# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What to do next, given a plan and the listener as it now is. A schedule does no I/O."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, TypeAlias

from .._client.errors import CloudError, Meaning, Verdict
from .._input.policy import Policy
from .._model.dialect import Dialect
from .._model.problems import counted
from .._model.rules import CREATE_FAILED, Address, Backends, Key, Listener, Rule, Settings, count_serving
from .._planning.plan import Change, Plan
from .adapter import Call

# A change, and the live rule that it is at work on.
Pairs = list[tuple[Change, Rule]]


class Purpose(Enum):
    OTHER = auto()
    # Changes settings and nothing else.
    SETTINGS = auto()
    # Deletes something together with what hangs on it.
    CASCADE = auto()


@dataclass
class Write:
    call: Call
    # The rules that it is made for.
    keys: list[Key]
    purpose: Purpose = Purpose.OTHER
    # Whether it carries several items, and could be split.
    batch: bool = False
    # Whether it was scheduled on the strength of backends' health.
    trusts_health: bool = False

    @cached_property
    def signature(self) -> str:
        return json.dumps([self.call.action, self.call.params], sort_keys=True)


class Wait(NamedTuple):
    # For each rule, what it waits for, in words.
    reasons: dict[Key, str]
    for_health: bool


Step: TypeAlias = "list[Write] | Wait"


class StoppedError(Exception):
    """The run cannot go on, because of these rules."""

    def __init__(self, cause: CloudError, keys: Iterable[Key]) -> None:
        super().__init__(str(cause))
        self.cause = cause
        self.keys = list(keys)


def stopped(what: str, name: str, text: str, keys: Iterable[Key], verdict: Verdict = Verdict.REFUSED) -> StoppedError:
    return StoppedError(CloudError(what, Meaning(verdict, text, name)), keys)


class Schedule(ABC):
    def __init__(self, dialect: Dialect, plan: Plan, policy: Policy) -> None:
        self.dialect = dialect
        self.plan = plan
        self.policy = policy
        self.kept = [change for change in plan.changes if change.after is not None]
        self.deletes = [change for change in plan.changes if change.after is None]
        # The domains that the plan leaves without a rule.
        self.leaving = {change.key.domain for change in self.deletes}.union(plan.dropped_domains)
        self.leaving -= {key.domain for key in plan.outcome}
        # For the new rules that wait out of the way of requests: where they wait.
        self.parked: dict[Key, Key] = {}
        # What the run has learnt about the service.
        self.batches = True
        self.cascades = True
        # Rules whose settings were written, and are left as the service made them.
        self.settled: set[Key] = set()

    @abstractmethod
    def next(self, live: Listener) -> Step:
        """Writes that can be sent in a row, or something to wait for. No writes: the plan is carried out."""

    @abstractmethod
    def writes_left(self, live: Listener) -> int:
        """How many writes remain if all goes well."""

    def locate(self, live: Listener) -> tuple[Pairs, list[Change], Pairs]:
        """The rules to work on, the creates that have no rule yet, and the rules that are still to go."""
        by_id = {self.dialect.rule_id(rule): rule for rule in live.every_rule()}
        pairs, missing = [], []
        for change in self.kept:
            if change.before is not None:
                found = [by_id.get(self.dialect.rule_id(change.before))]
            else:
                found = [live.rules.get(key) for key in (change.key, self.parked.get(change.key)) if key]
            if rule := next((rule for rule in found if rule and rule.status != CREATE_FAILED), None):
                pairs.append((change, rule))
            elif change.before is None:
                missing.append(change)
            else:
                text = "someone else has deleted the rule. Run again."
                raise stopped("reading back", "RuleMissing", text, [change.key])
        doomed = [(c, rule) for c in self.deletes if (rule := by_id.get(self.dialect.rule_id(c.rule)))]
        return pairs, missing, doomed

    def in_deletion_order(self, doomed: Pairs) -> Pairs:
        """The weakest first, and the idle before those that serve, so that no request lands on a rule that is to go."""

        def strength(pair: tuple[Change, Rule]) -> tuple[object, ...]:
            host, path = self.dialect.shape(pair[1]).rank
            return host, pair[1].key.domain, not self.dialect.serves(pair[1]), path

        return sorted(doomed, key=strength, reverse=True)

    def wanted_settings(self, change: Change, rule: Rule) -> Settings:
        """A live rule's settings with the change's own on top."""
        return self.dialect.merge(change.key, rule, change.settings)

    def settings_pending(self, change: Change, rule: Rule) -> Settings:
        """The settings that a live rule is still to get."""
        wanted = {} if change.key in self.settled else self.wanted_settings(change, rule)
        return {name: value for name, value in wanted.items() if rule.settings.get(name) != value}

    def wanted_backends(self, change: Change, rule: Rule) -> Backends:
        """A live rule's backends with the change's own on top; those that are bound keep their real health."""
        wanted = {address: backend for address, backend in rule.backends.items() if address not in change.unbound}
        for address, new in change.backends.items():
            bound = rule.backends.get(address)
            wanted[address] = bound._replace(weight=new.weight, enabled=new.enabled) if bound else new
        return wanted

    def backends_pending(self, change: Change, rule: Rule) -> bool:
        wanted = self.wanted_backends(change, rule)
        if wanted.keys() != rule.backends.keys():
            return True
        return change.key not in self.settled and any(b.weight != rule.backends[a].weight for a, b in wanted.items())

    def floor(self, change: Change) -> int:
        """How many serving backends a rule must keep."""
        return min(self.policy.min_serving, count_serving(change.before.backends)) if change.before else 0

    def guard(self, change: Change, rule: Rule, remaining: Backends) -> None:
        left = count_serving(remaining)
        if left < min(self.floor(change), count_serving(rule.backends)):
            text = (
                f"health has changed since the plan was made, and {counted(left, 'backend')} would be left serving, "
                f"fewer than min_serving ({self.policy.min_serving}). The others stay. Run again when more are healthy."
            )
            raise stopped("taking backends out", "MinServing", text, [change.key])


def not_serving(backends: Backends, addresses: Iterable[Address]) -> list[str]:
    return [f"{a} ({backends[a].health})" for a in addresses if a in backends and not backends[a].serving]
