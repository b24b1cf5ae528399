# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Names the path under which a new rule waits, out of the way of requests, until its backends serve."""

from __future__ import annotations

import hashlib

from .rules import Key

PARKED_PATH = "/.l7lb-parked/"
_PARKED_URL = "=" + PARKED_PATH


def parked(key: Key) -> Key:
    """Return the key under which the rule with this key waits."""
    # A later release must find the leftovers of this one, so the digest's input never changes.
    digest = hashlib.sha256(f"{key.domain}\n{key.url}".encode()).hexdigest()
    return Key(key.domain, _PARKED_URL + digest[:16])


def is_parked(key: Key) -> bool:
    """Return whether a key is one under which a rule waits."""
    return key.url.startswith(_PARKED_URL)
