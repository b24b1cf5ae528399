# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gathers what a task declares for one listener, from one rule, a list of rules, or files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from .._config.listeners import read_listener
from .._config.pools import PoolSource, read_pools
from .._config.rules import Expectation, Validator, read_expectations
from .._config.scope import Area, Areas, Policy, Scope, check_inside, check_owners, read_areas, read_owns
from .._config.site import ListenerSelector, RulesFile
from .._model.certificates import Tls
from .._model.dialect import Dialect
from .._model.listeners import DeclaredListener
from .._model.problems import TASK, Findings, refusal
from .._model.rules import DeclaredRule, Key, Settings
from .._shift.weights import ShiftedBackends, read_shift, shift_rules, uses_pool


@dataclass
class Declaration:
    """What a task or its files declare for one listener."""

    rules: list[DeclaredRule]
    expectations: list[Expectation] = field(default_factory=list)
    # Whether it came in the one-rule form.
    single: bool = False
    scope: Scope = field(default_factory=Scope)
    listener: DeclaredListener | None = None
    # The listeners that the run's files declare on this balancer: the protocol on each port.
    site_listeners: Mapping[int, str] = field(default_factory=dict)
    # Where rules can redirect: what the run's files declare for the balancer's other listeners, by port.
    neighbours: Mapping[int, Declaration] = field(default_factory=dict)
    shift: ShiftedBackends | None = None
    # For each rule of the shift: which of its two pools the files name.
    shifted: Mapping[Key, str] = field(default_factory=dict)
    # Whether its files are a backup, which has all that there was.
    is_backup: bool = False
    # Whether earlier certificates are meant to come back, as in a rollback. Otherwise a renewal stays.
    may_go_back: bool = False
    # By domain, or '' for the listener: exactly what is to be bound, whatever else is declared.
    exact_tls: Mapping[str, Tls] = field(default_factory=dict)

    @property
    def bounds_a_purge(self) -> bool:
        """Whether it has a rule for a purge to keep, or 'owns' says exactly how far one goes."""
        return self.is_backup or self.scope.is_all_owned or any(rule.present for rule in self.rules)


def form_of(options: Settings) -> str:
    """Return the task's form: 'rule', 'rules' or 'src'.

    'options' are as they were typed: under their aliases, and with their nulls.
    """
    of_one_rule = (*Key._fields, "domains")
    given = [name for name in (*of_one_rule, "rules", "src") if options.get(name) is not None]
    # Where nothing has a value, a null domain or url still shows which form was meant.
    forms = {"rule" if name in of_one_rule else name for name in given or options.keys() & of_one_rule}
    if len(forms) != 1:
        found = f" It has {' and '.join(given)}." if given else ""
        raise refusal("", f"give exactly one of: domain and url, rules, or src.{found}")
    return forms.pop()


def declare_task(
    dialect: Dialect, options: Settings, files: Sequence[RulesFile], pools: Mapping[str, PoolSource], findings: Findings
) -> Declaration:
    """Read and check all that a task declares for one listener.

    'files' and 'pools' are those of src, if the task has it.
    """
    validator = Validator(dialect, findings, {**pools, **read_pools(options.get("pools"), TASK.at("pools"), findings)})
    form = form_of(options)
    if form == "rule":
        entry = {name: value for name, value in options.items() if validator.rule_record.knows(name)}
        declaration = Declaration(
            validator.together(validator.rule(entry, TASK, {})), single=options.get("domains") is None
        )
    else:
        shared = {name: value for name, value in options.items() if validator.defaults_record.knows(name)}
        if form == "rules":
            files = [RulesFile(TASK, ListenerSelector(), {"rules": options["rules"]}, TASK.at("rules"))]
        declaration = declare_files(validator, files, validator.fields(validator.defaults_record, shared, TASK))
    declaration.expectations += read_expectations(validator, options.get("expect"), TASK.at("expect"))

    ignored = Areas([*declaration.scope.ignored.all, *read_areas(validator, options.get("ignore"), TASK.at("ignore"))])
    declaration.scope = replace(declaration.scope, ignored=ignored)
    if owned := read_owns(validator, options.get("owns"), TASK.at("owns")):
        check_inside(owned, declaration.rules, findings)
        declaration.scope = Scope(owned, ignored)
    if options.get("shift") is not None and (shift := read_shift(options["shift"], validator.pools, findings)):
        rules = shift_rules(declaration.rules, shift, findings)
        sparing = {rule.key for rule in declaration.rules if not rule.purge_backends}
        rules = [replace(rule, purge_backends=False) if rule.key in sparing else rule for rule in rules]
        own = (rule for rule in declaration.rules if uses_pool(rule, shift.source.label, shift.target.label))
        shifted = {rule.key: getattr(rule.backends, "label", "") for rule in own}
        if shift.nothing_else:
            declaration = Declaration(rules, single=declaration.single, scope=declaration.scope)
        declaration = replace(declaration, rules=rules, shift=shift, shifted=shifted)
    validator.leave_to_plan()
    return declaration


