# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The files of a run: which they are, where each belongs, and the pools that they share."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._model.listeners import Balancer, ListenerRef
from .._model.problems import TASK, Findings, Place, Problem, RefusalError, listing, refusal, shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Setting
from .documents import EXTENSIONS, UNDO_FORMAT, read_document
from .environments import FOLDER, Environment, read_environment, without_anchors
from .pools import PoolSource, read_pools, same_content
from .rules import PORT
from .values import Anything, Choice, Integer, Record, Text

FORMAT_VERSION = 2

# A file's content, and the place from which messages about it start.
Document = tuple[Any, Place]


class _NameOrMapping(Text):
    """A listener's id, port or name; or the mapping that declares it, which only a provider can read."""

    def parse(self, value: Any) -> Any:
        if isinstance(value, dict) and not PORT.accepts(value.get("port")):
            raise BadValueError(
                faults=[(("port",), "is required, as a whole number (1-65535): a listener is known by it.")]
            )
        return value if isinstance(value, dict) else super().parse(value)


_SELECTOR = (
    Setting("provider", Text(str.lower)),
    Setting("load_balancer", Text()),
    Setting("listener", _NameOrMapping()),
    Setting("region", Text(str.lower)),
)
_SECTIONS = ("rules", "defaults", "expect", "pools", "owns", "ignore", "version", "origin", "$schema")
FILE_RECORD = Record(*(Setting(name, Anything()) for name in _SECTIONS), *_SELECTOR, Setting("store", Choice("origin")))

# Hidden files, and what the playbooks and editors leave beside rules files.
_NOT_RULES = re.compile(r"^\.|\.(backup|undo|schema|plan)(\.[0-9]+)?\.json$", re.IGNORECASE)


class ListenerSelector(NamedTuple):
    """Where a file belongs. An empty part is left to the task."""

    provider: str = ""
    load_balancer: str = ""
    listener: str = ""
    # Empty for the connection's.
    region: str = ""

    def __str__(self) -> str:
        return ", ".join(f"{name} {shown(part)}" for name, part in self.stated().items())

    def stated(self) -> dict[str, str]:
        """Return the parts that are not empty, by name."""
        return {name: part for name, part in self._asdict().items() if part}

    def filled(self, other: ListenerSelector) -> ListenerSelector:
        return ListenerSelector(*(own or theirs for own, theirs in zip(self, other, strict=True)))

    def fits(self, other: ListenerSelector) -> bool:
        """Whether no part is written otherwise. Only the service knows if an id and a name mean the same."""
        return self.filled(other) == other.filled(self)


@dataclass(frozen=True)
class RulesFile:
    """One file, with its sections as they were written."""

    place: Place
    selector: ListenerSelector
    sections: Settings
    # Where its list of rules is.
    rules_place: Place

    @property
    def has_rules(self) -> bool:
        return "rules" in self.sections

    @property
    def listener(self) -> Settings | None:
        """The mapping that declares its listener, if it has one."""
        listener = self.sections.get("listener")
        return listener if isinstance(listener, dict) else None

    @property
    def declares(self) -> bool:
        """Otherwise it only shares pools or 'ignore' with other files."""
        return self.has_rules or self.listener is not None

    @property
    def deletes_listener(self) -> bool:
        return self.listener is not None and str(self.listener.get("state")).strip().lower() == "absent"

    def describe(self, name: str) -> str:
        return self.place.describe((name,))

    def declared_ref(self, balancer: Balancer) -> ListenerRef:
        """Describe the listener that it declares. The protocol is empty if the mapping does not say, or deletes it."""
        given = self.listener or {}
        implied = "https" if given.get("certificates") else ""
        protocol = "" if self.deletes_listener else str(given.get("protocol") or implied).strip().lower()
        return ListenerRef(balancer, "", str(given.get("name") or ""), int(self.selector.listener), protocol)


