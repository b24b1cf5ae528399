# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Holds a rule and its verdict while it is converted, and checks it with the target's own validator."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...module_utils._config.site import Site
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import TASK, Findings, Problem
from ...module_utils._model.rules import DeclaredRule, Key, Rule, Settings
from .._review.rules import OfflineRules

SAME, CHANGED, IMPOSSIBLE = VERDICTS = ("same", "changed", "impossible")


@dataclass(eq=False, kw_only=True)
class Assessment:
    """A verdict that can only get worse, with its reasons."""

    verdict: str = SAME
    reasons: list[str] = field(default_factory=list)

    def note(self, verdict: str, reason: str) -> None:
        self.verdict = max(self.verdict, verdict, key=VERDICTS.index)
        if reason not in self.reasons:
            self.reasons.append(reason)

    def copy_notes(self, other: Assessment) -> None:
        for reason in other.reasons:
            self.note(other.verdict, reason)

    def verdict_view(self) -> Settings:
        """Return the verdict and its reasons as a finding has them."""
        return {"verdict": self.verdict, "reason": " ".join(self.reasons) or "It carries over as it is."}


@dataclass(eq=False)
class RuleDraft(Assessment):
    """A source rule, what it becomes on the target, and the verdict so far."""

    declared: DeclaredRule
    # With the settings that the source would create it with.
    rule: Rule
    # The rules that stand for it on the target: one, or two where its domain is also the default.
    entries: list[Settings] = field(default_factory=list)
    is_closed: bool = False

    def note(self, verdict: str, reason: str) -> None:
        """Add a reason, and drop the rule's entries once it is impossible."""
        super().note(verdict, reason)
        if self.verdict == IMPOSSIBLE:
            self.entries = []

    def finding(self) -> Settings:
        becomes = [key_of(entry).view() for entry in self.entries]
        return {**self.declared.key.view(), **self.verdict_view(), "becomes": becomes}


def has_listener_setting(dialect: Dialect, name: str) -> bool:
    return any(setting.name == name for setting in dialect.listener_settings)


def key_of(entry: Settings) -> Key:
    return Key(entry.get("domain", ""), entry.get("url", ""))


# The start of the advice to set 'allow', an option that no conversion takes.
_ADVICE = " (If the service"


def offline_rules(target: Dialect, entries: list[Settings], pools: Settings, findings: Findings) -> OfflineRules:
    site = Site([({"pools": pools, "rules": entries}, TASK)], findings)
    return OfflineRules(target, site.files, site.pools, findings)


def validate(target: Dialect, entry: Settings, pools: Settings) -> tuple[Rule | None, list[Problem]]:
    """Return the rule that an entry would create, or else the errors in it."""
    findings = Findings()
    offline = offline_rules(target, [entry], pools, findings)
    if not findings.errors:
        [rule] = offline.rules
        target.check_grammar(None, rule, TASK, findings)
        target.check_written(None, rule, TASK, findings)
        if not findings.errors:
            return rule, []
    return None, list(map(without_advice, findings.errors))


def without_advice(error: Problem) -> Problem:
    return error._replace(message=error.message.partition(_ADVICE)[0])
