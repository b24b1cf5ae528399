# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gets a module's journal to the action plugin. What a module prints arrives only when it has ended."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from .._http import journal

# The action plugin sets this to a file that it follows and keeps locked while Ansible runs, or to NO_FILE if the module runs on another machine.
VARIABLE = "_L7LB_JOURNAL"
NO_FILE = "-"
# Where no file can be written, the trace comes with the result, and the action plugin takes it out.
RESULT_KEY = "_l7lb_trace"


@contextmanager
def reporting(with_trace: bool, secrets: Collection[str]) -> Iterator[list[str]]:
    """Send each line to the file, after its kind. Gives the lines of the trace that could not be sent."""
    path = os.environ.get(VARIABLE)
    unsent: list[str] = []

    def send(kind: str, line: str) -> None:
        line = masked(line, secrets)
        if path and path != NO_FILE:
            # After 'become', the file may be out of reach.
            with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_APPEND), "w", encoding="utf-8") as file:
                file.write(f"{kind} {line}\n")
                file.flush()
                return
        if kind == journal.TRACE:
            unsent.append(line)

    wanted = {journal.PROGRESS: path != NO_FILE, journal.TRACE: with_trace}
    listeners = {kind: partial(send, kind) for kind in wanted if path and wanted[kind]}
    with journal.listening(listeners, lambda: path not in (None, NO_FILE) and _is_unlocked(str(path))):
        yield unsent


def masked(text: str, secrets: Collection[str]) -> str:
    """Replace each secret in a text."""
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "********")
    return text


def _is_unlocked(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return True
    except OSError:  # it is locked; or after 'become' it is out of reach, and nothing can be told
        return False
    return True
