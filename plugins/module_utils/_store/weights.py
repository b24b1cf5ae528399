# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes the weights that drains have saved: the store's file, or one that several forks and balancers share."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from .._model.files import check_regular, read_text, write_atomically
from .._model.problems import RefusalError, refusal
from .._model.rules import DrainScope
from .files import unwritable
from .locks import Lock
from .store import BalancerStore

FORMAT = "l7lb.cloud weights"
FORMAT_VERSION = 1
# A rule is known by its id, which a rename keeps.
IDENTITY = ("provider", "load_balancer", "listener", "rule", "host", "port")
STORE_FILE = "weights.json"
_DAMAGED = "is damaged, or is not a weights file. It was left as it is; repair it, or move it away."

Identity = tuple[Any, ...]
Entries = dict[Identity, dict[str, Any]]


class WeightsFile:
    """A file of saved weights. With 'store', it is that balancer's own."""

    def __init__(self, path: str, store: BalancerStore | None = None) -> None:
        self.path = os.path.realpath(path)
        self._store = store

    @contextmanager
    def editing(self, seconds: float) -> Iterator[Entries]:
        with nullcontext() if self._store else Lock(self.path, seconds):
            before = self.load()
            entries = dict(before)
            yield entries
            if entries != before:
                self._write(entries)

    def _write(self, entries: Entries) -> None:
        lines = ",\n".join(f"  {json.dumps(entry)}" for entry in entries.values())
        text = f'{{"format": "{FORMAT}", "version": {FORMAT_VERSION}, "weights": [\n{lines}\n]}}\n'
        try:
            if self._store:
                self._store.write(STORE_FILE, text)
            else:
                write_atomically(self.path, text)
        except OSError as error:
            raise unwritable("weights_file", self.path, error) from None

    def load(self) -> Entries:
        if self._store and not os.path.exists(self.path):
            return {}
        try:
            check_regular(self.path)
            text = read_text(self.path)
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}. Give another path.") from None
        except UnicodeDecodeError:
            raise self._refusal(_DAMAGED) from None
        if not text.strip():
            return {}
        try:
            content = json.loads(text)
            if content["format"] == FORMAT and content["version"] != FORMAT_VERSION:
                raise self._refusal(f"has format {content['version']}, not {FORMAT_VERSION}. Upgrade the collection.")
            if content["format"] == FORMAT and all(map(_is_sound, content["weights"])):
                return {tuple(entry[name] for name in IDENTITY): entry for entry in content["weights"]}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            pass
        raise self._refusal(_DAMAGED)

    def _refusal(self, text: str) -> RefusalError:
        return refusal("store" if self._store else "weights_file", f"{self.path} {text}")


def drain_of(entry: dict[str, Any]) -> DrainScope | None:
    """Return where an entry's drain applies, or None once it has ended. Files of release 1.0 do not say where."""
    return DrainScope(**entry.get("drain", {})) if entry["weight"] or "drain" in entry else None


def _is_sound(entry: dict[str, Any]) -> bool:
    drain_of(entry)  # raises if it is malformed
    has_types = isinstance(entry.get("time", 0), int | float) and isinstance(entry.get("by", {}), dict)
    return entry["weight"] in range(101) and has_types
