# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the store that a task means: a folder, or a branch in git that the default folder keeps a copy of."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from .._model.problems import RefusalError, nearest, refusal, shown
from .git.copy import linked_remote
from .git.repository import Remote, Repository, origin_of, without_password
from .git.shared import SharedStore
from .origin import repository_of
from .store import VARIABLE, BalancerStore, StoreKey, make_folder, names_in_folder

LOCAL, ORIGIN = "local", "origin"
_GIT_URLS = ("git+ssh://", "git+https://", "git+file://")


def default_folder() -> str:
    """Return where the store is unless a task says otherwise."""
    base = os.environ.get("XDG_STATE_HOME", "")
    return os.path.join(base if os.path.isabs(base) else os.path.expanduser("~/.local/state"), "l7lb")


def names_a_folder(option: str) -> bool:
    """Return whether a value of the option is meant as a path, and not as a word or a URL."""
    return not (":" in option or nearest(option.strip(), [LOCAL, ORIGIN], cutoff=0.8))


class SiteHint(NamedTuple):
    """What a run's files say of its store."""

    # A path in the repository whose remote 'origin' means.
    path: str = ""
    says_origin: bool = False


class Store:
    """The store that a task names, or else its environment, or else its files."""

    def __init__(self, option: str | None = None, hint: SiteHint = SiteHint()) -> None:  # noqa: B008 - it is immutable
        # A module runs in the playbook's folder, and a variable is meant from where the command was typed.
        typed_in = os.environ.get("PWD") or os.getcwd()
        given, start = (option or "").strip(), ""
        if not given:
            given, start = os.environ.get(VARIABLE, "").strip() or (ORIGIN if hint.says_origin else ""), typed_in
        self._given, self._folder = given, default_folder()
        self._remote: Remote | None = None
        self._repositories: dict[Remote, Repository] = {}
        self._parts: dict[StoreKey, BalancerStore] = {}
        if given == ORIGIN:
            checkouts = map(repository_of, filter(None, (hint.path, typed_in, os.getcwd())))
            if not (checkout := next(filter(None, checkouts), None)):
                raise refusal(
                    "store", f"is origin, but {hint.path or typed_in} is in no git repository. Give a URL, or {LOCAL}."
                )
            self._remote = origin_of(str(checkout))
        elif given.startswith(_GIT_URLS) and given.isprintable():
            self._remote = Remote(given.removeprefix("git+"))
        elif given not in ("", LOCAL):
            if "\0" in given or not names_a_folder(given):
                choices = f"a folder, as in ./NAME; {LOCAL}; {ORIGIN}; or a URL that starts with {', '.join(_GIT_URLS)}"
                raise refusal("store", f"must be {choices}. It is {shown(without_password(given))}.")
            self._folder = os.path.abspath(os.path.join(start, os.path.expanduser(given)))

    def of(self, key: StoreKey) -> BalancerStore:
        if key not in self._parts:
            part = BalancerStore(self._folder, key, is_default=self._given in ("", LOCAL))
            # A job that names no store follows the last that did, so that one machine never has two memories.
            remote = self._remote or (None if self._given else _followed(linked_remote(part)))
            self._parts[key] = SharedStore(self._folder, key, self._repository(remote)) if remote else part
        return self._parts[key]

    def balancers(self, service: StoreKey) -> list[BalancerStore]:
        """List the parts for all balancers of a provider at one service, in every region."""
        top, _region, start = service._replace(balancer_id="").path.split("/")
        return [
            self.of(service._replace(region=unquote(region), balancer_id=unquote(name.removeprefix(start))))
            for region in self._names_in(top)
            for name in self._names_in(f"{top}/{region}")
            if name.startswith(start)
        ]

    def _names_in(self, folder: str) -> list[str]:
        names = names_in_folder(os.path.join(self._folder, folder))
        if self._remote:
            repository = self._repository(self._remote)
            with repository.lock():
                if repository.tip is None:
                    repository.fetch()
                names += repository.names_in(folder)
        return sorted(set(names))

    def _repository(self, remote: Remote) -> Repository:
        folder = os.path.join(self._folder, ".git-copies")
        try:
            make_folder(folder)
        except OSError as error:
            raise refusal(
                "store", f"{folder} cannot be written: {error.strerror}. Set XDG_STATE_HOME to another folder."
            ) from None
        return self._repositories.setdefault(remote, Repository(remote, folder))


def _followed(remote: Remote | None) -> Remote | None:
    """Return a remembered remote with the password that its checkout has for it, which no file of the store keeps."""
    if remote and remote.checkout:
        with suppress(RefusalError):
            if without_password((now := origin_of(remote.checkout)).url) == remote.url:
                return now
    return remote and Remote(remote.url)
