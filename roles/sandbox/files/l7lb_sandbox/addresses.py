# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""IP addresses, given and made up."""

from __future__ import annotations

import ipaddress
import re
import zlib
from functools import cache


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def address_of(resource_id: str) -> str:
    """A private address, from the last digits of the id."""
    digits = re.search(r"[0-9]{1,18}\Z", resource_id)
    number = int(digits[0]) if digits else zlib.crc32(resource_id.encode(errors="replace"))
    return f"10.9.{number // 256 % 256}.{number % 256}"


@cache
def number_for(name: str) -> int:
    """The last part of a made-up address."""
    return zlib.crc32(name.encode(errors="replace")) % 254 + 1
