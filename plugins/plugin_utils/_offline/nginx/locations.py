# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a server's locations, and finds the one that nginx gives a request to."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ....module_utils._model.shapes import PathKind, PathShape
from ....module_utils._routing.patterns import pattern
from ....module_utils._routing.request import as_bytes
from ....module_utils._routing.router import EVERY_PATH
from ..._nginx.directives import Directive

_KINDS = {"": PathKind.PREFIX, "=": PathKind.EXACT, "^~": PathKind.FIRM_PREFIX}
_KINDS |= {"~": PathKind.REGEX, "~*": PathKind.REGEX}
PASSES = ("proxy_pass", "fastcgi_pass", "uwsgi_pass", "scgi_pass", "grpc_pass", "memcached_pass")


@dataclass(eq=False)
class Location:
    """A location block. The server block is the outermost, and takes what no other does."""

    directive: Directive
    shape: PathShape
    # As nginx spells it.
    url: str
    parent: Location | None = None
    children: list[Location] = field(default_factory=list)

    @property
    def is_named(self) -> bool:
        return self.url.startswith("@")

    def __str__(self) -> str:
        what = f"location {self.url}" if self.parent else "the server's paths outside any location"
        return f"{what} ({self.directive.place})"

    def outwards(self) -> list[Location]:
        """Return this location and those around it, innermost first."""
        return [self, *(self.parent.outwards() if self.parent else ())]

    def walk(self) -> Iterator[Location]:
        """Yield this location and all inside it, each after its own children."""
        for child in self.children:
            yield from child.walk()
        yield self

    @property
    def slashless(self) -> str | None:
        """Return the path that nginx redirects to this location, by adding a slash."""
        if self.shape.kind is not PathKind.REGEX and self.shape.text.endswith("/") and self.directive.first(*PASSES):
            return as_bytes(self.shape.text[:-1])
        return None

    def find(self, path: str) -> Location:
        return self._search(path)[0]

    def _search(self, path: str) -> tuple[Location, bool]:
        """Return the best location so far, and whether that ends the search in the levels above too."""
        found, tries_regexes = self, True
        if literal := self._literal(path):
            if literal.shape.kind is PathKind.EXACT or literal.slashless == path:
                return literal, True
            found, is_final = literal._search(path)
            if is_final:
                return found, True
            tries_regexes = literal.shape.kind is PathKind.PREFIX
        for child in self.children if tries_regexes else ():
            if child.shape.kind is PathKind.REGEX and pattern(child.shape.text, child.shape.caseless).search(path):
                return child.find(path), True
        return found, False

    def _literal(self, path: str) -> Location | None:
        # Inside a regex location, nginx looks only at regexes.
        if self.shape.kind is PathKind.REGEX:
            return None
        literals = [(as_bytes(one.shape.text), one) for one in self.children if one.shape.kind is not PathKind.REGEX]
        whole = [one for text, one in literals if text == path]
        whole = whole or [one for _text, one in literals if one.slashless == path]
        if whole:
            return min(whole, key=lambda one: one.shape.kind)
        prefixes = [one for text, one in literals if one.shape.kind is not PathKind.EXACT and path.startswith(text)]
        return max(prefixes, key=lambda one: len(one.shape.text), default=None)


def read_locations(server: Directive) -> Location:
    return _with_children(Location(server, EVERY_PATH, "/"))


def _with_children(parent: Location) -> Location:
    seen: dict[tuple[bool, str], Directive] = {}
    for directive in parent.directive.all("location"):
        modifier, text = _split(directive)
        shape = PathShape(_KINDS[modifier], text, modifier == "~*")
        if shape.kind is PathKind.REGEX:
            if error := pattern(text).syntax_error:
                raise directive.fault(f"the location is not a valid regex: {error}. Correct it.")
        elif (first := seen.setdefault((modifier == "=", text), directive)) is not directive:
            raise directive.fault(f"the location repeats that of {first.place}, which nginx refuses. Keep one.")
        url = f"{modifier} {text}" if modifier else text
        parent.children.append(_with_children(Location(directive, shape, url, parent)))
    return parent


def _split(directive: Directive) -> tuple[str, str]:
    if len(directive.args) == 1:
        joined = re.fullmatch(r"(=|\^~|~\*|~)(.+)", directive.args[0], re.DOTALL)
        return (joined[1], joined[2]) if joined else ("", directive.args[0])
    modifier, text = directive.args
    if modifier not in _KINDS:
        raise directive.fault("the location has an unknown modifier. Use =, ^~, ~ or ~*.")
    return modifier, text
