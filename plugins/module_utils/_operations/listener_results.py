# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What results say of a listener itself, and of its certificates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from .._apply.pipeline import Run
from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.rules import Settings
from .._plan.changes import ListenerChange, TlsChange
from .._plan.export import bound_ids, certificates_of


def certificate_views(listener: Listener, ids: Iterable[str]) -> list[Settings]:
    return [certificate.view() for certificate in certificates_of(listener, ids)]


def listener_view(dialect: Dialect, listener: Listener) -> Settings:
    ref = listener.ref
    client_cas = (tls.client_ca for tls in listener.tls.values())
    return {
        "listener_id": ref.id or None,
        "port": ref.port,
        "protocol": ref.protocol,
        **{setting.name: listener.settings.get(setting.name) for setting in dialect.listener_settings},
        "certificates": certificate_views(listener, bound_ids(listener)),
        "client_cas": certificate_views(listener, client_cas),
    }


def certificates_result(run: Run, declared: Sequence[Certificate], planned: bool) -> Settings:
    """'certificates' as they are bound or, if 'planned', would be; and 'old_certificates', which are bound no more."""
    [plan] = run.plan.listeners
    before, now = plan.listener, run.live[plan.listener.ref.key]
    now = replace(now, certificates=before.certificates | now.certificates)
    by_domain = {
        domain: [now.certificates.get(one, Certificate(one)) for one in tls.ids] for domain, tls in now.tls.items()
    }
    if planned:
        by_domain |= {change.key.domain: list(change.certificates) for change in plan.of_kind(TlsChange)}
    if planned and any(change.settings is None for change in plan.of_kind(ListenerChange)):
        by_domain = {}
    # An upload that is bound nowhere is listed too, since its id may be found in no other way.
    certificates = [
        *(one for bound in by_domain.values() for one in bound),
        *(one for one in declared if not one.id and not one.is_ca),
    ]
    views = {}
    for one in certificates:
        certificate_id = now.id_of(one)
        if certificate_id or planned:
            views[certificate_id or one.fingerprint] = replace(one, id=certificate_id).view()
    old = [one for one in bound_ids(before) if one not in views]
    return {"certificates": list(views.values()), "old_certificates": certificate_views(before, old)}
