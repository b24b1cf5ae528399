# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads certificates and private keys from text in PEM. No message quotes their content."""

from __future__ import annotations

import base64
import hashlib
import re
import textwrap
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from .._model.certificates import DIGEST_LENGTH, Certificate
from .._model.settings import BadValueError

# The identifier of the curve SM2 in DER. The cryptography library cannot load such keys.
_SM2 = bytes.fromhex("06082a811ccf5501822d")
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
_CONVERT = (
    "Convert DER with 'openssl x509 -inform der -in FILE' or 'openssl pkey -inform der -in FILE', "
    "and PFX with 'openssl pkcs12 -nodes -in FILE'."
)


def _crypto() -> tuple[Any, Any]:
    try:
        # Imported here since it is slow to load, and most tasks need none of it.
        from cryptography import x509
        from cryptography.hazmat.primitives import serialization
    except ImportError:
        raise BadValueError("needs the Python library cryptography where the task runs. Install it.") from None
    return x509, serialization


def _blocks(text: str, *endings: str) -> list[tuple[str, str]]:
    """Return the label and body of each block of some kinds.

    Text around them, such as 'Bag Attributes', is passed over.
    """
    # Variables of CI systems often hold a line break as two characters.
    found = _BLOCK.findall(text.replace("\\r", "").replace("\\n", "\n"))
    return [(label, body) for label, body in found if label.endswith(endings)]


def _clean(label: str, body: str) -> str:
    """Rewrite a block with the line length and line ends that every service takes."""
    lines = textwrap.wrap("".join(body.split()), 64)
    return "\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----", ""])


def _parse_chain(text: str) -> list[Any]:
    x509, _serialization = _crypto()
    blocks = _blocks(text, "CERTIFICATE")
    if not blocks:
        if _blocks(text, "PKCS7"):
            raise BadValueError("is a PKCS#7 bundle. Convert it with 'openssl pkcs7 -print_certs -in FILE'.")
        if _blocks(text, "PRIVATE KEY", "REQUEST"):
            raise BadValueError("holds a key or a signing request, and no certificate. Give the issued chain.")
        raise BadValueError(f"holds no certificate in PEM. {_CONVERT}")
    if _blocks(text, "TRUSTED CERTIFICATE"):
        raise BadValueError("holds a TRUSTED CERTIFICATE, OpenSSL's own form. Convert it with 'openssl x509 -in FILE'.")
    if len(blocks) < len(re.findall("-----BEGIN [A-Z0-9 ]*CERTIFICATE-----", text)):
        raise BadValueError("ends in the middle of a certificate. Copy it again, whole.")
    try:
        return [x509.load_pem_x509_certificate(_clean("CERTIFICATE", body).encode()) for _label, body in blocks]
    except (ValueError, x509.InvalidVersion):
        raise BadValueError("holds a damaged certificate. Copy it again, whole.") from None


def _describe(leaf: Any) -> Certificate:
    x509, serialization = _crypto()
    try:
        names = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value.get_values_for_type(
            x509.DNSName
        )
    except x509.ExtensionNotFound:
        names = [name.value for name in leaf.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)]
    except (ValueError, x509.DuplicateExtension):
        raise BadValueError("holds a certificate with a malformed extension. Have it issued again.") from None
    names = tuple(dict.fromkeys(name.lower() for name in names))
    fingerprint = hashlib.sha256(leaf.public_bytes(serialization.Encoding.DER)).hexdigest()
    issuer = ", ".join(str(one.value) for one in leaf.issuer.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME))
    starts, expires = _time(leaf, "not_valid_before"), _time(leaf, "not_valid_after")
    return Certificate(
        "", names, starts, expires, _algorithm(leaf), fingerprint, leaf=fingerprint[:DIGEST_LENGTH], issuer=issuer
    )


def _time(certificate: Any, name: str) -> datetime:
    # Releases of cryptography before 42 give these times without a zone.
    moment: datetime = getattr(certificate, f"{name}_utc", None) or getattr(certificate, name)
    return moment.replace(tzinfo=timezone.utc)


def _describe_chain(chain: list[Any]) -> Certificate:
    """Describe a server's certificate with its issuers."""
    _x509, serialization = _crypto()
    digest = hashlib.sha256(b"".join(one.public_bytes(serialization.Encoding.DER) for one in chain))
    # An issuer may come twice, from two signers, and then either will do.
    needed = {one.subject for one in chain[1:] if one.subject == chain[0].issuer or _cannot_be_a_root(one)}
    ends = [max(_time(one, "not_valid_after") for one in chain[1:] if one.subject == name) for name in needed]
    return replace(_describe(chain[0]), fingerprint=digest.hexdigest(), issuer_expires=min(ends, default=None))


