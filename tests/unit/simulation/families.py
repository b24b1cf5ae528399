# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The families of histories, about rules, listeners, batches, shifts, holds and machines. A seed's number says which."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.tests.unit.simulation import (
    batch_histories,
    hold_histories,
    machine_histories,
    shift_histories,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import APIS
from ansible_collections.l7lb.cloud.tests.unit.simulation.domain_histories import DomainAuthor
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import Author
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_histories import FIRST_SEED, ListenerAuthor

FIRST_SEEDS = {
    "rules": 0,
    "listeners": FIRST_SEED,
    "batches": batch_histories.FIRST_SEED,
    "shifts": shift_histories.FIRST_SEED,
    "holds": hold_histories.FIRST_SEED,
    "machines": machine_histories.FIRST_SEED,
}


def history_of(seed):
    if seed >= machine_histories.FIRST_SEED:
        return machine_histories.machine_history(seed)
    if seed >= hold_histories.FIRST_SEED:
        return hold_histories.HoldAuthor(seed).history()
    if seed >= shift_histories.FIRST_SEED:
        return shift_histories.ShiftAuthor(seed).history()
    if seed >= batch_histories.FIRST_SEED:
        return batch_histories.BatchAuthor(seed).history()
    if seed >= FIRST_SEED:
        return ListenerAuthor(seed).history()
    # Seeds take the APIs in turn, and every third round is about domains.
    return (DomainAuthor if seed // len(APIS) % 3 == 2 else Author)(seed).history()
