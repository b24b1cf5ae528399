# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Encodes and decodes what a CLB listener or domain has bound for HTTPS."""

from __future__ import annotations

from ..._model.certificates import Tls
from ..replies import Wire, items
from ..tencent.dialect import normalise_domain


def certificate_objects(listener: Wire) -> dict[str, Wire]:
    """Return a listener's 'Certificate' objects: with SNI by domain, else under ''. The other level is unreliable."""
    holders = {"": listener}
    if listener.get("SniSwitch"):
        rules = items(listener, "Rules")
        holders = {normalise_domain(rule.get("Domain") or rule["Domains"][0]): rule for rule in rules}
    objects = {domain: holder.get("Certificate") or {} for domain, holder in holders.items()}
    return {domain: bound for domain, bound in objects.items() if bound.get("CertId")}


def decode_tls(bound: Wire) -> Tls:
    ids = filter(None, [bound.get("CertId"), *items(bound, "ExtCertIds")])
    # A CA that is left over from earlier mutual TLS demands nothing.
    client_ca = bound.get("CertCaId") if str(bound.get("SSLMode")).upper() != "UNIDIRECTIONAL" else ""
    return Tls(tuple(ids), client_ca or "")


def encode_tls(tls: Tls, former: Wire) -> Wire:
    """Encode a whole binding, since what is left out is reset. 'former' says how strictly clients are verified."""
    mode = {"SSLMode": "MUTUAL" if tls.client_ca else "UNIDIRECTIONAL"}
    if tls.client_ca and decode_tls(former).client_ca and former.get("SSLVerifyClient"):
        mode["SSLVerifyClient"] = former["SSLVerifyClient"]
    if len(tls.ids) > 1:
        return {"MultiCertInfo": mode | {"CertList": [{"CertId": one} for one in (*tls.ids, tls.client_ca) if one]}}
    return {"Certificate": mode | {"CertId": tls.ids[0]} | ({"CertCaId": tls.client_ca} if tls.client_ca else {})}


def with_main_certificate(certificate_id: str, former: Wire) -> Wire:
    """Return the parameters that replace the first certificate, and keep all else."""
    old = decode_tls(former)
    return encode_tls(old._replace(ids=tuple(dict.fromkeys([certificate_id, *old.ids[1:]]))), former)
