# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the files in a site's environments/, and puts variables' values into its rules files."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from .._model.problems import Findings, Path, Place, RefusalError, listing, nearest, refusal, shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Setting
from .documents import EXTENSIONS, MAX_BYTES, read_document
from .pools import PoolSource, read_pools
from .values import Anything, Record

FOLDER = "environments"
VARIABLE_NAME = "[A-Za-z_][A-Za-z0-9_]*"
# An escape, a variable, or a '${' that starts none.
_REFERENCE = re.compile(rf"\$\$\{{|\$\{{(?:({VARIABLE_NAME})\}})?")
_FILE = Record(Setting("variables", Anything()), Setting("pools", Anything()))


@dataclass
class Environment:
    """What a run puts into its files. Without variables, not even an empty mapping, '${' is plain text."""

    name: str = ""
    variables: Settings | None = None
    pools: dict[str, PoolSource] = field(default_factory=dict)

    def fill(self, content: Any, place: Place) -> Any:
        """Return a file's content with the variables' values. Each part stays at its path, and so keeps its line."""
        if self.variables is None:
            return content
        if isinstance(content, dict):
            content = without_anchors(content)
        substitution = _Substitution(self.name, self.variables, place)
        filled = substitution.fill(content, ())
        substitution.findings.raise_errors()
        return filled


class _Substitution:
    """One pass over one file. What a variable brings in is never searched again."""

    def __init__(self, env: str, variables: Settings, place: Place) -> None:
        self._env, self._variables, self._place = env, variables, place
        self._room = MAX_BYTES
        self.findings = Findings()

    def fill(self, value: Any, path: Path) -> Any:
        """Return a copy, since an alias may share the value with another place."""
        if isinstance(value, str):
            try:
                return self._text(value)
            except BadValueError as bad:
                self.findings.error(self._place.at(*path[:-1]), path[-1:], str(bad))
                if self._room < 0:
                    self.findings.raise_errors()
        if not isinstance(value, (dict, list)):
            return value
        filled = value.copy()
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if item.__class__ is not str or "${" in item:
                filled[key] = self.fill(item, (*path, key))
        return filled

    def _text(self, text: str) -> Any:
        alone = _REFERENCE.fullmatch(text)
        return self._value(alone[1]) if alone and alone[1] else _REFERENCE.sub(self._part, text)

    def _part(self, reference: re.Match[str]) -> str:
        if reference[0] == "$${":
            return "${"
        if not reference[1]:
            raise BadValueError("has a '${' that starts no variable. Write ${name}, or $${ for the text itself.")
        value = self._value(reference[1])
        if isinstance(value, (dict, list)):
            raise BadValueError(f"the variable {reference[1]} is a list or a mapping, so it must be the whole value.")
        return str(value).lower() if isinstance(value, bool) else str(value)

    def _value(self, name: str) -> Any:
        where = f" for the environment {self._env}" if self._env else ""
        if name not in self._variables:
            hint = nearest(name, map(str, self._variables)) or " Define it under variables, or write $${ for the text."
            raise BadValueError(f"there is no variable {shown(name)}{where}.{hint}")
        value = self._variables[name]
        text = str(value)
        if value in (None, [], {}) or not text.strip():
            raise BadValueError(f"the variable {name} is empty{where}. Give it a value.")
        self._room -= len(text)
        if self._room < 0:
            raise BadValueError(f"variables add more than {MAX_BYTES >> 20} MiB to the file. Use a pool, or split it.")
        return value


def env_name(env: Any) -> str:
    """Return the option 'env' in its one spelling, which is empty if it names none."""
    name = "" if env is None else str(env).strip().lower()
    if name and not re.fullmatch(r"\w[\w.-]*", name):
        raise refusal("env", f"must be a name, such as staging for {FOLDER}/staging.yml, not {shown(env)}.")
    return name


def environment_files(paths: Sequence[str]) -> dict[str, str]:
    """Find each environment's file, by name: in the folders of src, and beside its files."""
    listed, found = set(map(os.path.realpath, paths)), dict[str, str]()
    for top in dict.fromkeys(path if os.path.isdir(path) else os.path.dirname(path) for path in paths):
        folders = [os.path.join(top, name) for name in _names_in(top or ".") if name.lower() == FOLDER]
        files = [
            os.path.join(folder, name)
            for folder in folders
            if os.path.realpath(folder) not in listed
            for name in _names_in(folder)
            if name.lower().endswith(EXTENSIONS) and not name.startswith(".")
        ]
        # A lone rules file may lie beside a playbook, whose environments/ holds inventories.
        if os.path.realpath(top) in listed or any(map(_may_be_an_environment, files)):
            for path in files:
                first = found.setdefault(os.path.splitext(os.path.basename(path))[0].lower(), path)
                if os.path.realpath(first) != os.path.realpath(path):
                    raise refusal("src", f"{first} and {path} are for the same environment. Keep one.")
    return dict(sorted(found.items()))


def _names_in(folder: str) -> list[str]:
    with suppress(OSError, ValueError):
        return sorted(os.listdir(folder))
    return []


def _may_be_an_environment(path: str) -> bool:
    try:
        content = read_document(path)[0]
    except RefusalError as refused:
        return "Ansible Vault" not in str(refused) and "has the tag" not in str(refused)
    return isinstance(content, dict) and any(map(_FILE.knows, content))


def require_env(name: str, files: dict[str, str]) -> None:
    """Refuse a run that names none of its site's environments. A default would one day be production."""
    if files and not name:
        message = f"is required, since the site has {FOLDER}/. Give one of {listing(files)}"
        raise refusal("env", f"{message} (to a playbook, as forward_rules_env).")


def read_environment(paths: Sequence[str], env: Any, variables: Any) -> Environment:
    """Read the environment that a run names. 'variables' beat its own."""
    if variables is not None and not isinstance(variables, dict):
        raise refusal("variables", "must be a mapping of names to values. With -e, give it as JSON.")
    name, files = env_name(env), environment_files(paths)
    require_env(name, files)
    if not name:
        return Environment(variables=variables or None)
    if name not in files:
        way_out = f"Use one of {listing(files)}." if files else f"Add {FOLDER}/{name}.yml to it, or leave env out."
        raise refusal("env", f"the site has no environment {shown(name)}. {way_out}")
    findings = Findings()
    read = {one: _read_file(path, findings) for one, path in files.items()}
    findings.raise_errors()
    pools = {one: read_pools(own.get("pools"), place.at("pools"), findings) for one, (own, place) in read.items()}
    sections, place = read[name]
    for pool, source in {pool: source for own in pools.values() for pool, source in own.items()}.items():
        if pool not in pools[name]:
            message = f"lacks {shown(pool)}, which {source.place.describe()} defines. Define it in every environment."
            findings.error(place, "pools", message)
    findings.raise_errors()
    environment = Environment(name, sections.get("variables", {}) | (variables or {}))
    filled = environment.fill({"pools": sections.get("pools")}, place)
    environment.pools = read_pools(filled["pools"], place.at("pools"), findings)
    return environment


def _read_file(path: str, findings: Findings) -> tuple[Settings, Place]:
    content, place = read_document(path)
    content = {} if content is None else content
    sections = _FILE.read_reporting(without_anchors(content) if isinstance(content, dict) else content, place, findings)
    if not isinstance(sections.get("variables", {}), dict):
        findings.error(place, "variables", "must be a mapping of names to values.")
    return sections, place


def without_anchors(content: Settings) -> Settings:
    """Drop the keys that start with 'x-'. What they hold counts only where an alias repeats it."""
    return {key: value for key, value in content.items() if not str(key).startswith("x-")}
