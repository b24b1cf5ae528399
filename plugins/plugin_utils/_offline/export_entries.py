# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Orders an exported file's rules, and joins a rule that several domains have into one entry."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping

from ...module_utils._model.dialect import Dialect
from ...module_utils._model.rules import DeclaredRule, Key, Rule, Settings
from ...module_utils._model.shapes import HostKind, PathKind
from ...module_utils._planning.export_order import in_export_order


def in_declared_order(dialect: Dialect, rules: list[DeclaredRule], declared: Iterable[Key]) -> list[DeclaredRule]:
    """Order rules as the existing file does. No service reports the order of overlapping rules."""
    by_key = {rule.key: rule for rule in rules}
    known = {key: by_key[key] for key in declared if key in by_key}
    if not known or len(known) == len(rules):
        return list((known or by_key).values())
    ordered, _notes = in_export_order(dialect, [Rule(key, rule.settings, {}) for key, rule in (known | by_key).items()])
    return [by_key[rule.key] for rule in ordered]


def with_domains(dialect: Dialect, rules: Iterable[DeclaredRule], bodies: Mapping[Key, Settings]) -> list[Settings]:
    """Build the rules' entries. A rule joins an equal one further up, unless it would pass one that competes."""
    entries: list[tuple[list[str], Settings]] = []
    latest_equal: dict[str, int] = {}
    # Among the entries that win by their order: the last on each domain, and the last that may match any host.
    last_on: dict[str, int] = {}
    last_on_any = 0
    for rule in rules:
        domain, url = rule.key
        body = ({"url": url} if url else {}) | bodies[rule.key]
        host, path = dialect.shape(Rule(rule.key, rule.settings, {}))
        path_competes = path.kind is PathKind.REGEX or not dialect.ranks_paths
        host_competes = host.kind is HostKind.REGEX if dialect.ranks_paths else host.kind is not HostKind.EXACT
        earliest = max(last_on.get(domain, 0), last_on_any) if path_competes else 0
        signature = json.dumps(body, sort_keys=True)
        index = latest_equal.get(signature, -1)
        if index < earliest or host_competes:
            index = len(entries)
            entries.append(([], body))
        if domain:
            entries[index][0].append(domain)
            latest_equal[signature] = index
        if path_competes:
            last_on[domain] = index
        if host_competes and not dialect.ranks_paths:
            last_on_any = index
    return [_naming(domains) | body for domains, body in entries]


def _naming(domains: list[str]) -> Settings:
    if len(domains) > 1:
        return {"domains": domains}
    return {"domain": domains[0]} if domains else {}
