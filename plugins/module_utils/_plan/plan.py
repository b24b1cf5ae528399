# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a plan: what will change on a load balancer. Check mode, the diff and the real run all come from it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from .._model.holds import Block, Shift
from .._model.listeners import Listener
from .._model.rules import Address, Backends, Key, Rule, is_parked
from .changes import Change, DomainChange, ListenerChange
from .rule_changes import RuleChange

SomeChange = TypeVar("SomeChange", bound=Change)


@dataclass(frozen=True)
class ListenerPlan:
    """One listener's part of a plan."""

    # As it is, but with its own settings as they will be.
    listener: Listener
    # Creates and updates in declared order, then deletes.
    changes: tuple[Change, ...]
    # The rules that the listener will hold.
    outcome: Mapping[Key, Rule]
    # The rules that the job speaks of, changed or not, each with the backends that it declares there.
    declared: Mapping[Key, Collection[Address]]
    unchanged: int = 0
    unmanaged: tuple[Key, ...] = ()
    # The live rules within the reach of a purge, declared or not.
    in_purge_scope: tuple[Key, ...] = ()
    # The targets that are drained or restored, with what the store is to hold of them.
    targets: Backends = field(default_factory=dict)
    # The rules that it creates, in declared order. What is left of a plan during its run still names them all.
    created: tuple[Key, ...] = ()

    # The ports of the balancer's listeners whose own plans must be carried out before this one.
    after_listeners: tuple[int, ...] = ()
    # The rules that are declared to refuse their requests.
    closed: frozenset[Key] = frozenset()
    # The rules that a backup or an undo file puts back as they were: closed, or with nothing to answer.
    restored: frozenset[Key] = frozenset()
    # Hosts that are known to have clients, from 'expect' and the access log.
    known_hosts: frozenset[str] = frozenset()
    # The live rules that an earlier try of this very plan has created. A retry is judged as that try was, without them.
    earlier_try: frozenset[Key] = frozenset()
    # By the key of a rule that it deletes: the ports of the listeners that must first stop redirecting to it.
    redirected_to: Mapping[Key, tuple[int, ...]] = field(default_factory=dict)
    # For each domain, or '' for the listener, whose binding it writes: whether that has a client CA.
    mutual_tls: Mapping[str, bool] = field(default_factory=dict)
    # The domains, or '', whose client CA the user states, as one or as none.
    stated_client_cas: frozenset[str] = frozenset()
    # The backends that it declares with the weight 0.
    idle: frozenset[tuple[Key, Address]] = frozenset()
    # The holds that it makes, and those that it ends.
    lays: tuple[Block, ...] = ()
    lifts: tuple[Block, ...] = ()
    shifts: tuple[Shift, ...] = ()
    unshifted: frozenset[Key] = frozenset()

    @classmethod
    def no_change(cls, listener: Listener) -> ListenerPlan:
        """Return the plan that leaves a listener as it is."""
        return cls(listener, (), listener.rules, {})

    @property
    def waits_for(self) -> list[int]:
        """The ports of all the listeners that must be applied before this plan can be finished."""
        return sorted({*self.after_listeners, *(port for ports in self.redirected_to.values() for port in ports)})

    def of_kind(self, kind: type[SomeChange]) -> list[SomeChange]:
        return [change for change in self.changes if isinstance(change, kind)]

    @cached_property
    def rule_changes(self) -> list[RuleChange]:
        return self.of_kind(RuleChange)

    @property
    def deletes_listener(self) -> bool:
        return any(change.settings is None for change in self.of_kind(ListenerChange))

    @cached_property
    def purged(self) -> list[Key]:
        """The rules that a purge deletes, less the parked ones, which serve nothing."""
        return [change.key for change in self.rule_changes if change.purged and not is_parked(change.key)]

    @cached_property
    def deleted_first(self) -> set[Key]:
        return {change.key for change in self.rule_changes if change.goes_first}

    @cached_property
    def dropped_domains(self) -> set[str]:
        return {change.key.domain for change in self.of_kind(DomainChange)}

    def fingerprint(self) -> list[object]:
        """Return all that the plan's id depends on for this listener. An id holds only within one release."""
        changes = [(type(change).__name__, text) for change in self.changes if (text := change.fingerprint())]
        return [self.listener.ref.id, sorted(changes)]


@dataclass(frozen=True)
class Plan:
    """All that a job will change on one load balancer."""

    listeners: tuple[ListenerPlan, ...]

    @cached_property
    def changes(self) -> list[Change]:
        return [change for part in self.listeners for change in part.changes]

    @cached_property
    def id(self) -> str:
        parts = [part for part in self.listeners if part.changes] or self.listeners
        content = [part.fingerprint() for part in parts]
        # The prefix keeps YAML from reading an id of digits as a number.
        return "plan-" + hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
