# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps what every job must know of a balancer, in a folder: its holds, its runs and its backups."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from .._model.files import read_text, write_atomically
from .._model.problems import RefusalError, nearest, refusal, shown

VARIABLE = "L7LB_STORE"
LOCAL = "local"


def default_folder() -> str:
    """Return where the store is unless a task says otherwise."""
    base = os.environ.get("XDG_STATE_HOME", "")
    return os.path.join(base if os.path.isabs(base) else os.path.expanduser("~/.local/state"), "l7lb")


def names_a_folder(option: str) -> bool:
    """Return whether a value of the option is meant as a path, and not as a word or a URL."""
    return not (":" in option or nearest(option.strip(), [LOCAL], cutoff=0.8))


class Shelf(NamedTuple):
    """Which balancer a part of the store is for. A rehearsal, staging and production differ in one of these."""

    service: str
    region: str
    provider: str
    balancer_id: str

    @property
    def path(self) -> str:
        # The service chooses the id, so nothing in it may lead out of the folder.
        names = self.service, self.region, f"{self.provider}-{self.balancer_id}"
        return "/".join(quote(name, safe="").replace("%3A", "+").replace("..", "%2E%2E") for name in names)


class Store:
    """The store that a task names."""

    def __init__(self, option: str | None = None) -> None:
        given, start = (option or "").strip(), ""
        if not given:
            # A module runs in the playbook's folder, and a variable is meant from where the command was typed.
            given, start = os.environ.get(VARIABLE, "").strip(), os.environ.get("PWD", "")
        self.is_default = given in ("", LOCAL)
        if not self.is_default and ("\0" in given or not names_a_folder(given)):
            raise refusal("store", f"must be a folder, as in ./NAME, or {LOCAL}, not {shown(given)}.")
        folder = default_folder() if self.is_default else os.path.join(start, os.path.expanduser(given))
        self.folder = os.path.abspath(folder)

    def of(self, shelf: Shelf) -> BalancerStore:
        return BalancerStore(self, shelf)

    def balancers(self, region: Shelf) -> list[BalancerStore]:
        """List the parts for all balancers of a provider in one region."""
        folder, start = os.path.split(self.of(region._replace(balancer_id="")).folder)
        names = [name.removeprefix(start) for name in _names_in(folder) if name.startswith(start)]
        return [self.of(region._replace(balancer_id=unquote(name))) for name in names]


class BalancerStore:
    """One balancer's files. They are written only under its lock, each whole or not at all, and for the owner only."""

    def __init__(self, store: Store, shelf: Shelf) -> None:
        self.shelf = shelf
        self.is_default = store.is_default
        self.folder = os.path.join(store.folder, shelf.path)

    def path_of(self, name: str) -> str:
        return os.path.join(self.folder, name)

    def names_in(self, folder: str) -> list[str]:
        return _names_in(self.path_of(folder))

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
            _make_folder(os.path.dirname(path))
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

    def _unwritable(self, error: OSError) -> RefusalError:
        way_out = f"Mend that, or name another folder in the option store or in {VARIABLE}."
        return refusal("store", f"{self.folder} cannot be written: {error.strerror}. {way_out}")


def _make_folder(path: str) -> None:
    """Make a folder, and those above it, for the owner only."""
    if not os.path.lexists(path):
        _make_folder(os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)


def _names_in(folder: str) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith(".")) if os.path.isdir(folder) else []
    except OSError as error:
        raise refusal("store", f"{folder} cannot be read: {error.strerror}.") from None
