# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans which certificates a listener and its domains will have, and checks that they are fit to serve."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from functools import cached_property
from itertools import combinations, product

from .._model.certificates import COMMON_ALGORITHMS, Certificate, Tls
from .._model.dialect import Dialect, HostKind, HostShape
from .._model.listeners import DeclaredListener, Listener
from .._model.problems import TASK, Findings, Place, listing, shown
from .._model.rules import NO_RULE, Key, Rule, is_parked_domain
from .._routing.router import host_matches
from .changes import CertificateUpload, Change, TlsChange
from .client_cas import ClientCas, inherited_client_cas

_NEVER = datetime.min.replace(tzinfo=timezone.utc)


class _ExactTlsChange(TlsChange):
    """A change in which it also counts which certificate is the main one. No service ranks the others."""

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return super().is_done(listener) and self.state_in(listener).ids[:1] == self.wanted(listener).ids[:1]


@dataclass
class TlsPlanner:
    """Plans the uploads and bindings of one listener. Whatever is not declared stays bound as it is."""

    dialect: Dialect
    # As it is, and as the plan leaves it.
    before: Listener
    after: Listener
    outcome: Mapping[Key, Rule]
    declared: DeclaredListener
    findings: Findings
    may_go_back: bool = False
    # By domain: the client CA that its rules state, which beats the listener's.
    client_cas: ClientCas = field(default_factory=dict)
    # By domain, or '' for the listener: exactly what is to be bound.
    exact: Mapping[str, Tls] = field(default_factory=dict)

    def plan(self, own_certificates: Mapping[str, str]) -> list[Change]:
        """Return the uploads, and then the changes of what is bound.

        'own_certificates' has the id for each domain whose rules name one.
        """
        if self.dialect.has_certificates_per_domain(self.after):
            planned = [self._for_domain(domain, own_certificates.get(domain)) for domain in self._domains]
            self._check_none_is_left_behind(planned)
        else:
            planned = [self._for_listener()]
        changes = [change for change in planned if change.certificates and not change.is_done(self.before)]
        bound = [one for change in changes for one in (*change.certificates, change.client_ca) if one]
        named = dict.fromkeys([*self.declared.every_certificate, *(one for one in self.client_cas.values() if one)])
        uploads = [one for one in named if not self.before.id_of(one)]
        for one in uploads:
            if one.why_no_key:
                message = f"{one} is new, so the run that applies this will need its private key."
                self.findings.warn(self.declared.place, "certificates", message)
            if not one.is_ca and one.algorithm not in (*COMMON_ALGORITHMS, ""):
                message = (
                    f"{one} has an {one.algorithm} key, which browsers do not take. Have it issued for RSA or ECDSA."
                )
                self.findings.risk("grammar", self.declared.place, "certificates", message)
        self._check_valid([*uploads, *(one for one in bound if self.before.id_of(one) not in self._bound_ids)])
        return [*(CertificateUpload(self.before, NO_RULE, one) for one in uploads), *changes]

    @cached_property
    def _domains(self) -> dict[str, HostShape]:
        return {
            key.domain: self.dialect.shape(rule).host
            for key, rule in self.outcome.items()
            if not is_parked_domain(key.domain)
        }

    @cached_property
    def _old_domains(self) -> set[str]:
        return {key.domain for key in self.before.rules}

    @cached_property
    def _aliases(self) -> Mapping[HostShape, HostShape]:
        return self.dialect.routing_table(self.outcome.values()).aliases

    @cached_property
    def _bound_ids(self) -> set[str]:
        return {one for tls in self.before.tls.values() for one in (*tls.ids, tls.client_ca)}

    @cached_property
    def _given(self) -> list[Certificate]:
        return [self._looked_up(one, "certificates") for one in self.declared.certificates or ()]

    @cached_property
    def _given_ids(self) -> set[str]:
        return {one.id for one in self._given}

    def _looked_up(self, certificate: Certificate, option: str) -> Certificate:
        """Return a declared certificate with all that is known of it."""
        if not certificate.id:
            return replace(certificate, id=self.before.id_of(certificate))
        # What is bound may stay, even if the store does not show it.
        if certificate.id not in self.before.certificates and certificate.id not in self._bound_ids:
            message = f"the service has no certificate {shown(certificate.id)}. Check the id, and the region."
            self.findings.error(self.declared.place, option, message)
        return self._known(certificate.id)

    def _known(self, certificate_id: str) -> Certificate:
        return self.before.certificates.get(certificate_id, Certificate(certificate_id))

    def _change(self, domain: str, old: Tls, certificates: Sequence[Certificate]) -> TlsChange:
        client_ca = self._known(old.client_ca) if old.client_ca else None
        stated = self.client_cas.get(domain, self.declared.client_ca)
        if stated is not None:
            client_ca = self._looked_up(stated, "client_ca") if stated else None
        if client_ca and stated and client_ca.names and not client_ca.is_ca and client_ca.id != old.client_ca:
            self.findings.error(self.declared.place, "client_ca", f"{client_ca} is no CA. Check the id.")
        return TlsChange(self.before, Key(domain, ""), old, tuple(certificates), client_ca)

    def _exactly(self, domain: str, old: Tls) -> TlsChange:
        """Bind exactly what is given for a domain, or for the listener."""
        tls, now = self.exact[domain], datetime.now(timezone.utc)
        certificates = tuple(self._looked_up(Certificate(one), "certificates") for one in tls.ids)
        client_ca = self._looked_up(Certificate(tls.client_ca), "client_ca") if tls.client_ca else None
        for one in filter(None, (*certificates, client_ca)):
            if one.id not in (*old.ids, old.client_ca) and (reason := one.invalid_because(now)):
                option = "client_ca" if one.is_ca else "certificates"
                self.findings.error(self.declared.place, option, f"{one} {reason}. Renew it.")
        return _ExactTlsChange(self.before, Key(domain, ""), old, certificates, client_ca)

    @cached_property
    def _inherited(self) -> dict[str, str]:
        return inherited_client_cas(self.dialect, self.before, self.outcome)

    def _for_listener(self) -> TlsChange:
        old, place = self.before.tls.get("", Tls()), self.declared.place
        if "" in self.exact:
            return self._exactly("", old)
        bound = list(map(self._known, old.ids))
        style = self.dialect.certificates_bound
        if style == "by name":
            new = _replaced_by_name(bound, self._given)
        else:
            clashes = style == "one" or any(one.can_replace(other) for one, other in combinations(self._given, 2))
            if len(self._given) > 1 and clashes:
                most = "one" if style == "one" else "one for each algorithm, unless it has sni: true"
                self.findings.error(
                    place, "certificates", f"has {len(self._given)}, and a {self.dialect.title} listener serves {most}."
                )
            new = self._given if style == "one" and self._given else _replaced_by_algorithm(bound, self._given)
        new = self._purged(new)
        self._check_succession(bound, new, place, "certificates")
        if not new and not self.before.exists:
            self.findings.error(place, "certificates", "is required to create an HTTPS listener.")
        for gone in (one for one in bound if one.id not in {kept.id for kept in new}):
            self._report_lost(
                gone, [name for name in self._served_names(gone) if not any(one.covers(name) for one in new)]
            )
        if style == "per algorithm":
            # The client's algorithm picks the certificate, so each must have every name.
            for one, former in product((one for one in new if one not in bound and one.id not in old.ids), bound):
                self._report_lost(former, [name for name in self._served_names(former) if not one.covers(name)])
        return self._change("", old, new)

    def _purged(self, certificates: list[Certificate], own_id: str | None = None) -> list[Certificate]:
        """Leave out those that are not given, if the task asks for that and one remains."""
        given = [one for one in certificates if one in self._given or one.id in {own_id, *self._given_ids} - {""}]
        return given if given and self.declared.purge_certificates else certificates

    def _check_succession(self, bound: list[Certificate], new: list[Certificate], place: Place, option: str) -> None:
        """Refuse a step back to an earlier certificate, and name one that stays beside a renewal."""
        now = datetime.now(timezone.utc)
        for one, old in product((one for one in new if one.id not in {old.id for old in bound}), bound):
            if one.is_ca:
                self.findings.error(place, option, f"{one} is no server's certificate. Check the id.")
            elif old.id in {kept.id for kept in new}:
                if old.id not in self._given_ids and set(old.names) & set(one.names):
                    way_out = "Renew it too, or unbind it with purge_certificates: true."
                    self.findings.warn(
                        place, option, f"{old} ({old.algorithm}) stays bound beside the new one. {way_out}"
                    )
            elif old.is_later_than(one) and not (
                self.may_go_back or old.invalid_because(now) or one.invalid_because(now)
            ):
                message = f"{one} was issued before {old}, which it would replace. Give that one, or a later one."
                self.findings.risk("certificate", place, option, message)

    def _check_own(self, domain: str, own: Certificate, bound: list[Certificate]) -> None:
        """Check a certificate that a domain's rules name, and that the domain does not have yet."""
        if own.id not in self.before.certificates and own.id not in self._bound_ids:
            message = f"the service shows no certificate {shown(own.id)}. Check the id, and that these keys may list certificates."
            self.findings.risk("certificate", TASK, "certificate_id", message)
        if reason := own.invalid_because(datetime.now(timezone.utc)):
            self.findings.error(TASK, "certificate_id", f"{own} {reason}. Renew it.")
        host = self._domains[domain]
        names = [_name_of(one) for one in (host, *(alias for alias, meant in self._aliases.items() if meant == host))]
        if not names[0]:
            names += [name for one in bound for name in one.names if host_matches(host, name) is not False]
        if own.names and (lacking := [name for name in names if name and not own.covers(name)]):
            message = f"{own} does not cover {listing(lacking)}. Give one that does."
            self.findings.risk("certificate", TASK, "certificate_id", message)

    def _served_names(self, certificate: Certificate) -> list[str]:
        """Return the names that a certificate serves today: those that it shares with the listener's domains."""
        served = [name for name in map(_name_of, self._domains.values()) if name and certificate.covers(name)]
        patterns = [
            host
            for host in self._domains.values()
            if host.kind in (HostKind.LEADING, HostKind.TRAILING, HostKind.REGEX)
        ]
        for name in certificate.names:
            if any(host_matches(host, name.replace("*", "sample")) is not False for host in patterns):
                served.append(name)
        return list(dict.fromkeys(served))

    def _for_domain(self, domain: str, own_id: str | None) -> TlsChange:
        is_new = domain not in self._old_domains
        # While SNI is turned on, each domain starts from what the listener has.
        old = self.before.tls.get(domain) or self.before.tls.get("") or Tls()
        if domain in self.exact:
            return self._exactly(domain, old)
        bound = list(map(self._known, old.ids))
        if own_id:
            chosen = [self._known(own_id), *(one for one in bound[1:] if one.id != own_id)]
            if own_id not in old.ids:
                self._check_own(domain, chosen[0], bound)
        else:
            chosen = _replaced_by_algorithm(bound, self._covering(domain, bound, self._given))
        if is_new and not own_id and not self._covering(domain, bound, chosen):
            now = datetime.now(timezone.utc)
            valid = [one for one in self.before.certificates.values() if not one.is_ca and not one.invalid_because(now)]
            valid = [one for one in valid if one.algorithm in COMMON_ALGORITHMS]
            in_use = [one for one in valid if one.id in self._bound_ids]
            chosen = (self._covering(domain, [], in_use) or self._covering(domain, [], valid))[:1] or chosen
            if not chosen:
                message = f"is not given, and no valid certificate covers the new domain {domain}, which needs its own with SNI."
                way_out = "Upload one, or let these keys list the service's certificates."
                self.findings.risk("certificate", TASK, "certificate_id", f"{message} {way_out}")
        chosen = self._purged(chosen, own_id)
        self._check_succession(
            bound, chosen, *((TASK, "certificate_id") if own_id else (self.declared.place, "certificates"))
        )
        change = self._change(domain, old, chosen)
        is_stated = domain in self.client_cas or self.declared.client_ca is not None
        if self.client_cas.get(domain) and not chosen:
            self.findings.error(TASK, "client_ca", f"needs a certificate on {domain}. Give certificate_id too.")
        if is_new and not is_stated and domain in self._inherited:
            client_ca = self._known(self._inherited[domain])
            message = f"the new domain {domain} gets {client_ca}, which its hosts need today. To open it, state false."
            self.findings.warn(TASK, "client_ca", message)
            return replace(change, client_ca=client_ca)
        # A domain that had no certificate must not be a way around the mutual TLS that all the others demand.
        demanded = {tls.client_ca for tls in self.before.tls.values()}
        if not old.ids and not is_stated and len(demanded) == 1 and "" not in demanded:
            return replace(change, client_ca=self._known(demanded.pop()))
        keeps_ca = not is_stated or (
            change.client_ca.id == old.client_ca != "" if change.client_ca else not old.client_ca
        )
        if own_id and len(chosen) >= len(bound) and keeps_ca and "" not in self.before.tls:
            return replace(change, certificates=())  # the rule's own change does all that is needed
        return change

    def _covering(self, domain: str, bound: list[Certificate], candidates: Sequence[Certificate]) -> list[Certificate]:
        """Pick for each algorithm the candidate that covers a domain and expires last.

        The last to expire comes first.
        """
        host = self._domains[domain]
        names = [_name_of(host)]
        if not any(names):
            # A pattern has no one name, so a candidate must cover what the domain's certificate has served.
            names = [name for one in bound for name in one.names if host_matches(host, name) is not False]
        covering = [one for one in candidates if names and all(map(one.covers, names))]
        bound_ids = {one.id for one in bound}
        covering.sort(key=lambda one: (one.expires or _NEVER, one.id in bound_ids, one.id), reverse=True)
        # A renewal may expire before what it renews.
        covering = [one for one in covering if not any(other.renews(one) for other in covering)]
        best: list[Certificate] = []
        for one in covering:
            if not any(map(one.can_replace, best)):
                best.append(one)
        return best

    def _check_none_is_left_behind(self, planned: list[TlsChange]) -> None:
        """Refuse a renewal that misses a domain which the old certificate serves, where it would expire unnoticed."""
        replaced, keepers = set(), defaultdict(list)
        for change in planned:
            kept = {one.id for one in change.certificates}
            if not change.certificates or change.key.domain not in self._old_domains:
                continue
            self._check_further_domains(change)
            for old_id in set(change.before.ids) - self._given_ids:
                if old_id in kept:
                    keepers[old_id].append(change.key.domain)
                elif any(
                    one in self._given and set(one.names) & set(self._known(old_id).names)
                    for one in change.certificates
                ):
                    # With no name in common it is no renewal: the domain gets its own, in place of a wildcard.
                    replaced.add(old_id)
        for old_id in sorted(replaced):
            old = self._known(old_id)
            served = [
                domain
                for domain in keepers[old_id]
                if _name_of(self._domains[domain]) in old.names or not _name_of(self._domains[domain])
            ]
            self._report_lost(old, served)
        if self.declared.client_ca and not any(change.certificates for change in planned):
            message = (
                "is bound to no domain, since none has a certificate yet. Give it again with the listener's rules."
            )
            self.findings.warn(self.declared.place, "client_ca", message)
        if self.declared.client_ca is not None and self._domains and self._domains.keys() <= self.client_cas.keys():
            own = {self.before.id_of(one) if one else None for one in self.client_cas.values()}
            if (self.before.id_of(self.declared.client_ca) if self.declared.client_ca else None) not in own:
                message = "has no effect, since the rules of every domain state their own. Change it there."
                self.findings.warn(self.declared.place, "client_ca", message)
        used = {one for change in planned for one in change.certificates}
        for one in self._given:
            if one not in used and self._domains:
                self.findings.warn(
                    self.declared.place, "certificates", f"{one} is bound to no domain of this listener."
                )

    def _check_further_domains(self, change: TlsChange) -> None:
        """Refuse a certificate that lacks one of a rule's further domains.

        Such a rule has one certificate for them all.
        """
        host = self._domains[change.key.domain]
        names = [_name_of(alias) for alias, meant in self._aliases.items() if meant == host]
        for old in map(self._known, change.before.ids):
            replacements = [one for one in change.certificates if one.can_replace(old)]
            lost = [name for name in names if old.covers(name) and not any(one.covers(name) for one in replacements)]
            self._report_lost(old, lost)

    def _report_lost(self, old: Certificate, names: list[str]) -> None:
        if names:
            message = f"would no longer cover {listing(names)}, which {old} serves on this listener. Have it issued for those too."
            self.findings.risk("certificate", self.declared.place, "certificates", message)

    def _check_valid(self, arriving: list[Certificate]) -> None:
        now = datetime.now(timezone.utc)
        for one in dict.fromkeys([*arriving, *self._given]):
            if reason := one.invalid_because(now):
                report = self.findings.error if one in arriving else self.findings.warn
                report(self.declared.place, "client_ca" if one.is_ca else "certificates", f"{one} {reason}. Renew it.")


