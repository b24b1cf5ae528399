# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps a purge from deleting the rules of files in subfolders of src, which a run does not read."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._config.documents import MAX_BYTES, read_document
from .._config.site import ListenerSelector, RulesFile, Site, is_a_record, is_named_like_rules, paths_of
from .._model.dialect import Dialect
from .._model.files import read_text
from .._model.listeners import ListenerRef
from .._model.problems import TASK, Findings, RefusalError, listing
from .._model.rules import Key, Settings
from .._plan.declaration import declare_task
from .._plan.plan import ListenerPlan

# Beyond these, it is not known what the folders hold.
_MAX_ENTRIES = 50_000
_MAX_FILES = 2_000
_KEY_NAMES = ("domain", "domains", "url")
_KEY_IN_TEXT = re.compile(r"""\b(?:domains?|url)["']?\s*:""")


class _Skipped(NamedTuple):
    """A file or folder below src that holds rules, or may."""

    path: str
    # Its content, if that could be read.
    file: RulesFile | None = None


class Subfolders:
    """What lies below the folders of src, at any depth, and is not part of the site."""

    def __init__(self, dialect: Dialect, params: Settings, site: Site) -> None:
        self._dialect = dialect
        self._params = {name: value for name, value in params.items() if name not in ("shift", "owns", "expect")}
        self._pools, self._environment = dict(site.pools), site.environment
        self._unread: list[_Skipped] = []
        read = {os.path.realpath(file.place.file) for file in site.files}
        for path, is_file in _below([path for path in paths_of(params["src"]) if os.path.isdir(path)]):
            if not is_file:
                self._unread.append(_Skipped(path))
            elif os.path.realpath(path) not in read:
                self._read(path)

    def _read(self, path: str) -> None:
        try:
            content, place = read_document(path)
            if is_a_record(content, place, Findings()):
                return
            site = Site([(content, place)], Findings(), self._environment)
        except RefusalError:
            if _may_hold_rules(path):
                self._unread.append(_Skipped(path))
            return
        self._pools = site.pools | self._pools
        self._unread += [_Skipped(path, file) for file in site.files if _has_rules(file.sections.get("rules"))]

    def claims_on(self, ref: ListenerRef) -> dict[str, set[Key] | None]:
        """Return the rules that each unread file declares for a listener, or None where it could be any."""
        claims: dict[str, set[Key] | None] = {}
        for path, file in self._unread:
            if file is None:
                claims[path] = None
            elif self._is_for(file.selector, ref):
                claims[path] = self._keys_in(file)
        return claims

    def _is_for(self, selector: ListenerSelector, ref: ListenerRef) -> bool:
        return (
            selector.provider in ("", self._dialect.name)
            and selector.load_balancer in ("", ref.balancer.id, ref.balancer.name)
            and selector.listener in ("", ref.id, ref.name, str(ref.port))
        )

    def _keys_in(self, file: RulesFile) -> set[Key] | None:
        findings = Findings(strict=False)
        only_rules = {name: part for name, part in file.sections.items() if name in ("rules", "defaults")}
        files = [replace(file, sections=only_rules)]
        try:
            rules = declare_task(self._dialect, self._params, files, self._pools, findings).rules
        except RefusalError:
            return None
        if findings.errors:
            return None
        return {key for rule in rules if rule.present for key in (rule.key, rule.renamed_from) if key}


def check_purge(plan: ListenerPlan, claims: dict[str, set[Key] | None], findings: Findings) -> None:
    """Refuse a purge of rules that an unread file declares, or could."""
    for path, keys in claims.items():
        if lost := [key for key in plan.purged if keys is None or key in keys]:
            claim = "may declare (it cannot be read in full)" if keys is None else "declares"
            message = (
                f"would delete {listing(lost, 5)}, which {path} {claim}. Subfolders are not read. "
                "List its folder in src too, or move it out of src."
            )
            findings.error(TASK, "purge", message)


def _below(tops: list[str]) -> Iterator[tuple[str, bool]]:
    """Yield each file below these folders that is named like a rules file, with True.

    A folder that cannot be searched to its end comes with False.
    """
    waiting, seen = deque(tops), set(map(os.path.realpath, tops))
    entries = files = 0
    while waiting:
        folder = waiting.popleft()
        try:
            names = sorted(os.listdir(folder))
        except OSError:
            yield folder, False
            continue
        for name in names:
            entries += 1
            if entries > _MAX_ENTRIES or files > _MAX_FILES:
                yield folder, False
                return
            path = os.path.join(folder, name)
            if os.path.isdir(path):
                if not name.startswith(".") and os.path.realpath(path) not in seen:
                    seen.add(os.path.realpath(path))
                    waiting.append(path)
            elif folder not in tops and is_named_like_rules(name) and os.path.isfile(path):
                files += 1
                yield path, True


def _has_rules(entries: Any) -> bool:
    """Tell a list of rules from a list of something else, such as tasks."""
    return isinstance(entries, list) and any(isinstance(one, dict) and one.keys() & _KEY_NAMES for one in entries)


def _may_hold_rules(path: str) -> bool:
    """Tell whether a file that cannot be parsed looks like a rules file."""
    try:
        return bool(_KEY_IN_TEXT.search(read_text(path, MAX_BYTES, errors="replace")))
    except OSError:
        return True
