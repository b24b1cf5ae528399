# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Make before break, where rules draw on a pool: grow the pool, wait for its health, then write each rule whole."""

from __future__ import annotations

from dataclasses import replace

from .._input.policy import Policy
from .._model.problems import listing
from .._model.rules import Address, Backend, Backends, Key, Listener, Rule
from .._planning.moves import Traffic
from .._planning.plan import Change, Plan
from .adapter import PoolAdapter
from .schedule import Pairs, Purpose, Schedule, Step, Wait, Write, not_serving

# A new target is added, and then enabled.
_WRITES_TO_STAGE = 2


class PoolSchedule(Schedule):
    def __init__(self, adapter: PoolAdapter, plan: Plan, policy: Policy) -> None:
        super().__init__(adapter.dialect, plan, policy)
        self._adapter = adapter
        traffic = Traffic(self.dialect, plan)
        self._gated = {change for change in self.kept if change.fresh and self._puts_requests_at_risk(change, traffic)}

    def _puts_requests_at_risk(self, change: Change, traffic: Traffic) -> bool:
        if before := change.before:
            inherits = bool(self.deletes) and not self.dialect.serves(before)
            if inherits or change.unbound or change.lowers(before) or self.dialect.answers_itself(before):
                return True
        return traffic.taken_by(change) is not None

    def next(self, live: Listener) -> Step:
        pairs, missing, doomed = self.locate(live)
        pending = [(change, rule) for change, rule in pairs if self._differs(change, rule)]
        waiting = missing + [change for change, _rule in pending]
        return (
            self._stage(live, waiting)
            or self._switch(live, pairs, enabled=True)
            or self._await_health(live, waiting)
            or self._delete(live, [pair for pair in doomed if pair[0].key in self.plan.deleted_first])
            # The rule that is added later wins, and the first declared should.
            or [Write(self._adapter.create(live, change.rule), [change.key]) for change in reversed(missing)]
            or [self._update(live, change, rule) for change, rule in pending]
            or self._switch(live, pairs, enabled=False)
            or self._delete(live, doomed)
            or self._remove_targets(live)
        )

    def writes_left(self, live: Listener) -> int:
        pairs, missing, doomed = self.locate(live)
        pending = [change for change, rule in pairs if self._differs(change, rule)]
        staging = self._stage(live, missing + pending)
        # Of the writes that stage a target, only the first cannot be repeated.
        later = sum(not write.call.repeatable for write in staging) * (_WRITES_TO_STAGE - 1)
        return len(staging) + later + len(missing) + len(pending) + len(doomed)

    def _differs(self, change: Change, rule: Rule) -> bool:
        return bool(self.settings_pending(change, rule)) or self.backends_pending(change, rule)

    def _stage(self, live: Listener, changes: list[Change]) -> list[Write]:
        new: Backends = {}
        keys = []
        for change in changes:
            own = {address: backend for address, backend in change.backends.items() if address not in live.pool}
            new |= own
            keys += [change.key] if own else []
        return [Write(call, keys) for call in self._adapter.stage(live, new)] if new else []

    def _await_health(self, live: Listener, changes: list[Change]) -> Wait | None:
        idle = {change.key: not_serving(live.pool, change.fresh) for change in changes if change in self._gated}
        reasons = {key: listing(addresses) for key, addresses in idle.items() if addresses}
        return Wait(reasons, for_health=True) if reasons else None

    def _with_real_health(self, live: Listener, change: Change, rule: Rule) -> Backends:
        def real(address: Address, backend: Backend) -> Backend:
            return backend._replace(health=live.pool.get(address, backend).health)

        return {address: real(address, one) for address, one in self.wanted_backends(change, rule).items()}

    def _update(self, live: Listener, change: Change, rule: Rule) -> Write:
        backends = self._with_real_health(live, change, rule)
        new = replace(rule, settings=self.wanted_settings(change, rule), backends=backends)
        if not self.dialect.answers_itself(new):
            self.guard(change, rule, backends)
        # Whether weights are stored under every scheduler is not documented, so they count as settings here.
        purpose = Purpose.SETTINGS if backends.keys() == rule.backends.keys() else Purpose.OTHER
        return Write(self._adapter.update(live, rule, new), [change.key], purpose, trusts_health=bool(change.unbound))

    def _switch(self, live: Listener, pairs: Pairs, enabled: bool) -> list[Write]:
        addresses = [a for a in self.plan.targets_to(enabled) if a in live.pool and live.pool[a].enabled != enabled]
        if not addresses:
            return []
        for change, rule in pairs:
            self.guard(change, rule, self._with_real_health(live, change, rule))
        return [Write(call, self._all_keys()) for call in self._adapter.switch(live, addresses, enabled)]

    def _delete(self, live: Listener, doomed: Pairs) -> list[Write]:
        return [
            Write(self._adapter.delete(live, rule), [change.key]) for change, rule in self.in_deletion_order(doomed)
        ]

    def _remove_targets(self, live: Listener) -> list[Write]:
        addresses = [address for address in self.plan.targets_to(None) if address in live.pool]
        return [Write(call, self._all_keys()) for call in self._adapter.remove(live, addresses)]

    def _all_keys(self) -> list[Key]:
        return [change.key for change in self.kept]
