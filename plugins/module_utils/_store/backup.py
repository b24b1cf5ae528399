# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Saves a listener as it was before the first write, as a rules file."""

from __future__ import annotations

from .._config.scope import Scope
from .._model.dialect import Dialect
from .._model.rules import Key, Settings
from .._plan.export import export
from .._plan.plan import ListenerPlan
from .._plan.rule_changes import RedirectChange
from .files import rules_json, timestamp


def _is_saved(key: Key, plan: ListenerPlan, scope: Scope) -> bool:
    """Return whether a rule belongs in the backup. A team's way back must not reach another team's rules."""
    if scope.is_all_owned and not scope.owned.covering(key):
        return False
    return key in plan.declared or not scope.ignored.covering(key)


def backup_text(dialect: Dialect, plan: ListenerPlan, own: Settings, scope: Scope) -> tuple[str, list[str]]:
    """Return the backup, and notes on what it leaves out. 'own' is the mapping that declares the listener."""
    listener, ref = plan.listener, plan.listener.ref
    origin = {"provider": dialect.name, "load_balancer": ref.balancer.id, "listener": ref.id, "time": timestamp()}
    header: Settings = {"version": 2, "origin": origin, "provider": dialect.name}
    # By name and port, which a balancer or a listener that is made anew has too.
    header |= {"load_balancer": ref.balancer.name or ref.balancer.id, "listener": own}
    if scope.is_all_owned:
        header["owns"] = [area.entry() for area in scope.owned.all]
        if not ref.wanted.listener:
            header["listener"] = ref.port  # the listener itself is another team's
    if scope.ignored:
        header["ignore"] = [area.entry() for area in scope.ignored.all]
    rules = [rule for rule in listener.rules.values() if _is_saved(rule.key, plan, scope)]
    config, notes = export(dialect, listener, rules, plan.closed | listener.closed)
    foreign = {key for rule in rules for key in rule.other_keys if not _is_saved(key, plan, scope)}
    config = [entry for entry in config if (entry.get("domain"), entry.get("url")) not in foreign]
    # An omitted redirect is left alone, so the way back must say that there was none.
    unlinked = {change.key for change in plan.of_kind(RedirectChange) if change.before is None}
    for entry in config:
        if (entry.get("domain"), entry.get("url")) in unlinked:
            entry["redirect"] = False
    return rules_json(header, config), notes
