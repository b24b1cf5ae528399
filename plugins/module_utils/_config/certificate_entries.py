# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the entries that name a certificate or a client CA. No message quotes their content."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from .._model.certificates import Certificate
from .._model.files import FileTooLargeError, read_text
from .._model.problems import Findings, Path, Place, shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Kind, Setting
from .pem import read_certificate, read_client_ca, read_key
from .values import FilePath, Record, Text, Unread, is_false

_MAX_PEM_BYTES = 1024 * 1024


class _AbsentError(BadValueError):
    """Text in PEM is not at hand."""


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


class OrFalse(Unread):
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
SERVER_CERTIFICATE = Record(*_CERTIFICATE, *_KEY)


def read_entry(entry: Settings, place: Place, inner: Path, findings: Findings) -> Certificate | None:
    """Read the certificate that an entry names, or report what is wrong and return None."""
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
        at_fault = (keys or sources)[0]
        try:
            if not keys and "PRIVATE KEY" not in chain:
                raise _AbsentError("give it as key_file or key.")
            key = read_key(_pem_of(entry, at_fault, place))
        except _AbsentError as absent:
            # Only an upload needs the key, so the plan decides.
            at_fault, name = source, f"{shown(entry['key_file'])} " if keys else ""
            return replace(read_certificate(chain, ""), why_no_key=f"{name}{absent}")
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
        raise _AbsentError(message) from None
