# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Healthy status classes, as a list and as a bit mask."""

from __future__ import annotations


def classes_of(mask: int) -> list[int]:
    return [number for number in range(1, 6) if mask >> (number - 1) & 1]


def mask_of(classes: list[int]) -> int:
    return sum(1 << (number - 1) for number in set(classes))
