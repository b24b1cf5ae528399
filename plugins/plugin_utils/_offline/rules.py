# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Rules with no listener behind them: what they would make of an empty one."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...module_utils._input.declaration import declare_content
from ...module_utils._input.files.document import read_document
from ...module_utils._input.policy import Policy
from ...module_utils._input.validator import Validator
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.listeners import Balancer, Listener, ListenerRef
from ...module_utils._model.problems import TASK, Findings, Place
from ...module_utils._model.rules import Address, Backend, Rule
from ...module_utils._planning.planner import plan_rules
from ...module_utils._routing.router import Router
from ...module_utils._routing.routers import router_for

_NOWHERE = ListenerRef(Balancer("", ""), "", "", 0, "")
_SOME_BACKEND = {Address("", 0, "ip"): Backend(1)}


def load(rules: Any) -> tuple[Any, Place]:
    """A filter's input: the path of a rules file, or what such a file holds."""
    return read_document(os.path.expanduser(rules)) if isinstance(rules, str) else (rules, TASK)


class OfflineRules:
    """A filter's rules: declared, planned onto an empty listener, and ready to route."""

    def __init__(self, dialect: Dialect, content: Any, place: Place, findings: Findings) -> None:
        self.dialect = dialect
        self.declaration = declare_content(Validator(dialect, findings), content, place, {})
        self.present = [rule for rule in self.declaration.rules if rule.present]
        self.plan = plan_rules(dialect, dialect.new_listener(Listener(_NOWHERE)), self.present, Policy(), findings)

    @cached_property
    def rules(self) -> list[Rule]:
        """The present rules in declared order, each with the settings that it would be created with."""
        return [self.plan.outcome[rule.key] for rule in self.present]

    @cached_property
    def router(self) -> Router:
        # A rule that does not state its backends may well have some.
        pairs = zip(self.present, self.rules, strict=True)
        rules = [replace(rule, backends=_SOME_BACKEND) if given.backends is None else rule for given, rule in pairs]
        return router_for(self.dialect, rules)
