# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Make before break, where backends are bound to a rule: create, bind, wait, rename into place, unbind, delete."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from .._input.policy import Policy
from .._model.parking import is_parked, parked
from .._model.problems import listing
from .._model.rules import CREATING, DELETING, Address, Key, Listener, Rule, count_serving
from .._model.shapes import HostKind, PathKind
from .._planning.plan import CREATE, Change, Plan
from .._planning.quotas import backends_limit
from .adapter import BindingAdapter, Call
from .schedule import Pairs, Purpose, Schedule, Step, Wait, Write, not_serving, stopped

Item = TypeVar("Item")


class BindingSchedule(Schedule):
    def __init__(self, adapter: BindingAdapter, plan: Plan, policy: Policy) -> None:
        super().__init__(adapter.dialect, plan, policy)
        self._adapter = adapter
        self._creates = [change for change in self.kept if change.action == CREATE]
        self.parked = {change.key: parked(change.key) for change in self._to_park()}

    def _to_park(self) -> list[Change]:
        serving = {key.domain for key, rule in self.plan.listener.rules.items() if self.dialect.serves(rule)}
        waiting = {c for c in self._creates if c.leftover or (c.declares_backends and c.key.domain in serving)}
        # A rename may count as the creation of a regex, so a domain's new regexes all take the same way.
        domains = {change.key.domain for change in waiting if self._is_regex(change.rule)}
        return [c for c in self._creates if c in waiting or (c.key.domain in domains and self._is_regex(c.rule))]

    def _is_regex(self, rule: Rule) -> bool:
        return self.dialect.shape(rule).path.kind is PathKind.REGEX

    def next(self, live: Listener) -> Step:
        pairs, missing, doomed = self.locate(live)
        in_flux = {c.key: f"its status is {r.status}" for c, r in pairs + doomed if r.status in (CREATING, DELETING)}
        if in_flux:
            return Wait(in_flux, for_health=False)
        return (
            self._clear(live, missing, doomed)
            or self._create(live, missing)
            or self._grow(live, pairs)
            or self._tune(live, pairs)
            or self._await_health(pairs, doomed)
            or self._make_room(live, pairs)
            or self._place(live, pairs)
            or self._tune_domains(live, pairs)
            or self._shrink(live, pairs, guarded=True)
            or self._delete(live, doomed, self.leaving)
        )

    def writes_left(self, live: Listener) -> int:
        pairs, missing, doomed = self.locate(live)
        pairs += [(change, replace(self._newborn(change), ids=defaultdict(str))) for change in missing]
        steps = (
            self._create(live, missing),
            self._grow(live, pairs),
            self._tune(live, pairs),
            self._place(live, pairs),
            self._tune_domains(live, pairs),
            self._shrink(live, pairs, guarded=False),
            self._delete(live, doomed, self.leaving),
        )
        return sum(map(len, steps))

    def _chunks(self, items: Sequence[Item], most: int | None) -> Iterator[Sequence[Item]]:
        size = (most or len(items) or 1) if self.batches else 1
        return (items[start : start + size] for start in range(0, len(items), size))

    def _batches(self, pairs: Pairs, most: int | None, alone: Callable[[Change], bool]) -> Iterator[Pairs]:
        """Split in order. The service does not say in which order it takes the items of one call."""
        size = min(self.policy.batch_size, most or self.policy.batch_size)
        together = [pair for pair in pairs if not alone(pair[0])]
        yield from ([pair] for pair in pairs if alone(pair[0]))
        yield from map(list, self._chunks(together, size))

    def _clear(self, live: Listener, missing: list[Change], doomed: Pairs) -> list[Write]:
        """Delete what stands in the way of a create: a failed earlier try, or what a full quota needs gone."""
        failed = [
            (change, live.rules[key])
            for change in missing
            for key in (change.key, self.parked.get(change.key))
            if key in live.rules
        ]
        first = self.plan.deleted_first - {rule.key for _change, rule in failed}
        domains = {key.domain for key in first}.union(self.plan.dropped_domains) & self.leaving
        return self._delete(live, failed + [pair for pair in doomed if pair[0].key in first], domains)

    def _newborn(self, change: Change) -> Rule:
        return Rule(self.parked.get(change.key, change.key), change.rule.settings, {})

    def _create(self, live: Listener, missing: list[Change]) -> list[Write]:
        founders: dict[str, Change] = {}
        for change in missing:
            if self.dialect.shape(change.rule).host.kind is HostKind.REGEX:
                founders.setdefault(change.key.domain, change)

        def alone(change: Change) -> bool:
            return self._is_regex(change.rule) or founders.get(change.key.domain) is change

        pairs = [(change, self._newborn(change)) for change in missing]
        return [
            _write(self._adapter.create(live, [rule for _change, rule in batch]), batch)
            for batch in self._batches(pairs, self._adapter.most_created, alone)
        ]

    def _grow(self, live: Listener, pairs: Pairs) -> list[Write]:
        """Bind, and raise weights."""
        limit = backends_limit(self.dialect, live)
        writes = []
        for change, rule in pairs:
            new = _unbound_yet(change, rule)
            if new and _surplus(change, rule) and len(change.rule.backends) <= limit:
                new = new[: max(0, limit - len(rule.backends))]
            for chunk in self._chunks(new, self._adapter.most_backends):
                calls = self._adapter.bind(live, rule, {address: change.backends[address] for address in chunk})
                writes += [Write(call, [change.key], batch=len(chunk) > 1) for call in calls]
            writes += self._reweight(live, change, rule, raising=True)
        return writes

    def _reweight(self, live: Listener, change: Change, rule: Rule, raising: bool) -> list[Write]:
        weights = [
            (address, new.weight)
            for address, new in change.backends.items()
            if address in rule.backends
            and new.weight != rule.backends[address].weight
            and (new.weight > rule.backends[address].weight) == raising
        ]
        return [
            Write(call, [change.key], batch=len(chunk) > 1, trusts_health=not raising)
            for chunk in self._chunks(weights, self._adapter.most_backends)
            for call in self._adapter.reweight(live, rule, dict(chunk))
        ]

    def _modify(self, live: Listener, batch: Pairs, renaming: bool) -> Write:
        targets = [
            (rule, replace(rule, key=change.key if renaming else rule.key, settings=self.wanted_settings(change, rule)))
            for change, rule in batch
        ]
        write = _write(self._adapter.modify(live, targets), batch, Purpose.OTHER if renaming else Purpose.SETTINGS)
        write.trusts_health = renaming
        return write

    def _tune(self, live: Listener, pairs: Pairs) -> list[Write]:
        # A rename carries the settings along, unless the wait for new backends needs them first.
        pending = [(c, r) for c, r in pairs if (r.key == c.key or c.fresh) and self._own_settings_pending(c, r)]
        batches = self._batches(pending, self._adapter.most_modified, lambda _change: False)
        return [self._modify(live, batch, renaming=False) for batch in batches]

    def _own_settings_pending(self, change: Change, rule: Rule) -> bool:
        pending = self.settings_pending(change, rule)
        return len(pending) > len(self.dialect.per_domain(pending))

    def _tune_domains(self, live: Listener, pairs: Pairs) -> list[Write]:
        """After the wait for health, since a domain's settings can send it other domains' requests."""
        by_domain: dict[str, Pairs] = defaultdict(list)
        for change, rule in pairs:
            if self.dialect.per_domain(self.settings_pending(change, rule)):
                by_domain[change.key.domain].append((change, rule))
        return [
            Write(call, [change.key for change, _rule in own])
            for own in by_domain.values()
            for call in self._adapter.modify_domain(
                live, own[0][1], self.dialect.per_domain(self.settings_pending(*own[0]))
            )
        ]

    def _await_health(self, pairs: Pairs, doomed: Pairs) -> Wait | None:
        """Wait for the new backends of each rule that is about to get requests, or to lose backends."""
        giving_up = {
            r.key.domain for c, r in pairs + doomed if (c.after is None or c.renames) and self.dialect.serves(r)
        }
        giving_up_all = bool(giving_up & self.leaving)
        reasons = {}
        for change, rule in pairs:
            if not (idle := not_serving(rule.backends, change.fresh)):
                continue
            inherits = (giving_up_all or change.key.domain in giving_up) and not self.dialect.serves(rule)
            arrives = self.dialect.routing_traits(rule) != self.dialect.routing_traits(change.rule)
            if inherits or arrives or change.lowers(rule) or _surplus(change, rule):
                reasons[change.key] = listing(idle)
        return Wait(reasons, for_health=True) if reasons else None

    def _make_room(self, live: Listener, pairs: Pairs) -> list[Write]:
        """Where the quota of backends holds new ones back, unbind as few old ones as it takes, the idle first."""
        writes = []
        for change, rule in pairs:
            if not (needed := len(_unbound_yet(change, rule))):
                continue
            surplus = sorted(_surplus(change, rule), key=lambda address: rule.backends[address].serving)
            idle = sum(not rule.backends[address].serving for address in surplus)
            spare = max(0, count_serving(rule.backends) - self.floor(change))
            if not (going := surplus[: min(needed, idle + spare)]):
                text = "the rule's quota is full, and min_serving lets no backend go. Lower min_serving."
                raise stopped("binding backends", "MinServing", text, [change.key])
            writes += self._unbind(live, change, rule, going)
        return writes

    def _place(self, live: Listener, pairs: Pairs) -> list[Write]:
        # The strongest first, so that a request moves once, straight to the rule that keeps it.
        away = sorted(
            (p for p in pairs if p[1].key != p[0].key), key=lambda pair: self.dialect.shape(pair[0].rule).rank
        )
        writes = []
        run: Pairs = []
        for pair in away:
            if self._is_regex(pair[0].rule):
                writes += [*self._renames(live, run), *self._renames(live, [pair])]
                run = []
            else:
                run.append(pair)
        return writes + self._renames(live, run)

    def _renames(self, live: Listener, pairs: Pairs) -> list[Write]:
        batches = self._batches(pairs, self._adapter.most_modified, lambda _change: False)
        return [self._modify(live, batch, renaming=True) for batch in batches]

    def _shrink(self, live: Listener, pairs: Pairs, guarded: bool) -> list[Write]:
        """Lower weights, and unbind."""
        writes = []
        for change, rule in pairs:
            own = self._reweight(live, change, rule, raising=False)
            own += self._unbind(live, change, rule, _surplus(change, rule))
            if own and guarded:
                self.guard(change, rule, self.wanted_backends(change, rule))
            writes += own
        return writes

    def _unbind(self, live: Listener, change: Change, rule: Rule, addresses: list[Address]) -> list[Write]:
        return [
            Write(call, [change.key], batch=len(chunk) > 1, trusts_health=True)
            for chunk in self._chunks(addresses, self._adapter.most_backends)
            for call in self._adapter.unbind(live, rule, list(chunk))
        ]

    def _delete(self, live: Listener, doomed: Pairs, leaving: set[str]) -> list[Write]:
        by_domain: dict[str, Pairs] = {domain: [] for domain in sorted(leaving & live.empty_domains)}
        for pair in self.in_deletion_order(doomed):
            by_domain.setdefault(pair[1].key.domain, []).append(pair)
        going = {id(rule) for _change, rule in doomed}
        in_use = {rule.key.domain for rule in live.every_rule() if id(rule) not in going} if by_domain else set()
        writes = []
        for domain, pairs in by_domain.items():
            whole = domain in leaving and domain not in in_use
            if whole and (self.cascades or not pairs):
                call = self._adapter.delete_domain(live, domain, [rule for _change, rule in pairs])
                keys = [change.key for change in self.deletes if change.key.domain == domain] or [Key(domain, "")]
                writes.append(Write(call, keys, Purpose.CASCADE if pairs else Purpose.OTHER))
            elif self.cascades:
                writes += self._delete_paths(live, pairs)
            else:
                # The stages of one domain end before those of a stronger one begin.
                return writes + (self._dismantle(live, pairs, whole) or self._delete_paths(live, pairs))
        return writes

    def _delete_paths(self, live: Listener, pairs: Pairs) -> list[Write]:
        writes = []
        for batch in self._batches(pairs, None, lambda _change: False):
            rules = [rule for _change, rule in batch]
            purpose = Purpose.CASCADE if any(rule.backends for rule in rules) else Purpose.OTHER
            writes.append(_write(self._adapter.delete(live, rules), batch, purpose))
        return writes

    def _dismantle(self, live: Listener, pairs: Pairs, whole_domain: bool) -> list[Write]:
        """For a service that deletes only bare rules: move each out of the way of requests, then unbind it."""
        in_place = [] if whole_domain else [(c, rule) for c, rule in pairs if not is_parked(rule.key)]
        if in_place and any(rule.backends for _change, rule in pairs):
            moves = [(change, (rule, replace(rule, key=parked(rule.key)))) for change, rule in in_place]
            return [Write(self._adapter.modify(live, [move]), [change.key]) for change, move in moves]
        return [write for change, rule in pairs for write in self._unbind(live, change, rule, sorted(rule.backends))]


def _write(call: Call, batch: Pairs, purpose: Purpose = Purpose.OTHER) -> Write:
    return Write(call, [change.key for change, _rule in batch], purpose, batch=len(batch) > 1)


def _unbound_yet(change: Change, rule: Rule) -> list[Address]:
    """What is still to be bound. One that another writer unbound while its weight was to change stays unbound."""
    known = change.before.backends if change.before else {}
    return [address for address in change.backends if address not in rule.backends and address not in known]


def _surplus(change: Change, rule: Rule) -> list[Address]:
    return [address for address in change.unbound if address in rule.backends]
