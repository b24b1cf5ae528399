# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Puts the settings and certificates of a declared listener into the sandbox's seed."""

from __future__ import annotations

from collections import defaultdict

from ..module_utils._model.listeners import Balancer, DeclaredListener, Listener, ListenerRef
from ..module_utils._model.problems import Findings
from ..module_utils._model.rules import Settings
from ..module_utils._plan.changes import TlsChange
from ..module_utils._plan.tls_planner import TlsPlanner
from ._review.rules import OfflineRules
from ._sandbox_certificates import SeededCertificates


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
