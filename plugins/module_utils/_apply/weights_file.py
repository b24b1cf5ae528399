# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Where a drain keeps the weights that it takes away. Several forks may share the file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from .._model.dialect import Dialect
from .._model.listeners import ListenerRef, Live
from .._model.problems import RefusalError, refusal
from .._model.rules import Address, Rule
from .._planning.plan import Plan
from .lock import Lock
from .storage import replace_file

FORMAT = "l7lb.cloud weights"
FORMAT_VERSION = 1

# A rule is known by its id, which a rename keeps.
_IDENTITY = ("provider", "load_balancer", "listener", "rule", "host", "port")

Entries = dict[tuple[Any, ...], dict[str, Any]]


class WeightsFile:
    """A task's weights_file."""

    def __init__(self, path: str, dialect: Dialect, seconds: float) -> None:
        self._path = os.path.realpath(path)
        self._dialect = dialect
        self._seconds = seconds

    def recall(self, live: Live) -> None:
        """Tell each drained backend its saved weight."""
        entries = self._load()
        for listener in live.values():
            for rule, address, identity in self._bindings(listener.ref, listener.every_rule()):
                if identity in entries and not rule.backends[address].weight:
                    rule.backends[address] = rule.backends[address]._replace(saved_weight=entries[identity]["weight"])

    def save(self, plan: Plan) -> None:
        """Save the weights of the backends that a plan leaves drained."""
        with self._editing() as entries:
            for part in plan.listeners:
                for rule, address, identity in self._bindings(part.listener.ref, part.outcome.values()):
                    if (weight := rule.backends[address].saved_weight) is not None:
                        entries[identity] = dict(
                            zip(_IDENTITY, identity, strict=True), **rule.key.view(), weight=weight
                        )

    def forget_restored(self, live: Live) -> None:
        """Drop these listeners' entries, except where the backend is still bound and without weight."""
        with self._editing() as entries:
            for listener in live.values():
                bindings = self._bindings(listener.ref, listener.every_rule())
                drained = {identity for rule, address, identity in bindings if not rule.backends[address].weight}
                for identity in entries.keys() - drained:
                    if identity[:3] == (self._dialect.name, listener.ref.balancer.id, listener.ref.id):
                        del entries[identity]

    def _bindings(self, ref: ListenerRef, rules: Iterable[Rule]) -> Iterator[tuple[Rule, Address, tuple[Any, ...]]]:
        """Each backend of each rule, with what identifies its entry."""
        for rule in rules:
            where = self._dialect.name, ref.balancer.id, ref.id, self._dialect.rule_id(rule)
            yield from ((rule, address, (*where, address.host, address.port)) for address in rule.backends)

    @contextmanager
    def _editing(self) -> Iterator[Entries]:
        with Lock(self._path, self._seconds):
            before = self._load()
            entries = dict(before)
            yield entries
            if entries == before:
                return
            lines = ",\n".join(f"  {json.dumps(entry)}" for entry in entries.values())
            try:
                replace_file(
                    self._path, f'{{"format": "{FORMAT}", "version": {FORMAT_VERSION}, "weights": [\n{lines}\n]}}\n'
                )
            except OSError as error:
                raise self._refusal(f"cannot be written: {error.strerror}. Give another path.") from None

    def _load(self) -> Entries:
        try:
            with open(self._path, "rb") as file:
                raw = file.read()
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}. Give another path.") from None
        if not raw.strip():
            return {}
        try:
            content = json.loads(raw)
            if content["format"] == FORMAT and content["version"] != FORMAT_VERSION:
                raise self._refusal(f"has format {content['version']}, not {FORMAT_VERSION}. Upgrade the collection.")
            if content["format"] == FORMAT and all(entry["weight"] in range(101) for entry in content["weights"]):
                return {tuple(entry[name] for name in _IDENTITY): entry for entry in content["weights"]}
        except (ValueError, LookupError, TypeError):
            pass
        raise self._refusal("is damaged, or is not a weights file. It was left as it is; repair it or give another.")

    def _refusal(self, text: str) -> RefusalError:
        return refusal("weights_file", f"{self._path} {text}")