class Site:
    """Rules files that are read together. It knows no provider, so a site can span several."""

    def __init__(
        self, documents: Iterable[Document], findings: Findings, environment: Environment | None = None
    ) -> None:
        self.environment = environment or Environment()
        self.files = [
            file for content, place in self._filled(documents) if (file := _rules_file(content, place, findings))
        ]
        self._check_regions(findings)
        self._call_listeners_by_port()
        self.pools: dict[str, PoolSource] = {}
        for file in self.files:
            for name, pool in read_pools(file.sections.get("pools"), file.place.at("pools"), findings).items():
                first = self.pools.setdefault(name, pool)
                if first is not pool and not same_content(first.entries, pool.entries):
                    message = f"differs from the pool of that name in {first.place.describe()}. Define it once, or rename one."
                    findings.error(pool.place, (), message)
        self.pools |= self.environment.pools

    def _filled(self, documents: Iterable[Document]) -> list[Document]:
        """Put in the variables' values. A file that lacks one is not judged further, since all else would seem wrong."""
        filled: list[Document] = []
        problems: list[Problem] = []
        for content, place in documents:
            try:
                filled.append((content if _is_stored(content) else self.environment.fill(content, place), place))
            except RefusalError as refused:
                problems += refused.problems
        if problems:
            raise RefusalError(*problems)
        return filled

    def _check_regions(self, findings: Findings) -> None:
        """Refuse a file that could mean either another file's balancer, or its namesake in the connection's region."""
        declaring = [file for file in self.files if file.declares]
        stating = {file.selector._replace(listener=""): file for file in declaring if file.selector.region}
        for file in (file for file in declaring if not file.selector.region):
            if other := next(filter(file.selector.fits, stating), None):
                message = f"is not stated, but {stating[other].describe('region')} states one for this balancer."
                findings.error(file.place, "region", f"{message} State it here too.")

    def _call_listeners_by_port(self) -> None:
        """Where a file declares a listener's name, it takes no service to tell which port that name means."""
        ports = {
            file.selector._replace(listener=str(file.listener.get("name"))): file.selector
            for file in self.files
            if file.listener
        }
        self.files = [
            file if file.listener else replace(file, selector=ports.get(file.selector, file.selector))
            for file in self.files
        ]

    @classmethod
    def read(cls, src: Any, findings: Findings, env: Any = None, variables: Any = None) -> Site:
        """Read the files of src, as they are in one environment and with these variables."""
        documents = read_documents(src, findings)
        return cls(documents, findings, environment_for(src, documents, env, variables))


def environment_for(src: Any, documents: list[Document], env: Any, variables: Any) -> Environment:
    """Read the environment of src. A backup holds what was live, and needs none."""
    if all(_is_stored(content) for content, _place in documents):
        return Environment()
    return read_environment(paths_of(src), env, variables)


def _is_stored(content: Any) -> bool:
    """Whether a run wrote this file."""
    return isinstance(content, dict) and ("origin" in content or str(content.get("format")).startswith("l7lb.cloud"))


def paths_of(src: str | list[str]) -> list[str]:
    return [os.path.expanduser(os.path.expandvars(path)) for path in (src if isinstance(src, list) else [src])]


def read_documents(src: Any, findings: Findings) -> list[Document]:
    """'src' is a file, a folder, or a list of either."""
    paths = src if isinstance(src, list) else [src]
    unusable = [path for path in paths if not isinstance(path, str) or not path.strip()]
    if unusable or not paths:
        found = "is empty" if src in ("", []) else f"holds {shown(unusable[0])}"
        raise refusal("src", f"{found}. Give a rules file, a folder of them, or a list of either.")
    documents: dict[str, Document] = {}
    problems: list[Problem] = []
    for path in paths_of(paths):
        in_folder = os.path.isdir(path)
        names = rules_files_in(path, findings) if in_folder else [path]
        for name in names:
            try:
                content, place = read_document(name)
            except RefusalError as refused:
                problems += refused.problems
                continue
            if not in_folder or not is_a_record(content, place, findings):
                documents.setdefault(os.path.realpath(name), (content, place))
    if problems:
        # Without a file's pools and rules, the others would seem wrong too.
        raise RefusalError(*findings.errors, *problems)
    if not documents:
        raise refusal("src", f"{listing(paths, 3)} has no rules file. Their names end in {listing(EXTENSIONS)}.")
    return list(documents.values())


