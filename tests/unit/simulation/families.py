# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The two families of histories, about rules and about listeners. A seed's number says which it is of."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import Author
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_histories import FIRST_SEED, ListenerAuthor

FIRST_SEEDS = {"rules": 0, "listeners": FIRST_SEED}


def history_of(seed):
    return (Author if seed < FIRST_SEED else ListenerAuthor)(seed).history()
