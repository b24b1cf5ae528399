# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads what is declared of a listener itself, with its certificates and keys. No message quotes their content."""

from __future__ import annotations

import hashlib
import os
import re
import textwrap
from dataclasses import replace
from datetime import timezone
from itertools import pairwise
from typing import Any, Literal

from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.files import FileTooLargeError, read_text
from .._model.listeners import DeclaredListener
from .._model.problems import Findings, Path, Place, shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Kind, Setting
from .rules import PORT, STATE
from .values import Boolean, Choice, FilePath, ListOf, Record, Text, Unread, is_false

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
    # Releases of cryptography before 42 give these times without a zone.
    starts, expires = (
        getattr(leaf, f"{name}_utc", None) or getattr(leaf, name).replace(tzinfo=timezone.utc)
        for name in ("not_valid_before", "not_valid_after")
    )
    names = tuple(dict.fromkeys(name.lower() for name in names))
    fingerprint = hashlib.sha256(leaf.public_bytes(serialization.Encoding.DER)).hexdigest()
    return Certificate("", names, starts, expires, _algorithm(leaf), fingerprint)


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
        return ""
    return "ECDSA" if hasattr(key, "curve") else "RSA"


def _as_pem(chain: list[Any]) -> str:
    _x509, serialization = _crypto()
    return "".join(one.public_bytes(serialization.Encoding.PEM).decode() for one in chain)


def describe_stored(certificate_id: str, content: str, is_ca: bool = False) -> Certificate:
    """Describe a certificate from what a service's store gives back. Nothing is kept but facts about it."""
    try:
        described = read_client_ca(content) if is_ca else _describe(_parse_chain(content)[0])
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
    """Read a server's chain, and check it against itself and against a key from read_key."""
    chain = _parse_chain(text)
    wanted = _public_half(key)
    fitting = [index for index, own in enumerate(map(_public_key, chain)) if own and _key_bytes(own) == wanted]
    order = "Put the server's certificate first, and each issuer after what it issued."
    if not fitting:
        raise BadValueError(f"the key does not fit {_describe(chain[0])}. Give the key that it was issued for.")
    if fitting[0]:
        raise BadValueError(f"the chain is out of order: the key's certificate is number {fitting[0] + 1}. {order}")
    for number, (issued, issuer) in enumerate(pairwise(chain), 1):
        if not _is_issued_by(issued, issuer):
            wrong = f"number {number}, {issued.subject.rfc4514_string()}, is not issued by the next, {issuer.subject.rfc4514_string()}"
            raise BadValueError(f"the chain is out of order: {wrong}. {order}")
    return replace(_describe(chain[0]), chain=_as_pem(chain), key=key)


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


_MAX_PEM_BYTES = 1024 * 1024


class Pem(Kind):
    """Text that may hold a private key, and so is never quoted."""

    def parse(self, value: Any) -> str:
        if not isinstance(value, str) or not value.strip():
            raise BadValueError("must be text in PEM, and not empty.")
        return value


class _PemFile(FilePath):
    """A path. Text in PEM is refused without being quoted, since it may be a key."""

    def parse(self, value: Any) -> str:
        if isinstance(value, str) and ("-----" in value or "\n" in value or not value.strip()):
            raise BadValueError("must be the path of a file. Text in PEM goes in cert or key.")
        return super().parse(value)


class _OrFalse(Unread):
    """A mapping, or false for none."""

    def __init__(self, record: Record) -> None:
        self.record = record

    def parse(self, value: Any) -> Any:
        if isinstance(value, dict):
            return self.record.parse(value)
        if not is_false(value):
            raise BadValueError("must be false, or a mapping with cert_file, cert or id.")
        return False


_CERTIFICATE = (Setting("cert_file", _PemFile()), Setting("cert", Pem()), Setting("id", Text()))
_KEY = (Setting("key_file", _PemFile()), Setting("key", Pem()))
CLIENT_CA = Record(*_CERTIFICATE)


