# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Histories on CLB in which hosts are in several rules, so that writes go in batches, and batches go wrong."""

from __future__ import annotations

from l7lb_sandbox.options import READINGS

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import HOSTS, PATHS, Author

FIRST_SEED = 2_000_000


class BatchAuthor(Author):
    """Draws the steps of the rules' family, on a balancer that has every path from the start."""

    def __init__(self, seed):
        super().__init__(seed)
        self.api = "clb"
        self.rules |= {(WEB, path): self.weights(HOSTS[:3]) for path in PATHS}
        self.named_hosts = [host for weights in self.rules.values() for host in weights]

    def options(self):
        return super().options() | {
            "target_batches": self.pick("accept", "accept", "half_reported", *READINGS["target_batches"]),
        }
