# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads an undo file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._config.rules import KEY_SETTINGS, PORT, Validator, backends_setting
from .._config.values import Anything, Boolean, ListOf, Record, Text, UnreadMapping
from .._model.problems import Findings, Place, Problem, RefusalError, refusal, shown
from .._model.rules import Address, Key, Redirect, RuleRef, Settings
from .._model.settings import Setting
from .files.document import UNDO_FORMAT
from .redirects import redirect_settings

FORMAT_VERSION = 1

_REQUIRED_TEXTS = ("format", "time", "provider", "load_balancer")
_TEXTS = ("load_balancer_name", "listener_id", "listener_name", "plan_id", "summary")
_FILE = Record(
    *(Setting(name, Text(), required=True) for name in _REQUIRED_TEXTS),
    *(Setting(name, Text()) for name in _TEXTS),
    *(Setting(name, ListOf(Text(verbatim=True))) for name in ("src", "files", "not_covered")),
    Setting("version", Anything()),
    Setting("listener", PORT, required=True),
    Setting("rules", ListOf(UnreadMapping()), required=True),
)
_RULE = Record(
    *KEY_SETTINGS, Setting("before", UnreadMapping()), Setting("after", UnreadMapping()), Setting("done", Boolean())
)


@dataclass(frozen=True)
class RuleState:
    """A rule before or after a run. Of a rule that was updated, only what differs from the other side."""

    key: Key
    settings: Settings = field(default_factory=dict)
    # Each with its weight, and what else it takes to bind it.
    backends: dict[Address, Settings] = field(default_factory=dict)
    redirect: Redirect | None = None


class RecordedChange(NamedTuple):
    """What a run did to one rule, or set out to do. A side is None where the rule does not exist."""

    place: Place
    key: Key
    before: RuleState | None
    after: RuleState | None
    # Whether the run saw it through.
    done: bool


def is_undo(content: Any) -> bool:
    """Return whether a file's content is that of an undo file."""
    return isinstance(content, dict) and content.get("format") == UNDO_FORMAT


class Undo:
    """One undo file. Its header needs no provider to be read."""

    def __init__(self, content: Settings, place: Place) -> None:
        if str(content.get("version")) != str(FORMAT_VERSION):
            found = shown(content.get("version"))
            message = (
                f"is {found}, but this release reads undo files of format {FORMAT_VERSION}. Upgrade the collection."
            )
            raise RefusalError(Problem(place.describe(("version",)), "version", message))
        header, faults = _FILE.read(content)
        findings = Findings()
        for inner, message in faults:
            findings.error(place, inner, f"{message} The undo file is damaged; go back with a backup.")
        findings.raise_errors()
        self.place = place
        self.time: str = header["time"]
        self.summary: str = header.get("summary", "")
        self.not_covered: list[str] = header.get("not_covered", [])
        self.provider: str = header["provider"]
        self.balancer_id: str = header["load_balancer"]
        self.port: int = header["listener"]
        self.balancer_names = {self.balancer_id, header.get("load_balancer_name")}
        self.listener_names = {str(self.port), header.get("listener_id"), header.get("listener_name")}
        # The run's src, and those of its files that declared something for this listener.
        self.src, self.files = (self._paths(header.get(name, ())) for name in ("src", "files"))
        self._rules: list[Settings] = header["rules"]

    def _paths(self, relative: Iterable[str]) -> set[str]:
        folder = os.path.dirname(os.path.realpath(self.place.file))
        return {os.path.normpath(os.path.join(folder, path)) for path in relative}

    def edits(self, validator: Validator) -> list[RecordedChange]:
        dialect, findings = validator.dialect, validator.findings
        parts = (Setting("url", Text()), Setting("settings", UnreadMapping()), backends_setting(dialect))
        record = Record(*parts, *redirect_settings(dialect))
        edits: dict[Key, RecordedChange] = {}
        for index, entry in enumerate(self._rules):
            place = self.place.at("rules", index)
            fields = validator.fields(_RULE, entry, place)
            key = validator.key(fields, entry, place)
            if key is None:
                continue
            before, after = (
                _side(validator, record, key, fields[name], place.at(name)) if name in fields else None
                for name in ("before", "after")
            )
            if key in edits or not (before or after):
                findings.error(place, (), f"must name {key} once, with 'before' or 'after'. The undo file is damaged.")
            edits[key] = RecordedChange(place, key, before, after, fields.get("done", False))
        findings.raise_errors()
        return list(edits.values())


def undos_among(documents: list[tuple[Any, Place]]) -> list[Undo]:
    """Pick the undo files among a task's src, which must then hold nothing else."""
    undos = [Undo(content, place) for content, place in documents if is_undo(content)]
    if undos and len(undos) < len(documents):
        raise refusal("src", f"has the undo file {undos[0].place.file} among rules files. Give it by itself.")
    return undos


def _side(validator: Validator, record: Record, key: Key, given: Settings, place: Place) -> RuleState:
    fields = validator.fields(record, given, place)
    # They are as the service reported them, which is not always what it takes.
    settings = fields.get("settings", {})
    for name in settings.keys() - validator.dialect.setting.keys():
        validator.findings.error(place, ("settings", name), "is no setting that this release knows.")
    backends = fields.get("backends", {})
    if any("weight" not in options for options in backends.values()):
        validator.findings.error(place, "backends", "must each have a weight. The undo file is damaged.")
    redirect = None
    if link := fields.get("redirect"):
        target = RuleRef(link["listener"], Key(link.get("domain", key.domain), link.get("url", key.url)))
        redirect = Redirect(target, link.get("code"), link.get("keep_path"))
    return RuleState(validator.dialect.key(key.domain, fields.get("url", key.url)), settings, backends, redirect)
