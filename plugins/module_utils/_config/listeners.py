# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads what is declared of a listener itself, with its certificates and keys. No message quotes their content."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, Literal

from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.files import FileTooLargeError, read_text
from .._model.listeners import DeclaredListener
from .._model.problems import Findings, Path, Place, shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Kind, Setting
from .pem import read_certificate, read_client_ca, read_key
from .rules import PORT, STATE
from .values import Boolean, Choice, FilePath, ListOf, Record, Text, Unread, is_false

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
        Setting("purge_certificates", Boolean()),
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
    purge = fields.pop("purge_certificates", False)
    if purge and present and not entries:
        findings.error(place, "purge_certificates", "needs certificates, since it unbinds all others. Give them.")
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
    return DeclaredListener(place, port, present, force, protocol, fields, certificates, client_ca, purge)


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
