# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Handles live rules that serve several domains.

Files declare such a rule once under each, and a plan knows it by the first.
"""

from __future__ import annotations

from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.rules import DeclaredRule, Key, Settings


def further_names(listener: Listener) -> dict[str, list[str]]:
    """Map each domain to the other names that it goes by, which a new path under it gets too."""
    shared = {key.domain: rule.other_domains for key, rule in listener.rules.items() if rule.other_domains}
    apart = {key.domain for key in listener.rules} if shared else set()
    return {domain: [name for name in names if name not in apart] for domain, names in shared.items()}


def first_keys(listener: Listener, declared: list[DeclaredRule]) -> dict[Key, Key]:
    """Map each rule that is declared under a further name to the key by which a plan knows it."""
    live = {other: key for key, rule in listener.rules.items() for other in rule.other_keys}
    if not live:
        return {}
    first_names = {name: domain for domain, names in further_names(listener).items() for name in names}
    firsts = {}
    for key in (rule.key for rule in declared):
        if key in live:
            firsts[key] = live[key]
        elif key.domain in first_names:
            firsts[key] = Key(first_names[key.domain], key.url)
    return firsts


def for_other_domain(dialect: Dialect, settings: Settings) -> Settings:
    """Return a rule's settings under a further domain. Only one name can be the default."""
    return settings | {
        name: False for name, value in dialect.per_domain(settings).items() if value and dialect.setting[name].routes
    }


def without_repeats(dialect: Dialect, listener: Listener, declared: list[DeclaredRule]) -> list[DeclaredRule]:
    """Leave out what only says again, under a further name, what is declared under the first."""
    firsts = first_keys(listener, declared)
    if not firsts:
        return declared
    by_key = {rule.key: rule for rule in declared}
    repeats = {
        key for key, first in firsts.items() if first in by_key and _repeats(dialect, by_key[key], by_key[first])
    }
    return [rule for rule in declared if rule.key not in repeats]


def _repeats(dialect: Dialect, rule: DeclaredRule, first: DeclaredRule) -> bool:
    if not (rule.present and first.present):
        return False
    for name, value in rule.settings.items():
        is_not_default = dialect.setting[name].routes and not value
        if not is_not_default and first.settings.get(name) != value:
            return False
    same_target = rule.wanted_redirect is not None and rule.wanted_redirect == first.wanted_redirect
    return rule.backends in (None, first.backends) and (same_target or rule.redirect in (None, first.redirect))