def _name_of(host: HostShape) -> str:
    """Return a domain as a certificate would name it; empty if none can."""
    return {HostKind.EXACT: host.text, HostKind.LEADING: f"*{host.text}"}.get(host.kind, "")


def _replaced_by_algorithm(bound: list[Certificate], given: Sequence[Certificate]) -> list[Certificate]:
    """Put each given certificate in the place of the one of its algorithm. A second algorithm stays."""
    new = [next(filter(old.can_replace, given), old) for old in bound]
    return list(dict.fromkeys([*new, *given]))


def _replaced_by_name(bound: list[Certificate], given: Sequence[Certificate]) -> list[Certificate]:
    """Put each given certificate in the place of the one that it renews. The default one is first."""
    new = list(bound)
    open_places = [index for index, old in enumerate(bound) if old.id not in {one.id for one in given}]
    further = []
    for one in given:
        if one.id in {old.id for old in bound}:
            continue
        in_common = {
            index: len(set(one.names) & set(bound[index].names))
            for index in open_places
            if one.can_replace(bound[index])
        }
        if any(in_common.values()):
            place = max(in_common, key=in_common.__getitem__)
            new[place] = one
            open_places.remove(place)
        else:
            further.append(one)
    # The first that is given is the default, unless it renews another.
    if further and further[0] is given[0] and 0 in open_places:
        new[0] = further.pop(0)
    return new + further
