# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent's service 'ssl', which stores the certificates that CLB binds."""

from __future__ import annotations

from datetime import datetime, timezone

from ..certificates import Certificate, Certificates
from ..plugin import Action, Api, Context, Write
from ..refusals import Refused, Spelling
from ..seeds import Ids
from ..tasks import Change
from ..tencent.calls import Handler, local_time, paged
from ..wire import Fields

VERSION = "2019-12-05"
PROVIDER = "clb"

SPELLINGS = {
    "throttled": Spelling("LimitExceeded.RateLimitExceeded"),
    "no_certificate": Spelling("FailedOperation.CertificateNotFound"),
    "bad_certificate": Spelling("FailedOperation.CertificateParseError"),
    "bad_key": Spelling("FailedOperation.CertificateParseError"),
    "key_mismatch": Spelling("FailedOperation.CertificateMismatch"),
}
CHAIN: Fields = {"CertificatePublicKey*": str}
UPLOAD: Fields = {**CHAIN, "CertificatePrivateKey": str, "CertificateType": str, "Alias": str, "Repeatable": bool}
QUERY: Fields = {"Offset": int, "Limit": int, "SearchKey": str, "CertificateType": str, "CertificateStatus": [int]}
USABLE, EXPIRED = 1, 3
PAGE_SIZE, LARGEST_PAGE = 10, 1000


def build(context: Context) -> Api:
    store = Store(context)
    actions = {
        "UploadCertificate": Action(UPLOAD, store.upload, write=True),
        "CheckCertificateExist": Action(CHAIN, store.check),
        "DescribeCertificates": Action(QUERY, store.describe),
    }
    return Api(actions, SPELLINGS)


class Store(Handler):
    """A certificate is known by its leaf. An upload takes effect at once."""

    def upload(self, params: Fields) -> Write:
        kind = params.get("CertificateType", "SVR")
        if kind not in ("SVR", "CA"):
            raise Refused("invalid_parameter", "CertificateType must be SVR or CA")
        content = params["CertificatePublicKey"], params.get("CertificatePrivateKey", ""), kind == "CA"
        checked = _read(*content)
        known_id = "" if params.get("Repeatable", True) else self._known_id(checked)
        certificate_id = known_id or self.context.ids.new("cert")

        def apply(when: float) -> None:
            if not known_id:
                self.context.certificates.add(PROVIDER, *content, params.get("Alias", ""), certificate_id)

        reply = {"CertificateId": certificate_id, "RepeatCertId": known_id}
        return Write(Change("", apply, "immediate"), lambda number: reply)

    def check(self, params: Fields) -> Fields:
        known_id = self._known_id(_read(params["CertificatePublicKey"], "", True))
        if not known_id and self.options["unknown_ids"] == "error":
            raise Refused("no_certificate", "there is no such certificate")
        return {"RepeatCertId": known_id}

    def describe(self, params: Fields) -> Fields:
        newest_first = map(_view, reversed(self.context.certificates.all(PROVIDER)))
        found = [row for row in newest_first if _matches(row, params)]
        page = paged(found, params | {"Limit": min(params.get("Limit", PAGE_SIZE), LARGEST_PAGE)})
        return {"TotalCount": len(found), "Certificates": self.context.or_null(page)}

    def _known_id(self, wanted: Certificate) -> str:
        return next((one.id for one in self.context.certificates.all(PROVIDER) if one.sha256 == wanted.sha256), "")


def _read(chain: str, key: str, is_ca: bool) -> Certificate:
    """Check a certificate in a store of its own, which is thrown away."""
    return Certificates(Ids()).add(PROVIDER, chain, key, is_ca, "")


def _view(certificate: Certificate) -> Fields:
    names, is_ca = list(certificate.names), certificate.is_ca
    return {
        "CertificateId": certificate.id,
        "Alias": certificate.name,
        "CertificateType": "CA" if is_ca else "SVR",
        "From": "upload",
        "Domain": "" if is_ca else next(iter(names), ""),
        "SubjectAltName": [] if is_ca else names,
        "CACommonNames": names if is_ca else [],
        "CertBeginTime": local_time(certificate.starts),
        "CertEndTime": local_time(certificate.expires),
        "Status": EXPIRED if certificate.expires <= datetime.now(timezone.utc) else USABLE,
        "EncryptAlgorithm": "RSA 2048" if certificate.algorithm == "RSA" else "ECC 256",
        "ProjectId": "0",
    }


def _matches(row: Fields, params: Fields) -> bool:
    return (
        any(params.get("SearchKey", "") in row[name] for name in ("CertificateId", "Alias", "Domain"))
        and params.get("CertificateType") in (None, row["CertificateType"])
        and row["Status"] in (params.get("CertificateStatus") or [row["Status"]])
    )
