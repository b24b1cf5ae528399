# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud's store of certificates, and their bindings to listeners besides the default one."""

from __future__ import annotations

import hashlib
import re

from ..certificates import Certificate
from ..plugin import Context, Write
from ..refusals import Refused
from ..tasks import Change
from ..wire import Fields
from .grammar import among, needed, require
from .lookup import at_once, existing, locate
from .model import PROVIDER, Balancer, Listener
from .reads import page

MAX_EXTRAS = 25
_KEY = re.compile(r"-----BEGIN ([A-Z ]*PRIVATE KEY)-----.*?-----END \1-----\n?", re.DOTALL)
_END = "-----END CERTIFICATE-----\n"


class CertificateActions:
    """The actions with SSL in their names."""

    def __init__(self, context: Context, balancers: dict[str, Balancer]) -> None:
        self._context = context
        self._balancers = balancers

    def create(self, params: Fields) -> Write:
        """Equal uploads are stored twice."""
        among(params.get("SSLType", "Pem"), ("Pem",), "SSLType")
        if params.get("SSLContent"):
            found = _KEY.search(params["SSLContent"])
            chain, key = params["SSLContent"], found[0] if found else ""
        else:
            needed(params, "UserCert", "PrivateKey")
            chain, key = f"{params['UserCert']}\n{params.get('CaCert', '')}", params["PrivateKey"]
        stored = self._context.certificates.add(PROVIDER, chain, key, False, params["SSLName"])
        # The store has taken it already. The change is for those who watch the state.
        return Write(Change("", lambda _now: None, "immediate"), lambda _task: {"SSLId": stored.id})

    def describe(self, params: Fields) -> Fields:
        wanted = params.get("SSLId")
        found = [one for one in self._context.certificates.all(PROVIDER) if not wanted or one.id == wanted]
        if wanted and not found and self._context.options["unknown_ids"] == "error":
            raise Refused("no_certificate", f"{wanted} does not exist")
        shown = [self._show(one) for one in page(found, {"Limit": 20} | params)]
        return {"TotalCount": len(found), "DataSet": self._context.listed(shown)}

    def bind(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        ids = params["SSLIds"]
        require(listener.protocol == "https", "ListenerId", "it is not an HTTPS listener")
        for one in ids:
            self._require_stored(one)
            require((listener.certificates + ids).count(one) == 1, "SSLIds", f"{one} would be bound twice")
        if sum(len(one.extra_certificates) for one in balancer.listeners.values()) + len(ids) > MAX_EXTRAS:
            raise Refused("quota", f"a load balancer takes {MAX_EXTRAS} extra certificates at most")
        return at_once(balancer, lambda: listener.extra_certificates.extend(ids))

    def unbind(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        for one in params["SSLIds"]:
            require(one in listener.extra_certificates, "SSLIds", f"{one} is not an extra certificate here")

        def apply() -> None:
            listener.extra_certificates = [one for one in listener.extra_certificates if one not in params["SSLIds"]]

        return at_once(balancer, apply)

    def swap(self, params: Fields) -> Write:
        """With neither a balancer nor a listener, it reaches all. It leaves extra certificates alone."""
        old, new = params["OldSSLId"], params["NewSSLId"]
        self._require_stored(new)
        if params.get("LoadBalancerId"):
            existing(self._balancers, params["LoadBalancerId"], "no_balancer")
        listeners = [
            listener
            for balancer, listener in self._holders(old)
            if params.get("LoadBalancerId", "") in ("", balancer.id)
            and params.get("ListenerId", "") in ("", listener.id)
            and listener.default_certificate == old
        ]
        require(not any(new in one.extra_certificates for one in listeners), "NewSSLId", "it is bound already")

        def apply(_now: float) -> None:
            for listener in listeners:
                listener.default_certificate = new

        return Write(Change("", apply, "immediate"), lambda _task: {})

    def _require_stored(self, certificate_id: str) -> None:
        if self._context.certificates.get(PROVIDER, certificate_id) is None:
            raise Refused("no_certificate", f"{certificate_id} does not exist")

    def _holders(self, certificate_id: str) -> list[tuple[Balancer, Listener]]:
        return [
            (balancer, listener)
            for balancer in self._balancers.values()
            for listener in balancer.listeners.values()
            if certificate_id in listener.certificates
        ]

    def _show(self, certificate: Certificate) -> Fields:
        leaf, end, issuers = certificate.chain.partition(_END)
        # As at the vendor's, the private key comes back.
        content = f"{leaf}{end}{certificate.key.strip()}\n{issuers}"
        relations = [
            {
                "LoadBalancerId": balancer.id,
                "LoadBalancerName": balancer.name,
                "ListenerId": listener.id,
                "ListenerName": listener.name,
                "IsDefault": listener.default_certificate == certificate.id,
            }
            for balancer, listener in self._holders(certificate.id)
        ]
        return {
            "SSLId": certificate.id,
            "SSLName": certificate.name,
            "SSLType": "Pem",
            "SSLContent": content,
            "HashValue": hashlib.md5(content.encode(), usedforsecurity=False).hexdigest(),
            "Domains": "".join(certificate.names[:1]),
            "DNSNames": ",".join(certificate.names),
            "NotBefore": int(certificate.starts.timestamp()),
            "NotAfter": int(certificate.expires.timestamp()),
            "CreateTime": 1750000000,
            "SSLSource": 0,
            "Relations": self._context.listed(relations),
        }