def _cannot_be_a_root(issuer: Any) -> bool:
    """Return whether a CA is limited as only intermediates are.

    Any other may be a cross-signed root, or the old root behind one, and clients find a path without it.
    """
    x509, _serialization = _crypto()
    with suppress(ValueError, x509.DuplicateExtension):
        return issuer.subject != issuer.issuer and any(
            isinstance(one.value, x509.ExtendedKeyUsage) or getattr(one.value, "path_length", None) is not None
            for one in issuer.extensions
        )
    return False


def _public_key(certificate: Any) -> Any:
    """Return a certificate's key, or None for a kind that the library cannot load, such as SM2."""
    from cryptography.exceptions import UnsupportedAlgorithm

    try:
        return certificate.public_key()
    except (UnsupportedAlgorithm, ValueError):
        return None


def _algorithm(certificate: Any) -> str:
    key = _public_key(certificate)
    if key is None:
        return "SM2" if _SM2 in certificate.tbs_certificate_bytes else ""
    return "ECDSA" if hasattr(key, "curve") else type(key).__name__.strip("_").removesuffix("PublicKey")


def _as_pem(chain: list[Any]) -> str:
    _x509, serialization = _crypto()
    return "".join(one.public_bytes(serialization.Encoding.PEM).decode() for one in chain)


def describe_stored(certificate_id: str, content: str, is_ca: bool = False) -> Certificate:
    """Describe a certificate from what a service's store gives back. Nothing is kept but facts about it."""
    try:
        described = read_client_ca(content) if is_ca else _describe_chain(_parse_chain(content))
        return replace(described, id=certificate_id, chain="")
    except BadValueError:
        return Certificate(certificate_id, is_ca=is_ca)


def read_client_ca(text: str) -> Certificate:
    """Read a CA, or a bundle of them, that clients' certificates must come from."""
    chain = _parse_chain(text)
    pem = _as_pem(chain)
    described = _describe(chain[0])
    # Every CA of a bundle admits clients, so all of them count in a comparison.
    fingerprint = described.fingerprint if len(chain) == 1 else hashlib.sha256(pem.encode()).hexdigest()
    return replace(described, is_ca=True, chain=pem, fingerprint=fingerprint)


def read_key(text: str) -> str:
    """Read the one private key in a text, and return its block in clean form."""
    blocks = _blocks(text, "PRIVATE KEY")
    if len(blocks) != 1:
        raise BadValueError(
            f"holds {len(blocks)} private keys. Keep one." if blocks else f"holds no private key in PEM. {_CONVERT}"
        )
    [(label, body)] = blocks
    if "ENCRYPTED" in label + body:
        raise BadValueError(
            "holds a key with a passphrase, which no service takes. Remove it with 'openssl pkey -in FILE'."
        )
    is_sm2 = False
    with suppress(ValueError):
        is_sm2 = _SM2 in base64.b64decode(body)
    if is_sm2:
        raise BadValueError(
            "holds an SM2 key, which cannot be checked here. Upload it in the console, and give its id."
        )
    key = _clean(label, body)
    _public_half(key)
    return key


def _public_half(key: str) -> bytes:
    _x509, serialization = _crypto()
    try:
        return _key_bytes(serialization.load_pem_private_key(key.encode(), None).public_key())
    except Exception:  # whatever the library says, it might quote the key
        raise BadValueError(
            "holds a damaged private key, or one of a kind that TLS does not use. Copy it again, whole."
        ) from None


def _key_bytes(public_key: Any) -> bytes:
    _x509, serialization = _crypto()
    return bytes(public_key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo))


def read_certificate(text: str, key: str) -> Certificate:
    """Read a server's chain, and check it against itself and against a key from read_key, unless that is empty."""
    chain = _parse_chain(text)
    order = "Put the server's certificate first, and each issuer after what it issued."
    if key:
        wanted = _public_half(key)
        fitting = [index for index, own in enumerate(map(_public_key, chain)) if own and _key_bytes(own) == wanted]
        if not fitting:
            raise BadValueError(f"the key does not fit {_describe(chain[0])}. Give the key that it was issued for.")
        if fitting[0]:
            raise BadValueError(f"the chain is out of order: the key's certificate is number {fitting[0] + 1}. {order}")
    for number, issuer in enumerate(chain[1:], 1):
        if not any(_is_issued_by(issued, issuer) for issued in chain[:number]):
            subject = chain[number - 1].subject.rfc4514_string()
            wrong = f"number {number}, {subject}, is not issued by the next, {issuer.subject.rfc4514_string()}"
            raise BadValueError(f"the chain is out of order: {wrong}. {order}")
    return replace(_describe_chain(chain), chain=_as_pem(chain), key=key)


def _is_issued_by(issued: Any, issuer: Any) -> bool:
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

    if issued.issuer != issuer.subject:
        return False
    try:
        issued.verify_directly_issued_by(issuer)
    except InvalidSignature:
        return False
    except (AttributeError, TypeError, ValueError, UnsupportedAlgorithm):
        pass  # an older library, or a signature that it cannot check: the names must do
    return True
