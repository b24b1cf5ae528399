# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Picks the way of matching that a service uses."""

from __future__ import annotations

from collections.abc import Iterable

from .._model.dialect import Dialect
from .._model.rules import Rule
from .ranked_paths import RankedPaths
from .regex_paths import RegexPathRouter, RegexPaths
from .router import Router


def router_for(dialect: Dialect, rules: Iterable[Rule]) -> Router:
    """Rules come in the order in which they should win where only order separates them."""
    table = dialect.routing_table(rules)
    return Router(table, RankedPaths) if dialect.ranks_paths else RegexPathRouter(table, RegexPaths)
