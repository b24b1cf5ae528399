# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The three ways to declare rules (one, a list, a file), and the layout of a rules file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .._model.problems import TASK, Findings, Place, refusal, shown
from .._model.rules import DeclaredRule, Key, Settings
from .._model.settings import Setting
from .expectations import Expectation, read_expectations
from .files.document import read_document
from .policy import Policy
from .validator import Validator
from .values import Anything, Integer, Record

FORMAT_VERSION = 1

_FILE = Record(*(Setting(name, Anything()) for name in ("rules", "defaults", "expect", "version", "origin")))


@dataclass
class Declaration:
    """The rules that a task or a file declares, and where it expects requests to go."""

    rules: list[DeclaredRule]
    expectations: list[Expectation] = field(default_factory=list)
    # Whether it came in the one-rule form.
    single: bool = False


def declare_task(validator: Validator, options: Settings) -> Declaration:
    """'options' are the task's, as they were typed: under their aliases, and with their nulls."""
    given = [name for name in (*Key._fields, "rules", "src") if options.get(name) is not None]
    # Where nothing has a value, a null domain or url still shows which form was meant.
    single = any(name in Key._fields for name in given or options)
    if single + ("rules" in given) + ("src" in given) != 1:
        found = f" It has {' and '.join(given)}." if given else ""
        raise refusal("", f"give exactly one of: domain and url, rules, or src.{found}")
    if single:
        entry = {name: value for name, value in options.items() if validator.rule_record.knows(name)}
        declaration = Declaration(validator.declare([(entry, TASK)], {}), single=True)
    else:
        shared = {name: value for name, value in options.items() if validator.defaults_record.knows(name)}
        defaults = validator.fields(validator.defaults_record, shared, TASK)
        if "src" in given:
            declaration = declare_content(validator, *read_document(options["src"]), defaults)
        else:
            declaration = Declaration(validator.rules(options["rules"], TASK.at("rules"), defaults))
    declaration.expectations += read_expectations(validator, options.get("expect"), TASK.at("expect"))
    return declaration


def declare_content(validator: Validator, content: Any, place: Place, defaults: Settings) -> Declaration:
    """'content' is a list of rules, or a mapping with 'rules'."""
    findings = validator.findings
    if isinstance(content, list):
        return Declaration(validator.rules(content, place if place.file else place.at("rules"), defaults))
    if not isinstance(content, dict):
        found = "is empty" if content is None else f"holds {shown(content)}"
        findings.error(place, (), f"{found}. It must be a list of rules, or a mapping with 'rules'.")
        return Declaration([])
    _check_version(content.get("version"), place, findings)
    # Keys that start with 'x-' are the user's own, as a home for anchors.
    sections = validator.fields(_FILE, {k: v for k, v in content.items() if not str(k).startswith("x-")}, place)
    own = validator.fields(validator.defaults_record, sections.get("defaults", {}), place.at("defaults"))
    entries = sections.get("rules", [])
    if "rules" not in content or not isinstance(entries, list):
        findings.error(place, "rules", "must be there, and be a list in which each rule starts with '-'.")
        entries = []
    rules = validator.rules(entries, place.at("rules"), validator.dialect.with_defaults(own, defaults))
    return Declaration(rules, read_expectations(validator, sections.get("expect"), place.at("expect")))


def _check_version(version: Any, place: Place, findings: Findings) -> None:
    if version is not None and not Integer((1, FORMAT_VERSION)).accepts(version):
        message = f"is {shown(version)}, but this release reads format {FORMAT_VERSION}. Upgrade the collection."
        findings.error(place, "version", message)
        findings.raise_errors()


def check_purge_input(rules: list[DeclaredRule], single: bool, policy: Policy, findings: Findings) -> None:
    """Refuse a purge that has no list of rules to keep."""
    if policy.purge and (single or not (findings.errors or any(rule.present for rule in rules))):
        need = "needs rules or src with at least one present rule, since it deletes all that they do not declare."
        findings.error(TASK, "purge", f"{need} To delete single rules, declare them with state: absent.")
