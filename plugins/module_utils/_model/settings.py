# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines a setting's one declaration, and the interface of the kinds of value that it can take."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from .problems import Path

Fault = tuple[Path, str]


class BadValueError(Exception):
    """A value that cannot be read, with a message for each bad part of it."""

    def __init__(self, message: str = "", faults: Iterable[Fault] = ()) -> None:
        super().__init__(message)
        self.faults: list[Fault] = list(faults) or [((), message)]

    def under(self, step: str | int) -> list[Fault]:
        return [((step, *path), message) for path, message in self.faults]


class WholeMapping(dict[str, Any]):
    """A setting's value in which a missing key is to go, where that of a declared one keeps its live value."""


class Kind(ABC):
    """Reads one kind of value, such as a number in a range."""

    option_type = "str"

    @abstractmethod
    def parse(self, value: Any) -> Any:
        """Return the canonical form of a value that is not null. Raises BadValueError."""

    def accepts(self, value: Any) -> bool:
        try:
            self.parse(value)
        except BadValueError:
            return False
        return True


@dataclass(frozen=True)
class Setting:
    """The one declaration of a setting. Its option, validation, comparison and export follow from it."""

    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()
    on_create: Any = None
    # Names under which the same setting is given in another notation, each with the aliases of that name.
    notations: tuple[Setting, ...] = ()
    # Says what the vendor's grammar forbids in a value, if anything.
    grammar: Callable[[Any], str | None] | None = field(default=None, compare=False)
    # The boolean setting without which this one has no effect.
    needs: str | None = None
    required: bool = False
    # For a listener's setting: the one protocol with which it can be on, if any.
    protocol: str = ""
    # Whether all rules of a domain share one value.
    per_domain: bool = False
    # For conversions: whether it bears on which requests a rule gets, the value with which it does nothing special
    # (besides any empty one), and whether a rule is useless without it.
    routes: bool = False
    neutral: Any = None
    essential: bool = False

    def is_neutral(self, value: Any) -> bool:
        return not value or value == self.neutral
