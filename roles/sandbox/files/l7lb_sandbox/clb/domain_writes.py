# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The settings that all rules of a domain share."""

from __future__ import annotations

from ..plugin import Write
from ..refusals import Refused
from ..seeds import Ids
from ..wire import Fields
from . import grammar
from .lookup import Lookup, find_domain
from .model import Domain, Listener


class DomainWrites(Lookup):
    def modify(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        name = find_domain(listener, params["Domain"])
        attributes = domain_attributes(listener, params, self.context.ids)
        names = given_names(params, "NewDomain", grammar.MAX_RENAMED_DOMAIN)
        if any(listener.domain_named(new) not in (None, name) for new in names):
            raise Refused("invalid_parameter", "the listener has that domain already")
        successor = named_successor(listener, params)
        if params.get("DefaultServer") is False and listener.default_domain == name and successor in (None, name):
            raise Refused("invalid_parameter", "to clear DefaultServer, name another domain in NewDefaultServerDomain")

        def apply(when: float) -> None:
            if name in listener.domains:
                set_attributes(listener.domains[name], attributes)
                if "DefaultServer" in params:
                    listener.set_default(name, params["DefaultServer"], successor)
                if names and listener.domain_named(names[0]) in (None, name):
                    listener.rename(name, names)

        return self.write(params, apply)


def given_names(params: Fields, singular: str, limit: int) -> list[str]:
    if singular in params and f"{singular}s" in params:
        raise Refused("invalid_parameter", f"give {singular} or {singular}s, not both")
    names: list[str] = [params[singular]] if singular in params else params.get(f"{singular}s", [])
    grammar.check_domains(names, limit)
    return names


def named_successor(listener: Listener, params: Fields) -> str | None:
    return find_domain(listener, params["NewDefaultServerDomain"]) if "NewDefaultServerDomain" in params else None


def domain_attributes(listener: Listener, params: Fields, ids: Ids) -> Fields:
    """Check the domain-level fields of a call, and return them for set_attributes."""
    attributes: Fields = {name: params[name] for name in ("Http2", "Quic") if name in params}
    for name in attributes:
        grammar.require_https(listener, name)
    given = [params[name] for name in ("Certificate", "MultiCertInfo") if name in params]
    if len(given) > 1:
        raise Refused("invalid_parameter", "give Certificate or MultiCertInfo, not both")
    if given:
        if not listener.sni:
            raise Refused("invalid_parameter", "a domain has its own certificate only on a listener with SNI")
        attributes["Certificate"] = _certificate(given[0], ids)
    return attributes


def set_attributes(domain: Domain, attributes: Fields) -> None:
    domain.http2 = attributes.get("Http2", domain.http2)
    domain.quic = attributes.get("Quic", domain.quic)
    if "Certificate" in attributes:
        domain.certificate_extra = dict(attributes["Certificate"])
        domain.certificate_id = domain.certificate_extra.pop("CertId")


def _certificate(given: Fields, ids: Ids) -> Fields:
    grammar.check_values(given)
    found = [_certificate_id(item, "Cert", ids) for item in given.get("CertList", [given])]
    certificate: Fields = {"CertId": found[0]}
    if given.get("SSLMode") == "MUTUAL":
        # The sandbox cannot tell a CA from a server certificate, so it takes the last of a list.
        authority = found.pop() if len(found) > 1 else _certificate_id(given, "CertCa", ids)
        certificate.update(SSLMode="MUTUAL", CertCaId=authority, SSLVerifyClient=given.get("SSLVerifyClient", "ON"))
    if found[1:]:
        certificate["ExtCertIds"] = found[1:]
    return certificate


def _certificate_id(given: Fields, prefix: str, ids: Ids) -> str:
    if given.get(f"{prefix}Id"):
        return str(given[f"{prefix}Id"])
    if not given.get(f"{prefix}Content"):
        raise Refused("missing_parameter", f"give {prefix}Id or {prefix}Content")
    return ids.new("cert")
