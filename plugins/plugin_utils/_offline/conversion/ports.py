# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads an option that holds for every listener, or is a mapping by port."""

from __future__ import annotations

import re
from typing import Any

from ....module_utils._model.problems import listing, refusal


def is_by_port(value: Any) -> bool:
    return isinstance(value, dict) and all(re.fullmatch("[0-9]{1,20}", str(key)) for key in value)


def by_port(option: str, value: Any, ports: list[int]) -> dict[int, Any]:
    """Return the option's value for each of these ports; None where it has none."""
    if not is_by_port(value):
        return dict.fromkeys(ports, value)
    if unknown := [key for key in value if int(key) not in ports]:
        raise refusal(option, f"names port {listing(unknown)}. It is for the listeners on: {listing(ports) or 'none'}.")
    return dict.fromkeys(ports) | {int(key): item for key, item in value.items()}
