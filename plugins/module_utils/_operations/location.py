# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Changes and renames paths that exist."""

from __future__ import annotations

from collections.abc import Sequence

from .._input.declaration import Declaration
from .._input.expectations import read_expectations
from .._input.locations import SELECTORS, Locations
from .._input.validator import Validator
from .._input.values import Entry, ListOf
from .._model.listeners import Listener
from .._model.problems import TASK, Findings
from .._model.rules import DeclaredRule, Settings
from .._model.settings import Setting
from .operation import Result
from .rules import RulesOperation


class LocationOperation(RulesOperation):
    """The job of bmlb_forward_location. Its rules depend on the live ones, since a path may be named by its id."""

    _locations: Locations

    def settings(self) -> Sequence[Setting]:
        return (*SELECTORS, Setting("locations", ListOf(Entry())), *self._rule_settings())

    def _run(self, where: Settings, check_mode: bool) -> Result:
        policy = self.read_policy()
        validator = Validator(self.dialect, self.findings)
        self._locations = Locations(validator, self.params)
        expectations = read_expectations(validator, self.params.get("expect"), TASK.at("expect"))
        return self._apply(where, policy, Declaration([], expectations, self._locations.single), check_mode)

    def _rules_for(self, declaration: Declaration, listener: Listener, findings: Findings) -> list[DeclaredRule]:
        return self._locations.resolve(listener, findings)
