# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Holds a rule while it is converted, with its verdict and the reasons for that."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...module_utils._model.dialect import Dialect
from ...module_utils._model.rules import DeclaredRule, Key, Rule, Settings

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
