# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns live rules into the files that a person would have written. It reads existing files, and writes none."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

from ...module_utils._config.documents import read_document
from ...module_utils._config.pools import PoolSource, read_pools
from ...module_utils._config.rules import Validator
from ...module_utils._config.scope import Areas
from ...module_utils._config.site import ListenerSelector, RulesFile, Site, rules_files_in
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.listeners import ListenerRef
from ...module_utils._model.problems import TASK, Findings, Place, Problem, RefusalError, refusal, shown
from ...module_utils._model.rules import DeclaredRule, Settings
from ...module_utils._plan.export import ListenerExport, as_closed
from ...module_utils._site.resolve import group_files, listeners_named
from .._registry import dialect_named
from .drafts import FileDraft, KnownPools, in_declared_order, listener_mapping, revised_listener, with_domains
from .file_content import lift_pools, pool_option, pools_named, pools_used, with_numbers
from .revision import CannotReviseError, Revision
from .variables import Variables


class Earlier(NamedTuple):
    """What is at the path of an export already."""

    site: Site
    variables: Variables
    # Whether all that the rules have is stated, as for a listener that is yet to get them.
    is_replaced: bool = False

    def is_environment(self, place: Place) -> bool:
        """Tell whether something stands in an environment's file, which an export does not edit."""
        return all(file.place.file != place.file for file in self.site.files)


def has_files(path: str) -> bool:
    """Tell whether there is anything to read at the path of an export."""
    if os.path.isdir(path):
        return bool(rules_files_in(path, Findings()))
    return os.path.exists(path) and read_document(path)[0] is not None


class LiveBalancer(NamedTuple):
    """The balancer that is exported, to tell which headers mean it."""

    selector: ListenerSelector
    refs: list[ListenerRef]

    def is_meant(self, selector: ListenerSelector) -> bool:
        names = {name for ref in self.refs for name in (ref.balancer.id, ref.balancer.name)}
        by_name = selector.load_balancer in {"", self.selector.load_balancer, *names}
        by_listener = any(selector.listener == ref.id for ref in self.refs)
        is_there = selector.provider in ("", self.selector.provider) and selector.region in ("", self.selector.region)
        return is_there and (by_name or by_listener)

    def meant_by(self, selector: ListenerSelector) -> list[ListenerRef]:
        if not self.is_meant(selector):
            return []
        return listeners_named(self.refs, selector.listener) if selector.listener else self.refs

    def shares(self, file: RulesFile) -> bool:
        """Tell whether a file holds only pools or 'ignore', and for this balancer too."""
        return not file.declares and self.is_meant(file.selector)

    def selector_of(self, ref: ListenerRef) -> ListenerSelector:
        port = str(ref.port)
        return self.selector._replace(listener=port if len(listeners_named(self.refs, port)) == 1 else ref.id)


def sort_files(site: Site, balancer: LiveBalancer) -> tuple[dict[str, list[RulesFile]], list[RulesFile]]:
    """Return the declaring files by the id of their listener, and the files that the export must leave as they are."""
    by_listener: dict[str, list[RulesFile]] = {}
    others = [file for file in site.files if not file.declares and not balancer.shares(file)]
    selector_by_path = {
        file.place.file: selector for selector, files in group_files(site, ListenerSelector()).items() for file in files
    }
    for file in (file for file in site.files if file.declares):
        selector = selector_by_path[file.place.file]
        meant = balancer.meant_by(selector)
        if len(meant) > 1:
            raise header_fault(
                file, "listener", "must say which of the balancer's listeners the file is for. Give its id."
            )
        if meant:
            by_listener.setdefault(meant[0].id, []).append(file)
            continue
        for name, own, borrowed in zip(ListenerSelector._fields, file.selector, selector, strict=True):
            if own != borrowed:
                message = (
                    f"is {shown(borrowed)} only while no file in the folder says otherwise. Write it in this file."
                )
                raise header_fault(file, name, message)
        others.append(file)
    return by_listener, others


def header_fault(file: RulesFile, name: str, message: str) -> RefusalError:
    return RefusalError(Problem(file.describe(name), name, message))


_OTHER_FILE = "which is being exported. Export to another file."


