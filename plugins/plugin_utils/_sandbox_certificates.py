# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Puts the certificates that a site names into the sandbox's seed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta, timezone

from ..module_utils._model.certificates import Certificate
from ..module_utils._model.rules import Settings

_STAND_IN_DAYS = 90
_CERTIFIABLE = re.compile(r"(\*\.)?[a-z0-9-]+(\.[a-z0-9-]+)+")


class SeededCertificates:
    """Collects what the sandbox's stores start with. A certificate that several listeners name is stored once."""

    def __init__(self) -> None:
        self._stored: dict[tuple[str, str], Certificate] = {}

    def add(self, provider: str, declared: Sequence[Certificate], domains: Iterable[str]) -> list[Certificate]:
        """Store one listener's certificates, and return them with their ids.

        Only the real service has one that is named by id, so it gets a stand-in for the listener's domains.
        """
        names = [domain for domain in domains if _CERTIFIABLE.fullmatch(domain)]
        has_rsa = any(one.algorithm == "RSA" and not one.is_ca for one in declared)
        added = []
        for one in declared:
            if one.id:
                # Two of one algorithm would be refused.
                first = replace(one, algorithm="ECDSA" if has_rsa or one.is_ca else "RSA")
                known = self._stored.get((provider, one.id), first)
                stored = replace(known, names=tuple(sorted({*known.names, *names})))
                has_rsa = has_rsa or stored.algorithm == "RSA"
            else:
                stored = replace(one, id=("ssl-" if provider == "ucloud_alb" else "") + one.fingerprint[:8])
            self._stored[provider, stored.id] = stored
            added.append(stored)
        return added

    def entries(self) -> list[Settings]:
        return [
            {
                "provider": provider,
                "id": one.id,
                "name": one.id,
                "ca": one.is_ca,
                "cert": one.chain or _stand_in(one),
                "key": one.key,
            }
            for (provider, _id), one in self._stored.items()
        ]


def _stand_in(certificate: Certificate) -> str:
    """Make a self-signed certificate in PEM. Its key is thrown away, so the sandbox lists it and never serves it."""
    # Imported here since it is slow to load, and most sites need none of it.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec, rsa

    is_rsa = certificate.algorithm == "RSA"
    key = rsa.generate_private_key(65537, 2048) if is_rsa else ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "stand-in.invalid")])
    now = datetime.now(timezone.utc)
    starts, expires = now - timedelta(days=1), now + timedelta(days=_STAND_IN_DAYS)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), starts, expires)
    if certificate.names and not certificate.is_ca:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, certificate.names)), False)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()
