# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the options that say how far a task may go."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from .._config.scope import Scope
from .._config.values import Amount, Boolean, Choice, Integer, Text
from .._model.rules import Key
from .._model.settings import Setting

_MANY = 1_000_000_000

POLICY_SETTINGS = (
    Setting("purge", Boolean()),
    Setting("purge_scope", Choice("domains", "listener")),
    Setting("max_purge", Amount()),
    Setting("min_healthy", Amount()),
    Setting("min_serving", Integer((0, _MANY))),
    Setting("keep_weights", Boolean()),
    Setting("expect_plan", Text(str.strip, verbatim=True)),
    Setting("batch_size", Integer((1, _MANY))),
    Setting("strict", Boolean()),
    Setting("wait_healthy", Boolean()),
)


@dataclass(frozen=True)
class Policy:
    """The options that say what a job may do, as opposed to what it declares."""

    purge: bool = False
    purge_scope: str = "domains"
    max_purge: int | str = 10
    min_healthy: int | str | None = None
    min_serving: int = 1
    keep_weights: bool = False
    expect_plan: str | None = None
    batch_size: int = 50
    strict: bool = True
    wait_healthy: bool = False
    scope: Scope = field(default_factory=Scope)
    # The rules that must stay for now, though the job deletes them.
    spared: frozenset[Key] = frozenset()

    def purges(self, key: Key, declared_domains: Collection[str]) -> bool:
        return self.purge and self.scope.reaches(key, self.purge_scope, declared_domains)


def policy_settings(*names: str) -> list[Setting]:
    """Return the policy's options of these names."""
    return [setting for setting in POLICY_SETTINGS if setting.name in names]
