# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lists what a change would overwrite or take away, value by value, so that another writer's edit to it is seen."""

from __future__ import annotations

from collections.abc import Iterator

from .._model.listeners import Listener
from .._model.parking import is_parked
from .._model.rules import Address, Rule
from .._plan.rule_changes import RuleChange
from .changes import WatchedValue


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
