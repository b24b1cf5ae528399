# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Picks a task's undo file among those of its src."""

from __future__ import annotations

from .._input.site import Document, Home
from .._input.undo import Undo, is_undo
from .._model.listeners import Balancer, ListenerRef
from .._model.problems import listing, refusal
from .selection import select_listeners


def undos_among(documents: list[Document]) -> list[Undo]:
    undos = [Undo(content, place) for content, place in documents if is_undo(content)]
    if undos and len(undos) < len(documents):
        raise refusal("src", f"has the undo file {undos[0].place.file} among rules files. Give it by itself.")
    return undos


def balancer_of(undos: list[Undo], task: Home) -> str:
    """The load balancer that the task names, or else the files' one."""
    ids = sorted({undo.balancer_id for undo in undos if undo.provider == task.provider})
    if not ids:
        raise refusal("src", f"{undos[0].place.file} is for {undos[0].provider}. Give it to that service's module.")
    if not task.load_balancer and len(ids) > 1:
        raise refusal("load_balancer", f"is required, since the undo files name several: {listing(ids)}.")
    return task.load_balancer or ids[0]


def select_undo(undos: list[Undo], task: Home, balancer: Balancer, refs: list[ListenerRef]) -> tuple[Undo, list[Undo]]:
    """The file of the task's listener, and those of the balancer's other listeners."""
    here = [undo for undo in undos if (undo.provider, undo.balancer_id) == (task.provider, balancer.id)]
    own = here
    if task.listener:
        # A port may name a listener that the run never came to create.
        by_port = [undo for undo in here if str(undo.port) == task.listener]
        own = by_port or [undo for undo in here if undo.port == select_listeners(balancer, refs, task.listener)[0].port]
    if not own:
        homes = listing(f"{undo.place.file} is for port {undo.port} of {undo.balancer_id}" for undo in undos)
        raise refusal("src", f"{homes}, but the task is for {task}. Correct the task, or give another file.")
    if len(own) > 1:
        files = listing(undo.place.file for undo in own)
        raise refusal("src", f"has several undo files that fit: {files}. Name a listener, and give one file for it.")
    return own[0], [undo for undo in here if undo.port != own[0].port]
