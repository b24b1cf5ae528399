# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Shows a module's journal while the module runs, and lets it know once Ansible itself is gone."""

from __future__ import annotations

import fcntl
import os
import select
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_PAUSE_SECONDS = 0.05


@contextmanager
def following(folder: str, show: Callable[[str, str], None]) -> Iterator[str]:
    """Yield the path of a new private file, and show the kind and text of each line that is added to it.

    The file is locked for as long as this worker has its parent, the Ansible command.
    """
    ended, parent = threading.Event(), os.getppid()
    with tempfile.NamedTemporaryFile(dir=folder, prefix="l7lb-journal-", buffering=0) as file:
        # Unlike flock, this lock is not passed on to a fork.
        fcntl.lockf(file, fcntl.LOCK_EX)

        def follow() -> None:
            rest, is_last = b"", False
            while not is_last:
                is_last = ended.wait(_PAUSE_SECONDS)
                if os.getppid() != parent:
                    fcntl.lockf(file, fcntl.LOCK_UN)
                    return
                *lines, rest = (rest + file.read()).split(b"\n")
                for line in lines if lines and not has_lost_its_reader(parent) else ():
                    kind, _space, text = line.decode(errors="replace").partition(" ")
                    show(kind, text)

        follower = threading.Thread(target=follow, daemon=True)
        follower.start()
        try:
            yield file.name
        finally:
            ended.set()
            follower.join()


def has_lost_its_reader(pid: int) -> bool:
    """Tell whether a process prints into a closed pipe. Ansible hangs if a worker's message meets one."""
    for stream in (1, 2):
        path = f"/proc/{pid}/fd/{stream}"
        with suppress(OSError):
            if os.readlink(path).startswith("pipe:"):
                with open(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb") as pipe:
                    poll = select.poll()
                    poll.register(pipe, select.POLLERR)
                    if poll.poll(0):
                        return True
    return False
