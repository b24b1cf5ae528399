# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines certificates, and how they are bound, in no vendor's terms."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any, NamedTuple

from .problems import listing


@dataclass(frozen=True)
class Certificate:
    """A server's certificate or a client CA: from the user's files, or from the service's store."""

    # In the service's store. Empty for one from a file.
    id: str = ""
    # The host names that it is for, in lower case.
    names: tuple[str, ...] = ()
    starts: datetime | None = None
    expires: datetime | None = None
    # 'RSA' or 'ECDSA'; empty if the service does not say.
    algorithm: str = ""
    # The SHA-256 of the leaf's DER, by which certificates are compared. Empty if the service gives no content.
    fingerprint: str = ""
    is_ca: bool = False
    # Only for one from a file: its chain and its private key as PEM, for the upload and for nothing else.
    chain: str = field(default="", repr=False, compare=False)
    key: str = field(default="", repr=False, compare=False)

    def __str__(self) -> str:
        about = [self.id, f"for {listing(self.names, 3)}" if self.names else ""]
        return " ".join(filter(None, ["the client CA" if self.is_ca else "the certificate", *about]))

    def covers(self, name: str) -> bool:
        """Return whether it is for a host name, or for all of a wildcard such as *.example.com."""
        return name in self.names or f"*.{name.partition('.')[2]}" in self.names

    def can_replace(self, other: Certificate) -> bool:
        """Return whether it can take the other's place. A certificate of another algorithm is for other clients."""
        return self.algorithm == other.algorithm or not (self.algorithm and other.algorithm)

    def invalid_because(self, now: datetime) -> str:
        if self.expires and self.expires <= now:
            return f"expired on {time_text(self.expires)}"
        return f"is not valid before {time_text(self.starts)}" if self.starts and self.starts > now else ""

    def view(self) -> dict[str, Any]:
        return {"id": self.id or None, "names": list(self.names), "expires": self.expires and time_text(self.expires)}


def time_text(moment: datetime) -> str:
    """Format a moment in UTC, as results show it."""
    return moment.astimezone(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


class Tls(NamedTuple):
    """What a listener, or one of its domains, has bound."""

    # The ids of its certificates, the main or default one first.
    ids: tuple[str, ...] = ()
    # The id of the CA that clients' certificates must come from. Empty without mutual TLS.
    client_ca: str = ""
