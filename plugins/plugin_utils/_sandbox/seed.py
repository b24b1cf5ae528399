# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns a site's files into a seed for the sandbox: its balancers as applying the files would leave them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import chain, count
from typing import Any

from ...module_utils._config.pools import read_pools
from ...module_utils._config.site import ListenerSelector, RulesFile, Site
from ...module_utils._model.certificates import Certificate
from ...module_utils._model.listeners import Balancer, DeclaredListener, Listener, ListenerRef
from ...module_utils._model.problems import TASK, Findings, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._plan.changes import TlsChange
from ...module_utils._plan.client_cas import own_client_cas
from ...module_utils._plan.export import rule_input
from ...module_utils._plan.tls_planner import TlsPlanner
from ...module_utils._site.resolve import group_files
from .._review.rules import OfflineRules, dialect_of

_STAND_IN_DAYS = 90
_CERTIFIABLE = re.compile(r"(\*\.)?[a-z0-9-]+(\.[a-z0-9-]+)+")


class SeededCertificates:
    """Collects what the sandbox's stores start with. A certificate that several listeners name is stored once."""

    def __init__(self) -> None:
        self._stored: dict[tuple[str, str], Certificate] = {}

    def add(self, provider: str, declared: Sequence[Certificate], domains: Iterable[str]) -> list[Certificate]:
        """Store one listener's certificates, and return them with their ids.

        Only the real service has one that is named by id, so it gets a stand-in for the listener's domains.
        """
        names = [domain for domain in domains if _CERTIFIABLE.fullmatch(domain)]
        has_rsa = any(one.algorithm == "RSA" and not one.is_ca for one in declared)
        added = []
        for one in declared:
            if one.id:
                # Two of one algorithm would be refused.
                first = replace(one, algorithm="ECDSA" if has_rsa or one.is_ca else "RSA")
                known = self._stored.get((provider, one.id), first)
                stored = replace(known, names=tuple(sorted({*known.names, *names})))
                has_rsa = has_rsa or stored.algorithm == "RSA"
            else:
                stored = replace(one, id=("ssl-" if provider == "ucloud_alb" else "") + one.fingerprint[:8])
            self._stored[provider, stored.id] = stored
            added.append(stored)
        return added

    def entries(self) -> list[Settings]:
        return [
            {
                "provider": provider,
                "id": one.id,
                "name": one.id,
                "ca": one.is_ca,
                "cert": one.chain or _stand_in(one),
                "key": one.key,
            }
            for (provider, _id), one in self._stored.items()
        ]


def _stand_in(certificate: Certificate) -> str:
    """Make a self-signed certificate in PEM. Its key is thrown away, so the sandbox lists it and never serves it."""
    # Imported here since it is slow to load, and most sites need none of it.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec, rsa

    is_rsa = certificate.algorithm == "RSA"
    key = rsa.generate_private_key(65537, 2048) if is_rsa else ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "stand-in.invalid")])
    now = datetime.now(timezone.utc)
    starts, expires = now - timedelta(days=1), now + timedelta(days=_STAND_IN_DAYS)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), starts, expires)
    if certificate.names and not certificate.is_ca:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, certificate.names)), False)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def as_declared(
    seed: Settings, provider: str, offline: OfflineRules, declared: DeclaredListener, store: SeededCertificates
) -> Settings:
    """Add a listener's declared settings and certificates to 'seed', which has what its port alone implies."""
    dialect = offline.dialect
    protocol = declared.protocol or ("https" if declared.certificates else seed["protocol"])
    new = dialect.new_listener(Listener(ListenerRef(Balancer("", ""), "", "", declared.port, protocol)))
    planned = dialect.with_settings(new, declared.settings)
    seed = seed | {"protocol": protocol, **declared.settings}
    if protocol != "https" or not declared.every_certificate:
        return seed

    for certificate in store.add(provider, declared.every_certificate, (rule.key.domain for rule in offline.rules)):
        new.stored[certificate.fingerprint] = certificate.id
        new.certificates[certificate.id] = certificate
    if dialect.has_certificates_per_domain(planned):
        return seed | {"rules": _with_certificates(seed["rules"], offline, declared, new, planned)}
    if "sni" in {setting.name for setting in dialect.listener_settings}:
        seed["sni"] = False  # a seed has it by default, and a new listener does not
    if declared.client_ca:
        seed["client_ca"] = new.id_of(declared.client_ca)
    return seed | {"certificates": list(map(new.id_of, declared.certificates or ()))}


