# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Describes which requests a rule asks for, apart from how a service spells it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from .rules import Key


class HostKind(IntEnum):
    """The ways in which a domain can match hosts, in the order of precedence."""

    EXACT = 0
    LEADING = 1
    TRAILING = 2
    REGEX = 3
    # A rule that names no host.
    ANY = 4
    DEFAULT = 5


class PathKind(IntEnum):
    """The ways in which a url can match paths, in the order of precedence."""

    EXACT = 0
    FIRM_PREFIX = 1
    REGEX = 2
    PREFIX = 3


class HostShape(NamedTuple):
    """Which hosts a domain matches."""

    kind: HostKind
    # The name, the regex, or what a wildcard leaves fixed ('.example.com', 'www.example.').
    text: str
    # False for a spelling that has two readings.
    sure: bool = True
    # Whether a leading wildcard may also match the bare name, as '.example.com' may match example.com.
    apex: bool = False

    @property
    def rank(self) -> tuple[int, int]:
        wildcard = self.kind in (HostKind.LEADING, HostKind.TRAILING)
        return self.kind, -len(self.text) if wildcard else 0


class PathShape(NamedTuple):
    """Which paths a url matches."""

    kind: PathKind
    text: str
    caseless: bool = False

    @property
    def rank(self) -> tuple[int, int]:
        return self.kind, 0 if self.kind is PathKind.REGEX else -len(self.text)


class Shape(NamedTuple):
    """Which requests a rule matches."""

    host: HostShape
    path: PathShape

    @property
    def rank(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Its precedence: of two rules that match a request, the lower rank serves it.

        Only order separates equal ranks.
        """
        return self.host.rank, self.path.rank

    @property
    def ordered(self) -> bool:
        """Whether it matters when the rule was created."""
        return self.host.kind is HostKind.REGEX or self.path.kind is PathKind.REGEX


class RoutingTable(NamedTuple):
    """All that a router needs to know of a listener."""

    shapes: Mapping[Key, Shape]
    # Further hosts, each with the domain whose rules take its requests.
    aliases: Mapping[HostShape, HostShape]
    # Of the rules that serve several domains: the hosts besides that of their shape.
    other_hosts: Mapping[Key, Sequence[HostShape]] = {}
