# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps a balancer's files in the default folder level with those on the store's branch."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ..._model.files import read_text
from ..._model.problems import RefusalError, refusal
from ..._model.secret_values import HEADERS, as_digests
from ..store import BalancerStore
from .repository import Remote, Repository, without_password

# The branch's address, and each file as it was when the two sides last agreed. It stays on this machine.
LINK_FILE = "git.json"
_FOLDERS = ("", "unfinished", "runs", "backups")
# Whoever can push chooses the names, so only these become files.
_NAME = re.compile(r"holds\.json|weights\.json|(unfinished|runs|backups)/\w[\w.-]{0,150}", re.ASCII)


class _Agreed(NamedTuple):
    object_id: str
    # What tells that this machine has written the file since.
    stamp: str
    # Only of the files that two sides may both change.
    text: str = ""


class Lineage(NamedTuple):
    """Tells a branch that has gone on from one that was made anew or set back. The lease carries it."""

    # Drawn with the first lease.
    root: str
    leases: int

    @classmethod
    def of(cls, content: Mapping[str, Any]) -> Lineage:
        leases = content.get("leases")
        return cls(str(content.get("root", "")), leases if isinstance(leases, int) else 0)


def linked_remote(files: BalancerStore) -> Remote | None:
    """Return the git store that a balancer's folder was last used with."""
    link = files.read(LINK_FILE, version=1)
    return Remote(str(link.get("url")), str(link.get("checkout") or "")) if link else None


class LocalCopy:
    """One balancer's folder as a copy of the branch. Use it only under the repository's lock."""

    def __init__(self, files: BalancerStore, repository: Repository) -> None:
        self._files = files
        self._repository = repository
        self._url = without_password(repository.remote.url)

    def pull(self, theirs: Mapping[str, str], lineage: Lineage, with_history: bool) -> None:
        """Take over what others have changed, and merge what both sides have. 'theirs' are the branch's object ids."""
        agreed, known = self._load()
        # A branch that was deleted or set back is filled again, and never empties this copy.
        if not theirs or lineage.root != known.root or lineage.leases < known.leases:
            agreed = {}
        names = [
            name for name in {*theirs, *agreed} if _NAME.fullmatch(name) and (with_history or not _is_history(name))
        ]
        moved = [name for name in names if theirs.get(name) != (agreed[name].object_id if name in agreed else None)]
        texts = self._repository.texts(theirs[name] for name in moved if name in theirs)
        for name in moved:
            is_mine, base = self._stamp(name) != (agreed[name].stamp if name in agreed else ""), agreed.pop(name, None)
            text = texts[theirs[name]] if name in theirs else ""
            if is_mine:
                if "/" not in name and (text or self._stamp(name)):
                    self._files.write(name, self._merged(name, base.text if base else "", text))
            elif name in theirs:
                self._files.write(name, text)
            else:
                self._files.remove(name)
            if name in theirs:
                stamp = "changed here" if is_mine else self._stamp(name)
                agreed[name] = _Agreed(theirs[name], stamp, "" if "/" in name else text)
        self._save(agreed, lineage)

    def changes(self) -> tuple[dict[str, str | None], Callable[[Mapping[str, str], Lineage], None]]:
        """Return this machine's changes as they are to be pushed, and what to tell the branch's object ids afterwards."""
        agreed, _known = self._load()
        here = {
            os.path.join(folder, name) for folder in _FOLDERS for name in BalancerStore.names_in(self._files, folder)
        }
        stamps = {name: self._stamp(name) for name in filter(_NAME.fullmatch, {*here, *agreed})}
        changed = [name for name, stamp in stamps.items() if stamp != (agreed[name].stamp if name in agreed else "")]
        texts = {name: _without_secrets(self._text(name)) if stamps[name] else None for name in changed}

        def pushed(object_ids: Mapping[str, str], lineage: Lineage) -> None:
            for name, text in texts.items():
                agreed.pop(name, None)
                if text is not None and name in object_ids:
                    agreed[name] = _Agreed(object_ids[name], stamps[name], "" if "/" in name else text)
            self._save(agreed, lineage)

        return texts, pushed

    def _stamp(self, name: str) -> str:
        with suppress(FileNotFoundError):
            status = os.stat(self._files.path_of(name))
            return f"{status.st_ino} {status.st_mtime_ns} {status.st_size}"
        return ""

    def _text(self, name: str) -> str:
        try:
            return read_text(self._files.path_of(name), errors="replace")
        except OSError as error:
            raise refusal("store", f"{self._files.path_of(name)} cannot be read: {error.strerror}.") from None

    def _merged(self, name: str, base: str, theirs: str) -> str:
        """Merge the lists of a file: an entry stays unless one side has removed it."""
        try:
            own = self._text(name) if self._stamp(name) else ""
            old, mine, other = (json.loads(text or "{}") for text in (base, own, theirs))
            merged = mine | other
            for key in (key for key, value in merged.items() if isinstance(value, list)):
                before, ours, yours = (as_digests(side.get(key, [])) for side in (old, mine, other))
                staying = [entry for entry in yours if entry in ours or entry not in before]
                merged[key] = staying + [entry for entry in ours if entry not in before and entry not in yours]
        except (ValueError, TypeError, AttributeError, RecursionError):
            message = (
                f"{self._files.path_of(name)} is damaged, here or in {self._url}. Repair it, or remove the damaged one."
            )
            raise refusal("store", message) from None
        return json.dumps(merged) + "\n"

    def _load(self) -> tuple[dict[str, _Agreed], Lineage]:
        # Without it, every file counts as changed here, which loses nothing.
        with suppress(RefusalError, TypeError, LookupError, AttributeError):
            link = self._files.read(LINK_FILE, version=1)
            if link["url"] == self._url:
                return {name: _Agreed(*entry) for name, entry in link["files"].items()}, Lineage.of(link)
        return {}, Lineage.of({})

    def _save(self, agreed: Mapping[str, _Agreed], lineage: Lineage) -> None:
        link: dict[str, Any] = {"version": 1, "url": self._url, "checkout": self._repository.remote.checkout}
        text = json.dumps(link | lineage._asdict() | {"files": agreed}, sort_keys=True) + "\n"
        if not self._stamp(LINK_FILE) or text != self._text(LINK_FILE):
            self._files.write(LINK_FILE, text)


def _is_history(name: str) -> bool:
    return name.startswith(("runs/", "backups/"))


def _without_secrets(text: str) -> str:
    """Put a digest in the place of each value that reports mask, since everyone who reads the repository reads the store."""
    if HEADERS not in text:
        return text
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        return ""  # a damaged file cannot be told from its secrets
    return text if as_digests(content) == content else json.dumps(as_digests(content)) + "\n"
