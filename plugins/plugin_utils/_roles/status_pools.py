# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tells which of a site's pools a rule's live backends are, and what share of its requests each gets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ...module_utils._config.pools import PoolSource
from ...module_utils._config.rules import Validator
from ...module_utils._config.site import RulesFile
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import TASK, Findings, RefusalError
from ...module_utils._model.rules import Address, Backends, DeclaredRule, Key, PoolBackends, Rule, Settings
from ...module_utils._plan.declaration import declare_files


class DeclaredPools:
    """What the files say of one listener. What is wrong in them is left to the check action."""

    def __init__(self, dialect: Dialect, files: Sequence[RulesFile], pools: Mapping[str, PoolSource]) -> None:
        self.rules: dict[Key, DeclaredRule] = {}
        self._pools: dict[str, frozenset[Address]] = {}
        self._names: dict[object, dict[Address, str]] = {}
        validator = Validator(dialect, Findings(strict=False), pools)
        with suppress(RefusalError):
            self._pools = {name: frozenset(validator.pools.pool(name, TASK) or ()) for name in pools}
            self.rules = {rule.key: rule for rule in declare_files(validator, files, {}).rules if rule.present}

    def shares(self, rule: Rule, by_weight: bool) -> list[Settings]:
        """By pool, and by host for those in none. Without 'by_weight', no percentage is known."""
        declared = self.rules[rule.key].backends if rule.key in self.rules else None
        own = tuple(declared.members) if isinstance(declared, PoolBackends) else ()
        key = own, frozenset(rule.backends)
        if key not in self._names:
            self._names[key] = self._pool_names(*key)
        return _shares(rule.backends, self._names[key], by_weight)

    def _pool_names(self, own: tuple[str, ...], bound: frozenset[Address]) -> dict[Address, str]:
        """Pools may overlap. The rule's own come first, then those that are bound whole, the largest first."""

        def rank(name: str) -> tuple[bool, bool, int]:
            return name not in own, not self._pools[name] <= bound, -len(self._pools[name] & bound)

        names: dict[Address, str] = {}
        for name in sorted(self._pools, key=rank):
            for address in self._pools[name] & bound:
                names.setdefault(address, name)
        return names


def _shares(backends: Backends, pools: dict[Address, str], by_weight: bool) -> list[Settings]:
    weights: Counter[tuple[str, str]] = Counter()
    for address, backend in backends.items():
        holder = ("pool", pools[address]) if address in pools else ("backend", str(address))
        weights[holder] += backend.weight if backend.may_be_serving else 0
    whole = sum(weights.values())
    return [
        {kind: name, "percent": round(100 * weight / whole, 1) if by_weight else None}
        for (kind, name), weight in weights.most_common()
        if whole
    ]
