# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the change of one rule's redirect.

The service makes and removes links apart from rules, and cannot alter one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._model.listeners import Listener
from .._model.parking import is_parked, parked
from .._model.problems import TASK, Place, listing
from .._model.rules import DeclaredRule, Redirect, Rule
from .changes import CREATE, DELETE, UPDATE, Change, WatchedValue


@dataclass(frozen=True, eq=False)
class RedirectChange(Change):
    """A link that is made, removed, or removed and made anew. 'key' is its source's."""

    # The source as it was, perhaps parked. None if it is yet to be created.
    source: Rule | None
    after: Redirect | None
    place: Place = TASK

    def __str__(self) -> str:
        return f"the redirect of {self.key}"

    @property
    def before(self) -> Redirect | None:
        return self.source.redirect if self.source else None

    def source_in(self, listener: Listener) -> Rule | None:
        found = filter(None, (listener.rules.get(key) for key in (self.key, parked(self.key))))
        return next((rule for rule in found if self.source is None or rule.ids == self.source.ids), None)

    def state_in(self, listener: Listener) -> Redirect | None:
        source = self.source_in(listener)
        return source.redirect if source else None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        now = self.state_in(listener)
        return now.fulfils(self.after) if now and self.after else now is self.after

    def is_open(self, listener: Listener) -> bool:
        """Return whether the old link is gone, and the new one is not there yet."""
        source = self.source_in(listener)
        return bool(self.before and self.after and source and not source.redirect)

    def view(self) -> dict[str, Any]:
        before, after = (one.view() if one else None for one in (self.before, self.after))
        action = UPDATE if before and after else CREATE if after else DELETE
        return {"action": action, "kind": "redirect", **self.key.view(), "before": before, "after": after}

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        now = self.after if self.is_done(listener) else self.state_in(listener)
        # No link at all is on the way from one to another.
        was = self.before if now else None
        old, planned, actual = (str(one) if one else None for one in (was, self.after, now))
        yield WatchedValue("the redirect", old, planned, actual)

    def where_requests_go(self, listener: Listener) -> str:
        source = self.source_in(listener)
        if source is None or is_parked(source.key):
            return f"{self.key} gets no requests."
        if source.redirect:
            return f"{self.key} redirects to {source.redirect}."
        serving = [address for address, backend in sorted(source.backends.items()) if backend.serving]
        return f"{self.key} does not redirect, and is served by {listing(serving, 10) or 'no backend'}."


def planned_redirect(declared: DeclaredRule, before: Rule | None, leftover: Rule | None = None) -> Redirect | None:
    """Return the link that a rule will have: the very one that it has, if that will do."""
    if declared.redirect is None:
        return before.redirect if before else None
    start, wanted = before or leftover, declared.wanted_redirect
    return start.redirect if wanted and start and start.redirect and start.redirect.fulfils(wanted) else wanted
