# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Make before break, where backends are bound to a rule: create, bind, wait, rename into place, unbind, delete."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import TypeVar

from .._input.policy import Policy
from .._model.listeners import Listener
from .._model.parking import is_parked, parked
from .._model.rules import Address, Backends, Rule, Settings, count_serving
from .._model.shapes import HostKind, PathKind
from .._planning.changes import CREATE, Change
from .._planning.health_gate import missing_health
from .._planning.plan import ListenerPlan, Plan
from .._planning.quotas import limit_of
from .._planning.replanning import Pairs
from .._planning.rule_change import RuleChange
from .adapter import Adapter
from .backend_batches import BackendEdit, BatchApi, Verb, in_rounds, packed
from .redirect_stages import RedirectApi, RedirectStages
from .schedule import RuleSchedule, Schedule
from .steps import Call, Purpose, Step, Wait, Write, shortcut, stopped

Item = TypeVar("Item")


class BindingAdapter(Adapter):
    """An API in which a rule is created bare, and its backends are bound afterwards."""

    # How many rules one call creates or modifies, and how many backends it carries; None if no limit is known.
    most_created: int | None = None
    most_modified: int | None = None
    most_backends = 20
    # Where the dialect's rules can redirect.
    redirect_api: RedirectApi | None = None
    # Where one call can reach the backends of several rules.
    batch_api: BatchApi | None = None

    def schedules(self, plan: Plan, policy: Policy) -> list[Schedule]:
        return [BindingSchedule(self, part, policy) for part in plan.listeners if part.changes]

    @abstractmethod
    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        """Create these rules, without their backends."""

    @abstractmethod
    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        """Give each live rule the url and settings of the rule beside it."""

    def modify_domain(self, listener: Listener, rule: Rule, shared: Settings) -> list[Call]:
        """Set what a rule shares with its whole domain. Called only where the dialect has such settings."""
        raise NotImplementedError

    @abstractmethod
    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        """Delete rules of one domain."""

    @abstractmethod
    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        """Delete a domain with these, all of its rules."""

    def delete_domains(self, listener: Listener, domains: list[str]) -> Call | None:
        """Delete several domains with all their rules, if one call can."""
        return None

    @abstractmethod
    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        """Add backends to a rule."""

    @abstractmethod
    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        """Set the weights of backends that are bound."""

    @abstractmethod
    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        """Take backends off a rule."""


