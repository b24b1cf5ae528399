# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Certificates for tests, issued by a root and an intermediate of their own."""

from __future__ import annotations

import datetime
from functools import cache
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

PEM = serialization.Encoding.PEM
# One moment for all, so that which is the later of two never depends on when a test runs.
NOW = datetime.datetime.now(datetime.timezone.utc).replace(microsecond=0)


class Issued(NamedTuple):
    certificate: x509.Certificate
    private_key: object
    issuer: Issued | None

    @property
    def leaf(self):
        return self.certificate.public_bytes(PEM).decode()

    @property
    def chain(self):
        """Without the root, as in a fullchain.pem."""
        return self.leaf + (self.issuer.chain if self.issuer and self.issuer.issuer else "")

    @property
    def key(self):
        return self.private_key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()

    @property
    def der(self):
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def entry(self):
        """An entry of the modules' 'certificates'."""
        return {"cert": self.chain, "key": self.key}

    def shows_key_in(self, text):
        # The last line may be short enough to appear by chance.
        return any(line[-24:] in text for line in self.key.splitlines()[1:-2])

    def save(self, folder, name="site"):
        """The same as files."""
        paths = {"cert_file": folder / f"{name}.crt", "key_file": folder / f"{name}.key"}
        paths["cert_file"].write_text(self.chain)
        paths["key_file"].write_text(self.key)
        return {option: str(path) for option, path in paths.items()}


@cache
def _rsa_key():
    return rsa.generate_private_key(65537, 2048)


def _issue(title, issuer, key, starts, days, names=()):
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, title)])
    start = NOW + datetime.timedelta(days=starts)
    issuer_name = issuer.certificate.subject if issuer else subject
    builder = x509.CertificateBuilder(
        issuer_name,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        start,
        start + datetime.timedelta(days=days),
    )
    signer = issuer.private_key if issuer else key
    builder = builder.add_extension(x509.BasicConstraints(not names, None), critical=True)
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    builder = builder.add_extension(
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
    )
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(list(map(x509.DNSName, names))), critical=False)
    else:
        signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        builder = builder.add_extension(signs_certificates, critical=True)
    return Issued(builder.sign(signer, hashes.SHA256()), key, issuer)


@cache
def authority(title="Test root", issuer=None):
    return _issue(title, issuer, ec.generate_private_key(ec.SECP256R1()), -400, 4000)


def expired(ca, issuer):
    """The same CA, with its name and key, as an issuer once signed it."""
    return _issue(ca.certificate.subject.rfc4514_string()[3:], issuer, ca.private_key, -400, 390)


def issue(*names, starts=-1, days=90, with_rsa=False, issuer=None, key=None):
    """A new certificate, valid from 'starts' days from now. Its issuer is an intermediate of authority() by default."""
    key = key or (_rsa_key() if with_rsa else ec.generate_private_key(ec.SECP256R1()))
    return _issue(names[0], issuer or authority("Test intermediate", authority()), key, starts, days, names)
