# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the change of one rule and that of its redirect, and lists what each would overwrite."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, Place, listing
from .._model.rules import (
    CREATE_FAILED,
    Address,
    Backends,
    DeclaredRule,
    Key,
    Redirect,
    Rule,
    Settings,
    is_parked,
    on_parked_domain,
    parked,
    places_of,
)
from .changes import CREATE, DELETE, UPDATE, Change, WatchedValue, backends_view
from .diff import value_text


@dataclass(frozen=True, eq=False)
class RuleChange(Change):
    """One rule's change. It is applied as differences, so that it cannot undo what another writer did meanwhile."""

    dialect: Dialect
    before: Rule | None
    after: Rule | None
    place: Place = TASK
    # For a create: what an earlier run left behind under a parked path or domain.
    leftover: Rule | None = None
    # Whether its backends are declared, even if as none.
    declares_backends: bool = False
    # The declared backends, except those that are declared with weight 0.
    meant_to_serve: tuple[Address, ...] = ()
    # The backends that are another owner's, and stay as they are.
    undeclared: frozenset[Address] = frozenset()
    # The pool or the split that its backends come from.
    pool: str = ""
    # In a shift: the backends of the pool whose share no write on the way may overshoot.
    shifted_to: frozenset[Address] = frozenset()
    # For a create: the overlapping new rules that it is to win against, by the order of their creation.
    outranks: tuple[Key, ...] = ()
    # For a create: the live rule with its key, which must go since a regex ranks by when it was created.
    replaces: Rule | None = None
    # For a delete: whether a purge causes it, whether its domain goes too, and whether a full quota needs it gone first.
    purged: bool = False
    ends_domain: bool = False
    goes_first: bool = False

    @property
    def action(self) -> str:
        if self.before is None:
            return CREATE
        return DELETE if self.after is None else UPDATE

    @property
    def rule(self) -> Rule:
        """The rule as it will be, or as it was if it goes."""
        rule = self.after or self.before
        if rule is None:
            raise ValueError(f"the change of {self.key} has neither side")
        return rule

    @property
    def renames(self) -> bool:
        return self.before is not None and self.before.key != self.key

    @property
    def arrives(self) -> bool:
        """Whether its key is new to the listener."""
        return self.before is None or self.renames

    def is_replaced(self, live: Rule | None) -> bool:
        """Return whether a live rule is the one whose place it takes."""
        return live is not None and self.replaces is not None and live.ids == self.replaces.ids

    @cached_property
    def removal(self) -> RuleChange:
        """The deletion of the rule that it replaces."""
        return RuleChange(self.listener, self.key, self.dialect, self.replaces, None, self.place)

    @property
    def old_backends(self) -> Backends:
        return self.before.backends if self.before else {}

    @property
    def bound_before(self) -> Backends:
        """What was bound when the change was planned, to the rule or to its parked leftover."""
        return self.leftover.backends if self.leftover else self.old_backends

    @cached_property
    def settings(self) -> Settings:
        """The settings to write."""
        old = self.before.settings if self.before else {}
        return {name: value for name, value in self.rule.settings.items() if old.get(name) != value}

    @cached_property
    def backends(self) -> Backends:
        """The backends to bind, reweight, enable or disable."""
        changed = {}
        for address, new in self.rule.backends.items():
            old = self.old_backends.get(address)
            if old is None or (old.weight, old.enabled) != (new.weight, new.enabled):
                changed[address] = new
        return changed

    @cached_property
    def joining(self) -> list[Address]:
        """The new backends that are meant to serve."""
        old = self.old_backends
        return [address for address, new in self.backends.items() if new.in_rotation and address not in old]

    @cached_property
    def leaving(self) -> list[Address]:
        """The backends to unbind."""
        return [address for address in self.bound_before if address not in self.rule.backends]

    @cached_property
    def switched(self) -> dict[Address, bool]:
        """The bound backends to enable (True) or disable (False)."""
        enabled = {address: old.enabled for address, old in self.old_backends.items() if address in self.backends}
        return {address: not was for address, was in enabled.items() if self.backends[address].enabled != was}

    def lowers(self, live: Rule) -> bool:
        """Return whether it cuts the weight of one of a live rule's backends."""
        wanted = self.wanted_backends(live)
        return any(new.weight < live.backends.get(address, new).weight for address, new in wanted.items())

    def taken_from(self, live: Rule) -> list[Address]:
        """Return the backends of a live rule that may be serving, and will not."""
        staying = {address for address, backend in self.wanted_backends(live).items() if backend.in_rotation}
        return [
            address for address, backend in live.backends.items() if backend.may_be_serving and address not in staying
        ]

    def wanted_settings(self, live: Rule) -> Settings:
        """Return a live rule's settings with the change's own on top."""
        return self.dialect.merge(self.key, live, self.settings)

    def pending_settings(self, live: Rule) -> Settings:
        """Return the settings that a live rule is still to get."""
        return {name: value for name, value in self.wanted_settings(live).items() if live.settings.get(name) != value}

    def wanted_backends(self, live: Rule) -> Backends:
        """Return a live rule's backends with the change's own on top; those that are bound keep their real health."""
        wanted = {address: backend for address, backend in live.backends.items() if address not in self.leaving}
        for address, new in self.backends.items():
            bound = wanted.setdefault(address, new)
            # A new backend gets its weight as it is bound. Another weight since then is someone's edit, and stays.
            if address in self.bound_before:
                weight = bound.weight if new.weight == self.bound_before[address].weight else new.weight
                wanted[address] = bound._replace(weight=weight, enabled=self.switched.get(address, bound.enabled))
        return wanted

    def is_written(self, live: Rule, exactly: bool) -> bool:
        """Return whether a live rule has the change's settings, backends and weights."""
        wanted = self.wanted_backends(live)
        if wanted.keys() != live.backends.keys():
            return False
        same_weights = all(backend.weight == live.backends[address].weight for address, backend in wanted.items())
        return not exactly or (same_weights and not self.pending_settings(live))

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        live = listener.rules.get(self.key)
        if self.after is None:
            left_parked = parked(self.key) in listener.rules and parked(self.key) not in self.listener.rules
            left_domain = self.ends_domain and self.key.domain in listener.empty_domains
            return live is None and not left_parked and not left_domain
        if self.is_replaced(live):
            return False
        if live is None or live.in_flux or live.status == CREATE_FAILED or not self.is_written(live, exactly):
            return False
        return all(live.backends[address].enabled == enabled for address, enabled in self.switched.items())

    def losses(self, listener: Listener) -> list[str]:
        """Return what the rule had and was to keep, and lacks after the update. It is called for a change that is done."""
        if not (self.before and self.after and (self.settings or self.renames)):
            return []
        live = listener.rules[self.key]
        lost = [name for name in self.before.unmodelled if name not in live.unmodelled]
        for name, value in self.after.settings.items():
            setting = self.dialect.setting[name]
            kept = name not in self.settings and not (setting.per_domain or setting.is_neutral(value))
            counts = setting.needs is None or self.after.settings.get(setting.needs)
            if kept and counts and setting.is_neutral(live.settings.get(name)):
                lost.append(f"{name}: {value_text(value)}")
        return lost

    def warn_of_read_back(self, listener: Listener, findings: Findings) -> None:
        if self.after is None:
            return
        # Every setting, since a write may also have reset one that it did not mean to change.
        live = listener.rules[self.key]
        wanted = self.dialect.merge(self.key, live, self.after.settings) if self.settings else {}
        actual = live.settings | {"backends": backends_view(live.backends)}
        written = self.wanted_backends(live)
        written |= {address: written[address]._replace(weight=new.weight) for address, new in self.backends.items()}
        for name, value in (wanted | {"backends": backends_view(written)}).items():
            if actual.get(name) != value:
                message = (
                    f"{self} was written with {value_text(value)}, but reads back as "
                    f"{value_text(actual.get(name))}. The service or another writer has changed it; look in the console."
                )
                findings.warn(self.place, name, message)

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        # The copy was planned from the old rule as it was then, so a later edit of that would be lost.
        live = listener.rules.get(self.key)
        if live and self.is_replaced(live):
            for value in values_at_stake(self.removal, live, listener):
                yield value._replace(name=f"{value.name} of the old rule")

    def state_in(self, listener: Listener) -> object:
        rules = map(listener.rules.get, places_of(self.key))
        return [rule and (rule.status, rule.settings, backends_view(rule.backends)) for rule in rules]

    def view(self) -> dict[str, Any]:
        before, after = self._side(self.before), self._side(self.after)
        view: dict[str, Any] = {"action": self.action, **self.key.view(), "before": before, "after": after}
        if self.pool and after and "backends" in after:
            view["pool"] = self.pool
        if self.goes_first:
            view["first"] = True
        if self.replaces:
            view["replaces"] = self._side(self.replaces)
        if self.outranks:
            view["outranks"] = [key.view() for key in self.outranks]
        if after and "backends" in after:
            for entry, (address, backend) in zip(after["backends"], sorted(self.rule.backends.items()), strict=True):
                if address not in self.old_backends and address not in self.listener.targets:
                    entry.update(backend.details)
        return view

    def fingerprint(self) -> str:
        if self.undeclared and self.before and self.after:
            # They come and go between a review and its run.
            before, after = (
                replace(rule, backends={at: one for at, one in rule.backends.items() if at not in self.undeclared})
                for rule in (self.before, self.after)
            )
            return replace(self, before=before, after=after, undeclared=frozenset()).fingerprint()
        # What a list of backends is called changes nothing that is written.
        view = {name: value for name, value in self.view().items() if name != "pool"}
        return json.dumps(view, sort_keys=True)

    def where_requests_go(self, listener: Listener) -> str:
        live = listener.rules.get(self.key) or (self.before and listener.rules.get(self.before.key))
        if live is None:
            waits = any(key in listener.rules for key in places_of(self.key))
            return f"{self} {'is parked, and gets no requests' if waits else 'does not exist'}."
        if live.redirect:
            return f"{live.key} redirects to {live.redirect}."
        if self.dialect.answers_itself(live):
            return f"{live.key} answers without backends."
        serving = [address for address, backend in sorted(live.backends.items()) if backend.serving]
        unknown = sorted(address for address, one in live.backends.items() if one.may_be_serving and not one.serving)
        perhaps = f", and perhaps by {listing(unknown, 10)}" if unknown else ""
        return f"{live.key} is served by {listing(serving, 10) or 'no backend'}{perhaps}."

    def _side(self, rule: Rule | None) -> Settings | None:
        """Return the rule before or after, as results show it: on an update, only what differs."""
        if rule is None:
            return None
        if self.action != UPDATE:
            return rule.settings | {"backends": backends_view(rule.backends)}
        side: Settings = {"url": rule.key.url} if self.renames else {}
        side |= {name: rule.settings.get(name) for name in self.settings}
        if self.backends or self.leaving:
            side["backends"] = backends_view(rule.backends)
        return side


