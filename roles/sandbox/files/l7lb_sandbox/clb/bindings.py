# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a listener or a domain has bound for HTTPS: in calls, in reads, and in a seed."""

from __future__ import annotations

from ..inputs import texts, typed
from ..plugin import Context
from ..refusals import Refused
from ..wire import Fields
from . import grammar
from .ssl_api import PROVIDER


def given_certificate(params: Fields, context: Context) -> Fields | None:
    """A call's certificates as reads will show them. They replace all that was bound, mutual TLS too."""
    objects = [params[name] for name in ("Certificate", "MultiCertInfo") if name in params]
    if len(objects) > 1:
        raise Refused("invalid_parameter", "give Certificate or MultiCertInfo, not both")
    if not objects:
        return None
    [given] = objects
    grammar.check_values(given)
    ids = [_certificate_id(item, "Cert", context) for item in given.get("CertList", [given])]
    mutual: Fields = {}
    if given.get("SSLMode") == "MUTUAL":
        # In a list, the CA is the one that the store knows as such, or else the last.
        ids.sort(key=lambda one: _is_ca(one, context) is True)
        authority = ids.pop() if len(ids) > 1 else _certificate_id(given, "CertCa", context)
        if _is_ca(authority, context) is False:
            raise Refused("invalid_parameter", f"{authority} is not a CA")
        mutual = {"SSLMode": "MUTUAL", "CertCaId": authority, "SSLVerifyClient": given.get("SSLVerifyClient", "ON")}
    stored = list(filter(None, (context.certificates.get(PROVIDER, one) for one in ids)))
    if any(one.is_ca for one in stored) or len({one.algorithm for one in stored}) < len(stored):
        raise Refused("invalid_parameter", "give one server certificate for each algorithm")
    return {"CertId": ids[0], **mutual} | ({"ExtCertIds": ids[1:]} if ids[1:] else {})


def ids_in(certificate: Fields) -> list[str]:
    """Those of the server's certificates, the main one first."""
    return list(filter(None, [certificate.get("CertId"), *(certificate.get("ExtCertIds") or ())]))


def seeded_certificate(given: Fields, ids_key: str, former: Fields, where: str) -> Fields:
    """Lay a seed's ids and 'client_ca' over what was bound. 'certificates' starts with the main one; other lists do not."""
    certificate = dict(former)
    if ids_key in given:
        ids = texts(given[ids_key], f"{where}.{ids_key}")
        if ids_key == "certificates":
            certificate["CertId"] = ids.pop(0) if ids else ""
        certificate["ExtCertIds"] = ids
    if "client_ca" in given:
        entry = given["client_ca"]  # an id, or as an export spells it
        entry = entry.get("id") if isinstance(entry, dict) else "" if entry is False else entry
        authority = typed(entry, str, f"{where}.client_ca")
        certificate |= {"CertCaId": authority, "SSLMode": "MUTUAL" if authority else ""}
        certificate["SSLVerifyClient"] = authority and certificate.get("SSLVerifyClient", "ON")
    return {name: value for name, value in certificate.items() if value}


def _is_ca(certificate_id: str, context: Context) -> bool | None:
    stored = context.certificates.get(PROVIDER, certificate_id)
    return stored.is_ca if stored else None


def _certificate_id(given: Fields, prefix: str, context: Context) -> str:
    if given.get(f"{prefix}Id"):
        return str(given[f"{prefix}Id"])
    if not given.get(f"{prefix}Content"):
        raise Refused("missing_parameter", f"give {prefix}Id or {prefix}Content")
    return context.ids.new("cert")