def readable_content(src: list[str]) -> list[Any]:
    """Return what can be read of some files and folders. A job that only takes a hint from them must not fail on one."""
    contents = []
    for path in src:
        with suppress(RefusalError):
            for name in rules_files_in(path, Findings()) if os.path.isdir(path) else [path]:
                with suppress(RefusalError):
                    contents.append(read_document(name)[0])
    return contents


def says_origin(contents: Iterable[Any]) -> bool:
    """Return whether any of these files has 'store: origin'."""
    return any(isinstance(one, dict) and str(one.get("store")).strip().lower() == "origin" for one in contents)


def is_named_like_rules(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS) and not _NOT_RULES.search(name)


def rules_files_in(folder: str, findings: Findings) -> list[str]:
    try:
        paths = [os.path.join(folder, name) for name in sorted(os.listdir(folder)) if not _NOT_RULES.search(name)]
    except OSError as error:
        raise refusal("src", f"{folder} cannot be read: {error.strerror}. Give another path.") from None
    for inner in filter(os.path.isdir, paths):
        with suppress(OSError):
            if os.path.basename(inner).lower() != FOLDER and any(map(is_named_like_rules, os.listdir(inner))):
                findings.warn(
                    TASK, "src", f"the folder {inner} is not read. If it has rules files, list it in src too."
                )
    return [path for path in paths if path.lower().endswith(EXTENSIONS) and not os.path.isdir(path)]


def is_a_record(content: Any, place: Place, findings: Findings) -> bool:
    """Whether a file in a folder is one that a run has stored there."""
    if not isinstance(content, dict):
        return False
    if "origin" in content:
        message = f"{place.file} is not read, since its 'origin' marks it as a backup. To use it, remove that key."
        findings.warn(TASK, "src", message)
    return _is_stored(content)


def _rules_file(content: Any, place: Place, findings: Findings) -> RulesFile | None:
    if isinstance(content, list):
        return RulesFile(place, ListenerSelector(), {"rules": content}, place if place.file else place.at("rules"))
    if not isinstance(content, dict):
        found = "is empty" if content is None else f"holds {shown(content)}"
        findings.error(place, (), f"{found}. It must be a list of rules, or a mapping with 'rules'.")
        return None
    if content.get("format") == UNDO_FORMAT:
        findings.error(place, (), "is an undo file. Give it to the rollback playbook, as forward_rules_undo.")
        return None
    _check_version(content.get("version"), place, findings)
    sections, faults = FILE_RECORD.read(without_anchors(content))
    for inner, message in faults:
        findings.error(place, inner, message)
    for name in (*ListenerSelector._fields, "owns"):
        if name in content and content[name] is None:
            findings.error(place, name, "is empty. Give a value, or leave it out.")
    has_other_use = isinstance(content.get("listener"), dict) or "pools" in sections or "ignore" in sections
    needs_rules = not has_other_use or any(name in content for name in ("rules", "defaults", "owns"))
    if needs_rules and ("rules" not in content or not isinstance(sections.setdefault("rules", []), list)):
        findings.error(place, "rules", "must be there, and be a list in which each rule starts with '-'.")
        sections["rules"] = []
    provider, balancer, listener, region = (sections.get(name, "") for name in ListenerSelector._fields)
    selector = ListenerSelector(
        provider, balancer, str(PORT.parse(listener["port"])) if isinstance(listener, dict) else listener, region
    )
    return RulesFile(place, selector, sections, place.at("rules"))


def _check_version(version: Any, place: Place, findings: Findings) -> None:
    if version is not None and not Integer((1, FORMAT_VERSION)).accepts(version):
        message = f"is {shown(version)}, but this release reads formats up to {FORMAT_VERSION}. Upgrade the collection."
        findings.error(place, "version", message)
        findings.raise_errors()
