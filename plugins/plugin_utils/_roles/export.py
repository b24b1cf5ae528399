# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of an export, which a migration shares: read the listeners, and write their rules files."""

from __future__ import annotations

import os
from contextlib import suppress

from ...module_utils._input.site import Home, Site
from ...module_utils._model.problems import Findings, RefusalError, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from .._offline.export_files import export_file, export_folder
from .context import Context
from .files import replace_file, text_in
from .listeners import USUAL_PROVIDER


class Export:
    """Into a folder goes a file for each listener. Into a file goes one listener."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.migrates = context.variables.get("action") == "migrate"
        self.path, *others = context.sources()
        if others:
            raise refusal("forward_rules_src", "names several paths. Give the one to write.")
        self.to_folder = os.path.isdir(self.path) or str(context.variables["src"]).endswith(os.sep)
        # The file of a migration speaks of the target.
        stated = Home() if self.migrates else self._stated_home()
        self.provider = context.variables.get("provider") or stated.provider or USUAL_PROVIDER
        self.module = f"{self.provider}_forward_rule_info"
        self.options: Settings = {name: getattr(stated, name) for name in Home._fields[1:] if getattr(stated, name)}
        self.options |= context.options(
            self.module, context.chosen("load_balancer", "listener", "weights_file", "wait_timeout")
        )
        if "listener" not in self.options and not os.path.exists(self.path):
            self.to_folder |= not self.path.lower().endswith((".yml", ".yaml", ".json"))

    def _stated_home(self) -> Home:
        """What the files that are there already agree on. A folder stands for all of its balancer's listeners."""
        with suppress(RefusalError):
            parts = [set(values) for values in zip(*Site.read(self.path, Findings()).homes(Home()), strict=True)]
            home = Home(*(values.pop() if len(values) == 1 else "" for values in parts))
            return home._replace(listener="") if self.to_folder else home
        return Home()

    def read(self) -> Result:
        if self.migrates and self.to_folder:
            raise refusal("forward_rules_src", "is a folder, but a migration writes one listener. Give a file.")
        self.context.require(self.options, "load_balancer")
        if "listener" not in self.options and not self.to_folder:
            raise refusal(
                "",
                "Set forward_rules_listener, or give listener in module_defaults. To export every listener, make forward_rules_src a folder.",
            )
        return self.context.run_module(self.module, self.options)

    def write(self) -> Result:
        """Write what differs, and keep each earlier file beside the new one."""
        diffs = []
        for path, text in self._texts().items():
            earlier = text_in(path)
            if earlier == text:
                continue
            diffs.append({"before_header": path, "after_header": path, "before": earlier or "", "after": text})
            if not self.context.check_mode:
                if self.to_folder:
                    with suppress(OSError):  # the write says what is wrong
                        os.makedirs(self.path, exist_ok=True)
                replace_file(path, text, keep_earlier=True)
        return {"changed": bool(diffs), "files": [diff["after_header"] for diff in diffs], "diff": diffs}

    def _texts(self) -> dict[str, str]:
        arguments = self.context.arguments
        if self.migrates:
            target = self.context.variables.get("target_provider", "clb")
            return {self.path: export_file(arguments["conversion"]["rules"], target, self.path)}
        info = arguments["info"]
        if not self.to_folder:
            return {self.path: export_file(info["config"], self.provider, self.path)}
        # With one listener, its rules are at the top of the result.
        listeners = [{"config": info["config"]} | one if "config" in info else one for one in info["listeners"]]
        return export_folder(self.provider, str(self.options["load_balancer"]), listeners, self.path)
