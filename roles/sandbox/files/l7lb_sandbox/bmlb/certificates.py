# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""BMLB's own store of certificates, which has no action to list or delete one."""

from __future__ import annotations

from datetime import datetime, timezone

from ..certificates import Certificate
from ..plugin import Context
from ..refusals import Refused
from ..tencent.calls import CREATED, Handler, local_time
from ..wire import Fields
from .model import lower_first


class CertificateCalls(Handler):
    """Uploads and reads, for both API versions. Equal uploads are not merged."""

    def __init__(self, context: Context, version: int) -> None:
        super().__init__(context)
        self.version = version

    def upload(self, params: Fields) -> Fields:
        if params["CertType"] not in ("SVR", "CA"):
            raise Refused("certificate_type", "CertType must be SVR or CA")
        is_ca = params["CertType"] == "CA"
        stored = self.context.certificates.add(
            "bmlb", params["Cert"], params.get("Key", ""), is_ca, params.get("Alias", "")
        )
        return self._reply({"CertId": stored.id})

    def detail(self, params: Fields) -> Fields:
        stored = self.context.certificates.get("bmlb", params["CertId"])
        if stored is None and self.version == 2 and self.options["unknown_ids"] == "empty":
            return self._reply({})
        if stored is None:
            raise Refused("no_certificate", f"there is no certificate {params['CertId']}")
        return self._reply(
            {
                "CertId": stored.id,
                "CertName": stored.name,
                "CertType": "CA" if stored.is_ca else "SVR",
                "CertContent": stored.chain,
                "CertDomain": next(iter(stored.names), ""),
                "CertSubjectDomain": self.context.or_null(list(stored.names)),
                "CertUploadTime": CREATED,
                "CertBeginTime": local_time(stored.starts),
                "CertEndTime": local_time(stored.expires),
            }
        )

    def _reply(self, fields: Fields) -> Fields:
        return fields if self.version == 3 else {"data": {lower_first(name): value for name, value in fields.items()}}


def require_usable(certificate: Certificate | None, is_ca: bool) -> None:
    """Refuse a certificate that a listener may not be given."""
    if certificate is None:
        raise Refused("no_certificate", "there is no such certificate")
    if certificate.is_ca != is_ca:
        raise Refused("certificate_type", f"{certificate.id} is not of the type {'CA' if is_ca else 'SVR'}")
    if not certificate.starts <= datetime.now(timezone.utc) < certificate.expires:
        raise Refused("certificate_time", f"{certificate.id} is not valid now")
