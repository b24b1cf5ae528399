# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of a release: plan the shift, move a share, watch the new pool, and return all requests."""

from __future__ import annotations

import os

from ...module_utils._client import clock
from ...module_utils._input.declaration import declare_task
from ...module_utils._input.pools import Percentage
from ...module_utils._input.shares import TOLERANCE
from ...module_utils._input.shift import uses_pool
from ...module_utils._input.site import Home
from ...module_utils._input.values import Amount, Integer, ListOf, Record, Text
from ...module_utils._model.problems import TASK, Findings, RefusalError, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._model.settings import Setting
from ...module_utils._operations.operation import Result
from ...module_utils._planning.health_gate import healthy_needed
from .._offline.registry import dialect_named
from .context import Context, absolute
from .drain import USUAL_WEIGHTS_FILE
from .listeners import Listeners, is_strict, succeeded
from .results import combined, parts_of, refused
from .shift_undo import add_step
from .sync import Sync

_SECONDS_BETWEEN_LOOKS = 5
_VARIABLES = Record(
    Setting("forward_rules_shift_from", Text(), required=True),
    Setting("forward_rules_shift_to", Text(), required=True),
    Setting("forward_rules_shift_steps", ListOf(Percentage()), required=True),
    Setting("forward_rules_shift_pause", Integer((0, 7 * 24 * 3600)), required=True),
    Setting("forward_rules_shift_checks", Text()),
)


