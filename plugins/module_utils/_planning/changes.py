# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the kinds of change that a plan holds, besides a rule's.

Each can show itself, and tell from a read whether it is made.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._model.listeners import Listener
from .._model.problems import Findings
from .._model.rules import Address, Backend, Backends, Key, Settings

CREATE, UPDATE, DELETE = "create", "update", "delete"

# The statuses of a change.
PLANNED, DONE, FAILED, UNCONFIRMED, PENDING = "planned", "done", "failed", "unknown", "pending"
# Failed, with part of the change made.
PARTIAL = "partial"


def backends_view(backends: Backends) -> list[Settings]:
    """List backends as a change in a result shows them."""
    views = []
    for address, backend in sorted(backends.items()):
        view = address.entry(backend.weight)
        views.append(view if backend.enabled else view | {"enabled": False})
    return views


class WatchedValue(NamedTuple):
    """One value that a change bears on. None stands for 'not there'."""

    name: str
    # When the plan was made, as the plan wants it, and as it is.
    was: Any
    planned: Any
    now: Any
    is_setting: bool = False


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
        """Return its entry in a result's 'changes'."""

    @abstractmethod
    def state_in(self, listener: Listener) -> object:
        """Return all of a listener that work on this change could alter."""

    @abstractmethod
    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        """Return whether a read shows the change as made.

        Unless 'exactly', settings and weights may read back otherwise than they were written.
        """

    def warn_of_read_back(self, listener: Listener, findings: Findings) -> None:  # noqa: B027 - optional
        """Warn of what the service stored otherwise than it was written. It is called for a change that is done."""

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        """Yield what it would overwrite or take away, besides the values of a rule."""
        return iter(())

    def where_requests_go(self, listener: Listener) -> str:
        """Say in a sentence what serves its requests now, for the message of a failure."""
        return ""

    def fingerprint(self) -> str:
        """Return its part of the plan's id, or an empty text if it has none."""
        return json.dumps(self.view(), sort_keys=True)


class DomainChange(Change):
    """The removal of a domain that has no rule."""

    def view(self) -> dict[str, Any]:
        return {"action": DELETE, **self.key.view(), "before": {"backends": []}, "after": None}

    def state_in(self, listener: Listener) -> object:
        return self.key.domain in listener.empty_domains

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return not self.state_in(listener)


@dataclass(frozen=True, eq=False)
class TargetChange(Change):
    """A change to one of the listener's targets that no rule's change shows."""

    address: Address
    # None removes the target.
    enabled: bool | None

    def __str__(self) -> str:
        return f"the target {self.address}"

    def view(self) -> dict[str, Any]:
        target = self.listener.targets.get(self.address, Backend(1, enabled=False))
        before = {"backends": backends_view({self.address: target})}
        view = {"action": DELETE, **self.key.view(), "target": str(self.address), "before": before, "after": None}
        if self.enabled is None:
            return view
        after = backends_view({self.address: target._replace(enabled=self.enabled)})
        return view | {"action": UPDATE, "after": {"backends": after}}

    def state_in(self, listener: Listener) -> object:
        if self.address in listener.targets:
            return listener.targets[self.address].enabled
        return False if self.address in listener.unfinished_targets else None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return self.state_in(listener) == self.enabled


@dataclass(frozen=True, eq=False)
class SavedWeightChange(Change):
    """A new weight for a drained backend. It goes to the weights file, before the first write, and not to the service."""

    address: Address
    before: int | None
    after: int

    def view(self) -> dict[str, Any]:
        before, after = ({"saved_weight": {str(self.address): weight}} for weight in (self.before, self.after))
        return {"action": UPDATE, **self.key.view(), "before": before, "after": after}

    def state_in(self, listener: Listener) -> object:
        return None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return True