def values_at_stake(change: RuleChange, live: Rule, listener: Listener) -> Iterator[WatchedValue]:
    """Yield each value of a live rule that the change would overwrite or take away."""
    start = change.before or change.leftover
    old_settings = start.settings if start else {}
    if change.before and not is_parked(live.key):
        yield WatchedValue("the url", change.before.key.url, change.key.url, live.key.url)
    if change.after is None:
        for name, now in live.settings.items():
            # Work on other rules changes what a domain shares. It matters here only if it brings the rule requests.
            setting = change.dialect.setting[name]
            if not setting.per_domain or (setting.routes and now and not _handed_on(change, name, listener)):
                yield WatchedValue(name, old_settings.get(name), None, now, is_setting=True)
        yield from (_leaving(change, live, address) for address in live.backends)
        return
    for name, planned in change.settings.items():
        yield WatchedValue(name, old_settings.get(name), planned, live.settings.get(name), is_setting=True)
    yield from (_leaving(change, live, address) for address in change.leaving)
    for address, new in change.backends.items():
        old, now = change.bound_before.get(address), live.backends.get(address)
        if old is None:
            yield WatchedValue(f"the backend {address}", None, "bound", now and "bound")
            continue
        if address in change.switched:
            yield WatchedValue(f"'enabled' of {address}", old.enabled, new.enabled, now and now.enabled)
        if address not in change.switched or new.weight != old.weight:
            yield WatchedValue(f"the weight of {address}", old.weight, new.weight, now and now.weight)


