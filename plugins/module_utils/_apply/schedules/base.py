# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a schedule, which says what to write next and does no I/O, and the writes on a listener itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import TypeVar

from ..._config.scope import Policy
from ..._model.certificates import Certificate, Tls
from ..._model.dialect import Dialect
from ..._model.listeners import Listener
from ..._model.problems import listing
from ..._model.rules import CREATE_FAILED, Key, Rule, Settings, is_parked_domain
from ..._plan.changes import CertificateUpload, Change, ListenerChange, TlsChange
from ..._plan.plan import ListenerPlan
from ..._plan.replanning import ChangeRulePairs, idle_successors, waits_for_successors
from ..._plan.rule_changes import RuleChange
from ..steps import Call, Purpose, Step, Wait, Write, stopped


class ListenerApi(ABC):
    """The part of an adapter that only jobs on a listener itself, or on its certificates, use.

    A method that gives calls is asked again after a read, until its work is done. So it may give only the next ones.
    """

    def __init__(self) -> None:
        # By id. A stored certificate never changes.
        self._certificates: dict[str, Certificate | None] = {}
        # By fingerprint: the ids of the job's certificates, once they are found or uploaded.
        self.ids: dict[str, str] = {}

    @abstractmethod
    def describe(self, listener: Listener) -> None:
        """Fill in 'other_ports', and for a listener that exists 'settings', 'tls', 'in_flux' and 'redirected_from'."""

    @abstractmethod
    def stored_certificate(self, certificate_id: str) -> Certificate | None:
        """Fetch a certificate from the store, or None if it has no such id.

        Private keys that the service sends along are dropped at once.
        """

    @abstractmethod
    def find(self, certificate: Certificate, listener: Listener) -> str:
        """Find the id of an earlier upload of a file's certificate, preferring one that the listener has bound."""

    def certificates_for(self, domains: Collection[str]) -> list[Certificate]:
        """Return the store's usable server certificates; at least those that cover one of these domains."""
        return []

    @abstractmethod
    def upload(self, certificate: Certificate) -> Call:
        """Store a certificate, so that 'find' gives its id afterwards."""

    @abstractmethod
    def create(self, listener: Listener, settings: Settings, tls: Tls | None) -> Call:
        """Create a listener with its ref's port and protocol, and as much of 'tls' as one call can bind."""

    @abstractmethod
    def modify(self, listener: Listener, settings: Settings) -> Call:
        """Change these settings, and keep all else."""

    @abstractmethod
    def bind(self, listener: Listener, domain: str, tls: Tls) -> list[Call]:
        """Make a domain, or with '' the listener, have exactly this. New certificates come before old ones go."""

    def unlink(self, listener: Listener) -> list[Call]:
        """Remove the redirects into and out of a listener that is to be deleted, before its rules go."""
        return []

    @abstractmethod
    def delete(self, listener: Listener) -> list[Call]:
        """Delete a listener whose rules are gone, except those that no call can delete."""

    def look_up_certificates(self, listener: Listener, per_domain: bool) -> None:
        """Fill in 'certificates' and 'stored', as far as the listener's ref wants them."""
        wanted = listener.ref.wanted
        new_domains = wanted.domains - {key.domain for key in listener.rules} if per_domain else frozenset()
        if new_domains:
            listener.certificates = {one.id: one for one in self.certificates_for(new_domains)}
        held = {(domain, one) for domain, tls in listener.tls.items() for one in (*tls.ids, tls.client_ca)}
        named = sorted({one for _domain, one in wanted.certificate_ids - held})
        if not (wanted.listener or named or wanted.certificates):
            return
        bound = [one for tls in listener.tls.values() for one in (*tls.ids, tls.client_ca)]
        for certificate_id in filter(None, [*bound, *named, *(one.id for one in wanted.certificates)]):
            if found := self.certificate(certificate_id):
                listener.certificates[certificate_id] = found
        for one in wanted.certificates:
            if not one.id and (found_id := self.ids.get(one.fingerprint) or self.find(one, listener)):
                listener.stored[one.fingerprint] = self.ids[one.fingerprint] = found_id

    def certificate(self, certificate_id: str) -> Certificate | None:
        if certificate_id not in self._certificates:
            self._certificates[certificate_id] = self.stored_certificate(certificate_id)
        return self._certificates[certificate_id]


