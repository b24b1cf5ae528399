# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The kinds of change that a plan holds. Each can show itself, and tell from a read whether it is made."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.parking import parked
from .._model.problems import TASK, Findings, Place
from .._model.rules import CREATE_FAILED, Address, Backends, Key, Rule, Settings
from .diff import value_text

CREATE, UPDATE, DELETE = "create", "update", "delete"


def backends_view(backends: Backends) -> list[Settings]:
    views = []
    for address, backend in sorted(backends.items()):
        view = {address.option: address.host, "port": address.port, "weight": backend.weight}
        views.append(view if backend.enabled else view | {"enabled": False})
    return views


@dataclass(frozen=True, eq=False)
class Change(ABC):
    """All that the pipeline needs to know of a change, whatever its kind."""

    # The listener as it was when the change was planned.
    listener: Listener
    key: Key

    def __str__(self) -> str:
        return str(self.key)

    @abstractmethod
    def view(self) -> dict[str, Any]:
        """Its entry in a result's 'changes'."""

    @abstractmethod
    def state_in(self, listener: Listener) -> object:
        """All of a listener that work on this change could alter."""

    @abstractmethod
    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        """Unless 'exactly', settings and weights may read back otherwise than they were written."""

    def warn_of_read_back(self, listener: Listener, exactly: bool, findings: Findings) -> None:  # noqa: B027 - optional
        """For a change that is done: warn of what the service stored otherwise than it was written."""

    def fingerprint(self) -> tuple[str, str]:
        """Its part of the plan's id: a section, and a text."""
        return type(self).__name__, json.dumps(self.view(), sort_keys=True)


