# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Picks the way of matching that a service uses."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial

from .._model.dialect import Dialect
from .._model.rules import Key, Rule
from .ranked_paths import RankedPaths
from .regex_paths import RegexPathRouter, RegexPaths
from .router import Router


def router_for(dialect: Dialect, rules: Iterable[Rule], created: Collection[Key] = ()) -> Router:
    """Build the router of a service. Where only order separates rules, the earlier one wins.

    'created' are those that a plan creates to that end. It settles their order only where the vendor documents it.
    """
    table = dialect.routing_table(rules)
    if dialect.ranks_paths:
        return Router(table, RankedPaths)
    return RegexPathRouter(table, partial(RegexPaths, in_known_order=created))
