# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and uploads certificates in Tencent's service 'ssl', which has its own host, no regions and no cloud tasks."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone
from functools import cached_property

from ..._apply.adapter import Receipt
from ..._apply.steps import Call
from ..._http.client import Client
from ..._http.errors import CloudError, ErrorKind
from ..._model.certificates import DIGEST_LENGTH, Certificate
from ..replies import Wire, items, read_pages
from .api3_client import Product

SSL = Product("ssl", "2019-12-05", has_regions=False)
UPLOAD = "UploadCertificate"

_TIME_ZONE = timezone(timedelta(hours=8))
_USABLE = 1
_NOT_FOUND = "FailedOperation.CertificateNotFound"
_ALIAS = re.compile(r"l7lb-([0-9a-f]{16})-([0-9a-f]{16})")
_ALGORITHMS = {"RSA": "RSA", "ECC": "ECDSA", "ECD": "ECDSA"}


class CertificateStore:
    """Finds and uploads certificates. An alias tells the chain, since the action that shows it hands out keys."""

    def __init__(self, client: Client) -> None:
        self.client = client
        # By chain: the ids that this run's uploads were given.
        self._uploaded: dict[str, str] = {}

    def get(self, certificate_id: str) -> Certificate | None:
        # Only the list tells the algorithm. Its search is fuzzy.
        found = self._list({"SearchKey": certificate_id})
        return next((_decode(item) for item in found if item["CertificateId"] == certificate_id), None)

    @cached_property
    def usable(self) -> list[Certificate]:
        """Return the server certificates that are issued, and neither expired nor revoked."""
        found = self._list({"CertificateType": "SVR", "CertificateStatus": [_USABLE]})
        return [_decode(item) for item in found if item.get("Status") == _USABLE]

    def _list(self, filters: Wire) -> list[Wire]:
        return read_pages(self.client, "DescribeCertificates", filters, "Certificates", "CertificateId")

    def id_of_chain(self, certificate: Certificate) -> str:
        """Look up the id of an earlier upload of this very chain; '' if there is none."""
        found = map(_decode, self._list({"SearchKey": _alias(certificate)}))
        ids = [one.id for one in found if has_chain_of(one, certificate)]
        return min(ids, default=self._uploaded.get(certificate.chain, ""))

    def id_of(self, certificate: Certificate) -> str | None:
        """Look up the id of any upload with this leaf: '' if there is none, and None if the service will not say."""
        uploaded = self._uploaded.get(certificate.chain)
        if uploaded and self.get(uploaded):
            return uploaded
        try:
            reply = self.client.read("CheckCertificateExist", {"CertificatePublicKey": certificate.chain})
        except CloudError as error:
            if error.kind not in (ErrorKind.REFUSED, ErrorKind.DENIED):
                raise
            return "" if error.code == _NOT_FOUND else None
        return str(reply.get("RepeatCertId") or "")

    def upload(self, certificate: Certificate) -> Call:
        """Build the call that uploads a certificate. A CA that is stored already keeps its id."""
        params: Wire = {"CertificatePublicKey": certificate.chain, "Alias": _alias(certificate)}
        if certificate.is_ca:
            return Call(UPLOAD, params | {"CertificateType": "CA", "Repeatable": False})
        # Unless it is 'Repeatable', the store answers a new chain for a known leaf with the old id.
        params |= {"CertificateType": "SVR", "CertificatePrivateKey": certificate.key, "Repeatable": True}
        return Call(UPLOAD, params, repeatable=False)

    def send(self, upload: Call) -> Receipt:
        answer = self.client.write(upload.action, upload.params)
        if certificate_id := answer.fields.get("CertificateId") or answer.fields.get("RepeatCertId"):
            self._uploaded[upload.params["CertificatePublicKey"]] = str(certificate_id)
        return Receipt(answer.request_id)


def _alias(certificate: Certificate) -> str:
    return f"l7lb-{certificate.leaf}-{certificate.fingerprint[:DIGEST_LENGTH]}"


def has_chain_of(stored: Certificate, from_file: Certificate) -> bool:
    """Return whether a stored certificate's alias has the digest of a file's chain."""
    return stored.fingerprint == from_file.fingerprint[:DIGEST_LENGTH] and stored.is_ca == from_file.is_ca


def matches_metadata(stored: Certificate, from_file: Certificate) -> bool:
    """Return whether all that the store tells of a certificate fits one from a file."""
    same_dates = (stored.starts, stored.expires) == (from_file.starts, from_file.expires)
    same_kind = stored.is_ca == from_file.is_ca and stored.can_replace(from_file)
    # The store adds the subject's common name, which need not be among a certificate's names.
    return same_dates and same_kind and set(from_file.names) <= set(stored.names)


def _decode(item: Wire) -> Certificate:
    is_ca = str(item.get("CertificateType")).upper() == "CA"
    names = items(item, "CACommonNames") if is_ca else [item.get("Domain"), *items(item, "SubjectAltName")]
    algorithm = "SM2" if item.get("IsSM") else str(item.get("EncryptAlgorithm") or "").upper()[:3]
    digests = _ALIAS.fullmatch(str(item.get("Alias")))
    leaf, fingerprint = digests.groups() if digests else ("", "")
    return Certificate(
        item["CertificateId"],
        tuple(dict.fromkeys(name.lower() for name in names if name)),
        _parse_time(item.get("CertBeginTime")),
        _parse_time(item.get("CertEndTime")),
        _ALGORITHMS.get(algorithm, algorithm),
        fingerprint,
        is_ca,
        leaf,
    )


def _parse_time(text: str | None) -> datetime | None:
    return datetime.strptime(text, "%Y-%m-%d %H:%M:%S").replace(tzinfo=_TIME_ZONE) if text else None
