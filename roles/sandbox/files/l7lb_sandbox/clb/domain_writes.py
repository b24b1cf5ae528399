# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The settings that all rules of a domain share."""

from __future__ import annotations

from ..plugin import Context, Write
from ..refusals import Refused
from ..wire import Fields
from . import grammar
from .bindings import given_certificate
from .lookup import Lookup, find_domain
from .model import Domain, Listener


class DomainWrites(Lookup):
    """ModifyDomainAttributes, which also renames a domain and moves the default."""

    def modify(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        name = find_domain(listener, params["Domain"])
        attributes = domain_attributes(listener, params, self.context)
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


def domain_attributes(listener: Listener, params: Fields, context: Context) -> Fields:
    """Check the domain-level fields of a call, and return them for set_attributes."""
    attributes: Fields = {name: params[name] for name in ("Http2", "Quic") if name in params}
    for name in attributes:
        grammar.require_https(listener, name)
    if certificate := given_certificate(params, context):
        if not listener.sni:
            raise Refused("invalid_parameter", "a domain has its own certificate only on a listener with SNI")
        attributes["Certificate"] = certificate
    return attributes


def set_attributes(domain: Domain, attributes: Fields) -> None:
    domain.http2 = attributes.get("Http2", domain.http2)
    domain.quic = attributes.get("Quic", domain.quic)
    if "Certificate" in attributes:
        domain.certificate_extra = dict(attributes["Certificate"])
        domain.certificate_id = domain.certificate_extra.pop("CertId")
