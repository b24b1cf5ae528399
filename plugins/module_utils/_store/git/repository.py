# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Fetches and pushes the store's branch with the git program, through a bare repository of the collection's own."""

from __future__ import annotations

import hashlib
import os
import re
import signal
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from ..._http import journal
from ..._model.files import read_text, write_atomically
from ..._model.problems import TASK, Problem, RefusalError, refusal
from ..locks import Lock

BRANCH = "l7lb-store"
SECONDS_PER_CALL = 30
_MAX_FILE_BYTES = 32 * 1024 * 1024
_NO_BRANCH = b"find remote ref"
_PASSWORD = re.compile(r"(?<=://)(?:[^/\s]*:(?!\d+/)\S*|(?<=https://)[^/\s]*)@")
# Git would take part of such a password for the host or the path, and repeat it.
_UNESCAPED_PASSWORD = re.compile(r"://[^/@]*:(?!\d+/)[^@]*[/?#][^@]*@")
_ENVIRONMENT = {
    "GIT_ALLOW_PROTOCOL": "ssh:https:file",
    "GIT_TERMINAL_PROMPT": "0",
    "GCM_INTERACTIVE": "never",
    "SSH_ASKPASS_REQUIRE": "never",
    "GIT_LITERAL_PATHSPECS": "1",
    "LC_ALL": "C",
}
# As a hook has them set. They would lead git to the user's own repository.
_OF_A_CHECKOUT = re.compile("GIT_(DIR|WORK_TREE|INDEX_FILE|COMMON_DIR|OBJECT_DIRECTORY|NAMESPACE|QUARANTINE_PATH)")


class UnreachableError(RefusalError):
    """The repository did not answer, or did not take a push."""

    def __init__(self, url: str, cause: str) -> None:
        way_out = "To go on from what this machine last saw, set store: local, or L7LB_STORE=local. Its records are pushed later."
        super().__init__(
            Problem(TASK.describe(), "store", f"{without_password(url)} cannot be used: {cause} {way_out}")
        )


class Remote(NamedTuple):
    """Where a git store is."""

    url: str
    # For 'origin': the checkout whose remote it is. A CI system leaves its credentials in that one's configuration.
    checkout: str = ""


def without_password(text: str) -> str:
    """Remove the passwords and tokens from the URLs in a text."""
    return _PASSWORD.sub("", text)


def origin_of(checkout: str) -> Remote:
    """Look up a checkout's remote 'origin'."""
    found = _run(["-C", checkout, "config", "--get", "remote.origin.url"])
    url = found.stdout.decode(errors="replace").strip()
    if found.returncode or not url:
        raise refusal(
            "store",
            f"is origin, but git finds no such remote in {checkout}. Add it, or give a URL. {_said(found)}".strip(),
        )
    return Remote(url if ":" in url else os.path.normpath(os.path.join(checkout, url)), checkout)


