# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The made-up credentials that the sandbox accepts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from types import MappingProxyType


@dataclass(frozen=True)
class Key:
    """What a key's id stands for."""

    secret: str
    token: str = ""
    may_write: bool = True
    # Of issued keys: whose they are, and when they end by the sandbox's clock.
    role: str = ""
    expires: float = inf


KEYS: Mapping[str, Key] = MappingProxyType(
    {
        "sandbox-id": Key("sandbox-secret"),
        "sandbox-readonly-id": Key("sandbox-readonly-secret", may_write=False),
        "sandbox-temporary-id": Key("sandbox-temporary-secret", token="sandbox-token"),
    }
)
