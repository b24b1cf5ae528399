# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes the writes on redirects. A link is made after both its rules are there, and removed before either goes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn

from ..._config.scope import Policy
from ..._model.dialect import Dialect
from ..._model.listeners import Listener
from ..._model.rules import Key, Redirect, Rule, RuleRef, is_parked, on_parked_domain, parked_domain
from ..._plan.changes import Change
from ..._plan.plan import ListenerPlan
from ..._plan.replanning import ChangeRulePairs, plan_old_redirects, waits_for_successors
from ..._plan.rule_changes import RedirectChange, RuleChange
from ..steps import Call, Step, Wait, Write, stopped


class RedirectApi(ABC):
    """What the engine needs of an API whose rules can redirect."""

    @abstractmethod
    def link(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        """Make a rule that has no redirect have this one, whose 'target_ids' are set."""

    @abstractmethod
    def unlink(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        """Remove the redirect that a rule has."""


class RedirectStages:
    """The part of a schedule that carries out a plan's RedirectChanges."""

    def __init__(self, api: RedirectApi | None, dialect: Dialect, plan: ListenerPlan, policy: Policy) -> None:
        self._api = api
        self._dialect = dialect
        self._plan = plan
        self._changes = {change.key: change for change in plan.of_kind(RedirectChange)}
        self._waits_for_health = waits_for_successors(policy)

    def before_rules(self, live: Listener, to_delete: ChangeRulePairs) -> Step:
        """Close a gap at once, and begin nothing that other listeners are not ready for."""
        if self._api is None:
            return []
        due = self._due_links(live)
        if gaps := [(change, after) for change, after in due if change.is_open(live) and live.rule_at(after.target)]:
            return self._link(live, *gaps[0])
        for delete, rule in to_delete:
            self._check_deletion(live, delete, rule)
        # A link that is put back has its target's ids, and needs no more.
        far = [(one, after) for one, after in due if after.target.port != live.ref.port and not after.target_ids]
        for change, after in far:
            target = live.rule_at(after.target)
            if target is None or target.redirect:
                state = "redirects too" if target else "does not exist"
                text = f"its target {after.target} {state}. Apply the rules of port {after.target.port} first."
                raise stopped("making a redirect", "RedirectTargetMissing", text, [change])
        return self._await_targets(live, far) or []

    def removes(self, key: Key, live: Listener) -> bool:
        """Return whether a rule is still to lose its link, and get no other."""
        change = self._changes.get(key)
        return change is not None and change.after is None and not change.is_done(live)

    def unlinked(self, live: Listener) -> dict[Key, RuleRef]:
        """Return the rules that are still to get their link, each with its target."""
        return {change.key: after.target for change, after in self._due_links(live)}

    def remove(self, live: Listener) -> Step:
        """Remove the links of rules that stay, each only once something else answers its requests."""
        writes = []
        for key, change in self._changes.items():
            source = change.source_in(live)
            if source and key in self._plan.outcome and self.removes(key, live):
                serves = self._dialect.serves(replace(source, redirect=None))
                if self._waits_for_health and not serves and not is_parked(source.key):
                    return Wait({change: f"a backend of {key}"}, for_health=True)
                writes += self._unlink(live, change)
        return writes

    def make(self, live: Listener) -> Step:
        """Make the links whose target is in place. An old link goes only when the new one can follow at once."""
        ready = [(change, after) for change, after in self._due_links(live) if self._is_ready(live, change, after)]
        if wait := self._await_targets(live, ready):
            return wait
        return [write for one, after in ready for write in self._unlink(live, one) or self._link(live, one, after)]

    def release(self, live: Listener, to_delete: ChangeRulePairs) -> list[Write]:
        """Remove the links of rules that are about to be deleted."""
        changes = [self._changes[delete.key] for delete, _rule in to_delete if delete.key in self._changes]
        return [write for change in changes for write in self._unlink(live, change)]

    def stop_for_missing_link(self, live: Listener) -> NoReturn:
        """Stop the run for a link that cannot be made.

        The stages after this one take backends and rules away, which only a link that is there makes up for.
        """
        change, after = self._due_links(live)[0]
        text = (
            f"its target {after.target} is gone or redirects too, or another rule redirects to {change.key}. "
            "Apply the rules of the other listeners first, and run again."
        )
        raise stopped("making a redirect", "RedirectTargetMissing", text, [change])

    def writes_left(self, live: Listener) -> int:
        due = [change for change in self._changes.values() if not change.is_done(live)]
        return sum(bool(change.state_in(live)) + bool(change.after) for change in due)

    def way_back(self, live: Listener) -> Callable[[Listener], ListenerPlan] | None:
        gaps = [change for change in self._changes.values() if change.is_open(live)]
        return partial(plan_old_redirects, gaps) if gaps else None

    def _due_links(self, live: Listener) -> list[tuple[RedirectChange, Redirect]]:
        return [(one, one.after) for one in self._changes.values() if one.after and not one.is_done(live)]

    def _is_ready(self, live: Listener, change: RedirectChange, after: Redirect) -> bool:
        """Return whether a link can be made now. No client is ever sent from one redirect to the next."""
        if after.target_ids:
            return True
        target = live.rule_at(_target_now(live, change, after))
        return target is not None and not target.redirect and not _sources(live, change.key)

    def _await_targets(self, live: Listener, links: list[tuple[RedirectChange, Redirect]]) -> Wait | None:
        if not self._waits_for_health:
            return None
        reasons: dict[Change, str] = {}
        for change, after in links:
            target = live.rule_at(_target_now(live, change, after))
            if target and not self._dialect.serves(target):
                reasons[change] = f"the backends of its target {after.target}"
        return Wait(reasons, for_health=True) if reasons else None

    def _check_deletion(self, live: Listener, delete: RuleChange, rule: Rule) -> None:
        if rule.redirect and delete.key not in self._changes:
            text = f"someone else has made it redirect to {rule.redirect}. Run again if it should go all the same."
            raise stopped("reading again", "EditedMeanwhile", text, [delete])
        at_work = filter(None, (change.source_in(live) for change in self._changes.values()))
        ours = {RuleRef(live.ref.port, source.key) for source in at_work}
        for source in _sources(live, rule.key):
            if source not in ours:
                text = f"{source} still redirects to it. Apply the rules of port {source.port} first, and run again."
                raise stopped("deleting a rule", "RedirectRemains", text, [delete])

    def _link(self, live: Listener, change: RedirectChange, redirect: Redirect) -> list[Write]:
        redirect = replace(redirect, target=_target_now(live, change, redirect))
        source, holder = change.source_in(live), live.holder_of(redirect.target)
        if holder:
            target_id = self._dialect.rule_id(holder.rules[redirect.target.key])
            redirect = replace(redirect, target_ids=(holder.ref.id, target_id))
        return [Write(self._api.link(live, source, redirect), [change])] if self._api and source else []

    def _unlink(self, live: Listener, change: RedirectChange) -> list[Write]:
        source = change.source_in(live)
        if not (self._api and source and source.redirect):
            return []
        return [Write(self._api.unlink(live, source, source.redirect), [change])]


def _target_now(live: Listener, change: RedirectChange, redirect: Redirect) -> RuleRef:
    """Return where a link's target is. Only a rule of the same parked domain may link to a parked one."""
    source, (port, key) = change.source_in(live), redirect.target
    if source and port == live.ref.port and source.key.domain == parked_domain(key.domain):
        return RuleRef(port, on_parked_domain(key))
    return redirect.target


def _sources(live: Listener, key: Key) -> list[RuleRef]:
    """Return the rules of the whole load balancer that redirect to one of this listener's."""
    port = live.ref.port
    own = [rule.key for rule in live.rules.values() if rule.redirect and rule.redirect.target == (port, key)]
    return [*(RuleRef(port, source) for source in own), *live.sources_elsewhere.get(key, ())]
