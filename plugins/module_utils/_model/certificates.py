# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines certificates, and how they are bound, in no vendor's terms."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any, NamedTuple

from .problems import listing

# How many hex digits of a digest go into the name of an upload.
DIGEST_LENGTH = 16
# The algorithms that every browser takes.
COMMON_ALGORITHMS = ("RSA", "ECDSA")


@dataclass(frozen=True)
class Certificate:
    """A server's certificate or a client CA: from the user's files, or from the service's store."""

    # In the service's store. Empty for one from a file.
    id: str = ""
    # The host names that it is for, in lower case.
    names: tuple[str, ...] = ()
    starts: datetime | None = None
    expires: datetime | None = None
    # Such as 'RSA', 'ECDSA' or 'SM2'; empty if the service does not say.
    algorithm: str = ""
    # The SHA-256 of the whole chain's DER, by which certificates are compared.
    # Where the service gives no content, it is the start that the upload's name has, or else empty.
    fingerprint: str = ""
    is_ca: bool = False
    # These are empty where they are not shown: the start of the leaf's own digest, and the issuing organisation.
    leaf: str = ""
    issuer: str = ""
    # The first expiry among the issuers that clients cannot do without.
    issuer_expires: datetime | None = None
    # Only for one from a file: its chain and its private key as PEM, for the upload and for nothing else.
    chain: str = field(default="", repr=False, compare=False)
    key: str = field(default="", repr=False, compare=False)
    why_no_key: str = field(default="", compare=False)

    def __str__(self) -> str:
        about = [self.id, f"for {listing(self.names, 3)}" if self.names else ""]
        return " ".join(filter(None, ["the client CA" if self.is_ca else "the certificate", *about]))

    def covers(self, name: str) -> bool:
        """Return whether it is for a host name, or for all of a wildcard such as *.example.com."""
        return name in self.names or f"*.{name.partition('.')[2]}" in self.names

    def can_replace(self, other: Certificate) -> bool:
        """Return whether it can take the other's place. A certificate of another algorithm is for other clients."""
        return self.algorithm == other.algorithm or not (self.algorithm and other.algorithm)

    @property
    def valid_until(self) -> datetime | None:
        """When clients stop accepting it."""
        return min(filter(None, (self.expires, self.issuer_expires)), default=None)

    @property
    def is_bare(self) -> bool:
        """Whether it is known to come without any issuer."""
        return bool(self.leaf) and self.fingerprint.startswith(self.leaf)

    def has_leaf_of(self, other: Certificate) -> bool:
        """Return whether both are one leaf, as far as the service shows, whatever their chains."""
        if self.leaf and other.leaf:
            return self.leaf == other.leaf
        return self._is_like(other) and (self.starts, self.expires) == (other.starts, other.expires)

    def is_later_than(self, other: Certificate) -> bool:
        """Return whether it has the other's names and algorithm, and was issued later."""
        if not (self.starts and other.starts and self._is_like(other)):
            return False
        return (self.starts, self.expires or self.starts) > (other.starts, other.expires or other.starts)

    def renews(self, other: Certificate) -> bool:
        return self.is_later_than(other) and (self.issuer == other.issuer or not (self.issuer and other.issuer))

    def _is_like(self, other: Certificate) -> bool:
        # A store may add the subject's common name, which need not be a host's.
        own, others = ({name for name in one.names if "." in name and " " not in name} for one in (self, other))
        return bool(own) and own == others and self.can_replace(other)

    def invalid_because(self, now: datetime) -> str:
        if self.expires and self.expires <= now:
            return f"expired on {time_text(self.expires)}"
        if self.issuer_expires and self.issuer_expires <= now:
            return f"has an issuer in its chain that expired on {time_text(self.issuer_expires)}"
        return f"is not valid before {time_text(self.starts)}" if self.starts and self.starts > now else ""

    def view(self) -> dict[str, Any]:
        until = self.valid_until
        return {"id": self.id or None, "names": list(self.names), "expires": until and time_text(until)}


def time_text(moment: datetime) -> str:
    """Format a moment in UTC, as results show it."""
    return moment.astimezone(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


# Among what a rule has and the collection does not model: its domain asks for a certificate, and admits clients without.
OPTIONAL_CLIENT_CERTIFICATE = "that the client certificate is optional"


class Tls(NamedTuple):
    """What a listener, or one of its domains, has bound."""

    # The ids of its certificates, the main or default one first.
    ids: tuple[str, ...] = ()
    # The id of the CA that clients' certificates must come from. Empty without mutual TLS.
    client_ca: str = ""
