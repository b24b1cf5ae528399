# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a step of a role works with: the role's variables, and module_defaults.

A variable beats module_defaults, which beat the role's own defaults. Null counts as not set.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ...module_utils._config.site import ListenerSelector
from ...module_utils._model.problems import refusal, shown
from ...module_utils._model.rules import Settings

# What else in module_defaults would answer the same question as an option, and beat it or clash with it.
_RIVALS = {
    "load_balancer": ("load_balancer_id",),
    "listener": ("listener_id",),
    "instance_id": ("ip",),
    "ip": ("instance_id",),
}
_SOURCES = {"src": "a rules file, a folder of them, or a list of either", "undo": "an undo file, or a list of them"}
PREFIX = "forward_rules_"


@dataclass(frozen=True)
class Context:
    """One step's view of the play. Modules go by their short names, such as clb_backend."""

    role: str
    # Those that are set, without the role's prefix.
    variables: Settings
    # What the step's task passes.
    arguments: Settings
    check_mode: bool
    module_defaults: Callable[[str], Settings]
    show_line: Callable[[str], None]
    # Where the command was run. A step itself runs where modules do, in the playbook's folder.
    folder: str = field(default_factory=os.getcwd)
    # The keys and tokens that the step has come across, which it must not show.
    secrets: set[str] = field(default_factory=set)

    def chosen(self, *names: str) -> Settings:
        """Collect the variables of these names that are set, as options of a module."""
        found = {name: self.variables[name] for name in names if name in self.variables}
        return found | {
            name: self.path(found[name]) for name in found if name.endswith("_file") or name == "access_log"
        }

    def options(self, module: str, chosen: Settings) -> Settings:
        """Complete the chosen options from module_defaults. A chosen None takes an option away."""
        beaten = {rival for name in chosen for rival in _RIVALS.get(name, ())}
        options = {name: value for name, value in self.module_defaults(module).items() if name not in beaten} | chosen
        for name in ("load_balancer", "listener"):
            if options.get(name) is None:
                options[name] = options.pop(f"{name}_id", None)
        return {name: value for name, value in options.items() if value is not None}

    def require(self, options: Settings, name: str) -> None:
        if name not in options:
            raise refusal("", f"Set {self.role}_{name}, or give {name} in module_defaults.")

    def sources(self, name: str = "src") -> list[str]:
        """List the rules files and folders, or with "undo" the undo files."""
        src = self.variables.get(name)
        paths = src if isinstance(src, list) else [src]
        for path in paths or [""]:
            if not isinstance(path, str) or not path.strip():
                found = "is empty" if path == "" else f"holds {shown(path)}"
                cause = "is not set" if src is None else found
                raise refusal(f"{self.role}_{name}", f"{cause}. Give {_SOURCES[name]}.")
        return [self.path(path) for path in paths]

    @property
    def environment(self) -> Settings:
        """The variables that say how a site is read, as arguments of Site.read."""
        return self.chosen("env", "variables")

    def path(self, given: Any) -> Any:
        """Make a variable's path absolute, from where the command was run. A bad value is left to its reader."""
        if not isinstance(given, str) or not given.strip() or "\0" in given:
            return given
        return os.path.realpath(os.path.join(self.folder, os.path.expanduser(given)))

    @contextmanager
    def in_folder(self) -> Iterator[None]:
        """Work where the command was run, for variables that hold paths deep inside."""
        before = os.getcwd()
        os.chdir(self.folder)
        try:
            yield
        finally:
            os.chdir(before)


def selection_in(provider: str, options: Settings) -> ListenerSelector:
    """Return the listener that these options name, as far as they do."""
    parts = {name: str(options[name]).strip() for name in ("load_balancer", "listener") if name in options}
    for name, part in parts.items():
        if not part:
            raise refusal(name, "is empty. Give a value, or leave it out.")
    return ListenerSelector(provider, **parts)
