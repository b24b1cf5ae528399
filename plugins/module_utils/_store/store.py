# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps what every job must know of a balancer, in a folder: its holds, its runs and its backups."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote

from .._model.files import read_text, write_atomically
from .._model.problems import RefusalError, refusal
from .locks import SharedNote

VARIABLE = "L7LB_STORE"


class StoreKey(NamedTuple):
    """Names the balancer that a part of the store is for. A rehearsal, staging and production differ in one of these."""

    service: str
    region: str
    provider: str
    balancer_id: str

    @property
    def path(self) -> str:
        # The service chooses the id, so nothing in it may lead out of the folder.
        names = self.service, self.region, f"{self.provider}-{self.balancer_id}"
        return "/".join(quote(name, safe="").replace("%3A", "+").replace("..", "%2E%2E") for name in names)


class BalancerStore:
    """One balancer's files. They are written only under its lock, each whole or not at all, and for the owner only."""

    def __init__(self, folder: str, key: StoreKey, is_default: bool) -> None:
        self.key = key
        self.is_default = is_default
        self.folder = os.path.join(folder, key.path)
        # How often sharing it has held the run up. What was read before may be out of date after.
        self.delays = 0

    def path_of(self, name: str) -> str:
        return os.path.join(self.folder, name)

    def names_in(self, folder: str) -> list[str]:
        return names_in_folder(self.path_of(folder))

    def read(self, name: str, version: int) -> dict[str, Any]:
        """Return the content of a JSON file, which is empty if there is none."""
        path = self.path_of(name)
        if not os.path.exists(path):
            return {}
        try:
            content: dict[str, Any] = json.loads(read_text(path))
            if content["version"] > version:
                raise refusal("store", f"{path} has format {content['version']}. Upgrade the collection.")
        except OSError as error:
            raise refusal("store", f"{path} cannot be read: {error.strerror}.") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            raise self.damaged(name) from None
        return content

    def damaged(self, name: str) -> RefusalError:
        way_out = "Repair it, or move it away to go on without what it holds."
        return refusal("store", f"{self.path_of(name)} is damaged, and was left as it is. {way_out}")

    def write(self, name: str, text: str) -> str:
        """Create or replace a file, and return its path."""
        path = self.path_of(name)
        try:
            make_folder(os.path.dirname(path))
            write_atomically(path, text, is_secret=True)
        except OSError as error:
            raise self._unwritable(error) from None
        return path

    def remove(self, name: str) -> None:
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(self.path_of(name))
        except OSError as error:
            raise self._unwritable(error) from None

    # A folder has one machine's users, whom the lock keeps apart. These are for a store that machines share.

    def refresh(self, with_history: bool = False) -> None:
        """Get what other machines have recorded, once."""

    def wait_for_turn(self, seconds: float, note: SharedNote) -> None:
        """Wait until no other machine is at work. The lease will tell others what the note says."""

    def left_in_flight(self) -> dict[str, Any]:
        """Return another machine's note of a write that may still take effect."""
        return {}

    @property
    def has_turn(self) -> bool:
        """Whether no other machine is known to have been at work since this run's claim."""
        return True

    @property
    def needs_a_turn(self) -> bool:
        """Whether there is something to publish or to clear, also for a run that changes nothing."""
        return False

    def claim(self) -> bool:
        """Take the turn that was waited for. False if another machine came first, so that all must be read again."""
        return True

    def publish(self) -> None:
        """Let other machines have what was written here."""

    def keep_alive(self) -> None:
        """Show other machines that this run is still at work."""

    def check_turn(self) -> None:
        """Raise CloudError unless a write may begin now."""

    def release(self) -> None:
        """Publish, and let other machines in."""

    def _unwritable(self, error: OSError) -> RefusalError:
        way_out = f"Mend that, or name another folder in the option store or in {VARIABLE}."
        return refusal("store", f"{self.folder} cannot be written: {error.strerror}. {way_out}")


def make_folder(path: str) -> None:
    """Make a folder, and those above it, for the owner only."""
    if not os.path.lexists(path):
        make_folder(os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)


def names_in_folder(folder: str) -> list[str]:
    """List a folder of the store, which may not be there yet."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith(".")) if os.path.isdir(folder) else []
    except OSError as error:
        raise refusal("store", f"{folder} cannot be read: {error.strerror}.") from None
