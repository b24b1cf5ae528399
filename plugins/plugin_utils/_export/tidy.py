# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the tidy filter, which writes the same rules as a short file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

from ...module_utils._config.pools import PoolSource, read_pools
from ...module_utils._config.rules import Validator
from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._config.values import Boolean
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import TASK, Findings, Problem, RefusalError
from ...module_utils._model.rules import DeclaredRule, Key, Settings
from ...module_utils._plan.declaration import Declaration, declare_files
from ...module_utils._plan.export import as_closed
from .._registry import DIALECTS
from .._review.rules import dialect_of, load_site, one_group, selector_of
from .file_content import (
    backend_entries,
    defaults_and_rules,
    in_file_order,
    lift_pools,
    pool_option,
    pools_named,
    with_numbers,
    written_entry,
)

_TLS_OPTIONS = ("certificates", "purge_certificates", "client_ca")


def tidy(
    rules: Any,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    env: Any = None,
    variables: Any = None,
) -> dict[str, Any]:
    """Return one listener's rules as a file's content, with what they repeat lifted into defaults and pools."""
    findings = Findings(strict=False)
    site = load_site(rules, None, findings, TASK, env, variables)
    every_pool = site.pools | read_pools(pools, TASK.at("pools"), findings)
    selector, files = one_group(site, selector_of(provider, load_balancer, listener), findings)
    findings.raise_errors()
    dialects = [dialect_of(selector, files)] if selector.provider else list(DIALECTS.values())
    declaration = _declare(dialects, list(map(_without_certificates, files)), every_pool)

    by_path = {file.place.file: file for file in files}
    # The rules of an entry with 'domains' have one place.
    entries = [_entry(by_path[place.file], next(same)) for place, same in groupby(declaration.rules, lambda r: r.place)]
    # Of a site's pools: those that the rules use, and those that their own files define.
    used = {name for entry in entries for name in pools_named(entry)}
    own_paths = {file.place.file for file in files if file.has_rules}
    kept = {name: pool.entries for name, pool in site.pools.items() if name in used or pool.place.file in own_paths}
    sections = {
        **_header(files),
        **_listener(files, declaration),
        "owns": _owns(declaration),
        "ignore": [area.entry() for area in declaration.scope.ignored.all],
        "pools": with_numbers(kept) | lift_pools(entries, every_pool),
        "expect": [one.entry() for one in declaration.expectations],
    }
    return in_file_order({name: value for name, value in sections.items() if value} | defaults_and_rules(entries))


def _declare(dialects: list[Dialect], files: list[RulesFile], pools: Mapping[str, PoolSource]) -> Declaration:
    """Read the rules in the dialect that finds the least fault with them."""
    readings = []
    for dialect in dialects:
        findings = Findings(strict=False)
        declaration = declare_files(Validator(dialect, findings, pools), files, {})
        if not (findings.errors or findings.warnings):
            return declaration
        readings.append((findings, declaration))
    findings, declaration = min(readings, key=lambda reading: (len(reading[0].errors), len(reading[0].warnings)))
    findings.raise_errors()
    return declaration


def _entry(file: RulesFile, rule: DeclaredRule) -> Settings:
    written = written_entry(file, rule)
    # Domains and url stay as they were typed, since each provider normalises them in its own way.
    entry = {name: written[name] for name in ("domain", "domains", "url") if written.get(name) is not None}
    if not rule.present:
        return entry | {"state": "absent"}
    if rule.closed:
        return entry | as_closed(rule.stated)
    if rule.backends is None:
        return entry | rule.stated
    named = pool_option(file, written) if rule.backends else {}
    return entry | rule.stated | (named or {"backends": backend_entries(rule.backends)})


def _header(files: list[RulesFile]) -> Settings:
    """Return what the files themselves say of where they belong, without what the filter's options add."""
    selector = ListenerSelector()
    for file in files:
        selector = selector.filled(file.selector)
    header: Settings = with_numbers(selector.stated())
    return header


def _without_certificates(file: RulesFile) -> RulesFile:
    """Take a file's certificates out. They are kept as they are written, so their files need not be at hand."""
    if file.listener is None:
        return file
    rest = {name: value for name, value in file.listener.items() if name not in _TLS_OPTIONS}
    return replace(file, sections=file.sections | {"listener": rest})


def _listener(files: list[RulesFile], declaration: Declaration) -> Settings:
    """Return the section that declares the listener, if a file has it."""
    declared = declaration.listener
    if declared is None:
        return {}
    written = next(file.listener for file in files if file.listener)
    tls = {name: written[name] for name in _TLS_OPTIONS if written.get(name) is not None}
    if re.search(r"PRIVATE KEY|'key':", repr(tls)):
        message = "holds a private key, which no result may. Save it in a file, and name that as key_file."
        raise RefusalError(Problem(declared.place.describe(("certificates",)), "certificates", message))
    if Boolean().accepts(tls.get("client_ca", {})):
        tls["client_ca"] = Boolean().parse(tls["client_ca"])
    stated = {"protocol": declared.protocol, "state": None if declared.present else "absent", "force": declared.force}
    own = {name: value for name, value in stated.items() if value}
    return {"listener": {"port": declared.port, **own, **declared.settings, **tls}}


def _owns(declaration: Declaration) -> list[str | Settings]:
    """Return the 'owns' entries. Rules of files without any are owned one by one, so a purge reaches no further."""
    owned = declaration.scope.owned
    outside = [_key_entry(rule.key) for rule in declaration.rules if owned and not owned.covering(rule.key)]
    return [*(area.entry() for area in owned.all), *outside]


def _key_entry(key: Key) -> Settings:
    return {name: part for name, part in key.view().items() if part}
