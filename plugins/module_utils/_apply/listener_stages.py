# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes the writes on a listener itself: those that come before its rules', and its deletion after them."""

from __future__ import annotations

from .._model.certificates import Tls
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._plan.changes import CertificateUpload, ListenerChange, TlsChange
from .._plan.plan import ListenerPlan
from .listener_api import ListenerApi
from .steps import Purpose, Step, Wait, Write, stopped


class ListenerStages:
    """The part of a schedule that creates, changes or deletes a listener, and binds its certificates."""

    def __init__(self, api: ListenerApi, dialect: Dialect, plan: ListenerPlan) -> None:
        self._api = api
        self._dialect = dialect
        self._uploads = plan.of_kind(CertificateUpload)
        self._own = next(iter(plan.of_kind(ListenerChange)), None)
        self._planned_domains = {key.domain for key in (*plan.listener.rules, *plan.outcome)}
        self._tls = {change.key.domain: change for change in plan.of_kind(TlsChange)}

    def before_rules(self, live: Listener) -> Step:
        if live.in_flux and self._own:
            return Wait({self._own: "the service is at work on it"}, for_health=False)
        if self._own and self._own.settings is None:
            calls = self._api.unlink(live) if live.exists else []
            return [Write(call, [self._own]) for call in calls]
        if live.create_failed and self._own:
            text = f"the service failed to create {live.ref}. Delete what is left with state: absent, then run again."
            raise stopped("creating the listener", "CreateFailed", text, [self._own])
        return self._upload(live) or self._create(live) or self._modify(live) or self._bind(live)

    def after_rules(self, live: Listener) -> Step:
        self._check_no_domain_is_left_out(live)
        if not (self._own and self._own.settings is None and live.exists):
            return []
        planned = self._own.listener.rules
        for key, rule in live.rules.items():
            was_there = key in planned and rule.backends.keys() <= planned[key].backends.keys()
            if not (self._dialect.is_permanent(key) and was_there):
                text = (
                    f"someone else has added or changed the rule {key}, which would go with it. Run again if it should."
                )
                raise stopped("reading again", "EditedMeanwhile", text, [self._own])
        return [Write(call, [self._own]) for call in self._api.delete(live)]

    def writes_left(self, live: Listener) -> int:
        """Count the writes on the listener that remain.

        A create carries its certificates along, and so does a new domain's first rule.
        """
        domains = {"", *(key.domain for key in live.rules)} if live.exists else set()
        bindings = [change for domain, change in self._tls.items() if domain in domains]
        changes = [*self._uploads, *filter(None, [self._own]), *bindings]
        return sum(not change.is_done(live) for change in changes)

    def tls_for(self, domain: str, live: Listener) -> Tls | None:
        """Return what a listener, or a domain, is to be created with."""
        return self._tls[domain].wanted(live) if domain in self._tls else None

    def _check_no_domain_is_left_out(self, live: Listener) -> None:
        """Stop if a domain was added after the plan, when each is to get its own certificates. It would have none."""
        if not (self._own and self._own.settings and "" in self._own.listener.tls):
            return
        if self._dialect.has_certificates_per_domain(self._dialect.with_settings(live, self._own.settings)):
            for domain in sorted({key.domain for key in live.rules} - self._planned_domains):
                if not live.tls.get(domain, Tls()).ids:
                    text = f"someone else has added the domain {domain}, which needs a certificate with SNI. Run again."
                    raise stopped("reading again", "EditedMeanwhile", text, [self._own])

    def _upload(self, live: Listener) -> list[Write]:
        due = [change for change in self._uploads if not change.is_done(live)]
        return [Write(self._api.upload(change.certificate), [change], Purpose.CREATE) for change in due]

    def _create(self, live: Listener) -> list[Write]:
        if live.exists:
            return []
        if self._own is None or self._own.listener.exists:
            raise stopped("reading again", "ListenerNotFound", "someone else has deleted the listener. Run again.", ())
        call = self._api.create(live, self._own.settings or {}, self.tls_for("", live))
        return [Write(call, [self._own, *filter(None, [self._tls.get("")])], Purpose.CREATE)]

    def _modify(self, live: Listener) -> list[Write]:
        if self._own is None or not self._own.pending_settings(live):
            return []
        self._check_no_domain_is_left_out(live)
        # Not Purpose.SETTINGS, which would let a redirect that the service ignores pass with a warning.
        return [Write(self._api.modify(live, self._own.pending_settings(live)), [self._own])]

    def _bind(self, live: Listener) -> list[Write]:
        if not self._tls:
            return []
        domains = {"", *(key.domain for key in live.rules)}
        writes = []
        for domain, change in self._tls.items():
            if domain in domains and not change.is_done(live):
                writes += [Write(call, [change]) for call in self._api.bind(live, domain, change.wanted(live))]
        return writes
