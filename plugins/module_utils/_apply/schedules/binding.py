# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Orders the writes where backends are bound to a rule: create, bind, wait, rename into place, unbind, delete."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

from ..._config.scope import Policy
from ..._model.dialect import HostKind, PathKind
from ..._model.listeners import Listener
from ..._model.rules import Address, Rule, Settings, count_serving, is_parked, is_parked_domain, parked
from ..._plan.changes import CREATE, Change
from ..._plan.guards import limit_of
from ..._plan.plan import ListenerPlan, Plan
from ..._plan.replanning import ChangeRulePairs, missing_health
from ..._plan.rule_changes import RuleChange
from ..adapter import Adapter
from ..steps import Purpose, Step, Wait, Write, batch_write, shortcut, stopped
from .base import RuleSchedule, Schedule
from .binding_api import BackendAction, BackendEdit, BackendWrites, BindingApi, binding, unbinding
from .binding_domains import DomainStages
from .redirects import RedirectStages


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
            failed += [
                (change, live.rules[key])
                for key in places
                if key in live.rules and not change.is_replaced(live.rules[key])
            ]
        first = self._plan.deleted_first - {rule.key for _change, rule in failed}
        domains = {key.domain for key in first}.union(self._plan.dropped_domains) & self.ending
        going = [pair for pair in to_delete if pair[0].key in first]
        return self.release(live, going) or self._delete(live, failed + going, domains)

    def discard_parked_domains(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        """Delete the parked domains that the plan does not take up. That comes first, since it may need their names."""
        going = [pair for pair in to_delete if is_parked_domain(pair[0].key.domain)]
        return self.release(live, going) or self._delete(live, going, {change.key.domain for change, _rule in going})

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

    def delete_replaced(self, live: Listener) -> list[Write] | Wait:
        """Delete the rules whose copies wait to take their place. The parked path is the copy's, so they go in place."""
        pairs = self._schedule.still_to_replace(live)
        if in_flux := [(change, rule) for change, rule in pairs if rule.in_flux]:
            return Wait({change: f"its status is {rule.status}" for change, rule in in_flux}, for_health=False)
        unbinding_first = [] if self._schedule.cascades_work else self._take_apart(live, pairs, whole_domain=True)
        return unbinding_first or self._delete_paths(live, pairs)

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


class BindingAdapter(Adapter, BindingApi):
    """An adapter whose plans a BindingSchedule carries out."""

    def schedules(self, plan: Plan, policy: Policy) -> list[Schedule]:
        return [BindingSchedule(self, part, policy) for part in plan.listeners if part.changes]


class BindingSchedule(RuleSchedule):
    """The order of writes for a BindingAdapter."""

    def __init__(self, adapter: BindingAdapter, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(adapter.dialect, adapter.listener_api, plan, policy)
        self._api: BindingApi = adapter
        self._redirects = RedirectStages(adapter.redirect_api, adapter.dialect, plan, policy)
        self._backends = BackendWrites(adapter, self)
        self._deletion = DeleteStages(adapter, self, self._redirects)
        self._domains = DomainStages(adapter, self, self._redirects)
        self.parked = {change.key: parked(change.key) for change in self._to_park()} | self._domains.parked

    def _to_park(self) -> list[RuleChange]:
        """Return the new rules that would take served requests before their backends or redirect are ready."""
        creates = [change for change in self.kept if change.action == CREATE]
        serving = {key.domain for key, rule in self.plan.listener.rules.items() if self.dialect.may_serve(rule)}
        unready = {one for one in creates if one.declares_backends or one.rule.redirect}
        waiting = [
            one for one in creates if one.leftover or one.replaces or (one in unready and one.key.domain in serving)
        ]
        # A rename may count as the creation of a regex, so a domain's new regexes all take the same way.
        domains = {change.key.domain for change in waiting if self._is_regex(change)}
        return waiting + [change for change in creates if change.key.domain in domains and self._is_regex(change)]

    def _is_regex(self, change: RuleChange) -> bool:
        return self.dialect.shape(change.rule).path.kind is PathKind.REGEX

    def _next_for_rules(self, live: Listener) -> Step:
        pairs, missing, to_delete = self.locate(live)
        in_flux: dict[Change, str] = {
            change: f"its status is {rule.status}" for change, rule in pairs + to_delete if rule.in_flux
        }
        if in_flux:
            return Wait(in_flux, for_health=False)
        self._domains.check_names_are_free(live, pairs, missing)
        # The first stage that has work left is the next step.
        return (
            self._redirects.before_rules(live, to_delete)
            or self._deletion.discard_parked_domains(live, to_delete)
            or self._deletion.clear_the_way(live, missing, to_delete)
            or self._create(live, missing)
            or self._bind_and_raise(live, pairs)
            or self._set_settings(live, pairs)
            # What an earlier run left on a parked rule goes before the rule gets requests.
            or self._lower_and_unbind(
                live, [(change, rule) for change, rule in pairs if is_parked(rule.key) and change.leftover]
            )
            or self._await_health(live, pairs, to_delete)
            or self._shift(live, pairs)
            or self._make_room(live, pairs)
            or self._redirects.remove(live)
            or self._redirects.make(live)
            or self._deletion.delete_replaced(live)
            or self._rename(live, self._linked(live, self._domains.others(pairs)))
            or self._domains.rename(live, pairs)
            or self._unblock_links(live, to_delete)
            or self._set_domain_settings(live, pairs)
            or self._lower_and_unbind(live, pairs)
            or self.await_successors(live, to_delete)
            or self._deletion.release(live, to_delete)
            or self._deletion.delete(live, to_delete)
        )

    def way_back(self, live: Listener) -> Callable[[Listener], ListenerPlan] | None:
        return self._redirects.way_back(live)

    def _rule_writes_left(self, live: Listener) -> int:
        pairs, missing, to_delete = self.locate(live)
        pairs += [(change, replace(self._bare_rule(change, live), ids=defaultdict(str))) for change in missing]
        writes = self._create(live, missing) + self._bind_and_raise(live, pairs) + self._set_settings(live, pairs)
        named = self._domains.others(pairs)
        writes += self._rename(live, named) + self._set_domain_settings(live, named)
        writes += self._lower_and_unbind(live, pairs) + self._deletion.delete(live, to_delete)
        writes += self._bind_and_raise(live, pairs, shifted_to=True)
        writes += self._lower_and_unbind(live, pairs, shifted_to=True)
        return len(writes) + self._redirects.writes_left(live) + self._domains.writes_left(pairs)

    def _bare_rule(self, change: RuleChange, live: Listener) -> Rule:
        """Return a new rule as it is created: with no backends, and perhaps parked."""
        tls = self.listener_stages.tls_for(change.key.domain, live)
        settings = self._domains.probe_host(change) | change.rule.settings
        facts = {"own_client_ca": True} if change.key.domain in self.plan.stated_client_cas else None
        return Rule(self.parked.get(change.key, change.key), settings, {}, facts=facts, tls=tls)

    def _create(self, live: Listener, missing: list[RuleChange]) -> list[Write]:
        # Order ranks regexes, and the service does not say in which order it takes a batch. So each goes alone.
        alone, together = [], []
        domains_seen = set()
        for change in missing:
            regex_domain = self.dialect.shape(change.rule).host.kind is HostKind.REGEX
            if self._is_regex(change) or (regex_domain and change.key.domain not in domains_seen):
                alone.append([(change, self._bare_rule(change, live))])
            else:
                together.append((change, self._bare_rule(change, live)))
            domains_seen.add(change.key.domain)
        batches = alone + self.batches(together, self._api.max_created)
        return [
            batch_write(self._api.create(live, [rule for _change, rule in batch]), batch, Purpose.CREATE)
            for batch in batches
        ]

    def _shift(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        """Reweight the pool that a shift goes to, after the other has gained weight and before it loses any.

        So its share first only falls, and then only rises to the new one, however many writes that takes.
        """
        shifted = [pair for pair in pairs if pair[0].shifted_to]
        falling = self._lower_and_unbind(live, shifted, shifted_to=True)
        return falling or self._bind_and_raise(live, shifted, shifted_to=True)

    def _bind_and_raise(self, live: Listener, pairs: ChangeRulePairs, shifted_to: bool = False) -> list[Write]:
        limit = limit_of(self.dialect.backends_quota, live)
        edits = []
        for change, rule in pairs:
            new = [address for address in _still_to_bind(change, rule) if (address in change.shifted_to) == shifted_to]
            if new and _still_to_unbind(change, rule) and len(change.rule.backends) <= limit:
                new = new[: max(0, limit - len(rule.backends))]
            edits += [binding(change, rule, new), _reweight(change, rule, shifted_to, raising=True)]
        return self._backends.writes(live, edits)

    def _pending_settings(self, change: RuleChange, rule: Rule) -> tuple[Settings, Settings]:
        """Return the settings that a rule is still to get: its own, and those that it shares with its domain."""
        pending = {} if change in self.left_as_stored else change.pending_settings(rule)
        shared = self.dialect.per_domain(pending)
        return {name: value for name, value in pending.items() if name not in shared}, shared

    def _modify(self, live: Listener, pairs: ChangeRulePairs, renaming: bool) -> list[Write]:
        writes = []
        for batch in self.batches(pairs, self._api.max_modified):
            old_and_new = []
            for change, rule in batch:
                key = change.key if renaming else rule.key
                old_and_new.append((rule, replace(rule, key=key, settings=self.settings_to_write(change, rule))))
            call = self._api.modify(live, old_and_new)
            writes.append(batch_write(call, batch, Purpose.OTHER if renaming else Purpose.SETTINGS))
        return writes

    def _set_settings(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        # A path's rename carries the settings along, unless the wait for new backends needs them first.
        due = [(change, rule) for change, rule in pairs if rule.key.url == change.key.url or change.joining]
        return self._modify(live, [pair for pair in due if self._pending_settings(*pair)[0]], renaming=False)

    def _set_domain_settings(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        """Write the settings that rules share with their domain.

        This follows the wait for health, since they can send it other domains' requests.
        """
        by_domain: dict[str, ChangeRulePairs] = defaultdict(list)
        for change, rule in pairs:
            if self._pending_settings(change, rule)[1]:
                by_domain[change.key.domain].append((change, rule))
        writes = []
        for own in by_domain.values():
            change, rule = own[0]
            calls = self._api.modify_domain(live, rule, self._pending_settings(change, rule)[1])
            writes += [Write(call, [change for change, _rule in own]) for call in calls]
        return writes

    def _await_health(self, live: Listener, pairs: ChangeRulePairs, to_delete: ChangeRulePairs) -> Wait | None:
        """Wait for the declared backends of each rule that is about to get requests, or to lose backends."""
        vacating = to_delete + [(change, rule) for change, rule in pairs if change.renames]
        vacated_domains = {rule.key.domain for _change, rule in vacating if self.dialect.may_serve(rule)}
        reasons: dict[Change, str] = {}
        for change, rule in pairs:
            # When a whole domain ends, its requests may go to any other.
            may_inherit = change.key.domain in vacated_domains or vacated_domains & self._deletion.ending
            inherits = may_inherit and not self.dialect.serves(rule)
            arrives = self.dialect.routing_signature(rule) != self.dialect.routing_signature(change.rule)
            takes_over = inherits or arrives or self._redirects.removes(change.key, live)
            at_risk = bool(takes_over or change.shifted_to or change.lowers(rule) or _still_to_unbind(change, rule))
            # A full quota may hold some back, and those have no health yet.
            bound = {address: one for address, one in change.wanted_backends(rule).items() if address in rule.backends}
            if idle := missing_health(change, rule, bound, at_risk, self.policy):
                reasons[change] = idle
        return Wait(reasons, for_health=True) if reasons else None

    def _make_room(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        """Unbind as few old backends as it takes for new ones to fit the quota, the idle first."""
        edits = []
        for change, rule in pairs:
            if not (needed := len(_still_to_bind(change, rule))):
                continue
            old = sorted(_still_to_unbind(change, rule), key=lambda address: rule.backends[address].may_be_serving)
            idle = sum(not rule.backends[address].may_be_serving for address in old)
            fewest = min(self.policy.min_serving, sum(one.may_be_serving for one in change.old_backends.values()))
            spare = max(0, count_serving(rule.backends) - fewest)
            if not (going := old[: min(needed, idle + spare)]):
                text = "the rule's quota is full, and min_serving lets no backend go. Lower min_serving."
                raise stopped("binding backends", "MinServing", text, [change])
            edits.append(unbinding(change, rule, going))
        return self._backends.writes(live, edits)

    def _linked(self, live: Listener, pairs: ChangeRulePairs) -> ChangeRulePairs:
        """Leave out the rules that stay parked until they have their link, and the regexes that rank after those."""
        unlinked = self._redirects.unlinked(live)
        if not unlinked:
            return pairs
        targets = {target.key for target in unlinked.values()}
        free, held_domains = [], set()
        for change, rule in pairs:
            is_regex = self._is_regex(change)
            if change.key in unlinked:
                if is_regex and is_parked(rule.key):
                    held_domains.add(change.key.domain)
            elif not (is_regex and change.key.domain in held_domains) or change.key in targets:
                free.append((change, rule))
        return free

    def _unblock_links(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        """Remove the links of rules that are to be deleted, if a new link is still not made.

        It can be waiting for nothing else.
        """
        if not self._redirects.unlinked(live):
            return []
        return self._deletion.release(live, to_delete) or self._redirects.stop_for_missing_link(live)

    def _rename(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        """Rename rules into place, the strongest first and each regex alone.

        So a request moves once, straight to the rule that keeps it.
        """
        elsewhere = [(change, rule) for change, rule in pairs if rule.key != change.key]
        elsewhere.sort(key=lambda pair: self.dialect.shape(pair[0].rule).rank)
        writes = []
        for regex, run in groupby(elsewhere, key=lambda pair: self._is_regex(pair[0])):
            alike = list(run)
            batches = [[pair] for pair in alike] if regex else [alike]
            writes += [write for batch in batches for write in self._modify(live, batch, renaming=True)]
        return writes

    def _lower_and_unbind(self, live: Listener, pairs: ChangeRulePairs, shifted_to: bool = False) -> list[Write]:
        edits = []
        for change, rule in pairs:
            going = [one for one in _still_to_unbind(change, rule) if (one in change.shifted_to) == shifted_to]
            edits += [_reweight(change, rule, shifted_to, raising=False), unbinding(change, rule, going)]
        return self._backends.writes(live, edits)


def _still_to_bind(change: RuleChange, rule: Rule) -> list[Address]:
    """Return the new backends that the rule does not have yet.

    One that another writer unbound while its weight was to change stays unbound.
    """
    return [
        address for address in change.backends if address not in rule.backends and address not in change.old_backends
    ]


def _still_to_unbind(change: RuleChange, rule: Rule) -> list[Address]:
    return [address for address in change.leaving if address in rule.backends]


def _reweight(change: RuleChange, rule: Rule, shifted_to: bool, raising: bool) -> BackendEdit:
    weights = {}
    for address, new in change.wanted_backends(rule).items():
        weight_now = rule.backends.get(address, new).weight
        due = new.weight > weight_now if raising else new.weight < weight_now
        if due and (address in change.shifted_to) == shifted_to:
            weights[address] = new.weight
    return BackendEdit(BackendAction.REWEIGHT, change, rule, weights)
