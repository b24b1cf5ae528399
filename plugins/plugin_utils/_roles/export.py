# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps of an export, which a migration shares: read the listeners, convert them, and write their rules files."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from ...module_utils._client.errors import NOT_PERMITTED
from ...module_utils._input.site import Home, Site
from ...module_utils._model.problems import Findings, RefusalError, listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from .._offline.conversion.balancer import Given, convert_balancer
from .._offline.conversion.convert import convert
from .._offline.conversion.other_servers import mark_other_servers
from .._offline.export_files import export_file, export_folder
from .connection import connected, connected_to_target, connection_in
from .context import Context
from .files import replace_file, text_in
from .listeners import USUAL_PROVIDER, succeeded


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
        chosen = context.chosen("load_balancer", "listener", "weights_file", "wait_timeout")
        self.options |= connected(context, self.provider, self.module, chosen)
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
        """The rules. Where listeners are written too, also 'load_balancer', as *_load_balancer_info gives it."""
        if self.migrates:
            self._check_migration()
        self.context.require(self.options, "load_balancer")
        if "listener" not in self.options and not self.to_folder:
            verb = "migrate" if self.migrates else "export"
            raise refusal(
                "",
                f"Set forward_rules_listener, or give listener in module_defaults. To {verb} every listener, make forward_rules_src a folder.",
            )
        info = succeeded(self.context.run_module(self.module, self.options))
        if not self.to_folder and (self.migrates or not self._declares_listener()):
            return info
        options = connection_in(self.options, self.provider) | {"load_balancer": self.options["load_balancer"]}
        described = self.context.run_module(f"{self.provider}_load_balancer_info", options)
        # A migration that cannot see the listeners could drop their mutual TLS.
        if NOT_PERMITTED in described.get("msg", "") and not self.migrates:
            cause = "these keys cannot read listeners with their certificates"
            return _warned(info, f"Only rules are exported, since {cause}: {described['msg']}")
        [balancer] = succeeded(described)["load_balancers"]
        unread = {
            one["id"] for listener in balancer["listeners"] for one in listener["certificates"] if not one["expires"]
        }
        if unread and not self.migrates:
            advice = "If these keys may not read certificates, apply and drift need others for a file that names them."
            info = _warned(info, f"Of the certificates {listing(sorted(unread))}, only the ids could be read. {advice}")
        return info | {"load_balancer": balancer}

    def _check_migration(self) -> None:
        """The target is not left to module_defaults, whose load balancer and listener may be the source's."""
        variables = self.context.variables
        if self.to_folder and ("listener" in self.options or "target_listener" in variables):
            way_out = "Give a file, or name no listener at either end to move the whole load balancer."
            raise refusal("forward_rules_src", f"is a folder, but a listener is named. {way_out}")
        needed = ["target_load_balancer", *(["target_listener"] if "listener" in self.options else [])]
        if not variables.keys() >= set(needed):
            raise refusal("", f"Set {' and '.join(f'forward_rules_{name}' for name in needed)}.")
        # A fault in the target's connection is refused before any file is written.
        target = variables.get("target_provider", "clb")
        connected_to_target(self.context, target, f"{target}_forward_rule", {})
        for name in ("target_certificates", "target_client_ca"):
            if name in variables and not self.to_folder:
                way_out = "For one listener, create the target with the listener module, and unset this."
                raise refusal(f"forward_rules_{name}", f"is for a whole load balancer. {way_out}")

    def _declares_listener(self) -> bool:
        with suppress(RefusalError):
            return any(file.listener for file in Site.read(self.path, Findings()).files)
        return False

    def convert(self) -> Result:
        variables, info = self.context.variables, self.context.arguments["info"]
        target = variables.get("target_provider", "clb")
        options = {name: variables.get(f"target_{name}") for name in ("backends", "max_rules", "default_domain")}
        if self.to_folder:
            tls = {name: variables.get(f"target_{name}") for name in ("certificates", "client_ca")}
            conversion = convert_balancer(
                _listeners_in(info), self.provider, target, Given(**options, **tls), self.path
            )
        else:
            conversion = convert(info["config"], self.provider, target, **options)
        return {"changed": False, "conversion": mark_other_servers(conversion, info)}

    def write(self) -> Result:
        return write_files(self.context, self._texts(), self.path if self.to_folder else None)

    def _texts(self) -> dict[str, str]:
        arguments, variables = self.context.arguments, self.context.variables
        if self.migrates:
            conversion, target = arguments["conversion"], variables.get("target_provider", "clb")
            if not self.to_folder:
                return {self.path: export_file(conversion["rules"], target, self.path)}
            listeners = list(map(_as_listener, conversion["listeners"]))
            return export_folder(target, str(variables["target_load_balancer"]), listeners, self.path)
        info = arguments["info"]
        if not self.to_folder:
            live = _listeners_in(info)[0].get("live")
            return {self.path: export_file(info["config"], self.provider, self.path, live)}
        return export_folder(self.provider, str(self.options["load_balancer"]), _listeners_in(info), self.path)


def write_files(context: Context, texts: dict[str, str], folder: str | None) -> Result:
    """Write what differs, and keep each earlier file beside the new one."""
    diffs = []
    if folder and not context.check_mode:
        with suppress(OSError):  # the write says what is wrong
            os.makedirs(folder, exist_ok=True)
    for path, text in texts.items():
        earlier = text_in(path)
        if earlier == text:
            continue
        diffs.append(_diff(path, earlier or "", text))
        if not context.check_mode:
            replace_file(path, text, keep_earlier=True)
    return {"changed": bool(diffs), "files": [diff["after_header"] for diff in diffs], "diff": diffs}


def _as_listener(converted: Settings) -> Settings:
    """A converted listener has no id or name yet, so it goes by its port."""
    mapping, port = converted["listener"], converted["listener"]["port"]
    return {"listener_id": str(port), "name": "", "port": port, "config": converted["rules"], "mapping": mapping}


def _warned(result: Result, warning: str) -> Result:
    return result | {name: [*result.get(name, ()), warning] for name in ("warnings", "notes")}


def _listeners_in(info: Result) -> list[Settings]:
    """Each listener with its rules as 'config' and, if that was read, itself as 'live'."""
    # With one listener, its rules are at the top of the result.
    listeners = [{"config": info.get("config")} | one for one in info["listeners"]]
    balancer = info.get("load_balancer", {})
    live = {one["listener_id"]: one for one in balancer.get("listeners", ())}
    for one in listeners:
        if one["listener_id"] in live:
            one |= {"live": live[one["listener_id"]], "load_balancer_name": balancer["name"]}
    return listeners


def _diff(path: str, before: str, after: str) -> Settings:
    # A long text is written over several lines, which end in a backslash.
    if "PRIVATE KEY" in re.sub(r"\\\r?\n\s*\\?", "", before + after):
        before, after = "", "(not shown, since the file holds a private key)\n"
    return {"before_header": path, "after_header": path, "before": before, "after": after}
