# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads what is declared of a listener itself, with its certificates and keys. No message quotes their content."""

from __future__ import annotations

from typing import Literal

from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.listeners import DeclaredListener
from .._model.problems import Findings, Place
from .._model.rules import Settings
from .._model.settings import Setting
from .certificate_entries import CLIENT_CA, SERVER_CERTIFICATE, OrFalse, read_entry
from .rules import PORT, STATE
from .values import Boolean, Choice, ListOf, Record


def listener_settings(dialect: Dialect) -> tuple[Setting, ...]:
    """Return the options that declare a listener."""
    return (
        Setting("port", PORT, required=True),
        STATE,
        Setting("force", Boolean()),
        Setting("protocol", Choice("http", "https")),
        Setting("certificates", ListOf(SERVER_CERTIFICATE)),
        Setting("purge_certificates", Boolean()),
        Setting("client_ca", OrFalse(CLIENT_CA)),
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
        found = [read_entry(entry, place, ("certificates", index), findings) for index, entry in enumerate(entries)]
        certificates = tuple(dict.fromkeys(filter(None, found)))
    if isinstance(authority, dict) and present:
        client_ca = read_entry(authority, place, ("client_ca",), findings)
    if len(findings.errors) > errors:
        return None
    port, force, protocol = fields.pop("port"), fields.pop("force", False), fields.pop("protocol", None)
    return DeclaredListener(place, port, present, force, protocol, fields, certificates, client_ca, purge)