@dataclass(frozen=True, eq=False)
class RuleChange(Change):
    """One rule's change. It is applied as differences, so that it cannot undo what another writer did meanwhile."""

    dialect: Dialect
    before: Rule | None
    after: Rule | None
    place: Place = TASK
    # For a create: what an earlier run left behind under the parked path.
    leftover: Rule | None = None
    # Whether its backends are declared, even if as none.
    declares_backends: bool = False
    # For a delete: whether a purge causes it, and whether its domain goes too.
    purged: bool = False
    ends_domain: bool = False

    @property
    def action(self) -> str:
        if self.before is None:
            return CREATE
        return DELETE if self.after is None else UPDATE

    @property
    def rule(self) -> Rule:
        """The rule as it will be, or as it was if it goes."""
        rule = self.after or self.before
        if rule is None:
            raise ValueError(f"the change of {self.key} has neither side")
        return rule

    @property
    def renames(self) -> bool:
        return self.before is not None and self.before.key != self.key

    @property
    def old_backends(self) -> Backends:
        return self.before.backends if self.before else {}

    @cached_property
    def settings(self) -> Settings:
        """The settings to write."""
        old = self.before.settings if self.before else {}
        return {name: value for name, value in self.rule.settings.items() if old.get(name) != value}

    @cached_property
    def backends(self) -> Backends:
        """The backends to bind, reweight, enable or disable."""
        changed = {}
        for address, new in self.rule.backends.items():
            old = self.old_backends.get(address)
            if old is None or (old.weight, old.enabled) != (new.weight, new.enabled):
                changed[address] = new
        return changed

    @cached_property
    def joining(self) -> list[Address]:
        """The new backends that are meant to serve."""
        old = self.old_backends
        return [address for address, new in self.backends.items() if new.in_rotation and address not in old]

    @cached_property
    def leaving(self) -> list[Address]:
        """The backends to unbind."""
        bound = self.leftover.backends if self.leftover else self.old_backends
        return [address for address in bound if address not in self.rule.backends]

    @cached_property
    def switched(self) -> dict[Address, bool]:
        """The bound backends to enable (True) or disable (False)."""
        enabled = {address: old.enabled for address, old in self.old_backends.items() if address in self.backends}
        return {address: not was for address, was in enabled.items() if self.backends[address].enabled != was}

    def lowers(self, live: Rule) -> bool:
        """Whether it cuts the weight of one of a live rule's backends."""
        return any(new.weight < live.backends.get(address, new).weight for address, new in self.backends.items())

    def wanted_settings(self, live: Rule) -> Settings:
        """A live rule's settings with the change's own on top."""
        return self.dialect.merge(self.key, live, self.settings)

    def pending_settings(self, live: Rule) -> Settings:
        """The settings that a live rule is still to get."""
        return {name: value for name, value in self.wanted_settings(live).items() if live.settings.get(name) != value}

    def wanted_backends(self, live: Rule) -> Backends:
        """A live rule's backends with the change's own on top; those that are bound keep their real health."""
        wanted = {address: backend for address, backend in live.backends.items() if address not in self.leaving}
        for address, new in self.backends.items():
            bound = live.backends.get(address, new)
            wanted[address] = bound._replace(weight=new.weight, enabled=self.switched.get(address, bound.enabled))
        return wanted

    def is_written(self, live: Rule, exactly: bool) -> bool:
        """Whether a live rule has the change's settings, backends and weights."""
        wanted = self.wanted_backends(live)
        if wanted.keys() != live.backends.keys():
            return False
        same_weights = all(backend.weight == live.backends[address].weight for address, backend in wanted.items())
        return not exactly or (same_weights and not self.pending_settings(live))

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        live = listener.rules.get(self.key)
        if self.after is None:
            left_parked = parked(self.key) in listener.rules and parked(self.key) not in self.listener.rules
            left_domain = self.ends_domain and self.key.domain in listener.empty_domains
            return live is None and not left_parked and not left_domain
        if live is None or live.in_flux or live.status == CREATE_FAILED or not self.is_written(live, exactly):
            return False
        return all(live.backends[address].enabled == enabled for address, enabled in self.switched.items())

    def warn_of_read_back(self, listener: Listener, exactly: bool, findings: Findings) -> None:
        if self.after is None or (exactly and not self.settings):
            return
        # Every setting, since a write may also have reset one that it did not mean to change.
        live = listener.rules[self.key]
        wanted = self.dialect.merge(self.key, live, self.after.settings)
        actual = live.settings | {"backends": backends_view(live.backends)}
        for name, value in (wanted | {"backends": backends_view(self.wanted_backends(live))}).items():
            if actual.get(name) != value:
                message = (
                    f"{self} was written with {value_text(value)}, but reads back as "
                    f"{value_text(actual.get(name))}. Look at the rule in the console."
                )
                findings.warn(self.place, name, message)

    def state_in(self, listener: Listener) -> object:
        rules = [listener.rules.get(self.key), listener.rules.get(parked(self.key))]
        return [rule and (rule.status, rule.settings, backends_view(rule.backends)) for rule in rules]

    def view(self) -> dict[str, Any]:
        before, after = self._side(self.before), self._side(self.after)
        return {"action": self.action, **self.key.view(), "before": before, "after": after}

    def _side(self, rule: Rule | None) -> Settings | None:
        """Before or after, as results show it: on an update, only what differs."""
        if rule is None:
            return None
        if self.action != UPDATE:
            return rule.settings | {"backends": backends_view(rule.backends)}
        side: Settings = {"url": rule.key.url} if self.renames else {}
        side |= {name: rule.settings.get(name) for name in self.settings}
        if self.backends or self.leaving:
            side["backends"] = backends_view(rule.backends)
        return side


class DomainChange(Change):
    """The removal of a domain that has no rule."""

    def view(self) -> dict[str, Any]:
        return {"action": DELETE, **self.key.view(), "before": {"backends": []}, "after": None}

    def state_in(self, listener: Listener) -> object:
        return self.key.domain in listener.empty_domains

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return not self.state_in(listener)

    def fingerprint(self) -> tuple[str, str]:
        return type(self).__name__, self.key.domain


@dataclass(frozen=True, eq=False)
class TargetChange(Change):
    """A change to one of the listener's targets that no rule's change shows."""

    address: Address
    # None removes the target.
    enabled: bool | None

    def __str__(self) -> str:
        return f"the target {self.address}"

    def view(self) -> dict[str, Any]:
        target = self.listener.targets[self.address]
        before = {"backends": backends_view({self.address: target})}
        view = {"action": DELETE, **self.key.view(), "target": str(self.address), "before": before, "after": None}
        if self.enabled is None:
            return view
        after = backends_view({self.address: target._replace(enabled=self.enabled)})
        return view | {"action": UPDATE, "after": {"backends": after}}

    def state_in(self, listener: Listener) -> object:
        return listener.targets[self.address].enabled if self.address in listener.targets else None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return self.state_in(listener) == self.enabled
