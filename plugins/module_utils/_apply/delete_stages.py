# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes the writes that delete rules and domains, where backends are bound to a rule."""

from __future__ import annotations

from dataclasses import replace

from .._model.listeners import Listener
from .._model.parking import is_parked, parked
from .._model.shapes import HostKind
from .._plan.replanning import ChangeRulePairs
from .._plan.rule_changes import RuleChange
from .backend_writes import BackendWrites
from .binding_api import BindingApi
from .schedules.base import RuleSchedule
from .schedules.binding_api import unbinding
from .schedules.redirects import RedirectStages
from .steps import Purpose, Write, batch_write, shortcut


class DeleteStages:
    """The part of a BindingSchedule that takes rules away."""

    def __init__(self, api: BindingApi, schedule: RuleSchedule, redirects: RedirectStages) -> None:
        self._api = api
        self._schedule = schedule
        self._plan = schedule.plan
        self._dialect = schedule.dialect
        self._redirects = redirects
        self._backends = BackendWrites(api, schedule)
        # The domains that the plan leaves without a rule.
        self.ending = self._plan.dropped_domains.union(one.key.domain for one in schedule.deletes if one.ends_domain)

    def clear_the_way(self, live: Listener, missing: list[RuleChange], to_delete: ChangeRulePairs) -> list[Write]:
        """Delete what stands in the way of a create: a failed earlier try, or what a full quota needs gone."""
        failed: ChangeRulePairs = []
        for change in missing:
            places = (change.key, self._schedule.parked.get(change.key))
            failed += [(change, live.rules[key]) for key in places if key in live.rules]
        first = self._plan.deleted_first - {rule.key for _change, rule in failed}
        domains = {key.domain for key in first}.union(self._plan.dropped_domains) & self.ending
        going = [pair for pair in to_delete if pair[0].key in first]
        return self.release(live, going) or self._delete(live, failed + going, domains)

    def release(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        """Unlink the rules that go. Each is parked first, or it would fail its requests between the two writes."""
        for change, rule in self._schedule.in_deletion_order([pair for pair in to_delete if pair[1].redirect]):
            aside = replace(rule, key=parked(rule.key))
            if not (is_parked(rule.key) or change.ends_domain or aside.key in live.rules):
                return [Write(self._api.modify(live, [(rule, aside)]), [change])]
        return self._redirects.release(live, to_delete)

    def delete(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        """Delete the rules that go, and the domains that end."""
        return self._delete(live, to_delete, self.ending)

    def _delete(self, live: Listener, to_delete: ChangeRulePairs, ending: set[str]) -> list[Write]:
        """Delete rules. A domain in 'ending' goes whole, unless it has other rules."""
        by_domain: dict[str, ChangeRulePairs] = {domain: [] for domain in sorted(ending & live.empty_domains)}
        for change, rule in self._schedule.in_deletion_order(to_delete):
            by_domain.setdefault(rule.key.domain, []).append((change, rule))
        going = {id(rule) for _change, rule in to_delete}
        in_use = {rule.key.domain for rule in live.every_rule() if id(rule) not in going} if by_domain else set()
        writes: list[Write] = []
        # The writes that delete a domain with an exact name.
        exact: dict[str, Write] = {}
        for domain, pairs in by_domain.items():
            whole = domain in ending and domain not in in_use
            if whole and (self._schedule.cascades_work or not pairs):
                call = self._api.delete_domain(live, domain, [rule for _change, rule in pairs])
                changes = [change for change in self._plan.changes if change.key.domain == domain]
                writes.append(Write(call, changes, Purpose.CASCADE if pairs else Purpose.OTHER))
                if pairs and self._dialect.shape(pairs[0][1]).host.kind is HostKind.EXACT:
                    exact[domain] = writes[-1]
            elif self._schedule.cascades_work:
                writes += self._delete_paths(live, pairs)
            else:
                # The stages of one domain end before those of a stronger one begin.
                return writes + (self._take_apart(live, pairs, whole) or self._delete_paths(live, pairs))
        return self._with_domains_joined(live, writes, exact)

    def _with_domains_joined(self, live: Listener, writes: list[Write], exact: dict[str, Write]) -> list[Write]:
        """Join the deletes of domains with exact names into few calls.

        Such names are the strongest and get none of each other's requests, so they may go last, in any order.
        """
        for domains in self._schedule.chunks(list(exact), self._schedule.policy.batch_size):
            call = self._api.delete_domains(live, domains) if len(domains) > 1 else None
            if call and call.action not in self._schedule.failed_shortcuts:
                parts = [exact[domain] for domain in domains]
                joined = {id(part) for part in parts}
                writes = [write for write in writes if id(write) not in joined] + [shortcut(call, parts)]
        return writes

    def _delete_paths(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        writes = []
        for batch in self._schedule.batches(pairs, None):
            rules = [rule for _change, rule in batch]
            purpose = Purpose.CASCADE if any(rule.backends for rule in rules) else Purpose.OTHER
            writes.append(batch_write(self._api.delete(live, rules), batch, purpose))
        return writes

    def _take_apart(self, live: Listener, pairs: ChangeRulePairs, whole_domain: bool) -> list[Write]:
        """Move each rule out of the way of requests, then unbind it.

        This is for a service that deletes only bare rules.
        """
        in_place = [(change, rule) for change, rule in pairs if not is_parked(rule.key)]
        if in_place and not whole_domain and any(rule.backends for _change, rule in pairs):
            return [
                Write(self._api.modify(live, [(rule, replace(rule, key=parked(rule.key)))]), [change])
                for change, rule in in_place
            ]
        return self._backends.writes(live, [unbinding(change, rule, sorted(rule.backends)) for change, rule in pairs])
