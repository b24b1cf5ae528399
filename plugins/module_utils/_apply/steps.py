# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines what a schedule can ask for: writes, a wait, or an end."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, TypeAlias

from .._http.client import Params
from .._http.errors import CloudError, ErrorKind, Explanation
from .._model.listeners import Listener
from .._model.rules import Address
from .._plan.changes import Change
from .._plan.plan import ListenerPlan
from .._plan.replanning import ChangeRulePairs


class Call(NamedTuple):
    """One write to an API, as a value that is not sent yet."""

    action: str
    params: Params
    # Whether it may be sent again when nobody knows if it took effect.
    repeatable: bool = True
    # What to send instead if the service does not know one of the parameters.
    fallback_params: Params | None = None
    # Tells apart equal calls of one run, where a write between them may undo the first.
    occasion: str = ""


class Purpose(Enum):
    """What a write does, which decides how fresh a read it needs, and what to try when it fails."""

    # These three only add.
    CREATE = auto()
    BIND = auto()
    ADD_TARGETS = auto()
    # Changes or unbinds backends, and nothing else.
    BACKENDS = auto()
    # Changes settings, and nothing else.
    SETTINGS = auto()
    # Deletes something together with what hangs on it.
    CASCADE = auto()
    OTHER = auto()


@dataclass
class Write:
    """A call, and the changes that it is made for."""

    call: Call
    changes: Sequence[Change]
    purpose: Purpose = Purpose.OTHER
    # Whether it carries several items, and could be split.
    batch: bool = False
    # The backends that it binds, unbinds or reweights.
    addresses: Collection[Address] = ()
    # For a shortcut: the plain writes that it stands for, and that take its place if it fails.
    parts: Sequence[Write] = ()

    @property
    def only_adds(self) -> bool:
        return self.purpose in (Purpose.CREATE, Purpose.BIND, Purpose.ADD_TARGETS)

    @property
    def domains(self) -> set[str]:
        return {change.key.domain for change in self.changes}

    @cached_property
    def signature(self) -> str:
        return json.dumps([self.call.action, self.call.params, self.call.occasion], sort_keys=True)

    @cached_property
    def work(self) -> set[object]:
        """What it shares with any write that does some of the same again."""
        own = {self.signature, *((change, address) for change in self.changes for address in self.addresses)}
        return own.union(*(part.work for part in self.parts))


def batch_write(call: Call, batch: ChangeRulePairs, purpose: Purpose = Purpose.OTHER) -> Write:
    """Make the write of a call that names these rules."""
    return Write(call, [change for change, _rule in batch], purpose, batch=len(batch) > 1)


def shortcut(call: Call, parts: Sequence[Write]) -> Write:
    """Make one write in place of several. The service may carry out any of them, in any order."""
    changes = list(dict.fromkeys(change for part in parts for change in part.changes))
    cascades = any(part.purpose is Purpose.CASCADE for part in parts)
    return Write(call, changes, Purpose.CASCADE if cascades else parts[0].purpose, batch=True, parts=parts)


class Wait(NamedTuple):
    """A step in which nothing is written until backends serve, or until the service has finished."""

    # For each change, what it waits for, in words.
    reasons: dict[Change, str]
    for_health: bool


Step: TypeAlias = "list[Write] | Wait"


class StoppedError(Exception):
    """Stops a run, and names the changes that it cannot go on with."""

    # What was done about it, for the message.
    aftermath = ""

    def __init__(self, cause: CloudError, changes: Iterable[Change]) -> None:
        super().__init__(str(cause))
        self.cause = cause
        self.changes = list(changes)
        # Makes, from a new read, the plan that takes back what must not stay.
        self.way_back: Callable[[Listener], ListenerPlan] | None = None


def stopped(
    what: str, name: str, text: str, changes: Iterable[Change], kind: ErrorKind = ErrorKind.REFUSED
) -> StoppedError:
    """Make the error that stops a run. 'what' is what it was doing, and 'name' is the error's name in the result."""
    return StoppedError(CloudError(what, Explanation(kind, text, name)), changes)
