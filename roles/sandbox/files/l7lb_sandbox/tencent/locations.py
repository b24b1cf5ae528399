# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A rule of BMLB or CLB as a location of nginx."""

from __future__ import annotations

from ..sites import Balancing, Location, Peer

MODIFIERS = ("=", "^~", "~*", "~")
BALANCING: dict[str, Balancing] = {"ip_hash": "ip_hash", "least_conn": "least_conn"}


def location_of(url: str, peers: list[Peer], balance_mode: str) -> Location:
    modifier = next((one for one in MODIFIERS if url.startswith(one)), "")
    path = url.removeprefix(modifier).lstrip(" ")
    return Location(modifier, path, peers, BALANCING.get(balance_mode.lower(), "round_robin"))