def _run(
    arguments: list[str], text: bytes = b"", variables: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[bytes]:
    """Run git with a deadline, and with no terminal that it or ssh could ask on."""
    environment = {name: value for name, value in os.environ.items() if not _OF_A_CHECKOUT.fullmatch(name)}
    pipe, command = subprocess.PIPE, ["git", *arguments]
    try:
        process = subprocess.Popen(  # pylint: disable=ansible-bad-function
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env={**environment, **_ENVIRONMENT, **(variables or {})},
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        raise refusal("store", f"needs the program git, which could not be started: {error}. Install it.") from None
    with process:
        try:
            output, errors = process.communicate(text, SECONDS_PER_CALL)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            return subprocess.CompletedProcess(command, 1, b"", f"git gave no answer in {SECONDS_PER_CALL} s".encode())
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def _said(done: subprocess.CompletedProcess[bytes]) -> str:
    lines = [line for line in done.stderr.decode(errors="replace").splitlines() if not line.startswith("hint:")]
    text = without_password(" ".join(" ".join(lines).split()))
    return "".join(filter(str.isprintable, text))[:400].rstrip(".") + "." if text else ""


class Repository:
    """The store's branch as it was last fetched or pushed. The user's own checkouts are never written to."""

    def __init__(self, remote: Remote, folder: str) -> None:
        """'folder' is where the bare repositories are kept."""
        if _UNESCAPED_PASSWORD.search(remote.url):
            raise refusal("store", "has a password with /, ? or # in its URL. Write these as %2F, %3F and %23.")
        self.remote = remote
        self._path = os.path.join(folder, hashlib.sha256(without_password(remote.url).encode()).hexdigest()[:16])
        self._has_fetched = False

    @property
    def tip(self) -> str | None:
        """The branch's commit: empty while there is no branch, and None before this run's first fetch.

        This machine's runs share it, as they share the folder, which an older commit would put back in time.
        """
        try:
            return read_text(f"{self._path}.tip") if self._has_fetched else None
        except OSError as error:
            raise refusal("store", f"{self._path}.tip cannot be read: {error.strerror}.") from None

    def _move_to(self, commit: str) -> None:
        try:
            write_atomically(f"{self._path}.tip", commit, is_secret=True)
        except OSError as error:
            raise refusal("store", f"{self._path}.tip cannot be written: {error.strerror}.") from None
        self._has_fetched = True

    def lock(self) -> Lock:
        """Return the lock that this machine's runs and threads hold for the length of a few calls."""
        return Lock(self._path, 6 * SECONDS_PER_CALL)

    def fetch(self) -> None:
        if not os.path.exists(os.path.join(self._path, "HEAD")):
            self._git("init", "--quiet", "--bare", "--shared=0600", "--template=")
        # Under the lock, any that git has left is a killed run's.
        for name in ("shallow", "refs/pending", "refs/fetched"):
            with suppress(OSError):
                os.unlink(os.path.join(self._path, f"{name}.lock"))
        journal.trace(f"fetching the store from {without_password(self.remote.url)}")
        # FETCH_HEAD would keep the URL.
        options = ("--quiet", "--depth=1", "--no-tags", "--no-write-fetch-head")
        done = self._try("fetch", *options, "--", self.remote.url, f"+refs/heads/{BRANCH}:refs/fetched")
        if done.returncode and _NO_BRANCH not in done.stderr:
            raise UnreachableError(self.remote.url, _said(done))
        self._move_to("" if done.returncode else self._git("rev-parse", "refs/fetched").decode().strip())

    def names_in(self, folder: str) -> list[str]:
        listed = self._git("ls-tree", "-z", "--name-only", tip, "--", f"{folder}/") if (tip := self.tip) else b""
        return [os.path.basename(name) for name in listed.decode(errors="replace").split("\0")[:-1]]

    def files_in(self, folder: str) -> dict[str, str]:
        """Return the object id of each plain file below a folder, by its path in there."""
        listed = self._git("ls-tree", "-z", "-r", "-l", tip, "--", f"{folder}/") if (tip := self.tip) else b""
        entries = (line.split(maxsplit=4) for line in listed.decode(errors="replace").split("\0")[:-1])
        return {
            path.removeprefix(f"{folder}/"): object_id
            for mode, _kind, object_id, size, path in entries
            if mode == "100644" and int(size) <= _MAX_FILE_BYTES
        }

    def texts(self, object_ids: Iterable[str]) -> dict[str, str]:
        """Return the content of files, by their object ids."""
        asked = list(dict.fromkeys(object_ids))
        output = self._git("cat-file", "--batch", text="".join(f"{one}\n" for one in asked)) if asked else b""
        texts, start = {}, 0
        for object_id in asked:
            end = output.index(b"\n", start)
            size = int(output[start:end].split()[2])
            texts[object_id], start = output[end + 1 : end + 1 + size].decode(errors="replace"), end + size + 2
        return texts

    def push(self, files: Mapping[str, str | None], subject: str) -> str:
        """Commit these files, deleting those that are None, and push unless the branch has moved. Returns why it failed."""
        lines = ["commit refs/pending", "committer l7lb.cloud <> now", _data(f"{subject} [skip ci]\n")]
        lines += [f"from {self.tip}"] if self.tip else []
        lines += [
            f"D {path}" if text is None else f"M 100644 inline {path}\n{_data(text)}" for path, text in files.items()
        ]
        self._git(
            "fast-import",
            "--quiet",
            "--force",
            "--date-format=now",
            text="reset refs/pending\n" + "\n".join(lines) + "\n",
        )
        commit = self._git("rev-parse", "refs/pending").decode().strip()
        journal.trace(f"pushing the store: {subject}")
        expected = f"--force-with-lease=refs/heads/{BRANCH}:{self.tip or ''}"
        done = self._try(
            "push",
            "--quiet",
            "--no-verify",
            "--no-signed",
            expected,
            "--",
            self.remote.url,
            f"{commit}:refs/heads/{BRANCH}",
        )
        if done.returncode:
            return _said(done) or "the push failed."
        self._move_to(commit)
        return ""

    @cached_property
    def _variables(self) -> dict[str, str]:
        """The checkout's own settings for reaching its remote, as variables, since arguments show in 'ps'."""
        if not self.remote.checkout:
            return {}
        wanted = r"^(http\.|credential\.|url\.|core\.sshcommand)"
        found = _run(["-C", self.remote.checkout, "config", "--local", "--includes", "-z", "--get-regexp", wanted])
        variables, count = {}, int(os.environ.get("GIT_CONFIG_COUNT") or 0)
        for entry in found.stdout.decode(errors="replace").split("\0")[:-1]:
            variables[f"GIT_CONFIG_KEY_{count}"], _newline, variables[f"GIT_CONFIG_VALUE_{count}"] = entry.partition(
                "\n"
            )
            count += 1
        return variables | {"GIT_CONFIG_COUNT": str(count)}

    def _try(self, *arguments: str, text: str = "") -> subprocess.CompletedProcess[bytes]:
        settings = ("gc.autoDetach=false", "core.hooksPath=/dev/null")
        options = [word for setting in settings for word in ("-c", setting)]
        return _run([f"--git-dir={self._path}", *options, *arguments], text.encode(), self._variables)

    def _git(self, *arguments: str, text: str = "") -> bytes:
        done = self._try(*arguments, text=text)
        if done.returncode:
            raise UnreachableError(self.remote.url, _said(done))
        return done.stdout


def _data(text: str) -> str:
    return f"data {len(text.encode())}\n{text}"
