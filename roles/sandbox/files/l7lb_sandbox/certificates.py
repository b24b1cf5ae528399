# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The certificates that each provider's account holds."""

from __future__ import annotations

import base64
import hashlib
import re
import ssl
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from .der import read_facts
from .inputs import SandboxError, mapping, one_of, typed
from .refusals import Refused
from .seeds import Ids, require_unique, take_text
from .wire import Fields

ID_PREFIXES = {"ucloud_alb": "ssl"}
SEED_KEYS = ("provider", "id", "name", "cert", "key", "ca")
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.DOTALL)


@dataclass(frozen=True)
class Certificate:
    """A server's chain, or the CAs that admit clients. The facts are those of the first in the chain."""

    provider: str
    id: str
    name: str
    chain: str
    key: str = field(repr=False)  # empty for a CA, and for one that cannot be served
    is_ca: bool
    names: tuple[str, ...]
    starts: datetime  # in UTC
    expires: datetime
    algorithm: str  # RSA or ECDSA
    sha1: str  # in lower-case hex
    sha256: str


class Certificates:
    """The stores. No provider sees another's."""

    def __init__(self, ids: Ids) -> None:
        self._ids = ids
        self._stored: dict[tuple[str, str], Certificate] = {}

    def add(self, provider: str, chain: str, key: str, is_ca: bool, name: str, id: str | None = None) -> Certificate:
        """Store anew, or refuse with the cause bad_certificate, bad_key or key_mismatch."""
        certificate = _read(provider, chain, key, is_ca, name)
        if not key and not is_ca:
            raise Refused("bad_key", "a server's certificate needs its private key")
        return self._store(replace(certificate, id=id or ""))

    def get(self, provider: str, id: str) -> Certificate | None:
        return self._stored.get((provider, id))

    def all(self, provider: str) -> list[Certificate]:
        """The oldest first."""
        return [one for one in self._stored.values() if one.provider == provider]

    def dump(self) -> list[Fields]:
        """In the format of a seed, without the keys."""
        return [
            {"provider": one.provider, "id": one.id, "name": one.name, "cert": one.chain, "ca": one.is_ca}
            for one in self._stored.values()
        ]

    def prepare(self, entries: object, providers: Collection[str]) -> Callable[[], None]:
        """Check a seed's certificates and return what stores them, so that a bad seed changes nothing."""
        if not isinstance(entries, list):
            raise SandboxError("certificates must be a list")
        seeded = [_seeded(entry, f"certificates[{index}]", providers) for index, entry in enumerate(entries)]
        require_unique([f"{one.id} of {one.provider}" for one in seeded if one.id], "the certificate")
        for one in seeded:
            self._ids.reserve(one.id)

        def carry_out() -> None:
            for one in seeded:
                former = self.get(one.provider, one.id)
                # An edit is often a changed state, which shows no keys.
                kept_key = former.key if former and former.sha256 == one.sha256 else ""
                self._store(replace(one, key=one.key or kept_key))

        return carry_out

    def _store(self, certificate: Certificate) -> Certificate:
        provider = certificate.provider
        certificate = replace(certificate, id=certificate.id or self._ids.new(ID_PREFIXES.get(provider, "cert")))
        self._stored[provider, certificate.id] = certificate
        return certificate


def _seeded(entry: object, where: str, providers: Collection[str]) -> Certificate:
    # The usual checks quote a wrong value, which here may hold a key.
    if not isinstance(entry, dict) or not all(isinstance(entry.get(name) or "", str) for name in ("cert", "key")):
        raise SandboxError(f"{where} must be a mapping, with 'cert' and 'key' as text in PEM")
    given = mapping(entry, where, SEED_KEYS, ["cert"])
    provider = one_of(given.get("provider", "bmlb"), providers, f"{where}.provider")
    is_ca = typed(given.get("ca", False), bool, f"{where}.ca")
    name = take_text(given, "name", where) or ""
    try:
        certificate = _read(provider, given["cert"] or "", given.get("key") or "", is_ca, name)
    except Refused as refusal:
        raise SandboxError(f"{where}: {refusal.message}") from None
    return replace(certificate, id=take_text(given, "id", where) or "")


def _read(provider: str, text: str, key: str, is_ca: bool, name: str) -> Certificate:
    try:
        ders = [base64.b64decode("".join(body.split()), validate=True) for body in _CERTIFICATE.findall(text)]
        facts = read_facts(ders[0])
        # Written anew, so that whatever else the text held, such as a key, is not kept.
        chain = "".join(map(ssl.DER_cert_to_PEM_cert, ders))
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_verify_locations(cadata=chain)
    except (ValueError, IndexError, ssl.SSLError):
        raise Refused("bad_certificate", "the certificate is damaged or not in PEM") from None
    key = "" if is_ca else key
    if key:
        _require_fit(chain, key)
    sha1, sha256 = hashlib.sha1(ders[0], usedforsecurity=False).hexdigest(), hashlib.sha256(ders[0]).hexdigest()
    return Certificate(provider, "", name, chain, key, is_ca, *facts, sha1, sha256)


def _require_fit(chain: str, key: str) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # ssl reads only files. Nobody else can enter this folder.
    with tempfile.TemporaryDirectory(prefix="l7lb-key-") as folder:
        chain_file, key_file = Path(folder, "chain"), Path(folder, "key")
        chain_file.write_bytes(chain.encode())
        key_file.write_bytes(key.encode(errors="replace"))
        try:
            context.load_cert_chain(chain_file, key_file, password="")  # or it would ask at the terminal
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                raise Refused("key_mismatch", "the private key does not fit the certificate") from None
            if error.reason in ("EE_KEY_TOO_SMALL", "CA_KEY_TOO_SMALL", "CA_MD_TOO_WEAK"):
                raise Refused("bad_certificate", "the certificate's key or signature is too weak") from None
            raise Refused("bad_key", "the private key is damaged, has a passphrase or is not in PEM") from None
