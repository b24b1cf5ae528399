# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a step of a role works with: the role's variables, module_defaults, and the modules.

A variable beats module_defaults, which beat the role's own defaults. Null counts as not set.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from ...module_utils._input.site import Home
from ...module_utils._model.problems import nearest, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result

# What else in module_defaults would answer the same question as an option, and beat it or clash with it.
_RIVALS = {
    "load_balancer": ("load_balancer_id",),
    "listener": ("listener_id",),
    "instance_id": ("ip",),
    "ip": ("instance_id",),
}
# What the roles set themselves, without the prefix.
_RESULTS = ("result", "info", "problems", "plan_id", "conversion", "shift_percent")
_SOURCES = {"src": "a rules file, a folder of them, or a list of either", "undo": "an undo file, or a list of them"}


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
    run_module: Callable[[str, Settings], Result]
    show_line: Callable[[str], None]

    def chosen(self, *names: str) -> Settings:
        """The variables of these names that are set, as options of a module."""
        found = {name: self.variables[name] for name in names if name in self.variables}
        return {name: absolute(value) if name.endswith("_file") else value for name, value in found.items()}

    def options(self, module: str, chosen: Settings) -> Settings:
        """The chosen options, with what module_defaults adds to them."""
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
        """The rules files and folders, or with "undo" the undo files."""
        src = self.variables.get(name)
        paths = src if isinstance(src, list) else [src]
        for path in paths or [""]:
            if not isinstance(path, str) or not path.strip():
                found = "is empty" if path == "" else f"holds {shown(path)}"
                cause = "is not set" if src is None else found
                raise refusal(f"{self.role}_{name}", f"{cause}. Give {_SOURCES[name]}.")
        return [absolute(path) for path in paths]


def absolute(path: Any) -> Any:
    """A relative path starts where the command is run, not where modules run. A bad value is left to its reader."""
    if not isinstance(path, str) or not path.strip() or "\0" in path:
        return path
    return os.path.realpath(os.path.expanduser(path))


def named_home(provider: str, options: Settings) -> Home:
    """The listener that these options name, as far as they do."""
    parts = {name: str(options[name]).strip() for name in ("load_balancer", "listener") if name in options}
    for name, part in parts.items():
        if not part:
            raise refusal(name, "is empty. Give a value, or leave it out.")
    return Home(provider, **parts)


def misspelt_variables(role: str, defined: Iterable[str], known: Collection[str]) -> list[str]:
    """A warning for each variable that has the role's prefix and means nothing to it. 'known' are without the prefix."""
    warnings = []
    for variable in sorted(name for name in defined if name.startswith(f"{role}_")):
        name = variable.removeprefix(f"{role}_")
        if name not in known and name not in _RESULTS and not name.startswith("own_"):
            # Compared with the prefix, every name would be like every other.
            hint = nearest(name, known).replace("'", f"'{role}_", 1)
            warnings.append(f"The {role} role has no variable {shown(variable)}, and ignores it.{hint}")
    return warnings
