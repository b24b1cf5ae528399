# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps that compare rules files with their listeners: plan, apply and drift."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial

from ...module_utils._input.declaration import declare_task
from ...module_utils._input.site import Home
from ...module_utils._model.problems import Findings, RefusalError, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._operations.operation import Result
from .._offline.registry import dialect_named
from .connection import connected, connected_to_target
from .context import Context, absolute
from .files import replace_file
from .listeners import Listeners, ModuleFailedError
from .order import in_order
from .results import combined, home_in, not_begun, parts_of, refused, report_text
from .undo_files import new_ending

_OF_DRIFT = (
    "load_balancer",
    "listener",
    "pools",
    "owns",
    "ignore",
    "keep_weights",
    "strict",
    "weights_file",
    "wait_timeout",
)
_OF_APPLY = (
    "purge",
    "purge_scope",
    "max_purge",
    "min_serving",
    "min_healthy",
    "expect_plan",
    "backup_file",
    "log_file",
)
_OF_ACCESS_LOG = ("access_log", "access_log_host", "max_moved")
_OF_TARGET = ("load_balancer", "listener")
_ANY_NUMBER = 1_000_000


def _lacks_rules_to_purge(result: Result) -> bool:
    """The module refuses to purge for files that declare no rule."""
    return [problem["field"] for problem in result.get("problems", ())] == ["purge"]


def _strays(result: Result) -> list[Key]:
    """The undeclared rules, except those that every listener has."""
    keys = [Key.of(rule) for rule in result.get("unmanaged", ())]
    return [key for key in keys if not dialect_named(result["provider"]).is_permanent(key)]


def _name_of(home: Home, homes: list[Home]) -> str:
    # Two providers may have balancers of one name.
    several_providers = any(other.provider != home.provider for other in homes)
    return "-".join(home if several_providers else home[1:])


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)


