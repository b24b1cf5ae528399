# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds the text of one exported file, and keeps what it can of the file that is there."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from ...module_utils._config.rules import Validator
from ...module_utils._config.scope import read_areas, read_owns
from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._input.files.document import read_document
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.files import read_text
from ...module_utils._model.problems import Findings, Place
from ...module_utils._model.rules import DeclaredRule, Key, Settings
from .._offline.yaml_text import yaml_text
from .file_content import defaults_and_rules, in_file_order, pool_option, pools_used, with_numbers, written_entry

_WRITTEN_ANEW = ("version", "origin", "defaults", "rules")
_FORMAT_2 = {*ListenerSelector._fields, "pools", "owns", "ignore", "domains", "pool", "split", "redirect"}


class FileDraft:
    """A file that an export is about to write."""

    def __init__(self, dialect: Dialect, path: str, file: RulesFile | None = None, has_rules: bool = True) -> None:
        self.path = path
        self._before: Any = read_document(path)[0] if file else None
        self.file = file or RulesFile(Place(), ListenerSelector(), {"rules": []} if has_rules else {}, Place())
        self.has_rules = self.file.has_rules
        before = self._before if isinstance(self._before, dict) else {}
        self.sections: Settings = {
            name: with_numbers(value)
            for name, value in before.items()
            if name not in _WRITTEN_ANEW and value is not None
        }
        self.pools: Settings = {str(name).strip(): pool for name, pool in self.sections.pop("pools", {}).items()}
        self.used_before = pools_used(self.file)

        findings, place = Findings(strict=False), self.file.place
        validator = Validator(dialect, findings)
        self.owned = read_owns(validator, before.get("owns"), place.at("owns"))
        self.ignored = read_areas(validator, before.get("ignore"), place.at("ignore"))
        findings.raise_errors()

        # The rules that it declared, each with its pool or split.
        self.declared: dict[Key, Settings] = {}
        self.absent: list[Key] = []
        self._read_rules(dialect)
        # The live rules that it is to declare, and then their entries.
        self.rules: list[DeclaredRule] = []
        self.entries: list[Settings] = []

    def _read_rules(self, dialect: Dialect) -> None:
        """Read which rules the file declares. The live rules replace them, so a fault in one stops nothing."""
        validator, file = Validator(dialect, Findings(strict=False)), self.file

        def only(entry: Any, *names: str) -> Settings:
            return {name: entry[name] for name in names if name in entry} if isinstance(entry, dict) else {}

        defaults = validator.fields(validator.defaults_record, only(file.sections.get("defaults"), "state"), file.place)
        keys = [only(entry, *Key._fields, "domains", "state") for entry in file.sections.get("rules", ())]
        for rule in validator.rules(keys, file.rules_place, defaults):
            self.declared[rule.key] = pool_option(file, written_entry(file, rule))
            if not rule.present:
                self.absent.append(rule.key)

    def text(self) -> str:
        """Return the file's new text, which keeps the old one's opening comments and its line ends."""
        content = self._content()
        old_text = ""
        if self._before is not None:
            with suppress(OSError, UnicodeDecodeError):
                old_text = read_text(self.path)
        # A file that says all this already keeps its comments and its layout.
        if old_text and _meaning(content) == _meaning(self._before):
            return old_text
        line_end = "\r\n" if "\r\n" in old_text else "\n"
        return self._written_anew(content, old_text).replace("\n", line_end)

    def _written_anew(self, content: Settings, old_text: str) -> str:
        if self.path.lower().endswith(".json"):
            return json.dumps(content, indent=2, ensure_ascii=False) + "\n"
        opening = re.split(r"(?m)^(?!#|---|\s*$)", old_text, maxsplit=1)[0]
        comments = "".join(f"{line.rstrip()}\n" for line in opening.splitlines() if line.startswith("#"))
        return yaml_text(content).replace("---\n", f"---\n{comments}", 1)

    def _content(self) -> Settings:
        content = self.sections | ({"pools": self.pools} if self.pools else {})
        if self.has_rules:
            content |= defaults_and_rules(self.entries)
            if not content["defaults"]:
                del content["defaults"]
        uses_format_2 = any(_FORMAT_2 & part.keys() for part in (content, *self.entries))
        return in_file_order(content | {"version": 2 if uses_format_2 else 1})


def _meaning(content: Any) -> Any:
    """Return a file's content as it reads back, where every value is text, and without its version."""
    text = json.dumps(content)
    as_read = json.loads(text, parse_int=str, parse_float=str, object_hook=_with_booleans_as_text)
    return as_read | {"version": None} if isinstance(as_read, dict) else as_read


def _with_booleans_as_text(mapping: Settings) -> Settings:
    return {name: json.dumps(value) if isinstance(value, bool) else value for name, value in mapping.items()}