def export_file(
    config: list[Settings], provider: str, path: str, earlier: Earlier, live: ListenerExport | None = None
) -> str:
    """Return the text for 'path', from one listener's 'config'. If the file has 'owns', only what it owns.

    If the file declares its listener, that is refreshed from 'live'.
    """
    dialect, path, site = dialect_named(provider), _expanded(path), earlier.site
    draft = FileDraft(dialect, earlier.variables, path, site.files[0] if site.files else None)
    draft.has_rules |= draft.is_new
    if draft.file.selector.provider not in ("", provider):
        raise header_fault(draft.file, "provider", f"is not {provider}, {_OTHER_FILE}")
    rules = _live_rules(dialect, config)
    if live and live.mapping and draft.file.listener:
        if draft.file.selector.listener != str(live.ref.port):
            raise header_fault(draft.file, "listener", f"is not on port {live.ref.port}, {_OTHER_FILE}")
        rules = _declare(dialect, draft, live, rules, [draft], earlier)
    _assign_to_files(rules, [draft], Areas(draft.ignored))

    # The file may be part of a site, and share pools with the files beside it.
    pools, fixed = dict(site.pools), set()
    for other in _files_beside(path) if draft.pools or draft.used_before else ():
        own = read_pools(other.sections.get("pools"), other.place.at("pools"), Findings())
        pools = own | pools
        fixed |= (pools_used(other) - own.keys()) | (own.keys() - site.pools.keys())
    draft.pools |= _write_entries(dialect, [draft], pools, fixed, earlier)
    return draft.text()


def export_folder(
    provider: str, load_balancer: str, listeners: list[ListenerExport], folder: str, earlier: Earlier, region: str = ""
) -> dict[str, str]:
    """Return the text of each of a balancer's files in 'folder', by path."""
    dialect = dialect_named(provider)
    target = _Folder(dialect, _expanded(folder), earlier)
    balancer = LiveBalancer(
        ListenerSelector(provider, str(load_balancer), region=region), [listener.ref for listener in listeners]
    )
    files_by_listener, others = sort_files(earlier.site, balancer)
    shared = [target.draft_of(file) for file in earlier.site.files if balancer.shares(file)]
    drafts: list[FileDraft] = []
    for listener in listeners:
        files = files_by_listener.get(listener.ref.id, [])
        drafts += _listener_drafts(dialect, balancer, listener, files, shared, target)

    _place_new_files(drafts)

    fixed = {name for file in others for name in pools_used(file) | set(file.sections.get("pools", ()))}
    lifted = _write_entries(dialect, drafts + shared, earlier.site.pools, fixed, earlier)
    used = {draft: _pools_of(draft) for draft in drafts}
    for name, backends in lifted.items():
        users = [draft for draft in drafts if name in used[draft]]
        holder = users[0] if len(users) == 1 else _pools_file(shared, target)
        holder.pools[name] = backends
    all_used = set().union(*used.values())
    return {draft.path: draft.text() for draft in drafts + [one for one in shared if all_used & one.pools.keys()]}


def _pools_of(draft: FileDraft) -> set[str]:
    options = (pool_option(draft.file, entry) for entry in draft.entries if entry)
    return {name for option in options for name in pools_named(option)}


def _place_new_files(drafts: list[FileDraft]) -> None:
    """Let new files name the balancer as the others do, and keep those from borrowing a new file's listener."""
    new, old = [one for one in drafts if one.is_new], [one for one in drafts if not one.is_new]
    names = ("provider", "region", "load_balancer")
    for draft in new:
        draft.header = {name: one.written[name] for one in old for name in names if one.written.get(name)}
    for draft in old if new else ():
        draft.sections = {"listener": draft.listener} | draft.sections


