# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""How far the tests marked as 'sweep' go: through each class of case once, or, under `make sweep`, through all cases."""

from __future__ import annotations

import os

IS_FULL = os.environ.get("L7LB_FULL_SWEEP") == "1"


def cases(always, in_full_sweep):
    """Return the cases to try: those that are always tried, and in a full sweep the others too."""
    return [*always, *in_full_sweep] if IS_FULL else list(always)


def numbered_writes(actions):
    """List the writes to put a fault at, as number and action: the first of each action, or in a full sweep all."""
    return [(at, action) for at, action in enumerate(actions, 1) if IS_FULL or action not in actions[: at - 1]]
