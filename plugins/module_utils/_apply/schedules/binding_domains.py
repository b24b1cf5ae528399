# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds a new domain under a parked name and renames it once it serves, so that it takes over with no gap."""

from __future__ import annotations

from ..._model.dialect import Dialect, HostKind
from ..._model.listeners import Listener
from ..._model.problems import listing
from ..._model.rules import Settings, is_parked_domain, on_parked_domain
from ..._plan.changes import TlsChange
from ..._plan.plan import ListenerPlan
from ..._plan.replanning import ChangeRulePairs
from ..._plan.rule_changes import RuleChange
from ..._plan.traffic import Traffic
from ..steps import Write, stopped
from .base import RuleSchedule
from .binding_api import BindingApi
from .redirects import RedirectStages


def _domains_to_park(dialect: Dialect, plan: ListenerPlan) -> set[str]:
    """Return the new domains that would take answered requests before they serve, or that an earlier run has parked."""
    if not dialect.renames_domains:
        return set()
    traffic = Traffic(dialect, plan)
    resumed = [
        change for change in plan.rule_changes if change.leftover and is_parked_domain(change.leftover.key.domain)
    ]
    domains = {change.key.domain for change in resumed}.union(traffic.takeovers)
    if not domains:
        return domains
    # While those wait, a new wildcard or regex could get their hosts.
    new = traffic.new_domains.items()
    return domains | {domain for domain, first in new if dialect.shape(first.rule).host.kind is not HostKind.EXACT}


class DomainStages:
    """The part of a BindingSchedule that brings parked domains into place."""

    def __init__(self, api: BindingApi, schedule: RuleSchedule, redirects: RedirectStages) -> None:
        self._api = api
        self._schedule = schedule
        self._dialect = schedule.dialect
        self._redirects = redirects
        domains = _domains_to_park(schedule.dialect, schedule.plan)
        # For the rules of those domains: where they wait.
        self.parked = {one.key: on_parked_domain(one.key) for one in schedule.kept if one.key.domain in domains}

    def probe_host(self, change: RuleChange) -> Settings:
        """Return the probe's host that a rule would get by default under its real name, if it waits under another."""
        is_plain = change.key in self.parked and self._dialect.shape(change.rule).host.kind is HostKind.EXACT
        return {"health_domain": change.key.domain} if is_plain else {}

    def check_names_are_free(self, live: Listener, pairs: ChangeRulePairs, missing: list[RuleChange]) -> None:
        """Stop if a domain that still waits has come to exist. The service may merge the two in a rename."""
        waiting = [change for change, _rule in self._waiting(pairs)] + [
            one for one in missing if one.key in self.parked
        ]
        taken = {key.domain for key in live.rules} if waiting else set()
        if late := [change for change in waiting if change.key.domain in taken]:
            text = f"someone else has added the domain {late[0].key.domain}. Run again to add the rules to it."
            raise stopped("reading again", "EditedMeanwhile", text, late)

    def rename(self, live: Listener, pairs: ChangeRulePairs) -> list[Write]:
        """Rename the strongest domain that has all its links. So a request moves once, to the domain that keeps it."""
        waiting, unlinked = self._by_domain(pairs), self._redirects.unlinked(live)
        held = {key.domain for key in unlinked}
        for domain, own in waiting.items():
            if domain not in held:
                self._check_no_rule_was_added(live, own)
                return [self._rename(live, domain, own)]
        targets = [ref for key, ref in unlinked.items() if key.domain in waiting]
        if targets and all(ref.port == live.ref.port and ref.key.domain in waiting for ref in targets):
            text = (
                f"the new domains {listing(waiting)} redirect to each other, so one would send clients to the other's "
                "parked name. Apply them with backends in place of one of those redirects, and then with the redirect."
            )
            raise stopped(
                "making a redirect", "RedirectTargetMissing", text, [one for one, _rule in self._waiting(pairs)]
            )
        return []

    def writes_left(self, pairs: ChangeRulePairs) -> int:
        return len(self._by_domain(pairs))

    def others(self, pairs: ChangeRulePairs) -> ChangeRulePairs:
        """Leave out the rules whose domain still waits."""
        return [(change, rule) for change, rule in pairs if rule.key != self.parked.get(change.key)]

    def _waiting(self, pairs: ChangeRulePairs) -> ChangeRulePairs:
        return [(change, rule) for change, rule in pairs if rule.key == self.parked.get(change.key)]

    def _by_domain(self, pairs: ChangeRulePairs) -> dict[str, ChangeRulePairs]:
        by_domain: dict[str, ChangeRulePairs] = {}
        for change, rule in sorted(self._waiting(pairs), key=lambda pair: self._dialect.shape(pair[0].rule).rank[0]):
            by_domain.setdefault(change.key.domain, []).append((change, rule))
        return by_domain

    def _check_no_rule_was_added(self, live: Listener, own: ChangeRulePairs) -> None:
        planned = {rule.key for _change, rule in own}
        name = own[0][1].key.domain
        if added := [key.url for key in live.rules if key.domain == name and key not in planned]:
            text = f"someone else has added {listing(added)} to the parked domain {name}. Run again when they are done."
            raise stopped("reading again", "EditedMeanwhile", text, [change for change, _rule in own])

    def _rename(self, live: Listener, domain: str, own: ChangeRulePairs) -> Write:
        change, rule = own[0]
        shared = self._dialect.per_domain(change.pending_settings(rule))
        call = self._api.rename_domain(live, rule, domain, shared, self._schedule.listener_stages.tls_for(domain, live))
        bindings = [one for one in self._schedule.plan.of_kind(TlsChange) if one.key.domain == domain]
        return Write(call, [*(change for change, _rule in own), *bindings])
