# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gives a site its certificates and redirects, from the keys of the state that all providers spell alike."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ..certificates import Certificate, Certificates
from ..sites import PLAIN_NAME, Redirect, Site, Tls, VirtualHost, server_name
from ..tencent.locations import location_of
from ..wire import Fields

# Where a listener's further certificates are for other names. Elsewhere they are for other algorithms.
PICKS_BY_NAME = ("ucloud_alb",)
USUAL_PORTS = {"http": 80, "https": 443}


def complete(site: Site, balancer: Fields, store: Certificates) -> None:
    """`balancer` is the site's, as the state shows it."""
    listener = next(one for one in balancer["listeners"] if one["id"] == site.listener_id)
    if listener["protocol"] == "https":
        _add_certificates(site, listener, store)
    if listener.get("redirect_port"):
        site.redirect = Redirect(301, "https", "", _port("https", listener["redirect_port"]), "", keeps_path=True)
    for rule in listener["rules"]:
        if rule.get("redirect_to"):
            _add_redirect(site, rule, balancer)


def _add_certificates(site: Site, listener: Fields, store: Certificates) -> None:
    def tls_of(ids: Iterable[str], client_ca: str | None) -> Tls:
        found = [store.get(site.provider, one) for one in ids]
        authority = store.get(site.provider, client_ca or "")
        return Tls([one for one in found if one and one.key], bool(client_ca), authority)

    own = tls_of(listener.get("certificates") or (), listener.get("client_ca"))
    if site.provider in PICKS_BY_NAME and own.certificates:
        default, *further = own.certificates
        own.certificates = [default]
        site.by_name = list(reversed(further))  # the latest bound first
    if listener.get("sni") and site.provider not in PICKS_BY_NAME:
        for rule in listener["rules"]:
            ids = [rule.get("certificate_id") or "", *(rule.get("other_certificate_ids") or ())]
            for host in _hosts_of(site, rule):
                host.tls = tls_of(ids, rule.get("client_ca"))
    # A domain without a certificate of its own shows another's, and its clients see the wrong name.
    of_hosts = [host.tls for host in sorted(site.hosts, key=lambda host: not host.is_default) if host.tls]
    fallback: list[Certificate] = next((tls.certificates for tls in (own, *of_hosts) if tls.certificates), [])
    for tls in (own, *of_hosts):
        tls.certificates = tls.certificates or fallback
    site.tls = own if fallback else None


def _add_redirect(site: Site, rule: Fields, balancer: Fields) -> None:
    link = rule["redirect_to"]
    scheme = next(one["protocol"] for one in balancer["listeners"] if one["port"] == link["listener"])
    source, target = (location_of(one["url"], [], "") for one in (rule, link))
    # A regex names no path, and an exact one leaves no room for the request's.
    path = "/" if target.modifier.startswith("~") else target.path
    keeps_path = link.get("keep_path", True) and (target.modifier != "=" or source == target)
    if keeps_path:
        path = "" if source.path == target.path else path.rstrip("/")
    domain = link["domain"] if re.fullmatch(PLAIN_NAME, link["domain"]) else ""
    redirect = Redirect(link.get("code") or 301, scheme, domain, _port(scheme, link["listener"]), path, keeps_path)
    for host in _hosts_of(site, rule):
        for location in host.locations:
            if (location.modifier, location.path) == (source.modifier, source.path):
                location.redirect = redirect


def _hosts_of(site: Site, rule: Fields) -> Iterator[VirtualHost]:
    names = {server_name(name) for name in (rule["domain"], *rule.get("other_domains", ()))}
    return (host for host in site.hosts if host.name in names)


def _port(scheme: str, port: int) -> int | None:
    return None if port == USUAL_PORTS.get(scheme) else port
