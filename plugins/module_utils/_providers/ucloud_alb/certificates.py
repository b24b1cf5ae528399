# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and uploads certificates in UCloud's store."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime, timezone

from ..._apply.steps import Call
from ..._config.listeners import describe_stored
from ..._http.client import Client
from ..._model.certificates import Certificate
from ..replies import Wire, read_pages

_PEM_END = "-----END CERTIFICATE-----\n"


def read_store(client: Client, certificate_id: str = "") -> list[tuple[str, Certificate]]:
    """Read the name and facts of each certificate, or of the one with this id. Private keys are dropped."""
    params = {"SSLId": certificate_id} if certificate_id else {}
    found = read_pages(client, "DescribeSSLV2", params, "DataSet", "SSLId")
    return [(str(item.get("SSLName")), _decode_certificate(item)) for item in found]


def upload_call(certificate: Certificate) -> Call:
    leaf, end, issuers = certificate.chain.partition(_PEM_END)
    # CaCert is the chain of issuers, and has nothing to do with clients.
    content = {"UserCert": leaf + end, "CaCert": issuers, "PrivateKey": certificate.key}
    return Call("CreateSSL", {"SSLName": upload_name(certificate), "SSLType": "Pem", **content}, repeatable=False)


def upload_name(certificate: Certificate) -> str:
    """Name an upload after its domain and fingerprint. The name is plain and short, as no grammar is published."""
    words = re.findall("[a-z0-9]+", certificate.names[0] if certificate.names else "")
    return f"{'-'.join(words)[:40] or 'certificate'}-{certificate.fingerprint[:16]}"


def _decode_certificate(item: Wire) -> Certificate:
    described = describe_stored(item["SSLId"], str(item.get("SSLContent") or ""))
    if described.fingerprint:
        return described
    # The content is missing or cannot be read. What separates the names is not documented.
    names = re.findall(r"[\w*.-]+", str(item.get("DNSNames") or item.get("Domains") or "").lower())
    starts, expires = (_parse_timestamp(item.get(name)) for name in ("NotBefore", "NotAfter"))
    return replace(described, names=tuple(dict.fromkeys(names)), starts=starts, expires=expires)


def _parse_timestamp(seconds: int | None) -> datetime | None:
    return datetime.fromtimestamp(int(seconds), timezone.utc) if seconds else None