class Shift(Sync):
    """Runs the rule modules with 'shift' over the listeners that use either pool."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        variables = _read_variables(context)
        self.source, self.target, self.pause = variables["from"], variables["to"], variables["pause"]
        self.steps = [_number(float(step)) for step in variables["steps"]]
        self.checks = absolute(variables.get("checks", ""))

    def plan_steps(self) -> Result:
        """Try every step, and find those that are left. The task is in check mode."""
        if not self.steps or self.steps != sorted(set(self.steps)) or self.steps[0] == 0:
            message = f"must rise from above 0, as in [5, 25, 50, 100], and is {self.steps}."
            raise refusal("forward_rules_shift_steps", message)
        if self.checks and not os.path.isfile(self.checks):
            raise refusal("forward_rules_shift_checks", f"{shown(self.checks)} is no file. Give a file of tasks.")
        homes = self._homes()
        plans = [succeeded(combined([self._at(home, percent) for home in homes])) for percent in self.steps]
        shifted = [rule for part in parts_of(plans[-1]) for rule in part["shifted"]]
        live_share = min(rule["before"] for rule in shifted)
        steps = _steps_left(self.steps, live_share)
        message = (
            f"{self.target} has {live_share:g}% of {listing(map(Key.of, shifted), 5)}. "
            f"Steps: {', '.join(f'{step:g}%' for step in steps)}."
        )
        undo_files = [self._undo(home, homes)["undo_file"] for home in homes]
        # As plain lists, since ansible-core 2.16 cannot carry a named tuple in a result.
        later = {"steps": steps, "homes": list(map(list, homes)), "checks": self.checks, "shift_undo_files": undo_files}
        return plans[-1] | later | {"msg": message}

    def move(self) -> Result:
        """Give the new pool a step's share, up to the first failure."""
        outcomes, homes = [], self._planned_homes()
        for home in homes:
            outcomes.append(self._at(home, self._percent(), **self._undo(home, homes)))
            if outcomes[-1].get("failed"):
                break
            if step_file := outcomes[-1].get("undo_file"):
                shift_file = self.context.arguments["plan"]["shift_undo_files"][homes.index(home)]
                try:
                    add_step(shift_file, step_file)
                except RefusalError as error:
                    # The step has been taken, and the result must say so.
                    return combined(outcomes) | refused(error) | {"changed": True}
                outcomes[-1]["undo_file"] = shift_file
        return combined(outcomes)

    def watch(self) -> Result:
        """Wait out the pause, and fail as soon as the new pool is not healthy. The task is in check mode."""
        end = clock.now() + self.pause
        while True:
            unchecked = []
            for home in self._planned_homes():
                shifted = succeeded(self._at(home, self._percent()))["shifted"]
                if trouble := [text for rule in shifted if (text := self._trouble(rule, home))]:
                    return {"changed": False, "failed": True, "msg": f"{home}: {listing(trouble, 5)}."}
                unchecked += [Key.of(rule) for rule in shifted if not rule["health_check"]]
            if clock.now() >= end:
                break
            clock.sleep(min(_SECONDS_BETWEEN_LOOKS, max(0, end - clock.now())))
        warning = (
            f"The health check is off on {listing(unchecked, 5)}, so only your own checks judge {self.target} there."
        )
        return {"changed": False, "warnings": [warning] if unchecked else []}

    def go_back(self) -> Result:
        """Return all requests, on every listener that lets it. Always fails, and says where requests go now."""
        homes = self._planned_homes()
        # A dead host in the old pool is no reason to stay on the new one.
        outcomes = [self._at(home, 0, min_healthy=1) for home in homes]
        result = combined(outcomes)
        stopped = f"The shift to {self.target} stopped: {self.context.arguments['cause']}"
        now = f"All requests are back on {self.source}."
        if result.get("failed"):
            now = f"NOT all requests are back on {self.source}:\n{result['msg']}"
        return result | {"failed": True, "returned": not result.get("failed"), "msg": f"{stopped}\n{now}"}

    def _percent(self) -> float:
        return float(self.context.arguments["percent"])

    def _planned_homes(self) -> list[Home]:
        return [Home(*home) for home in self.context.arguments["plan"]["homes"]]

    def _homes(self) -> list[Home]:
        """With none that uses a pool, the first: its module says why."""
        listeners = Listeners(self.context, self.provider, self._options)
        covered, homes = listeners.covered(), []
        for home in covered:
            options = self._options(home.provider)
            given = {name: options.get(name) for name in ("src", "pools")}
            findings = Findings(is_strict(options))
            declared = declare_task(
                dialect_named(home.provider), given, listeners.files_of(home), listeners.site.pools, findings
            )
            # Faulty files may hide a rule that uses one.
            if findings.errors or any(uses_pool(rule, self.source, self.target) for rule in declared.rules):
                homes.append(home)
        return homes or covered[:1]

    def _at(self, home: Home, percent: float, **overrides: object) -> Result:
        shift = {"from": self.source, "to": self.target, "percent": percent, "nothing_else": True}
        options: Settings = {"shift": shift, "purge": False, "expect_plan": None, **overrides}
        usual = os.path.expanduser(USUAL_WEIGHTS_FILE)
        if "weights_file" not in self._options(home.provider) and os.path.exists(usual):
            options["weights_file"] = usual
        return self._run(home, options)

    def _trouble(self, rule: Settings, home: Home) -> str:
        """Empty if the new pool is healthy enough in this rule."""
        bound = rule["serving"] + len(rule["not_serving"])
        least = self._options(home.provider).get("min_healthy")
        needed = bound if least is None else healthy_needed(Amount().parse(least), bound)
        if rule["serving"] >= max(1, needed):
            return ""
        return f"in {Key.of(rule)}, {self.target} has {listing(rule['not_serving']) or 'no backend in rotation'}"


def _read_variables(context: Context) -> Settings:
    """By their last word."""
    given = {f"forward_rules_{name}": value for name, value in context.variables.items() if name.startswith("shift_")}
    steps = given.get("forward_rules_shift_steps")
    if isinstance(steps, str | int | float):  # as -e name=5,25,100 gives it
        given["forward_rules_shift_steps"] = str(steps).strip("[] ").split(",")
    fields, faults = _VARIABLES.read(given)
    findings = Findings()
    for inner, message in faults:
        findings.error(TASK, inner, message)
    findings.raise_errors()
    return {name.removeprefix("forward_rules_shift_"): value for name, value in fields.items()}


def _steps_left(steps: list[float], live_share: float) -> list[float]:
    """The live share comes first, since a run that was killed may never have checked it."""
    if live_share == 0:
        return steps
    nearest = min(steps, key=lambda step: abs(step - live_share))
    first = nearest if abs(nearest - live_share) <= TOLERANCE else min(_number(live_share), steps[-1])
    return [first, *(step for step in steps if step > first)]


def _number(value: float) -> float:
    """Whole where it can be, so that it is shown as 25."""
    return int(value) if value == int(value) else value
