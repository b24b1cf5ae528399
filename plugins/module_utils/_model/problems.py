# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is wrong with the input, and where."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from .secret_values import holds_private_key

Path: TypeAlias = "tuple[str | int, ...]"

# The words of the option 'allow'. Each accepts one kind of risk, which is refused without it.
RISKS = ("unserved", "gap", "exposed", "unchecked", "certificate", "held", "foreign", "grammar", "quota")
# What strict: false waives: the service may know better than its documentation.
_OF_STRICT = ("grammar", "quota")

_MAX_IN_MESSAGE = 20
_MAX_COLLECTED = 20_000


def path_text(path: Path) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join items for a message, and say how many are left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


class Place(NamedTuple):
    """A spot in the task's options or in a file. Lines are looked up only when a message needs one."""

    path: Path = ()
    file: str = ""
    line_of: Callable[[Path], int] | None = None

    def at(self, *steps: str | int) -> Place:
        return Place(self.path + steps, self.file, self.line_of)

    def describe(self, inner: Path = ()) -> str:
        if self.line_of is None:
            return path_text(self.path) or "task"
        line = f"{self.file} line {self.line_of(self.path + inner)}"
        return f"{line}, {path_text(self.path)}" if self.path else line


TASK = Place()


class Problem(NamedTuple):
    """One error or warning, as results list it."""

    where: str
    field: str
    message: str

    def __str__(self) -> str:
        return ": ".join(part for part in self if part)


class RefusalError(Exception):
    """The task cannot go ahead as it is given."""

    def __init__(self, *problems: Problem) -> None:
        self.problems = problems
        if len(problems) == 1:
            super().__init__(str(problems[0]))
            return
        lines = [f"- {problem}" for problem in problems[:_MAX_IN_MESSAGE]]
        if len(problems) > len(lines):
            lines.append(f"- and {len(problems) - len(lines)} more, listed in 'problems'")
        super().__init__("\n".join([f"{len(problems)} problems:", *lines]))


def refusal(option: str, message: str) -> RefusalError:
    """The refusal of a task for one of its options."""
    return RefusalError(Problem(TASK.describe(), option, message))


def in_task(problem: Problem | RefusalError) -> str:
    """Its text for a reader who has the task before them, and needs no telling that it is the place."""
    return str(problem).removeprefix(f"{TASK.describe()}: ")


@dataclass
class Findings:
    """Collects problems, so that one run reports them all."""

    strict: bool = True
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    # The risks that the run accepts, and the word for each warning that would otherwise be an error.
    allow: frozenset[str] = frozenset()
    allowed: dict[Problem, str] = field(default_factory=dict)

    def error(self, place: Place, inner: str | Path, message: str) -> None:
        self.errors.append(_problem(place, inner, message))
        if len(self.errors) >= _MAX_COLLECTED:
            self.raise_errors()

    def warn(self, place: Place, inner: str | Path, message: str) -> None:
        self.warnings.append(_problem(place, inner, message))

    def allows(self, risk: str) -> bool:
        return risk in self.allow or (risk in _OF_STRICT and not self.strict)

    def risk(self, risk: str, place: Place, inner: str | Path, message: str) -> None:
        """Refuse a risk, or warn of it if the run accepts it. The message gives an example, and the safe way out."""
        if self.allows(risk):
            self.warn(place, inner, message)
            self.allowed[self.warnings[-1]] = risk
        elif risk in _OF_STRICT:
            self.error(place, inner, f"{message} (If the service accepts this, set allow: [{risk}].)")
        else:
            way = f"To accept this, set allow: [{risk}], or for a playbook -e forward_rules_allow={risk}."
            self.error(place, inner, f"{message} {way}")

    def add(self, other: Findings) -> None:
        self.errors += other.errors
        self.warnings += other.warnings
        self.allowed |= other.allowed

    def fresh(self) -> Findings:
        """Return empty findings that accept the same risks."""
        return Findings(self.strict, allow=self.allow)

    def copy(self) -> Findings:
        copy = self.fresh()
        copy.add(self)
        return copy

    def as_refusal(self) -> RefusalError:
        return RefusalError(*dict.fromkeys(self.errors))

    def raise_errors(self) -> None:
        if self.errors:
            raise self.as_refusal()


def _problem(place: Place, inner: str | Path, message: str) -> Problem:
    path = (inner,) if isinstance(inner, str) else inner
    return Problem(place.describe(path), path_text(path), message)


def shown(value: object) -> str:
    """A value as a message quotes it: short, on one line, and with backslashes as they were typed."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list):
        return "a list"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()[:100]
    if holds_private_key(value):
        return "a private key"
    text = value if len(value) <= 100 else value[:97] + "..."
    return f"'{text}'" if text.isprintable() else ascii(text)


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A question that offers the known name most like a mistyped one; empty if none is like it."""
    close = difflib.get_close_matches(str(name)[:200], list(known), n=1, cutoff=cutoff)
    return f" Did you mean {shown(close[0])}?" if close else ""