class _Folder:
    """The folder of an export, which need not exist yet."""

    def __init__(self, dialect: Dialect, path: str, earlier: Earlier) -> None:
        self._dialect, self._path, self.earlier = dialect, path, earlier
        if os.path.exists(path) and not os.path.isdir(path):
            raise refusal("src", f"{path} is a file. Name a listener to export to it, or give a folder.")
        self._taken = {name.lower() for name in os.listdir(path)} if os.path.isdir(path) else set()

    def draft_of(self, file: RulesFile) -> FileDraft:
        return FileDraft(self._dialect, self.earlier.variables, file.place.file, file)

    def new_draft(self, title: str) -> FileDraft:
        stem = re.sub(r"[^\w-]+", "-", title.lower()).strip("-")
        names = (f"{stem}-{number}.yml" if number > 1 else f"{stem}.yml" for number in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return FileDraft(self._dialect, self.earlier.variables, os.path.join(self._path, name))


def _listener_drafts(
    dialect: Dialect,
    balancer: LiveBalancer,
    listener: ListenerExport,
    files: list[RulesFile],
    shared: list[FileDraft],
    folder: _Folder,
) -> list[FileDraft]:
    """Return one listener's files with their rules, and a new file for what none of them can take."""
    drafts = list(map(folder.draft_of, files))
    ignoring = drafts + [draft for draft in shared if listener.ref in balancer.meant_by(draft.file.selector)]
    ignored = Areas(area for draft in ignoring for area in draft.ignored)
    selector = balancer.selector_of(listener.ref)

    def new_draft() -> FileDraft:
        drafts.append(folder.new_draft(f"{selector.load_balancer}-{listener.ref.port}"))
        return drafts[-1]

    rules = _live_rules(dialect, listener.rules)
    if listener.mapping is not None and selector.listener == str(listener.ref.port):
        # A file that has its rules, or owns a part of the listener, does not come to declare all of it.
        blank = [one for one in drafts if not one.owned and (folder.earlier.is_replaced or not one.stated)]
        able = [draft for draft in drafts if draft.file.listener] or blank
        declaring = able[0] if able else new_draft()
        _name_by_port(drafts, listener.ref)
        if listener.is_converted:
            declaring.sections["listener"] = listener.mapping
        else:
            rules = _declare(dialect, declaring, listener, rules, drafts, folder.earlier)
    if rest := _assign_to_files(rules, [draft for draft in drafts if draft.has_rules], ignored):
        taker = next((draft for draft in drafts if not draft.has_rules), None) or new_draft()
        taker.rules, taker.has_rules = rest, True
    # The files of one listener name it in the same words, so that they are checked together offline.
    header = selector
    for file in reversed(files):
        header = file.selector.filled(header)
    for draft in drafts:
        draft.listener = with_numbers(header.listener)
        if not (draft.stated or draft.file.listener):
            draft.sections = with_numbers(header.stated()) | draft.sections
    return drafts


def _declare(
    dialect: Dialect,
    draft: FileDraft,
    live: ListenerExport,
    rules: list[DeclaredRule],
    drafts: list[FileDraft],
    earlier: Earlier,
) -> list[DeclaredRule]:
    """Give a draft its listener. Returns the rules without the ids of certificates that it names by their files."""
    mapping, in_files = listener_mapping(live, draft.file)
    written = None if earlier.is_replaced else draft.file.listener
    draft.sections["listener"] = revised_listener(dialect, written, mapping) if written else mapping
    by_id = {key for one in drafts for key, rule in one.stated.items() if "certificate_id" in rule.settings}
    for rule in rules:
        if rule.settings.get("certificate_id") in in_files and rule.key not in by_id:
            del rule.settings["certificate_id"]
        # An omitted redirect is left alone, so drift would not see one that is added later.
        if dialect.rules_redirect and rule.redirect is None:
            rule.redirect = False
    return rules


def _name_by_port(drafts: list[FileDraft], ref: ListenerRef) -> None:
    """Name the listener by its port in each draft. A name that only the old mapping gave it would mean nothing."""
    for draft in drafts:
        if not draft.file.listener and str(draft.sections.get("listener", ref.id)) not in (ref.id, ref.name):
            draft.sections["listener"] = ref.port


def _assign_to_files(rules: list[DeclaredRule], drafts: list[FileDraft], ignored: Areas) -> list[DeclaredRule]:
    """Give each of a listener's rules to its file, and return those that none can take."""
    declaring = {key: draft for draft in drafts if not draft.owned for key in draft.declared}
    declared = {key for draft in drafts for key in draft.declared}
    by_domain = {key.domain: draft for key, draft in declaring.items()}
    without_owns = next((draft for draft in drafts if not draft.owned), None)
    rest: list[DeclaredRule] = []
    for rule in rules:
        if rule.key in declared or not ignored.covering(rule.key):
            owner = next((draft for draft in drafts if draft.owned.covering(rule.key)), None)
            taker = owner or declaring.get(rule.key) or by_domain.get(rule.key.domain) or without_owns
            (taker.rules if taker else rest).append(rule)
    live = {rule.key for rule in rules}
    for draft in drafts:
        draft.rules += [DeclaredRule(TASK, key, {}, present=False) for key in draft.absent if key not in live]
    return rest


def _write_entries(
    dialect: Dialect, drafts: list[FileDraft], pools: Mapping[str, PoolSource], fixed: Collection[str], earlier: Earlier
) -> dict[str, list[Settings]]:
    """Give the drafts their entries, and return the pools that are new. The 'fixed' ones cannot change."""
    uses = [(draft.declared.get(rule.key, {}), rule.backends) for draft in drafts for rule in draft.rules]
    contents = KnownPools(dialect, pools).new_contents((written, bound) for written, bound in uses if bound)
    # Of the files beside a single one, the pools are as they are typed.
    in_environment = {name for name, pool in earlier.site.pools.items() if earlier.is_environment(pool.place)}
    typed = [(name, pool.entries) for name, pool in pools.items()]
    typed += [
        (name, one.written["pools"][name]) for one in drafts for name in one.pools if name in one.written["pools"]
    ]
    varying = in_environment | {name for name, entries in typed if earlier.variables.are_in(entries)}
    contents = {name: backends for name, backends in contents.items() if name not in {*fixed, *in_environment}}
    known = KnownPools(dialect, {**pools, **{name: PoolSource(backends, TASK) for name, backends in contents.items()}})
    common = {name for draft in drafts if not draft.has_rules for name in draft.pools}
    anew = []
    for draft in drafts:
        draft.pools |= {name: contents[name] for name in draft.pools if name in contents}
        # A file does not come to depend on another team's file.
        usable = common | draft.used_before | draft.pools.keys()
        if not draft.has_rules:
            continue
        if (draft.stated or "defaults" in draft.sections) and not earlier.is_replaced:
            try:
                draft.entries = draft.sections["rules"] = Revision(dialect, draft, known, usable, varying).entries()
                continue
            except CannotReviseError:
                if earlier.variables.are_in(draft.written) or draft.used_before & varying:
                    message = (
                        "do not fit every live rule. Move them into the rules that they are for, and export again."
                    )
                    raise header_fault(draft.file, "defaults", message) from None
        anew.append(draft)
        bodies = {}
        for rule in draft.rules:
            bodies[rule.key] = rule.stated if rule.present else {"state": "absent"}
            if draft.is_closed(rule):
                bodies[rule.key] = as_closed(rule.stated)
            elif rule.backends is not None:
                bodies[rule.key] |= known.option_for(rule.backends, draft.declared.get(rule.key, {}), usable)
        draft.entries = with_domains(dialect, in_declared_order(dialect, draft.rules, draft.declared), bodies)
    # A pool that no file defines came from the task. It is written down under its name, and the task's will still win.
    named = {name for draft in drafts for name in _pools_of(draft)}
    undefined = {name: backends for name, backends in contents.items() if name not in pools and name in named}
    taken = {*known.sources, *fixed, *(name for draft in drafts for name in draft.used_before)}
    lifted = lift_pools([entry for draft in anew for entry in draft.entries], taken)
    for draft in anew:
        draft.start_anew()
    return undefined | lifted


def _pools_file(shared: list[FileDraft], folder: _Folder) -> FileDraft:
    """Return the file for pools that several files use. It is added to 'shared' if there is none."""
    if not any(draft.pools for draft in shared):
        shared.append(folder.new_draft("pools"))
    return next((draft for draft in shared if draft.pools), shared[-1])


def _live_rules(dialect: Dialect, config: Any) -> list[DeclaredRule]:
    if not isinstance(config, list):
        raise refusal("config", f"must be the list that an info module returns for one listener, not {shown(config)}.")
    findings = Findings(strict=False)
    rules = Validator(dialect, findings).rules(config, TASK.at("config"), {})
    findings.raise_errors()
    return rules


def _files_beside(path: str) -> list[RulesFile]:
    """Read the other rules files in the folder. It may hold anything, so what cannot be read is passed over."""
    files = []
    with suppress(RefusalError):
        for other in rules_files_in(os.path.dirname(path) or ".", Findings()):
            with suppress(RefusalError):
                if os.path.realpath(other) != os.path.realpath(path):
                    files += Site([read_document(other)], Findings()).files
    return files


def _expanded(path: Any) -> str:
    if not isinstance(path, str) or not path.strip():
        raise refusal("src", f"must be the path to export to, not {shown(path)}.")
    return os.path.expanduser(os.path.expandvars(path))