def _with_certificates(
    rules: list[Settings], offline: OfflineRules, declared: DeclaredListener, new: Listener, planned: Listener
) -> list[Settings]:
    """Give each domain of an SNI listener the certificates that applying the files would give it."""
    own_ids = {rule["domain"]: rule["certificate_id"] for rule in rules if rule.get("certificate_id")}
    # Findings are dropped: a rehearsal may well start from a certificate that has expired.
    planner = TlsPlanner(offline.dialect, new, planned, offline.plan.outcome, declared, Findings(strict=False))
    by_domain: dict[str, Settings] = defaultdict(dict)
    for change in planner.plan(own_ids):
        if isinstance(change, TlsChange):
            ids, client_ca = change.wanted(new)
            bound = {"certificate_id": ids[0], "other_certificate_ids": list(ids[1:]), "client_ca": client_ca}
            by_domain[change.key.domain] = {name: value for name, value in bound.items() if value}
    return [rule | by_domain[rule["domain"]] for rule in rules]


# The listeners of a sandbox that has no seed.
_DEFAULT_PORTS = {"web": "443", "plain": "80"}
_DEFAULT_NAMES = {port: name for name, port in _DEFAULT_PORTS.items()}


def read_sandbox_src(src: Any, provider: str, pools: Any, env: Any = None, variables: Any = None) -> Settings:
    # As in any seed, the service's grammar and quotas are not enforced.
    findings = Findings(strict=False)
    site = Site.read(src, findings, env, variables)
    site.pools |= read_pools(pools, TASK.at("sandbox_pools"), findings)
    balancers: dict[tuple[str, str, str], dict[str, OfflineRules]] = defaultdict(dict)
    for selector, files in _listeners(site, provider).items():
        offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
        balancers[selector.provider, selector.load_balancer, selector.region][selector.listener] = offline
    findings.raise_errors()
    if not balancers:
        raise refusal("sandbox_src", "has no file with rules. Add one.")
    store = SeededCertificates()
    seed = {"load_balancers": [_balancer(*key, listeners, store) for key, listeners in balancers.items()]}
    return seed | {"certificates": store.entries()}


def _listeners(site: Site, provider: str) -> dict[ListenerSelector, list[RulesFile]]:
    """What no file says is as in a sandbox without a seed: shop's listener on 443."""
    listeners: dict[ListenerSelector, list[RulesFile]] = defaultdict(list)
    for written, files in group_files(site, ListenerSelector()).items():
        selector = written.filled(ListenerSelector(provider, "shop", "443"))
        known = listeners[selector._replace(listener=_DEFAULT_PORTS.get(selector.listener, selector.listener))]
        known += [file for file in files if file not in known]
    return listeners


def _balancer(
    provider: str, name: str, region: str, by_listener: dict[str, OfflineRules], store: SeededCertificates
) -> Settings:
    free_ports = (port for port in chain([443], count(8001)) if str(port) not in by_listener)
    listeners = []
    for selector, offline in by_listener.items():
        rules = [rule_input(offline.dialect, rule) for rule in offline.rules]
        port = int(selector) if re.fullmatch(r"[0-9]{1,5}", selector) else next(free_ports)
        protocol = "https" if port == 443 or any(map(_needs_https, rules)) else "http"
        listener: Settings = {
            "name": _DEFAULT_NAMES.get(selector, selector),
            "port": port,
            "protocol": protocol,
            "rules": rules,
        }
        declared = offline.declaration.listener
        if declared and not declared.present:
            continue
        if declared:
            listener = as_declared(listener, provider, offline, declared, store)
        for domain, client_ca in own_client_cas(offline.declaration.rules).items():
            ids = [one.id for one in store.add(provider, (client_ca,), ())] if client_ca else [""]
            for rule in listener["rules"]:
                if rule["domain"] == domain:
                    rule["client_ca"] = ids[0]
        listeners.append(listener)
    # The services search by id for what looks like one.
    own_id = {"id": name} if name.startswith(("lb-", "alb-")) else {}
    return {
        "provider": provider,
        "name": name,
        **own_id,
        **({"region": region} if region else {}),
        "listeners": listeners,
    }


def _needs_https(rule: Settings) -> bool:
    return (
        bool(rule.get("http2") or rule.get("certificate_id") or rule.get("client_ca"))
        or rule.get("backend_protocol", "HTTP") != "HTTP"
    )
