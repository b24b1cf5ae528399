# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Provides the clock and the pauses between attempts. Every wait reads it instead of adding up its sleeps."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator

now = time.monotonic
sleep = time.sleep
# For times that other processes read.
wall = time.time


def attempts(seconds: float, first_pause: float = 0.25, longest_pause: float = 5.0) -> Iterator[int]:
    """Yield attempt numbers from 1: at once, then after growing pauses with jitter, and last when the time is up."""
    end = now() + seconds
    pause, attempt = first_pause, 1
    yield attempt
    while (left := end - now()) > 0:
        sleep(min(left, pause * random.uniform(0.7, 1.3)))
        pause, attempt = min(pause * 1.5, longest_pause), attempt + 1
        yield attempt