def _handed_on(change: RuleChange, name: str, listener: Listener) -> bool:
    """Return whether the rules that had a flag are gone, so that the service itself has given it to another domain."""
    holders = [key for key, rule in change.listener.rules.items() if rule.settings.get(name)]
    return bool(holders) and not any(key in listener.rules for key in holders)


def _leaving(change: RuleChange, live: Rule, address: Address) -> WatchedValue:
    old, now = change.bound_before.get(address), live.backends.get(address)
    # Someone who drains a backend that is to leave wants the same as the plan.
    if old and now and not now.in_rotation:
        now = old
    return WatchedValue(f"the weight of {address}", old and old.weight, None, now and now.weight)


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
        found = filter(None, map(listener.rules.get, places_of(self.key)))
        if self.source:
            return next((rule for rule in found if rule.ids == self.source.ids), None)
        # A leftover that the plan did not take up is about to be deleted.
        discarded = self.listener.rules.get(on_parked_domain(self.key))
        return next((rule for rule in found if not (discarded and rule.ids == discarded.ids)), None)

    def state_in(self, listener: Listener) -> Redirect | None:
        source = self.source_in(listener)
        now = source.redirect if source else None
        if now and self.after and now.target == (self.after.target.port, on_parked_domain(self.after.target.key)):
            # A link goes by ids, so it follows its target when their domain gets its name.
            return replace(now, target=self.after.target)
        return now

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