class ListenerStages:
    """The part of a schedule that creates, changes or deletes a listener, and binds its certificates."""

    def __init__(self, api: ListenerApi, dialect: Dialect, plan: ListenerPlan) -> None:
        self._api = api
        self._dialect = dialect
        self._uploads = plan.of_kind(CertificateUpload)
        self._own = next(iter(plan.of_kind(ListenerChange)), None)
        self._planned_domains = {key.domain for key in (*plan.listener.rules, *plan.outcome)}
        self._tls = {change.key.domain: change for change in plan.of_kind(TlsChange)}

    def before_rules(self, live: Listener) -> Step:
        if live.in_flux and self._own:
            return Wait({self._own: "the service is at work on it"}, for_health=False)
        if self._own and self._own.settings is None:
            calls = self._api.unlink(live) if live.exists else []
            return [Write(call, [self._own]) for call in calls]
        if live.create_failed and self._own:
            text = f"the service failed to create {live.ref}. Delete what is left with state: absent, then run again."
            raise stopped("creating the listener", "CreateFailed", text, [self._own])
        return self._upload(live) or self._create(live) or self._modify(live) or self._bind(live)

    def after_rules(self, live: Listener) -> Step:
        self._check_no_domain_is_left_out(live)
        if not (self._own and self._own.settings is None and live.exists):
            return []
        planned = self._own.listener.rules
        for key, rule in live.rules.items():
            was_there = key in planned and rule.backends.keys() <= planned[key].backends.keys()
            if not (self._dialect.is_permanent(key) and was_there):
                text = (
                    f"someone else has added or changed the rule {key}, which would go with it. Run again if it should."
                )
                raise stopped("reading again", "EditedMeanwhile", text, [self._own])
        return [Write(call, [self._own]) for call in self._api.delete(live)]

    def writes_left(self, live: Listener) -> int:
        """Count the writes on the listener that remain.

        A create carries its certificates along, and so does a new domain's first rule.
        """
        domains = {"", *(key.domain for key in live.rules)} if live.exists else set()
        bindings = [change for domain, change in self._tls.items() if domain in domains]
        changes = [*self._uploads, *filter(None, [self._own]), *bindings]
        return sum(not change.is_done(live) for change in changes)

    def tls_for(self, domain: str, live: Listener) -> Tls | None:
        """Return what a listener, or a domain, is to be created with."""
        return self._tls[domain].wanted(live) if domain in self._tls else None

    def _check_no_domain_is_left_out(self, live: Listener) -> None:
        """Stop if a domain was added after the plan, when each is to get its own certificates. It would have none."""
        if not (self._own and self._own.settings and "" in self._own.listener.tls):
            return
        if self._dialect.has_certificates_per_domain(self._dialect.with_settings(live, self._own.settings)):
            for domain in sorted({key.domain for key in live.rules} - self._planned_domains):
                if not is_parked_domain(domain) and not live.tls.get(domain, Tls()).ids:
                    text = f"someone else has added the domain {domain}, which needs a certificate with SNI. Run again."
                    raise stopped("reading again", "EditedMeanwhile", text, [self._own])

    def _upload(self, live: Listener) -> list[Write]:
        due = [change for change in self._uploads if not change.is_done(live)]
        return [Write(self._api.upload(change.certificate), [change], Purpose.CREATE) for change in due]

    def _create(self, live: Listener) -> list[Write]:
        if live.exists:
            return []
        if self._own is None or self._own.listener.exists:
            raise stopped("reading again", "ListenerNotFound", "someone else has deleted the listener. Run again.", ())
        call = self._api.create(live, self._own.settings or {}, self.tls_for("", live))
        return [Write(call, [self._own, *filter(None, [self._tls.get("")])], Purpose.CREATE)]

    def _modify(self, live: Listener) -> list[Write]:
        if self._own is None or not self._own.pending_settings(live):
            return []
        self._check_no_domain_is_left_out(live)
        # Not Purpose.SETTINGS, which would let a redirect that the service ignores pass with a warning.
        return [Write(self._api.modify(live, self._own.pending_settings(live)), [self._own])]

    def _bind(self, live: Listener) -> list[Write]:
        if not self._tls:
            return []
        domains = {"", *(key.domain for key in live.rules)}
        writes = []
        for domain, change in self._tls.items():
            if domain in domains and not change.is_done(live):
                writes += [Write(call, [change]) for call in self._api.bind(live, domain, change.wanted(live))]
        return writes


Item = TypeVar("Item")


class Schedule(ABC):
    """The order of writes for some of a plan's changes. It keeps no position, so it can go on from any state."""

    def __init__(self, plan: ListenerPlan) -> None:
        self.plan = plan
        # The listener to read between its steps.
        self.ref = plan.listener.ref
        # What the run has learnt about the service.
        self.batches_work = True
        self.cascades_work = True
        # By action.
        self.failed_shortcuts: set[str] = set()
        # Changes whose settings were written, and are left as the service stored them.
        self.left_as_stored: set[Change] = set()

    @abstractmethod
    def next(self, live: Listener) -> Step:
        """Return writes that can be sent in a row, or something to wait for.

        No writes means that its changes are made.
        """

    @abstractmethod
    def writes_left(self, live: Listener) -> int:
        """Return how many writes remain if all goes well."""

    def rules_at_work(self, live: Listener) -> ChangeRulePairs:
        """Return its changes of rules, each with its live rule, where there is one."""
        return []

    def way_back(self, live: Listener) -> Callable[[Listener], ListenerPlan] | None:
        """Return what takes back its work so far, if the run must not end in this state."""
        return None