class BindingSchedule(RuleSchedule):
    """The order of writes for a BindingAdapter."""

    def __init__(self, adapter: BindingAdapter, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(adapter.dialect, adapter.listener_api, plan, policy)
        self._adapter = adapter
        self._redirects = RedirectStages(adapter.redirect_api, adapter.dialect, plan, policy)
        # The domains that the plan leaves without a rule.
        self._ending = plan.dropped_domains.union(change.key.domain for change in self.deletes if change.ends_domain)
        self.parked = {change.key: parked(change.key) for change in self._to_park()}

    def _to_park(self) -> list[RuleChange]:
        """The new rules that would take served requests before their own backends, or their redirect, are ready."""
        creates = [change for change in self.kept if change.action == CREATE]
        serving = {key.domain for key, rule in self.plan.listener.rules.items() if self.dialect.serves(rule)}
        unready = {one for one in creates if one.declares_backends or one.rule.redirect}
        waiting = [one for one in creates if one.leftover or (one in unready and one.key.domain in serving)]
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
        # The first stage that has work left is the next step.
        return (
            self._redirects.before_rules(live, to_delete)
            or self._clear_the_way(live, missing, to_delete)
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
            or self._rename(live, self._linked(live, pairs))
            or self._unblock_links(live, to_delete)
            or self._set_domain_settings(live, pairs)
            or self._lower_and_unbind(live, pairs)
            or self.await_heirs(live, to_delete)
            or self._release(live, to_delete)
            or self._delete(live, to_delete, self._ending)
        )

    def way_back(self, live: Listener) -> Callable[[Listener], ListenerPlan] | None:
        return self._redirects.way_back(live)

    def _rule_writes_left(self, live: Listener) -> int:
        pairs, missing, to_delete = self.locate(live)
        pairs += [(change, replace(self._bare_rule(change, live), ids=defaultdict(str))) for change in missing]
        writes = self._create(live, missing) + self._bind_and_raise(live, pairs) + self._set_settings(live, pairs)
        writes += self._rename(live, pairs) + self._set_domain_settings(live, pairs)
        writes += self._lower_and_unbind(live, pairs) + self._delete(live, to_delete, self._ending)
        writes += self._bind_and_raise(live, pairs, shifted_to=True)
        writes += self._lower_and_unbind(live, pairs, shifted_to=True)
        return len(writes) + self._redirects.writes_left(live)

    def _chunks(self, items: list[Item], most: int) -> list[list[Item]]:
        size = most if self.batches_work else 1
        return [items[start : start + size] for start in range(0, len(items), size)]

    def _batches(self, pairs: Pairs, most: int | None) -> list[Pairs]:
        return self._chunks(pairs, min(self.policy.batch_size, most or self.policy.batch_size))

    def _clear_the_way(self, live: Listener, missing: list[RuleChange], to_delete: Pairs) -> list[Write]:
        """Delete what stands in the way of a create: a failed earlier try, or what a full quota needs gone."""
        failed: Pairs = []
        for change in missing:
            failed += [
                (change, live.rules[key]) for key in (change.key, self.parked.get(change.key)) if key in live.rules
            ]
        first = self.plan.deleted_first - {rule.key for _change, rule in failed}
        domains = {key.domain for key in first}.union(self.plan.dropped_domains) & self._ending
        going = [pair for pair in to_delete if pair[0].key in first]
        return self._release(live, going) or self._delete(live, failed + going, domains)

    def _bare_rule(self, change: RuleChange, live: Listener) -> Rule:
        """A new rule as it is created: with no backends, and perhaps parked."""
        tls = self.listener_stages.tls_for(change.key.domain, live)
        return Rule(self.parked.get(change.key, change.key), change.rule.settings, {}, tls=tls)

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
        batches = alone + self._batches(together, self._adapter.most_created)
        return [
            _write(self._adapter.create(live, [rule for _change, rule in batch]), batch, Purpose.CREATE)
            for batch in batches
        ]

    def _shift(self, live: Listener, pairs: Pairs) -> list[Write]:
        """The pool that a shift goes to changes after the other has gained weight, and before the other loses any.

        So its share first only falls, and then only rises to the new one, however many writes that takes.
        """
        shifted = [pair for pair in pairs if pair[0].shifted_to]
        falling = self._lower_and_unbind(live, shifted, shifted_to=True)
        return falling or self._bind_and_raise(live, shifted, shifted_to=True)

    def _bind_and_raise(self, live: Listener, pairs: Pairs, shifted_to: bool = False) -> list[Write]:
        limit = limit_of(self.dialect.backends_quota, live)
        edits = []
        for change, rule in pairs:
            new = [address for address in _still_to_bind(change, rule) if (address in change.shifted_to) == shifted_to]
            if new and _still_to_unbind(change, rule) and len(change.rule.backends) <= limit:
                new = new[: max(0, limit - len(rule.backends))]
            edits += [_bind(change, rule, new), _reweight(change, rule, shifted_to, raising=True)]
        return self._on_backends(live, edits)

    def _on_backends(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """The fewest writes that make these edits, with each rule's in the order given."""
        edits = [edit for edit in edits if edit.weights]
        api = self._adapter.batch_api
        if api is None or not self.batches_work or self.policy.batch_size == 1:
            return self._plain(live, edits)
        writes = []
        for alike in in_rounds(edits):
            verb = alike[0].verb
            limits = api.limits(verb)
            batches = packed(alike, limits._replace(rules=min(limits.rules, self.policy.batch_size)))
            calls = [api.call(live, verb, batch) for batch in batches]
            if calls[0].action in self.failed_shortcuts:
                writes += self._plain(live, alike)
                continue
            for call, batch in zip(calls, batches, strict=True):
                # A plain call that does as much needs no further permission, and reports its failure better.
                parts = self._plain(live, batch)
                writes += [shortcut(call, parts)] if len(parts) > 1 else parts
        return writes

    def _plain(self, live: Listener, edits: list[BackendEdit]) -> list[Write]:
        """Writes that each work on one rule."""
        writes = []
        for verb, change, rule, weights in edits:
            for chunk in self._chunks(list(weights), self._adapter.most_backends):
                if verb is Verb.BIND:
                    calls = self._adapter.bind(live, rule, {address: change.backends[address] for address in chunk})
                elif verb is Verb.REWEIGHT:
                    calls = self._adapter.reweight(live, rule, {address: weights[address] for address in chunk})
                else:
                    calls = self._adapter.unbind(live, rule, chunk)
                purpose = Purpose.BIND if verb is Verb.BIND else Purpose.BACKENDS
                # Where the adapter needs several calls, only it knows which has which backend.
                named = chunk if len(calls) == 1 else []
                writes += [Write(call, [change], purpose, len(chunk) > 1, named) for call in calls]
        return writes

    def _pending_settings(self, change: RuleChange, rule: Rule) -> tuple[Settings, Settings]:
        """The settings that a rule is still to get: its own, and those that it shares with its domain."""
        pending = {} if change in self.left_as_stored else change.pending_settings(rule)
        shared = self.dialect.per_domain(pending)
        return {name: value for name, value in pending.items() if name not in shared}, shared

    def _modify(self, live: Listener, pairs: Pairs, renaming: bool) -> list[Write]:
        writes = []
        for batch in self._batches(pairs, self._adapter.most_modified):
            old_and_new = []
            for change, rule in batch:
                key = change.key if renaming else rule.key
                old_and_new.append((rule, replace(rule, key=key, settings=self.settings_to_write(change, rule))))
            call = self._adapter.modify(live, old_and_new)
            writes.append(_write(call, batch, Purpose.OTHER if renaming else Purpose.SETTINGS))
        return writes

    def _set_settings(self, live: Listener, pairs: Pairs) -> list[Write]:
        # A rename carries the settings along, unless the wait for new backends needs them first.
        due = [(change, rule) for change, rule in pairs if rule.key == change.key or change.joining]
        return self._modify(live, [pair for pair in due if self._pending_settings(*pair)[0]], renaming=False)

    def _set_domain_settings(self, live: Listener, pairs: Pairs) -> list[Write]:
        """After the wait for health, since a domain's settings can send it other domains' requests."""
        by_domain: dict[str, Pairs] = defaultdict(list)
        for change, rule in pairs:
            if self._pending_settings(change, rule)[1]:
                by_domain[change.key.domain].append((change, rule))
        writes = []
        for own in by_domain.values():
            change, rule = own[0]
            calls = self._adapter.modify_domain(live, rule, self._pending_settings(change, rule)[1])
            writes += [Write(call, [change for change, _rule in own]) for call in calls]
        return writes

    def _await_health(self, live: Listener, pairs: Pairs, to_delete: Pairs) -> Wait | None:
        """Wait for the declared backends of each rule that is about to get requests, or to lose backends."""
        vacating = to_delete + [(change, rule) for change, rule in pairs if change.renames]
        vacated_domains = {rule.key.domain for _change, rule in vacating if self.dialect.may_serve(rule)}
        reasons: dict[Change, str] = {}
        for change, rule in pairs:
            # When a whole domain ends, its requests may go to any other.
            may_inherit = change.key.domain in vacated_domains or vacated_domains & self._ending
            inherits = may_inherit and not self.dialect.serves(rule)
            arrives = self.dialect.routing_signature(rule) != self.dialect.routing_signature(change.rule)
            takes_over = inherits or arrives or self._redirects.removes(change.key, live)
            at_risk = bool(takes_over or change.shifted_to or change.lowers(rule) or _still_to_unbind(change, rule))
            # A full quota may hold some back, and those have no health yet.
            bound = {address: one for address, one in change.wanted_backends(rule).items() if address in rule.backends}
            if idle := missing_health(change, rule, bound, at_risk, self.policy):
                reasons[change] = idle
        return Wait(reasons, for_health=True) if reasons else None

    def _make_room(self, live: Listener, pairs: Pairs) -> list[Write]:
        """Where the quota of backends holds new ones back, unbind as few old ones as it takes, the idle first."""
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
            edits.append(_unbind(change, rule, going))
        return self._on_backends(live, edits)

    def _linked(self, live: Listener, pairs: Pairs) -> Pairs:
        """Without the rules that stay parked until they have their link, and the regexes that rank after those."""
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

    def _unblock_links(self, live: Listener, to_delete: Pairs) -> list[Write]:
        """A link that is still not made can only be waiting for that of a rule which is to be deleted."""
        if not self._redirects.unlinked(live):
            return []
        return self._release(live, to_delete) or self._redirects.require_made(live)

    def _release(self, live: Listener, to_delete: Pairs) -> list[Write]:
        """Unlink the rules that go. Each is parked first, or it would fail its requests between the two writes."""
        for change, rule in self.in_deletion_order([pair for pair in to_delete if pair[1].redirect]):
            aside = replace(rule, key=parked(rule.key))
            if not (is_parked(rule.key) or change.ends_domain or aside.key in live.rules):
                return [Write(self._adapter.modify(live, [(rule, aside)]), [change])]
        return self._redirects.release(live, to_delete)

    def _rename(self, live: Listener, pairs: Pairs) -> list[Write]:
        """The strongest first, so that a request moves once, straight to the rule that keeps it. Regexes go alone."""
        elsewhere = [(change, rule) for change, rule in pairs if rule.key != change.key]
        elsewhere.sort(key=lambda pair: self.dialect.shape(pair[0].rule).rank)
        writes = []
        for regex, run in groupby(elsewhere, key=lambda pair: self._is_regex(pair[0])):
            alike = list(run)
            batches = [[pair] for pair in alike] if regex else [alike]
            writes += [write for batch in batches for write in self._modify(live, batch, renaming=True)]
        return writes

    def _lower_and_unbind(self, live: Listener, pairs: Pairs, shifted_to: bool = False) -> list[Write]:
        edits = []
        for change, rule in pairs:
            going = [one for one in _still_to_unbind(change, rule) if (one in change.shifted_to) == shifted_to]
            edits += [_reweight(change, rule, shifted_to, raising=False), _unbind(change, rule, going)]
        return self._on_backends(live, edits)

    def _delete(self, live: Listener, to_delete: Pairs, ending: set[str]) -> list[Write]:
        """Delete rules. A domain in 'ending' goes whole, unless it has other rules."""
        by_domain: dict[str, Pairs] = {domain: [] for domain in sorted(ending & live.empty_domains)}
        for change, rule in self.in_deletion_order(to_delete):
            by_domain.setdefault(rule.key.domain, []).append((change, rule))
        going = {id(rule) for _change, rule in to_delete}
        in_use = {rule.key.domain for rule in live.every_rule() if id(rule) not in going} if by_domain else set()
        writes: list[Write] = []
        # The writes that delete a domain with an exact name.
        exact: dict[str, Write] = {}
        for domain, pairs in by_domain.items():
            whole = domain in ending and domain not in in_use
            if whole and (self.cascades_work or not pairs):
                call = self._adapter.delete_domain(live, domain, [rule for _change, rule in pairs])
                changes = [change for change in self.plan.changes if change.key.domain == domain]
                writes.append(Write(call, changes, Purpose.CASCADE if pairs else Purpose.OTHER))
                if pairs and self.dialect.shape(pairs[0][1]).host.kind is HostKind.EXACT:
                    exact[domain] = writes[-1]
            elif self.cascades_work:
                writes += self._delete_paths(live, pairs)
            else:
                # The stages of one domain end before those of a stronger one begin.
                return writes + (self._take_apart(live, pairs, whole) or self._delete_paths(live, pairs))
        return self._with_domains_joined(live, writes, exact)

    def _with_domains_joined(self, live: Listener, writes: list[Write], exact: dict[str, Write]) -> list[Write]:
        """Exact names are the strongest and get none of each other's requests, so they may go last, in any order."""
        for domains in self._chunks(list(exact), self.policy.batch_size):
            call = self._adapter.delete_domains(live, domains) if len(domains) > 1 else None
            if call and call.action not in self.failed_shortcuts:
                parts = [exact[domain] for domain in domains]
                joined = {id(part) for part in parts}
                writes = [write for write in writes if id(write) not in joined] + [shortcut(call, parts)]
        return writes

    def _delete_paths(self, live: Listener, pairs: Pairs) -> list[Write]:
        writes = []
        for batch in self._batches(pairs, None):
            rules = [rule for _change, rule in batch]
            purpose = Purpose.CASCADE if any(rule.backends for rule in rules) else Purpose.OTHER
            writes.append(_write(self._adapter.delete(live, rules), batch, purpose))
        return writes

    def _take_apart(self, live: Listener, pairs: Pairs, whole_domain: bool) -> list[Write]:
        """For a service that deletes only bare rules: move each out of the way of requests, then unbind it."""
        in_place = [(change, rule) for change, rule in pairs if not is_parked(rule.key)]
        if in_place and not whole_domain and any(rule.backends for _change, rule in pairs):
            return [
                Write(self._adapter.modify(live, [(rule, replace(rule, key=parked(rule.key)))]), [change])
                for change, rule in in_place
            ]
        return self._on_backends(live, [_unbind(change, rule, sorted(rule.backends)) for change, rule in pairs])


def _write(call: Call, batch: Pairs, purpose: Purpose = Purpose.OTHER) -> Write:
    return Write(call, [change for change, _rule in batch], purpose, batch=len(batch) > 1)


def _still_to_bind(change: RuleChange, rule: Rule) -> list[Address]:
    """One that another writer unbound while its weight was to change stays unbound."""
    return [
        address for address in change.backends if address not in rule.backends and address not in change.old_backends
    ]


def _still_to_unbind(change: RuleChange, rule: Rule) -> list[Address]:
    return [address for address in change.leaving if address in rule.backends]


def _bind(change: RuleChange, rule: Rule, addresses: list[Address]) -> BackendEdit:
    return BackendEdit(Verb.BIND, change, rule, {address: change.backends[address].weight for address in addresses})


def _reweight(change: RuleChange, rule: Rule, shifted_to: bool, raising: bool) -> BackendEdit:
    weights = {}
    for address, new in change.wanted_backends(rule).items():
        weight_now = rule.backends.get(address, new).weight
        due = new.weight > weight_now if raising else new.weight < weight_now
        if due and (address in change.shifted_to) == shifted_to:
            weights[address] = new.weight
    return BackendEdit(Verb.REWEIGHT, change, rule, weights)


def _unbind(change: RuleChange, rule: Rule, addresses: list[Address]) -> BackendEdit:
    return BackendEdit(Verb.UNBIND, change, rule, dict.fromkeys(addresses, 0))