def listener_settings(dialect: Dialect) -> tuple[Setting, ...]:
    """Return the options that declare a listener."""
    return (
        Setting("port", PORT, required=True),
        STATE,
        Setting("force", Boolean()),
        Setting("protocol", Choice("http", "https")),
        Setting("certificates", ListOf(Record(*_CERTIFICATE, *_KEY))),
        Setting("client_ca", _OrFalse(CLIENT_CA)),
        *dialect.listener_settings,
    )


def read_listener(dialect: Dialect, given: Settings, place: Place, findings: Findings) -> DeclaredListener | None:
    """Read a listener and its certificates, or report what is wrong and return None.

    In a file, relative paths start at its folder.
    """
    errors = len(findings.errors)
    fields = Record(*listener_settings(dialect), lacks=dialect.lacks).read_reporting(given, place, findings)
    present = fields.pop("state", "present") == "present"
    entries, authority = fields.pop("certificates", None), fields.pop("client_ca", None)
    if entries == []:
        findings.error(place, "certificates", "is empty, and HTTPS needs one. Give one, or leave the option out.")
    if authority and not dialect.has_mutual_tls:
        findings.error(place, "client_ca", f"cannot be used: {dialect.title} has no mutual TLS. Leave it out.")
    for setting in dialect.listener_settings:
        if setting.grammar and setting.name in fields and (fault := setting.grammar(fields[setting.name])):
            findings.risk("grammar", place, setting.name, fault)

    certificates = None
    client_ca: Certificate | Literal[False] | None = False if authority is False else None
    if entries and present:
        found = [_certificate(entry, place, ("certificates", index), findings) for index, entry in enumerate(entries)]
        certificates = tuple(dict.fromkeys(filter(None, found)))
    if isinstance(authority, dict) and present:
        client_ca = _certificate(authority, place, ("client_ca",), findings)
    if len(findings.errors) > errors:
        return None
    port, force, protocol = fields.pop("port"), fields.pop("force", False), fields.pop("protocol", None)
    return DeclaredListener(place, port, present, force, protocol, fields, certificates, client_ca)


def _certificate(entry: Settings, place: Place, inner: Path, findings: Findings) -> Certificate | None:
    is_ca = inner == ("client_ca",)
    sources = [name for name in ("cert_file", "cert", "id") if name in entry]
    keys = [name for name in ("key_file", "key") if name in entry]
    max_keys = 0 if sources == ["id"] else 1
    if len(sources) != 1 or len(keys) > max_keys:
        with_key = "" if is_ca else ", and with the first two one of key_file and key"
        findings.error(place, inner, f"needs exactly one of cert_file, cert and id{with_key}.")
        return None
    [source] = sources
    if source == "id":
        return Certificate(entry["id"], is_ca=is_ca)
    # One file may hold both the chain and its key.
    at_fault: str = source
    try:
        chain = _pem_of(entry, source, place)
        if is_ca:
            return read_client_ca(chain)
        if not keys and "PRIVATE KEY" not in chain:
            raise BadValueError("needs its private key, as key_file or key.")
        at_fault = (keys or sources)[0]
        key = read_key(_pem_of(entry, at_fault, place))
        at_fault = source
        return read_certificate(chain, key)
    except BadValueError as bad:
        name = f"{shown(entry[at_fault])}: " if at_fault.endswith("_file") else ""
        findings.error(place, (*inner, at_fault), f"{name}{bad}")
        return None


def _pem_of(entry: Settings, name: str, place: Place) -> str:
    if not name.endswith("_file"):
        return str(entry[name])
    path = os.path.join(os.path.dirname(place.file), entry[name])
    try:
        # Text around the blocks may be in any encoding.
        return read_text(path, _MAX_PEM_BYTES, errors="replace")
    except FileTooLargeError:
        raise BadValueError("is far larger than any certificate. Check the path.") from None
    except OSError as error:
        message = f"cannot be read: {error.strerror}. Give a file on the host where the task runs."
        if not os.path.isabs(entry[name]):
            message += f" A relative path starts at {os.path.abspath(os.path.dirname(place.file))}."
        raise BadValueError(message) from None
