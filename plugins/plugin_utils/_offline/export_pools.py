# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds which existing pools still describe a live rule, and which follow a change of hosts."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from ...module_utils._config.pools import PoolSource, Shares
from ...module_utils._config.rules import Validator
from ...module_utils._input.shares import TOLERANCE, distance
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import TASK, Findings
from ...module_utils._model.rules import Address, Settings
from ...module_utils._model.settings import BadValueError
from .._export.file_content import backend_entries

# A live rule's backends, as the export declares them.
LiveBackends = Mapping[Address, Settings]


class KnownPools:
    """Compares named pools with live backends."""

    def __init__(self, dialect: Dialect, sources: Mapping[str, PoolSource]) -> None:
        self._dialect = dialect
        self.sources = sources
        # What cannot be read in this dialect, such as another provider's pool, fits no rule.
        self._pools = Validator(dialect, Findings(strict=False), sources).pools
        self._by_addresses: dict[frozenset[Address], dict[str, LiveBackends]] = defaultdict(dict)
        for name in sources:
            if backends := self._pools.pool(name, TASK):
                self._by_addresses[frozenset(backends)][name] = backends

    def option_for(self, bound: LiveBackends, written: Settings, usable: Collection[str]) -> Settings:
        """Name a rule's backends: by the pool or split that it had, or by a 'usable' pool, or else in a list."""
        if self._still_holds(written, bound):
            return written
        name = next((name for name in self._fitting(bound) if name in usable), None)
        return {"backends": backend_entries(bound)} if name is None else {"pool": name}

    def new_contents(self, uses: Iterable[tuple[Settings, LiveBackends]]) -> dict[str, list[Settings]]:
        """Find the pools of which most rules now have other backends. 'uses' has each rule's option and backends."""
        holding: Counter[str] = Counter()
        changed: dict[str, dict[str, list[LiveBackends]]] = defaultdict(lambda: defaultdict(list))
        for written, bound in uses:
            if self._still_holds(written, bound):
                shares = Shares().parse(written.get("split") or {written["pool"]: 100})
                holding.update(name for name, share in shares.items() if share)
            # A rule that has the backends of another pool has moved there, and says nothing of its old one.
            elif "pool" in written and bound and not self._fitting(bound):
                changed[written["pool"]][json.dumps(backend_entries(bound))].append(bound)
        contents = {}
        for name, by_content in changed.items():
            most = max(by_content.values(), key=len)
            if len(most) > holding[name]:
                contents[name] = backend_entries(most[0])
        return contents

    def _fitting(self, bound: LiveBackends) -> list[str]:
        candidates = self._by_addresses.get(frozenset(bound), {})
        return [name for name, pool in candidates.items() if all(self._same(pool[one], bound[one]) for one in bound)]

    def _same(self, declared: Settings, live: Settings) -> bool:
        defaults = {setting.name: setting.on_create for setting in self._dialect.backend_settings}
        defaults["weight"] = self._dialect.default_weight
        # Where the declaration is silent, a live backend may have any value.
        declared = {"weight": defaults["weight"]} | declared
        return declared.items() <= (defaults | live).items()

    def _still_holds(self, written: Settings, bound: LiveBackends) -> bool:
        if "split" not in written:
            return written.get("pool") in self._fitting(bound)
        try:
            split = self._pools.split(Shares().parse(written["split"]), TASK)
        except BadValueError:
            return False
        if split is None or split.keys() != bound.keys():
            return False
        default_weight = self._dialect.default_weight
        totals = [
            sum(bound[one].get("weight", default_weight) for one in members) for members in split.members.values()
        ]
        return all(totals) and distance(totals, list(split.shares.values())) <= TOLERANCE
