# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says where a run comes from: its job, its files, who began it and why."""

from __future__ import annotations

import getpass
import hashlib
import json
import os
import platform
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._model.files import read_text
from .._model.rules import Settings
from .files import timestamp

# The kinds of job.
RULES, SHIFT, HOST, LISTENER, BLOCK, ROLLBACK = "rules", "shift", "host", "listener", "block", "rollback"
# In place of a digest of src, for a run that has none.
NO_SOURCE = "task"


@dataclass(frozen=True)
class Origin:
    """What a run's record says of it, besides its changes."""

    job: str
    reason: str = ""
    # The paths of its rules files and folders, and of those files that declare something for the listener.
    src: Sequence[str] = ()
    files: Sequence[str] = ()
    env: str = ""
    # The listener's region, if a file states it.
    region: str = ""
    # What else tells its work from that of other jobs of its kind, such as a host's name.
    subject: str = ""
    run_id: str = ""
    # The providers of all the run's listeners.
    providers: Sequence[str] = ()
    takes_back: str = ""
    # Whether other listeners' jobs belong to the same run, so that this one's success does not finish it.
    goes_on: bool = False

    @property
    def source(self) -> str:
        """A digest that is the same for every run of these files in this environment, in any clone."""
        return _digest(names_of(self.src), self.env) if self.src else NO_SOURCE

    @property
    def work(self) -> str:
        """A digest that is the same for a run and for the one that finishes it."""
        return _digest(self.job, self.source, self.subject)

    def author(self) -> Settings:
        """Return who makes a hold now, and why."""
        return {"user": _user(), "time": timestamp()} | ({"reason": self.reason} if self.reason else {})

    def header(self) -> Settings:
        start = self.src[0] if self.src else "."
        return {
            "run_id": self.run_id,
            "job": self.job,
            "reason": self.reason,
            "user": _user(),
            "machine": platform.node(),
            "commit": _variable("GITHUB_SHA", "CI_COMMIT_SHA") or _commit_at(start),
            "ci_job": _variable("CI_JOB_URL", "BUILD_URL", "GITHUB_RUN_ID"),
            "src": names_of(self.src),
            "files": names_of(self.files),
            "env": self.env,
            "region": self.region,
            "providers": list(self.providers),
            "takes_back": self.takes_back,
        }


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _user() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return _variable("GITHUB_ACTOR", "GITLAB_USER_LOGIN", "SUDO_USER") or getpass.getuser()
    return f"user {os.getuid()}"


def repository_of(path: str) -> Path | None:
    """Return the top of the git work tree that holds a path."""
    start = Path(os.path.realpath(path))
    return next((folder for folder in (start, *start.parents) if os.path.exists(folder / ".git")), None)


def names_of(paths: Sequence[str]) -> list[str]:
    """Name paths as every clone would: by the repository and the path in it. Elsewhere, by the absolute path."""
    names = set()
    for path in map(os.path.realpath, paths):
        top = repository_of(path)
        names.add(f"{_name_of(top)}:{Path(path).relative_to(top)}" if top else path)
    return sorted(names)


def _git_file(top: Path, name: str) -> str:
    """Read a file of git's own, since the program may be missing. It is empty if it cannot be read."""
    folders = [top / ".git"]
    with suppress(OSError, ValueError):
        # A linked work tree has a folder of its own, and shares the rest.
        folders = [top / read_text(str(folders[0])).removeprefix("gitdir:").strip()]
        folders.append(folders[0] / read_text(str(folders[0] / "commondir")).strip())
    for folder in folders:
        with suppress(OSError, ValueError):
            return read_text(str(folder / name), errors="replace")
    return ""


def _name_of(top: Path) -> str:
    """Return the last part of origin's URL, which is the same over ssh and HTTPS."""
    url = re.search(r'\[remote "origin"\][^[]*?\burl\s*=\s*(.+)', _git_file(top, "config"))
    return re.split("[/:]", url[1].strip().strip('"/').removesuffix(".git").rstrip("/"))[-1] if url else top.name


def _commit_at(path: str) -> str:
    top = repository_of(path)
    head = _git_file(top, "HEAD").strip() if top else ""
    if top and head.startswith("ref: "):
        ref = head.removeprefix("ref: ")
        packed = re.search(rf"^(\w+) {re.escape(ref)}$", _git_file(top, "packed-refs"), re.MULTILINE)
        head = _git_file(top, ref).strip() or (packed[1] if packed else "")
    return head if re.fullmatch("[0-9a-f]{40,64}", head) else ""