class Sync:
    """Runs the rule modules over the listeners of a run. In a migration, that is the target."""

    report_ending = ".plan.md"

    def __init__(self, context: Context) -> None:
        self.context = context
        variables = context.variables
        self.provider = variables.get("provider", "")
        # A purge is never taken from module_defaults, which may be meant for the play's other tasks.
        self.chosen: Settings = {"purge": False, "purge_scope": "domains"} | context.chosen(*_OF_DRIFT, *_OF_APPLY)
        self.chosen["src"] = self._sources()
        self._undo_ending = new_ending()
        self._connected = connected
        if variables.get("action") == "migrate":
            self._connected = connected_to_target
            self.provider = variables.get("target_provider", "clb")
            # A whole balancer is not narrowed to a listener in module_defaults.
            self.chosen["listener"] = None
            self.chosen |= {name: variables[f"target_{name}"] for name in _OF_TARGET if f"target_{name}" in variables}

    def plan(self) -> Result:
        """Plan every listener, and save the report. The task is in check mode."""
        homes: list[Home] = []
        try:
            listeners = Listeners(self.context, self.provider, self._options)
            homes = listeners.covered()
            result = self._plan(homes, partial(self._plan_one, listeners=listeners), listeners.port_of)
        except RefusalError as error:
            result = refused(error)
        except ModuleFailedError as error:
            result = error.result
        return self._reported(result, homes, wrote=False)

    def _plan(
        self, homes: list[Home], plan_one: Callable[[Home, Settings], Result], port_of: Callable[[Home], int]
    ) -> Result:
        # The reviewed id of several listeners is that of all together.
        unreviewed = {"expect_plan": None} if len(homes) > 1 else {}
        plans = [plan_one(home, self._backup(home, homes) | self._undo(home, homes) | unreviewed) for home in homes]
        result = combined(plans)
        if not result.get("failed"):
            try:
                result = combined(in_order(plans, port_of))
            except RefusalError as error:
                return result | refused(error)
        if len(homes) == 1:
            return result
        reviewed = {self._options(home.provider).get("expect_plan") for home in homes} - {None, result.get("plan_id")}
        if reviewed and result["changed"] and not result.get("failed"):
            message = (
                f"the plan is now {result['plan_id']}, not the reviewed {shown(reviewed.pop())}: a listener or the rules "
                "have changed since. Run in check mode again, review, and pass the new id."
            )
            result |= refused(refusal("expect_plan", message))
        return result | {"changed": False} if result.get("failed") else result

    def _plan_one(self, home: Home, overrides: Settings, listeners: Listeners) -> Result:
        """A listener that is declared without rules does not stand in the way of the site's purge."""
        overrides = overrides | self._access_log(home)
        plan = self._run(home, overrides)
        files = listeners.files_of(home) if _lacks_rules_to_purge(plan) else []
        if not any(file.listener for file in files):
            return plan
        unpurged = self._run(home, overrides | {"purge": False})
        if _strays(unpurged) and any(file.has_rules for file in files):
            return plan
        return unpurged | {"purge_skipped": True}

    def apply(self) -> Result:
        """Apply exactly what was planned, up to the first failure, and save the report."""
        plans = parts_of(self.context.arguments["plan"])
        homes = list(map(home_in, plans))
        outcomes = []
        stopped_at = None
        for home, plan in zip(homes, plans, strict=True):
            if not plan["changes"]:
                outcomes.append(plan)
            elif stopped_at:
                outcomes.append(not_begun(plan, stopped_at))
            else:
                overrides = self._backup(home, homes) | self._undo(home, homes) | {"expect_plan": plan["plan_id"]}
                overrides |= self._access_log(home)
                if plan.get("purge_skipped"):
                    overrides["purge"] = False
                outcomes.append(self._run(home, overrides))
                stopped_at = home if outcomes[-1].get("failed") else None
        result = combined(outcomes)
        if len(plans) > 1:
            result["plan_id"] = self.context.arguments["plan"]["plan_id"]
        return self._reported(result, homes, wrote=True)

    def drift(self) -> Result:
        """Compare every listener with its files. The task is in check mode."""
        listeners = Listeners(self.context, self.provider, self._options)
        parts, differing = [], []
        for home in listeners.covered():
            part, strays = self._compare(home, listeners)
            parts.append(part)
            if part.get("changed") or strays:
                differing.append(f"{home} (it has {listing(strays, 5)})" if strays else str(home))
        return combined(parts) | {"drifted": differing}

    def _compare(self, home: Home, listeners: Listeners) -> tuple[Result, list[Key]]:
        """A purge with its guards open shows every difference. Also gives the stray rules that no purge can show."""
        scope = self.context.variables.get("drift_scope", "listener")
        options = dict.fromkeys((*_OF_APPLY, "undo_file")) | {
            "purge_scope": scope,
            "max_purge": _ANY_NUMBER,
            "min_serving": 0,
        }
        result = self._run(home, options | {"purge": True})
        if not _lacks_rules_to_purge(result):
            return result, []
        result = self._run(home, options)
        given = {name: self._options(home.provider).get(name) for name in ("src", "owns", "ignore", "pools")}
        declared = declare_task(
            dialect_named(home.provider), given, listeners.files_of(home), listeners.site.pools, Findings()
        )
        return result, [key for key in _strays(result) if declared.scope.reaches(key, scope, ())]

    def _sources(self) -> list[str]:
        return self.context.sources()

    def _options(self, provider: str) -> Settings:
        return self._connected(self.context, provider, f"{provider}_forward_rule", self.chosen)

    def _offline_options(self, provider: str) -> Settings:
        """For a provider that the run may never call, and for which it then needs no connection."""
        return self.context.options(f"{provider}_forward_rule", self.chosen)

    def _run(self, home: Home, overrides: Settings) -> Result:
        """An override of None takes an option away. An access log counts only as an override."""
        options = self._options(home.provider) | dict.fromkeys(_OF_ACCESS_LOG)
        options |= {"load_balancer": home.load_balancer, "listener": home.listener} | overrides
        options = {name: value for name, value in options.items() if value is not None}
        return self.context.run_module(f"{home.provider}_forward_rule", options) | home._asdict()

    def _access_log(self, home: Home) -> Settings:
        """Not for a drift check or a shift, which no log may stop. For an undo file, the module ignores them."""
        chosen = self.context.chosen(*_OF_ACCESS_LOG)
        if "access_log" in chosen:
            chosen["access_log"] = absolute(chosen["access_log"])
        options = self._options(home.provider) | chosen
        return {name: options.get(name) for name in _OF_ACCESS_LOG}

    def _backup(self, home: Home, homes: list[Home]) -> Settings:
        if "backup_file" in self._options(home.provider):
            return {}
        return {"backup_file": self._beside_rules(_name_of(home, homes), ".backup.json")}

    def _undo(self, home: Home, homes: list[Home]) -> Settings:
        name = _file_name(_name_of(home, homes)) + self._undo_ending
        return {"undo_file": os.path.join(self._undo_folder(home.provider), name)}

    def _undo_folder(self, provider: str) -> str:
        """With the backups, since the folder of the rules may be read-only."""
        backup = self._offline_options(provider).get("backup_file")
        is_set = isinstance(backup, str) and backup.strip()
        return os.path.dirname(absolute(backup)) if is_set else self._rules_folder()

    def _rules_folder(self) -> str:
        first: str = self.chosen["src"][0]
        return first if os.path.isdir(first) else os.path.dirname(first)

    def _beside_rules(self, name: str, ending: str) -> str:
        return os.path.join(self._rules_folder(), _file_name(name) + ending)

    def _report_name(self, homes: list[Home]) -> str:
        if len(homes) == 1:
            return "-".join(homes[0][1:])
        names = [str(self.chosen[name]) for name in Home._fields[1:] if self.chosen.get(name) is not None]
        return "-".join(names) if len(names) == 2 else "site"

    def _reported(self, result: Result, homes: list[Home], wrote: bool) -> Result:
        name = self._report_name(homes)
        path = self.context.chosen("report_file").get("report_file") or self._beside_rules(name, self.report_ending)
        try:
            replace_file(path, self.context.arguments.get("preface", "") + report_text(result))
        except RefusalError as error:
            # What happened to the listeners matters more than the report.
            message = "\n".join(filter(None, [result.get("msg"), refused(error)["msg"]]))
            return result | {"failed": True, "msg": message, "changed": wrote and result.get("changed", False)}
        return result | {"report_file": path}
