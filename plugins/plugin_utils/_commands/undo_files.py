# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""How the role names undo files, and finds those of a team's last run."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from datetime import datetime, timezone

from ...module_utils._config.documents import read_document
from ...module_utils._model.problems import listing, refusal
from ...module_utils._undo.reversal import Undo, is_undo

# The files of one run have the same time in their names.
_NAME = re.compile(r"\.([0-9]{8}T[0-9]{6}\.[0-9]{6}Z)\.undo\.json$")


def new_ending() -> str:
    return f".{datetime.now(timezone.utc):%Y%m%dT%H%M%S.%fZ}.undo.json"


def read_undo(path: str) -> Undo:
    content, place = read_document(path)
    if not is_undo(content):
        raise refusal("", f"{path} is not an undo file. To go back to a backup or a rules file, use apply.")
    return Undo(content, place)


def describe(undo: Undo) -> str:
    time = undo.time[:19].replace("T", " ")
    return f"{time} UTC, port {undo.port} of {undo.balancer_id}, {undo.summary} ({undo.place.file})"


def runs_in(folders: Collection[str], sources: list[str], is_covered: Callable[[Undo], bool]) -> Iterator[list[Undo]]:
    """The runs that applied any of these sources, each with its files: both newest first, and read only when asked for."""
    paths = defaultdict(list)
    for folder in folders:
        try:
            names = os.listdir(folder)
        except OSError as error:
            raise refusal("", f"{folder} cannot be read: {error.strerror}. Give the src that was applied.") from None
        for name in names:
            if found := _NAME.search(name):
                paths[found[1]].append(os.path.join(folder, name))
    for time in sorted(paths, reverse=True):
        run = sorted(filter(is_covered, map(read_undo, paths[time])), key=lambda undo: undo.time, reverse=True)
        if any(_declares_in(undo, sources) for undo in run):
            yield run


def _declares_in(undo: Undo, sources: list[str]) -> bool:
    """A file of pools that two teams share does not make one's run the other's."""
    return undo.src == set(sources) or any(path in sources or os.path.dirname(path) in sources for path in undo.files)


def newest_of(run: list[Undo], sources: list[str], folders: Collection[str]) -> list[Undo]:
    """The newest run, if it is that of these very sources. One of more or fewer files may be another team's."""
    if not run:
        message = (
            f"{listing(sorted(folders))} has no undo file of a run of {listing(sources)}. "
            "Give the variables that apply had, or name the file in forward_rules_undo."
        )
        raise refusal("forward_rules_src", message)
    mine = set(sources)
    if not all(mine == undo.src or undo.files <= mine <= undo.src for undo in run):
        message = (
            f"the last run of these files applied {listing(sorted(run[0].src))}, and may be another team's: "
            f"{'; '.join(map(describe, run))}. To take it back, give that src. "
            "For another run, name its files in forward_rules_undo; check mode lists them."
        )
        raise refusal("forward_rules_src", message)
    return run
