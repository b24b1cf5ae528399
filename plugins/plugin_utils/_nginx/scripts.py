# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Works out what a block's if, rewrite, return and set do, for one port and one kind of host."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._routing.patterns import pattern
from ...module_utils._routing.proofs import find_host, find_path
from .directives import Directive
from .known import is_tuning
from .servers import Location

STEPS = ("if", "rewrite", "return", "break", "set")
_CONDITION = re.compile(r"\(\s*\$(\w+)(?:\s+(!?)(=|~\*?)\s(.*?))?\s?\)", re.DOTALL)
_HTTPS_URL = re.compile(r"https://(\$host|\$http_host|\$server_name|[\w.-]+)(?::443)?([$/].*)")
_WHOLE_REQUEST = ("$request_uri", "$uri$is_args$args")


class Condition(NamedTuple):
    """The test of an 'if'. One with no operator asks whether the variable is set."""

    variable: str
    is_negated: bool
    operator: str
    operand: str

    @classmethod
    def of(cls, line: Directive) -> Condition | None:
        """Return None for a test of files, or against a variable."""
        parts = _CONDITION.fullmatch(" ".join(line.args))
        if not parts or (parts[3] == "=" and "$" in parts[4]):
            return None
        return cls(parts[1].lower(), bool(parts[2]), parts[3] or "", parts[4] or "")

    def holds_for(self, value: str) -> bool | None:
        if not self.operator:
            return value not in ("", "0")
        if self.operator == "=":
            return (value == self.operand) != self.is_negated
        matches = pattern(self.operand, self.operator == "~*").search(value)
        return None if matches is None else matches != self.is_negated

    def holds_for_hosts(self, hosts: HostShape) -> bool | None:
        """Decide it for all hosts of a domain. Each name that an '=' tests has been made a domain of its own."""
        if hosts.kind is HostKind.EXACT:
            return self.holds_for(hosts.text)
        if self.operator == "=":
            return self.is_negated if self.operand else None
        if not self.operator or self.operand != self.operand.lower():
            return None
        regex = HostShape(HostKind.REGEX, self.operand)
        if find_host([hosts, regex]).no:
            return self.is_negated
        return not self.is_negated if find_host([hosts], [regex]).no else None


def inside(block: Directive) -> Iterator[Directive]:
    """Yield the directives of a block, and of the blocks in it that hold directives."""
    for one in block.block:
        yield one
        if one.name in ("server", "location", "upstream", "if", "limit_except"):
            yield from inside(one)


def conditions_on(block: Directive, *variables: str) -> dict[Directive, Condition]:
    tests = {one: Condition.of(one) for one in inside(block) if one.name == "if"}
    return {line: test for line, test in tests.items() if test and test.variable in variables}


@dataclass
class Script:
    """What nginx does with a block's requests before it checks access."""

    # Steps that take only some paths, each with those paths and what it does with them.
    branches: list[tuple[Directive, PathShape, Script]] = field(default_factory=list)
    # Steps that may apply to any of the other requests, or that only nginx can carry out.
    undecided: list[Directive] = field(default_factory=list)
    # The return or redirect that all the rest get.
    answer: Directive | None = None


class ScriptReader:
    """Reads the scripts of one server. 'values' has the variables that are the same for all its requests."""

    def __init__(self, hosts: HostShape, values: dict[str, str]) -> None:
        self._hosts, self._values = hosts, values

    def read(self, location: Location) -> Script:
        """Read a block's script. The server's comes first, since it sets variables for its locations."""
        script = Script()
        self._run(
            location.directive.all(*STEPS), location, dict(self._values) if location.parent else self._values, script
        )
        return script

    def _run(self, steps: list[Directive], location: Location, values: dict[str, str], script: Script) -> None:
        for step in steps:
            if script.answer:
                return
            if step.name == "set" and len(step.args) == 2:
                name, value = step.args[0].strip("${}").lower(), step.args[1]
                values[name] = value
                if "$" in value:
                    del values[name]
            elif step.name == "return":
                script.answer = step
            elif step.name in ("if", "rewrite"):
                self._branch(step, location, values, script)
            elif not is_tuning(step):
                script.undecided.append(step)

    def _branch(self, step: Directive, location: Location, values: dict[str, str], script: Script) -> None:
        applies = self._applies(step, location, values)
        if applies is False:
            return
        then, changed = Script(), dict(values)
        if step.name == "if":
            self._run(step.block, location, changed, then)
        elif redirects(step):
            then.answer = step
        else:
            then.undecided.append(step)
        if applies is True:
            values.clear()
            values.update(changed)
            script.branches += then.branches
            script.undecided += then.undecided
            script.answer = then.answer
            return
        for name in [name for name, value in values.items() if changed.get(name) != value]:
            del values[name]
        if then == Script():
            return
        if applies is None or script.undecided or then.branches:
            script.undecided.append(step)
        else:
            script.branches.append((step, applies, then))

    def _applies(self, step: Directive, location: Location, values: dict[str, str]) -> bool | PathShape | None:
        """Return whether a step applies, or to which paths. None if that cannot be told."""
        test = Condition.of(step) if step.name == "if" else Condition("uri", False, "~", step.args[0])
        if test is None:
            return None
        if test.variable == "host":
            return test.holds_for_hosts(self._hosts)
        if test.variable not in ("uri", "document_uri"):
            return test.holds_for(values[test.variable]) if test.variable in values else None
        if not test.operator or location.is_named:
            return None
        paths = PathShape(
            PathKind.EXACT if test.operator == "=" else PathKind.REGEX, test.operand, test.operator == "~*"
        )
        if find_path([location.shape, paths]).no:
            return test.is_negated
        if find_path([location.shape], [paths]).no:
            return not test.is_negated
        # No rule matches what a regex does not, or what two regexes do.
        return None if test.is_negated or location.shape.kind is PathKind.REGEX else paths


def redirects(rewrite: Directive) -> bool:
    flag, target = rewrite.args[2:], rewrite.args[1]
    return flag in (["redirect"], ["permanent"]) or target.startswith(("http://", "https://", "$scheme"))


def answer_of(line: Directive) -> tuple[int, str]:
    """Return the status of a return or a redirecting rewrite, and its text or URL."""
    if line.name == "rewrite":
        return 301 if line.args[2:] == ["permanent"] else 302, line.args[1]
    if re.fullmatch("[0-9]{1,3}", line.args[0]):
        return int(line.args[0]), "".join(line.args[1:])
    if len(line.args) > 1:
        raise line.fault("return needs a status from 0 to 999, or a URL alone.")
    return 302, line.args[0]


def https_host(line: Directive) -> str:
    """Return the host, as nginx spells it, of a redirect to the same path on HTTPS; empty for any other answer."""
    status, text = answer_of(line)
    url = _HTTPS_URL.fullmatch(re.sub(r"\$\{(\w+)\}", r"$\1", text))
    if not url or status not in (301, 302, 307, 308):
        return ""
    if line.name == "return":
        return url[1] if url[2] in _WHOLE_REQUEST else ""
    captured = {"(.*)": "$1", "(.+)": "$1", "(/.*)": "$1", "/(.*)": "/$1", "/?(.*)": "/$1"}
    spellings = (*_WHOLE_REQUEST, "$uri", captured.get(line.args[0].removeprefix("^").removesuffix("$")))
    return url[1] if url[2].removesuffix("?") in spellings else ""
