# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Shows a module's journal while the module runs."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PAUSE_SECONDS = 0.2


@contextmanager
def following(folder: str, show: Callable[[str, str], None]) -> Iterator[str]:
    """Gives the path of a new private file, and shows the kind and text of each line that is added to it."""
    ended = threading.Event()
    with tempfile.NamedTemporaryFile(dir=folder, prefix="l7lb-journal-", buffering=0) as file:

        def follow() -> None:
            rest, is_last = b"", False
            while not is_last:
                is_last = ended.wait(_PAUSE_SECONDS)
                *lines, rest = (rest + file.read()).split(b"\n")
                for line in lines:
                    kind, _space, text = line.decode(errors="replace").partition(" ")
                    show(kind, text)

        follower = threading.Thread(target=follow, daemon=True)
        follower.start()
        try:
            yield file.name
        finally:
            ended.set()
            follower.join()
