# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The same rules as a short file."""

from __future__ import annotations

import json
import os
from collections import Counter
from typing import Any

from ...module_utils._input.declaration import Declaration, declare_files
from ...module_utils._input.files.document import read_document
from ...module_utils._input.site import Site
from ...module_utils._input.validator import Validator
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import TASK, Findings, Place
from ...module_utils._model.rules import DeclaredRule, Key, Settings
from .registry import DIALECTS, dialect_named


def tidy(rules: Any, provider: str | None = None) -> dict[str, Any]:
    dialects = list(DIALECTS.values()) if provider is None else [dialect_named(provider)]
    content, place = read_document(os.path.expanduser(rules)) if isinstance(rules, str) else (rules, TASK)
    declaration = _declare(dialects, content, place)
    written = content["rules"] if isinstance(content, dict) else content
    entries = [_entry(rule, written[rule.place.path[-1]]) for rule in declaration.rules]
    present = [entry for entry in entries if "state" not in entry]
    defaults = _shared(present)
    short = [{name: value for name, value in entry.items() if defaults.get(name) != value} for entry in entries]
    expect = [{"request": one.url} | {k: v for k, v in one.key.view().items() if v} for one in declaration.expectations]
    return {"defaults": defaults, "rules": short} | ({"expect": expect} if expect else {})


def _declare(dialects: list[Dialect], content: Any, place: Place) -> Declaration:
    """Read the rules in the dialect that finds the least fault with them."""
    readings = []
    for dialect in dialects:
        findings = Findings(strict=False)
        site = Site([(content, place)], findings)
        declaration = declare_files(Validator(dialect, findings, site.pools), site.files, {})
        if not (findings.errors or findings.warnings):
            return declaration
        readings.append((findings, declaration))
    findings, declaration = min(readings, key=lambda reading: (len(reading[0].errors), len(reading[0].warnings)))
    findings.raise_errors()
    return declaration


def _entry(rule: DeclaredRule, written: Settings) -> Settings:
    # Domain and url stay as they were typed, since each provider normalises them in its own way.
    entry = {name: written[name] for name in Key._fields if written.get(name) is not None}
    if not rule.present:
        return entry | {"state": "absent"}
    if rule.backends is None:
        return entry | rule.settings
    backends = [{a.option: a.host, "port": a.port, **options} for a, options in rule.backends.items()]
    return entry | rule.settings | {"backends": backends}


def _shared(entries: list[Settings]) -> Settings:
    """The values that most rules have. A setting that any rule leaves as it is cannot become a default."""
    defaults = {}
    for name in entries[0] if entries else ():
        if name not in Key._fields and all(name in entry for entry in entries):
            [(text, count)] = Counter(json.dumps(entry[name]) for entry in entries).most_common(1)
            if count > max(1, len(entries) / 2):
                defaults[name] = json.loads(text)
    return defaults
