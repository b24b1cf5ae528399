# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The dialects by the names that users know them by."""

from __future__ import annotations

from ..dialect import Dialect
from ..problems import refusal
from ..values import shown
from .bmlb import BMLB
from .clb import CLB
from .ucloud_alb import UCLOUD_ALB

DIALECTS: dict[str, Dialect] = {dialect.name: dialect for dialect in (BMLB, CLB, UCLOUD_ALB)}


def dialect_named(name: object, option: str = "provider") -> Dialect:
    if not isinstance(name, str) or name not in DIALECTS:
        raise refusal(option, f"must be one of {', '.join(DIALECTS)}, not {shown(name)}.")
    return DIALECTS[name]