def declare_files(validator: Validator, files: Sequence[RulesFile], defaults: Settings) -> Declaration:
    """Read the files of one listener, and check them one by one and against each other."""
    findings = validator.findings
    owners: list[tuple[Areas, list[DeclaredRule]]] = []
    expectations: list[Expectation] = []
    ignored: list[Area] = []
    for file in files:
        place, sections = file.place, file.sections
        expectations += read_expectations(validator, sections.get("expect"), place.at("expect"))
        ignored += read_areas(validator, sections.get("ignore"), place.at("ignore"))
        if file.has_rules:
            own = validator.fields(validator.defaults_record, sections.get("defaults", {}), place.at("defaults"))
            rules = validator.rules(sections["rules"], file.rules_place, validator.dialect.with_defaults(own, defaults))
            if "origin" in sections:
                rules = [replace(rule, restores=rule.backends is not None) for rule in rules]
            owners.append((read_owns(validator, sections.get("owns"), place.at("owns")), rules))
            check_inside(*owners[-1], findings)
    check_owners(owners, findings)

    owned = Areas(area for areas, _rules in owners for area in areas.all)
    without_owns = [rules for areas, rules in owners if not areas]
    unowned = frozenset(rule.key.domain for rules in without_owns for rule in rules if rule.present)
    scope = Scope(owned, Areas(ignored), unowned if owned and without_owns else None)
    every_rule = validator.together([rule for _areas, rules in owners for rule in rules])
    listener = _declared_listener(validator, files)
    if listener and not listener.present and (staying := [rule for rule in every_rule if rule.present]):
        message = f"is absent, yet {staying[0].place.describe()} declares a rule on it. Remove one of them."
        findings.error(listener.place, "state", message)
    is_backup = bool(files) and all("origin" in file.sections for file in files)
    return Declaration(every_rule, expectations, scope=scope, listener=listener, is_backup=is_backup)


def _declared_listener(validator: Validator, files: Sequence[RulesFile]) -> DeclaredListener | None:
    declaring = [file for file in files if file.listener is not None]
    for file in declaring[1:]:
        message = (
            f"is declared in {declaring[0].describe('listener')} too. Declare it once, and give its port elsewhere."
        )
        validator.findings.error(file.place, "listener", message)
    if not declaring:
        return None
    first = declaring[0]
    return read_listener(validator.dialect, first.listener or {}, first.place.at("listener"), validator.findings)


def check_purge_input(declaration: Declaration, single: bool, policy: Policy, findings: Findings) -> None:
    """Refuse a purge that has no list of rules to keep, unless 'owns' says exactly how far it goes."""
    if policy.purge and declaration.shift and declaration.shift.nothing_else:
        findings.error(TASK, "purge", "cannot go with shift.nothing_else. Leave one of them out.")
    if policy.purge and (single or not (findings.errors or declaration.bounds_a_purge)):
        need = "needs rules or src with at least one present rule, since it deletes all that they do not declare."
        findings.error(TASK, "purge", f"{need} To delete single rules, declare them with state: absent.")
