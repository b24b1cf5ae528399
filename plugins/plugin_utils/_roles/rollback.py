# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The role's rollback: applies the undo files of one run, as apply does rules files."""

from __future__ import annotations

from itertools import islice

from ...module_utils._input.site import Home
from ...module_utils._input.undo import Undo
from ...module_utils._model.problems import RefusalError, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from .._offline.registry import DIALECTS
from .context import Context, named_home
from .results import refused
from .sync import Sync
from .undo_files import describe, newest_of, read_undo, runs_in

_MOST_LISTED = 20


class Rollback(Sync):
    """It writes no undo file of its own. So a second rollback finds the same run, and nothing left to do."""

    report_ending = ".rollback.md"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.chosen["force"] = context.variables.get("force", False)

    def plan(self) -> Result:
        """Plan every listener of the run, and save the report. The task is in check mode."""
        undos = self._named() or self._newest()
        self.chosen["src"] = [undo.place.file for undo in undos]
        homes = list(dict.fromkeys(Home(undo.provider, undo.balancer_id, str(undo.port)) for undo in undos))
        for undo in undos:
            self.context.show_line(f"To take back: {describe(undo)}")
        try:
            result = self._plan(homes, self._run, lambda home: int(home.listener))
        except RefusalError as error:
            result = refused(error)
        if not result.get("failed") and not result["changed"]:
            self.context.show_line(
                "Nothing of that run is left to take back. For an earlier run, name its files in forward_rules_undo."
            )
        return self._reported(result, homes, wrote=False) | {"undo_files": self.chosen["src"]}

    def apply(self) -> Result:
        self.chosen["src"] = self.context.arguments["plan"]["undo_files"]
        return super().apply() | {"undo_files": self.chosen["src"]}

    def _sources(self) -> list[str]:
        return self.context.sources("undo" if "undo" in self.context.variables else "src")

    def _undo(self, home: Home, homes: list[Home]) -> Settings:
        return {"undo_file": None}

    def _named(self) -> list[Undo]:
        if "undo" not in self.context.variables:
            return []
        undos = sorted(map(read_undo, self.chosen["src"]), key=lambda undo: undo.time, reverse=True)
        if not any(map(self._is_covered, undos)):
            message = f"is for another listener than the variables or module_defaults name: {describe(undos[0])}."
            raise refusal("forward_rules_undo", f"{message} Correct one of them.")
        return list(filter(self._is_covered, undos))

    def _newest(self) -> list[Undo]:
        sources = self.chosen["src"]
        providers = [self.provider] if self.provider else list(DIALECTS)
        folders = set(map(self._undo_folder, providers))
        runs = runs_in(folders, sources, self._is_covered)
        if not self.context.arguments.get("lists"):
            return newest_of(next(runs, []), sources, folders)
        listed = list(islice(runs, _MOST_LISTED))
        for run in listed:
            for undo in run:
                self.context.show_line(describe(undo))
        return newest_of(listed[0] if listed else [], sources, folders)

    def _is_covered(self, undo: Undo) -> bool:
        """Whether the variables that narrow a run leave this listener in it."""
        if self.provider not in ("", undo.provider) or undo.provider not in DIALECTS:
            return False
        wanted = named_home(undo.provider, self._offline_options(undo.provider))
        return wanted.load_balancer in {"", *undo.balancer_names} and wanted.listener in {"", *undo.listener_names}