class RuleSchedule(Schedule):
    """The base of the schedules for a listener's rules.

    It finds the live rules, and puts the listener's own writes around theirs.
    """

    def __init__(self, dialect: Dialect, api: ListenerApi, plan: ListenerPlan, policy: Policy) -> None:
        super().__init__(plan)
        self.listener_stages = ListenerStages(api, dialect, plan)
        self.dialect = dialect
        self.policy = policy
        self.kept = [change for change in plan.rule_changes if change.after is not None]
        self.deletes = [change for change in plan.rule_changes if change.after is None]
        # For the new rules that wait out of the way of requests: where they wait.
        self.parked: dict[Key, Key] = {}
        self._idle_successors = idle_successors(dialect, plan) if waits_for_successors(policy) else {}

    @abstractmethod
    def _next_for_rules(self, live: Listener) -> Step:
        """Return the next step on the rules of a listener that exists."""

    @abstractmethod
    def _rule_writes_left(self, live: Listener) -> int:
        """Return how many writes on rules remain if all goes well."""

    def next(self, live: Listener) -> Step:
        stages = self.listener_stages
        if step := stages.before_rules(live):
            return step
        return (self._next_for_rules(live) or stages.after_rules(live)) if live.exists else []

    def writes_left(self, live: Listener) -> int:
        on_rules = self._rule_writes_left(live) if live.exists else len(self.kept)
        return self.listener_stages.writes_left(live) + on_rules + len(self.still_to_replace(live))

    def locate(self, live: Listener) -> tuple[ChangeRulePairs, list[RuleChange], ChangeRulePairs]:
        """Return the rules to work on, the creates that have no rule yet, and the rules that are still to go."""
        by_id = {self.dialect.rule_id(rule): rule for rule in live.every_rule()}
        # A leftover that is to go may have the very key under which its successor will wait.
        going = {self.dialect.rule_id(change.rule) for change in self.deletes if is_parked_domain(change.key.domain)}
        pairs, missing = [], []
        for change in self.kept:
            # A rule that comes with a new listener had no id when the plan was made.
            if change.before is not None and change.before.ids:
                found = [by_id.get(self.dialect.rule_id(change.before))]
            else:
                found = [live.rules.get(change.key), live.rules.get(self.parked.get(change.key, change.key))]
            usable = [rule for rule in found if rule and rule.status != CREATE_FAILED and not change.is_replaced(rule)]
            usable = [rule for rule in usable if not (going and self.dialect.rule_id(rule) in going)]
            if usable:
                pairs.append((change, usable[0]))
            elif change.before is None:
                missing.append(change)
            else:
                raise stopped("reading back", "RuleMissing", "someone else has deleted the rule. Run again.", [change])
        to_delete = [(change, by_id.get(self.dialect.rule_id(change.rule))) for change in self.deletes]
        return pairs, missing, [(change, rule) for change, rule in to_delete if rule]

    def still_to_replace(self, live: Listener) -> ChangeRulePairs:
        """Return the old rules that are still in the place of their copies, each with its deletion."""
        return [(one.removal, live.rules[one.key]) for one in self.kept if one.is_replaced(live.rules.get(one.key))]

    def rules_at_work(self, live: Listener) -> ChangeRulePairs:
        if not live.exists:
            return []
        pairs, _missing, to_delete = self.locate(live)
        return pairs + to_delete

    def chunks(self, items: list[Item], most: int) -> list[list[Item]]:
        """Split items into what goes into each call: one item, once a batch has failed."""
        size = most if self.batches_work else 1
        return [items[start : start + size] for start in range(0, len(items), size)]

    def batches(self, pairs: ChangeRulePairs, most: int | None) -> list[ChangeRulePairs]:
        """Split rules into chunks, within 'batch_size' and the API's own limit, if it has one."""
        return self.chunks(pairs, min(self.policy.batch_size, most or self.policy.batch_size))

    def settings_to_write(self, change: RuleChange, rule: Rule) -> Settings:
        return rule.settings if change in self.left_as_stored else change.wanted_settings(rule)

    def in_deletion_order(self, to_delete: ChangeRulePairs) -> ChangeRulePairs:
        """Sort rules for deletion: the weakest first, and the idle before those that serve.

        So no request lands on a rule that is to go.
        """

        def strength(pair: tuple[RuleChange, Rule]) -> tuple[object, ...]:
            host, path = self.dialect.shape(pair[1]).rank
            return host, pair[1].key.domain, not self.dialect.serves(pair[1]), path

        return sorted(to_delete, key=strength, reverse=True)

    def await_successors(self, live: Listener, to_delete: ChangeRulePairs) -> Wait | None:
        """Hold back the deletion of a serving rule until the declared rules that get its requests serve."""
        reasons: dict[Change, str] = {}
        for change, _rule in to_delete:
            successors = [live.rules[key] for key in sorted(self._idle_successors.get(change, ())) if key in live.rules]
            if idle := [successor.key for successor in successors if not self.dialect.serves(successor)]:
                reasons[change] = f"the backends of {listing(idle)}, which gets its requests"
        return Wait(reasons, for_health=True) if reasons else None
