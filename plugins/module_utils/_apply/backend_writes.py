# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns edits of backends into writes: across rules where the API can, and rule by rule where it cannot."""

from __future__ import annotations

from .._model.listeners import Listener
from .binding_api import BindingApi
from .schedules.base import RuleSchedule
from .schedules.binding_api import BackendAction, BackendEdit, in_rounds, packed
from .steps import Purpose, Write, shortcut


class BackendWrites:
    """Chooses the calls for a schedule's edits, by what its run has learnt about the service."""

    def __init__(self, api: BindingApi, schedule: RuleSchedule) -> None:
        self._api = api
        self._schedule = schedule

    def writes(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """Return the fewest writes that make these edits, with each rule's in the order given."""
        edits = [edit for edit in edits if edit.weights]
        batch_api, batch_size = self._api.batch_api, self._schedule.policy.batch_size
        if batch_api is None or not self._schedule.batches_work or batch_size == 1:
            return self._plain(live, edits)
        writes = []
        for alike in in_rounds(edits):
            verb = alike[0].verb
            limits = batch_api.limits(verb)
            batches = packed(alike, limits._replace(rules=min(limits.rules, batch_size)))
            calls = [batch_api.call(live, verb, batch) for batch in batches]
            if calls[0].action in self._schedule.failed_shortcuts:
                writes += self._plain(live, alike)
                continue
            for call, batch in zip(calls, batches, strict=True):
                # A plain call that does as much needs no further permission, and reports its failure better.
                parts = self._plain(live, batch)
                writes += [shortcut(call, parts)] if len(parts) > 1 else parts
        return writes

    def _plain(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """Return writes that each work on one rule."""
        writes = []
        for verb, change, rule, weights in edits:
            for chunk in self._schedule.chunks(list(weights), self._api.most_backends):
                if verb is BackendAction.BIND:
                    calls = self._api.bind(live, rule, {address: change.backends[address] for address in chunk})
                elif verb is BackendAction.REWEIGHT:
                    calls = self._api.reweight(live, rule, {address: weights[address] for address in chunk})
                else:
                    calls = self._api.unbind(live, rule, chunk)
                purpose = Purpose.BIND if verb is BackendAction.BIND else Purpose.BACKENDS
                # Where the adapter needs several calls, only it knows which has which backend.
                named = chunk if len(calls) == 1 else []
                writes += [Write(call, [change], purpose, len(chunk) > 1, named) for call in calls]
        return writes
