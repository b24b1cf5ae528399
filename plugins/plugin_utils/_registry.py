# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The dialects by the names that users know them by."""

from __future__ import annotations

from ..module_utils._model.dialect import Dialect
from ..module_utils._model.problems import refusal, shown
from ..module_utils._providers.bmlb.dialect import BMLB
from ..module_utils._providers.clb.dialect import CLB
from ..module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB

DIALECTS: dict[str, Dialect] = {dialect.name: dialect for dialect in (BMLB, CLB, UCLOUD_ALB)}


def dialect_named(name: object, option: str = "provider") -> Dialect:
    if not isinstance(name, str) or name not in DIALECTS:
        raise refusal(option, f"must be one of {', '.join(DIALECTS)}, not {shown(name)}.")
    return DIALECTS[name]
