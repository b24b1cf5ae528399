# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Where a drain keeps the weights that it takes away. Several forks may share the file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._model.dialect import Dialect
from .._model.problems import RefusalError, refusal
from .._model.rules import Address, Listener, Rule
from .lock import Lock
from .storage import replace_file

FORMAT = "l7lb.cloud weights"
FORMAT_VERSION = 1

# A rule is known by its id, which a rename keeps.
_IDENTITY = ("provider", "load_balancer", "listener", "rule", "host", "port")

Entries = dict[tuple[Any, ...], dict[str, Any]]
Binding = tuple[Listener, Rule, Address]


class WeightsFile:
    def __init__(self, path: str, dialect: Dialect, seconds: float) -> None:
        self._path = os.path.realpath(path)
        self._dialect = dialect
        self._seconds = seconds
        self._entries = self._load()

    def weight(self, listener: Listener, rule: Rule, address: Address) -> int | None:
        entry = self._entries.get(self._identity((listener, rule, address)))
        return int(entry["weight"]) if entry else None

    def save(self, bindings: list[Binding]) -> None:
        """Save what a drain finds. A weight of 0 never replaces a saved one: it is an earlier drain's work."""
        with self._editing() as entries:
            for binding in bindings:
                _listener, rule, address = binding
                identity, weight = self._identity(binding), rule.backends[address].weight
                if weight or identity not in entries:
                    entries[identity] = (
                        dict(zip(_IDENTITY, identity, strict=True)) | rule.key.view() | {"weight": weight}
                    )

    def forget(self, bindings: list[Binding]) -> None:
        with self._editing() as entries:
            for binding in bindings:
                entries.pop(self._identity(binding), None)

    def _identity(self, binding: Binding) -> tuple[Any, ...]:
        listener, rule, address = binding
        ref = listener.ref
        return self._dialect.name, ref.balancer.id, ref.id, self._dialect.rule_id(rule), address.host, address.port

    @contextmanager
    def _editing(self) -> Iterator[Entries]:
        with Lock(self._path, self._seconds):
            before = self._load()
            self._entries = dict(before)
            yield self._entries
            if self._entries == before:
                return
            lines = ",\n".join(f"  {json.dumps(entry)}" for entry in self._entries.values())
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
